//! Asks members what they hold.

use std::{collections::HashMap, ops::Range, time::Duration};

use hindcast_proto::{
    basics::id::NodeId,
    exchange::wire::{Holding, Request, Response},
};

use super::Channel;
use crate::net::{self, Prospect};

const DEADLINE: Duration = Duration::from_secs(3);
/// For a peer that was late before, and may be frozen.
const SHORT_DEADLINE: Duration = Duration::from_secs(1);

/// What one member says that it holds, if it answers.
pub(crate) async fn claims(
    channel: &Channel,
    node: NodeId,
    span: Range<u64>,
) -> Option<Vec<Holding>> {
    let peer = net::peer_id(&node);
    let was_late = channel.net.peers().prospect(&peer) == Prospect::Late;
    let request = Request::Holdings { channel: channel.id, span };
    match channel.net.request(peer, request, if was_late { SHORT_DEADLINE } else { DEADLINE }).await
    {
        Ok(Response::Holdings(holdings)) => Some(holdings),
        _ => None,
    }
}

/// What the other members that answer hold, by slice. A copy that has failed a test is not whole.
pub(crate) async fn survey(
    channel: &Channel,
    mut nodes: Vec<NodeId>,
    span: Range<u64>,
) -> HashMap<u64, Vec<(NodeId, Holding)>> {
    nodes.sort();
    nodes.dedup();
    let ask = async |node: NodeId| {
        let mut holdings = claims(channel, node, span.clone()).await.unwrap_or_default();
        let state = channel.state();
        holdings.retain(|holding| state.ledger.tally(holding.slice_ms).is_some());
        holdings.sort_by_key(|holding| holding.slice_ms);
        holdings.dedup_by_key(|holding| holding.slice_ms);
        let is_discredited = state.is_discredited(&node);
        let is_doubted =
            |it: &&mut Holding| is_discredited || state.is_unproven(&node, it.slice_ms);
        holdings.iter_mut().filter(is_doubted).for_each(|it| it.digest = !it.digest);
        (node, holdings)
    };
    let mut by_slice: HashMap<u64, Vec<(NodeId, Holding)>> = HashMap::new();
    for (node, holdings) in futures::future::join_all(nodes.into_iter().map(ask)).await {
        for holding in holdings {
            by_slice.entry(holding.slice_ms).or_default().push((node, holding));
        }
    }
    by_slice
}
