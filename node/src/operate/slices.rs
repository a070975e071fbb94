//! Who holds which slice, for `hindcast slices`, the page and the metrics.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use hindcast_proto::{
    basics::id::NodeId,
    recording::keeper::{Claim, Holding, Stripe},
};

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
    holders: Vec<NodeId>,
    owners: Vec<NodeId>,
    in_bucket: Vec<NodeId>,
    stripe: Option<Stripe>,
    /// How many holders would have to fail for it to be lost.
    copies: usize,
    /// The same, but that a whole set of shards counts as all the copies that were asked for.
    pub worth: usize,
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
        let (unit, node) = (state.held_unit((start_ms, tally)), state.node());
        let copy = |(node, claims): &(NodeId, Vec<Claim>)| {
            let claim =
                Claim::copy_of(claims, start_ms).filter(|it| digests.contains(&Some(it.digest)))?;
            (!unproven.contains(&(*node, start_ms))).then_some((*node, claim.stowage))
        };
        let own = state.keeper().has_copy(&unit).then(|| (node, state.keeper().stowage(start_ms)));
        let copies = BTreeMap::from_iter(answers.iter().filter_map(copy).chain(own));
        let stowed = Vec::from_iter(
            copies
                .iter()
                .filter_map(|(node, it)| Some((*node, it.filter(|it| it.is_there)?.bucket))),
        );
        // One bucket is one copy.
        let count =
            copies.len() - stowed.len() + BTreeSet::from_iter(stowed.iter().map(|it| it.1)).len();

        let own = [(node, state.keeper_mut().claims([unit], false))];
        let mut shards = Holding::all(start_ms, answers.iter().chain(&own));
        shards.retain(|it| {
            it.is_whole
                && Some(it.shard.code.generation) == unit.generation
                && !unproven.contains(&(it.node, start_ms))
        });
        let stripe =
            Stripe::all(&shards).into_iter().max_by_key(|it| (it.is_complete(), it.strength()));
        let mut owners = match state.keeper_mut().is_for_shards(&unit) {
            true => state.keeper_mut().shard_owners(&unit),
            false => state.owners(start_ms).to_vec(),
        };
        owners.sort();
        Row {
            span: state.span_of(start_ms),
            bytes: tally.bytes,
            holders: copies.into_keys().collect(),
            owners,
            in_bucket: stowed.into_iter().map(|it| it.0).collect(),
            copies: count.max(stripe.as_ref().map_or(0, Stripe::strength)),
            worth: count.max(stripe.as_ref().map_or(0, |it| it.worth(state.settings().replicas))),
            stripe,
        }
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
        let worst = group
            .iter()
            .min_by_key(|it| (it.worth.min(it.owners.len()), owned(it), it.holders == it.owners))?;
        let shards = BTreeSet::from_iter(
            worst.stripe.iter().flat_map(|it| &it.holders).map(|it| (it.1, it.0)),
        );
        Some(api::Slice {
            start_ms: group.first()?.span.start,
            end_ms: group.last()?.span.end,
            count: group.len(),
            key: channel.gate.key.slice_key(worst.span.start).to_string(),
            bytes: group.iter().map(|it| it.bytes).sum(),
            holders: ids(&worst.holders),
            owners: ids(&worst.owners),
            in_bucket: ids(&worst.in_bucket),
            parity: worst.stripe.as_ref().map(|it| it.code.parity.to_string()),
            shards: shards
                .into_iter()
                .map(|(number, node)| api::Shard {
                    number: number + 1,
                    holder: ids(&[node]).concat(),
                })
                .collect(),
            copies: worst.copies,
            is_short: worst.worth < channel.state().settings().replicas.into(),
        })
    };
    rows.chunks(if is_short { rows.len().div_ceil(ROWS).max(1) } else { 1 })
        .filter_map(describe)
        .collect()
}
