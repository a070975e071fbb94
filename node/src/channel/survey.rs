//! Asks members what they hold.

use std::{collections::HashMap, ops::Range, time::Duration};

use hindcast_proto::{
    id::NodeId,
    wire::{Holding, Request, Response},
};

use super::Channel;
use crate::net::{self, Prospect};

const DEADLINE: Duration = Duration::from_secs(3);
/// For a peer that was late before, and may be frozen.
const SHORT_DEADLINE: Duration = Duration::from_secs(1);

/// What the other members that answer hold, by slice.
pub(crate) async fn survey(
    channel: &Channel,
    mut nodes: Vec<NodeId>,
    span: Range<u64>,
) -> HashMap<u64, Vec<(NodeId, Holding)>> {
    nodes.sort();
    nodes.dedup();
    let ask = async |node: NodeId| {
        let peer = net::peer_id(&node);
        let deadline = if channel.net.peers().prospect(&peer) == Prospect::Late {
            SHORT_DEADLINE
        } else {
            DEADLINE
        };
        let request = Request::Holdings { channel: channel.id, span: span.clone() };
        let Ok(Response::Holdings(mut holdings)) =
            channel.net.request(peer, request, deadline).await
        else {
            return (node, Vec::new());
        };
        let state = channel.state();
        holdings.retain(|holding| state.ledger.tally(holding.slice_ms).is_some());
        holdings.sort_by_key(|holding| holding.slice_ms);
        holdings.dedup_by_key(|holding| holding.slice_ms);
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
