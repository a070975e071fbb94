//! Runs an item's swarm only while it has work, so that a library at rest costs no timer for each item. This
//! also ends an item that nobody plays any more.

use std::{sync::Arc, time::Duration};

use hindcast_storage::Interest;
use tokio::time::sleep;

use super::Swarms;
use crate::{
    base::clock::{since, uptime},
    net,
    vod::{coded, item::Item},
};

const TICK: Duration = Duration::from_secs(1);
const IDLE_MS: u64 = 10 * 60_000;
/// A disk that had no room is not tried again for this long.
const FULL_MS: u64 = 60_000;
const UNUSED_MS: u64 = 10_000;

fn has_work(item: &Item) -> bool {
    let state = item.state();
    let is_used = !state.players.is_empty() || state.is_called && since(state.used_at) < UNUSED_MS;
    is_used
        || state.custody.interest == Interest::Passing
        || !state.unsaved.is_empty()
        || !item.wanted(&state).is_empty()
}

impl Swarms {
    pub(super) async fn attend(self: Arc<Self>, item: Arc<Item>) {
        let mut changes = item.changed.subscribe();
        loop {
            // Not `wait_for`, which would lock the state while it holds what `notify` needs.
            while !has_work(&item) {
                item.state().is_called = false;
                let _ = changes.changed().await;
            }
            item.state().hopeful_at = uptime();
            let keepers = item.keepers(&item.state());
            keepers.iter().for_each(|it| self.meet(&item, net::peer_id(it)));
            let work = async {
                tokio::select! {
                    () = self.clone().exchange(item.clone()) => {}
                    () = self.clone().pull(item.clone()) => {}
                    () = coded::rebuild(&item, &self.shares.shards) => {}
                    () = self.until_idle(&item) => {}
                }
            };
            Box::pin(work).await;
        }
    }

    async fn until_idle(self: &Arc<Self>, item: &Arc<Item>) {
        while has_work(item) {
            sleep(TICK).await;
            if since(item.state().full_at) > FULL_MS && self.store.has_ample_room() {
                item.forget_unsaved();
            }
            let is_over = {
                let state = item.state();
                state.custody.interest == Interest::Passing
                    && state.players.is_empty()
                    && since(state.used_at) > IDLE_MS
            };
            if is_over {
                let (this, item) = (self.clone(), item.clone());
                self.tasks.spawn(async move { drop(this.library.remove(&item).await) });
                return std::future::pending().await;
            }
        }
    }
}
