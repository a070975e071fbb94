//! What all channels and items of a data folder have in common.

use std::{
    collections::{BTreeSet, HashMap},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{Disks, Object, Records, Subject, inventory::Holdings};

/// The segments of resting slices whose places are in memory, and for how long after their last use.
const TABLE_SEGMENTS: usize = 1 << 20;
const TABLE_LIFE: Duration = Duration::from_secs(30);

/// Objects that wait to be deleted. One that is left out is found by the next listing, and dropped again.
const LITTER: usize = 1 << 16;

pub(crate) struct Shared {
    pub disks: Disks,
    pub records: Arc<Records>,
    pub tables: Tables,
    pub litter: Mutex<BTreeSet<Object>>,
    /// Held while what is left of a deleted folder is removed, or that folder is made again.
    pub burying: Mutex<()>,
}

impl Shared {
    pub(crate) fn throw_away(&self, object: Option<Object>) {
        let mut litter = self.litter.lock();
        let has_room = litter.len() < LITTER;
        litter.extend(object.filter(|_| has_room));
    }

    /// The file that says that a folder was deleted while some of it was out of reach.
    pub(crate) fn tombstone(&self, subject: Subject) -> PathBuf {
        self.disks.home.path.join("deleted").join(subject.to_string())
    }
}

/// Where the segments of some resting slices are, by the slice's folder.
#[derive(Default)]
pub(crate) struct Tables(Mutex<HashMap<PathBuf, (Instant, Arc<Holdings>)>>);

impl Tables {
    pub(crate) fn get(&self, slice: &Path) -> Option<Arc<Holdings>> {
        let mut all = self.0.lock();
        let (used_at, spots) = all.get_mut(slice)?;
        *used_at = Instant::now();
        Some(spots.clone())
    }

    pub(crate) fn insert(&self, slice: PathBuf, spots: Arc<Holdings>) {
        let (mut all, now) = (self.0.lock(), Instant::now());
        all.retain(|_, (used_at, _)| now.duration_since(*used_at) < TABLE_LIFE);
        while all.values().map(|(_, it)| it.spots.len()).sum::<usize>() > TABLE_SEGMENTS
            && let Some(oldest) = all.values().map(|(used_at, _)| *used_at).min()
        {
            all.retain(|_, (used_at, _)| *used_at > oldest);
        }
        all.insert(slice, (now, spots));
    }

    pub(crate) fn forget(&self, slice: &Path) {
        self.0.lock().remove(slice);
    }
}
