//! Moves a slice's video from its volume into its pack, a part at a time.
//!
//! A part is deleted only after its video is durable in the pack and the inventory says so. Whatever
//! a crash interrupts, the next step finds each segment in one place or in both, and goes on.

use std::{collections::HashMap, sync::atomic::Ordering::Relaxed};

use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::{header::Header, summary::Summary},
};

use super::SliceFolder;
use crate::{
    Error, Priority, Result, files,
    inventory::{self, Line, Place},
    volume::sound,
};

impl SliceFolder {
    pub(crate) fn is_sealed(&self) -> bool {
        !self.has_volume.load(Relaxed)
    }

    /// The video that is yet to go into the pack, unless nothing is to be done. A volume with video
    /// that has failed its hash stays as it is until that has been fetched again.
    pub(crate) fn unsealed_bytes(&self) -> Option<u64> {
        let holdings =
            Some(self.holdings()).filter(|it| !self.is_sealed() && it.lost.is_empty())?;
        let unsealed = holdings.spots.values().filter(|it| it.is_in_volume());
        Some(unsealed.map(|it| u64::from(it.size)).sum())
    }

    /// Returns the size of the video that it moved, or `None` if there is no more to do.
    pub(crate) fn seal_part(&self) -> Result<Option<u64>> {
        let mut guard = self.work.lock();
        let (Some(work), Some(_)) = (&mut *guard, self.unsealed_bytes()) else { return Ok(None) };
        self.commit(work)?;
        let (part, mut hashes) = work.volume.first_part()?.unzip();
        let (held, hashes) = (self.holdings().spots.clone(), hashes.get_or_insert_default());
        let begins_here = |place: Place| match place {
            Place::Volume(first) => part.is_none_or(|part| first.unwrap_or(0) <= part),
            Place::Pack(_) | Place::Bucket(..) => false,
        };
        hashes.extend(held.iter().filter(|(_, it)| begins_here(it.place)).map(|(hash, _)| *hash));
        hashes.retain(|hash| held.get(hash).is_none_or(|it| it.is_in_volume()));
        let bytes = hashes.iter().filter_map(|it| held.get(it)).map(|it| u64::from(it.size)).sum();
        let _room =
            (bytes > 0).then(|| self.disk.space.admit(bytes, Priority::Original)).transpose()?;

        let listed = inventory::read(&self.path)?.unwrap_or_default().headers;
        let headers: HashMap<Hash, &Signed<Header>> =
            listed.iter().map(|it| (it.hash, it)).collect();
        let mut in_order = Vec::from_iter(hashes.iter());
        in_order.sort_by_key(|hash| headers.get(hash).map(|it| it.start_ms));
        let copied = in_order.into_iter().try_for_each(|hash| {
            let video = match self.read_with(work, hash)? {
                None => sound(work.volume.read(hash, part))?,
                listed => listed,
            };
            video
                .iter()
                .try_for_each(|it| self.stage_packed(work, *hash, headers.get(hash).copied(), it))
        });
        let sealed = copied.and(self.commit(work)).and_then(|()| match part {
            Some(part) => work.volume.remove_part(part),
            None => Ok(()),
        });
        self.share.measure(&self.path);
        sealed?;
        self.has_volume.store(part.is_some(), Relaxed);
        Ok(part.map(|_| bytes))
    }

    /// Leaves the inventory with a summary and exactly its headers. Returns false unless all their
    /// video is in the pack, or all in the bucket.
    pub(crate) fn conclude(
        &self,
        summary: &Signed<Summary>,
        headers: &[Signed<Header>],
    ) -> Result<bool> {
        let Some(work) = &mut *self.work.lock() else { return Ok(false) };
        self.commit(work)?;
        let holdings = self.holdings().clone();
        let object = holdings.object();
        let is_packed = |it: &Signed<Header>| {
            holdings
                .spots
                .get(&it.hash)
                .is_some_and(|spot| !spot.is_in_volume() && spot.object() == object)
        };
        if !self.is_sealed() || !headers.iter().all(is_packed) || !summary.is_of(headers.iter()) {
            return Ok(false);
        }
        let mut found = inventory::read(&self.path)?.unwrap_or_default();
        if !found.is_torn && found.headers == headers && found.holdings.spots == holdings.spots {
            work.staged.push(Line::Summary(summary.clone()));
            self.commit(work)?;
        } else {
            (found.holdings, found.headers) = (holdings, headers.into());
            found.summary = Some(summary.clone());
            found.rewrite(&self.path)?;
        }
        Ok(true)
    }

    /// Gives the folder another name, after which nothing more is done here.
    pub(crate) fn rename(&self, to: &std::path::Path) -> Result<()> {
        let mut work = self.work.lock();
        std::fs::rename(&self.path, to).map_err(|error| Error::Io(self.path.clone(), error))?;
        *work = None;
        Ok(())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        files::disk_bytes(&self.path)
    }
}
