//! Tries a disk again after it was full or has failed, and takes the node's share back.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_storage::{Priority, Store};
use tokio::time::{Instant, sleep};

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
        // A slice that seems to be empty may be one that could not be read at the start.
        for (slice_ms, _) in
            channel.stored_slices(0..u64::MAX).into_iter().filter(|(_, bytes)| *bytes == 0)
        {
            channel.check(slice_ms).await;
        }
        loop {
            sleep(SOONEST).await;
            read_again(&channel).await;
            if !channel.state().offer.is_full() || tried_at.elapsed() < rest {
                continue;
            }
            let payload_bytes = match channel.state().health.full {
                None => None,
                Some((_, true)) => self.quota_bytes.map(|quota| quota / QUOTA_PARTS),
                Some(_) => Some(ROOM_BYTES),
            };
            let fits = |bytes| self.store.shortfall(bytes, Priority::Copy).is_ok_and(|it| it == 0);
            let has_room = payload_bytes.is_none_or(fits);
            let has_failed = {
                let health = &channel.state().health;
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
                let mut state = channel.state();
                (state.health.full, state.health.write_fault) = (None, None);
                state.change_offer(|offer| offer.accept_until(u64::MAX));
            } else if channel.state().health.write_fault.is_some() && channel.probe().await.is_ok()
            {
                // It is still full, but may make room for new video again.
                let mut state = channel.state();
                let future = state.now_ms()..hindcast_proto::basics::limits::TIME_MS;
                state.health.write_fault = None;
                state.change_offer(|offer| offer.accept(future));
            }
        }
    }
}

async fn read_again(channel: &Arc<Channel>) {
    let slices: Vec<u64> = channel.state().health.unreadable.keys().copied().collect();
    for slice_ms in slices {
        channel.check(slice_ms).await;
        let mut state = channel.state();
        if state.health.unreadable.get(&slice_ms).is_some_and(|(at, _)| since(*at) > UNREADABLE_MS)
        {
            let span = state.span_of(slice_ms);
            state.change_offer(|offer| offer.decline(span));
        }
    }
}
