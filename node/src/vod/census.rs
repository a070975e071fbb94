//! Counts the copies of the items that this node has published or seeds.

use std::{ops::Range, sync::Arc, time::Duration};

use hindcast_proto::id::NodeId;
use hindcast_storage::Interest;
use libp2p::PeerId;

use super::{Item, exchange};
use crate::{
    clock::{since, uptime},
    directory,
    hub::Hub,
    net,
};

/// One item is counted at a time, so a large library costs no more than a small one.
const PAUSE: Duration = Duration::from_secs(1);
/// An item is counted no more often than this: while it has one copy, and otherwise.
const RECOUNT_MS: [u64; 2] = [5000, 30_000];
const TITLES: usize = 3;

impl Item {
    /// The fewest durable copies that any block has, here and on the peers that count.
    pub(super) fn copies(&self, counts: impl Fn(&NodeId) -> bool) -> usize {
        let state = self.state();
        let of_run = |run: Range<u32>| {
            let is_here = state.picker.have().covers(run.clone())
                && state.unsaved.range(run.clone()).next().is_none();
            state.picker.holders(run).filter(&counts).count() + usize::from(is_here)
        };
        let runs = self.layout.blocks().flat_map(|(block, _)| self.block_runs(block));
        runs.filter(|run| !run.is_empty()).map(of_run).min().unwrap_or(usize::MAX)
    }

    /// The peers that may have some of it, the likeliest first.
    pub(super) fn likely_holders(&self, hub: &Hub) -> Vec<PeerId> {
        let known: Vec<PeerId> = self.state().peers.keys().map(net::peer_id).collect();
        [known, directory::nearby(hub)].concat()
    }

    /// Asks peers what they have now.
    pub(super) async fn count_copies(&self, hub: &Hub) -> usize {
        let heard = exchange::survey(hub, self, self.likely_holders(hub)).await;
        self.copies(|node| heard.contains(node))
    }
}

pub(super) async fn run(hub: Arc<Hub>) {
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
            hub.library.all().into_iter().filter_map(due).min_by_key(|(at, _)| *at)
        {
            let copies = item.count_copies(&hub).await;
            item.state().counted = Some((copies, uptime()));
        }
    }
}

/// Names the items that one more failure would lose.
pub(super) fn warning(hub: &Hub) -> Option<String> {
    let mut items = hub.library.all();
    items.retain(|item| item.state().counted.is_some_and(|(copies, _)| copies == 1));
    let mut titles: Vec<String> =
        items.iter().take(TITLES).map(|it| format!("\"{}\"", it.entry().metadata.title)).collect();
    titles.extend((items.len() > TITLES).then(|| format!("and {} more", items.len() - TITLES)));
    titles.first()?;
    Some(format!(
        "items with one copy only: {}; run `hindcast vod seed` on other nodes",
        titles.join(", ")
    ))
}
