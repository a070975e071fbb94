//! Describes a channel's slices to the rules in `hindcast_proto::recording::repair`.

use std::{collections::HashMap, sync::Arc};

use hindcast_proto::{
    basics::id::NodeId,
    recording::repair::{Keeper, Replica, Slice},
    records::ledger::Tally,
};

use super::is_closed;
use crate::channel::{self, Channel, State};

/// A slice as this node sees it before it has asked anybody.
pub(super) fn view(state: &mut State, start_ms: u64, tally: &Tally) -> Slice {
    Slice {
        start_ms,
        owners: state.owners(start_ms).to_vec(),
        held: tally.held_segments > 0,
        whole: tally.is_whole(),
        closed: state.is_leaving() || is_closed(state, start_ms),
        replicas: Vec::new(),
    }
}

pub(super) fn keeper(state: &State) -> Keeper {
    Keeper { node: state.node, replicas: state.settings().replicas, leaving: state.is_leaving() }
}

/// Asks members what they hold of some slices, which are in order.
pub(super) async fn count_replicas(
    channel: &Channel,
    asked: Vec<NodeId>,
    (slices, tallies): (&mut [Slice], &HashMap<u64, Tally>),
) {
    let Some((first, last)) = slices.first().zip(slices.last()) else { return };
    let mut holdings = channel::survey(channel, asked, first.start_ms..last.start_ms + 1).await;
    for slice in slices {
        let tally = tallies[&slice.start_ms];
        // Where a segment is lost for good, an owner that has all the rest has enough.
        let is_enough =
            |digest| digest == tally.digest || slice.held && digest == tally.held_digest;
        let replicas = holdings.remove(&slice.start_ms).unwrap_or_default().into_iter();
        slice.replicas = replicas
            .map(|(node, it)| Replica { node, whole: is_enough(it.digest), keeping: it.keeping })
            .collect();
    }
}

/// Leaves of a slice's replicas those that are kept, and that their holders prove now.
pub(super) async fn test_replicas(channel: &Arc<Channel>, slice: &mut Slice) {
    slice.replicas.retain(|it| it.whole && it.keeping);
    let tests =
        slice.replicas.iter().map(|it| channel::challenge(channel, it.node, slice.start_ms));
    let mut proofs = futures::future::join_all(tests).await.into_iter();
    slice.replicas.retain(|_| proofs.next() == Some(channel::Proof::Given));
}
