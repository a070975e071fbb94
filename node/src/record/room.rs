//! Makes room on a full node. Nothing is deleted unless that would be enough, as a quota or a
//! reserve can be mistyped too.

use std::{collections::HashMap, sync::Arc};

use hindcast_proto::retention::{Elsewhere, Need};
use hindcast_storage::Priority;

use super::{expiry::dispensable, repair};
use crate::{
    channel::{Channel, State},
    hub::Hub,
};

const ASKED: usize = 32;

fn shortfall(hub: &Hub, bytes: u64, priority: Priority) -> u64 {
    hub.store.shortfall(bytes, priority).unwrap_or(0)
}

/// Deletes video that is set aside, oldest first, until a payload fits. Returns whether it does.
pub(crate) async fn make_room(hub: &Hub, bytes: u64, priority: Priority) -> bool {
    if shortfall(hub, bytes, priority) == 0 {
        return true;
    }
    let (_in_turn, channels) = (hub.making_room.lock().await, hub.joined());
    let of_channel = |channel: &Arc<Channel>| {
        let (slices, channel) = (dispensable(channel, Need::Space), channel.clone());
        slices.into_iter().map(move |(at, size)| (at, size, channel.clone()))
    };
    let mut slices: Vec<_> = channels.iter().flat_map(of_channel).collect();
    slices.sort_by_key(|(slice_ms, ..)| *slice_ms);
    let at_hand = slices.iter().map(|(_, size, _)| size).sum::<u64>() + hub.shelf.set_aside_bytes();
    let wanted = shortfall(hub, bytes, priority);
    if wanted > at_hand {
        // Spare copies go as their owners confirm them, which makes room for later video.
        if channels.iter().map(|it| it.set_aside_bytes()).sum::<u64>() >= wanted {
            channels.iter().for_each(|it| it.state().horizon.release_spares());
        }
        return false;
    }
    while shortfall(hub, bytes, priority) > 0 && hub.shelf.delete_oldest().await {}
    for (slice_ms, _, channel) in slices {
        if shortfall(hub, bytes, priority) == 0 {
            break;
        }
        channel.release(hub, slice_ms, Need::Space, |_| Elsewhere::Unknown).await;
    }
    shortfall(hub, bytes, priority) == 0
}

/// Deletes the oldest slices that another node has and keeps, until new video fits. Returns whether
/// it does.
pub(super) async fn give_up_spares(hub: &Hub, bytes: u64) -> bool {
    let _in_turn = hub.making_room.lock().await;
    let lacking = || shortfall(hub, bytes, Priority::Original);
    if lacking() > hub.store.disk_bytes() / 2 {
        return false;
    }
    let mut spares = Vec::new();
    for channel in hub.joined().into_iter().filter(|_| lacking() > 0) {
        let (keeper, mut slices, tallies, members) = {
            let mut state = channel.state();
            let mut held: Vec<_> = state.ledger.slices(0..u64::MAX).collect();
            held.retain(|(_, tally)| tally.held_segments > 0);
            let slices: Vec<_> =
                held.iter().map(|(at, it)| repair::view(&mut state, *at, it)).collect();
            let owners = slices.iter().flat_map(|it| it.owners.iter().copied());
            let members = std::collections::BTreeSet::from_iter(owners).into_iter().take(ASKED);
            (repair::keeper(&state), slices, HashMap::from_iter(held), members.collect())
        };
        repair::count_replicas(hub, &channel, members, (&mut slices, &tallies)).await;
        let spare = slices.iter().filter(|it| keeper.can_spare(it));
        spares.extend(spare.map(|it| (it.start_ms, tallies[&it.start_ms], channel.clone())));
    }
    if spares.iter().map(|(_, tally, _)| tally.held_bytes).sum::<u64>() < lacking() {
        return false;
    }
    spares.sort_by_key(|(slice_ms, ..)| *slice_ms);
    for (slice_ms, surveyed, channel) in spares {
        if lacking() == 0 {
            break;
        }
        let elsewhere = move |state: &mut State| {
            if state.ledger.tally(slice_ms) != Some(surveyed) {
                return Elsewhere::Unknown;
            }
            let span = state.span_of(slice_ms);
            state.change_offer(|offer| offer.decline(span));
            Elsewhere::OneCopy
        };
        channel.release(hub, slice_ms, Need::NewVideo, elsewhere).await;
    }
    lacking() == 0
}
