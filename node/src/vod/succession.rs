//! Keeps an item that was replaced until its replacement is as safe.

use std::{sync::Arc, time::Duration};

use hindcast_proto::link::Link;

use super::{Item, exchange, open};
use crate::hub::Hub;

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Whether all of an item can be had, here or from peers.
pub(super) async fn is_at_hand(hub: &Hub, item: Option<&Item>) -> bool {
    let Some(item) = item else { return false };
    item.copies(|_| false) > 0 || item.count_copies(hub).await > 0
}

/// Whether the replacement has as many copies as the old item, or as it asks for, and this node has
/// what it is to keep of it.
async fn is_succeeded(hub: &Arc<Hub>, old: &Item) -> bool {
    let link = Link { channel: old.id, addresses: Vec::new() };
    let Ok(new) = open::latest(hub, link).await else {
        // The replacement has been removed in its turn.
        return open::follow(hub, old.id).is_err();
    };
    let peers = [old.likely_holders(hub), new.likely_holders(hub)].concat();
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
