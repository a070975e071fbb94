//! Seals slices into packs as they grow old. A data folder of format 1 is migrated by the same steps.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::basics::units::Size;
use hindcast_storage::{Error as StoreError, Payloads, Store};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::stores::{Folder, Owner, Stores};
use crate::{api, base::tasks::blocking};

const PAUSE: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(10);
const LOG_PERIOD: Duration = Duration::from_secs(10);
/// Where new video goes into packs, the files of format 1 wait only until their slice has ended.
const CLOSED_MS: u64 = 60_000;

#[derive(new)]
pub(crate) struct Sealer {
    store: Arc<Store>,
    stores: Arc<Stores>,
    seal_after: Duration,
    /// How far the present pass is.
    #[new(default)]
    progress: Mutex<api::Sealing>,
    #[new(default)]
    fault: Mutex<Option<String>>,
}

impl Sealer {
    pub(crate) fn progress(&self) -> Option<api::Sealing> {
        Some(self.progress.lock().clone()).filter(|it| it.left_bytes > 0)
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.fault
            .lock()
            .as_ref()
            .map(|why| format!("old video cannot be sealed, and plays as it is: {why}"))
    }

    /// The slices of a folder that are due, with their sizes. What is set aside is left as it is.
    fn due(&self, folder: &Folder) -> Vec<(u64, u64)> {
        let Owner::Channel(channel) = &folder.owner else { return folder.store.unsealed(u64::MAX) };
        let mut age_ms = self.seal_after.as_millis() as u64;
        if self.store.payloads() == Payloads::Files {
            age_ms = age_ms.min(CLOSED_MS);
        }
        let (from_ms, before_ms) = {
            let state = channel.state();
            (state.floor_ms(), state.slice_of(state.time_ms().saturating_sub(age_ms)))
        };
        let mut slices = folder.store.unsealed(before_ms);
        slices.retain(|(at, _)| *at >= from_ms && channel.state().health().can_read(*at));
        slices
    }

    pub(crate) async fn run(self: Arc<Self>) {
        // Only items of format 1 have anything to seal, and those are all there at the start.
        let mut items: Vec<Folder> = self.stores.items().collect();
        loop {
            items.retain(|it| !self.due(it).is_empty());
            let folders = self.stores.channels().chain(items.iter().cloned());
            let due: Vec<_> =
                folders.map(|it| (self.due(&it), it)).filter(|it| !it.0.is_empty()).collect();
            let left_bytes =
                due.iter().flat_map(|(slices, _)| slices).map(|(_, bytes)| bytes).sum();
            *self.progress.lock() = api::Sealing { done_bytes: 0, left_bytes };
            let (mut fault, mut logged_at) = (None, Instant::now());
            for (slices, folder) in due {
                for (slice_ms, _) in slices {
                    match self.seal(&folder, slice_ms).await {
                        Ok(()) => {}
                        Err(damage @ StoreError::Damaged(..)) => {
                            folder.fault(slice_ms, damage).await
                        }
                        Err(error) => fault = Some(error.to_string()),
                    }
                    if logged_at.elapsed() > LOG_PERIOD {
                        let api::Sealing { done_bytes, left_bytes } = self.progress.lock().clone();
                        tracing::info!(
                            "sealed {} of old video; {} to go",
                            Size(done_bytes),
                            Size(left_bytes)
                        );
                        logged_at = Instant::now();
                    }
                }
            }
            let pause = if fault.is_some() { PAUSE_AFTER_FAULT } else { PAUSE };
            *self.fault.lock() = fault;
            sleep(pause).await;
        }
    }

    /// It rests for as long as each step took, which leaves half the disk's time to all else.
    async fn seal(&self, folder: &Folder, slice_ms: u64) -> Result<(), StoreError> {
        loop {
            let (store, began) = (folder.store.clone(), Instant::now());
            let Some(bytes) = blocking(move || store.seal(slice_ms)).await? else { return Ok(()) };
            {
                let mut progress = self.progress.lock();
                progress.done_bytes += bytes;
                progress.left_bytes = progress.left_bytes.saturating_sub(bytes);
            }
            sleep(began.elapsed()).await;
        }
    }
}
