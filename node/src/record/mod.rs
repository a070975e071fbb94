//! A recorder's work. Live video has a lane of its own, so that repair cannot starve it.

mod audit;
mod census;
mod copy;
mod expiry;
mod lookout;
mod newest;
mod progress;
mod pull;
mod recovery;
mod redate;
mod regrid;
mod repair;
mod replicas;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use audit::Auditor;
pub(crate) use copy::Copier;
use derive_new::new;
pub(crate) use expiry::Expiry;
use hindcast_proto::recording::roster::HEARTBEAT_MS;
pub(crate) use newest::Newest;
pub(crate) use progress::RepairProgress;
pub(crate) use pull::Puller;
pub(crate) use recovery::Recovery;
pub(crate) use redate::Redater;
pub(crate) use repair::Repair;

use crate::{
    base::clock::since,
    channel::{Channel, State},
};

/// Slices that reach into this much of the newest video belong to the live lane.
const LIVE_SPAN_MS: u64 = 10_000;
/// With nothing newer, a slice may still grow for this long after its end.
const LATE_SEGMENT_MS: u64 = 5000;

#[derive(new)]
pub(crate) struct Recorder {
    newest: Arc<Newest>,
    repair: Arc<Repair>,
    expiry: Arc<Expiry>,
    redater: Arc<Redater>,
    recovery: Arc<Recovery>,
}

impl Recorder {
    /// Starts a recorder's tasks for one channel.
    pub(crate) fn start(self: &Arc<Self>, channel: &Arc<Channel>) {
        channel.tasks.spawn(self.newest.clone().run(channel.clone()));
        channel.tasks.spawn(self.repair.clone().run(channel.clone()));
        channel.tasks.spawn(self.expiry.clone().run(channel.clone()));
        channel.tasks.spawn(census::run(channel.clone()));
        channel.tasks.spawn(self.redater.clone().run(channel.clone()));
        channel.tasks.spawn(self.recovery.clone().run(channel.clone()));
        channel.tasks.spawn(regrid::run(channel.clone()));
    }
}

/// The first slice of the live lane.
fn live_from(state: &State) -> u64 {
    state.slice_of(state.now_ms().saturating_sub(LIVE_SPAN_MS))
}

/// Until it has heard of the others, a recorder would think that every slice is its own.
fn knows_roster(state: &State) -> bool {
    state.greeted || since(state.opened_at) > 2 * HEARTBEAT_MS
}

/// Whether no more segments are expected in a slice.
pub(crate) fn is_closed(state: &State, slice_ms: u64) -> bool {
    let newest_ms = state.timeline().newest().map_or(0, |header| header.start_ms);
    let closed_by = newest_ms.max(state.now_ms().saturating_sub(LATE_SEGMENT_MS));
    state.span_of(slice_ms).end <= closed_by || !state.was_fed_within(LATE_SEGMENT_MS)
}
