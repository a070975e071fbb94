//! The data folder as a whole: its lock, its channels and their keys.

use std::{
    collections::BTreeSet,
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use hindcast_proto::{
    basics::{codec, id::ChannelId},
    records::{access::GrantFile, channel::KeyFile},
    vod::item::ItemId,
};
use serde::de::DeserializeOwned;

use crate::{
    ChannelStore, Contents, Disks, Epitaph, Error, Limits, Payloads, Priority, Records, Result,
    Subject,
    disks::Work,
    files::{self, At},
    migrate::format,
    records::COPY,
    records::decode,
    shared::Shared,
};

/// A data folder, held by this process alone.
pub struct Store {
    path: PathBuf,
    pub(crate) shared: Arc<Shared>,
    is_upgraded: bool,
    is_bare: bool,
    pub(crate) has_closed_any: AtomicBool,
    _lock: File,
}

impl Store {
    /// Opens a data folder, making it if need be.
    pub fn open(path: &Path, limits: Limits) -> Result<Self> {
        Self::open_as(path, limits, None)
    }

    /// The same, for a folder that is to keep new video in one way. With none it goes on as it was, and a new one uses sled.
    pub fn open_as(path: &Path, limits: Limits, wanted: Option<Payloads>) -> Result<Self> {
        files::create_private_folder(path)?;
        let lock = File::options().create(true).append(true).open(path.join("lock")).at(path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::InUse(path.into())),
            Err(TryLockError::Error(error)) => return Err(error).at(path),
        }
        let records = Arc::new(Records::new(path));
        let is_upgraded = format::is_earlier(path)?;
        let payloads = format::settle(path, wanted, &records)?;
        let is_bare = !path.join("channels").exists();
        for folder in ["books", "channels", "grants", "items", "keys", "links"] {
            files::create_private_folder(&path.join(folder))?;
        }
        let (disks, (tables, litter, burying)) =
            (Disks::open(path, limits, payloads, records.clone())?, Default::default());
        let shared = Arc::new(Shared { disks, records, tables, litter, burying });
        Ok(Self {
            path: path.into(),
            shared,
            is_upgraded,
            is_bare,
            has_closed_any: false.into(),
            _lock: lock,
        })
    }

    /// Checks that a data folder, if it exists, can be opened so. It may be in use.
    pub fn check(path: &Path, wanted: Option<Payloads>) -> Result<()> {
        if path.join("format").exists() { format::check(path, wanted).map(drop) } else { Ok(()) }
    }

    /// Whether an earlier release had it until now.
    pub fn is_upgraded(&self) -> bool {
        self.is_upgraded
    }

    /// Whether it had no folder of channels until now, as when only its small files have come to a new disk.
    pub fn is_bare(&self) -> bool {
        self.is_bare
    }

    /// Whether anything that was open to all has been closed since it was opened.
    pub fn has_closed_any(&self) -> bool {
        self.has_closed_any.load(Relaxed)
    }

    /// Makes durable what a process that was killed had written, before any of that counts as held.
    pub fn sync(&self) -> Result<()> {
        for disk in self.shared.disks.all().iter().skip(1) {
            let path = disk.path.clone();
            let _ = disk.run(Work::Long, move || files::sync_disk(&path));
        }
        files::sync_disk(&self.path)
    }

    /// The folder's small files, and what was wrong in the folder.
    pub fn records(&self) -> &Records {
        &self.shared.records
    }

    /// The channels that have a folder. Call it before any is opened.
    pub fn channels(&self) -> Result<Vec<ChannelId>> {
        self.folders(false)
    }

    /// The items that have a folder. Call it before any is opened.
    pub fn items(&self) -> Result<Vec<ItemId>> {
        self.folders(true)
    }

    fn folders(&self, is_item: bool) -> Result<Vec<ChannelId>> {
        let paths = files::sweep::<ChannelId>(&self.path.join(Subject::kind(is_item)))?;
        let id = |path: &PathBuf| {
            let id = files::named(path).filter(|_| !path.is_file());
            if id.is_none() {
                self.records().note(path, "is not in use, and is left alone");
            }
            id
        };
        let strays = self.strays().into_iter().filter(|it| it.is_item == is_item);
        Ok(paths.iter().filter_map(id).chain(strays.map(|it| it.id)).collect())
    }

    /// The ids that have a file, or the copy of one.
    pub(crate) fn ids(&self, folder: &str) -> Result<BTreeSet<ChannelId>> {
        let id = |path: &PathBuf| path.file_name()?.to_str()?.trim_end_matches(COPY).parse().ok();
        Ok(files::list(&self.path.join(folder))?.iter().filter_map(id).collect())
    }

    /// Opens an item's folder, making it if need be. Open each only once at a time.
    pub fn item(&self, id: &ItemId) -> Result<(ChannelStore, Contents)> {
        ChannelStore::open(Subject { is_item: true, id: *id }, self.shared.clone())
    }

    /// Opens a channel's folder, making it if need be. Open each only once at a time.
    pub fn channel(&self, id: &ChannelId) -> Result<(ChannelStore, Contents)> {
        ChannelStore::open(Subject { is_item: false, id: *id }, self.shared.clone())
    }

    /// Remembers a channel's secret key.
    pub fn save_key(&self, key: &KeyFile) -> Result<()> {
        self.records().write(&self.place("keys", &key.descriptor.id()), &codec::encode(key))
    }

    /// A channel's secret key, if this node has it.
    pub fn key(&self, id: &ChannelId) -> Result<Option<KeyFile>> {
        let is_sound =
            |it: &KeyFile| it.descriptor.id() == *id && it.descriptor.key() == it.key.public();
        let parse = |bytes: &[u8]| decode(bytes).filter(is_sound);
        self.records().read(&self.place("keys", id), parse)
    }

    /// Deletes the key of a channel that is deleted, so that its name is free for a new one.
    pub fn forget_key(&self, id: &ChannelId) -> Result<()> {
        let path = self.place("keys", id);
        [files::suffixed(&path, COPY), path].iter().try_for_each(|it| files::remove_file(it))
    }

    /// The key that this node has for a channel of this name, joined or left.
    pub fn key_named(&self, name: &str) -> Result<Option<KeyFile>> {
        let mut keys = self.ids("keys")?.into_iter().filter_map(|id| self.key(&id).ok()?);
        Ok(keys.find(|key| key.descriptor.name() == name))
    }

    /// Remembers this node's grant for a channel or an item, in place of an earlier one.
    pub fn save_grant(&self, grant: &GrantFile) -> Result<()> {
        self.records().write(&self.place("grants", &grant.id), &codec::encode(grant))
    }

    /// This node's grants, each or the reason why it cannot be read.
    pub fn grants(&self) -> Result<Vec<Result<GrantFile>>> {
        let read = |id: &ChannelId| self.read(&self.place("grants", id)).transpose();
        Ok(self.ids("grants")?.iter().filter_map(read).collect())
    }

    /// Remembers the items that have ended.
    pub fn save_epitaphs(&self, epitaphs: &[Epitaph]) -> Result<()> {
        self.records().write(&self.path.join("endings"), &codec::encode(&epitaphs))
    }

    /// The items that have ended.
    pub fn epitaphs(&self) -> Result<Vec<Epitaph>> {
        Ok(self.read(&self.path.join("endings"))?.unwrap_or_default())
    }

    /// The space that is free on the folder's disk, and how much of that is to stay free.
    pub fn free_bytes(&self) -> Result<(u64, u64)> {
        let space = &self.shared.disks.home.space;
        space.ask().map(|()| (space.free_bytes(), space.reserve_bytes()))
    }

    /// The most that copies of video can take on disk, within the quota and the reserve.
    pub fn room_bytes(&self) -> u64 {
        self.disks().room_bytes()
    }

    /// How much would have to be deleted to make room for a payload.
    pub fn shortfall(&self, payload_bytes: u64, priority: Priority) -> u64 {
        self.disks().shortfall(payload_bytes, priority)
    }

    pub fn disks(&self) -> &Disks {
        &self.shared.disks
    }

    /// Where the folder keeps video.
    pub fn payloads(&self) -> Payloads {
        self.disks().payloads
    }

    /// What timelines and video take on disk, sled's overhead included.
    pub fn disk_bytes(&self) -> u64 {
        self.disks().used_bytes()
    }

    /// Whether the store is far from both its quota and the disk's reserve.
    pub fn has_ample_room(&self) -> bool {
        self.disks().is_ample()
    }

    pub(crate) fn read<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        self.records().read(path, decode)
    }

    pub(crate) fn root(&self) -> &Path {
        &self.path
    }

    pub(crate) fn place(&self, folder: &str, id: &ChannelId) -> PathBuf {
        self.path.join(folder).join(id.to_string())
    }
}
