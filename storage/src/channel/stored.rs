//! What is known in memory of each slice's folder.

use std::{collections::BTreeMap, fmt, str::FromStr, sync::Arc};

use crate::{index::Rest, slice::SliceFolder, space::Share};

/// The name of a slice's folder: `START`, or `START.TAG` while it is at rest.
#[derive(Clone, Copy)]
pub(super) struct Name {
    pub slice_ms: u64,
    pub tag: Option<u64>,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.slice_ms)?;
        self.tag.map_or(Ok(()), |tag| write!(f, ".{tag:016x}"))
    }
}

impl FromStr for Name {
    type Err = ();

    fn from_str(text: &str) -> std::result::Result<Self, ()> {
        let (start, tag) = text.split_once('.').map_or((text, None), |(a, b)| (a, Some(b)));
        let tag = tag.map(|it| u64::from_str_radix(it, 16)).transpose().map_err(drop)?;
        let name = Self { slice_ms: start.parse().map_err(drop)?, tag };
        (name.to_string() == text).then_some(name).ok_or(())
    }
}

#[derive(Clone)]
pub(super) enum Stored {
    Open(Arc<SliceFolder>),
    Resting(Rest),
}

impl Stored {
    pub(super) fn stored_bytes(&self) -> u64 {
        match self {
            Self::Open(slice) => slice.holdings().bytes,
            Self::Resting(rest) => rest.stored_bytes,
        }
    }

    pub(super) fn open(&self) -> Option<&Arc<SliceFolder>> {
        if let Self::Open(slice) = self { Some(slice) } else { None }
    }

    fn disk_bytes(&self) -> u64 {
        if let Self::Resting(rest) = self { rest.disk_bytes } else { 0 }
    }
}

pub(super) struct Slices {
    all: BTreeMap<u64, Stored>,
    /// What those that are at rest take on disk. An open one counts its own.
    resting_bytes: u64,
    share: Share,
}

impl Slices {
    pub(super) fn new(all: BTreeMap<u64, Stored>, share: Share) -> Self {
        let resting_bytes = all.values().map(Stored::disk_bytes).sum();
        share.set(resting_bytes);
        Self { all, resting_bytes, share }
    }

    pub(super) fn all(&self) -> &BTreeMap<u64, Stored> {
        &self.all
    }

    pub(super) fn set(&mut self, slice_ms: u64, stored: Option<Stored>) {
        self.resting_bytes += stored.as_ref().map_or(0, Stored::disk_bytes);
        let old = match stored {
            Some(stored) => self.all.insert(slice_ms, stored),
            None => self.all.remove(&slice_ms),
        };
        self.resting_bytes -= old.as_ref().map_or(0, Stored::disk_bytes);
        self.share.set(self.resting_bytes);
    }

    pub(super) fn clear(&mut self) {
        (self.all, self.resting_bytes) = Default::default();
        self.share.set(0);
    }
}
