//! A channel's sled database of small records: its loose headers, its summaries, the segments that
//! are in volumes, and the slices that are at rest.
//!
//! All of it can be had again, from the slices and from peers. So a damaged one is moved aside and
//! started anew, and one that fails is opened again later while the channel goes on without it.
//!
//! sled's own thread would sync twice a second for ever, so it is turned off. [`Index::flush`] does
//! both its jobs, and only after a change: it syncs the log, and gives space back.

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, File},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use hindcast_proto::{
    basics::{codec, id::Hash, signed::Signed},
    recording::shards::Shard,
    records::{header::Header, summary::Summary},
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{
    Error, Records, Result,
    files::{self, At},
    guarded::{Db, open_sled, with_sled},
    records::decode,
    space::Share,
    volume::sound,
};

const HEADER: u8 = b'h';
const SHARD: u8 = b'p';
const RESTING: u8 = b'r';
const SEGMENT: u8 = b's';
const SUMMARY: u8 = b'u';
const CACHE_BYTES: u64 = 256 << 10;
/// An eighth of sled's default, which is the step that the file grows in.
const LOG_SEGMENT_BYTES: usize = 64 << 10;
const RETRY: Duration = Duration::from_secs(2);
/// The database is written anew when it takes this much, and this many times its records.
const WASTE: (u64, u64) = (1 << 20, 5);

/// A slice that is at rest.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Rest {
    /// Of its folder's name.
    pub mark: u64,
    pub segments: u32,
    pub stored_bytes: u64,
    pub disk_bytes: u64,
}

/// All that an index has.
#[derive(Default)]
pub(crate) struct Indexed {
    /// In order.
    pub headers: Vec<Signed<Header>>,
    pub summaries: BTreeMap<u64, Signed<Summary>>,
    /// The sizes of segments, by slice and hash.
    pub listed: BTreeMap<u64, HashMap<Hash, u32>>,
    pub resting: BTreeMap<u64, Rest>,
    pub shards: BTreeMap<u64, Shard>,
}

pub(crate) struct Index {
    path: PathBuf,
    share: Share,
    records: Arc<Records>,
    /// The database, or when it last failed and how. An item has neither.
    db: Mutex<Option<std::result::Result<Db, (Instant, String)>>>,
    is_dirty: AtomicBool,
    /// Its records are counted again once it takes more than this.
    allowed_bytes: AtomicU64,
}

fn key(kind: u8, time_ms: u64, rest: &[u8]) -> Vec<u8> {
    [&[kind], &time_ms.to_be_bytes()[..], rest].concat()
}

fn open(path: &Path) -> Result<Db> {
    let config = sled::Config::new().cache_capacity(CACHE_BYTES).segment_size(LOG_SEGMENT_BYTES);
    open_sled(path, config.flush_every_ms(None))
}

fn load(path: &Path) -> Result<(Db, Indexed)> {
    let (db, mut all) = (open(path)?, Indexed::default());
    with_sled(path, || {
        for entry in db.iter() {
            let (key, value) = entry?;
            let Some(([kind, time @ ..], rest)) = key.split_first_chunk::<9>() else { continue };
            let at = u64::from_be_bytes(*time);
            match *kind {
                HEADER => all.headers.extend(decode(&value)),
                SUMMARY => all.summaries.extend(decode(&value).map(|it| (at, it))),
                RESTING => all.resting.extend(decode(&value).map(|it| (at, it))),
                SHARD => all.shards.extend(decode(&value).map(|it| (at, it))),
                SEGMENT => {
                    let segment = rest.try_into().map(Hash).ok().zip(decode(&value));
                    all.listed.entry(at).or_default().extend(segment);
                }
                _ => {}
            }
        }
        Ok(())
    })?;
    Ok((db, all))
}

fn load_or_renew(path: &Path, records: &Records) -> Result<(Db, Indexed)> {
    let renew = || {
        records.move_aside(path);
        load(path)
    };
    sound(load(path))?.map_or_else(renew, Ok)
}

