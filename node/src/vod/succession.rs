//! Keeps an item that was replaced until its replacement is as safe.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{id::NodeId, link::Link};

use super::{Item, exchange, open};
use crate::{directory, hub::Hub, net};

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

impl Item {
    /// The fewest durable copies that any block has, here and on the peers that count.
    fn copies(&self, counts: impl Fn(&NodeId) -> bool) -> usize {
        let state = self.state();
        let of_run = |run: std::ops::Range<u32>| {
            let is_here = state.picker.have().covers(run.clone())
                && state.unsaved.range(run.clone()).next().is_none();
            state.picker.holders(run).filter(&counts).count() + usize::from(is_here)
        };
        let runs = self.layout.blocks().flat_map(|(block, _)| self.block_runs(block));
        runs.filter(|run| !run.is_empty()).map(of_run).min().unwrap_or(usize::MAX)
    }

    fn known_peers(&self) -> Vec<libp2p::PeerId> {
        self.state().peers.keys().map(net::peer_id).collect()
    }
}

/// Whether all of an item can be had, here or from peers.
pub(super) async fn is_at_hand(hub: &Hub, item: Option<&Item>) -> bool {
    let Some(item) = item else { return false };
    if item.copies(|_| false) > 0 {
        return true;
    }
    let heard =
        exchange::survey(hub, item, [item.known_peers(), directory::nearby(hub)].concat()).await;
    item.copies(|node| heard.contains(node)) > 0
}

/// Whether the replacement has as many copies as the old item, or as it asks for, and this node has
/// what it is to keep of it.
async fn is_succeeded(hub: &Arc<Hub>, old: &Item) -> bool {
    let link = Link { channel: old.id, addresses: Vec::new() };
    let Ok(new) = open::latest(hub, link).await else {
        // The replacement has been removed in its turn.
        return open::follow(hub, old.id).is_err();
    };
    let peers = [old.known_peers(), new.known_peers(), directory::nearby(hub)].concat();
    let (_, heard) =
        tokio::join!(exchange::survey(hub, old, peers.clone()), exchange::survey(hub, &new, peers));
    let has_own = {
        let state = new.state();
        new.backlog(&state).all(|run| state.picker.have().covers(run))
    };
    has_own
        && !hub.library.endings.has_bequest(&old.id)
        && new.copies(|node| heard.contains(node))
            >= old.copies(|_| true).clamp(1, new.card.replicas.into())
}

/// Deletes the replaced items that need not be kept any longer. Returns whether any is left.
pub(super) async fn retire(hub: &Arc<Hub>) -> bool {
    let mut is_any_left = false;
    for old in hub.library.where_ended(true).into_iter().filter(|it| it.is_kept()) {
        if !is_succeeded(hub, &old).await {
            is_any_left = true;
        } else if let Err(error) = open::remove(hub, &old).await {
            tracing::error!(item = old.card.title, "{error}");
        } else {
            tracing::info!(item = old.card.title, id = %old.id, "deleted, as its replacement is safe");
        }
    }
    is_any_left
}

pub(super) async fn run(hub: Arc<Hub>) {
    let mut pause = PAUSE;
    loop {
        tokio::time::sleep(pause).await;
        pause = if retire(&hub).await { (pause + PAUSE).min(LONGEST_PAUSE) } else { PAUSE };
    }
}
