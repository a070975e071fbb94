//! A channel's sled database of small records: its headers, and which segments are on disk.
//!
//! All of it can be had again, from the slices and from peers. So a damaged one is moved aside and
//! started anew, and one that fails is opened again later while the channel goes on without it.

use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use hindcast_proto::{codec, header::Header, id::Hash, signed::Signed};
use parking_lot::Mutex;

use crate::{
    Error, Records, Result,
    files::At,
    guarded::{Db, open_sled, with_sled},
    space::Share,
    volume::sound,
};

const HEADER: u8 = b'h';
const SEGMENT: u8 = b's';
const CACHE_BYTES: u64 = 1 << 20;
/// An eighth of sled's default, which is the step that the file grows in.
const LOG_SEGMENT_BYTES: usize = 64 << 10;
const RETRY: Duration = Duration::from_secs(2);

/// The sizes of stored segments, by slice and hash.
pub(crate) type Listed = BTreeMap<u64, HashMap<Hash, u32>>;

pub(crate) struct Index {
    path: PathBuf,
    share: Share,
    records: Arc<Records>,
    /// The database, or when it last failed and how.
    db: Mutex<std::result::Result<Db, (Instant, String)>>,
}

fn key(kind: u8, time_ms: u64, rest: &[u8]) -> Vec<u8> {
    [&[kind], &time_ms.to_be_bytes()[..], rest].concat()
}

fn load(path: &Path) -> Result<(Db, Vec<Signed<Header>>, Listed)> {
    let db = open_sled(
        path,
        sled::Config::new().cache_capacity(CACHE_BYTES).segment_size(LOG_SEGMENT_BYTES),
    )?;
    let (mut headers, mut listed) = (Vec::new(), Listed::new());
    with_sled(path, || {
        for entry in db.iter() {
            let (key, value) = entry?;
            match key.split_first_chunk::<9>() {
                Some(([HEADER, ..], _)) => headers.extend(codec::decode(&value).ok()),
                Some(([SEGMENT, slice @ ..], hash)) => {
                    let segment = hash.try_into().map(Hash).ok().zip(codec::decode(&value).ok());
                    listed.entry(u64::from_be_bytes(*slice)).or_default().extend(segment);
                }
                _ => {}
            }
        }
        Ok(())
    })?;
    Ok((db, headers, listed))
}

fn load_or_renew(path: &Path, records: &Records) -> Result<(Db, Vec<Signed<Header>>, Listed)> {
    let renew = || {
        records.move_aside(path);
        load(path)
    };
    sound(load(path))?.map_or_else(renew, Ok)
}

fn remove(db: &sled::Db, from: Vec<u8>, to: Vec<u8>) -> sled::Result<()> {
    db.range(from..to).keys().try_for_each(|key| db.remove(key?).map(drop))
}

impl Index {
    pub(crate) fn open(
        path: PathBuf,
        share: Share,
        records: Arc<Records>,
    ) -> (Self, Vec<Signed<Header>>, Listed) {
        let (db, headers, listed) = match load_or_renew(&path, &records) {
            Ok((db, headers, listed)) => (Ok(db), headers, listed),
            Err(error) => {
                records.note(&path, &format!("could not be opened at the start: {error}"));
                (Err((Instant::now(), error.to_string())), Vec::new(), Listed::new())
            }
        };
        share.measure(&path);
        (Self { path, share, records, db: Mutex::new(db) }, headers, listed)
    }

    pub(crate) fn put_header(&self, header: &Signed<Header>) -> Result<()> {
        self.with(|db| {
            db.insert(key(HEADER, header.start_ms, &[]), codec::encode(header)).map(drop)
        })
    }

    pub(crate) fn put_segment(&self, slice_ms: u64, hash: &Hash, size: u32) -> Result<()> {
        self.with(|db| db.insert(key(SEGMENT, slice_ms, &hash.0), codec::encode(&size)).map(drop))
    }

    /// Forgets a header, unless another has taken its place.
    pub(crate) fn remove_header(&self, header: &Signed<Header>) -> Result<()> {
        let (key, old) = (key(HEADER, header.start_ms, &[]), codec::encode(header));
        self.with(|db| db.compare_and_swap(key, Some(old), None::<&[u8]>).map(drop))
    }

    pub(crate) fn remove_headers_before(&self, time_ms: u64) -> Result<()> {
        self.with(|db| remove(db, key(HEADER, 0, &[]), key(HEADER, time_ms, &[])))
    }

    pub(crate) fn remove_slice(&self, slice_ms: u64) -> Result<()> {
        let end = key(SEGMENT, slice_ms.saturating_add(1), &[]);
        self.with(|db| remove(db, key(SEGMENT, slice_ms, &[]), end))
    }

    /// Returns once all is durable. sled's own flush leaves that to the kernel and the drive.
    pub(crate) fn flush(&self) -> Result<()> {
        self.with(|db| db.flush().map(drop))?;
        self.measure();
        File::open(self.path.join("db")).and_then(|log| log.sync_data()).at(&self.path)
    }

    pub(crate) fn measure(&self) {
        self.share.measure(&self.path);
    }

    /// After one failed write sled refuses everything until it is opened again.
    fn with(&self, calls: impl FnOnce(&sled::Db) -> sled::Result<()>) -> Result<()> {
        let mut db = self.db.lock();
        let failed = |error: &Error| (Instant::now(), error.to_string());
        if db.as_ref().is_err_and(|(at, _)| at.elapsed() > RETRY) {
            let opened = load_or_renew(&self.path, &self.records);
            *db = opened.map(|(db, ..)| db).map_err(|error| failed(&error));
        }
        let done = match &*db {
            Ok(open) => with_sled(&self.path, || calls(open)),
            Err((_, why)) => return Err(io::Error::other(why.clone())).at(&self.path),
        };
        done.inspect_err(|error| *db = Err(failed(error)))
    }
}
