//! The video of one slice, as a folder with a file for each segment, named by its hash.
//!
//! A file is written in place. One that a crash cut short is in no index and fails its hash, so it
//! is never served, and goes when it is written again or its slice is dropped.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use hindcast_proto::id::Hash;
use parking_lot::{Mutex, MutexGuard};

use super::{Access, check, sound};
use crate::{
    Result,
    files::{self, At},
    space::Share,
};

pub(crate) struct Folder(Mutex<Place>);

struct Place {
    path: PathBuf,
    share: Share,
}

impl Folder {
    pub(super) fn new(path: PathBuf, share: Share) -> Self {
        share.measure(&path);
        Self(Mutex::new(Place { path, share }))
    }

    pub(super) fn access(&self) -> Box<dyn Access + '_> {
        Box::new(self.0.lock())
    }
}

/// Makes the names in a folder durable.
fn sync_names(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

impl Access for MutexGuard<'_, Place> {
    fn write(&mut self, hash: &Hash, bytes: &[u8]) -> Result<()> {
        if !self.path.exists() {
            files::create_private_folder(&self.path)?;
            self.path.parent().map_or(Ok(()), sync_names).at(&self.path)?;
        }
        let path = self.path.join(hash.to_string());
        let written = File::create(&path)
            .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_data()));
        let written = written
            .and_then(|()| sync_names(&self.path))
            .inspect_err(|_| drop(fs::remove_file(&path)));
        self.share.measure(&self.path);
        written.at(&path)
    }

    fn read(&mut self, hash: &Hash, _: usize) -> Result<Vec<u8>> {
        check(
            &self.path,
            hash,
            files::read_if_there(&self.path.join(hash.to_string()))?.unwrap_or_default(),
        )
    }

    fn list(&mut self) -> Result<BTreeSet<Hash>> {
        files::create_private_folder(&self.path)?;
        Ok(files::sweep(&self.path)?
            .iter()
            .filter_map(|path| path.file_name()?.to_str()?.parse().ok())
            .collect())
    }

    fn salvage(&mut self, hashes: Vec<Hash>) -> Result<Vec<(Hash, u32)>> {
        let mut kept = Vec::new();
        for hash in self.list()? {
            match sound(self.read(&hash, 0))?.filter(|_| hashes.contains(&hash)) {
                Some(bytes) => kept.push((hash, bytes.len() as u32)),
                None => fs::remove_file(self.path.join(hash.to_string())).at(&self.path)?,
            }
        }
        self.share.measure(&self.path);
        Ok(kept)
    }

    fn delete(&mut self) -> Result<()> {
        files::discard(&self.path)?;
        self.share.measure(&self.path);
        Ok(())
    }
}
