//! Copies the past slices that this node owns, and drops those that others have taken over.
//! `hindcast_proto::repair` decides; this carries it out.

use std::{collections::HashMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    header::Header,
    id::NodeId,
    ledger::Tally,
    repair::{Keeper, Slice},
    retention::{Elsewhere, Need, Verdict},
    signed::Signed,
    transfer::Urgency,
};
use hindcast_storage::Role;
use libp2p::PeerId;
use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep};

use super::{
    copy::Copier,
    knows_roster, live_from,
    replicas::{count_replicas, keeper, view},
};
use crate::{
    base::clock::since,
    channel::{Channel, State},
    net::{self, Net, Prospect},
    transfer::Fetcher,
};

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// Recorders often join and leave in groups. Waiting this long spares copies for the in-between.
const SETTLE_MS: u64 = 1000;
/// A plan is followed for this long before copies are counted again.
const ROUND: Duration = Duration::from_secs(3);
const ROUND_SEGMENTS: usize = 4096;
const PULLS_AT_ONCE: usize = 4;

#[derive(new)]
pub(crate) struct Repair {
    net: Net,
    fetcher: Arc<Fetcher>,
    copier: Arc<Copier>,
}

impl Repair {
    pub(super) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let mut pause = PAUSE;
        loop {
            sleep(pause).await;
            pause = match self.round(&channel).await {
                None => PAUSE,
                Some(true) => PAUSE / 10,
                Some(false) => (pause * 2).clamp(PAUSE, LONGEST_PAUSE),
            };
        }
    }

    /// Returns whether anything moved, or `None` if nothing needs to.
    async fn round(self: &Arc<Self>, channel: &Arc<Channel>) -> Option<bool> {
        let (keeper, (mut slices, tallies), members) = {
            let mut state = channel.state();
            state.role?;
            if !knows_roster(&state) || since(state.roster_changed_at) < SETTLE_MS {
                return None;
            }
            let keeper = keeper(&state);
            let members: Vec<NodeId> = state.roster().members().map(|(node, ..)| node).collect();
            (keeper, unsettled(&mut state, keeper), members)
        };
        slices.first()?;
        let is_out_of_reach = |node: &NodeId| {
            *node != self.net.node
                && self.net.peers().prospect(&net::peer_id(node)) != Prospect::Connected
        };
        let is_cut_off = members.iter().any(is_out_of_reach);
        let asked = match slices.iter().any(|slice| keeper.lacks(slice)) {
            true => members,
            false => slices.iter().flat_map(|slice| slice.owners.clone()).collect(),
        };
        count_replicas(channel, asked, (&mut slices, &tallies)).await;
        let plan = keeper.plan(&slices);
        let moved = release(channel, plan.release, &tallies).await;

        let holders = |slice: &Slice| {
            slice.replicas.iter().map(|replica| net::peer_id(&replica.node)).collect()
        };
        let holders: HashMap<u64, Vec<PeerId>> =
            slices.iter().map(|slice| (slice.start_ms, holders(slice))).collect();
        let holders = &holders;
        let direct = |header: Signed<Header>| async move {
            let slice_ms = channel.state().settings().slice_of(header.start_ms);
            let holders = holders.get(&slice_ms).cloned().unwrap_or_default();
            let bytes = self.fetcher.from_holders(channel, &header, holders).await?;
            self.copier.keep(channel, &header, bytes).await.then_some(())
        };
        let moved = moved | pull(channel, &plan.pull, direct, moved).await;

        // What no member within reach holds may be with one that only others can reach.
        slices
            .retain(|it| is_cut_off && keeper.lacks(it) && it.replicas.iter().all(|it| !it.whole));
        slices.shuffle(&mut rand::rng());
        let distant: Vec<u64> = slices.iter().map(|slice| slice.start_ms).collect();
        let indirect = |header: Signed<Header>| async move {
            let bytes = self.fetcher.by_way_of_others(channel, &header, Urgency::Repair).await?;
            self.copier.keep(channel, &header, bytes).await.then_some(())
        };
        Some(moved | pull(channel, &distant, indirect, true).await)
    }
}

/// The slices that need anything done.
fn unsettled(state: &mut State, keeper: Keeper) -> (Vec<Slice>, HashMap<u64, Tally>) {
    let live_from = live_from(state);
    let (mut slices, mut tallies) = (Vec::new(), HashMap::new());
    for (start_ms, tally) in state.ledger.slices(0..u64::MAX).collect::<Vec<_>>() {
        let slice = view(state, start_ms, &tally);
        let may_go = || {
            state.role == Some(Role::Retiring)
                || matches!(state.judge(start_ms, Elsewhere::AllCopies, Need::None), Verdict::Go(_))
        };
        if keeper.lacks(&slice) && start_ms < live_from || keeper.has_spare(&slice) && may_go() {
            slices.push(slice);
            tallies.insert(start_ms, tally);
        }
    }
    (slices, tallies)
}

/// Lets go of slices that their owners hold. A node that retires keeps them, to set them aside.
async fn release(channel: &Arc<Channel>, slices: Vec<u64>, tallies: &HashMap<u64, Tally>) -> bool {
    if channel.state().role == Some(Role::Retiring) {
        let mut state = channel.state();
        let is_safe = |(at, tally): (u64, Tally)| {
            tally.held_segments == 0
                || slices.binary_search(&at).is_ok() && tallies.get(&at) == Some(&tally)
        };
        let is_relieved = state.ledger.slices(0..u64::MAX).all(is_safe);
        state.is_relieved = is_relieved;
        return false;
    }
    let mut moved = false;
    for slice_ms in slices {
        let surveyed = tallies.get(&slice_ms).copied();
        let elsewhere = move |state: &mut State| match !state.owns(slice_ms)
            && state.ledger.tally(slice_ms) == surveyed
        {
            true => Elsewhere::AllCopies,
            false => Elsewhere::Unknown,
        };
        moved |= channel.release(slice_ms, Need::None, elsewhere).await;
    }
    moved
}

/// Gets what is missing of some slices, for one round. Returns whether any came. Until some has,
/// it goes on past the round's end, unless it is hurried.
async fn pull<F: Future<Output = Option<()>>>(
    channel: &Channel,
    slices: &[u64],
    get: impl Fn(Signed<Header>) -> F,
    is_hurried: bool,
) -> bool {
    let wanted: Vec<Signed<Header>> = {
        let state = channel.state();
        slices
            .iter()
            .flat_map(|at| state.ledger.missing(*at))
            .take(ROUND_SEGMENTS)
            .cloned()
            .collect()
    };
    let is_owned = |header: &Signed<Header>| {
        let mut state = channel.state();
        let slice_ms = state.settings().slice_of(header.start_ms);
        state.owns(slice_ms)
    };
    let (mut wanted, mut pulls) = (wanted.into_iter(), FuturesUnordered::new());
    let (end, mut moved) = (Instant::now() + ROUND, false);
    loop {
        while pulls.len() < PULLS_AT_ONCE
            && !((moved || is_hurried) && Instant::now() > end)
            && let Some(header) = wanted.find(is_owned)
        {
            pulls.push(get(header));
        }
        let Some(kept) = pulls.next().await else { return moved };
        moved |= kept.is_some();
    }
}
