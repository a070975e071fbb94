//! The video of one slice, as a folder with a file for each segment, named by its hash.
//!
//! A file is written in place. One that a crash cut short is in no inventory and fails its hash, so
//! it is never served, and goes when it is written again or its slice is dropped.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::Write,
    path::PathBuf,
};

use hindcast_proto::id::Hash;

use super::{Volume, check};
use crate::{
    Result,
    files::{self, At},
};

/// Files that wait for a sync are open, so there is a bound on them.
const UNSYNCED: usize = 64;

pub(super) struct Folder {
    path: PathBuf,
    unsynced: Vec<File>,
    /// Why an earlier one of those could not be synced.
    fault: Option<crate::Error>,
}

impl Folder {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, unsynced: Vec::new(), fault: None }
    }
}

impl Volume for Folder {
    fn write(&mut self, hash: &Hash, bytes: &[u8]) -> Result<()> {
        if self.unsynced.len() >= UNSYNCED {
            self.fault = self.sync().err();
        }
        let path = self.path.join(hash.to_string());
        let written = File::create(&path).and_then(|mut file| file.write_all(bytes).map(|()| file));
        self.unsynced.push(written.inspect_err(|_| drop(fs::remove_file(&path))).at(&path)?);
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        let unsynced = std::mem::take(&mut self.unsynced);
        self.fault.take().map_or(Ok(()), Err)?;
        unsynced.iter().try_for_each(File::sync_data).at(&self.path)?;
        files::sync_names(&self.path)
    }

    fn read(&mut self, hash: &Hash) -> Result<Vec<u8>> {
        let bytes = files::read_if_there(&self.path.join(hash.to_string()))?;
        check(&self.path, hash, bytes.unwrap_or_default())
    }

    fn list(&mut self) -> Result<BTreeSet<Hash>> {
        Ok(files::list(&self.path)?.iter().filter_map(|path| files::named(path)).collect())
    }

    fn close(&mut self) {}
}
