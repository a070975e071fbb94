//! A channel's sled database of small records: its headers, and which segments are on disk.
//!
//! All of it can be had again, from peers and from the volumes, so a damaged one is started anew.

use std::{
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
};

use hindcast_proto::{codec, header::Header, id::Hash, signed::Signed};

use crate::{
    Result,
    files::{self, open_sled, with_sled},
    space::Share,
    volume::sound,
};

const HEADER: u8 = b'h';
const SEGMENT: u8 = b's';
const CACHE_BYTES: u64 = 1 << 20;
/// An eighth of sled's default, which is the step that the file grows in.
const LOG_SEGMENT_BYTES: usize = 64 << 10;

/// The sizes of stored segments, by slice and hash.
pub(crate) type Listed = BTreeMap<u64, HashMap<Hash, u32>>;

pub(crate) struct Index {
    path: PathBuf,
    share: Share,
    db: sled::Db,
}

fn key(kind: u8, time_ms: u64, rest: &[u8]) -> Vec<u8> {
    [&[kind], &time_ms.to_be_bytes()[..], rest].concat()
}

fn load(path: &Path) -> Result<(sled::Db, Vec<Signed<Header>>, Listed)> {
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

impl Index {
    pub(crate) fn open(path: PathBuf, share: Share) -> Result<(Self, Vec<Signed<Header>>, Listed)> {
        let (db, headers, listed) = match sound(load(&path))? {
            Some(loaded) => loaded,
            None => files::discard(&path).and_then(|()| load(&path))?,
        };
        share.measure(&path);
        Ok((Self { path, share, db }, headers, listed))
    }

    pub(crate) fn put_header(&self, header: &Signed<Header>) -> Result<()> {
        self.put(key(HEADER, header.start_ms, &[]), codec::encode(header))
    }

    pub(crate) fn put_segment(&self, slice_ms: u64, hash: &Hash, size: u32) -> Result<()> {
        self.put(key(SEGMENT, slice_ms, &hash.0), codec::encode(&size))
    }

    pub(crate) fn remove_headers(&self, from_ms: u64, to_ms: u64) -> Result<()> {
        self.remove(key(HEADER, from_ms, &[]), key(HEADER, to_ms, &[]))
    }

    pub(crate) fn remove_slice(&self, slice_ms: u64) -> Result<()> {
        self.remove(key(SEGMENT, slice_ms, &[]), key(SEGMENT, slice_ms + 1, &[]))
    }

    pub(crate) fn flush(&self) -> Result<()> {
        with_sled(&self.path, || self.db.flush())?;
        self.share.measure(&self.path);
        Ok(())
    }

    fn put(&self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        with_sled(&self.path, || self.db.insert(key, value).map(drop))
    }

    fn remove(&self, from: Vec<u8>, to: Vec<u8>) -> Result<()> {
        with_sled(&self.path, || {
            self.db.range(from..to).keys().try_for_each(|key| self.db.remove(key?).map(drop))
        })
    }
}
