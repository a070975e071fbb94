//! Follows the disks as they come and go, and moves video off those that are to be emptied.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_storage::{DiskSpec, DiskState, Error as StoreError, Store};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::stores::Stores;
use crate::{
    api,
    base::{
        error::{Error, Result},
        tasks::{blocking, nap},
    },
};

const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(10);
/// A pass moves video for so long, and then looks at the disks again.
const PASS: Duration = Duration::from_secs(10);
/// Looking for work takes no more than this part of the time.
const IDLE_PARTS: u32 = 200;

#[derive(new)]
pub(crate) struct DiskWatch {
    store: Arc<Store>,
    stores: Arc<Stores>,
    /// Why the last pass could not move all.
    #[new(default)]
    fault: Mutex<Option<String>>,
    /// The revision of the disks at which a pass last found nothing to move.
    #[new(default)]
    tidy_at: Mutex<Option<u64>>,
}

impl DiskWatch {
    pub(crate) fn report(&self) -> Vec<api::Disk> {
        let fault = self.fault.lock().clone();
        let is_tidy = *self.tidy_at.lock() == Some(self.store.disks().revision());
        let describe = |it: hindcast_storage::DiskReport| api::Disk {
            path: it.spec.path.display().to_string(),
            state: match it.state {
                DiskState::InUse => "in_use",
                DiskState::Draining if it.is_home && is_tidy => "drained",
                DiskState::Draining => "draining",
                DiskState::Drained => "drained",
                DiskState::ReadOnly => "read_only",
                DiskState::Away => "away",
            }
            .into(),
            problem: it.fault.or(fault.clone().filter(|_| it.state == DiskState::Draining)),
            used_bytes: it.used_bytes,
            room_bytes: it.room_bytes,
            size_bytes: it.spec.size_bytes,
        };
        self.store.disks().reports().into_iter().map(describe).collect()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let stuck = self.fault.lock().as_ref().map(|why| {
            format!("some video cannot be moved between disks, and stays where it is: {why}")
        });
        self.store.disks().warnings().into_iter().chain(stuck).collect()
    }

    pub(crate) async fn change(&self, request: api::DiskChange) -> Result<()> {
        let (store, path) = (self.store.clone(), std::path::PathBuf::from(&request.path));
        if !path.is_absolute() || request.drain && request.size_bytes.is_some() {
            return Err(Error::Invalid(
                "give a disk's absolute path, and a size only to add one".into(),
            ));
        }
        let change = move || match request.drain {
            true => store.disks().drain(&path),
            false => store.disks().add(DiskSpec { path, size_bytes: request.size_bytes }),
        };
        self.fault.lock().take();
        blocking(change).await.map_err(|error| Error::Invalid(error.to_string()))
    }

    pub(crate) async fn run(self: Arc<Self>) {
        tokio::join!(self.watch(), self.tidy());
    }

    /// It waits for no move, so that a disk which goes is noticed at once.
    async fn watch(&self) {
        let (mut seen, mut warnings) = (None, Vec::new());
        loop {
            let store = self.store.clone();
            if store.disks().are_several() {
                blocking(move || store.disks().examine()).await;
            }
            let revision = Some(self.store.disks().revision());
            if std::mem::replace(&mut seen, revision) != revision {
                let (now, folders) = (self.store.disks().warnings(), self.stores.all());
                now.iter()
                    .filter(|it| !warnings.contains(*it))
                    .for_each(|it| tracing::error!("{it}"));
                warnings = now;
                let changes = move || {
                    Vec::from_iter(folders.into_iter().map(|it| (it.store.take_changes(), it)))
                };
                for (keys, folder) in blocking(changes).await {
                    for key in keys {
                        folder.resync(key).await;
                    }
                }
            }
            nap(PAUSE).await;
        }
    }

    async fn tidy(&self) {
        let (mut seen, mut states) = (None, Vec::new());
        loop {
            let (revision, began) = (Some(self.store.disks().revision()), Instant::now());
            let is_due = std::mem::replace(&mut seen, revision) != revision
                || self.store.disks().are_several();
            let (mut has_moved, mut fault) = (false, None);
            if is_due || self.fault.lock().is_some() {
                let (store, now) = (
                    self.store.clone(),
                    Vec::from_iter(self.report().into_iter().map(|it| (it.path, it.state))),
                );
                if std::mem::replace(&mut states, now) != states {
                    blocking(move || store.strays())
                        .await
                        .into_iter()
                        .for_each(|it| self.stores.expect(it));
                }
                has_moved = self.pass(&mut fault).await;
                *self.tidy_at.lock() = revision.filter(|_| !has_moved && fault.is_none());
                *self.fault.lock() = fault.as_ref().map(StoreError::to_string);
            }
            match (has_moved, fault) {
                (true, _) => {}
                (false, Some(_)) => sleep(PAUSE_AFTER_FAULT).await,
                (false, None) => {
                    nap((began.elapsed() * IDLE_PARTS).clamp(PAUSE, PAUSE_AFTER_FAULT)).await
                }
            }
        }
    }

    /// Returns whether it has moved anything. It rests for as long as each move took.
    async fn pass(&self, fault: &mut Option<StoreError>) -> bool {
        let (folders, store, mut has_moved) = (self.stores.all(), self.store.clone(), false);
        let look = move || {
            let due = Vec::from_iter(
                folders.into_iter().map(|it| (it.store.gather(), it.store.misplaced(), it)),
            );
            (due, store.disks().forget_drained())
        };
        let ((due, forgotten), end) = (blocking(look).await, Instant::now() + PASS);
        *fault = forgotten.err();
        for (gathered, keys, folder) in due {
            *fault = fault.take().or(gathered.err());
            for key in keys {
                if has_moved && Instant::now() > end {
                    return true;
                }
                let (store, began) = (folder.store.clone(), Instant::now());
                match blocking(move || store.relocate(key)).await {
                    Ok(()) => has_moved = true,
                    Err(damage @ StoreError::Damaged(..)) => folder.fault(key, damage).await,
                    Err(error) => *fault = Some(error),
                }
                sleep(began.elapsed().min(PASS)).await;
            }
        }
        has_moved
    }
}
