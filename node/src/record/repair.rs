//! Copies the past slices that this node owns, and drops those that others have taken over.
//! `hindcast_proto::repair` decides; this carries it out.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    header::Header,
    id::NodeId,
    ledger::Tally,
    repair::{Keeper, Replica, Slice},
};
use hindcast_storage::Role;
use libp2p::PeerId;
use tokio::time::{Instant, sleep};

use crate::{
    channel::{Channel, State},
    clock::since,
    hub::Hub,
    net, replay,
};

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// Recorders often join and leave in groups. Waiting this long spares copies for the in-between.
const SETTLE_MS: u64 = 1000;
/// A plan is followed for this long before copies are counted again.
const ROUND: Duration = Duration::from_secs(3);
const ROUND_SEGMENTS: usize = 4096;
const PULLS_AT_ONCE: usize = 4;
/// With nothing newer, a slice may still grow for this long after its end.
const LATE_SEGMENT_MS: u64 = 5000;

pub(super) async fn run(hub: Arc<Hub>, channel: Arc<Channel>) {
    let mut pause = PAUSE;
    loop {
        sleep(pause).await;
        pause = match round(&hub, &channel).await {
            None => PAUSE,
            Some(true) => PAUSE / 10,
            Some(false) => (pause * 2).clamp(PAUSE, LONGEST_PAUSE),
        };
    }
}

/// The slices that need anything done.
fn unsettled(state: &mut State, keeper: Keeper) -> (Vec<Slice>, HashMap<u64, Tally>) {
    let (live_from, span_ms) = (super::live_from(state), state.settings().slice_ms);
    let newest_ms = state.timeline().newest().map_or(0, |header| header.start_ms);
    let closed_by = newest_ms.max(state.now_ms().saturating_sub(LATE_SEGMENT_MS));
    let mut tallies: HashMap<u64, Tally> = state.ledger.slices(0..u64::MAX).collect();
    let mut slices = Vec::new();
    tallies.retain(|&start_ms, tally| {
        let slice = Slice {
            start_ms,
            owners: state.owners(start_ms).to_vec(),
            held: tally.held_segments > 0,
            whole: tally.is_whole(),
            closed: keeper.leaving
                || start_ms + span_ms <= closed_by
                || !state.was_fed_within(LATE_SEGMENT_MS),
            replicas: Vec::new(),
        };
        let is_unsettled = keeper.lacks(&slice) && start_ms < live_from || keeper.has_spare(&slice);
        slices.extend(is_unsettled.then_some(slice));
        is_unsettled
    });
    (slices, tallies)
}

/// Returns whether anything moved, or `None` if nothing needs to.
async fn round(hub: &Arc<Hub>, channel: &Arc<Channel>) -> Option<bool> {
    let (keeper, (mut slices, tallies), members) = {
        let mut state = channel.state();
        let leaving = state.role? == Role::Leaving;
        if !super::knows_roster(&state) || since(state.roster_changed_at) < SETTLE_MS {
            return None;
        }
        let keeper = Keeper { node: hub.node, replicas: state.settings().replicas, leaving };
        let members: Vec<NodeId> = state.roster().members().map(|(node, ..)| node).collect();
        (keeper, unsettled(&mut state, keeper), members)
    };
    let span = *tallies.keys().min()?..tallies.keys().max()? + 1;
    let lacks_any = slices.iter().any(|slice| keeper.lacks(slice));
    let asked = if lacks_any {
        members
    } else {
        slices.iter().flat_map(|slice| slice.owners.clone()).collect()
    };
    let mut holdings = super::survey(hub, channel, asked, span).await;
    for slice in &mut slices {
        let tally = tallies[&slice.start_ms];
        // Where a segment is lost for good, an owner that has all the rest has enough.
        let is_enough =
            |digest| digest == tally.digest || slice.held && digest == tally.held_digest;
        let replicas = holdings.remove(&slice.start_ms).unwrap_or_default().into_iter();
        slice.replicas = replicas
            .map(|(node, it)| Replica { node, whole: is_enough(it.digest), keeping: it.keeping })
            .collect();
    }
    let plan = keeper.plan(&slices);

    let mut moved = false;
    for slice_ms in plan.release {
        let surveyed = tallies.get(&slice_ms).copied();
        let still = move |state: &mut State| {
            !state.owns(slice_ms) && state.ledger.tally(slice_ms) == surveyed
        };
        moved |= channel.drop_slice(hub, slice_ms, "handed over", still).await;
    }

    let holders =
        |slice: &Slice| slice.replicas.iter().map(|replica| net::peer_id(&replica.node)).collect();
    let holders: HashMap<u64, Vec<PeerId>> =
        slices.iter().map(|slice| (slice.start_ms, holders(slice))).collect();
    let wanted = {
        let state = channel.state();
        let missing = |slice_ms: &u64| {
            state.ledger.missing(*slice_ms).map(|it| (**it).clone()).collect::<Vec<Header>>()
        };
        plan.pull.iter().flat_map(missing).take(ROUND_SEGMENTS).collect::<Vec<_>>()
    };
    let (mut wanted, mut pulls, end) =
        (wanted.into_iter(), FuturesUnordered::new(), Instant::now() + ROUND);
    loop {
        let room = if moved && Instant::now() > end { 0 } else { PULLS_AT_ONCE - pulls.len() };
        pulls.extend(wanted.by_ref().take(room).map(|header| pull(hub, channel, &holders, header)));
        let Some(kept) = pulls.next().await else { break };
        moved |= kept;
    }
    Some(moved)
}

async fn pull(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    holders: &HashMap<u64, Vec<PeerId>>,
    header: Header,
) -> bool {
    let slice_ms = channel.state().settings().slice_of(header.start_ms);
    if !channel.state().owns(slice_ms) {
        return false;
    }
    let holders = holders.get(&slice_ms).cloned().unwrap_or_default();
    match replay::from_holders(hub, channel, &header, holders).await {
        Some(bytes) => super::keep(hub, channel, &header, bytes).await,
        None => false,
    }
}
