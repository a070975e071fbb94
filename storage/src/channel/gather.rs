//! Follows the disks. The slices of one that is away are forgotten, and those that are found on one are taken up. Where a
//! slice is found twice, the folder that is in use gets all that the other has, which then goes.

use std::sync::Arc;

use super::{
    ChannelStore, resume,
    stored::{Name, Stored},
};
use crate::{
    Error, Priority, Result, Video,
    disks::{Disk, Work},
    index::Index,
    inventory::{self, Inventory, Line},
    pack::Label,
};
use hindcast_proto::{basics::signed::Signed, records::summary::Summary};

impl ChannelStore {
    pub(super) fn note_change(&self, key: u64) {
        self.slices.lock().changed.insert(key);
        self.shared.disks.note_change();
    }

    /// Forgets the folders that are chosen, and leaves them where they are.
    pub(super) fn detach(&self, index: &Index, is_chosen: impl Fn(u64, &Stored) -> bool) {
        let chosen = || {
            Vec::from_iter(
                self.slices
                    .lock()
                    .all
                    .iter()
                    .filter(|(key, it)| is_chosen(**key, it))
                    .map(|it| *it.0),
            )
        };
        let Some(_sole) = chosen().first().map(|_| self.naming.write()) else { return };
        for key in chosen() {
            let stored = self.slices.lock().remove(key);
            if let Some(Stored::Open(slice)) = stored {
                slice.disk.clone().abandon(slice);
            }
            let _ = index.remove_slice(key);
            self.note_change(key);
        }
    }

    /// Forgets the slices of disks that are away. Returns the keys whose video has changed by such means since the last
    /// call.
    pub fn take_changes(&self) -> Vec<u64> {
        if let Ok(index) = self.index() {
            self.detach(&index, |_, it| !it.disk().allows(Work::Read));
        }
        std::mem::take(&mut self.slices.lock().changed).into_iter().collect()
    }

    /// Takes up what is not known of the disks that may have any such thing.
    pub fn gather(&self) -> Result<()> {
        let (mut outcome, mut gathered) = (Ok(()), Vec::new());
        for disk in self.shared.disks.all().into_iter().filter(|it| it.allows(Work::Read)) {
            let epoch = disk.epoch();
            let done = if self.gathered.lock().contains(&epoch) {
                Ok(())
            } else {
                self.gather_from(&disk)
            };
            gathered.extend(done.is_ok().then_some(epoch));
            outcome = outcome.and(done);
        }
        *self.gathered.lock() = gathered;
        outcome
    }

    fn gather_from(&self, disk: &Arc<Disk>) -> Result<()> {
        let names =
            (self.moving.lock(), resume::names(&self.shared.records, disk, self.root(disk))).1?;
        names.into_iter().map(|name| self.take_up(disk, name)).fold(Ok(()), Result::and)
    }

    fn take_up(&self, disk: &Arc<Disk>, name: Name) -> Result<()> {
        let (_moving, folder) = (self.moving.lock(), self.root(disk).join(name.to_string()));
        let is_in_use = || {
            self.stored(name.key)
                .is_some_and(|it| Arc::ptr_eq(it.disk(), disk) && self.folder(&it) == folder)
        };
        if is_in_use() {
            return Ok(());
        }
        let (index, sole, own) = (self.index()?, self.naming.write(), folder.clone());
        // It may have been put to rest, woken or dropped since it was listed.
        if is_in_use() || !disk.run(Work::Read, move || Ok(own.exists()))? {
            return Ok(());
        }
        let Some(present) = self.stored(name.key) else { return self.adopt(&index, disk, name) };
        let (records, own, path, clues) =
            (self.shared.records.clone(), disk.clone(), folder.clone(), self.clues());
        let (other, found) = match disk.allows(Work::Write) {
            true => {
                disk.run(Work::Long, move || Ok(resume::open(&records, &own, &path, &clues)))?
            }
            false => resume::wake(&records, disk, (folder.clone(), name), clues)?,
        };
        let (other, held) =
            (Stored::Open(other.into()), self.inventory(&present).unwrap_or_default());
        drop((sole, index));
        let is_elsewhere = |it: &Label| {
            !found.holdings.is_on_disk(&it.piece().0)
                && !held.holdings.spots.contains_key(&it.piece().0)
        };
        if found.labels().iter().any(is_elsewhere)
            && present.object().is_some_and(|it| Some(it) != other.object())
        {
            return Err(Error::Disk(
                folder,
                "has other video in the bucket than the slice that is in use, and is left alone"
                    .into(),
            ));
        }
        self.absorb(name.key, (&other, &found), &held)?;
        let (object, _sole) = (other.object(), self.naming.write());
        if !is_in_use() {
            self.discard(&other)?;
            let is_spare = |id: &u64| self.stored(name.key).and_then(|it| it.object()) != Some(*id);
            self.shared.throw_away(object.filter(is_spare).map(|id| self.object(name.key, id)));
        }
        Ok(())
    }

