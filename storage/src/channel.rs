//! All that is stored for one channel.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use hindcast_proto::{
    access::Book, catalogue::Entry, codec, guide::Guide, header::Header, id::Hash, signed::Signed,
};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::{
    Custody, Error, Listings, Membership, Priority, Result, files,
    index::Index,
    space::Space,
    volume::{Access, Volume, Volumes, sound},
};

/// What a channel's store held when it was opened.
#[non_exhaustive]
pub struct Contents {
    /// The membership, unless the channel is new here.
    pub membership: Option<Membership>,
    /// The timeline, oldest first.
    pub headers: Vec<Signed<Header>>,
    /// The segments on disk, by slice.
    pub held: Vec<(u64, HashSet<Hash>)>,
}

struct Slice {
    volume: Arc<Volume>,
    sizes: HashMap<Hash, u32>,
}

/// One channel's folder, or one item's: its pieces are kept as segments, and its blocks as slices.
///
/// Video is written before the index lists it, and deleted before the index forgets it. Whatever
/// moment a crash picks, opening can therefore set the index right from the volumes.
pub struct ChannelStore {
    path: PathBuf,
    space: Arc<Space>,
    volumes: Arc<Volumes>,
    /// `None` once the channel is deleted. Every call holds it, so none can write after that.
    index: RwLock<Option<Index>>,
    /// Changed only while the slice's volume is accessed.
    slices: Mutex<BTreeMap<u64, Slice>>,
}

impl ChannelStore {
    pub(crate) fn open(
        path: PathBuf,
        space: Arc<Space>,
        volumes: Arc<Volumes>,
    ) -> Result<(Self, Contents)> {
        let membership = files::read_record(&path.join("membership"))?;
        files::create_private_folder(&path.join("slices"))?;
        files::sweep(&path)?;
        let (index, headers, mut listed) = Index::open(path.join("index"), space.share())?;

        let mut slices = BTreeMap::new();
        for folder in files::sweep(&path.join("slices"))? {
            let Some(slice_ms) = folder.file_name().and_then(|name| name.to_str()?.parse().ok())
            else {
                continue;
            };
            let volume = volumes.at(folder, space.share());
            let sizes = match listed.remove(&slice_ms) {
                Some(sizes) => sizes,
                None => adopt(&index, slice_ms, &mut *volume.access())?,
            };
            if !sizes.is_empty() {
                slices.insert(slice_ms, Slice { volume, sizes });
            }
        }
        listed.into_keys().try_for_each(|slice_ms| index.remove_slice(slice_ms))?;

        let held =
            slices.iter().map(|(at, slice)| (*at, slice.sizes.keys().copied().collect())).collect();
        let store = Self {
            path,
            space,
            volumes,
            index: RwLock::new(Some(index)),
            slices: Mutex::new(slices),
        };
        Ok((store, Contents { membership, headers, held }))
    }

    /// Remembers the membership.
    pub fn save_membership(&self, membership: &Membership) -> Result<()> {
        self.save("membership", membership)
    }

    /// Remembers the programme guide.
    pub fn save_guide(&self, guide: &Signed<Guide>) -> Result<()> {
        self.save("guide", guide)
    }

    /// The programme guide, if there is one.
    pub fn guide(&self) -> Result<Option<Signed<Guide>>> {
        files::read_record(&self.path.join("guide"))
    }

    /// Remembers where this node reads the guide from, or that it does not.
    pub fn save_listings(&self, listings: &Option<Listings>) -> Result<()> {
        self.save("listings", listings)
    }

    /// Where this node reads the guide from, if it does.
    pub fn listings(&self) -> Result<Option<Listings>> {
        files::read_record(&self.path.join("listings")).map(Option::flatten)
    }

    /// Remembers who may record and who is revoked. An item that has a book is closed.
    pub fn save_book(&self, book: &Book) -> Result<()> {
        self.save("access", book)
    }

    /// The book, if there is one.
    pub fn book(&self) -> Result<Option<Book>> {
        files::read_record(&self.path.join("access"))
    }

    /// Remembers an item's entry.
    pub fn save_entry(&self, entry: &Signed<Entry>) -> Result<()> {
        self.save("entry", entry)
    }

    /// The item's entry, if it has one.
    pub fn entry(&self) -> Result<Option<Signed<Entry>>> {
        files::read_record(&self.path.join("entry"))
    }

    /// Remembers that this folder holds an item. Until then it is a draft.
    pub fn save_custody(&self, custody: &Custody) -> Result<()> {
        self.save("item", custody)
    }

    /// The item in this folder, unless it is a draft.
    pub fn custody(&self) -> Result<Option<Custody>> {
        files::read_record(&self.path.join("item"))
    }

    /// Stores headers in place of those that they overlap. They are durable after [`Self::flush`].
    pub fn put_headers(
        &self,
        headers: &[Signed<Header>],
        displaced: &[Signed<Header>],
    ) -> Result<()> {
        let index = self.index()?;
        displaced
            .iter()
            .try_for_each(|old| index.remove_headers(old.start_ms, old.start_ms + 1))?;
        headers.iter().try_for_each(|header| index.put_header(header))
    }

    /// Forgets the headers that start before a time.
    pub fn expire_headers(&self, horizon_ms: u64) -> Result<()> {
        self.index()?.remove_headers(0, horizon_ms)
    }

