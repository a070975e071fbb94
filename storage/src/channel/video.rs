//! Writes, reads, checks, seals and deletes the video of one channel or item.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::header::Header,
};

use super::{
    ChannelStore, SMALL_BLOCKS,
    resume::{self, unsealed},
    stored::{Name, SHARD_KEYS, Stored, shard_keys, shard_unit},
};
use crate::{
    Error, Extent, Priority, Result, Video,
    disks::{Disk, Work},
    files,
    inventory::{Line, Place, Spot},
    pack,
    slice::SliceFolder,
};

/// A read costs as much as this many bytes, however few it brings.
const SEEK_BYTES: u64 = 32 << 10;
/// A write tries so many disks.
const DISKS_TRIED: usize = 3;

/// What a slice's folder has.
#[derive(Default)]
pub struct Stock {
    /// In order. Some may have been displaced since.
    pub headers: Vec<Signed<Header>>,
    /// The segments that are stored.
    pub held: HashSet<Hash>,
}

/// The segments of a slice that [`ChannelStore::check_on`] has yet to read.
pub struct Check {
    slice_ms: u64,
    left: Vec<Hash>,
    /// It is at rest, and its pack is not canonical.
    pub is_disordered: bool,
}

impl ChannelStore {
    /// Stores a verified segment, and returns once it would outlive a power cut.
    pub fn put_segment(
        &self,
        slice_ms: u64,
        hash: &Hash,
        bytes: &[u8],
        priority: Priority,
    ) -> Result<()> {
        self.put_all(slice_ms, vec![Video::piece(*hash, Bytes::copy_from_slice(bytes))], priority)
    }

    /// The same for several of one slice, which share their syncs. If the slice's disk fails or is full, they go to
    /// another, and what the slice had is gathered there later.
    pub fn put_all(&self, slice_ms: u64, videos: Vec<Video>, priority: Priority) -> Result<()> {
        let (index, mut elsewhere, mut failures) = (self.index()?, None, 0);
        let is_old = self.subject.is_item || shard_unit(slice_ms).is_some();
        let videos: Arc<[Video]> = videos.into_iter().map(|it| it.sealed_if(is_old)).collect();
        let (slice, _named) = loop {
            let (named, known) = self.awake(&index, slice_ms)?;
            let is_new = |it: &&Video| {
                known.as_ref().is_none_or(|slice| !slice.holdings().is_on_disk(&it.hash))
            };
            let bytes: u64 = videos.iter().filter(is_new).map(|it| it.bytes.len() as u64).sum();
            let object = known.as_ref().and_then(|it| it.holdings().object());
            let disk = match (&known, elsewhere.take()) {
                (Some(slice), _) => slice.disk.clone(),
                (None, Some(disk)) => disk,
                (None, None) => self.disk_for(slice_ms, bytes, priority)?,
            };
            let written =
                known.clone().map_or_else(|| self.begin(slice_ms, &disk), Ok).and_then(|slice| {
                    let (own, videos, descriptor) =
                        (slice.clone(), videos.clone(), self.descriptor.lock().clone());
                    let write = move || {
                        let _room = (bytes > 0)
                            .then(|| own.disk.space.admit(bytes, priority))
                            .transpose()?;
                        own.put(&videos, descriptor)
                    };
                    Ok(slice.disk.run(Work::Write, write)?.then_some(slice))
                });
            let error = match written {
                Ok(Some(slice)) => {
                    // All that it had in the bucket may be on disk again.
                    let spare = object.filter(|_| slice.holdings().object().is_none());
                    self.shared.throw_away(spare.map(|id| self.object(slice_ms, id)));
                    break (slice, named);
                }
                Ok(None) => continue,
                Err(error) => error,
            };
            failures += 1;
            let needed = bytes + known.map_or(0, |it| it.holdings().bytes / 2);
            let may_move = failures < DISKS_TRIED
                && !self.is_small(slice_ms)
                && (error.is_full() || !disk.allows(Work::Write));
            elsewhere = Some(
                may_move
                    .then(|| self.shared.disks.choose(needed, priority, Some(&disk)).ok())
                    .flatten()
                    .ok_or(error)?,
            );
            drop(named);
            self.detach(&index, |key, it| key == slice_ms && Arc::ptr_eq(it.disk(), &disk));
            disk.stir();
        };
        // The slice has all this, so an index that fails costs nothing.
        for video in videos.iter().filter(|it| !it.is_sealed) {
            if !slice.is_sealed() {
                let _ = index.put_segment(slice_ms, &video.hash, video.bytes.len() as u32);
            }
            let new = video.header.as_ref().filter(|_| priority == Priority::Original);
            let _ = new.map(|header| index.put_header(header));
        }
        // With no header at all, the index would pass for one that was lost.
        let last = videos.last().filter(|it| it.is_sealed && priority == Priority::Original);
        let _ = last.and_then(|it| it.header.as_ref()).map(|header| index.put_header(header));
        Ok(())
    }

