//! Counts the copies of the items that this node has published or seeds.

use std::{ops::Range, sync::Arc, time::Duration};

use hindcast_proto::basics::id::NodeId;
use hindcast_storage::Interest;
use libp2p::PeerId;

use super::Swarms;
use crate::{
    base::clock::{since, uptime},
    net,
    vod::item::Item,
};

/// One item is counted at a time, so a large library costs no more than a small one.
const PAUSE: Duration = Duration::from_secs(1);
/// An item is counted no more often than this: while it has one copy, and otherwise.
const RECOUNT_MS: [u64; 2] = [5000, 30_000];

impl Item {
    /// The fewest durable copies that any block has, here and on the peers that may seed it and that count.
    pub(crate) fn copies(&self, counts: impl Fn(&NodeId) -> bool) -> usize {
        let state = self.state();
        let seeders = Vec::from_iter(
            state.peers.keys().filter(|it| counts(it) && self.gate.may_record(it)).copied(),
        );
        let of_run = |run: Range<u32>| {
            let is_here = state.picker.have().covers(run.clone())
                && state.unsaved.range(run.clone()).next().is_none();
            state.picker.holders(run).filter(|it| seeders.contains(it)).count()
                + usize::from(is_here)
        };
        let runs = self.layout.blocks().flat_map(|(block, _)| self.block_runs(block));
        runs.filter(|run| !run.is_empty()).map(of_run).min().unwrap_or(usize::MAX)
    }

    /// The peers that may have some of it, the likeliest first.
    pub(crate) fn likely_holders(&self) -> Vec<PeerId> {
        let known: Vec<PeerId> = self.state().peers.keys().map(net::peer_id).collect();
        [known, self.net.nearby()].concat()
    }
}

impl Swarms {
    /// Asks peers what they have now.
    pub(crate) async fn count_copies(&self, item: &Item) -> usize {
        let heard = self.survey(item, item.likely_holders()).await;
        if item
            .state()
            .roster
            .members()
            .any(|(node, ..)| node != self.net.node && !heard.contains(&node))
        {
            item.stir();
        }
        item.copies(|node| heard.contains(node))
    }

    pub(crate) async fn count_all(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PAUSE).await;
            let due = |item: Arc<Item>| {
                let state = item.state();
                let is_concerned =
                    state.custody.key.is_some() || state.custody.interest == Interest::Share;
                let is_due = state
                    .counted
                    .is_none_or(|(copies, at)| since(at) > RECOUNT_MS[usize::from(copies > 1)]);
                (is_concerned && is_due).then(|| (state.counted.map(|(_, at)| at), item.clone()))
            };
            if let Some((_, item)) =
                self.library.all().into_iter().filter_map(due).min_by_key(|(at, _)| *at)
            {
                let copies = self.count_copies(&item).await;
                item.state().counted = Some((copies, uptime()));
            }
        }
    }

    /// Whether all of an item can be had, here or from peers.
    pub(crate) async fn is_at_hand(&self, item: Option<&Item>) -> bool {
        let Some(item) = item else { return false };
        item.copies(|_| false) > 0 || self.count_copies(item).await > 0
    }
}
