//! Reads all stored video slowly, over and over, always going on with what was checked longest ago.
//! What fails its hash no longer counts as held, and repair then fetches it again. Packs are put in order on the way.

use std::{path::PathBuf, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::basics::id::ChannelId;
use hindcast_storage::Store;
use tokio::time::{Instant, sleep};

use super::stores::{Folder, Owner, Stores};
use crate::base::{clock, tasks::blocking};

/// Has the id and the slice that are next.
const FILE: &str = "scrub";
const SAVE_PERIOD: Duration = Duration::from_secs(10);
/// However little is stored the scrub reads no slower than the first, so that a small store is
/// checked soon. However much, it reads no faster than the second.
const BYTES_PER_SECOND: [f64; 2] = [250e3, 100e6];
/// A short period makes the scrub quick on a small store too, where seeks cost more than bytes.
const LEAST_BYTES: u64 = 1 << 30;
/// It reads for this long at its rate, and then waits.
const STEP: Duration = Duration::from_secs(1);
/// The rest between passes is the period over this, within these bounds.
const REST_PARTS: u32 = 60;
const RESTS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

#[derive(new)]
pub(crate) struct Scrub {
    store: Arc<Store>,
    stores: Arc<Stores>,
    data: PathBuf,
    period: Duration,
}

/// Bytes that were read and not yet waited for, and when the place was last written down.
struct Pace {
    owed_bytes: u64,
    saved_at: Instant,
}

impl Scrub {
    fn rate(&self) -> f64 {
        let wanted = self.store.disk_bytes().max(LEAST_BYTES) as f64 / self.period.as_secs_f64();
        wanted.clamp(BYTES_PER_SECOND[0], BYTES_PER_SECOND[1])
    }

    /// How long reading all that is stored takes at its rate.
    pub(crate) fn pass_ms(&self) -> u64 {
        (self.store.disk_bytes() as f64 / self.rate() * 1000.0) as u64
    }

    async fn place(&self) -> Option<(ChannelId, u64)> {
        let text = tokio::fs::read_to_string(self.data.join(FILE)).await.ok()?;
        let (id, slice_ms) = text.trim().split_once(' ')?;
        Some((id.parse().ok()?, slice_ms.parse().ok()?))
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (mut place, path) = (self.place().await, self.data.join(FILE));
        loop {
            let mut pace = Pace { owed_bytes: 0, saved_at: Instant::now() };
            let mut folders: Vec<Folder> =
                self.stores.channels().chain(self.stores.items()).collect();
            folders.retain(|it| place.is_none_or(|(id, _)| it.id >= id));
            folders.sort_by_key(|it| it.id);
            for folder in folders {
                let mut from_ms = place.filter(|(id, _)| *id == folder.id).map_or(0, |(_, at)| at);
                while let Some(slice_ms) = folder.store.slice_from(from_ms) {
                    if pace.saved_at.elapsed() > SAVE_PERIOD {
                        // It is not synced. If it is lost, the pass begins anew.
                        let _ =
                            tokio::fs::write(&path, format!("{} {slice_ms}\n", folder.id)).await;
                        pace.saved_at = Instant::now();
                    }
                    self.check(&folder, slice_ms, &mut pace).await;
                    tracing::trace!(id = %folder.id, slice = %clock::spell(slice_ms), "checked");
                    from_ms = slice_ms + 1;
                }
            }
            place = None;
            let _ = tokio::fs::remove_file(&path).await;
            sleep((self.period / REST_PARTS).clamp(RESTS[0], RESTS[1])).await;
        }
    }

    async fn check(&self, folder: &Folder, slice_ms: u64, pace: &mut Pace) {
        let mut begun = None;
        loop {
            let (store, rate) = (folder.store.clone(), self.rate());
            let step_bytes = (rate * STEP.as_secs_f64()) as u64;
            let budget = step_bytes.saturating_sub(pace.owed_bytes).max(1);
            let read_on = move || {
                let mut check = begun.map_or_else(|| store.check(slice_ms), Ok)?;
                store.check_on(&mut check, budget).map(|cost| (check, cost))
            };
            let (check, cost) = match blocking(read_on).await {
                Ok(outcome) => outcome,
                Err(error) => return folder.fault(slice_ms, error).await,
            };
            let is_disordered = check.is_disordered;
            (begun, pace.owed_bytes) = (Some(check), pace.owed_bytes + cost);
            if cost < budget {
                return arrange(folder, slice_ms, is_disordered).await;
            }
            sleep(Duration::from_secs_f64(std::mem::take(&mut pace.owed_bytes) as f64 / rate))
                .await;
        }
    }
}

/// Makes a pack canonical that was written out of order. A slice is arranged as it goes to rest again.
async fn arrange(folder: &Folder, key: u64, is_disordered: bool) {
    let (store, pieces) = (folder.store.clone(), folder.pieces(key).filter(|it| !it.is_empty()));
    match (&folder.owner, pieces) {
        (Owner::Channel(channel), _) if is_disordered => drop(channel.take_stock(key).await),
        (_, Some(pieces)) => drop(blocking(move || store.arrange_block(key, &pieces)).await),
        _ => {}
    }
}