    /// Whether a key is that of an item's manifest or of an attached file, which stay in the data folder.
    pub(super) fn is_small(&self, key: u64) -> bool {
        self.subject.is_item && (SMALL_BLOCKS..SHARD_KEYS).contains(&key)
    }

    fn disk_for(&self, key: u64, bytes: u64, priority: Priority) -> Result<Arc<Disk>> {
        let home = &self.shared.disks.home;
        match self.is_small(key) {
            true => home.space.admit(bytes, priority).map(|_| home.clone()),
            false => self.shared.disks.choose(bytes, priority, None),
        }
    }

    /// Opens a slice that is not known. A disk that has just come back may have some of it.
    fn begin(&self, key: u64, disk: &Arc<Disk>) -> Result<Arc<SliceFolder>> {
        let _in_turn = self.beginning.lock();
        if let Some(Stored::Open(slice)) = self.stored(key) {
            return Ok(slice);
        }
        let (records, own, clues) = (self.shared.records.clone(), disk.clone(), self.clues());
        let folder = self.root(disk).join(Name::awake(key).to_string());
        let slice = Arc::new(
            disk.run(Work::Write, move || Ok(resume::open(&records, &own, &folder, &clues).0))?,
        );
        self.slices.lock().all.insert(key, Stored::Open(slice.clone()));
        if slice.holdings().bytes > 0 {
            self.note_change(key);
        }
        Ok(slice)
    }

