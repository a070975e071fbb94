//! Slices whose video is in a bucket. The node talks to the bucket; here is what it sends, and what stays on disk.
//!
//! An object is a canonical pack, then its inventory, and then that inventory's length as 8 bytes. So a machine that has
//! lost its disks reads only the end of each.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use hindcast_proto::basics::{id::Hash, piece::Piece};

use super::{
    ChannelStore,
    moves::Snapshot,
    stored::{SHARD_KEYS, Stored},
};
use crate::{
    Error, Object, Result,
    inventory::{self, Holdings, Inventory, Line},
    pack::{self, Label},
};

/// A slice on its way into the bucket.
pub struct Upload {
    pub object: Object,
    old: Snapshot,
    left: VecDeque<Label>,
    /// As it is once the video has gone.
    papers: Inventory,
    has_ended: bool,
}

impl ChannelStore {
    pub(super) fn object(&self, slice_ms: u64, id: u64) -> Object {
        Object { subject: self.subject, slice_ms, id }
    }

    /// The slices that have video in the bucket, each with its object and with the size of all its video.
    pub fn stowed(&self) -> BTreeMap<u64, (Object, u64)> {
        let stowed = |(key, it): (&u64, &Stored)| {
            Some((*key, (self.object(*key, it.object()?), it.stored_bytes())))
        };
        self.slices.lock().all.range(..SHARD_KEYS).filter_map(stowed).collect()
    }

    /// The object of one slice, and the size of the video that is in that.
    pub fn stowed_bytes(&self, slice_ms: u64) -> Option<(Object, u64)> {
        let stored = self.stored(slice_ms)?;
        let in_bucket = |it: &Holdings| {
            it.spots.values().filter(|it| it.object().is_some()).map(|it| u64::from(it.size)).sum()
        };
        let bytes = stored.open().map_or(stored.stored_bytes(), |it| in_bucket(&it.holdings()));
        Some((self.object(slice_ms, stored.object()?), bytes))
    }

    /// The segments of a slice that are in the bucket, in order.
    pub fn stowed_segments(&self, slice_ms: u64) -> Result<Vec<Hash>> {
        let found = self.snapshot(slice_ms)?.map(|it| it.inventory).unwrap_or_default();
        let hashes = found.labels().into_iter().map(|it| it.piece().0);
        Ok(hashes.filter(|it| !found.holdings.is_on_disk(it)).collect())
    }

    /// Begins with a channel's slice that is at rest, or with an item's block that has just these pieces.
    pub fn begin_upload(&self, slice_ms: u64, pieces: Option<&[Piece]>) -> Result<Option<Upload>> {
        let Some(old) = self.snapshot(slice_ms)? else { return Ok(None) };
        let labels = match pieces {
            Some(pieces) => pack::each_once(pieces.iter().map(|it| Label::Piece(it.hash, it.size))),
            None => old.inventory.labels(),
        };
        let is_ready = pieces.is_some() || old.stored.tag().is_some();
        if !is_ready
            || labels.is_empty()
            || !labels.iter().all(|it| old.inventory.holdings.is_on_disk(&it.piece().0))
        {
            return Ok(None);
        }
        let (object, mut holdings) = (self.object(slice_ms, rand::random()), Holdings::default());
        for ((hash, size), offset) in labels.iter().map(Label::piece).zip(pack::offsets(&labels).0)
        {
            holdings.apply(&Line::Stowed(hash, size, offset, object.id));
        }
        let descriptor = self.descriptor.lock().clone().or(old.inventory.descriptor.clone());
        let papers = Inventory { holdings, descriptor, ..old.inventory.clone() };
        Ok(Some(Upload { object, old, left: labels.into(), papers, has_ended: false }))
    }

    /// The object's next bytes, or none at its end. The errors are those of [`Self::segment`].
    pub fn upload_on(&self, upload: &mut Upload) -> Result<Vec<Bytes>> {
        let Some(label) = upload.left.pop_front() else {
            if std::mem::replace(&mut upload.has_ended, true) {
                return Ok(Vec::new());
            }
            let text = inventory::spell(&upload.papers.lines());
            let length = Bytes::copy_from_slice(&(text.len() as u64).to_be_bytes());
            return Ok(vec![text.into(), length]);
        };
        let gone = || {
            Error::Disk(
                self.folder(&upload.old.stored),
                "has changed on its way into the bucket".into(),
            )
        };
        let video = self.segment(upload.old.key, &label.piece().0)?.ok_or_else(gone)?;
        Ok(vec![label.spell().into(), video])
    }

    /// Takes the video off the disk, once the object has been read back. Returns false if the slice has changed.
    pub fn finish_upload(&self, Upload { old, papers, .. }: Upload) -> Result<bool> {
        let _moving = self.moving.lock();
        self.rewrite(&old, old.stored.disk(), Vec::new(), papers)
    }
}
