//! One slice on disk that is open: its volume, its pack, and the inventory that lists what of those
//! is durable.
//!
//! Video is synced before the inventory names it, and counts as held once that is synced too.

mod seal;
mod survey;

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::{channel::Descriptor, header::Header},
};
use parking_lot::{Mutex, MutexGuard};

use crate::{
    Error, Result, Video,
    disks::Disk,
    files::{self, At},
    inventory::{self, Holdings, Line, Place},
    pack::{self, Label},
    space::Share,
    volume::Volume,
};

pub(crate) struct SliceFolder {
    /// Whatever reads or writes the folder is run by this.
    pub disk: Arc<Disk>,
    /// When its inventory last grew.
    pub changed_at: Mutex<Option<Instant>>,
    path: PathBuf,
    share: Share,
    /// The durable segments. It has a lock of its own, so that counting waits for no disk.
    holdings: Mutex<Holdings>,
    /// Its folder has more than the pack and the inventory.
    has_volume: AtomicBool,
    /// `None` once the slice is deleted.
    work: Mutex<Option<Work>>,
}

struct Work {
    volume: Box<dyn Volume>,
    pack: pack::Writer,
    /// Lines about video that is written and not yet synced.
    staged: Vec<Line>,
    is_begun: bool,
}

impl SliceFolder {
    /// It reads the folder.
    pub(crate) fn new(disk: Arc<Disk>, path: PathBuf, held: Holdings) -> Self {
        let volume = disk.volumes.at(path.clone());
        let share = disk.space.share();
        share.measure(&path);
        let has_volume = AtomicBool::new(!volume.is_absent());
        let is_begun = inventory::path(&path).exists();
        let work = Work { volume, pack: Default::default(), staged: Vec::new(), is_begun };
        let (holdings, work) = (Mutex::new(held), Mutex::new(Some(work)));
        Self { disk, changed_at: Mutex::new(None), path, share, holdings, has_volume, work }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn holdings(&self) -> MutexGuard<'_, Holdings> {
        self.holdings.lock()
    }

    pub(crate) fn holds(&self, hash: &Hash) -> bool {
        self.holdings().spots.contains_key(hash)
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
        match videos.iter().all(|video| self.holds(&video.hash)) {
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
        let mut staged: std::collections::HashSet<Hash> =
            work.staged.iter().filter_map(|line| Some(line.spot()?.0)).collect();
        for video in videos {
            let (hash, is_sealed, bytes, header) =
                (video.hash, video.is_sealed, &video.bytes, video.header.as_ref());
            let is_new = !self.holdings().is_on_disk(&hash) && staged.insert(hash);
            if is_new && (is_sealed || !work.volume.takes_video()) {
                self.stage_packed(work, hash, header, bytes)?;
                continue;
            } else if is_new {
                self.has_volume.store(true, Relaxed);
                let part =
                    work.volume.write(&hash, bytes, header.map_or(0, |it| it.duration_ms))?;
                work.staged.push(Line::InPart(hash, bytes.len() as u32, part));
            }
            work.staged.extend(header.cloned().map(Line::Header));
        }
        Ok(())
    }

    fn stage_packed(
        &self,
        work: &mut Work,
        hash: Hash,
        header: Option<&Signed<Header>>,
        bytes: &[u8],
    ) -> Result<()> {
        let label = header.cloned().map_or(Label::Piece(hash, bytes.len() as u32), Label::Segment);
        let offset = work.pack.append(&self.path, &label, bytes)?;
        work.staged.push(Line::Packed(label, offset));
        Ok(())
    }

    fn commit(&self, work: &mut Work) -> Result<()> {
        let lines = std::mem::take(&mut work.staged);
        work.volume.sync().and(work.pack.sync(&self.path))?;
        if lines.is_empty() {
            return Ok(());
        }
        inventory::append(&self.path, &lines)?.sync_data().at(&self.path)?;
        if !work.is_begun {
            files::sync_names(&self.path)?;
            work.is_begun = true;
        }
        *self.changed_at.lock() = Some(Instant::now());
        let mut holdings = self.holdings();
        lines.iter().for_each(|line| holdings.apply(line));
        Ok(())
    }

    /// Adds lines that name no new video on this disk.
    pub(crate) fn note(&self, lines: Vec<Line>) -> Result<()> {
        let Some(work) = &mut *self.work.lock() else { return Ok(()) };
        work.staged.extend(lines);
        self.commit(work)
    }

    /// Video in the pack waits for no writer, unless it fails. What is in the bucket is not read.
    pub(crate) fn read(&self, hash: &Hash) -> Result<Option<Vec<u8>>> {
        let spot = self.holdings().spots.get(hash).copied();
        if let Some((offset, spot)) = spot.and_then(|it| it.offset()).zip(spot)
            && let Ok(bytes) = pack::read(&self.path, hash, offset, spot.size)
        {
            return Ok(Some(bytes));
        }
        let Some(work) = &mut *self.work.lock() else { return Ok(None) };
        self.read_with(work, hash)
    }

    fn read_with(&self, work: &mut Work, hash: &Hash) -> Result<Option<Vec<u8>>> {
        let spot = self.holdings().spots.get(hash).copied();
        let read = spot.and_then(|spot| match spot.place {
            Place::Volume(part) => Some(work.volume.read(hash, part)),
            Place::Pack(offset) => Some(pack::read(&self.path, hash, offset, spot.size)),
            Place::Bucket(..) => None,
        });
        read.transpose()
    }

    pub(crate) fn delete(&self) -> Result<()> {
        let mut work = self.work.lock();
        let Some(present) = &mut *work else { return Ok(()) };
        present.volume.close();
        let discarded = files::discard(&self.path);
        if discarded.is_ok() || !self.path.exists() {
            *work = None;
            *self.holdings() = Holdings::default();
        }
        self.share.measure(&self.path);
        discarded
    }
}
