//! A seeder's share: the blocks that it owns among the seeders, placed and let go of as a channel's
//! slices are. This also scrubs what is stored, and ends an item that nobody plays any more.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    repair::{Keeper, Replica, Slice},
    roster::HEARTBEAT_MS,
    swarm::Have,
};
use hindcast_storage::Interest;

use super::Swarms;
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
/// The most pieces that the scrub reads in a tick.
const SCRUB_PIECES: u64 = 64;

impl Swarms {
    pub(super) async fn share(self: Arc<Self>, item: Arc<Item>) {
        let (mut tick, mut seeding_since, mut scrubbed) = (every(TICK), None, 0.0f64);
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
                let this = self.clone();
                return self.tasks.spawn(async move { drop(this.library.remove(&item).await) });
            }
            // Until it has heard of the others, a seeder would think that every block is its own.
            if interest == Interest::Share
                && since(*seeding_since.get_or_insert_with(uptime)) > HEARTBEAT_MS / 2
            {
                let spare = self.place(&item, &mut item.state());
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

            let count =
                item.layout.run(0..item.layout.units(), item.layout.layers() - 1).end.max(1);
            let step =
                (f64::from(count) / self.scrub_period.as_secs_f64()).min(SCRUB_PIECES as f64);
            for number in
                (scrubbed as u64..(scrubbed + step) as u64).map(|it| (it % u64::from(count)) as u32)
            {
                if item.state().picker.have().contains(number) {
                    item.piece(number).await;
                }
            }
            scrubbed += step;
        }
    }

    /// Works out which blocks this node owns, and returns those that it may drop.
    fn place(&self, item: &Item, state: &mut State) -> Vec<u64> {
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
        let release = keeper.plan(&item.layout.blocks().map(slice).collect::<Vec<_>>()).release;
        if state.owned != owned {
            state.owned = owned;
            item.notify();
        }
        release
    }
}
