//! Ends what has had its time: slices past the window, a finished leave, a channel nobody plays.

use std::{sync::Arc, time::Duration};

use hindcast_storage::Role;

use crate::{channel::Channel, clock::since, hub::Hub, membership};

const TICK: Duration = Duration::from_millis(500);
/// A node that starts with a wrong system clock gets this long to hear the channel's.
const CLOCK_PATIENCE_MS: u64 = 10_000;
/// The channel's clock is saved again when it has moved this far against the system's.
const CLOCK_DRIFT_MS: u64 = 2000;
const IDLE_MS: u64 = 10 * 60_000;
/// How often a full node that has ample room again takes back its refusals.
const RETRY_FULL_MS: u64 = 30_000;

pub(super) async fn run(hub: Arc<Hub>, channel: Arc<Channel>) {
    let (mut tick, mut retried_at) = (crate::every(TICK), crate::clock::uptime());
    loop {
        tick.tick().await;
        let (horizon_ms, has_drifted) = {
            let state = channel.state();
            if !state.clock.is_confirmed() && since(state.opened_at) < CLOCK_PATIENCE_MS {
                continue;
            }
            let has_drifted = state.role.is_some()
                && state.clock_lead_ms().abs_diff(state.saved_lead_ms) > CLOCK_DRIFT_MS;
            (state.settings().horizon(state.now_ms()), has_drifted)
        };
        if horizon_ms != channel.state().horizon_ms {
            channel.expire_headers(horizon_ms).await;
        }
        let expired: Vec<u64> =
            channel.state().ledger.held_slices().take_while(|at| *at < horizon_ms).collect();
        for slice_ms in expired {
            channel.drop_slice(&hub, slice_ms, "expired", |_| true).await;
        }
        if has_drifted {
            channel.save_or_complain().await;
        }
        if since(retried_at) > RETRY_FULL_MS
            && channel.state().offer.is_full()
            && hub.store.has_ample_room()
        {
            retried_at = crate::clock::uptime();
            channel.state().offer.accept_until(u64::MAX);
        }
        if is_over(&channel) {
            let (task_hub, channel) = (hub.clone(), channel.clone());
            hub.spawn(&hub.stop, async move {
                let _admin = task_hub.admin.lock().await;
                if is_over(&channel)
                    && let Err(error) = membership::forget(&task_hub, &channel).await
                {
                    tracing::error!(channel = channel.name, "{error}");
                }
            });
        }
    }
}

fn is_over(channel: &Channel) -> bool {
    let state = channel.state();
    match state.role {
        None => since(state.used_at) > IDLE_MS,
        Some(Role::Leaving) => {
            // The others have had this node's last heartbeat, and no longer count on it.
            let has_resigned = state.recorders().all(|node| node != state.node);
            has_resigned
                && state.ledger.slices(0..u64::MAX).all(|(_, tally)| tally.held_segments == 0)
        }
        Some(_) => false,
    }
}
