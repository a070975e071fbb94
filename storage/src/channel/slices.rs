//! The slices of one channel or item. Each is open, or *at rest*.
//!
//! A slice is put to rest once it is sealed and has all the video of its summary. Its folder's name
//! then has the summary's tag, and the node needs only the index to know all about it. It costs no
//! memory for each segment, and is not read at a start. Whatever changes it wakes it first.

use std::{path::PathBuf, sync::Arc};

use hindcast_proto::{
    basics::signed::Signed,
    records::{header::Header, summary::Summary},
};
use parking_lot::RwLockReadGuard;

use super::{
    ChannelStore,
    resume::{self, Clues},
    stored::{Name, Resting, Stored},
};
use crate::{
    Error, Result,
    disks::{Disk, Work},
    index::{Index, Rest},
    inventory::{self, Holdings, Inventory},
    slice::SliceFolder,
};

impl ChannelStore {
    /// Where a disk has its slices.
    pub(super) fn root(&self, disk: &Disk) -> PathBuf {
        disk.path.join(self.subject.to_string()).join("slices")
    }

    pub(super) fn folder(&self, stored: &Stored) -> PathBuf {
        match stored {
            Stored::Open(slice) => slice.path().into(),
            Stored::Resting(it) => self.resting_folder(it),
        }
    }

    fn resting_folder(&self, it: &Resting) -> PathBuf {
        self.root(&it.disk).join(it.name.to_string())
    }

    pub(super) fn stored(&self, key: u64) -> Option<Stored> {
        self.slices.lock().all.get(&key).cloned()
    }

    pub(super) fn clues(&self) -> Clues {
        Clues { channel: self.descriptor.lock().clone(), ..Clues::default() }
    }

    /// The tag of a slice's summary, if it is at rest.
    pub fn resting(&self, slice_ms: u64) -> Option<u64> {
        self.stored(slice_ms)?.tag()
    }

    /// Puts a slice to rest, if it is sealed and has the video of all these headers, which are the
    /// summary's. Returns whether it is at rest.
    pub fn rest(&self, summary: &Signed<Summary>, headers: &[Signed<Header>]) -> Result<bool> {
        let (index, slice_ms, tag) = (self.index()?, summary.span.start, summary.tag());
        let slice = match self.stored(slice_ms) {
            Some(Stored::Open(slice)) => slice,
            other => return Ok(other.and_then(|it| it.tag()) == Some(tag)),
        };
        let (stored_bytes, own, papers) =
            (slice.holdings().bytes, slice.clone(), (summary.clone(), headers.to_vec()));
        let is_resting = slice.disk.run(Work::Write, move || own.conclude(&papers.0, &papers.1))?
            && self.lay_down(&index, (slice_ms, tag), &slice, stored_bytes)?;
        if is_resting {
            let _ = index.put_summary(summary).and_then(|()| index.remove_covered(slice_ms));
        }
        Ok(is_resting)
    }

    /// Gives a folder a tag, unless it has changed since it had so many bytes.
    pub(super) fn lay_down(
        &self,
        index: &Index,
        (key, tag): (u64, u64),
        slice: &Arc<SliceFolder>,
        stored_bytes: u64,
    ) -> Result<bool> {
        let _sole = self.naming.write();
        let is_same = self.stored(key).is_some_and(|it| it.is(&Stored::Open(slice.clone())));
        if !is_same || slice.holdings().bytes != stored_bytes {
            return Ok(false);
        }
        let name = Name { key, tag: Some(tag), object: slice.holdings().object() };
        let (own, to) = (slice.clone(), self.root(&slice.disk).join(name.to_string()));
        // Either name is right, so this one need not be durable.
        let disk_bytes = slice.disk.run(Work::Write, move || {
            let disk_bytes = own.disk_bytes();
            own.rename(&to).map(|()| disk_bytes)
        })?;
        let segments = slice.holdings().spots.len() as u32;
        self.set_resting(
            index,
            &slice.disk,
            name,
            Rest { mark: name.mark(), segments, stored_bytes, disk_bytes },
        );
        Ok(true)
    }

    pub(super) fn set_resting(&self, index: &Index, disk: &Arc<Disk>, name: Name, rest: Rest) {
        let shard = {
            let mut slices = self.slices.lock();
            slices.all.insert(name.key, Stored::resting(disk, name, rest));
            slices.shards.get(&name.key).copied()
        };
        self.shared.tables.forget(&self.root(disk).join(name.to_string()));
        let _ = index.remove_slice(name.key).and_then(|()| index.put_rest(name.key, &rest, shard));
    }

    /// Whether [`Self::rest`] can succeed for a slice that has all its video.
    pub fn is_sealed(&self, slice_ms: u64) -> bool {
        let is_ready = |it: &Arc<SliceFolder>| it.is_sealed() && it.disk.allows(Work::Write);
        self.stored(slice_ms).is_some_and(|it| it.open().is_none_or(is_ready))
    }

    /// A slice, open if there is one. It stays so while the guard is held.
    pub(super) fn awake(
        &self,
        index: &Index,
        key: u64,
    ) -> Result<(RwLockReadGuard<'_, ()>, Option<Arc<SliceFolder>>)> {
        loop {
            let named = self.naming.read();
            match self.stored(key) {
                Some(Stored::Resting(_)) => drop(named),
                stored => return Ok((named, stored.and_then(|it| it.open().cloned()))),
            }
            let _sole = self.naming.write();
            let Some(Stored::Resting(it)) = self.stored(key) else { continue };
            let (from, own) = (self.resting_folder(&it), self.resting_folder(&it));
            // An error now would pass for a slice that has no video.
            let is_there =
                it.disk.run(Work::Read, move || inventory::read(&own).map(|_| own.exists()))?;
            self.shared.tables.forget(&from);
            let (slice, _) =
                resume::wake(&self.shared.records, &it.disk, (from, it.name), self.clues())?;
            match is_there {
                true => self.slices.lock().all.insert(key, Stored::Open(slice.into())),
                false => self.slices.lock().remove(key),
            };
            let _ = index.remove_slice(key);
        }
    }

    /// All that a folder says. That of a slice at rest must be whole.
    pub(super) fn inventory(&self, stored: &Stored) -> Result<Inventory> {
        let (folder, path) = (self.folder(stored), inventory::path(&self.folder(stored)));
        let found = stored.disk().run(Work::Read, move || inventory::read(&folder))?;
        match stored {
            Stored::Open(slice) => {
                Ok(Inventory { holdings: slice.holdings().clone(), ..found.unwrap_or_default() })
            }
            Stored::Resting(resting) => found
                .filter(|it| {
                    !it.is_torn && it.holdings.spots.len() == resting.rest.segments as usize
                })
                .ok_or_else(|| Error::Damaged(path, "it has lost some lines".into())),
        }
    }

    /// Where the segments of a slice at rest are.
    pub(super) fn table(&self, stored: &Stored) -> Result<Arc<Holdings>> {
        let folder = self.folder(stored);
        if let Some(table) = self.shared.tables.get(&folder) {
            return Ok(table);
        }
        let table = Arc::new(self.inventory(stored)?.holdings);
        self.shared.tables.insert(folder, table.clone());
        Ok(table)
    }
}
