//! All that is stored for one channel.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use hindcast_proto::{
    access::Book, catalogue::Entry, channel::Descriptor, codec, guide::Guide, header::Header,
    id::Hash, retention::Horizon, rulings::Rulings, signed::Signed,
};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Custody, Error, Listings, Membership, Priority, Result, Video, files,
    index::Index,
    records::decode,
    resume::resume,
    shared::Shared,
    slice::{Sizes, Slice},
};

/// Marks the folder of an item that nobody has asked to keep.
const PASSING: &str = "passing";

/// What a channel's store held when it was opened.
#[non_exhaustive]
pub struct Contents {
    /// The membership, unless the channel is new here or that is lost.
    pub membership: Option<Membership>,
    /// The timeline, oldest first. It may have headers that others have displaced.
    pub headers: Vec<Signed<Header>>,
    /// The segments on disk, by slice.
    pub held: Vec<(u64, HashSet<Hash>)>,
    /// The channel as its slices have it, for when the membership is lost.
    pub descriptor: Option<Signed<Descriptor>>,
}

/// One channel's folder, or one item's: its pieces are kept as segments, and its blocks as slices.
///
/// Each slice describes itself, and the index is a second copy of that, with the headers of the
/// video that is elsewhere. Whichever a crash leaves behind, opening sets it right from the other.
pub struct ChannelStore {
    path: PathBuf,
    shared: Arc<Shared>,
    /// `None` once the channel is deleted. Every call holds it, so none can write after that.
    index: RwLock<Option<Index>>,
    slices: Mutex<BTreeMap<u64, Arc<Slice>>>,
    descriptor: Mutex<Option<Signed<Descriptor>>>,
}

impl ChannelStore {
    pub(crate) fn open(path: PathBuf, shared: Arc<Shared>) -> Result<(Self, Contents)> {
        let authentic =
            |bytes: &[u8]| decode(bytes).filter(|it: &Membership| it.descriptor.is_authentic());
        let membership = shared.records.read(&path.join("membership"), authentic)?;
        let descriptor = membership.as_ref().map(|it| it.descriptor.clone());
        files::create_private_folder(&path.join("slices"))?;
        let (index, headers, listed) =
            Index::open(path.join("index"), shared.space.share(), shared.records.clone());
        let found = resume(&shared, &path, (&index, headers, listed), descriptor.as_ref())?;
        let store = Self {
            path,
            shared,
            index: RwLock::new(Some(index)),
            slices: Mutex::new(found.slices),
            descriptor: Mutex::new(descriptor),
        };
        let held = store.held();
        Ok((
            store,
            Contents { membership, headers: found.headers, held, descriptor: found.descriptor },
        ))
    }

    /// Remembers the membership.
    pub fn save_membership(&self, membership: &Membership) -> Result<()> {
        *self.descriptor.lock() = Some(membership.descriptor.clone());
        self.save("membership", membership)
    }

    /// Remembers the programme guide.
    pub fn save_guide(&self, guide: &Signed<Guide>) -> Result<()> {
        self.save_single("guide", guide)
    }

    /// The programme guide, if there is one.
    pub fn guide(&self) -> Result<Option<Signed<Guide>>> {
        self.shared.records.read_single(&self.path.join("guide"), decode)
    }

    /// Remembers where this node reads the guide from, or that it does not.
    pub fn save_listings(&self, listings: &Option<Listings>) -> Result<()> {
        self.save("listings", listings)
    }

    /// Where this node reads the guide from, if it does.
    pub fn listings(&self) -> Result<Option<Listings>> {
        self.read("listings").map(Option::flatten)
    }

    /// Remembers who may record and who is revoked. An item that has a book is closed.
    pub fn save_book(&self, book: &Book) -> Result<()> {
        self.save("access", book)
    }

    /// The book, if there is one. One that is damaged is begun anew, so that it opens nothing up.
    pub fn book(&self) -> Result<Option<Book>> {
        let was_there = self.path.join("access").exists();
        match self.read("access")? {
            None if was_there => self.save_book(&Book::default()).map(|()| Some(Book::default())),
            book => Ok(book),
        }
    }

