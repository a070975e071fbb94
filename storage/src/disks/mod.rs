//! The disks that video is kept on. With none, it is in the data folder, which is laid out as a disk is.
//!
//! A disk stays in use until it has been drained, so a start with other options loses nothing.

mod disk;
mod marker;
mod room;
mod volumes;

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub(crate) use disk::{Disk, Health, Work};
use hindcast_proto::basics::codec;
use marker::Marker;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use volumes::Volumes;

use crate::{
    Error, Limits, Payloads, Priority, Records, Result,
    records::decode,
    space::{Quota, Space},
};

const FILE: &str = "disks";
const MOST: usize = 256;

/// A disk, as an operator names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskSpec {
    /// It is absolute.
    pub path: PathBuf,
    /// The most that video may take there.
    pub size_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskState {
    InUse,
    Draining,
    Drained,
    ReadOnly,
    Away,
}

pub struct DiskReport {
    pub spec: DiskSpec,
    pub state: DiskState,
    pub fault: Option<String>,
    /// The data folder has more than video, so it is never empty.
    pub is_home: bool,
    pub used_bytes: u64,
    /// What it can still take of copies.
    pub room_bytes: u64,
}

/// What is remembered of a disk.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Known {
    /// The data folder has none, and is known only if it was named as a disk.
    id: Option<u64>,
    spec: DiskSpec,
    /// An option has named it, and not a command.
    is_declared: bool,
    /// The options have since left it out.
    is_omitted: bool,
    /// A command has asked for it to be emptied.
    is_drained: bool,
}

struct Entry {
    known: Known,
    disk: Arc<Disk>,
    /// How far it is behind its share of new slices.
    credit: i128,
}

pub struct Disks {
    pub(crate) home: Arc<Disk>,
    entries: Mutex<Vec<Entry>>,
    /// The node's peer id, and the disks that its options name. It is held while the list changes.
    named: Mutex<(String, Vec<PathBuf>)>,
    refusals: Mutex<Vec<String>>,
    quota: Arc<Quota>,
    reserve_bytes: Option<u64>,
    pub(crate) payloads: Payloads,
    records: Arc<Records>,
    revision: Arc<AtomicU64>,
}

impl Known {
    fn is_leaving(&self) -> bool {
        self.is_omitted || self.is_drained
    }
}

impl Disks {
    pub(crate) fn open(
        root: &Path,
        limits: Limits,
        payloads: Payloads,
        records: Arc<Records>,
    ) -> Result<Self> {
        let (quota, revision) =
            (Arc::new(Quota::new(limits.quota_bytes)), Arc::<AtomicU64>::default());
        let space = Space::new(root, quota.clone(), limits.reserve_bytes);
        space.ask()?;
        let home = Disk::new((None, root), space, Volumes::new(payloads), revision.clone());
        let (known, (entries, named, refusals)) =
            (records.read::<Vec<Known>>(&root.join(FILE), decode)?, Default::default());
        let reserve_bytes = limits.reserve_bytes;
        let disks = Self {
            home,
            entries,
            named,
            refusals,
            quota,
            reserve_bytes,
            payloads,
            records,
            revision,
        };
        known.into_iter().flatten().for_each(|it| disks.enter(it));
        Ok(disks)
    }

    /// Puts a disk on the list, in place of its former entry.
    fn enter(&self, known: Known) {
        let (mut entries, path) = (self.entries.lock(), &known.spec.path);
        let old =
            entries.iter().position(|it| it.known.id == known.id).map(|at| entries.remove(at).disk);
        let disk = match (known.id, old) {
            (None, _) => self.home.clone(),
            (_, Some(old)) if old.path == *path => old,
            (id, old) => {
                old.iter().for_each(|it| it.set_health(Health::Away("it has been moved".into())));
                let space = Space::new(path, self.quota.clone(), self.reserve_bytes);
                Disk::new((id, path), space, Volumes::new(self.payloads), self.revision.clone())
            }
        };
        disk.space.own.resize(known.spec.size_bytes);
        entries.push(Entry { known, disk, credit: 0 });
        entries.sort_by(|a, b| a.known.spec.path.cmp(&b.known.spec.path));
    }

    fn known(&self) -> Vec<Known> {
        self.entries.lock().iter().map(|it| it.known.clone()).collect()
    }

    /// Changes the list, writes it down, and looks at every disk.
    fn change<T>(
        &self,
        change: impl FnOnce(&mut (String, Vec<PathBuf>)) -> Result<T>,
    ) -> Result<T> {
        let (mut named, before) = (self.named.lock(), self.known());
        let outcome = change(&mut named);
        if self.known() != before {
            self.records.write(&self.home.path.join(FILE), &codec::encode(&self.known()))?;
            self.note_change();
        }
        self.examine();
        outcome
    }

