//! The video of one slice, in a sled database of its own.
//!
//! One database for everything does not give space back when keys are deleted, is read through at
//! every start, and is spoilt by one bad page. With one per slice, dropping a slice removes a
//! folder, the quota is exact, and damage stays within seconds of video.

use std::{
    collections::{BTreeSet, VecDeque},
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use hindcast_proto::id::Hash;
use parking_lot::{Mutex, MutexGuard};

use super::{Access, check, sound};
use crate::{
    Result,
    files::{self, open_sled, with_sled},
    space::Share,
};

/// sled rewrites a page of 16 values whole, so large values multiply disk use and memory.
const CHUNK_BYTES: usize = 16 << 10;
/// The step that the file grows in. With these chunks, it wastes the least of the sizes from 32 to
/// 512 KiB. sled refuses to open a database with another.
const LOG_SEGMENT_BYTES: usize = 128 << 10;
const CACHE_BYTES: u64 = 1 << 20;
/// Databases kept open, as opening one reads all of it. One that is open can be in memory whole,
/// whatever its cache, so their size on disk is bounded too.
const OPEN_DATABASES: std::ops::RangeInclusive<usize> = 2..=24;
const OPEN_BYTES: u64 = 80 << 20;

/// The databases that are open, least recently used first.
#[derive(Default)]
pub(crate) struct OpenDatabases(Mutex<VecDeque<Weak<Database>>>);

pub(crate) struct Database {
    path: PathBuf,
    share: Share,
    open: Arc<OpenDatabases>,
    db: Mutex<Option<sled::Db>>,
}

/// Sole access to a database.
struct Held<'a> {
    volume: &'a Arc<Database>,
    db: MutexGuard<'a, Option<sled::Db>>,
}

impl OpenDatabases {
    fn touch(&self, volume: &Arc<Database>) {
        let mut open = self.0.lock();
        open.retain(|other| other.as_ptr() != Arc::as_ptr(volume));
        open.push_back(Arc::downgrade(volume));
        let mut closing = Vec::new();
        let mut bytes = 0;
        let fitting = open.iter().rev().take_while(|it| {
            bytes += it.upgrade().map_or(0, |it| it.share.bytes());
            bytes <= OPEN_BYTES
        });
        for _ in fitting.count().clamp(*OPEN_DATABASES.start(), *OPEN_DATABASES.end())..open.len() {
            let Some(oldest) = open.pop_front().and_then(|oldest| oldest.upgrade()) else {
                continue;
            };
            match oldest.db.try_lock() {
                Some(mut db) => closing.push(db.take()),
                None => open.push_back(Arc::downgrade(&oldest)),
            }
        }
        // Closing flushes, so it happens outside the lock.
        drop(open);
    }
}

impl Database {
    pub(crate) fn new(path: PathBuf, share: Share, open: Arc<OpenDatabases>) -> Arc<Self> {
        share.measure(&path);
        Arc::new(Self { path, share, open, db: Mutex::new(None) })
    }

    pub(crate) fn access<'a>(self: &'a Arc<Self>) -> Box<dyn Access + 'a> {
        Box::new(Held { volume: self, db: self.db.lock() })
    }
}

impl Held<'_> {
    fn db(&mut self) -> Result<sled::Db> {
        let db = match self.db.clone() {
            Some(db) => db,
            None => {
                let db = self.db.insert(open(&self.volume.path)?).clone();
                self.volume.share.measure(&self.volume.path);
                db
            }
        };
        self.volume.open.touch(self.volume);
        Ok(db)
    }
}

impl Access for Held<'_> {
    fn write(&mut self, hash: &Hash, bytes: &[u8]) -> Result<()> {
        let written = write(&self.db()?, &self.volume.path, hash, bytes);
        self.volume.share.measure(&self.volume.path);
        // After a failed write sled refuses everything until it is opened again.
        written.inspect_err(|_| *self.db = None)
    }

    fn read(&mut self, hash: &Hash, size_hint: usize) -> Result<Vec<u8>> {
        let (db, path) = (self.db()?, &self.volume.path);
        let mut bytes = Vec::with_capacity(size_hint);
        with_sled(path, || {
            db.scan_prefix(hash.0)
                .values()
                .try_for_each(|chunk| chunk.map(|it| bytes.extend_from_slice(&it)))
        })?;
        check(path, hash, bytes)
    }

    fn list(&mut self) -> Result<BTreeSet<Hash>> {
        let mut hashes = BTreeSet::new();
        let listed = self.db().and_then(|db| {
            with_sled(&self.volume.path, || {
                db.iter().keys().try_for_each(|key| {
                    key.map(|key| hashes.extend(key.first_chunk().copied().map(Hash)))
                })
            })
        });
        sound(listed).map(|_| hashes)
    }

    /// Copies the segments that are still sound into a fresh database, which takes this one's
    /// place, since sled cannot overwrite a page that it cannot read.
    fn salvage(&mut self, hashes: Vec<Hash>) -> Result<Vec<(Hash, u32)>> {
        let fresh_path = self.volume.path.with_extension("new");
        files::discard(&fresh_path)?;
        let (fresh, mut kept) = (open(&fresh_path)?, Vec::new());
        let copied = hashes.into_iter().try_for_each(|hash| {
            if let Some(bytes) = sound(self.read(&hash, 0))? {
                write(&fresh, &fresh_path, &hash, &bytes)?;
                kept.push((hash, bytes.len() as u32));
            }
            Ok(())
        });
        drop(fresh);
        *self.db = None;
        copied.inspect_err(|_| drop(files::discard(&fresh_path)))?;
        files::create_private_folder(&self.volume.path)?;
        files::replace(&self.volume.path)?;
        self.volume.share.measure(&self.volume.path);
        Ok(kept)
    }

    fn delete(&mut self) -> Result<()> {
        *self.db = None;
        files::discard(&self.volume.path)?;
        self.volume.share.measure(&self.volume.path);
        Ok(())
    }
}

fn open(path: &Path) -> Result<sled::Db> {
    open_sled(
        path,
        sled::Config::new()
            .segment_size(LOG_SEGMENT_BYTES)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None),
    )
}

fn write(db: &sled::Db, path: &Path, hash: &Hash, bytes: &[u8]) -> Result<()> {
    with_sled(path, || {
        for (number, chunk) in (0u32..).zip(bytes.chunks(CHUNK_BYTES)) {
            db.insert([&hash.0[..], &number.to_be_bytes()].concat(), chunk)?;
        }
        db.flush().map(drop)
    })
}
