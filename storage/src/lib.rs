//! Hindcast's store: what a node has joined, each channel's timeline, and its video.
//!
//! Every call blocks, and nothing here knows of the network. `docs/formats.md` has the layout.

mod access;
mod channel;
mod disks;
mod files;
mod guarded;
mod index;
mod inventory;
mod logbook;
mod membership;
pub mod migrate;
mod object;
mod pack;
mod records;
mod shared;
mod sheets;
mod slice;
mod space;
mod store;
mod strays;
mod video;
mod volume;

#[cfg(test)]
mod tests;

use std::{io, path::PathBuf};

pub use access::Access;
pub use channel::{ChannelStore, Check, Contents, Erased, SMALL_BLOCKS, Stock, Upload, shard_unit};
pub use disks::{DiskReport, DiskSpec, DiskState, Disks};
pub use files::{create_private_folder, write_private};
pub use logbook::{Logbook, Mark, Part, Sieve};
pub use membership::{Account, Custody, Epitaph, Feed, Interest, Listings, Membership, Plan, Role};
pub use object::{Extent, Object, Subject};
pub use records::Records;
pub use space::{Limits, Priority};
pub use store::Store;
pub use video::Video;
pub use volume::Payloads;

/// Why the store could not do something.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another process has the folder.
    #[error("the data folder {} is in use by another node; stop that one or choose another --data", .0.display())]
    InUse(PathBuf),
    /// The folder was written by a later version.
    #[error("the data folder {} has the format `{}`, which this Hindcast cannot read; upgrade it", .0.display(), .1)]
    Format(PathBuf, String),
    /// Storing more would pass the quota.
    #[error(
        "the quota is used up; raise --quota, add recorders, shorten a window or remove an item"
    )]
    Quota,
    /// Storing more would eat into the free-space reserve.
    #[error("the disk is down to its reserve of free space; free some, or add recorders")]
    Reserve,
    /// Stored bytes are not what was written.
    #[error("{} is damaged: {}", .0.display(), .1)]
    Damaged(PathBuf, String),
    /// Video is not on a disk. It is for the caller to read it there.
    #[error("that video is in a bucket; start the node with its --s3")]
    Stowed(Box<Extent>),
    /// A disk cannot be used as was asked.
    #[error("{} {}", .0.display(), .1)]
    Disk(PathBuf, String),
    /// The operating system refused.
    #[error("cannot use {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
}

impl Error {
    /// Whether the cause is a lack of room.
    pub fn is_full(&self) -> bool {
        match self {
            Self::Io(_, error) => {
                matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
            }
            other => matches!(other, Self::Quota | Self::Reserve),
        }
    }
}

type Result<T> = std::result::Result<T, Error>;
