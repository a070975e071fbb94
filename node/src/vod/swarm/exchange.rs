//! Finds an item's other peers, and swaps news with them: who has what, and who has given what.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    exchange::wire::{Denial, Standing, ask},
};
use hindcast_storage::Interest;
use libp2p::{Multiaddr, PeerId};
use rand::seq::IteratorRandom;

use super::Swarms;
use crate::{
    base::{
        clock::{since, uptime},
        tasks::every,
    },
    net::{self, CONTROL_DEADLINE, Failure},
    vod::item::{Item, Peer, State},
};

const TICK: Duration = Duration::from_millis(200);
/// How often a node that is fetching asks each neighbour.
const EXCHANGE_MS: u64 = 1000;
/// The peers that it asks, and all that it keeps in mind.
const NEIGHBOURS: usize = 12;
const PEERS: usize = 128;
/// A peer that has not been heard for this long is forgotten.
const SILENCE_MS: u64 = 8000;
/// How often more peers are looked for: while some piece is out of reach, and otherwise.
const SEARCH_MS: [u64; 2] = [3000, 20_000];
/// One message in this many names other peers, and it names this many.
const NAMING_ODDS: u32 = 4;
const NAMED: usize = 4;

impl Swarms {
    /// Notes a peer that may have the item.
    pub(crate) fn meet(&self, item: &Item, peer: PeerId) {
        let mut state = item.state();
        if let Some(node) =
            net::node_id(&peer).filter(|node| *node != self.net.node && state.peers.len() < PEERS)
        {
            let new = Peer { heard_at: uptime(), is_heard: false, asked_at: Uptime(0) };
            state.peers.entry(node).or_insert(new);
        }
    }

    /// A peer that is asked on the chance is told nothing, until it has shown that it may watch.
    fn standing(&self, item: &Item, node: &NodeId, is_first: bool) -> Box<Standing> {
        if !item.gate.may_watch(node) && item.state().peers.get(node).is_none_or(|it| !it.is_heard)
        {
            return Box::default();
        }
        let state = item.state();
        // What is only in memory does not count as a copy.
        let mut have = state.picker.have().clone();
        state.unsaved.iter().for_each(|piece| have.remove(*piece..piece + 1));
        let mut standing = Standing {
            have: have.told(),

            givers: state
                .givers
                .iter()
                .map(|(node, bytes)| (*node, *bytes))
                .take(2 * NEIGHBOURS)
                .collect(),
            peers: Vec::new(),
        };
        let count = if is_first {
            4 * NAMED
        } else {
            NAMED * usize::from(rand::random_ratio(1, NAMING_ODDS))
        };
        let named = state
            .peers
            .iter()
            .filter(|(_, it)| it.is_heard)
            .map(|(node, _)| *node)
            .chain(item.keepers(&state))
            .sample(&mut rand::rng(), count);
        drop(state);
        let book = self.net.peers();
        let address = |node| Some((node, book.best_address(&net::peer_id(&node))?.to_vec().into()));
        standing.peers = named.into_iter().filter_map(address).collect();
        Box::new(standing)
    }

    /// Returns whether the peer was heard for the first time.
    fn hear(&self, item: &Item, peer: PeerId, theirs: Standing) -> Option<bool> {
        let (node, now) = (net::node_id(&peer)?, uptime());
        for (other, address) in theirs.peers.into_iter().take(4 * NAMED) {
            self.net.peers().learn(net::peer_id(&other), Multiaddr::try_from(address.to_vec()));
            self.meet(item, net::peer_id(&other));
        }
        self.uploader.hear(node, &theirs.givers);
        self.meet(item, peer);
        let mut state = item.state();
        let known = state.peers.get_mut(&node)?;
        known.heard_at = now;
        let is_first = !std::mem::replace(&mut known.is_heard, true);
        state.picker.hear(node, theirs.have.told());
        item.notify();
        Some(is_first)
    }

    pub(crate) fn answer_swarm(
        &self,
        item: &Item,
        peer: PeerId,
        theirs: Standing,
    ) -> Option<Box<Standing>> {
        forget_silent(&mut item.state());
        Some(self.standing(
            item,
            &net::node_id(&peer)?,
            self.hear(item, peer, theirs).unwrap_or(true),
        ))
    }

