//! Writes a slice anew: to put its pack in order, to move it to another disk, or to leave its video in the bucket.
//!
//! The new folder is whole and durable before the old one goes. A crash leaves one or both, and both are gathered.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use hindcast_proto::{
    basics::{piece::Piece, signed::Signed},
    records::header::Header,
};

use super::{
    ChannelStore,
    stored::{Name, Stored},
};
use crate::{
    Error, Priority, Result, Video,
    disks::{Disk, Work},
    files::{self, At},
    index::Rest,
    inventory::{Holdings, Inventory, Spot},
    pack::{self, Label},
    slice::SliceFolder,
};

/// So much shares a sync.
const BATCH_BYTES: usize = 16 << 20;
/// A slice that has grown within this time may be live, and is moved later.
const QUIET: Duration = Duration::from_secs(10);

/// A folder, as it was at one moment.
pub(super) struct Snapshot {
    pub key: u64,
    pub stored: Stored,
    changed_at: Option<Instant>,
    pub inventory: Inventory,
}

/// Whether a pack has just some video, where it would be if that had been written in order.
pub(super) fn lies_as(holdings: &Holdings, labels: &[Label]) -> bool {
    let offset = |it: &Label| holdings.spots.get(&it.piece().0).and_then(Spot::offset);
    holdings.spots.len() == labels.len()
        && labels.iter().map(offset).eq(pack::offsets(labels).0.into_iter().map(Some))
}

fn changed_at(stored: &Stored) -> Option<Instant> {
    stored.open().and_then(|it| *it.changed_at.lock())
}

