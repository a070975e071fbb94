//! Tries a disk again after it was full or has failed, and takes the node's share back.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_storage::{Priority, Store};
use tokio::time::Instant;

use crate::{base::clock::since, channel::Channel};

const SOONEST: Duration = Duration::from_secs(2);
/// A disk that fails again at once is left alone for ever longer, so that slices do not go to and fro.
const LATEST: Duration = Duration::from_secs(60);
/// A slice that has been unreadable for this long is passed on to the next closest recorder.
const UNREADABLE_MS: u64 = 15_000;
/// A disk that was full is tried again once a payload of this size fits, or this part of the quota.
const ROOM_BYTES: u64 = 8 << 20;
const QUOTA_PARTS: u64 = 20;

#[derive(new)]
pub(crate) struct Recovery {
    store: Arc<Store>,
    quota_bytes: Option<u64>,
}

impl Recovery {
    pub(super) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut rest, mut tried_at) = (SOONEST, Instant::now());
        let (mut alarm, mut faults) = (channel.alarm(), channel.policy.disk.watch());
        // A slice that seems to be empty may be one that could not be read at the start.
        for (slice_ms, _) in
            channel.stored_slices(0..u64::MAX).into_iter().filter(|(_, bytes)| *bytes == 0)
        {
            channel.check(slice_ms).await;
        }
        loop {
            let is_ailing = {
                let state = channel.state();
                state.keeper().offer().is_full() || !state.health().unreadable.is_empty()
            };
            tokio::select! {
                () = alarm.wait(SOONEST, is_ailing.then_some(SOONEST)) => {}
                _ = faults.changed() => {}
            }
            if let Some(fault) = channel.policy.disk.fault() {
                pass_share_on(&channel, fault.why);
                continue;
            }
            read_again(&channel).await;
            if !channel.state().keeper().offer().is_full() || tried_at.elapsed() < rest {
                continue;
            }
            let payload_bytes = match channel.state().health().full {
                None => None,
                Some((_, true)) => self.quota_bytes.map(|quota| quota / QUOTA_PARTS),
                Some(_) => Some(ROOM_BYTES),
            };
            let fits = |bytes| self.store.shortfall(bytes, Priority::Copy) == 0;
            let has_room = payload_bytes.is_none_or(fits);
            let has_failed = {
                let state = channel.state();
                let health = state.health();
                health.write_fault.is_some()
                    || health.full.is_some()
                    || health.unreadable.is_empty()
            };
            if has_failed
                && (has_room || self.store.has_ample_room())
                && channel.probe().await.is_ok()
            {
                rest = if tried_at.elapsed() < 2 * rest + SOONEST {
                    (2 * rest).min(LATEST)
                } else {
                    SOONEST
                };
                tried_at = Instant::now();
                tracing::info!(
                    channel = channel.name,
                    "the disk works again; taking this node's share back"
                );
                channel.state().note_recovery(true);
            } else if channel.state().health().write_fault.is_some()
                && channel.probe().await.is_ok()
            {
                channel.state().note_recovery(false);
            }
        }
    }
}

/// What is whole here waits for the disk, as it would for a node that is off.
fn pass_share_on(channel: &Channel, why: String) {
    let mut state = channel.state();
    if state.role().is_some() {
        state.note_write_fault(why);
    }
    if channel.policy.is_disabled() {
        state.change_offer(|offer| offer.weight = 0);
    }
}

async fn read_again(channel: &Arc<Channel>) {
    let slices: Vec<u64> = channel.state().health().unreadable.keys().copied().collect();
    for slice_ms in slices {
        channel.check(slice_ms).await;
        let mut state = channel.state();
        if state
            .health()
            .unreadable
            .get(&slice_ms)
            .is_some_and(|(at, _)| since(*at) > UNREADABLE_MS)
        {
            state.decline(slice_ms);
        }
    }
}
