//! The slices of one channel or item. Each is open, or *at rest*.
//!
//! A slice is put to rest once it is sealed and has all the video of its summary. Its folder's name
//! then has the summary's tag, and the node needs only the index to know all about it. It costs no
//! memory for each segment, and is not read at a start. Whatever changes it wakes it first.

use std::{fs, path::PathBuf, sync::Arc};

use hindcast_proto::{
    basics::signed::Signed,
    records::{header::Header, summary::Summary},
};
use parking_lot::RwLockReadGuard;

use super::{
    ChannelStore, resume,
    stored::{Name, Stored},
};
use crate::{
    Error, Result,
    files::{self, At},
    index::{Index, Rest},
    inventory::{self, Inventory, Spots},
    slice::SliceFolder,
};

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
    ) -> Result<(RwLockReadGuard<'_, ()>, Option<Arc<SliceFolder>>)> {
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
