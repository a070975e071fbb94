//! Carries out the picker's decisions.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{
    StreamExt,
    future::{AbortHandle, abortable},
    stream::FuturesUnordered,
};
use hindcast_proto::{
    id::NodeId,
    swarm::{Decision, Outcome},
    wire::Response,
};
use tokio::time::sleep;

use super::{Item, item::State};
use crate::{
    clock::{since, uptime},
    hub::Hub,
    net, replay,
};

/// A player that has asked for nothing for this long is forgotten.
const PLAYER_LIFE_MS: u64 = 120_000;
/// Pieces of the backlog that one decision looks at.
const BACKLOG_PIECES: usize = 512;
/// After the disk has failed.
const FAULT_PAUSE: Duration = Duration::from_secs(2);

pub(super) async fn run(hub: Arc<Hub>, item: Arc<Item>) {
    let (mut changes, mut flights) = (item.changed.subscribe(), FuturesUnordered::new());
    let mut handles: HashMap<u32, AbortHandle> = HashMap::new();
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
                    item.notify();
                }
            }
            _ = changes.changed() => item.state().picker.nudge(),
            () = sleep(Duration::from_millis(wait_ms)) => {
                let decision = decide(&item, &mut item.state());
                decision.give_up.iter().filter_map(|piece| handles.remove(piece)).for_each(|it| it.abort());
                for (piece, node) in decision.ask {
                    let (flight, handle) = abortable(fetch(&hub, &item, piece, node));
                    handles.insert(piece, handle);
                    flights.push(flight);
                }
            }
        }
    }
}

/// The backlog waits while anyone is playing, as it would take the link from them.
fn decide(item: &Item, state: &mut State) -> Decision {
    let now = uptime();
    state.players.retain(|_, it| !it.waiting.is_empty() || since(it.used_at) < PLAYER_LIFE_MS);
    let is_idle = |it: &super::item::Player| {
        it.playhead.is_paused(now) || it.playhead.next() >= item.layout.units()
    };
    let wanted = item.wanted(state);
    let mut backlog =
        wanted.iter().filter(|run| state.picker.can_get_any((*run).clone())).peekable();
    if wanted.is_empty() || backlog.peek().is_some() {
        state.hopeful_at = now;
    }
    let room = if state.players.values().all(is_idle) { BACKLOG_PIECES } else { 0 };
    let missing = backlog.cloned().flatten().filter(|piece| !state.picker.have().contains(*piece));
    let rest: Vec<u32> = missing.take(room).collect();
    let players: Vec<_> = state.players.values().map(|player| &player.playhead).collect();
    state.picker.decide(&players, rest.into_iter(), now)
}

async fn fetch(hub: &Hub, item: &Item, number: u32, node: NodeId) -> (u32, NodeId, Outcome) {
    let Some((piece, unit, layer)) = item.layout.piece(number) else {
        return (number, node, Outcome::Refused);
    };
    let peer = net::peer_id(&node);
    hub.download.pass(piece.size).await;
    let Ok(Response::Segment { video }) =
        replay::transfer(hub, peer, item.id, number.into(), piece).await
    else {
        return (number, node, Outcome::Refused);
    };
    let stored = item.put(hub, number, video).await;
    item.state().fault = stored.as_ref().err().map(ToString::to_string);
    if stored.is_ok() {
        tracing::debug!(item = item.card.title, unit, layer, "received from {peer}");
        return (number, node, Outcome::Received);
    }
    sleep(FAULT_PAUSE).await;
    (number, node, Outcome::Refused)
}
