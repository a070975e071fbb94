//! Tests other recorders' copies, one small block at a time, at one pace for the whole node.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::basics::id::NodeId;
use hindcast_storage::Role;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::time::sleep;

use crate::{
    base::clock::{self, since},
    channel::{self, Channel, Proof, State},
    membership::Channels,
    net,
};

/// A test costs the holder 8 KiB of upload. These come this many times in a scrub's period, but
/// within these bounds.
const TESTS: u32 = 120;
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(30)];
/// After a failure, that holder is tested at the quickest pace until it has passed this many times.
const PROBATION: u32 = 8;
/// A copy that has failed is tested again after this long.
const AGAIN_MS: u64 = 5000;

#[derive(new)]
pub(crate) struct Auditor {
    channels: Arc<Channels>,
    scrub_period: Duration,
}

/// An old slice, and another owner that has said that it holds all of it.
fn choose(state: &mut State, suspect: Option<NodeId>) -> Option<(NodeId, u64)> {
    let open_from_ms = state.slice_of(state.now_ms().saturating_sub(60_000));
    let copies = state
        .copies
        .range(..open_from_ms)
        .flat_map(|(at, (_, nodes))| nodes.iter().map(|it| (*it, *at)));
    let untried = |(node, at): &(NodeId, u64)| {
        suspect.is_none_or(|it| it == *node) && !state.is_unproven(node, *at)
    };
    let (node, slice_ms) = copies.filter(untried).choose(&mut rand::rng())?;
    let is_current = state.copies.get(&slice_ms)?.0 == state.ledger.tally(slice_ms)?.digest;
    (is_current && state.owners(slice_ms).contains(&node)).then_some((node, slice_ms))
}

/// Tests one copy. If that fails, it also finds out whether the holder still claims it.
async fn test(channel: &Arc<Channel>, (node, slice_ms): (NodeId, u64)) -> Proof {
    let was_unproven = channel.state().is_unproven(&node, slice_ms);
    let proof = channel::challenge(channel, node, slice_ms).await;
    if proof != Proof::Failed {
        return proof;
    } else if !was_unproven {
        let (peer, slice) = (net::peer_id(&node), clock::spell(slice_ms));
        tracing::warn!(channel = channel.name, %peer, %slice, "a holder cannot prove its copy");
    }
    let claims = channel::claims(channel, node, slice_ms..slice_ms + 1).await;
    let mut state = channel.state();
    let digest = state.ledger.tally(slice_ms).map(|it| it.digest);
    match claims.map(|all| all.iter().any(|it| Some(it.digest) == digest)) {
        Some(true) => drop(state.unproven.entry((node, slice_ms)).and_modify(|it| it.1 = true)),
        // It has noticed, and is counted again once it has fetched what it lost.
        Some(false) => {
            state.unproven.remove(&(node, slice_ms));
            state.copies.entry(slice_ms).and_modify(|(_, nodes)| nodes.retain(|it| *it != node));
        }
        None => {}
    }
    proof
}

impl Auditor {
    pub(crate) async fn run(self: Arc<Self>) {
        let usual = (self.scrub_period / TESTS).clamp(PAUSES[0], PAUSES[1]);
        let mut suspect: Option<(NodeId, u32)> = None;
        loop {
            let mut channels = self.channels.joined();
            let mut has_failures = false;
            for channel in &channels {
                let due = {
                    let state = channel.state();
                    has_failures |= !state.unproven.is_empty();
                    let oldest = state.unproven.iter().min_by_key(|(_, (at, _))| *at);
                    oldest.filter(|(_, (at, _))| since(*at) > AGAIN_MS).map(|(copy, _)| *copy)
                };
                if let Some(copy) = due
                    && test(channel, copy).await == Proof::Open
                {
                    channel.state().note_proof(copy.0, copy.1, false);
                }
            }
            channels.retain(|it| it.state().role == Some(Role::Recorder));
            let channel = channels.choose(&mut rand::rng());
            let copy =
                channel.and_then(|it| choose(&mut it.state(), suspect.map(|(node, _)| node)));
            let failed = match channel.zip(copy) {
                Some((channel, copy)) => {
                    (test(channel, copy).await == Proof::Failed).then_some(copy.0)
                }
                None => None,
            };
            let served = suspect.and_then(|(node, left)| Some((node, left.checked_sub(1)?)));
            suspect = failed.map(|node| (node, PROBATION)).or(served);
            let pause =
                if has_failures { usual.min(Duration::from_millis(AGAIN_MS)) } else { usual };
            sleep(if suspect.is_some() { PAUSES[0] } else { pause }).await;
        }
    }
}
