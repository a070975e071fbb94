//! A recorder's work. Live video has a lane of its own, so that repair cannot starve it.

mod census;
mod expiry;
mod live;
mod recovery;
mod redate;
mod repair;
mod room;
mod scrub;
mod survey;

use std::sync::Arc;

use bytes::Bytes;
pub(crate) use expiry::prune;
use hindcast_proto::{header::Header, limits, roster::HEARTBEAT_MS, signed::Signed};
use hindcast_storage::Error as StoreError;
pub(crate) use room::make_room;
pub(crate) use survey::survey;

use crate::{
    channel::{Channel, Origin, State},
    clock::since,
    hub::Hub,
};

/// Slices that reach into this much of the newest video belong to the live lane.
const LIVE_SPAN_MS: u64 = 10_000;
/// With nothing newer, a slice may still grow for this long after its end.
const LATE_SEGMENT_MS: u64 = 5000;

pub(crate) fn start(hub: &Arc<Hub>, channel: &Arc<Channel>) {
    hub.spawn(&channel.stop, live::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, repair::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, expiry::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, census::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, redate::run(hub.clone(), channel.clone()));
    hub.spawn(&channel.stop, recovery::run(hub.clone(), channel.clone()));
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

/// Whether no more segments are expected in a slice.
pub(crate) fn is_closed(state: &State, slice_ms: u64) -> bool {
    let newest_ms = state.timeline().newest().map_or(0, |header| header.start_ms);
    let closed_by = newest_ms.max(state.now_ms().saturating_sub(LATE_SEGMENT_MS));
    state.span_of(slice_ms).end <= closed_by || !state.was_fed_within(LATE_SEGMENT_MS)
}

/// Whether some other recorder has room, as far as is known.
pub(crate) fn has_help(state: &State) -> bool {
    let mut members = state.roster().members();
    members.any(|(node, offer, _)| node != state.node && offer.weight > 0 && !offer.is_full())
}

/// Stores a copy of a segment. If that fails, the slice passes to the next closest recorder. Where
/// all are full, the first owner of new video makes room for it, and the others wait their turn.
async fn keep(hub: &Hub, channel: &Arc<Channel>, header: &Signed<Header>, bytes: Bytes) -> bool {
    let (size, segment) = (bytes.len() as u64, [(header.clone(), bytes)]);
    let Err(error) = channel.put(hub, &segment, Origin::Copy).await else { return true };
    let slice_ms = channel.state().settings().slice_of(header.start_ms);
    let (is_stray, is_first) = {
        let mut state = channel.state();
        note_refusal(&mut state, &error);
        let is_stray = error.is_full() && slice_ms >= live_from(&state) && !has_help(&state);
        (is_stray, state.owners(slice_ms).first() == Some(&hub.node))
    };
    if is_stray && !is_first {
        return false;
    } else if is_stray {
        let store = || channel.put(hub, &segment, Origin::Stray);
        if store().await.is_ok() || room::give_up_spares(hub, size).await && store().await.is_ok() {
            return true;
        }
        let crowded_out = &mut channel.state().health.crowded_out;
        *crowded_out = Some(slice_ms).max(*crowded_out);
    }
    let mut state = channel.state();
    let span = state.span_of(slice_ms);
    state.change_offer(|offer| offer.decline(span));
    false
}

/// Turns down what would fail in the same way: the past that is not here yet, and if the disk takes
/// no writes at all, the future too.
fn note_refusal(state: &mut State, error: &StoreError) {
    let (name, why) = (state.descriptor.name(), error.to_string());
    let (live_from, mut future_ms) = (live_from(state), limits::TIME_MS);
    if !error.is_full() {
        if state.health.write_fault.replace(why).is_none() {
            tracing::error!(
                channel = name,
                "this node cannot write and passes its share on: {error}"
            );
        }
        future_ms = live_from;
    } else if state.health.full.replace((why, matches!(error, StoreError::Quota))).is_none() {
        tracing::warn!(channel = name, "this node is full and passes its share on: {error}");
    }
    let untouched = state.ledger.slices(0..live_from).filter(|(_, tally)| tally.held_segments == 0);
    let mut spans: Vec<_> = untouched.map(|(at, _)| state.span_of(at)).collect();
    // This span is never empty, so the others know that this node has no room.
    spans.push(future_ms..u64::MAX);
    state.change_offer(|offer| spans.into_iter().for_each(|span| offer.decline(span)));
}
