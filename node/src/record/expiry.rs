//! Ends what has had its time: slices behind the horizon, a finished leave, a channel nobody plays.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::recording::retention::{Elsewhere, Need};
use hindcast_storage::Role;

use crate::{
    api,
    base::{
        clock::{Stopwatch, since, uptime},
        error::Result,
        tasks::{Tasks, every},
    },
    channel::{self, Channel, dispensable},
    membership::{Channels, Enrolment, Remains},
};

const TICK: Duration = Duration::from_millis(500);
/// What is saved of the channel's clock is saved again when it has moved this far.
const DRIFT_MS: u64 = 2000;
/// A horizon that is older than it could be only keeps video for longer. It is saved this often while
/// video comes and goes, and this often otherwise.
const SAVE_MS: [u64; 2] = [60_000, 3_600_000];
/// What the index loses in a crash is rebuilt from the slices and from peers.
const FLUSH_MS: u64 = 5000;
const IDLE_MS: u64 = 10 * 60_000;
/// How long `prune` waits to hear the latest from other members.
const PRUNE_PATIENCE: Duration = Duration::from_secs(3);

#[derive(new)]
pub(crate) struct Expiry {
    tasks: Tasks,
    channels: Arc<Channels>,
    enrolment: Arc<Enrolment>,
}

impl Expiry {
    pub(super) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut tick, mut running) = (every(TICK), Stopwatch::start());
        let (mut saved, mut saved_at, mut kept_from_ms) = (None, uptime(), 0);
        let (mut flushed_at, mut recorders) = (uptime(), Vec::new());
        let (mut stored_bytes, mut saved_bytes) = (0, 0);
        loop {
            tick.tick().await;
            if channel.is_stored() && since(flushed_at) > FLUSH_MS {
                channel.flush_index().await;
                channel.save_roster(&mut recorders).await;
                (flushed_at, stored_bytes) = (uptime(), channel.stored_bytes());
            }
            let (horizon_ms, key, has_drifted) = {
                let mut state = channel.state();
                let revision = state.revision;
                state.slide(running.lap_ms());
                if state.revision != revision {
                    channel.notify();
                }
                let has_drifted = state.clock_lead_ms().abs_diff(state.saved_lead_ms) > DRIFT_MS;
                let key = (state.rulings.digest(), state.settings());
                (state.horizon.time_ms(), key, has_drifted && state.role.is_some())
            };
            let is_stale = |(last_ms, last_key): (u64, _)| {
                last_key != key
                    || horizon_ms + DRIFT_MS < last_ms
                    || stored_bytes > 0
                        && since(saved_at) > SAVE_MS[usize::from(stored_bytes == saved_bytes)]
            };
            if channel.is_stored() && saved.is_none_or(is_stale) {
                let outcome = channel.save_window().await;
                // Rulings that could not be saved hold all the same.
                if !matches!(outcome, Ok(false)) && channel.state().key.is_some() {
                    channel.tell_of_change();
                }
                (saved, saved_at, saved_bytes) =
                    (Some((horizon_ms, key)), uptime(), channel.stored_bytes());
                channel.complain(outcome.map(drop));
            }
            let from_ms = channel.state().kept_from_ms();
            if std::mem::replace(&mut kept_from_ms, from_ms) != from_ms {
                channel.forget_headers(from_ms, Vec::new()).await;
            }
            delete_what_may_go(&channel).await;
            if has_drifted {
                channel.save_or_complain().await;
            }
            if is_over(&channel) {
                channel.await_disk().await;
                let (this, channel) = (self.clone(), channel.clone());
                self.tasks.spawn(async move {
                    let _admin = this.channels.admin.lock().await;
                    if is_over(&channel)
                        && let Err(error) = this.enrolment.forget(&channel, Remains::SetAside).await
                    {
                        tracing::error!(channel = channel.name, "{error}");
                    }
                });
            }
        }
    }

    /// Deletes what is set aside: on every recorder if this node has the key, and otherwise here.
    pub(crate) async fn prune(&self, channel: &Arc<Channel>) -> Result<api::Pruned> {
        // An order holds only under the latest window and clock, and after the last order.
        channel.state().expect_news();
        channel::refresh(channel, PRUNE_PATIENCE).await;
        let before = channel.set_aside_bytes();
        let everywhere = {
            let state = &mut *channel.state();
            state.slide(0);
            state.review_misdated();
            state.horizon.prune(u64::MAX);
            state.release_spares();
            // Or a wider window would bring back the headers without their video.
            state.slide(0);
            let start_ms = state.horizon.time_ms();
            state
                .key
                .as_ref()
                .map(|key| state.rulings.prune(key, &state.descriptor, start_ms))
                .is_some()
        };
        let from_ms = channel.state().kept_from_ms();
        channel.forget_headers(from_ms, Vec::new()).await;
        delete_what_may_go(channel).await;
        channel.save_window().await?;
        if everywhere {
            channel.tell_of_change();
        }
        let set_aside_bytes = channel.set_aside_bytes();
        Ok(api::Pruned {
            id: channel.id.to_string(),
            name: channel.name.clone(),
            pruned_bytes: before.saturating_sub(set_aside_bytes),
            set_aside_bytes,
            everywhere,
        })
    }
}

async fn delete_what_may_go(channel: &Arc<Channel>) {
    for (slice_ms, _) in dispensable(channel, Need::None) {
        channel.release(slice_ms, Need::None, |_| Elsewhere::Unknown).await;
    }
}

fn is_over(channel: &Channel) -> bool {
    let state = channel.state();
    // The others have had this node's last heartbeat, and no longer count on it.
    let has_resigned = state.recorders().all(|node| node != state.node);
    let holds_nothing = || state.ledger.slices(0..u64::MAX).all(|(_, it)| it.held_segments == 0);
    match state.role {
        None => since(state.used_at) > IDLE_MS,
        Some(Role::Leaving) => has_resigned && holds_nothing(),
        Some(Role::Retiring) => has_resigned && (state.is_relieved || holds_nothing()),
        Some(_) => false,
    }
}