    /// Remembers an item's entry.
    pub fn save_entry(&self, entry: &Signed<Entry>) -> Result<()> {
        self.save("entry", entry)
    }

    /// The item's entry, if it has one.
    pub fn entry(&self) -> Result<Option<Signed<Entry>>> {
        self.read("entry")
    }

    /// Remembers that this folder holds an item.
    pub fn save_custody(&self, custody: &Custody) -> Result<()> {
        self.save("item", custody)?;
        files::remove_file(&self.path.join(PASSING))?;
        files::sync_names(&self.path)
    }

    /// The item in this folder, unless it is a draft or that is lost.
    pub fn custody(&self) -> Result<Option<Custody>> {
        self.read("item")
    }

    /// Says that the folder is of no use after a restart, until [`Self::save_custody`].
    pub fn mark_passing(&self) -> Result<()> {
        self.save_single(PASSING, &())
    }

    /// Whether the folder is marked so.
    pub fn is_passing(&self) -> bool {
        self.path.join(PASSING).exists()
    }

    /// Remembers how far back video is safe from being deleted.
    pub fn save_horizon(&self, horizon: &Horizon) -> Result<()> {
        self.save_single("horizon", horizon)
    }

    /// The horizon, unless the folder is new or of format 1, or that is lost.
    pub fn horizon(&self) -> Result<Option<Horizon>> {
        self.shared.records.read_single(&self.path.join("horizon"), decode)
    }

    /// Remembers what the channel's key has ruled.
    pub fn save_rulings(&self, rulings: &Rulings) -> Result<()> {
        self.save("rulings", rulings)
    }

    /// What the channel's key has ruled.
    pub fn rulings(&self) -> Result<Rulings> {
        self.read("rulings").map(Option::unwrap_or_default)
    }

    /// Remembers for how long a node has run since it left the channel and set its video aside, or
    /// with `None` that it is a member.
    pub fn save_absence(&self, length_ms: Option<u64>) -> Result<()> {
        match length_ms {
            Some(length_ms) => self.save_single("left", &length_ms),
            None => {
                files::remove_file(&self.path.join("left"))?;
                files::sync_names(&self.path)
            }
        }
    }

    /// What [`Self::save_absence`] was last given.
    pub fn absence(&self) -> Result<Option<u64>> {
        self.shared.records.read_single(&self.path.join("left"), decode)
    }

    /// Stores headers in place of those that they overlap. They are durable after [`Self::flush`].
    pub fn put_headers(
        &self,
        headers: &[Signed<Header>],
        displaced: &[Signed<Header>],
    ) -> Result<()> {
        let index = self.index()?;
        for header in headers {
            let around =
                self.slices.lock().range(..=header.start_ms).next_back().map(|it| it.1.clone());
            if let Some(slice) = around.filter(|it| it.sizes().contains_key(&header.hash)) {
                slice.describe(header)?;
            }
        }
        displaced.iter().try_for_each(|old| index.remove_header(old))?;
        headers.iter().try_for_each(|header| index.put_header(header))
    }

    /// Forgets the headers that start before a time.
    pub fn expire_headers(&self, horizon_ms: u64) -> Result<()> {
        let index = self.index()?;
        index.remove_headers_before(horizon_ms).inspect(|()| index.measure())
    }

