//! A recording's blocks as units that can have shards, and the playing of those.

use std::{collections::BTreeSet, time::Duration};

use futures::{StreamExt, stream};
use hindcast_proto::{recording::keeper::Keeper, vod::item::Layout};
use hindcast_storage::Error as StoreError;
use tokio::time::timeout;

use super::{
    blocks::WHOLE,
    item::{Item, State},
};
use crate::{
    base::clock::uptime,
    transfer::{Contents, Sharded, Shards, Whereabouts},
};

/// So many units of each player are rebuilt ahead of it, and so many pieces at one time.
const AHEAD: usize = 3;
const PIECES: usize = 16;
const PAUSE: Duration = Duration::from_millis(200);

impl Sharded for Item {
    fn whereabouts(&self, unit: u64) -> Whereabouts {
        let (offer, state) = (self.offer(), self.state());
        let nodes = BTreeSet::from_iter(
            self.keepers(&state).into_iter().chain(state.peers.keys().copied()),
        );
        let (store, policy) = (Some(self.store()), self.room.policy().clone());
        Whereabouts {
            id: self.id,
            unit,
            digest: WHOLE,
            nodes: nodes.into_iter().collect(),
            offer,
            store,
            policy,
            pace: None,
        }
    }

    async fn contents(&self, unit: u64, _: u64) -> Option<Contents> {
        Some(Contents { pieces: self.pieces(unit), papers: None })
    }

    fn change_keeper(&self, change: impl FnOnce(&mut Keeper)) {
        self.with_keeper(change);
    }

    fn refuse(&self, unit: u64, error: &StoreError) {
        self.state().fault = Some(error.to_string());
        self.with_keeper(|it| it.change_offer(uptime(), |offer| offer.decline(unit..unit + 1)));
    }
}

/// The pieces that are wanted next, and that no peer of the swarm has.
fn out_of_reach(item: &Item, state: &State) -> Vec<u32> {
    let units =
        state.players.values().flat_map(|it| (it.playhead.next()..item.layout.units()).take(AHEAD));
    let played = units
        .flat_map(|unit| (0..item.layout.layers()).map(move |layer| item.layout.cell(unit, layer)));
    let mut seen = BTreeSet::new();
    let pieces = played.chain(item.wanted(state)).flatten().take(64 * PIECES);
    pieces
        .filter(|it| !state.picker.can_get(*it..it + 1) && seen.insert(*it))
        .take(PIECES)
        .collect()
}

/// Rebuilds those from shards, while the swarm runs.
pub(super) async fn rebuild(item: &Item, shards: &Shards) {
    let mut changes = item.changed.subscribe();
    loop {
        let (pieces, mut blocks) = {
            let mut state = item.state();
            let is_in_touch = state.peers.values().any(|it| it.is_heard);
            match is_in_touch {
                true => (out_of_reach(item, &state), std::mem::take(&mut state.sought)),
                false => Default::default(),
            }
        };
        let pieces =
            Vec::from_iter(pieces.into_iter().filter_map(|it| Some((it, item.layout.piece(it)?))));
        blocks.extend(pieces.iter().map(|(_, it)| Layout::block_of(it.1)));
        for block in blocks {
            let is_coded = shards.map(&item.whereabouts(block)).await.is_readable();
            let coded = &mut item.state().coded;
            if is_coded && coded.insert(block) || !is_coded && coded.remove(&block) {
                item.notify();
            }
        }
        let fetch = async |(number, (piece, unit, _))| {
            let block =
                Some(Layout::block_of(unit)).filter(|it| item.state().coded.contains(it))?;
            let Some(video) = shards.piece(&item.whereabouts(block), piece).await else {
                item.state().coded.remove(&block);
                return None;
            };
            item.put(number, video).await.ok()?;
            let mut state = item.state();
            state.picker.have_mut().insert(number..number + 1);
            state.hopeful_at = uptime();
            item.notify();
            Some(())
        };
        let fetches = Vec::from_iter(pieces.into_iter().map(&fetch));
        let outcomes: Vec<_> = stream::iter(fetches).buffer_unordered(PIECES / 4).collect().await;
        if outcomes.iter().all(Option::is_none) {
            let _ = timeout(PAUSE, changes.changed()).await;
            tokio::time::sleep(PAUSE / 20).await;
        }
    }
}
