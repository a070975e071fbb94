//! The data folder as a whole: its lock, its format, its channels and their keys.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::Arc,
};

use hindcast_proto::{access::GrantFile, channel::KeyFile, codec, id::ChannelId, item::ItemId};

use crate::{
    ChannelStore, Contents, Epitaph, Error, Limits, Payloads, Result,
    files::{self, At},
    space::Space,
    volume::Volumes,
};

/// The file `format` has this, and the kind of payloads.
const FORMAT: &str = "hindcast data 1, payloads in ";

/// A data folder, held by this process alone.
pub struct Store {
    path: PathBuf,
    space: Arc<Space>,
    volumes: Arc<Volumes>,
    _lock: File,
}

impl Store {
    /// Opens a data folder, making it if need be.
    pub fn open(path: &Path, limits: Limits) -> Result<Self> {
        Self::open_as(path, limits, None)
    }

    /// The same, for a folder that must keep video in one way. With none, a new one uses sled.
    pub fn open_as(path: &Path, limits: Limits, wanted: Option<Payloads>) -> Result<Self> {
        files::create_private_folder(path)?;
        let lock = File::options().create(true).append(true).open(path.join("lock")).at(path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::InUse(path.into())),
            Err(TryLockError::Error(error)) => return Err(error).at(path),
        }
        let payloads = settle_format(path, wanted)?;
        for folder in ["channels", "grants", "items", "keys"] {
            files::create_private_folder(&path.join(folder))?;
        }
        Ok(Self {
            path: path.into(),
            space: Space::new(path, limits)?,
            volumes: Volumes::new(payloads),
            _lock: lock,
        })
    }

    /// Checks that a data folder, if it exists, can be opened so. It may be in use.
    pub fn check(path: &Path, wanted: Option<Payloads>) -> Result<()> {
        if path.join("format").exists() { settle_format(path, wanted).map(drop) } else { Ok(()) }
    }

    /// The channels that have a folder. Call it before any is opened.
    pub fn channels(&self) -> Result<Vec<ChannelId>> {
        self.ids("channels")
    }

    /// The items that have a folder. Call it before any is opened.
    pub fn items(&self) -> Result<Vec<ItemId>> {
        self.ids("items")
    }

    /// Opens an item's folder, making it if need be. Open each only once at a time.
    pub fn item(&self, id: &ItemId) -> Result<(ChannelStore, Contents)> {
        let path = self.path.join("items").join(id.to_string());
        ChannelStore::open(path, self.space.clone(), self.volumes.clone())
    }

    fn ids(&self, folder: &str) -> Result<Vec<ChannelId>> {
        let folders = files::sweep(&self.path.join(folder))?;
        Ok(folders.iter().filter_map(|folder| folder.file_name()?.to_str()?.parse().ok()).collect())
    }

    /// Opens a channel's folder, making it if need be. Open each only once at a time.
    pub fn channel(&self, id: &ChannelId) -> Result<(ChannelStore, Contents)> {
        let path = self.path.join("channels").join(id.to_string());
        ChannelStore::open(path, self.space.clone(), self.volumes.clone())
    }

    /// Remembers a channel's secret key.
    pub fn save_key(&self, key: &KeyFile) -> Result<()> {
        files::write_private(&self.key_path(&key.descriptor.id()), &codec::encode(key))
    }

    /// A channel's secret key, if this node has it.
    pub fn key(&self, id: &ChannelId) -> Result<Option<KeyFile>> {
        files::read_record(&self.key_path(id))
    }

    /// The key that this node has for a channel of this name, joined or left.
    pub fn key_named(&self, name: &str) -> Result<Option<KeyFile>> {
        let paths = files::sweep(&self.path.join("keys"))?;
        let ids = paths.iter().filter_map(|path| path.file_name()?.to_str()?.parse().ok());
        let mut keys = ids.filter_map(|id| self.key(&id).ok()?);
        Ok(keys.find(|key| key.descriptor.name() == name))
    }

    /// Remembers this node's grant for a channel or an item, in place of an earlier one.
    pub fn save_grant(&self, grant: &GrantFile) -> Result<()> {
        files::write_private(
            &self.path.join("grants").join(grant.id.to_string()),
            &codec::encode(grant),
        )
    }

    /// This node's grants, each or the reason why it cannot be read.
    pub fn grants(&self) -> Result<Vec<Result<GrantFile>>> {
        let read = |id: &ChannelId| {
            files::read_record(&self.path.join("grants").join(id.to_string())).transpose()
        };
        Ok(self.ids("grants")?.iter().filter_map(read).collect())
    }

    /// Remembers the items that have ended.
    pub fn save_epitaphs(&self, epitaphs: &[Epitaph]) -> Result<()> {
        files::write_private(&self.path.join("endings"), &codec::encode(&epitaphs))
    }

    /// The items that have ended.
    pub fn epitaphs(&self) -> Result<Vec<Epitaph>> {
        Ok(files::read_record(&self.path.join("endings"))?.unwrap_or_default())
    }

    /// The space that is free on the folder's disk, and how much of that is to stay free.
    pub fn free_bytes(&self) -> Result<(u64, u64)> {
        Ok((fs4::available_space(&self.path).at(&self.path)?, self.space.reserve_bytes))
    }

    /// Where the folder keeps video.
    pub fn payloads(&self) -> Payloads {
        self.volumes.payloads
    }

    /// What timelines and video take on disk, sled's overhead included.
    pub fn disk_bytes(&self) -> u64 {
        self.space.used_bytes()
    }

    /// Whether the store is far from both its quota and the disk's reserve.
    pub fn has_ample_room(&self) -> bool {
        self.space.is_ample()
    }

    fn key_path(&self, id: &ChannelId) -> PathBuf {
        self.path.join("keys").join(id.to_string())
    }
}

/// Reads a folder's format, or writes that of a new one.
fn settle_format(path: &Path, wanted: Option<Payloads>) -> Result<Payloads> {
    let Some(format) = files::read_if_there(&path.join("format"))? else {
        let payloads = wanted.unwrap_or_default();
        files::write_private(&path.join("format"), format!("{FORMAT}{payloads}\n").as_bytes())?;
        return Ok(payloads);
    };
    let format = String::from_utf8_lossy(&format);
    match format.trim().strip_prefix(FORMAT).and_then(|kind| kind.parse().ok()) {
        None => Err(Error::Format(path.into(), format.trim().into())),
        Some(found) if wanted.is_some_and(|it| it != found) => {
            Err(Error::Payloads(path.into(), found))
        }
        Some(found) => Ok(found),
    }
}