/// Removes the records of some kinds within a span of time, of those whose values are chosen.
/// Returns whether there were any.
fn remove(
    db: &sled::Db,
    kinds: &[u8],
    span: Range<u64>,
    is_chosen: impl Fn(&[u8]) -> bool,
) -> sled::Result<bool> {
    let mut has_changed = false;
    for entry in
        kinds.iter().flat_map(|it| db.range(key(*it, span.start, &[])..key(*it, span.end, &[])))
    {
        let (key, value) = entry?;
        has_changed |= is_chosen(&value) && db.remove(key)?.is_some();
    }
    Ok(has_changed)
}

/// sled's own flush leaves that to the kernel and the drive.
fn make_durable(db: &Db, path: &Path) -> Result<()> {
    with_sled(path, || db.flush())?;
    File::open(path.join("db")).and_then(|log| log.sync_data()).at(path)
}

impl Index {
    /// One that keeps nothing.
    pub(crate) fn none(path: PathBuf, share: Share, records: Arc<Records>) -> Self {
        let (db, is_dirty) = Default::default();
        Self { path, share, records, db, is_dirty, allowed_bytes: WASTE.0.into() }
    }

    pub(crate) fn open(path: PathBuf, share: Share, records: Arc<Records>) -> (Self, Indexed) {
        let (db, all) = match load_or_renew(&path, &records) {
            Ok((db, all)) => (Ok(db), all),
            Err(error) => {
                records.note(&path, &format!("could not be opened at the start: {error}"));
                (Err((Instant::now(), error.to_string())), Indexed::default())
            }
        };
        share.measure(&path);
        (Self { db: Mutex::new(Some(db)), ..Self::none(path, share, records) }, all)
    }

    fn put(&self, key: Vec<u8>, record: &impl Serialize) -> Result<()> {
        self.with(|db| db.insert(key, codec::encode(record)).map(|_| true))
    }

    pub(crate) fn put_header(&self, header: &Signed<Header>) -> Result<()> {
        self.put(key(HEADER, header.start_ms, &[]), header)
    }

    pub(crate) fn put_segment(&self, slice_ms: u64, hash: &Hash, size: u32) -> Result<()> {
        self.put(key(SEGMENT, slice_ms, &hash.0), &size)
    }

    pub(crate) fn put_summary(&self, summary: &Signed<Summary>) -> Result<()> {
        self.put(key(SUMMARY, summary.span.start, &[]), summary)
    }

    pub(crate) fn put_rest(&self, slice_ms: u64, rest: &Rest, shard: Option<Shard>) -> Result<()> {
        shard.iter().try_for_each(|it| self.put(key(SHARD, slice_ms, &[]), it))?;
        self.put(key(RESTING, slice_ms, &[]), rest)
    }

    fn remove_if_same(&self, key: Vec<u8>, record: &impl Serialize) -> Result<()> {
        let old = codec::encode(record);
        self.with(|db| db.compare_and_swap(key, Some(old), None::<&[u8]>).map(|it| it.is_ok()))
    }

    /// Forgets a header, unless another has taken its place.
    pub(crate) fn remove_header(&self, header: &Signed<Header>) -> Result<()> {
        self.remove_if_same(key(HEADER, header.start_ms, &[]), header)
    }

    /// The same for a summary.
    pub(crate) fn remove_summary(&self, summary: &Signed<Summary>) -> Result<()> {
        self.remove_if_same(key(SUMMARY, summary.span.start, &[]), summary)
    }

    /// Forgets the headers that the summary of a slice covers, if it has one.
    pub(crate) fn remove_covered(&self, slice_ms: u64) -> Result<()> {
        self.with(|db| {
            let summary = db.get(key(SUMMARY, slice_ms, &[]))?;
            let Some(summary) = summary.and_then(|it| decode::<Signed<Summary>>(&it)) else {
                return Ok(false);
            };
            let is_covered =
                |it: &[u8]| decode::<Signed<Header>>(it).is_some_and(|it| summary.covers(&it));
            remove(db, &[HEADER], summary.span.clone(), is_covered)
        })
    }

