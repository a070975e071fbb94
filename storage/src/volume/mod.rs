//! The video of one slice that is not in its pack: new video in sled, or the files of format 1.

mod database;
mod log;

use std::{collections::BTreeSet, fmt, path::Path, str::FromStr};

use hindcast_proto::basics::id::Hash;

pub(crate) use self::database::{Database, OpenDatabases};
use crate::{Error, Result};

/// Where a data folder keeps new video. Old video is in packs, and the index in sled, either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Payloads {
    /// sled databases for each slice.
    #[default]
    Sled,
    /// Packs, from the start.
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

/// The video in one slice's folder. Reading changes nothing on disk.
pub(crate) trait Volume: Send {
    /// Whether new video goes here, and not into the pack.
    fn takes_video(&self) -> bool;

    /// Whether the folder has none of its files.
    fn is_absent(&self) -> bool;

    /// Adds a segment, which is durable after [`Self::sync`]. Returns the part that it begins in.
    fn write(&mut self, hash: &Hash, bytes: &[u8], length_ms: u32) -> Result<u32>;

    fn sync(&mut self) -> Result<()>;

    /// Reads a segment and checks it against its hash. It looks in a part first, if one is given.
    fn read(&mut self, hash: &Hash, part: Option<u32>) -> Result<Vec<u8>>;

    /// The hashes that have bytes here.
    fn list(&mut self) -> Result<BTreeSet<Hash>>;

    /// The first part that there is, and the hashes that have bytes in it.
    fn first_part(&mut self) -> Result<Option<(u32, BTreeSet<Hash>)>>;

    fn remove_part(&mut self, part: u32) -> Result<()>;

    /// Lets go of what it has in memory.
    fn close(&mut self);
}

pub(crate) fn check(path: &Path, hash: &Hash, bytes: Vec<u8>) -> Result<Vec<u8>> {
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
