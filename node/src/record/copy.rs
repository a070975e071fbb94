//! Stores the copies that a recorder pulls, and turns down those that it cannot.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::{limits, signed::Signed},
    recording::retention::{Elsewhere, Need},
    records::header::Header,
};
use hindcast_storage::{Error as StoreError, Priority, Store};

use super::{live_from, replicas};
use crate::{
    channel::{Channel, Origin, State},
    membership::{Channels, Room},
    net::Net,
};

const ASKED: usize = 32;

#[derive(new)]
pub(crate) struct Copier {
    net: Net,
    store: Arc<Store>,
    channels: Arc<Channels>,
    room: Arc<Room>,
}

impl Copier {
    /// Stores copies of segments of one slice. If that fails, the slice passes to the next closest recorder. Where
    /// all are full, the first owner of new video makes room for it, and the others wait their turn.
    pub(super) async fn keep(
        &self,
        channel: &Arc<Channel>,
        segments: &[(Signed<Header>, Bytes)],
    ) -> bool {
        let Err(error) = self.room.put(channel, segments, Origin::Copy).await else { return true };
        let size = segments.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        let slice_ms = channel.state().slice_of(segments.first().map_or(0, |it| it.0.start_ms));
        let (is_stray, is_first) = {
            let mut state = channel.state();
            note_refusal(&mut state, &error);
            let is_stray = error.is_full() && slice_ms >= live_from(&state) && !state.has_help();
            (is_stray, state.owners(slice_ms).first() == Some(&self.net.node))
        };
        if is_stray && !is_first {
            return false;
        } else if is_stray {
            let store = || self.room.put(channel, segments, Origin::Stray);
            if store().await.is_ok() || self.give_up_spares(size).await && store().await.is_ok() {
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

    /// Deletes the oldest slices that another node has and keeps, until new video fits. Returns whether
    /// it does.
    pub(super) async fn give_up_spares(&self, bytes: u64) -> bool {
        let _in_turn = self.room.turn.lock().await;
        let lacking = || self.room.shortfall(bytes, Priority::Original);
        if lacking() > self.store.disk_bytes() / 2 {
            return false;
        }
        let mut spares = Vec::new();
        for channel in self.channels.joined().into_iter().filter(|_| lacking() > 0) {
            let (keeper, mut slices, tallies, members) = {
                let mut state = channel.state();
                let mut held: Vec<_> = state.ledger.slices(0..u64::MAX).collect();
                held.retain(|(_, tally)| tally.held_segments > 0);
                let slices: Vec<_> =
                    held.iter().map(|(at, it)| replicas::view(&mut state, *at, it)).collect();
                let owners = slices.iter().flat_map(|it| it.owners.iter().copied());
                let members = std::collections::BTreeSet::from_iter(owners).into_iter().take(ASKED);
                (replicas::keeper(&state), slices, HashMap::from_iter(held), members.collect())
            };
            replicas::count_replicas(&channel, members, (&mut slices, &tallies)).await;
            let spare = slices.into_iter().filter(|it| keeper.can_spare(it));
            spares.extend(spare.map(|it| (tallies[&it.start_ms], it, keeper, channel.clone())));
        }
        if spares.iter().map(|(tally, ..)| tally.held_bytes).sum::<u64>() < lacking() {
            return false;
        }
        spares.sort_by_key(|(_, slice, ..)| slice.start_ms);
        for (surveyed, mut slice, keeper, channel) in spares {
            if lacking() == 0 {
                break;
            }
            replicas::test_replicas(&channel, &mut slice).await;
            if !keeper.can_spare(&slice) {
                continue;
            }
            let slice_ms = slice.start_ms;
            let elsewhere = move |state: &mut State| {
                if state.ledger.tally(slice_ms) != Some(surveyed) {
                    return Elsewhere::Unknown;
                }
                let span = state.span_of(slice_ms);
                state.change_offer(|offer| offer.decline(span));
                Elsewhere::OneCopy
            };
            channel.release(slice_ms, Need::NewVideo, elsewhere).await;
        }
        lacking() == 0
    }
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