    /// Forgets the headers and the summaries before a time.
    pub(crate) fn remove_within(&self, span: std::ops::Range<u64>) -> Result<()> {
        self.with(|db| remove(db, &[HEADER, SUMMARY], span, |_| true))
    }

    /// Forgets what is on disk of a slice.
    pub(crate) fn remove_slice(&self, slice_ms: u64) -> Result<()> {
        let span = slice_ms..slice_ms.saturating_add(1);
        self.with(|db| remove(db, &[SEGMENT, RESTING, SHARD], span, |_| true))
    }

    /// Returns once all is durable.
    pub(crate) fn flush(&self) -> Result<()> {
        if !self.is_dirty.load(Relaxed) {
            return Ok(());
        }
        self.with(|db| db.flush().map(|_| false))?;
        let mut guard = self.db.lock();
        let Some(Ok(db)) = &*guard else { return Ok(()) };
        self.is_dirty.store(false, Relaxed);
        make_durable(db, &self.path).inspect_err(|_| self.is_dirty.store(true, Relaxed))?;
        if files::disk_bytes(&self.path) > self.allowed_bytes.load(Relaxed)
            && let Ok(Some(fresh)) = self.copy(db)
        {
            // A crash between the two leaves no index, which the next start rebuilds.
            *guard = Some(Err((Instant::now(), "it is being written anew".into())));
            files::discard(&self.path)?;
            fs::rename(&fresh, &self.path).at(&fresh)?;
            files::sync_name(&self.path)?;
            *guard = Some(Ok(open(&self.path)?));
        }
        self.share.measure(&self.path);
        Ok(())
    }

    /// Writes the records into a new database, if the old one is mostly waste. Returns its folder.
    fn copy(&self, db: &Db) -> Result<Option<PathBuf>> {
        let all: Vec<_> = with_sled(&self.path, || db.iter().collect())?;
        let bytes: u64 = all.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum();
        let (taken, fresh) = (files::disk_bytes(&self.path), files::suffixed(&self.path, ".new"));
        let allowed = WASTE.0 + WASTE.1 * bytes;
        self.allowed_bytes.store(allowed.max(taken + taken / 4), Relaxed);
        if taken <= allowed {
            return Ok(None);
        }
        files::discard(&fresh)?;
        let written = open(&fresh).and_then(|new| {
            with_sled(&fresh, || all.iter().try_for_each(|(k, v)| new.insert(k, v).map(drop)))?;
            make_durable(&new, &fresh)
        });
        (written.and_then(|()| files::sync_tree(&fresh)))
            .inspect_err(|_| drop(files::discard(&fresh)))?;
        self.allowed_bytes.store(allowed.max(2 * files::disk_bytes(&fresh)), Relaxed);
        Ok(Some(fresh))
    }

    /// `calls` says whether it has changed anything. After one failed write sled refuses everything until it is opened again.
    fn with(&self, calls: impl FnOnce(&sled::Db) -> sled::Result<bool>) -> Result<()> {
        let mut guard = self.db.lock();
        let Some(db) = &mut *guard else { return Ok(()) };
        let failed = |error: &Error| (Instant::now(), error.to_string());
        if db.as_ref().is_err_and(|(at, _)| at.elapsed() > RETRY) {
            let opened = load_or_renew(&self.path, &self.records);
            *db = opened.map(|(db, _)| db).map_err(|error| failed(&error));
        }
        let done = match &*db {
            Ok(open) => with_sled(&self.path, || calls(open)),
            Err((_, why)) => return Err(io::Error::other(why.clone())).at(&self.path),
        };
        self.is_dirty.fetch_or(!matches!(done, Ok(false)), Relaxed);
        done.map(drop).inspect_err(|error| *db = Err(failed(error)))
    }
}
