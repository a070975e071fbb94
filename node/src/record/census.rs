//! Keeps count of each slice's copies, by asking who holds it. Only slices that are new, or that
//! were short of copies, are asked about often.

use std::{sync::Arc, time::Duration};

use hindcast_proto::id::NodeId;
use hindcast_storage::Role;
use tokio::time::{Instant, sleep};

use crate::channel::{self, Channel, State};

const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// A holder may have lost a slice since it was counted.
const RECOUNT: Duration = Duration::from_secs(600);
/// Besides the owners, this many members are asked about a slice that the owners lack.
const OTHERS: usize = 32;
/// New video gets this long to reach its owners.
const COPYING_MS: u64 = 4000;

/// The slices to ask about, each with its digest, and whom to ask.
fn questions(state: &mut State, all: bool) -> (Vec<(u64, u64)>, Vec<NodeId>) {
    let (wanted, due_ms) = (state.possible_copies(), state.now_ms().saturating_sub(COPYING_MS));
    let is_open = |at: &u64| state.span_of(*at).end > due_ms && state.was_fed_within(COPYING_MS);
    let slices = state.ledger.slices(0..u64::MAX).filter(|(at, _)| !is_open(at));
    let doubtful =
        slices.filter(|(at, _)| all || state.copies_of(*at).is_none_or(|it| it < wanted));
    let slices: Vec<(u64, u64)> = doubtful.map(|(at, tally)| (at, tally.digest)).collect();
    let mut nodes = Vec::from_iter(state.source);
    if slices.iter().any(|(at, _)| state.copies.contains_key(at)) {
        nodes.extend(state.roster().members().map(|(node, ..)| node).take(OTHERS));
    }
    slices.iter().for_each(|(at, _)| nodes.extend(state.owners(*at)));
    (slices, nodes)
}

pub(super) async fn run(channel: Arc<Channel>) {
    let (mut pause, mut counted_at) = (PAUSE, Instant::now());
    loop {
        sleep(pause).await;
        let all = counted_at.elapsed() > RECOUNT;
        let (slices, nodes) = {
            let mut state = channel.state();
            let is_concerned =
                state.role.is_some_and(|it| it != Role::Viewer) || state.key.is_some();
            match is_concerned || state.aside.has_misdated() {
                true => questions(&mut state, all),
                false => continue,
            }
        };
        let Some(((first, _), (last, _))) = slices.first().zip(slices.last()) else {
            pause = PAUSE;
            continue;
        };
        let mut holdings = channel::survey(&channel, nodes, *first..last + 1).await;
        let (mut state, mut is_news) = (channel.state(), false);
        for (slice_ms, digest) in slices {
            let whole =
                holdings.remove(&slice_ms).into_iter().flatten().filter(|it| it.1.digest == digest);
            let count = (digest, whole.map(|(node, _)| node).collect());
            is_news |= state.copies.insert(slice_ms, count.clone()) != Some(count);
        }
        pause = if is_news { PAUSE } else { (2 * pause).min(LONGEST_PAUSE) };
        counted_at = if all { Instant::now() } else { counted_at };
    }
}
