//! What is known in memory of each folder among a channel's slices.
//!
//! A folder has a *key*: the start of its slice, or the number of its block. A shard's is made from that.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::Range,
    str::FromStr,
    sync::Arc,
};

use hindcast_proto::{basics::limits::TIME_MS, recording::shards::Shard};

use crate::{disks::Disk, index::Rest, slice::SliceFolder, space::Share};

/// The keys of shards begin here. Each unit has so many.
pub(super) const SHARD_KEYS: u64 = 1 << 63;
const SLOTS: u64 = 1 << 15;
const _: () = assert!(TIME_MS < SHARD_KEYS / SLOTS);

/// Those that the shards of some units can have.
pub(super) fn shard_keys(units: Range<u64>) -> Range<u64> {
    let key = |unit: u64| SHARD_KEYS + unit.min(TIME_MS + 1) * SLOTS;
    key(units.start)..key(units.end.max(units.start))
}

/// The unit that a key is of, if it is a shard's.
pub fn shard_unit(key: u64) -> Option<u64> {
    key.checked_sub(SHARD_KEYS).map(|it| it / SLOTS)
}

/// The name of a folder: `START`, or `START-SLOT` for a shard. `.TAG` follows while it is at rest, and then `.OBJECT` if
/// its video is in the bucket.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub key: u64,
    pub tag: Option<u64>,
    pub object: Option<u64>,
}

impl Name {
    pub(super) fn awake(key: u64) -> Self {
        Self { key, tag: None, object: None }
    }

    /// Tells it from the other names of its key.
    pub(super) fn mark(&self) -> u64 {
        self.tag.unwrap_or(0) ^ self.object.unwrap_or(0)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match shard_unit(self.key) {
            Some(unit) => write!(f, "{unit}-{}", self.key % SLOTS)?,
            None => write!(f, "{}", self.key)?,
        }
        self.tag.iter().chain(&self.object).try_for_each(|it| write!(f, ".{it:016x}"))
    }
}

impl FromStr for Name {
    type Err = ();

    fn from_str(text: &str) -> std::result::Result<Self, ()> {
        let mut parts = text.split('.');
        let key = match parts.next().map(|it| (it, it.split_once('-'))).ok_or(())? {
            (_, Some((unit, slot))) => {
                let (unit, slot): (u64, u16) =
                    (unit.parse().map_err(drop)?, slot.parse().map_err(drop)?);
                shard_keys(unit..unit).start + u64::from(slot)
            }
            (start, None) => start.parse().map_err(drop)?,
        };
        let mut next =
            || parts.next().map(|it| u64::from_str_radix(it, 16)).transpose().map_err(drop);
        let name = Self { key, tag: next()?, object: next()? };
        (name.to_string() == text).then_some(name).ok_or(())
    }
}

pub(super) struct Resting {
    pub disk: Arc<Disk>,
    pub name: Name,
    pub rest: Rest,
    /// What it takes on that disk.
    _share: Share,
}

#[derive(Clone)]
pub(super) enum Stored {
    Open(Arc<SliceFolder>),
    Resting(Arc<Resting>),
}

impl Stored {
    pub(super) fn resting(disk: &Arc<Disk>, name: Name, rest: Rest) -> Self {
        let share = disk.space.share();
        share.set(rest.disk_bytes);
        Self::Resting(Arc::new(Resting { disk: disk.clone(), name, rest, _share: share }))
    }

    pub(super) fn disk(&self) -> &Arc<Disk> {
        match self {
            Self::Open(slice) => &slice.disk,
            Self::Resting(it) => &it.disk,
        }
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        match self {
            Self::Open(slice) => slice.holdings().bytes,
            Self::Resting(it) => it.rest.stored_bytes,
        }
    }

    pub(super) fn open(&self) -> Option<&Arc<SliceFolder>> {
        if let Self::Open(slice) = self { Some(slice) } else { None }
    }

    pub(super) fn tag(&self) -> Option<u64> {
        if let Self::Resting(it) = self { it.name.tag } else { None }
    }

    pub(super) fn object(&self) -> Option<u64> {
        match self {
            Self::Open(slice) => slice.holdings().object(),
            Self::Resting(it) => it.name.object,
        }
    }

    /// Whether both are one folder in one state.
    pub(super) fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Open(a), Self::Open(b)) => Arc::ptr_eq(a, b),
            (Self::Resting(a), Self::Resting(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

#[derive(Default)]
pub(super) struct Slices {
    pub all: BTreeMap<u64, Stored>,
    /// What those folders are that have a shard.
    pub shards: BTreeMap<u64, Shard>,
    /// The keys whose video has changed with no call from the folder's owner, who is yet to hear of it.
    pub changed: BTreeSet<u64>,
}

impl Slices {
    pub(super) fn remove(&mut self, key: u64) -> Option<Stored> {
        self.shards.remove(&key);
        self.all.remove(&key)
    }
}