    /// Returns once all headers are on disk.
    pub fn flush(&self) -> Result<()> {
        self.index()?.flush()
    }

    /// Stores a verified segment, and returns once it is on disk.
    pub fn put_segment(
        &self,
        slice_ms: u64,
        hash: &Hash,
        bytes: &[u8],
        priority: Priority,
    ) -> Result<()> {
        let index = self.index()?;
        if self.size_of(slice_ms, hash).is_some() {
            return Ok(());
        }
        let _room = self.space.admit(bytes.len() as u64, priority)?;
        loop {
            let volume = self.volume_or_new(slice_ms);
            let mut access = volume.access();
            if self.volume(slice_ms).is_none_or(|current| !Arc::ptr_eq(&current, &volume)) {
                // The slice was dropped while this call waited for it.
                continue;
            }
            access.write(hash, bytes)?;
            index.put_segment(slice_ms, hash, bytes.len() as u32)?;
            index.flush()?;
            self.slices
                .lock()
                .get_mut(&slice_ms)
                .map(|slice| slice.sizes.insert(*hash, bytes.len() as u32));
            return Ok(());
        }
    }

    /// Reads a segment and checks it against its hash. [`Error::Damaged`] calls for [`Self::salvage`].
    pub fn segment(&self, slice_ms: u64, hash: &Hash) -> Result<Option<Bytes>> {
        let _alive = self.index()?;
        let Some(volume) = self.volume(slice_ms) else { return Ok(None) };
        let mut access = volume.access();
        let size = self.size_of(slice_ms, hash);
        size.map(|size| access.read(hash, size as usize).map(Bytes::from)).transpose()
    }

    /// Throws away what is damaged in a slice, and returns the segments that are left.
    pub fn salvage(&self, slice_ms: u64) -> Result<HashSet<Hash>> {
        let index = self.index()?;
        let Some(volume) = self.volume(slice_ms) else { return Ok(HashSet::new()) };
        let mut access = volume.access();
        let listed = self.slices.lock().get(&slice_ms).map(|slice| slice.sizes.clone());
        let kept = access.salvage(listed.unwrap_or_default().into_keys().collect())?;
        index.remove_slice(slice_ms)?;
        kept.iter().try_for_each(|(hash, size)| index.put_segment(slice_ms, hash, *size))?;
        index.flush()?;
        let hashes = kept.iter().map(|(hash, _)| *hash).collect();
        if kept.is_empty() {
            access.delete()?;
            self.slices.lock().remove(&slice_ms);
        } else if let Some(slice) = self.slices.lock().get_mut(&slice_ms) {
            slice.sizes = kept.into_iter().collect();
        }
        Ok(hashes)
    }

    /// Deletes a slice's video, and gives its space back at once.
    pub fn drop_slice(&self, slice_ms: u64) -> Result<()> {
        let index = self.index()?;
        let Some(volume) = self.volume(slice_ms) else { return Ok(()) };
        let mut access = volume.access();
        access.delete()?;
        let forgotten = index.remove_slice(slice_ms).and_then(|()| index.flush());
        self.slices.lock().remove(&slice_ms);
        forgotten
    }

    /// The size of the video that is stored.
    pub fn stored_bytes(&self) -> u64 {
        self.slices
            .lock()
            .values()
            .flat_map(|slice| slice.sizes.values())
            .map(|size| u64::from(*size))
            .sum()
    }

    /// Deletes the channel's folder. Its secret key stays, as that cannot be had again.
    pub fn delete(&self) -> Result<()> {
        *self.index.write() = None;
        self.slices.lock().clear();
        files::discard(&self.path)
    }

    fn save(&self, name: &str, record: &impl serde::Serialize) -> Result<()> {
        let _alive = self.index()?;
        files::write_private(&self.path.join(name), &codec::encode(record))
    }

    fn index(&self) -> Result<parking_lot::MappedRwLockReadGuard<'_, Index>> {
        let left = || Error::Io(self.path.clone(), std::io::Error::other("the channel was left"));
        RwLockReadGuard::try_map(self.index.read(), Option::as_ref).map_err(|_| left())
    }

    fn size_of(&self, slice_ms: u64, hash: &Hash) -> Option<u32> {
        self.slices.lock().get(&slice_ms)?.sizes.get(hash).copied()
    }

    fn volume(&self, slice_ms: u64) -> Option<Arc<Volume>> {
        self.slices.lock().get(&slice_ms).map(|slice| slice.volume.clone())
    }

    fn volume_or_new(&self, slice_ms: u64) -> Arc<Volume> {
        let new = || {
            let path = self.path.join("slices").join(slice_ms.to_string());
            Slice { volume: self.volumes.at(path, self.space.share()), sizes: HashMap::new() }
        };
        self.slices.lock().entry(slice_ms).or_insert_with(new).volume.clone()
    }
}

/// Lists the sound segments of a volume that the index does not know.
fn adopt(index: &Index, slice_ms: u64, access: &mut dyn Access) -> Result<HashMap<Hash, u32>> {
    let mut sizes = HashMap::new();
    for hash in access.list()? {
        if let Some(bytes) = sound(access.read(&hash, 0))? {
            index.put_segment(slice_ms, &hash, bytes.len() as u32)?;
            sizes.insert(hash, bytes.len() as u32);
        }
    }
    if sizes.is_empty() {
        access.delete()?;
    }
    Ok(sizes)
}