    /// Returns whether the peer answered.
    async fn ask(&self, item: &Item, node: NodeId) -> bool {
        let (peer, request) =
            (net::peer_id(&node), ask::Swarm(item.id, self.standing(item, &node, false)));
        match self.net.request(peer, request, CONTROL_DEADLINE).await {
            Ok(theirs) => return self.hear(item, peer, *theirs).is_some(),
            Err(Failure::Denied(Denial::Busy) | Failure::Late) => {}
            answer => {
                if let Err(Failure::Denied(Denial::Refused(_, evidence))) = answer {
                    item.gate.merge(evidence).await;
                }
                let mut state = item.state();
                state.peers.remove(&node);
                state.picker.forget(&node);
            }
        }
        false
    }

    /// Asks some peers what they have, for one who wants to know now. Returns those that answered.
    pub(crate) async fn survey(&self, item: &Item, peers: Vec<PeerId>) -> Vec<NodeId> {
        forget_silent(&mut item.state());
        let mut seen = std::collections::BTreeSet::from([self.net.node]);
        let nodes = peers.iter().filter_map(net::node_id).filter(|node| seen.insert(*node));
        let ask = async |node| {
            tokio::time::timeout(5 * TICK, self.ask(item, node)).await.ok()?.then_some(node)
        };
        let asked: Vec<_> = nodes.take(NEIGHBOURS).map(&ask).collect();
        futures::future::join_all(asked).await.into_iter().flatten().collect()
    }

    /// Tries the connected peers, and those that the DHT names.
    async fn search(self: Arc<Self>, item: Arc<Item>, is_in_reach: bool) {
        self.net
            .nearby()
            .into_iter()
            .filter(|_| !is_in_reach)
            .for_each(|peer| self.meet(&item, peer));
        let mut found = self.net.find_providers(item.gate.key.roster_key()).await;
        while let Some(peer) = found.recv().await {
            self.meet(&item, peer);
        }
    }

    pub(super) async fn exchange(self: Arc<Self>, item: Arc<Item>) {
        let (mut tick, mut asked) = (every(TICK), FuturesUnordered::new());
        let (mut searched_at, mut faded_at) = (None, uptime());
        loop {
            tokio::select! {
                Some(_) = asked.next() => continue,
                _ = tick.tick() => {}
            }
            let mut state = item.state();
            let (is_active, is_in_reach) = needs(&item, &state);
            if is_active
                && searched_at.is_none_or(|at| since(at) > SEARCH_MS[usize::from(is_in_reach)])
            {
                searched_at = Some(uptime());
                item.tasks.spawn(self.clone().search(item.clone(), is_in_reach));
            }
            if since(faded_at) >= EXCHANGE_MS {
                faded_at = uptime();
                state.givers.retain(|_, bytes| std::mem::replace(bytes, *bytes / 10 * 9) > 1000);
            }
            asked.extend(due(&mut state, is_active).into_iter().map(|node| self.ask(&item, node)));
        }
    }
}

/// Whether the node is fetching or about to, and whether all that it wants is within reach.
fn needs(item: &Item, state: &State) -> (bool, bool) {
    let wanted = item.wanted(state);
    let playing = state.players.values().map(|it| item.layout.cell(it.playhead.next(), 0));
    let is_active =
        !wanted.is_empty() || !state.players.is_empty() || since(state.used_at) < SILENCE_MS;
    let is_in_reach =
        wanted.into_iter().take(8).chain(playing).all(|run| state.picker.can_get(run));
    let has_all = state.custody.key.is_some() && state.custody.interest != Interest::Share;
    (is_active && !has_all, is_in_reach && !state.peers.is_empty())
}

fn forget_silent(state: &mut State) {
    let silent: Vec<_> =
        state.peers.extract_if(.., |_, it| since(it.heard_at) > SILENCE_MS).collect();
    silent.iter().for_each(|(node, _)| state.picker.forget(node));
}

/// The peers to ask now.
fn due(state: &mut State, is_active: bool) -> Vec<NodeId> {
    forget_silent(state);
    let mut peers: Vec<_> = state.peers.iter_mut().filter(|_| is_active).collect();
    // Those that have given most stay neighbours, and the rest take turns.
    peers.sort_by_key(|(node, it)| (std::cmp::Reverse(state.givers.get(node)), it.asked_at));
    let asked = peers.extract_if(.., |(_, it)| since(it.asked_at) < EXCHANGE_MS).count();
    peers.truncate(NEIGHBOURS.saturating_sub(asked));
    peers.iter_mut().for_each(|(_, it)| it.asked_at = uptime());
    peers.into_iter().map(|(node, _)| *node).collect()
}