    /// Reads a segment and checks it against its hash. [`Error::Damaged`] calls for [`Self::salvage`],
    /// [`Error::Stowed`] for a read of the bucket, and any other error for another try.
    pub fn segment(&self, slice_ms: u64, hash: &Hash) -> Result<Option<Bytes>> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        self.stored(slice_ms).map_or(Ok(None), |it| self.read_from((slice_ms, &it), *hash))
    }

    pub(super) fn read_from(
        &self,
        (key, stored): (u64, &Stored),
        hash: Hash,
    ) -> Result<Option<Bytes>> {
        let spot = match stored {
            Stored::Open(slice) => slice.holdings().spots.get(&hash).copied(),
            Stored::Resting(_) => self.table(stored)?.spots.get(&hash).copied(),
        };
        let Some(Spot { place, size }) = spot else { return Ok(None) };
        let (folder, open) = (self.folder(stored), stored.open().cloned());
        let read = move || match (open, place) {
            (Some(slice), _) => slice.read(&hash),
            (None, Place::Pack(offset)) => pack::read(&folder, &hash, offset, size).map(Some),
            (None, _) => Ok(None),
        };
        match place {
            Place::Bucket(id, offset) => {
                Err(Error::Stowed(Extent { object: self.object(key, id), offset, size }.into()))
            }
            _ => Ok(stored.disk().run(Work::Read, read)?.map(Bytes::from)),
        }
    }

    /// The headers that a folder has, in order.
    pub fn headers(&self, key: u64) -> Result<Vec<Signed<Header>>> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        self.stored(key).map_or(Ok(Vec::new()), |it| Ok(self.inventory(&it)?.headers))
    }

    /// Ends a slice's rest, and says what it has.
    pub fn wake(&self, slice_ms: u64) -> Result<Stock> {
        let index = self.index()?;
        let (_named, Some(slice)) = self.awake(&index, slice_ms)? else {
            return Ok(Stock::default());
        };
        let found = self.inventory(&Stored::Open(slice))?;
        Ok(Stock { headers: found.headers, held: found.holdings.spots.into_keys().collect() })
    }

    /// The segments of a slice that is open.
    pub fn held(&self, slice_ms: u64) -> HashSet<Hash> {
        let held = |it: Stored| Some(it.open()?.holdings().spots.keys().copied().collect());
        self.stored(slice_ms).and_then(held).unwrap_or_default()
    }

    /// Reads all of a slice, stops holding what fails its hash, and returns the sound segments.
    pub fn salvage(&self, slice_ms: u64) -> Result<HashSet<Hash>> {
        let index = self.index()?;
        // The guard goes at once, or a slice that is to rest would hold up all others meanwhile.
        let Some(slice) = self.awake(&index, slice_ms)?.1 else { return Ok(HashSet::new()) };
        let (own, descriptor, _staying) =
            (slice.clone(), self.descriptor.lock().clone(), self.moving.lock());
        slice.disk.run(Work::Long, move || own.survey(true, descriptor.as_deref()))?;
        let holdings = slice.holdings().clone();
        let _ = index.remove_slice(slice_ms);
        unsealed(&holdings)
            .iter()
            .for_each(|(hash, size)| drop(index.put_segment(slice_ms, hash, *size)));
        Ok(holdings.spots.into_keys().collect())
    }

    /// Stops holding the segments of a folder that are chosen by their hash and their object. Nothing is deleted.
    pub fn lose(&self, key: u64, is_lost: impl Fn(&Hash, Option<u64>) -> bool) -> Result<()> {
        let index = self.index()?;
        let (_named, Some(slice)) = self.awake(&index, key)? else {
            self.note_change(key);
            return Ok(());
        };
        let lost = |(hash, spot): (&Hash, &Spot)| {
            is_lost(hash, spot.object()).then_some(Line::Lost(*hash))
        };
        let lines = Vec::from_iter(slice.holdings().spots.iter().filter_map(lost));
        lines.iter().for_each(|line| slice.holdings().apply(line));
        let noted = slice.disk.clone().run(Work::Write, move || slice.note(lines));
        // Whoever learns of it reads the folder.
        self.note_change(key);
        noted
    }

    /// Begins to check a slice, at whatever pace the caller likes. What is in the bucket is left out.
    pub fn check(&self, slice_ms: u64) -> Result<Check> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        let stored = self.stored(slice_ms);
        let found = stored.as_ref().map(|it| self.inventory(it)).transpose()?.unwrap_or_default();
        let spots = &found.holdings.spots;
        let mut left = Vec::from_iter(
            spots.iter().filter(|it| it.1.object().is_none()).map(|(hash, it)| (*it, *hash)),
        );
        left.sort_unstable_by(|a, b| b.cmp(a));
        let is_resting = stored.is_some_and(|it| it.tag().is_some() && it.object().is_none())
            && slice_ms < SHARD_KEYS;
        let labels = pack::each_once(found.headers.iter().cloned().map(pack::Label::Segment));
        let is_disordered = is_resting && !super::moves::lies_as(&found.holdings, &labels);
        Ok(Check { slice_ms, left: left.into_iter().map(|it| it.1).collect(), is_disordered })
    }

    /// Reads on until that has cost some bytes. Returns what it cost, which is 0 at the slice's end.
    /// The errors are those of [`Self::segment`].
    pub fn check_on(&self, check: &mut Check, budget_bytes: u64) -> Result<u64> {
        let mut cost = 0;
        while cost < budget_bytes
            && let Some(hash) = check.left.pop()
        {
            let size = match self.segment(check.slice_ms, &hash) {
                Err(Error::Stowed(_)) => 0,
                read => read?.map_or(0, |it| it.len() as u64),
            };
            cost += size.max(SEEK_BYTES);
        }
        Ok(cost)
    }

    /// The slices that start before a time and are not sealed, each with the video that is to move.
    pub fn unsealed(&self, before_ms: u64) -> Vec<(u64, u64)> {
        let slices = self.slices.lock();
        let open = slices.all.range(..before_ms).filter_map(|(at, it)| Some((*at, it.open()?)));
        let open = open.filter(|(_, it)| it.disk.allows(Work::Write));
        open.filter_map(|(at, slice)| Some((at, slice.unsealed_bytes()?))).collect()
    }

    /// Moves some megabytes of a slice into its pack. Returns how many bytes, or `None` once there
    /// is no more to do. The errors are those of [`Self::segment`], and a lack of room.
    pub fn seal(&self, slice_ms: u64) -> Result<Option<u64>> {
        let index = self.index()?;
        let Some(Stored::Open(slice)) = self.stored(slice_ms) else { return Ok(None) };
        let own = slice.clone();
        let moved = slice.disk.run(Work::Long, move || own.seal_part())?;
        if slice.is_sealed() {
            let _ = index.remove_slice(slice_ms);
        }
        Ok(moved)
    }

    /// Deletes a slice's video, and gives its space back at once. Its shards stay.
    pub fn drop_slice(&self, key: u64) -> Result<()> {
        let (index, _sole) = (self.index()?, self.naming.write());
        let Some(stored) = self.stored(key) else { return Ok(()) };
        let object = stored.object().map(|id| self.object(key, id));
        self.discard(&stored)?;
        self.shared.throw_away(object);
        let _ = index.remove_slice(key).and_then(|()| index.remove_covered(key));
        self.slices.lock().remove(key);
        Ok(())
    }

    /// Deletes a folder. On a disk that takes no writes it stays, and is found again if the disk recovers.
    pub(super) fn discard(&self, stored: &Stored) -> Result<()> {
        let (folder, open, disk) = (self.folder(stored), stored.open().cloned(), stored.disk());
        self.shared.tables.forget(&folder);
        let discard = move || {
            let discarded = open.map_or_else(|| files::discard(&folder), |slice| slice.delete());
            discarded.or_else(|error| if folder.exists() { Err(error) } else { Ok(()) })
        };
        match disk.run(Work::Write, discard) {
            Err(_) if !disk.allows(Work::Write) => {
                stored.open().cloned().into_iter().for_each(|it| disk.abandon(it));
                Ok(())
            }
            discarded => discarded,
        }
    }

    /// Checks that a new copy could be written and synced.
    pub fn probe(&self) -> Result<()> {
        let (_alive, disks) = (self.index()?, &self.shared.disks);
        let probe = |disk: Arc<Disk>| {
            let path = self.root(&disk).join("0.trash");
            disk.run(Work::Write, move || {
                files::create_private_folder(&path)?;
                let written = files::write_private(&path.join("probe"), &[1; 4096]);
                let _ = std::fs::remove_dir_all(&path);
                written
            })
        };
        let probes = disks.takers().into_iter().map(probe);
        probes.reduce(Result::or).unwrap_or(Ok(()))
    }

    /// The slices that start within a span and have anything stored, each with the size of its video and its shards.
    pub fn slices(&self, span: Range<u64>) -> Vec<(u64, u64)> {
        let (slices, mut sizes) = (self.slices.lock(), BTreeMap::<u64, u64>::new());
        let copies = span.start.min(SHARD_KEYS)..span.end.max(span.start).min(SHARD_KEYS);
        for (key, stored) in slices.all.range(copies).chain(slices.all.range(shard_keys(span))) {
            *sizes.entry(shard_unit(*key).unwrap_or(*key)).or_default() += stored.stored_bytes();
        }
        sizes.into_iter().collect()
    }

    /// The first key from one on. Those of shards come after all slices.
    pub fn slice_from(&self, key: u64) -> Option<u64> {
        self.slices.lock().all.range(key..).next().map(|(at, _)| *at)
    }

    /// The size of the video that is stored.
    pub fn stored_bytes(&self) -> u64 {
        self.slices.lock().all.values().map(Stored::stored_bytes).sum()
    }
}