impl ChannelStore {
    pub(super) fn snapshot(&self, key: u64) -> Result<Option<Snapshot>> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        let Some(stored) = self.stored(key) else { return Ok(None) };
        let changed_at = changed_at(&stored);
        Ok(Some(Snapshot { key, changed_at, inventory: self.inventory(&stored)?, stored }))
    }

    /// Makes the pack of a slice that is open canonical, if it has the video of all these headers. Other video goes.
    pub fn arrange(&self, slice_ms: u64, headers: &[Signed<Header>]) -> Result<()> {
        self.arrange_as(
            slice_ms,
            pack::each_once(headers.iter().cloned().map(Label::Segment)),
            headers,
        )
    }

    /// The same for an item's block.
    pub fn arrange_block(&self, block: u64, pieces: &[Piece]) -> Result<()> {
        self.arrange_as(
            block,
            pack::each_once(pieces.iter().map(|it| Label::Piece(it.hash, it.size))),
            &[],
        )
    }

    fn arrange_as(&self, key: u64, labels: Vec<Label>, headers: &[Signed<Header>]) -> Result<()> {
        let _moving = self.moving.lock();
        let Some(old) = self.snapshot(key)?.filter(|it| it.stored.open().is_some()) else {
            return Ok(());
        };
        let (holdings, disk) = (&old.inventory.holdings, old.stored.disk().clone());
        let (folder, wanted) = (self.folder(&old.stored), labels.clone());
        if !labels.iter().all(|it| holdings.is_on_disk(&it.piece().0))
            || lies_as(holdings, &labels)
                && disk.run(Work::Long, move || pack::has_just(&folder, &wanted))?
        {
            return Ok(());
        }
        disk.space.check(holdings.bytes / 2, Priority::Original)?;
        let papers = Inventory {
            headers: headers.into(),
            holdings: Holdings::default(),
            ..old.inventory.clone()
        };
        self.rewrite(&old, &disk, labels, papers).map(drop)
    }

    /// The folders that are on a disk which is to be emptied.
    pub fn misplaced(&self) -> Vec<u64> {
        let disks = &self.shared.disks;
        let mut leaving = disks.all();
        leaving.retain(|it| disks.is_to_empty(it));
        let is_misplaced = |(key, stored): &(&u64, &Stored)| {
            leaving.iter().any(|it| Arc::ptr_eq(it, stored.disk()))
                && !self.is_small(**key)
                && changed_at(stored).is_none_or(|at| at.elapsed() > QUIET)
        };
        let slices = self.slices.lock();
        slices
            .all
            .iter()
            .take_while(|_| !leaving.is_empty())
            .filter(is_misplaced)
            .map(|it| *it.0)
            .collect()
    }

    /// Moves one of those. The errors are those of [`Self::segment`], and a lack of room.
    pub fn relocate(&self, key: u64) -> Result<()> {
        let _moving = self.moving.lock();
        let Some(old) = self.snapshot(key)? else { return Ok(()) };
        let (mut labels, mut papers) = (old.inventory.labels(), old.inventory.clone());
        labels.retain(|it| papers.holdings.is_on_disk(&it.piece().0));
        papers.holdings.spots.retain(|_, it| it.object().is_some());
        let bytes: u64 = labels.iter().map(|it| u64::from(it.piece().1)).sum();
        let to =
            self.shared.disks.choose(bytes / 2, Priority::Original, Some(old.stored.disk()))?;
        self.rewrite(&old, &to, labels, papers).map(drop)
    }

    /// Replaces a folder with one that has some of its video, in order, and these papers. Returns false if it has
    /// changed meanwhile. The caller holds `moving`.
    pub(super) fn rewrite(
        &self,
        old: &Snapshot,
        to: &Arc<Disk>,
        labels: Vec<Label>,
        papers: Inventory,
    ) -> Result<bool> {
        // A folder that is open gets a tag that means nothing, so a start would wake it.
        let name = Name {
            key: old.key,
            tag: old.stored.tag().or(Some(rand::random())),
            object: papers.holdings.object(),
        };
        let draft =
            self.root(to).join(format!("{}.trash", Name { tag: Some(rand::random()), ..name }));
        let outcome = self
            .copy(old, (to, &draft), labels, papers)
            .and_then(|it| self.replace(old, (to, &draft), name, it));
        if !matches!(outcome, Ok(true)) {
            let _ = to.run(Work::Write, move || files::discard(&draft));
        }
        match outcome {
            // Its video was read from a folder that has got another name.
            Err(Error::Damaged(..)) if !self.is_as(old) => Ok(false),
            outcome => outcome,
        }
    }

    fn is_as(&self, old: &Snapshot) -> bool {
        self.stored(old.key)
            .is_some_and(|it| it.is(&old.stored) && changed_at(&it) == old.changed_at)
    }

    fn copy(
        &self,
        old: &Snapshot,
        (to, draft): (&Arc<Disk>, &std::path::Path),
        labels: Vec<Label>,
        mut papers: Inventory,
    ) -> Result<Holdings> {
        let (own, path) = (to.clone(), draft.to_owned());
        let new = Arc::new(to.run(Work::Write, move || {
            files::create_private_folder(&path)
                .map(|()| SliceFolder::new(own, path, Holdings::default()))
        })?);
        let (mut labels, mut batch, mut bytes) = (labels.into_iter().peekable(), Vec::new(), 0);
        while let Some(label) = labels.next() {
            let (hash, _alive) = (label.piece().0, self.index()?);
            let gone =
                || Error::Damaged(self.folder(&old.stored), format!("segment {hash:.8} has gone"));
            let video = self.read_from((old.key, &old.stored), hash)?.ok_or_else(gone)?;
            bytes += video.len();
            batch.push(
                match label {
                    Label::Segment(header) => Video::segment(&header, video),
                    Label::Piece(..) => Video::piece(hash, video),
                }
                .sealed_if(true),
            );
            if bytes >= BATCH_BYTES || labels.peek().is_none() {
                let (new, batch, bytes) =
                    (new.clone(), std::mem::take(&mut batch), std::mem::take(&mut bytes));
                to.run(Work::Write, move || {
                    let _room = new.disk.space.admit(bytes as u64 / 2, Priority::Original)?;
                    new.put(&batch, None)
                })?;
            }
        }
        let mut holdings = new.holdings().clone();
        papers.holdings.spots.iter().for_each(|(hash, spot)| holdings.apply(&spot.line(*hash)));
        papers.holdings = holdings.clone();
        to.run(Work::Write, move || papers.rewrite(new.path())).map(|()| holdings)
    }

    fn replace(
        &self,
        old: &Snapshot,
        (to, draft): (&Arc<Disk>, &std::path::Path),
        name: Name,
        holdings: Holdings,
    ) -> Result<bool> {
        let (index, _sole) = (self.index()?, self.naming.write());
        if !self.is_as(old) {
            return Ok(false);
        }
        let (draft, folder) = (draft.to_owned(), self.root(to).join(name.to_string()));
        let own = folder.clone();
        let disk_bytes = to.run(Work::Write, move || {
            std::fs::rename(&draft, &own).at(&own)?;
            files::sync_name(&own).map(|()| files::disk_bytes(&own))
        })?;
        // Whatever goes wrong from here on leaves two folders.
        let stir = |_: &Error| to.stir();
        self.discard(&old.stored).inspect_err(stir)?;
        let rest = Rest {
            mark: name.mark(),
            segments: holdings.spots.len() as u32,
            stored_bytes: holdings.bytes,
            disk_bytes,
        };
        if old.stored.tag().is_some() {
            self.set_resting(&index, to, name, rest);
            return Ok(true);
        }
        let _ = index.remove_slice(old.key);
        match super::resume::wake(&self.shared.records, to, (folder, name), self.clues())
            .inspect_err(stir)
        {
            Ok((slice, _)) => self.slices.lock().all.insert(old.key, Stored::Open(slice.into())),
            Err(error) => {
                self.slices.lock().remove(old.key);
                self.note_change(old.key);
                return Err(error);
            }
        };
        Ok(true)
    }
}
