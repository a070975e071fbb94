//! The video of one slice, in sled databases of its own.
//!
//! One database for everything does not give space back when keys are deleted, is read through at
//! every start, and is spoilt by one bad page. With a folder for each slice, dropping a slice
//! removes that folder, the quota is exact, and damage stays within seconds of video.
//!
//! sled believes that what it has flushed is durable, which on Linux it is not, and on that belief
//! it overwrites and deletes older copies of its pages. So it is used here in a way that leaves it
//! nothing to overwrite: each chunk has a tree of its own, a database is closed before the first
//! segment of its log is full, and none is opened twice. Its log then only grows, and one sync of
//! that file makes it durable. `log` reads it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    fs::File,
    io::{Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use hindcast_proto::basics::id::Hash;
use parking_lot::Mutex;

use super::{
    Volume, check,
    log::{self, CHUNK_BYTES, Key, Place},
};
use crate::{
    Error, Result,
    files::{self, At},
    guarded::{Db, collect, open_sled, with_sled},
};

const LOG_SEGMENT_BYTES: usize = 8 << 20;
/// Room in the log for what sled writes beside a chunk.
const FRAMING_BYTES: usize = 16 << 10;
/// sled writes the list of all trees again with each new one.
const TREES: usize = 64;
/// A database has no more video than this.
const LONGEST_MS: u32 = 30_000;
const CACHE_BYTES: u64 = 1 << 20;
/// The slices whose places are kept in memory.
const OPEN_SLICES: usize = 64;
/// A database that is being written is in memory twice, whatever its cache.
const WRITING_BYTES: usize = 8 << 20;
/// Segments that are written at once.
const TURNS: usize = 4;

/// The slices that take memory, least recently used first.
#[derive(Default)]
pub(crate) struct OpenDatabases {
    slices: Mutex<VecDeque<Weak<Mutex<Open>>>>,
    turns: [Mutex<()>; TURNS],
}

/// What can be let go of at any time.
#[derive(Default)]
struct Open {
    writer: Option<Writer>,
    places: HashMap<Key, Place>,
    /// How far each database's log is in `places`.
    scanned: BTreeMap<u32, u64>,
}

struct Writer {
    db: Db,
    path: PathBuf,
    log: Arc<File>,
    bytes: usize,
    trees: usize,
    number: u32,
    length_ms: u32,
}

pub(crate) struct Database {
    path: PathBuf,
    all: Arc<OpenDatabases>,
    open: Arc<Mutex<Open>>,
    /// Logs that have grown since the last sync, and folders that have new names.
    unsynced: Vec<Arc<File>>,
    unnamed: BTreeSet<PathBuf>,
}

impl OpenDatabases {
    fn touch(&self, open: &Arc<Mutex<Open>>) {
        let mut all = self.slices.lock();
        all.retain(|other| other.as_ptr() != Arc::as_ptr(open) && other.strong_count() > 0);
        let (mut bytes, mut closing, mut kept) = (0, Vec::new(), VecDeque::new());
        for other in all.drain(..).rev() {
            let Some(strong) = other.upgrade() else { continue };
            // One that is locked is in use just now.
            if let Some(mut it) = strong.try_lock() {
                bytes += it.writer.as_ref().map_or(0, |writer| writer.bytes);
                closing.extend(it.writer.take_if(|_| bytes > WRITING_BYTES));
                if kept.len() >= OPEN_SLICES {
                    closing.extend(std::mem::take(&mut *it).writer);
                    continue;
                }
            }
            kept.push_front(other);
        }
        kept.push_back(Arc::downgrade(open));
        *all = kept;
        // Closing syncs, so it happens outside the lock.
        drop(all);
    }
}

/// The first database is the slice's folder itself, and the others are numbered folders in it.
fn database(slice: &Path, number: u32) -> PathBuf {
    if number == 0 { slice.into() } else { slice.join(number.to_string()) }
}

/// Whether sled has made a file or a folder of this name.
fn is_sleds(path: &Path) -> bool {
    let name = path.file_name().and_then(|it| it.to_str()).unwrap_or_default();
    ["db", "conf", "blobs", "blobs.trash"].contains(&name) || name.starts_with("snap.")
}

/// The numbers of the databases that a slice has anything of.
fn numbers(slice: &Path) -> Result<BTreeSet<u32>> {
    let number = |path: &PathBuf| {
        if is_sleds(path) { Some(0) } else { files::named(path).filter(|it| *it > 0) }
    };
    Ok(files::list(slice)?.iter().filter_map(number).collect())
}

fn hashes(places: &HashMap<Key, Place>) -> BTreeSet<Hash> {
    places.keys().filter_map(|key| key.first_chunk().copied().map(Hash)).collect()
}

fn key(hash: &Hash, number: u32) -> Key {
    let mut key = [0; 36];
    key[..32].copy_from_slice(&hash.0);
    key[32..].copy_from_slice(&number.to_be_bytes());
    key
}

impl Writer {
    fn create(slice: &Path) -> Result<Self> {
        let is_used = |path: &Path| -> std::io::Result<bool> {
            Ok(path.join("db").try_exists()? || path.join("conf").try_exists()?)
        };
        let (mut path, mut number) = (database(slice, 0), 0);
        while is_used(&path).at(&path)? {
            number += 1;
            path = database(slice, number);
        }
        let config = sled::Config::new()
            .create_new(true)
            .segment_size(LOG_SEGMENT_BYTES)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        let db = open_sled(&path, config).inspect_err(|_| {
            // It holds no video, and a full disk would otherwise collect one of these for each try.
            ["db", "conf"].iter().for_each(|name| drop(files::remove_file(&path.join(name))));
        })?;
        let log = Arc::new(File::open(path.join("db")).at(&path)?);
        Ok(Self { db, path, log, bytes: FRAMING_BYTES, trees: 0, number, length_ms: 0 })
    }

    fn has_room_for(&self, chunk: &[u8]) -> bool {
        self.trees < TREES && self.bytes + chunk.len() + FRAMING_BYTES < LOG_SEGMENT_BYTES
    }

    fn write(&mut self, key: Key, chunk: &[u8]) -> Result<()> {
        with_sled(&self.path, || {
            self.db.open_tree(key)?.insert(key, chunk)?;
            self.db.flush()
        })?;
        self.bytes = self.log.metadata().at(&self.path)?.len() as usize;
        self.trees += 1;
        collect();
        Ok(())
    }
}

impl Open {
    fn scan(&mut self, slice: &Path, number: u32) -> Result<()> {
        let from = self.scanned.get(&number).copied().unwrap_or(0);
        self.scanned.insert(number, log::scan(&database(slice, number), from, &mut self.places)?);
        Ok(())
    }

    /// The chunks of a segment, as far as their places are known.
    fn gather(&self, hash: &Hash) -> Result<Vec<u8>> {
        let places: Vec<&Place> = (0..).map_while(|at| self.places.get(&key(hash, at))).collect();
        let size: u64 = places.iter().map(|it| it.span.end - it.span.start).sum();
        let mut bytes = Vec::with_capacity(size as usize);
        for run in places.chunk_by(|a, b| a.file == b.file) {
            let path = &run[0].file;
            let Some(mut file) = files::absent_is_fine(File::open(path)).at(path)? else { break };
            for Place { span, .. } in run {
                file.seek(SeekFrom::Start(span.start)).at(path)?;
                (&mut file).take(span.end - span.start).read_to_end(&mut bytes).at(path)?;
            }
        }
        Ok(bytes)
    }
}

impl Database {
    pub(crate) fn new(path: PathBuf, all: Arc<OpenDatabases>) -> Self {
        Self { path, all, open: Arc::default(), unsynced: Vec::new(), unnamed: BTreeSet::new() }
    }

    /// Forgets all places, and finds them anew.
    fn rescan(&self, open: &mut Open) -> Result<()> {
        (open.places, open.scanned) = Default::default();
        numbers(&self.path)?.into_iter().try_for_each(|number| open.scan(&self.path, number))
    }
}

impl Volume for Database {
    fn takes_video(&self) -> bool {
        true
    }

    fn is_absent(&self) -> bool {
        numbers(&self.path).is_ok_and(|it| it.is_empty())
    }

    fn write(&mut self, hash: &Hash, bytes: &[u8], length_ms: u32) -> Result<u32> {
        // Channels that share an encoder end their segments together, and would all copy them at once.
        let _turn = self.all.turns[usize::from(hash.0[0]) % TURNS].lock();
        self.all.touch(&self.open);
        let (mut open, mut first) = (self.open.lock(), None);
        open.writer.take_if(|it| it.length_ms + length_ms > LONGEST_MS);
        for (number, chunk) in (0..).zip(bytes.chunks(CHUNK_BYTES)) {
            // After a failed write sled refuses everything, so that database is not put back.
            let mut writer = match open.writer.take().filter(|it| it.has_room_for(chunk)) {
                Some(writer) => writer,
                None => Writer::create(&self.path)?,
            };
            if writer.trees == 0 {
                self.unnamed.extend([writer.path.clone(), self.path.clone()]);
            }
            if self.unsynced.last().is_none_or(|log| !Arc::ptr_eq(log, &writer.log)) {
                self.unsynced.push(writer.log.clone());
            }
            writer.write(key(hash, number), chunk)?;
            writer.length_ms += if number == 0 { length_ms } else { 0 };
            first.get_or_insert(writer.number);
            open.writer = Some(writer);
        }
        Ok(first.unwrap_or(0))
    }

    fn sync(&mut self) -> Result<()> {
        let (logs, folders) =
            (std::mem::take(&mut self.unsynced), std::mem::take(&mut self.unnamed));
        let synced = logs.iter().try_for_each(|log| log.sync_data().at(&self.path));
        // What a failed sync has left in a log is unknown, so nothing more is added to it.
        (synced.and_then(|()| folders.iter().try_for_each(|folder| files::sync_names(folder))))
            .inspect_err(|_| self.close())
    }

    fn read(&mut self, hash: &Hash, part: Option<u32>) -> Result<Vec<u8>> {
        self.all.touch(&self.open);
        let mut open = self.open.lock();
        // A segment goes on in the next database where its first is full.
        for number in part
            .into_iter()
            .flat_map(|first| [first, first.saturating_add(1)])
            .map(Some)
            .chain([None])
        {
            if open.places.contains_key(&key(hash, 0)) {
                match check(&self.path, hash, open.gather(hash)?) {
                    Err(Error::Damaged(..)) => {}
                    read => return read,
                }
            }
            match number {
                Some(number) => open.scan(&self.path, number)?,
                // It may also have been written again since its places were noted.
                None => self.rescan(&mut open)?,
            }
        }
        check(&self.path, hash, open.gather(hash)?)
    }

    fn list(&mut self) -> Result<BTreeSet<Hash>> {
        self.all.touch(&self.open);
        let mut open = self.open.lock();
        self.rescan(&mut open)?;
        Ok(hashes(&open.places))
    }

    fn first_part(&mut self) -> Result<Option<(u32, BTreeSet<Hash>)>> {
        self.close();
        files::sweep::<u32>(&self.path)?;
        let Some(number) = numbers(&self.path)?.pop_first() else { return Ok(None) };
        let mut open = self.open.lock();
        open.scan(&self.path, number)?;
        // What only ends here began in a part that is sealed, or that was never whole.
        let mut hashes = hashes(&open.places);
        hashes.retain(|hash| open.places.contains_key(&key(hash, 0)));
        Ok(Some((number, hashes)))
    }

    fn remove_part(&mut self, part: u32) -> Result<()> {
        self.close();
        if part > 0 {
            return files::discard(&database(&self.path, part));
        }
        let paths = files::list(&self.path)?;
        paths.iter().filter(|path| is_sleds(path)).try_for_each(|path| files::discard(path))
    }

    fn close(&mut self) {
        *self.open.lock() = Open::default();
    }
}
