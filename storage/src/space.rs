//! Counts real disk use, and refuses writes that would pass the quota or the reserve.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::{
    Error, Result,
    files::{self, At},
};

/// A write is given room for twice its payload, and this much for the index and the inventory.
const GROWTH_FLOOR: u64 = 512 << 10;
const DEFAULT_RESERVE: u64 = 1 << 30;

/// How much disk a store may use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// The most that the data folder may take.
    pub quota_bytes: Option<u64>,
    /// Free space to leave on the disk. By default 1 GiB, or a twentieth of a smaller disk.
    pub reserve_bytes: Option<u64>,
}

/// Who is writing. Copies stop earlier, which leaves a source room for new video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Video that exists elsewhere. It may fill 85% of the quota.
    Copy,
    /// Video that exists nowhere else. It may fill 95%; the rest is for timelines.
    Original,
}

pub(crate) struct Space {
    root: PathBuf,
    quota_bytes: u64,
    pub reserve_bytes: u64,
    used: AtomicU64,
    admitting: parking_lot::Mutex<()>,
}

/// Bytes counted as used for as long as this lives.
pub(crate) struct Share {
    space: Arc<Space>,
    bytes: AtomicU64,
}

impl Space {
    pub(crate) fn new(root: &Path, limits: Limits) -> Result<Arc<Self>> {
        let default_reserve = DEFAULT_RESERVE.min(fs4::total_space(root).at(root)? / 20);
        Ok(Arc::new(Self {
            root: root.into(),
            quota_bytes: limits.quota_bytes.unwrap_or(u64::MAX),
            reserve_bytes: limits.reserve_bytes.unwrap_or(default_reserve),
            used: AtomicU64::new(0),
            admitting: Default::default(),
        }))
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(crate) fn is_ample(&self) -> bool {
        let wanted = self.reserve_bytes.saturating_add(GROWTH_FLOOR).saturating_mul(2);
        self.used_bytes() < self.quota_bytes / 2
            && fs4::available_space(&self.root).is_ok_and(|free| free > wanted)
    }

    pub(crate) fn share(self: &Arc<Self>) -> Share {
        Share { space: self.clone(), bytes: AtomicU64::new(0) }
    }

    fn allowed_bytes(&self, priority: Priority) -> u64 {
        self.quota_bytes / 100 * if priority == Priority::Copy { 85 } else { 95 }
    }

    pub(crate) fn room_bytes(&self) -> Result<u64> {
        let free = fs4::available_space(&self.root).at(&self.root)?;
        let on_disk = (self.used_bytes() + free).saturating_sub(self.reserve_bytes);
        Ok(on_disk.min(self.allowed_bytes(Priority::Copy)))
    }

    /// By how much writing a payload could pass the quota, and the reserve.
    pub(crate) fn excess(&self, payload_bytes: u64, priority: Priority) -> Result<(u64, u64)> {
        let free = fs4::available_space(&self.root).at(&self.root)?;
        Ok((
            (self.used_bytes() + growth(payload_bytes))
                .saturating_sub(self.allowed_bytes(priority)),
            self.reserve_bytes.saturating_add(growth(payload_bytes)).saturating_sub(free),
        ))
    }

    /// Counts the most that writing a payload can take, if there is room for that.
    pub(crate) fn admit(self: &Arc<Self>, payload_bytes: u64, priority: Priority) -> Result<Share> {
        let (share, _in_turn) = (self.share(), self.admitting.lock());
        match self.excess(payload_bytes, priority)? {
            (0, 0) => share.set(growth(payload_bytes)),
            (0, _) => return Err(Error::Reserve),
            _ => return Err(Error::Quota),
        }
        Ok(share)
    }
}

fn growth(payload_bytes: u64) -> u64 {
    2 * payload_bytes + GROWTH_FLOOR
}

impl Share {
    /// Counts what a folder takes now.
    pub(crate) fn measure(&self, path: &Path) {
        self.set(files::disk_bytes(path));
    }

    pub(crate) fn set(&self, bytes: u64) {
        self.space.used.fetch_add(bytes, Relaxed);
        self.space.used.fetch_sub(self.bytes.swap(bytes, Relaxed), Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
