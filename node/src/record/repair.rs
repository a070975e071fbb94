//! Copies the past slices that this node owns, and drops those that others have taken over.
//! `hindcast_proto::recording::repair` decides; this carries it out.

use std::{collections::HashMap, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    basics::id::NodeId,
    recording::{
        repair::{Keeper, Pace, Slice},
        retention::{Elsewhere, Need, Verdict},
    },
    records::{ledger::Tally, summary::RECENT_MS},
};
use hindcast_storage::Role;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use super::{
    knows_roster, live_from,
    lookout::Lookout,
    pull::{Job, Puller, ROUND},
    replicas::{count_replicas, keeper, test_replicas, view},
};
use crate::{
    base::{clock::since, tasks::nap},
    channel::{Channel, State},
    net::{self, Net, Prospect},
};

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// Recorders often join and leave in groups. Waiting this long spares copies for the in-between.
const GATHERING_MS: u64 = 1000;

#[derive(new)]
pub(crate) struct Repair {
    net: Net,
    puller: Arc<Puller>,
}

impl Repair {
    pub(super) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut pause, mut lookout) = (PAUSE, Lookout::new());
        loop {
            nap(pause).await;
            pause = match self.round(&channel, &mut lookout).await {
                None => PAUSE,
                Some(true) => PAUSE / 10,
                Some(false) => (pause * 2).clamp(PAUSE, LONGEST_PAUSE),
            };
        }
    }

    /// Returns whether anything moved, or `None` if nothing needs to.
    async fn round(&self, channel: &Arc<Channel>, lookout: &mut Lookout) -> Option<bool> {
        let (keeper, from_ms, (mut slices, tallies), members) = {
            let mut state = channel.state();
            state.role?;
            if !knows_roster(&state) || since(state.roster_changed_at) < GATHERING_MS {
                return None;
            }
            let (keeper, from_ms) = (keeper(&state), lookout.visit(&state));
            let members: Vec<NodeId> = state.roster().members().map(|(node, ..)| node).collect();
            (keeper, from_ms, unsettled(&mut state, keeper, from_ms), members)
        };
        let is_cut_off =
            !slices.is_empty() && members.iter().any(|node| self.is_out_of_reach(node));
        let asked = match slices.iter().any(|slice| keeper.lacks(slice)) {
            true => members,
            false => slices.iter().flat_map(|slice| slice.owners.clone()).collect(),
        };
        count_replicas(channel, asked, (&mut slices, &tallies)).await;
        let paces = set_paces(&mut channel.state(), keeper, from_ms, &slices);
        slices.retain(|slice| paces.get(&slice.start_ms) != Some(&Pace::Wait));
        lookout.come_back(slices.first()?.start_ms);
        let plan = keeper.plan(&slices);
        let find = |slice_ms: &u64| {
            slices.get(slices.binary_search_by_key(slice_ms, |it| it.start_ms).ok()?)
        };
        let spare = plan.release.iter().filter_map(find).cloned().collect();
        let moved = release(channel, keeper, spare, &tallies).await;

        let job = |slice: &Slice, holders| Job {
            slice_ms: slice.start_ms,
            pace: paces[&slice.start_ms],
            holders,
        };
        let holders =
            |slice: &Slice| slice.replicas.iter().map(|it| net::peer_id(&it.node)).collect();
        let direct: Vec<Job> =
            plan.pull.iter().filter_map(find).map(|it| job(it, holders(it))).collect();
        let moved = moved | self.puller.pull(channel, &direct, moved).await;

        // What no member within reach holds may be with one that only others can reach.
        slices
            .retain(|it| is_cut_off && keeper.lacks(it) && it.replicas.iter().all(|it| !it.whole));
        slices.shuffle(&mut rand::rng());
        let distant: Vec<Job> = slices.iter().map(|it| job(it, Vec::new())).collect();
        Some(moved | self.puller.pull(channel, &distant, true).await)
    }

    fn is_out_of_reach(&self, node: &NodeId) -> bool {
        *node != self.net.node
            && self.net.peers().prospect(&net::peer_id(node)) != Prospect::Connected
    }
}

/// The slices from a time on that need anything done.
fn unsettled(state: &mut State, keeper: Keeper, from_ms: u64) -> (Vec<Slice>, HashMap<u64, Tally>) {
    let live_from = live_from(state);
    let (mut slices, mut tallies) = (Vec::new(), HashMap::new());
    for (start_ms, tally) in state.ledger.slices(from_ms..u64::MAX).collect::<Vec<_>>() {
        if if state.owns(start_ms) { tally.is_whole() } else { tally.held_segments == 0 } {
            continue;
        }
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

/// How soon each slice that this node lacks is to be copied. It notes those that wait.
fn set_paces(
    state: &mut State,
    keeper: Keeper,
    from_ms: u64,
    slices: &[Slice],
) -> HashMap<u64, Pace> {
    let pace = |slice: &Slice| {
        let is_recent = state.span_of(slice.start_ms).end + RECENT_MS > state.time_ms();
        let absence = state.roster().stands_in(&keeper.node, slice.start_ms, keeper.replicas);
        (slice.start_ms, slice.pace(is_recent, absence))
    };
    let paces: HashMap<u64, Pace> = slices.iter().filter(|it| keeper.lacks(it)).map(pace).collect();
    state.waiting.split_off(&from_ms);
    state.waiting.extend(paces.iter().filter(|(_, pace)| **pace == Pace::Wait).map(|(at, _)| *at));
    paces
}

/// Lets go of slices that their owners hold and prove. A node that retires keeps them, to set them aside.
async fn release(
    channel: &Arc<Channel>,
    keeper: Keeper,
    slices: Vec<Slice>,
    tallies: &HashMap<u64, Tally>,
) -> bool {
    if channel.state().role == Some(Role::Retiring) {
        let mut state = channel.state();
        let is_safe = |(at, tally): (u64, Tally)| {
            tally.held_segments == 0
                || slices.binary_search_by_key(&at, |it| it.start_ms).is_ok()
                    && tallies.get(&at) == Some(&tally)
        };
        let is_relieved = state.ledger.slices(0..u64::MAX).all(is_safe);
        state.is_relieved = is_relieved;
        return false;
    }
    let (end, mut moved) = (Instant::now() + ROUND, false);
    for mut slice in slices {
        if moved && Instant::now() > end {
            break;
        }
        test_replicas(channel, &mut slice).await;
        let (slice_ms, surveyed) = (slice.start_ms, tallies.get(&slice.start_ms).copied());
        let is_proven = !keeper.plan(&[slice]).release.is_empty();
        let elsewhere = move |state: &mut State| match !state.owns(slice_ms)
            && state.ledger.tally(slice_ms) == surveyed
        {
            true => Elsewhere::AllCopies,
            false => Elsewhere::Unknown,
        };
        moved |= is_proven && channel.release(slice_ms, Need::None, elsewhere).await;
    }
    moved
}
