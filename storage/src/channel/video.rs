//! Writes, reads, checks, seals and deletes the video of one channel or item.

use std::{collections::HashSet, ops::Range, sync::Arc};

use bytes::Bytes;
use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::header::Header,
};

use super::{ChannelStore, resume::unsealed, stored::Stored};
use crate::{
    Priority, Result, Video, files,
    inventory::{self, Holdings, Spot},
    pack,
    slice::SliceFolder,
};

/// A read costs as much as this many bytes, however few it brings.
const SEEK_BYTES: u64 = 32 << 10;

/// What a slice's folder has.
#[derive(Default)]
pub struct Stock {
    /// In order. Some may have been displaced since.
    pub headers: Vec<Signed<Header>>,
    /// The segments on disk.
    pub held: HashSet<Hash>,
}

/// The segments of a slice that [`ChannelStore::check_on`] has yet to read.
pub struct Check {
    slice_ms: u64,
    left: Vec<(Spot, Hash)>,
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
        self.put_all(slice_ms, &[Video::piece(*hash, bytes)], priority)
    }

    /// The same for several of one slice, which share their syncs.
    pub fn put_all(&self, slice_ms: u64, videos: &[Video], priority: Priority) -> Result<()> {
        let index = self.index()?;
        let (_named, known) = self.awake(&index, slice_ms)?;
        let is_new = |it: &&Video| known.as_ref().is_none_or(|slice| !slice.holds(&it.hash));
        let bytes: u64 = videos.iter().filter(is_new).map(|it| it.bytes.len() as u64).sum();
        let _room = (bytes > 0).then(|| self.shared.space.admit(bytes, priority)).transpose()?;
        let videos: Vec<Video> = videos.iter().map(|it| it.sealed_if(self.is_item)).collect();
        let slice = loop {
            let (slice, descriptor) = (self.open_or_new(slice_ms), self.descriptor.lock().clone());
            if slice.put(&videos, descriptor)? {
                break slice;
            }
        };
        // The slice has all this, so an index that fails costs nothing.
        for video in videos.iter().filter(|it| !it.is_sealed) {
            if !slice.is_sealed() {
                let _ = index.put_segment(slice_ms, &video.hash, video.bytes.len() as u32);
            }
            let new = video.header.filter(|_| priority == Priority::Original);
            let _ = new.map(|header| index.put_header(header));
        }
        // With no header at all, the index would pass for one that was lost.
        let last = videos.last().filter(|it| it.is_sealed && priority == Priority::Original);
        let _ = last.and_then(|it| it.header).map(|header| index.put_header(header));
        Ok(())
    }

    /// The caller has woken it.
    fn open_or_new(&self, slice_ms: u64) -> Arc<SliceFolder> {
        let mut slices = self.slices.lock();
        let known = slices.all().get(&slice_ms).and_then(Stored::open).cloned();
        known.unwrap_or_else(|| {
            let new = Arc::new(self.shared.slice(self.folder(slice_ms, None), Holdings::default()));
            slices.set(slice_ms, Some(Stored::Open(new.clone())));
            new
        })
    }

    /// Reads a segment and checks it against its hash. [`Error::Damaged`](crate::Error::Damaged) calls
    /// for [`Self::salvage`], and any other error for another try.
    pub fn segment(&self, slice_ms: u64, hash: &Hash) -> Result<Option<Bytes>> {
        self.read_from(slice_ms, hash, None).map(|bytes| bytes.map(Bytes::from))
    }

    fn read_from(&self, slice_ms: u64, hash: &Hash, spot: Option<Spot>) -> Result<Option<Vec<u8>>> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        let rest = match self.stored(slice_ms) {
            Some(Stored::Open(slice)) => return slice.read(hash),
            Some(Stored::Resting(rest)) => rest,
            None => return Ok(None),
        };
        let spot = match spot {
            None => self.table(slice_ms, &rest)?.get(hash).copied(),
            known => known,
        };
        let folder = self.folder(slice_ms, Some(rest.tag));
        spot.and_then(|it| Some(pack::read(&folder, hash, it.offset()?, it.size))).transpose()
    }

    /// The headers that a slice's folder has, in order.
    pub fn headers(&self, slice_ms: u64) -> Result<Vec<Signed<Header>>> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        match self.stored(slice_ms) {
            Some(Stored::Open(slice)) => {
                Ok(inventory::read(slice.path())?.unwrap_or_default().headers)
            }
            Some(Stored::Resting(rest)) => Ok(self.resting_inventory(slice_ms, &rest)?.headers),
            None => Ok(Vec::new()),
        }
    }

    /// Ends a slice's rest, and says what it has.
    pub fn wake(&self, slice_ms: u64) -> Result<Stock> {
        let index = self.index()?;
        let (_named, Some(slice)) = self.awake(&index, slice_ms)? else {
            return Ok(Stock::default());
        };
        let headers = inventory::read(slice.path())?.unwrap_or_default().headers;
        Ok(Stock { headers, held: slice.holdings().spots.keys().copied().collect() })
    }

    /// Reads all of a slice, stops holding what fails its hash, and returns the sound segments.
    pub fn salvage(&self, slice_ms: u64) -> Result<HashSet<Hash>> {
        let index = self.index()?;
        // The guard goes at once, or a slice that is to rest would hold up all others meanwhile.
        let Some(slice) = self.awake(&index, slice_ms)?.1 else { return Ok(HashSet::new()) };
        let descriptor = self.descriptor.lock().clone();
        slice.survey(true, descriptor.as_deref())?;
        let holdings = slice.holdings().clone();
        let _ = index.remove_slice(slice_ms);
        unsealed(&holdings)
            .iter()
            .for_each(|(hash, size)| drop(index.put_segment(slice_ms, hash, *size)));
        Ok(holdings.spots.into_keys().collect())
    }

    /// Begins to check a slice, at whatever pace the caller likes.
    pub fn check(&self, slice_ms: u64) -> Result<Check> {
        let (_alive, _named) = (self.index()?, self.naming.read());
        let spots = match self.stored(slice_ms) {
            Some(Stored::Open(slice)) => slice.holdings().spots.clone(),
            Some(Stored::Resting(rest)) => self.resting_inventory(slice_ms, &rest)?.holdings.spots,
            None => Default::default(),
        };
        let mut left: Vec<(Spot, Hash)> = spots.into_iter().map(|(hash, it)| (it, hash)).collect();
        left.sort_unstable_by(|a, b| b.cmp(a));
        Ok(Check { slice_ms, left })
    }

    /// Reads on until that has cost some bytes. Returns what it cost, which is 0 at the slice's end.
    /// The errors are those of [`Self::segment`].
    pub fn check_on(&self, check: &mut Check, budget_bytes: u64) -> Result<u64> {
        let mut cost = 0;
        while cost < budget_bytes
            && let Some((spot, hash)) = check.left.pop()
        {
            self.read_from(check.slice_ms, &hash, Some(spot))?;
            cost += u64::from(spot.size).max(SEEK_BYTES);
        }
        Ok(cost)
    }

    /// The slices that start before a time and are not sealed, each with the video that is to move.
    pub fn unsealed(&self, before_ms: u64) -> Vec<(u64, u64)> {
        let slices = self.slices.lock();
        let open = slices.all().range(..before_ms).filter_map(|(at, it)| Some((*at, it.open()?)));
        open.filter_map(|(at, slice)| Some((at, slice.unsealed_bytes()?))).collect()
    }

    /// Moves some megabytes of a slice into its pack. Returns how many bytes, or `None` once there
    /// is no more to do. The errors are those of [`Self::segment`], and a lack of room.
    pub fn seal(&self, slice_ms: u64) -> Result<Option<u64>> {
        let index = self.index()?;
        let Some(Stored::Open(slice)) = self.stored(slice_ms) else { return Ok(None) };
        let moved = slice.seal_part(&self.shared.space)?;
        if slice.is_sealed() {
            let _ = index.remove_slice(slice_ms);
        }
        Ok(moved)
    }

    /// Deletes a slice's video, and gives its space back at once.
    pub fn drop_slice(&self, slice_ms: u64) -> Result<()> {
        let index = self.index()?;
        let forget = || {
            let _ = index.remove_slice(slice_ms).and_then(|()| index.remove_covered(slice_ms));
            self.slices.lock().set(slice_ms, None);
        };
        let named = self.naming.upgradable_read();
        let rest = match self.stored(slice_ms) {
            Some(Stored::Open(slice)) => return slice.delete(forget),
            Some(Stored::Resting(rest)) => rest,
            None => return Ok(()),
        };
        let sole = parking_lot::RwLockUpgradableReadGuard::upgrade(named);
        forget();
        drop(sole);
        let folder = self.folder(slice_ms, Some(rest.tag));
        self.shared.tables.forget(&folder);
        files::discard(&folder).inspect_err(|_| {
            self.slices.lock().set(slice_ms, folder.exists().then_some(Stored::Resting(rest)));
        })
    }

    /// Checks that a new slice could be written and synced.
    pub fn probe(&self) -> Result<()> {
        let (_alive, path) = (self.index()?, self.path.join("slices").join("0.trash"));
        files::create_private_folder(&path)?;
        let written = files::write_private(&path.join("probe"), &[1; 4096]);
        let _ = std::fs::remove_dir_all(&path);
        written
    }

    /// The slices on disk that start within a span, each with the size of its video.
    pub fn slices(&self, span: Range<u64>) -> Vec<(u64, u64)> {
        let (slices, span) = (self.slices.lock(), span.start..span.end.max(span.start));
        slices.all().range(span).map(|(at, slice)| (*at, slice.stored_bytes())).collect()
    }

    /// The first slice on disk that starts at a time or later.
    pub fn slice_from(&self, time_ms: u64) -> Option<u64> {
        self.slices.lock().all().range(time_ms..).next().map(|(at, _)| *at)
    }

    /// The size of the video that is stored.
    pub fn stored_bytes(&self) -> u64 {
        self.slices.lock().all().values().map(Stored::stored_bytes).sum()
    }
}
