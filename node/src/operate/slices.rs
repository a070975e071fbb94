//! Who holds which slice, for `hindcast slices`, the page and the metrics.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use hindcast_proto::{basics::id::NodeId, recording::keeper::Claim};

use crate::{
    api,
    channel::{self, Channel},
    keeping, net,
};

/// A list that is to stay short has no more rows than this.
const ROWS: usize = 600;

pub(super) struct Row {
    pub span: Range<u64>,
    bytes: u64,
    /// Both are in order.
    pub holders: Vec<NodeId>,
    owners: Vec<NodeId>,
}

/// The slices that start within a span, and who holds all of each. Every member is asked now.
pub(super) async fn rows(channel: &Arc<Channel>, span: Range<u64>) -> Vec<Row> {
    channel.learn(span.clone()).await;
    channel::refresh(channel, Duration::from_secs(2)).await;
    let members = Vec::from_iter(channel.state().roster().members().map(|(node, ..)| node));
    let tallies: Vec<_> = channel.state().ledger().slices(span.clone()).collect();
    let ask = async |node| {
        Some((
            node,
            keeping::claims(channel.net(), &channel.gate, node, (span.clone(), None)).await?.0,
        ))
    };
    let mut answers =
        Vec::from_iter(join_all(members.into_iter().map(&ask)).await.into_iter().flatten());
    let mut state = channel.state();
    answers.retain(|(node, _)| !state.keeper().is_discredited(node));
    let unproven = BTreeSet::from_iter(state.keeper().unproven());
    let row = |(start_ms, tally): (u64, hindcast_proto::records::ledger::Tally)| {
        // The newest slice can grow while the members are asked.
        let digests = [Some(tally.digest), state.ledger().tally(start_ms).map(|now| now.digest)];
        let holds = |(node, claims): &&(NodeId, Vec<Claim>)| {
            let claim = claims.binary_search_by_key(&start_ms, |it| it.unit);
            claim.is_ok_and(|at| digests.contains(&Some(claims[at].digest)))
                && !unproven.contains(&(*node, start_ms))
        };
        let others = answers.iter().filter(holds).map(|(node, _)| *node);
        let own = (tally.is_whole() && state.health().can_read(start_ms)).then_some(state.node());
        let (mut holders, mut owners) =
            (Vec::from_iter(others.chain(own)), state.owners(start_ms).to_vec());
        holders.sort();
        owners.sort();
        Row { span: state.span_of(start_ms), bytes: tally.bytes, holders, owners }
    };
    tallies.into_iter().map(row).collect()
}

/// With `is_short`, several neighbours share a row, which has the holders of the one that is worst off.
pub(crate) async fn slices(
    channel: &Arc<Channel>,
    span: Range<u64>,
    is_short: bool,
) -> Vec<api::Slice> {
    let rows = rows(channel, span).await;
    let mut names = HashMap::<NodeId, String>::new();
    let mut ids = |nodes: &[NodeId]| {
        let name = |node: &NodeId| {
            names.entry(*node).or_insert_with(|| net::peer_id(node).to_string()).clone()
        };
        let mut ids: Vec<String> = nodes.iter().map(name).collect();
        ids.sort();
        ids
    };
    let describe = |group: &[Row]| {
        let owned = |row: &Row| row.owners.iter().filter(|it| row.holders.contains(it)).count();
        let worst = group.iter().min_by_key(|it| {
            (it.holders.len().min(it.owners.len()), owned(it), it.holders == it.owners)
        })?;
        Some(api::Slice {
            start_ms: group.first()?.span.start,
            end_ms: group.last()?.span.end,
            count: group.len(),
            key: channel.gate.key.slice_key(worst.span.start).to_string(),
            bytes: group.iter().map(|it| it.bytes).sum(),
            holders: ids(&worst.holders),
            owners: ids(&worst.owners),
        })
    };
    rows.chunks(if is_short { rows.len().div_ceil(ROWS).max(1) } else { 1 })
        .filter_map(describe)
        .collect()
}
