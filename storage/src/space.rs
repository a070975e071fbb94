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
    /// The most that the data folder and the disks may take together.
    pub quota_bytes: Option<u64>,
    /// Free space to leave on each disk. By default 1 GiB, or a twentieth of a smaller disk.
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

/// A bound, and what is used of it.
pub(crate) struct Quota {
    bytes: AtomicU64,
    used: AtomicU64,
}

/// That of one disk.
pub(crate) struct Space {
    root: PathBuf,
    pub own: Quota,
    all: Arc<Quota>,
    reserve_bytes: Option<u64>,
    /// What was free when the disk was last asked, its size, and its file system.
    asked: [AtomicU64; 3],
    admitting: parking_lot::Mutex<()>,
}

/// Bytes counted as used for as long as this lives.
pub(crate) struct Share {
    space: Arc<Space>,
    bytes: AtomicU64,
}

impl Quota {
    pub(crate) fn new(bytes: Option<u64>) -> Self {
        Self { bytes: bytes.unwrap_or(u64::MAX).into(), used: 0.into() }
    }

    pub(crate) fn resize(&self, bytes: Option<u64>) {
        self.bytes.store(bytes.unwrap_or(u64::MAX), Relaxed);
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(crate) fn allowed_bytes(&self, priority: Priority) -> u64 {
        self.bytes.load(Relaxed) / 100 * if priority == Priority::Copy { 85 } else { 95 }
    }

    fn is_ample(&self) -> bool {
        self.used_bytes() < self.bytes.load(Relaxed) / 2
    }
}

impl Space {
    pub(crate) fn new(root: &Path, all: Arc<Quota>, reserve_bytes: Option<u64>) -> Arc<Self> {
        let (asked, admitting) = Default::default();
        Arc::new(Self {
            root: root.into(),
            own: Quota::new(None),
            all,
            reserve_bytes,
            asked,
            admitting,
        })
    }

    /// Asks the disk what is free. All else here goes by its last answer, and so cannot hang.
    pub(crate) fn ask(&self) -> Result<()> {
        let stats = fs4::statvfs(&self.root).at(&self.root)?;
        self.asked[0].store(stats.available_space(), Relaxed);
        self.asked[1].store(stats.total_space(), Relaxed);
        #[cfg(unix)]
        self.asked[2].store(
            std::os::unix::fs::MetadataExt::dev(&self.root.metadata().at(&self.root)?),
            Relaxed,
        );
        Ok(())
    }

    /// The same for folders that share their free space.
    pub(crate) fn device(&self) -> u64 {
        self.asked[2].load(Relaxed)
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.asked[0].load(Relaxed)
    }

    pub(crate) fn reserve_bytes(&self) -> u64 {
        self.reserve_bytes.unwrap_or(DEFAULT_RESERVE.min(self.asked[1].load(Relaxed) / 20))
    }

    pub(crate) fn is_ample(&self) -> bool {
        let wanted = self.reserve_bytes().saturating_add(GROWTH_FLOOR).saturating_mul(2);
        self.all.is_ample() && self.own.is_ample() && self.free_bytes() > wanted
    }

    pub(crate) fn share(self: &Arc<Self>) -> Share {
        Share { space: self.clone(), bytes: AtomicU64::new(0) }
    }

    /// How much more the disk itself can take.
    pub(crate) fn left_bytes(&self, priority: Priority) -> u64 {
        let allowed = self.own.allowed_bytes(priority).saturating_sub(self.own.used_bytes());
        self.free_bytes().saturating_sub(self.reserve_bytes()).min(allowed)
    }

    /// By how much writing a payload could pass a quota, and the reserve.
    pub(crate) fn excess(&self, payload_bytes: u64, priority: Priority) -> (u64, u64) {
        let past = |it: &Quota| {
            (it.used_bytes() + growth(payload_bytes)).saturating_sub(it.allowed_bytes(priority))
        };
        (
            past(&self.own).max(past(&self.all)),
            self.reserve_bytes()
                .saturating_add(growth(payload_bytes))
                .saturating_sub(self.free_bytes()),
        )
    }

    pub(crate) fn check(&self, payload_bytes: u64, priority: Priority) -> Result<()> {
        match self.excess(payload_bytes, priority) {
            (0, 0) => Ok(()),
            (0, _) => Err(Error::Reserve),
            _ => Err(Error::Quota),
        }
    }

    /// Counts the most that writing a payload can take, if there is room for that.
    pub(crate) fn admit(self: &Arc<Self>, payload_bytes: u64, priority: Priority) -> Result<Share> {
        self.ask()?;
        let (share, _in_turn) = (self.share(), self.admitting.lock());
        self.check(payload_bytes, priority)?;
        share.set(growth(payload_bytes));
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
        let old = self.bytes.swap(bytes, Relaxed);
        for quota in [&self.space.own, &*self.space.all] {
            quota.used.fetch_add(bytes, Relaxed);
            quota.used.fetch_sub(old, Relaxed);
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