    /// Puts a folder into use, whose key has none. The caller holds `naming`.
    fn adopt(&self, index: &Index, disk: &Arc<Disk>, name: Name) -> Result<()> {
        let folder = self.root(disk).join(name.to_string());
        match resume::read_resting(disk, folder.clone(), name).filter(|_| name.tag.is_some()) {
            Some((rest, found)) => {
                self.slices.lock().shards.extend(found.shard.map(|it| (name.key, it)));
                self.set_resting(index, disk, name, rest);
            }
            None => {
                let (slice, found) =
                    resume::wake(&self.shared.records, disk, (folder, name), self.clues())?;
                let mut slices = self.slices.lock();
                slices.shards.extend(found.shard.map(|it| (name.key, it)));
                slices.all.insert(name.key, Stored::Open(slice.into()));
            }
        }
        self.note_change(name.key);
        Ok(())
    }

    /// Gives the folder that is in use, which `held` describes, all that another has and it cannot read.
    fn absorb(
        &self,
        key: u64,
        (other, found): (&Stored, &Inventory),
        held: &Inventory,
    ) -> Result<()> {
        let (mut lines, mut has_changed) = (Vec::new(), false);
        for label in found.labels() {
            let hash = label.piece().0;
            match self.segment(key, &hash) {
                Ok(Some(_)) | Err(Error::Stowed(_)) => continue,
                Ok(None) => {}
                Err(Error::Damaged(..)) => self.lose(key, |it, _| *it == hash)?,
                Err(error) => return Err(error),
            }
            has_changed = true;
            match self.read_from((key, other), hash) {
                Ok(Some(video)) => self.put_all(
                    key,
                    vec![Video::piece(hash, video).sealed_if(true)],
                    Priority::Original,
                )?,
                Err(Error::Stowed(_)) => {
                    lines.extend(found.holdings.spots.get(&hash).map(|it| it.line(hash)))
                }
                Ok(None) | Err(Error::Damaged(..)) => {}
                Err(error) => return Err(error),
            }
        }
        // A slice at rest has its final headers, unless it has just gained video.
        let is_final = !has_changed && self.resting(key).is_some();
        let mut headers = [&held.headers[..], &found.headers].concat();
        inventory::tidy(&mut headers);
        if !is_final && headers.len() > held.headers.len() {
            lines.extend(found.headers.iter().cloned().map(Line::Header));
        }
        if has_changed || !lines.is_empty() {
            let index = self.index()?;
            let (_named, slice) = self.awake(&index, key)?;
            let slice = slice.ok_or_else(|| {
                Error::Disk(
                    self.folder(other),
                    "is taken up later, as its slice has just gone".into(),
                )
            })?;
            let noted = slice.disk.clone().run(Work::Write, move || slice.note(lines));
            self.note_change(key);
            noted?;
        }
        Ok(())
    }

    /// The summary that a folder has.
    pub fn summary(&self, key: u64) -> Option<Signed<Summary>> {
        self.snapshot(key).ok()??.inventory.summary
    }
}
