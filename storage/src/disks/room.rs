//! Which disk takes a new slice, and how much room there is on all.

use std::{collections::BTreeMap, sync::Arc};

use super::{Disk, Disks, Entry, Work};
use crate::{Priority, Result, space::Space};

impl Disks {
    /// The disks that are meant for video, whether or not they work.
    pub(crate) fn takers(&self) -> Vec<Arc<Disk>> {
        let entries = self.entries.lock();
        let all = Vec::from_iter(
            entries.iter().filter(|it| !it.known.is_leaving()).map(|it| it.disk.clone()),
        );
        if all.is_empty() { vec![self.home.clone()] } else { all }
    }

    /// Whether a disk's video is to go to the others.
    pub(crate) fn is_to_empty(&self, disk: &Arc<Disk>) -> bool {
        !disk.allows(Work::Write) || !self.takers().iter().any(|it| Arc::ptr_eq(it, disk))
    }

    /// Those that can be written to. While none can, video that exists nowhere else goes into the data folder.
    fn working(&self, priority: Priority) -> Vec<Arc<Disk>> {
        let mut all = self.takers();
        all.retain(|it| it.allows(Work::Write));
        all.extend((all.is_empty() && priority == Priority::Original).then(|| self.home.clone()));
        // The others are asked as they are examined, and as they are written to.
        all.iter().filter(|it| it.id.is_none()).for_each(|it| drop(it.space.ask()));
        all
    }

    /// A disk with room for a payload. Each gets its turn in proportion to the room that it has left.
    pub(crate) fn choose(
        &self,
        payload_bytes: u64,
        priority: Priority,
        except: Option<&Arc<Disk>>,
    ) -> Result<Arc<Disk>> {
        let mut all = self.working(priority);
        let refusal = match all.first() {
            Some(disk) => disk.space.check(payload_bytes, priority),
            None => self.takers()[0].run(Work::Write, || Ok(())),
        };
        all.retain(|it| {
            except.is_none_or(|other| !Arc::ptr_eq(it, other))
                && it.space.check(payload_bytes, priority).is_ok()
        });
        let mut entries = self.entries.lock();
        let mut rivals: Vec<&mut Entry> = entries
            .iter_mut()
            .filter(|it| all.iter().any(|disk| Arc::ptr_eq(disk, &it.disk)))
            .collect();
        let rooms = Vec::from_iter(
            rivals.iter().map(|it| i128::from(it.disk.space.left_bytes(Priority::Original))),
        );
        let total = rooms.iter().sum::<i128>().max(1);
        rivals.iter_mut().zip(&rooms).for_each(|(it, room)| it.credit += (room << 32) / total);
        let chosen = rivals.into_iter().max_by_key(|it| it.credit).map(|it| {
            it.credit -= 1 << 32;
            it.disk.clone()
        });
        chosen.or(all.pop()).ok_or_else(|| refusal.err().unwrap_or(crate::Error::Reserve))
    }

    /// Whether none of those that are meant for video takes writes.
    pub fn have_all_failed(&self) -> bool {
        self.takers().iter().all(|it| !it.allows(Work::Write))
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.quota.used_bytes()
    }

    /// Adds up what each disk has of the free space above its reserve. That of a file system counts once.
    fn total(&self, part: impl Fn(&Space) -> u64) -> u64 {
        let mut all = BTreeMap::<_, u64>::new();
        for Disk { space, .. } in self.working(Priority::Copy).iter().map(|it| &**it) {
            let sum = all.entry(space.device()).or_default();
            *sum = sum
                .saturating_add(part(space))
                .min(space.free_bytes().saturating_sub(space.reserve_bytes()));
        }
        all.values().sum()
    }

    /// The free space above the reserves.
    pub fn spare_bytes(&self) -> u64 {
        self.total(Space::free_bytes)
    }

    pub(crate) fn room_bytes(&self) -> u64 {
        let left = self.total(|it| it.left_bytes(Priority::Copy));
        (self.used_bytes() + left).min(self.quota.allowed_bytes(Priority::Copy))
    }

    pub(crate) fn shortfall(&self, payload_bytes: u64, priority: Priority) -> u64 {
        let excess =
            self.working(priority).into_iter().map(|it| it.space.excess(payload_bytes, priority));
        excess.map(|(quota, reserve)| quota.max(reserve)).min().unwrap_or(0)
    }

    pub(crate) fn is_ample(&self) -> bool {
        self.working(Priority::Copy).iter().any(|it| it.space.is_ample())
    }
}
