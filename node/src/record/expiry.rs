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
        tasks::Tasks,
    },
    channel::{self, Channel, dispensable},
    membership::{Channels, Enrolment, Remains},
};

/// The least and the most between two looks. The horizon follows running time, which a [`Stopwatch`] must not miss.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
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
        let (mut alarm, mut running, mut flushed) = (channel.alarm(), Stopwatch::start(), None);
        let (mut saved, mut saved_at, mut kept_from_ms) = (None, uptime(), 0);
        let (mut flushed_at, mut recorders) = (uptime(), Vec::new());
        let (mut stored_bytes, mut saved_bytes) = (0, 0);
        loop {
            let revisions = {
                let state = channel.state();
                Some((state.revision(), state.roster().revision(), state.ledger().changes.count()))
            };
            if channel.is_stored() && since(flushed_at) > FLUSH_MS && flushed != revisions {
                flushed = revisions;
                channel.flush_index().await;
                channel.save_roster(&mut recorders).await;
                (flushed_at, stored_bytes) = (uptime(), channel.stored_bytes());
            }
            let (horizon_ms, key) = {
                let mut state = channel.state();
                state.slide(running.lap_ms());
                (state.horizon_ms(), (state.rulings().digest(), state.settings()))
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
                if !matches!(outcome, Ok(false)) && channel.state().key().is_some() {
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
            if channel.drift_ms() > DRIFT_MS {
                channel.save_or_complain().await;
            }
            if is_over(&channel) && (!channel.has_bookings() || channel.is_diary_passed_on().await)
            {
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
            let is_leaving = channel.state().is_leaving();
            alarm.wait(PAUSES[0], Some(PAUSES[usize::from(!is_leaving)])).await;
        }
    }

    /// Deletes what is set aside: on every recorder if this node has the key, and otherwise here.
    pub(crate) async fn prune(&self, channel: &Arc<Channel>) -> Result<api::Pruned> {
        // An order holds only under the latest window and clock, and after the last order.
        channel.state().expect_news();
        channel::refresh(channel, PRUNE_PATIENCE).await;
        let before = channel.set_aside_bytes();
        let everywhere = channel.state().prune();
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
    let (has_video, state) =
        (channel.has_unwritten() || channel.holds_recordings(), channel.state());
    match state.role() {
        None => channel.idle_ms() > IDLE_MS,
        Some(Role::Leaving | Role::Retiring) => !has_video && state.is_relieved(),
        Some(_) => false,
    }
}
