//! The video of one slice, kept in either of two ways.

mod database;
mod folder;

use std::{
    collections::BTreeSet,
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use hindcast_proto::id::Hash;

use self::{
    database::{Database, OpenDatabases},
    folder::Folder,
};
use crate::{Error, Result, space::Share};

/// Where a data folder keeps video. Headers and the list of segments are in sled either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payloads {
    /// A sled database for each slice.
    #[default]
    Sled,
    /// A file for each segment.
    Files,
}

impl fmt::Display for Payloads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sled => "sled",
            Self::Files => "files",
        })
    }
}

impl FromStr for Payloads {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        [Self::Sled, Self::Files]
            .into_iter()
            .find(|kind| kind.to_string() == text)
            .ok_or("write sled or files")
    }
}

/// Makes the volumes of one data folder.
pub(crate) struct Volumes {
    pub payloads: Payloads,
    open: Arc<OpenDatabases>,
}

impl Volumes {
    pub(crate) fn new(payloads: Payloads) -> Arc<Self> {
        Arc::new(Self { payloads, open: Arc::default() })
    }

    pub(crate) fn at(&self, path: PathBuf, share: Share) -> Arc<Volume> {
        Arc::new(match self.payloads {
            Payloads::Sled => Volume::Database(Database::new(path, share, self.open.clone())),
            Payloads::Files => Volume::Folder(Folder::new(path, share)),
        })
    }
}

pub(crate) enum Volume {
    Database(Arc<Database>),
    Folder(Folder),
}

impl Volume {
    pub(crate) fn access(&self) -> Box<dyn Access + '_> {
        match self {
            Self::Database(database) => database.access(),
            Self::Folder(folder) => folder.access(),
        }
    }
}

/// Sole access to a volume.
pub(crate) trait Access {
    /// Returns once the segment is on disk.
    fn write(&mut self, hash: &Hash, bytes: &[u8]) -> Result<()>;

    /// Reads a segment and checks it against its hash.
    fn read(&mut self, hash: &Hash, size_hint: usize) -> Result<Vec<u8>>;

    /// The hashes that have bytes here, as far as the volume can be read.
    fn list(&mut self) -> Result<BTreeSet<Hash>>;

    /// Keeps only those of some segments that are sound, and returns them with their sizes.
    fn salvage(&mut self, hashes: Vec<Hash>) -> Result<Vec<(Hash, u32)>>;

    fn delete(&mut self) -> Result<()>;
}

fn check(path: &Path, hash: &Hash, bytes: Vec<u8>) -> Result<Vec<u8>> {
    if Hash::of(&bytes) != *hash {
        return Err(Error::Damaged(path.into(), format!("segment {hash:.8} fails its hash")));
    }
    Ok(bytes)
}

/// Turns damage into `None`, and leaves other errors.
pub(crate) fn sound<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Damaged(..)) => Ok(None),
        other => other.map(Some),
    }
}
