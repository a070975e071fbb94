//! Carries out the picker's decisions.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{
    StreamExt,
    future::{AbortHandle, abortable},
    stream::FuturesUnordered,
};
use hindcast_proto::{
    basics::id::NodeId,
    exchange::transfer::Urgency,
    vod::swarm::{Decision, Outcome},
};
use tokio::time::sleep;

use super::Swarms;
use crate::{
    base::clock::{since, uptime},
    net::{self, Progress},
    transfer::Order,
    vod::item::{Item, Player, State},
};

/// A player that has asked for nothing for this long is forgotten.
const PLAYER_LIFE_MS: u64 = 120_000;
/// Pieces of the backlog that one decision looks at.
const BACKLOG_PIECES: usize = 512;
/// After the disk has failed.
const FAULT_PAUSE: Duration = Duration::from_secs(2);

impl Swarms {
    pub(super) async fn pull(self: Arc<Self>, item: Arc<Item>) {
        let (mut changes, mut flights) = (item.changed.subscribe(), FuturesUnordered::new());
        let mut handles: HashMap<u32, (AbortHandle, Progress)> = HashMap::new();
        loop {
            let wait_ms = item.state().picker.due_at().since(uptime());
            tokio::select! {
                Some(landed) = flights.next() => {
                    let Ok((piece, node, outcome)) = landed else { continue };
                    handles.remove(&piece);
                    let mut state = item.state();
                    state.picker.settle(piece, outcome, uptime());
                    if outcome == Outcome::Received {
                        let given = state.givers.entry(node).or_default();
                        *given = given.saturating_add(item.layout.size(piece));
                        state.peers.entry(node).and_modify(|it| it.heard_at = uptime());
                        item.notify();
                    }
                }
                _ = changes.changed() => item.state().picker.nudge(),
                () = sleep(Duration::from_millis(wait_ms)) => {
                    let decision = {
                        let mut state = item.state();
                        for (piece, (_, progress)) in &handles {
                            state.picker.hear_progress(*piece, progress.moves().last_at);
                        }
                        decide(&item, &mut state)
                    };
                    decision.give_up.iter().filter_map(|piece| handles.remove(piece)).for_each(|(it, _)| it.abort());
                    for (piece, node) in decision.ask {
                        let progress = Progress::default();
                        let (flight, handle) = abortable(self.fetch(&item, (piece, node), progress.clone()));
                        handles.insert(piece, (handle, progress));
                        flights.push(flight);
                    }
                }
            }
        }
    }

    async fn fetch(
        &self,
        item: &Item,
        (number, node): (u32, NodeId),
        progress: Progress,
    ) -> (u32, NodeId, Outcome) {
        let Some((piece, unit, layer)) = item.layout.piece(number) else {
            return (number, node, Outcome::Refused);
        };
        let peer = net::peer_id(&node);
        self.traffic.download.pass(piece.size, Urgency::Past).await;
        let order = Order { channel: item.id, start_ms: number.into(), piece };
        let Ok(video) = self.asker.piece(peer, order, Urgency::Past, &progress).await else {
            return (number, node, Outcome::Refused);
        };
        let stored = item.put(number, video).await;
        item.state().fault = stored.as_ref().err().map(ToString::to_string);
        if stored.is_ok() {
            tracing::debug!(item = item.card.title, unit, layer, "received from {peer}");
            return (number, node, Outcome::Received);
        }
        sleep(FAULT_PAUSE).await;
        (number, node, Outcome::Refused)
    }
}

/// The backlog waits while anyone is playing, as it would take the link from them.
fn decide(item: &Item, state: &mut State) -> Decision {
    let now = uptime();
    let life_ms = state.linger_ms(PLAYER_LIFE_MS);
    state.players.retain(|_, it| !it.waiting.is_empty() || since(it.used_at) < life_ms);
    let is_idle =
        |it: &Player| it.playhead.is_paused(now) || it.playhead.next() >= item.layout.units();
    let wanted = item.wanted(state);
    let mut backlog =
        wanted.iter().filter(|run| state.picker.can_get_any((*run).clone())).peekable();
    if wanted.is_empty() && state.custody.interest != hindcast_storage::Interest::Share
        || backlog.peek().is_some()
    {
        state.hopeful_at = now;
    }
    let room = if state.players.values().all(is_idle) { BACKLOG_PIECES } else { 0 };
    let missing = backlog.cloned().flatten().filter(|piece| !state.picker.have().contains(*piece));
    let rest: Vec<u32> = missing.take(room).collect();
    let players: Vec<_> = state.players.values().map(|player| &player.playhead).collect();
    state.picker.decide(&players, rest.into_iter(), now)
}
