//! The video of one slice as format 1 keeps it in files: one for each segment, named by its hash.
//! These are only read, and sealed.

use std::{collections::BTreeSet, path::PathBuf};

use hindcast_proto::basics::id::Hash;

use crate::{
    Error, Result, files,
    volume::{Volume, check},
};

pub(crate) struct Folder(pub PathBuf);

impl Folder {
    fn hashes(&self) -> Result<BTreeSet<Hash>> {
        Ok(files::list(&self.0)?.iter().filter_map(|path| files::named(path)).collect())
    }
}

impl Volume for Folder {
    fn takes_video(&self) -> bool {
        false
    }

    fn is_absent(&self) -> bool {
        self.hashes().is_ok_and(|it| it.is_empty())
    }

    fn write(&mut self, _: &Hash, _: &[u8], _: u32) -> Result<u32> {
        Err(Error::Io(self.0.clone(), std::io::ErrorKind::Unsupported.into()))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(())
    }

    fn read(&mut self, hash: &Hash, _: Option<u32>) -> Result<Vec<u8>> {
        let bytes = files::read_if_there(&self.0.join(hash.to_string()))?;
        check(&self.0, hash, bytes.unwrap_or_default())
    }

    fn list(&mut self) -> Result<BTreeSet<Hash>> {
        self.hashes()
    }

    fn first_part(&mut self) -> Result<Option<(u32, BTreeSet<Hash>)>> {
        Ok(Some((0, self.hashes()?)).filter(|(_, hashes)| !hashes.is_empty()))
    }

    fn remove_part(&mut self, _: u32) -> Result<()> {
        self.hashes()?.iter().try_for_each(|hash| files::discard(&self.0.join(hash.to_string())))
    }

    fn close(&mut self) {}
}
