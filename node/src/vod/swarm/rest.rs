//! Runs an item's tasks only while it has work, so that a library at rest costs no timer for each item.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use hindcast_storage::Interest;
use tokio::time::sleep;

use super::Swarms;
use crate::{
    base::clock::uptime,
    net,
    vod::item::{Item, State},
};

/// Items that wake with nobody using them take turns, as each asks all its seeders at once. A turn
/// lasts until the item rests, or this long.
pub(super) const STIRRED_AT_ONCE: usize = 32;
const TURN: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(500);

fn is_in_use(state: &State) -> bool {
    state.is_called || !state.players.is_empty() || state.custody.interest == Interest::Passing
}

pub(super) fn lacks_any(item: &Item, state: &State) -> bool {
    !state.unsaved.is_empty() || !item.wanted(state).is_empty()
}

impl Swarms {
    pub(super) async fn attend(self: Arc<Self>, item: Arc<Item>) {
        let mut changes = item.changed.subscribe();
        let has_work = || {
            let state = item.state();
            is_in_use(&state)
                || state.is_stirred && state.custody.interest == Interest::Share
                || lacks_any(&item, &state)
        };
        // Not `wait_for`, which would lock the state while it holds what `notify` needs.
        let mut until = async |is_so: &(dyn Fn() -> bool + Sync)| {
            while !is_so() && changes.changed().await.is_ok() {}
        };
        loop {
            until(&has_work).await;
            let is_used = || is_in_use(&item.state());
            let turn = tokio::select! {
                biased;
                () = until(&is_used) => None,
                turn = self.turns.acquire() => turn.ok(),
            };
            let give_way = async {
                sleep(TURN).await;
                drop(turn);
                std::future::pending().await
            };
            wake(&mut item.state());
            let work = async {
                tokio::select! {
                    () = self.clone().exchange(item.clone()) => {}
                    () = self.clone().pull(item.clone()) => {}
                    () = self.share(&item) => {}
                    () = give_way => {}
                }
            };
            Box::pin(work).await;
        }
    }

    /// Does for all items what each would need a timer for.
    pub(crate) async fn watch_all(self: Arc<Self>) {
        let mut connected = BTreeSet::new();
        loop {
            sleep(TICK).await;
            let before = std::mem::replace(
                &mut connected,
                self.net.peers().connected().iter().filter_map(net::node_id).collect(),
            );
            let lost: Vec<_> = before.difference(&connected).collect();
            for item in lost.first().into_iter().flat_map(|_| self.library.all()) {
                if lost.iter().any(|node| item.state().roster.placement().offer(node).is_some()) {
                    item.stir();
                }
            }
        }
    }
}

/// Seeders at rest say nothing, so their silence counts from now.
fn wake(state: &mut State) {
    let State { roster, peers, hopeful_at, .. } = state;
    *hopeful_at = uptime();
    roster.refresh(*hopeful_at);
    peers
        .iter_mut()
        .filter(|(node, _)| roster.placement().offer(node).is_some())
        .for_each(|(_, it)| it.heard_at = uptime());
}