    /// The id of this node's disk at a path, if one is there.
    fn recognise(&self, node: &str, path: &Path) -> Result<Option<u64>> {
        let own = path.to_owned();
        let marker =
            disk::attempt(path, move || Marker::read(&own), |taken, _| disk::overdue(path, taken))?;
        let is_own = |it: &Marker| {
            it.node == node || self.known().iter().any(|known| known.id == Some(it.disk))
        };
        match marker {
            Some(it) if !is_own(&it) => Err(Error::Disk(
                path.into(),
                format!("is a disk of the node {:.64}", it.node.escape_debug().to_string()),
            )),
            marker => Ok(marker.map(|it| it.disk)),
        }
    }

    fn begin(&self, node: &str, path: &Path) -> Result<u64> {
        if self.known().len() >= MOST {
            return Err(Error::Disk(
                path.into(),
                format!("is one too many: a node has {MOST} disks at most"),
            ));
        }
        let (marker, own) = (Marker { disk: rand::random(), node: node.into() }, path.to_owned());
        let write = move || marker.write(&own).map(|()| marker.disk);
        disk::attempt(path, write, |taken, _| disk::overdue(path, taken))
    }

    fn is_home(&self, path: &Path) -> bool {
        std::path::absolute(&self.home.path).is_ok_and(|it| it == path)
    }

    /// Takes the disks that the node's options name. With none, all stays as it was. A disk that cannot be used is
    /// left out, and [`Self::warnings`] names it.
    pub fn declare(&self, node: &str, specs: &[DiskSpec]) -> Result<()> {
        self.change(|named| {
            *named = (node.into(), specs.iter().map(|it| it.path.clone()).collect());
            let mut found =
                Vec::from_iter(specs.iter().map(|it| (it, self.recognise(node, &it.path))));
            // Those that are there come first, as one may have come from the path of another.
            found.sort_by_key(|(_, id)| !matches!(id, Ok(Some(_))));
            let (mut ids, mut refusals) = (Vec::new(), Vec::new());
            for (spec, id) in found {
                let was_there = self.known().into_iter().find(|it| it.spec.path == spec.path);
                let id = match (id, was_there) {
                    _ if self.is_home(&spec.path) => Ok(None),
                    (Ok(Some(id)), _) => Ok(Some(id)),
                    (_, Some(known)) => Ok(known.id),
                    (id, None) => id.and_then(|_| self.begin(node, &spec.path)).map(Some),
                };
                match id {
                    Ok(id) if ids.contains(&id) => refusals
                        .push(format!("{} is a disk that is named twice", spec.path.display())),
                    Ok(id) => {
                        let is_drained = self.known().iter().any(|it| it.id == id && it.is_drained);
                        self.enter(Known {
                            id,
                            spec: spec.clone(),
                            is_declared: true,
                            is_omitted: false,
                            is_drained,
                        });
                        ids.push(id);
                    }
                    Err(error) => refusals.push(error.to_string()),
                }
            }
            for Entry { known, .. } in self.entries.lock().iter_mut().filter(|_| !ids.is_empty()) {
                known.is_omitted = known.is_declared && !ids.contains(&known.id);
            }
            *self.refusals.lock() = refusals;
            Ok(())
        })
    }

    /// Takes a disk into use: a new one, one that has moved or was drained, or an empty one in place of one that is lost.
    pub fn add(&self, spec: DiskSpec) -> Result<()> {
        self.change(|(node, named)| {
            let id = match self.is_home(&spec.path) {
                true => None,
                false => Some(
                    self.recognise(node, &spec.path)?
                        .map_or_else(|| self.begin(node, &spec.path), Ok)?,
                ),
            };
            let before = self
                .entries
                .lock()
                .extract_if(.., |it| it.known.spec.path == spec.path && it.known.id != id)
                .collect::<Vec<_>>();
            before
                .iter()
                .for_each(|it| it.disk.set_health(Health::Away("it has been replaced".into())));
            let old = self.known().into_iter().chain(before.into_iter().map(|it| it.known));
            let size_bytes = spec.size_bytes.or_else(|| {
                old.into_iter().find(|it| it.id == id || it.spec.path == spec.path)?.spec.size_bytes
            });
            let (is_declared, spec) = (named.contains(&spec.path), DiskSpec { size_bytes, ..spec });
            self.enter(Known { id, spec, is_declared, is_omitted: false, is_drained: false });
            Ok(())
        })
    }

