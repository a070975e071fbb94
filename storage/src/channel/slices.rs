//! The slices of one channel or item. Each is open, or *at rest*.
//!
//! A slice is put to rest once it is sealed and has all the video of its summary. Its folder's name
//! then has the summary's tag, and the node needs only the index to know all about it. It costs no
//! memory for each segment, and is not read at a start. Whatever changes it wakes it first.

use std::{collections::BTreeMap, fmt, fs, path::PathBuf, str::FromStr, sync::Arc};

use hindcast_proto::{header::Header, signed::Signed, summary::Summary};
use parking_lot::RwLockReadGuard;

use super::{ChannelStore, resume};
use crate::{
    Error, Result,
    files::{self, At},
    index::{Index, Rest},
    inventory::{self, Inventory, Spots},
    slice::Slice,
    space::Share,
};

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
    Open(Arc<Slice>),
    Resting(Rest),
}

impl Stored {
    pub(super) fn stored_bytes(&self) -> u64 {
        match self {
            Self::Open(slice) => slice.holdings().bytes,
            Self::Resting(rest) => rest.stored_bytes,
        }
    }

    pub(super) fn open(&self) -> Option<&Arc<Slice>> {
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

impl ChannelStore {
    pub(super) fn folder(&self, slice_ms: u64, tag: Option<u64>) -> PathBuf {
        self.path.join("slices").join(Name { slice_ms, tag }.to_string())
    }

    pub(super) fn stored(&self, slice_ms: u64) -> Option<Stored> {
        self.slices.lock().all().get(&slice_ms).cloned()
    }

    /// Puts a slice to rest, if it is sealed and has the video of all these headers, which are the
    /// summary's. Returns whether it is at rest.
    pub fn rest(&self, summary: &Signed<Summary>, headers: &[Signed<Header>]) -> Result<bool> {
        let (index, slice_ms, tag) = (self.index()?, summary.span.start, summary.tag());
        let slice = match self.stored(slice_ms) {
            Some(Stored::Open(slice)) => slice,
            other => return Ok(matches!(other, Some(Stored::Resting(it)) if it.tag == tag)),
        };
        let stored_bytes = slice.holdings().bytes;
        if !slice.conclude(summary, headers)? {
            return Ok(false);
        }
        let _sole = self.naming.write();
        if slice.holdings().bytes != stored_bytes {
            return Ok(false);
        }
        let segments = slice.holdings().spots.len() as u32;
        let rest = Rest { tag, segments, stored_bytes, disk_bytes: slice.disk_bytes() };
        // Either name is right, so this one need not be durable.
        slice.rename(&self.folder(slice_ms, Some(tag)))?;
        self.slices.lock().set(slice_ms, Some(Stored::Resting(rest)));
        let _ = (index.put_summary(summary))
            .and_then(|()| index.remove_covered(slice_ms))
            .and_then(|()| index.remove_slice(slice_ms))
            .and_then(|()| index.put_rest(slice_ms, &rest));
        Ok(true)
    }

    /// Whether [`Self::rest`] can succeed for a slice that has all its video.
    pub fn is_sealed(&self, slice_ms: u64) -> bool {
        self.stored(slice_ms).is_some_and(|it| it.open().is_none_or(|slice| slice.is_sealed()))
    }

    /// A slice, open if there is one. It stays so while the guard is held.
    pub(super) fn awake(
        &self,
        index: &Index,
        slice_ms: u64,
    ) -> Result<(RwLockReadGuard<'_, ()>, Option<Arc<Slice>>)> {
        loop {
            let named = self.naming.read();
            match self.stored(slice_ms) {
                Some(Stored::Resting(_)) => drop(named),
                stored => return Ok((named, stored.and_then(|it| it.open().cloned()))),
            }
            let _sole = self.naming.write();
            let Some(Stored::Resting(rest)) = self.stored(slice_ms) else { continue };
            let (from, to) = (self.folder(slice_ms, Some(rest.tag)), self.folder(slice_ms, None));
            // An error now would pass for a slice that has no video.
            inventory::read(&from)?;
            if files::absent_is_fine(fs::rename(&from, &to)).at(&from)?.is_some() {
                // Video that is added under the old name would not be looked for after a power cut.
                files::sync_name(&to).inspect_err(|_| drop(fs::rename(&to, &from)))?;
            }
            self.shared.tables.forget(&from);
            let descriptor = self.descriptor.lock().clone();
            let open =
                || resume::open(&self.shared, &to, &Default::default(), &[], descriptor.as_ref());
            let slice = to.exists().then(|| Stored::Open(open().0.into()));
            self.slices.lock().set(slice_ms, slice);
            let _ = index.remove_slice(slice_ms);
        }
    }

    /// The inventory of a slice that is at rest.
    pub(super) fn resting_inventory(&self, slice_ms: u64, rest: &Rest) -> Result<Inventory> {
        let folder = self.folder(slice_ms, Some(rest.tag));
        let is_whole =
            |it: &Inventory| !it.is_torn && it.holdings.spots.len() == rest.segments as usize;
        (inventory::read(&folder)?.filter(is_whole)).ok_or_else(|| {
            Error::Damaged(inventory::path(&folder), "it has lost some lines".into())
        })
    }

    /// Where its segments are.
    pub(super) fn table(&self, slice_ms: u64, rest: &Rest) -> Result<Arc<Spots>> {
        let folder = self.folder(slice_ms, Some(rest.tag));
        if let Some(table) = self.shared.tables.get(&folder) {
            return Ok(table);
        }
        let table = Arc::new(self.resting_inventory(slice_ms, rest)?.holdings.spots);
        self.shared.tables.insert(folder, table.clone());
        Ok(table)
    }
}
