//! A recorder's work. Live video has a lane of its own, so that repair cannot starve it.

mod expiry;
mod live;
mod repair;
mod scrub;
mod survey;

use std::sync::Arc;

use bytes::Bytes;
use hindcast_proto::{header::Header, roster::HEARTBEAT_MS};
pub(crate) use survey::survey;

use crate::{
    channel::{Channel, State},
    clock::since,
    hub::Hub,
};

/// Slices that reach into this much of the newest video belong to the live lane.
const LIVE_SPAN_MS: u64 = 10_000;

pub(crate) fn start(hub: &Arc<Hub>, channel: &Arc<Channel>) {
    hub.spawn(&channel.stop, live::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, repair::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, expiry::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, scrub::run(hub.clone(), channel.clone()));
}

/// The first slice of the live lane.
fn live_from(state: &State) -> u64 {
    state.settings().slice_of(state.now_ms().saturating_sub(LIVE_SPAN_MS))
}

/// Until it has heard of the others, a recorder would think that every slice is its own.
fn knows_roster(state: &State) -> bool {
    state.greeted || since(state.opened_at) > 2 * HEARTBEAT_MS
}

/// Stores a copy of a segment. With no room for it, the slice passes to the next closest recorder.
async fn keep(hub: &Hub, channel: &Arc<Channel>, header: &Header, bytes: Bytes) -> bool {
    let Err(error) = channel.store_copy(hub, header, bytes).await else { return true };
    if !error.is_full() {
        tracing::error!(channel = channel.name, "{error}");
        return false;
    }
    let mut state = channel.state();
    if !state.offer.is_full() {
        tracing::warn!(
            channel = channel.name,
            "this node is full and passes its share on: {error}"
        );
    }
    // Whatever else it lacks would not fit either.
    let (slice_ms, span_ms) =
        (state.settings().slice_of(header.start_ms), state.settings().slice_ms);
    let untouched = state.ledger.slices(0..u64::MAX).filter(|(_, tally)| tally.held_segments == 0);
    for start_ms in untouched.map(|(start_ms, _)| start_ms).chain([slice_ms]).collect::<Vec<_>>() {
        state.offer.decline(start_ms..start_ms + span_ms);
    }
    state.full = Some(error.to_string());
    let offer = state.offer.clone();
    state.hear_member(hub.node, offer, crate::clock::uptime());
    false
}