    /// Has a disk emptied. One that is away is given up.
    pub fn drain(&self, path: &Path) -> Result<()> {
        self.change(|_| {
            let mut entries = self.entries.lock();
            let mut there = entries.iter_mut().filter(|it| it.known.spec.path == path).peekable();
            there.peek().ok_or_else(|| {
                Error::Disk(
                    path.into(),
                    "is none of this node's disks; `hindcast disks` lists them".into(),
                )
            })?;
            there.for_each(|it| it.known.is_drained = true);
            Ok(())
        })
    }

    /// Forgets the disks that the options have left out, once they are empty or given up. Call it only when all that
    /// they have is known.
    pub fn forget_drained(&self) -> Result<()> {
        let is_done = |it: &mut Entry| {
            let is_there = it.disk.allows(Work::Read);
            let is_empty = it.known.id.is_none() || it.disk.space.own.used_bytes() == 0;
            it.known.is_omitted && if is_there { is_empty } else { it.known.is_drained }
        };
        if !self.entries.lock().iter_mut().any(is_done) {
            return Ok(());
        }
        self.change(|_| {
            self.entries.lock().extract_if(.., is_done).for_each(drop);
            Ok(())
        })
    }

    /// The data folder first.
    pub(crate) fn all(&self) -> Vec<Arc<Disk>> {
        let entries = self.entries.lock();
        let others = entries.iter().filter(|it| it.known.id.is_some()).map(|it| it.disk.clone());
        std::iter::once(self.home.clone()).chain(others).collect()
    }

    /// Whether there is any but the data folder.
    pub fn are_several(&self) -> bool {
        self.entries.lock().iter().any(|it| it.known.id.is_some())
    }

    /// Finds out which disks have gone, and which are back.
    pub fn examine(&self) {
        self.all().iter().for_each(|it| it.examine(false));
    }

    /// Grows whenever a disk or a slice may have come or gone by itself.
    pub fn revision(&self) -> u64 {
        self.revision.load(Relaxed)
    }

    pub(crate) fn note_change(&self) {
        self.revision.fetch_add(1, Relaxed);
    }

    /// Those that video is kept on or is to leave.
    pub fn reports(&self) -> Vec<DiskReport> {
        let report = |disk: &Disk, spec: DiskSpec, is_leaving: bool| {
            let used_bytes = disk.space.own.used_bytes();
            let (state, fault) = match disk.health() {
                Health::Away(why) => (DiskState::Away, Some(why)),
                Health::ReadOnly(why) => (DiskState::ReadOnly, Some(why)),
                _ if !is_leaving => (DiskState::InUse, None),
                _ => (if used_bytes > 0 { DiskState::Draining } else { DiskState::Drained }, None),
            };
            let room_bytes =
                if state == DiskState::InUse { disk.space.left_bytes(Priority::Copy) } else { 0 };

            DiskReport { spec, state, fault, is_home: disk.id.is_none(), used_bytes, room_bytes }
        };
        let (takers, entries) = (self.takers(), self.entries.lock());
        let is_given_up = |it: &&Entry| {
            it.known.is_drained && !it.disk.allows(Work::Read) && !it.known.is_declared
        };
        let mut all = Vec::from_iter(
            entries
                .iter()
                .filter(|it| !is_given_up(it))
                .map(|it| report(&it.disk, it.known.spec.clone(), it.known.is_leaving())),
        );
        if entries.iter().all(|it| it.known.is_leaving()) {
            all.extend(
                takers.iter().map(|it| {
                    report(it, DiskSpec { path: it.path.clone(), size_bytes: None }, false)
                }),
            );
        }
        all
    }

    pub fn warnings(&self) -> Vec<String> {
        let refusals = self.refusals.lock().clone();
        let fault = |it: DiskReport| {
            let (path, why) = (it.spec.path.display(), it.fault?);
            Some(match it.state {
                DiskState::ReadOnly => format!(
                    "the disk {path} takes no writes, so its video is copied to the others: {why}"
                ),
                _ => format!(
                    "the disk {path} is away: {why}. Its video is repaired from other recorders, if they have it, and is taken up \
                     again if the disk comes back. For an empty disk in its place, run `hindcast disks --add {path}`; to do without, \
                     take it out of --disk and run `hindcast disks --drain {path}`"
                ),
            })
        };
        let refusals = refusals.into_iter().map(|it| format!("--disk: {it}, and is left alone"));
        refusals.chain(self.reports().into_iter().filter_map(fault)).collect()
    }
}