    /// Returns once all headers are on disk.
    pub fn flush(&self) -> Result<()> {
        self.index()?.flush()
    }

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
        let (index, known) = (self.index()?, self.slice(slice_ms));
        let is_new =
            |it: &&Video| known.as_ref().is_none_or(|at| !at.sizes().contains_key(&it.hash));
        let bytes: u64 = videos.iter().filter(is_new).map(|it| it.bytes.len() as u64).sum();
        let _room = (bytes > 0).then(|| self.shared.space.admit(bytes, priority)).transpose()?;
        let descriptor = || self.descriptor.lock().clone();
        while !self.slice_or_new(slice_ms).put(videos, descriptor())? {}
        // The slice has all this, so an index that fails costs nothing.
        for video in videos {
            let _ = index.put_segment(slice_ms, &video.hash, video.bytes.len() as u32);
            let new = video.header.filter(|_| priority == Priority::Original);
            let _ = new.map(|header| index.put_header(header));
        }
        index.measure();
        Ok(())
    }

    /// Reads a segment and checks it against its hash. [`Error::Damaged`] calls for
    /// [`Self::salvage`], and any other error for another try.
    pub fn segment(&self, slice_ms: u64, hash: &Hash) -> Result<Option<Bytes>> {
        let _alive = self.index()?;
        let Some(slice) = self.slice(slice_ms) else { return Ok(None) };
        Ok(slice.read(hash)?.map(Bytes::from))
    }

    /// Reads all of a slice, stops holding what fails its hash, and returns the sound segments.
    pub fn salvage(&self, slice_ms: u64) -> Result<HashSet<Hash>> {
        let index = self.index()?;
        let Some(slice) = self.slice(slice_ms) else { return Ok(HashSet::new()) };
        slice.survey()?;
        let sizes = slice.sizes().clone();
        let _ = index.remove_slice(slice_ms);
        sizes.iter().for_each(|(hash, size)| drop(index.put_segment(slice_ms, hash, *size)));
        Ok(sizes.into_keys().collect())
    }

    /// Deletes a slice's video, and gives its space back at once.
    pub fn drop_slice(&self, slice_ms: u64) -> Result<()> {
        let index = self.index()?;
        let forget = || {
            let _ = index.remove_slice(slice_ms);
            self.slices.lock().remove(&slice_ms);
        };
        self.slice(slice_ms).map_or(Ok(()), |slice| slice.delete(forget))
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
        slices.range(span).map(|(at, slice)| (*at, slice.stored_bytes())).collect()
    }

    /// The size of the video that is stored.
    pub fn stored_bytes(&self) -> u64 {
        self.slices.lock().values().map(|slice| slice.stored_bytes()).sum()
    }

    /// Lets go of the folder, so that it can be opened again. Every later call fails.
    pub fn close(&self) {
        *self.index.write() = None;
        self.slices.lock().clear();
    }

    /// Deletes the channel's folder. Its secret key stays, as that cannot be had again.
    pub fn delete(&self) -> Result<()> {
        self.close();
        files::discard(&self.path)
    }

    fn held(&self) -> Vec<(u64, HashSet<Hash>)> {
        let slices = self.slices.lock();
        let held = slices.iter().map(|(at, it)| (*at, it.sizes().keys().copied().collect()));
        held.filter(|(_, hashes): &(_, HashSet<Hash>)| !hashes.is_empty()).collect()
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.shared.records.read(&self.path.join(name), decode)
    }

    fn save(&self, name: &str, record: &impl Serialize) -> Result<()> {
        let _alive = self.index()?;
        self.shared.records.write(&self.path.join(name), &codec::encode(record))
    }

    fn save_single(&self, name: &str, record: &impl Serialize) -> Result<()> {
        let _alive = self.index()?;
        files::write_private(&self.path.join(name), &codec::encode(record))
    }

    fn index(&self) -> Result<parking_lot::MappedRwLockReadGuard<'_, Index>> {
        let left = || Error::Io(self.path.clone(), std::io::Error::other("the channel was left"));
        RwLockReadGuard::try_map(self.index.read(), Option::as_ref).map_err(|_| left())
    }

    fn slice(&self, slice_ms: u64) -> Option<Arc<Slice>> {
        self.slices.lock().get(&slice_ms).cloned()
    }

    fn slice_or_new(&self, slice_ms: u64) -> Arc<Slice> {
        let path = || self.path.join("slices").join(slice_ms.to_string());
        let new = || Arc::new(self.shared.slice(path(), Sizes::new()));
        self.slices.lock().entry(slice_ms).or_insert_with(new).clone()
    }
}
