//! A seeder's share: the blocks that it owns among the seeders, placed and let go of as a channel's
//! slices are. This also lets an item rest, and ends one that nobody plays any more.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    recording::{
        repair::{Keeper, Replica, Slice},
        roster::HEARTBEAT_MS,
    },
    vod::swarm::Have,
};
use hindcast_storage::Interest;

use super::{Swarms, rest::lacks_any};
use crate::{
    base::{
        clock::{since, uptime},
        tasks::{blocking, every},
    },
    vod::item::{Item, State},
};

const TICK: Duration = Duration::from_secs(1);
const IDLE_MS: u64 = 10 * 60_000;
/// What a seeder has fetched to play stays for this long.
const PLAYED_MS: u64 = 60_000;
/// A disk that had no room is not tried again for this long.
const FULL_MS: u64 = 60_000;
/// An item rests once nothing has happened to it for this long, and nobody has used it for this long.
const QUIET_MS: u64 = HEARTBEAT_MS + 1000;
const UNUSED_MS: u64 = 10_000;

impl Swarms {
    /// Returns when the item can rest.
    pub(super) async fn share(self: &Arc<Self>, item: &Arc<Item>) {
        let (mut tick, mut seeding_since, mut busy_at) = (every(TICK), None, uptime());
        loop {
            tick.tick().await;
            let (interest, idle_ms) = {
                let state = item.state();
                (
                    state.custody.interest,
                    if state.players.is_empty() { since(state.used_at) } else { 0 },
                )
            };
            item.state().roster.expire(uptime(), self.grace.as_millis() as u64);
            if since(item.state().full_at) > FULL_MS && self.store.has_ample_room() {
                let state = &mut *item.state();
                for piece in std::mem::take(&mut state.unsaved) {
                    state.picker.have_mut().remove(piece..piece + 1);
                }
            }
            if interest == Interest::Passing && idle_ms > IDLE_MS {
                let (this, item) = (self.clone(), item.clone());
                self.tasks.spawn(async move { drop(this.library.remove(&item).await) });
                return std::future::pending().await;
            }
            // Until it has heard of the others, a seeder would think that every block is its own.
            if interest == Interest::Share
                && since(*seeding_since.get_or_insert_with(uptime)) > HEARTBEAT_MS / 2
            {
                let (spare, is_handing_over) = self.place(item, &mut item.state());
                busy_at = if is_handing_over { uptime() } else { busy_at };
                for block in spare {
                    item.block_runs(block)
                        .for_each(|run| item.state().picker.have_mut().remove(run));
                    let store = item.store.clone();
                    if let Err(error) = blocking(move || store.drop_slice(block)).await {
                        tracing::error!(item = item.card.title, "{error}");
                    }
                    tracing::debug!(item = item.card.title, block, "handed over");
                }
            }

            let mut state = item.state();
            let is_used =
                !state.players.is_empty() || state.is_called && since(state.used_at) < UNUSED_MS;
            if std::mem::take(&mut state.is_stirred)
                || is_used
                || interest == Interest::Passing
                || lacks_any(item, &state)
            {
                busy_at = uptime();
            }
            // A seeder that has not answered is waited for, until its blocks pass to others.
            let is_heard =
                |(node, _, at): (_, _, _)| node == self.net.node || since(at) <= QUIET_MS;
            if since(busy_at) > QUIET_MS
                && (interest != Interest::Share || state.roster.members().all(is_heard))
            {
                state.is_called = false;
                return;
            }
        }
    }

    /// Works out which blocks this node owns, and returns those that it may drop, and whether it
    /// holds any that others own.
    fn place(&self, item: &Item, state: &mut State) -> (Vec<u64>, bool) {
        if state.offer.is_full() && state.unsaved.is_empty() && self.store.has_ample_room() {
            state.offer.accept_until(u64::MAX);
        }
        for (block, _) in item.layout.blocks().filter(|_| !state.unsaved.is_empty()) {
            let is_saved = |run: std::ops::Range<u32>| {
                state.picker.have().covers(run.clone()) && state.unsaved.range(run).next().is_none()
            };
            if !state.offer.declines(block) && !item.block_runs(block).all(is_saved) {
                state.offer.decline(block..block + 1);
            }
        }
        let shut_out =
            state.roster.members().map(|(node, ..)| node).filter(|it| !item.gate.may_record(it));
        state.roster.dismiss(&Vec::from_iter(shut_out));
        state.roster.hear(self.net.node, state.offer.clone(), uptime());
        let (keeper, mut owned) = (
            Keeper { node: self.net.node, replicas: item.card.replicas, leaving: false },
            Have::default(),
        );
        let is_played = state.played_at.is_some_and(|at| since(at) < PLAYED_MS);
        let slice = |(block, _)| {
            let replica = |node| {
                let keeping = state.peers.get(node)?.owned.as_ref()?.contains(block as u32);
                let whole = item
                    .block_runs(block)
                    .all(|run| state.picker.holders(run).any(|it| it == *node));
                Some(Replica { node: *node, whole, keeping })
            };
            let owners = state.roster.placement().owners(block, keeper.replicas);
            owned.insert(block as u32..block as u32 + u32::from(owners.contains(&self.net.node)));
            let held =
                item.block_runs(block).flatten().any(|piece| state.picker.have().contains(piece));
            let replicas = owners.iter().filter_map(replica).collect();
            Slice {
                start_ms: block,
                owners: owners.clone(),
                held,
                whole: true,
                closed: !is_played,
                replicas,
            }
        };
        let mut slices: Vec<Slice> = item.layout.blocks().map(slice).collect();
        let release = keeper.plan(&slices).release;
        slices.iter_mut().for_each(|it| it.closed = true);
        if state.owned != owned {
            (state.owned, state.is_stirred) = (owned, true);
            item.notify();
        }
        (release, slices.iter().any(|it| keeper.has_spare(it)))
    }
}
