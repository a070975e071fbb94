//! Keeps count of each slice's copies, by asking who holds it. Only slices that are new, are
//! short of copies, or have spare copies that will go, are asked about often.

use std::{sync::Arc, time::Duration};

use hindcast_proto::basics::id::NodeId;
use hindcast_storage::Role;
use tokio::time::Instant;

use super::lookout::Lookout;
use crate::{
    base::tasks::nap,
    channel::{self, Channel, State},
};

const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// A holder may have lost a slice since it was counted, so this often the next so many are counted again.
const RECOUNT: Duration = Duration::from_secs(600);
const RECOUNTED: usize = 256;
/// Besides the owners, this many members are asked about a slice that the owners lack.
const OTHERS: usize = 32;
/// New video gets this long to reach its owners.
const COPYING_MS: u64 = 4000;

/// Slices, each with its digest.
type Digests = Vec<(u64, u64)>;

/// Those from a time on that have stopped growing.
fn closed(state: &State, from_ms: u64) -> impl Iterator<Item = (u64, u64)> {
    let due_ms = state.now_ms().saturating_sub(COPYING_MS);
    let is_open = move |at: u64| state.span_of(at).end > due_ms && state.was_fed_within(COPYING_MS);
    state
        .ledger
        .slices(from_ms..u64::MAX)
        .filter(move |(at, _)| !is_open(*at))
        .map(|(at, it)| (at, it.digest))
}

/// Asks who holds some slices. Returns whether that has changed.
async fn count(channel: &Channel, slices: Digests) -> bool {
    let Some(((first, _), (last, _))) = slices.first().zip(slices.last()) else { return false };
    let nodes: Vec<NodeId> = {
        let mut state = channel.state();
        let mut nodes = std::collections::BTreeSet::from_iter(state.source);
        if slices.iter().any(|(at, _)| state.copies.contains_key(at)) {
            nodes.extend(state.roster().members().map(|(node, ..)| node).take(OTHERS));
        }
        slices.iter().for_each(|(at, _)| nodes.extend(state.owners(*at)));
        nodes.into_iter().collect()
    };
    let mut holdings = channel::survey(channel, nodes, *first..last + 1).await;
    let (mut state, mut is_news) = (channel.state(), false);
    for (slice_ms, digest) in slices {
        let whole =
            holdings.remove(&slice_ms).into_iter().flatten().filter(|it| it.1.digest == digest);
        let mut holders: Vec<NodeId> = whole.map(|(node, _)| node).collect();
        holders.shrink_to_fit();
        is_news |=
            state.copies.insert(slice_ms, (digest, holders.clone())) != Some((digest, holders));
    }
    is_news
}

pub(super) async fn run(channel: Arc<Channel>) {
    let (mut pause, mut lookout) = (PAUSE, Lookout::new());
    let (mut counted_at, mut recount_from_ms) = (Instant::now(), 0);
    loop {
        nap(pause).await;
        let doubtful: Digests = {
            let state = channel.state();
            let is_concerned =
                state.role.is_some_and(|it| it != Role::Viewer) || state.key.is_some();
            if !is_concerned && !state.aside.has_misdated() {
                continue;
            }
            let wanted = state.possible_copies();
            let slices = closed(&state, lookout.visit(&state));
            slices.filter(|(at, _)| state.copies_of(*at) != Some(wanted)).collect()
        };
        doubtful.first().into_iter().for_each(|(slice_ms, _)| lookout.come_back(*slice_ms));
        let is_settled = doubtful.is_empty();
        pause = if count(&channel, doubtful).await || is_settled {
            PAUSE
        } else {
            (2 * pause).min(LONGEST_PAUSE)
        };
        if counted_at.elapsed() > RECOUNT {
            let mut next: Digests =
                closed(&channel.state(), recount_from_ms).take(RECOUNTED + 1).collect();
            recount_from_ms =
                next.split_off(RECOUNTED.min(next.len())).first().map_or(0, |(at, _)| *at);
            count(&channel, next).await;
            counted_at = Instant::now();
        }
    }
}
