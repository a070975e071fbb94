//! One slice on disk: its video, and the inventory that lists what of that is durable.
//!
//! Video is synced before the inventory names it, and counts as held once that is synced too.

use std::{
    collections::HashMap,
    io,
    path::{Path, PathBuf},
};

use hindcast_proto::{channel::Descriptor, header::Header, id::Hash, signed::Signed};
use parking_lot::{Mutex, MutexGuard};

use crate::{
    Error, Result, Video,
    files::{self, At},
    inventory::{self, Line},
    space::Share,
    volume::{Volume, sound},
};

pub(crate) type Sizes = HashMap<Hash, u32>;

pub(crate) struct Slice {
    path: PathBuf,
    share: Share,
    /// The durable segments. It has a lock of its own, so that counting waits for no disk.
    sizes: Mutex<Sizes>,
    /// `None` once the slice is deleted.
    work: Mutex<Option<Work>>,
}

struct Work {
    volume: Box<dyn Volume>,
    /// Lines about video that is written and not yet synced.
    staged: Vec<Line>,
    is_begun: bool,
}

impl Slice {
    pub(crate) fn new(path: PathBuf, share: Share, volume: Box<dyn Volume>, sizes: Sizes) -> Self {
        share.measure(&path);
        let work = Work { volume, staged: Vec::new(), is_begun: inventory::path(&path).exists() };
        Self { path, share, sizes: Mutex::new(sizes), work: Mutex::new(Some(work)) }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn sizes(&self) -> MutexGuard<'_, Sizes> {
        self.sizes.lock()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.sizes().values().map(|size| u64::from(*size)).sum()
    }

    /// Returns once all is durable, or `false` if the slice was deleted meanwhile. Writers that
    /// wait for the slice write their video before this one syncs, and share its syncs.
    pub(crate) fn put(
        &self,
        videos: &[Video],
        channel: Option<Signed<Descriptor>>,
    ) -> Result<bool> {
        let mut guard = self.work.lock();
        let Some(work) = &mut *guard else { return Ok(false) };
        let staged = self.stage(work, videos, channel);
        MutexGuard::bump(&mut guard);
        let Some(work) = &mut *guard else { return Ok(false) };
        let committed = self.commit(work);
        self.share.measure(&self.path);
        staged.and(committed)?;
        match videos.iter().all(|video| self.sizes().contains_key(&video.hash)) {
            true => Ok(true),
            false => Err(Error::Io(self.path.clone(), io::Error::other("a sync failed"))),
        }
    }

    fn stage(
        &self,
        work: &mut Work,
        videos: &[Video],
        channel: Option<Signed<Descriptor>>,
    ) -> Result<()> {
        if !work.is_begun {
            files::create_private_folder(&self.path)?;
            inventory::append(&self.path, &Vec::from_iter(channel.map(Line::Channel)))?;
        }
        for video in videos {
            let is_staged = |line: &Line| matches!(line, Line::Held(it, _) if *it == video.hash);
            if !self.sizes().contains_key(&video.hash) && !work.staged.iter().any(is_staged) {
                work.volume.write(&video.hash, video.bytes)?;
                work.staged.push(Line::Held(video.hash, video.bytes.len() as u32));
            }
            work.staged.extend(video.header.cloned().map(Line::Header));
        }
        Ok(())
    }

    fn commit(&self, work: &mut Work) -> Result<()> {
        let lines = std::mem::take(&mut work.staged);
        if lines.is_empty() {
            return Ok(());
        }
        work.volume.sync()?;
        inventory::append(&self.path, &lines)?.sync_data().at(&self.path)?;
        if !work.is_begun {
            files::sync_names(&self.path)?;
            work.is_begun = true;
        }
        let mut sizes = self.sizes();
        for line in lines {
            match line {
                Line::Held(hash, size) => drop(sizes.insert(hash, size)),
                Line::Lost(hash) => drop(sizes.remove(&hash)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Adds a header of video that is here already.
    pub(crate) fn describe(&self, header: &Signed<Header>) -> Result<()> {
        let Some(work) = &mut *self.work.lock() else { return Ok(()) };
        work.staged.push(Line::Header(header.clone()));
        self.commit(work)
    }

    pub(crate) fn read(&self, hash: &Hash) -> Result<Option<Vec<u8>>> {
        let Some(work) = &mut *self.work.lock() else { return Ok(None) };
        let is_held = self.sizes().contains_key(hash);
        is_held.then(|| work.volume.read(hash)).transpose()
    }

    /// Reads all that is here, listed or not, and from then on holds just what passed its hash.
    /// Nothing is deleted, and an IO error changes nothing.
    pub(crate) fn survey(&self) -> Result<()> {
        let Some(work) = &mut *self.work.lock() else { return Ok(()) };
        self.commit(work)?;
        let (held, mut hashes) = (self.sizes().clone(), work.volume.list()?);
        hashes.extend(held.keys());
        let (mut found, mut lost) = (Vec::new(), Vec::new());
        for hash in hashes {
            match (sound(work.volume.read(&hash))?, held.contains_key(&hash)) {
                (Some(bytes), false) => found.push(Line::Held(hash, bytes.len() as u32)),
                (None, true) => lost.push(hash),
                _ => {}
            }
        }
        // A disk that takes no more writes must not go on claiming what is lost.
        self.sizes().retain(|hash, _| !lost.contains(hash));
        if !found.is_empty() {
            files::sync_tree(&self.path)?;
        }
        work.staged = found.into_iter().chain(lost.into_iter().map(Line::Lost)).collect();
        let _ = self.commit(work);
        Ok(())
    }

    /// Deletes the slice, and then runs `forget` before any writer can begin it anew.
    pub(crate) fn delete(&self, forget: impl FnOnce()) -> Result<()> {
        let mut work = self.work.lock();
        let Some(present) = &mut *work else { return Ok(()) };
        present.volume.close();
        let discarded = files::discard(&self.path);
        if discarded.is_ok() || !self.path.exists() {
            *work = None;
            self.sizes().clear();
            forget();
        }
        self.share.measure(&self.path);
        discarded
    }
}
