//! Keeps items' entries, endings and books in step with peers: each is asked when it connects, and when it says
//! that it has news.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use derive_new::new;
use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    basics::{codec, id::NodeId, limits, signed::Signed},
    exchange::wire::{Question, ask},
    records::access::{Pass, Right},
    vod::{catalogue::Entry, item::ItemId},
};
use libp2p::PeerId;
use rand::seq::IteratorRandom;

use super::{hints::HINTS, item::Item, library::Library};
use crate::{
    access::Gate,
    base::tasks::{blocking, every},
    net::{self, CONTROL_DEADLINE, Net},
};

const TICK: Duration = Duration::from_millis(500);
/// In case a hint was lost, a node with items asks one peer this often.
pub(super) const ROUND: Duration = Duration::from_secs(20);
const ASKED_AT_ONCE: usize = 16;
/// The items that half a request has room for. The other half is for passes.
const PAGE: usize = limits::REQUEST_BYTES / 2 / 56;

/// An item, the revision of its entry, and the digest of its books if it is here.
type Known = (ItemId, u64, Option<u64>);

#[derive(new)]
pub(crate) struct News {
    net: Net,
    library: Arc<Library>,
}

impl News {
    pub(crate) fn answer_entries(
        &self,
        node: &NodeId,
        known: &[Known],
        endings_after: Option<u64>,
    ) -> <ask::Entries as Question>::Answer {
        let may_have = |gate: &Arc<Gate>| gate.may_watch(node) && gate.may_watch(&self.net.node);
        let later = |(id, revision, _): &Known| {
            self.library.endings.get(id).or_else(|| {
                let item = self.library.get(id).filter(|it| it.revision() > *revision)?;
                may_have(&item.gate).then(|| item.entry.lock().clone())?
            })
        };
        let endings_after = endings_after.filter(|_| self.net.peers().company.has(node));
        let (mut entries, mark) =
            endings_after.map(|mark| self.library.endings.after(mark)).unwrap_or_default();
        let mut bytes = 0;
        entries.extend(known.iter().filter_map(later).take_while(|entry| {
            bytes += codec::encode(entry).len();
            bytes < limits::RESPONSE_BYTES / 2
        }));
        let books = |(id, _, digest): &Known| {
            let (gate, digest) = (self.library.get(id)?.gate.clone(), (*digest)?);
            Some((*id, if may_have(&gate) { gate.books(digest) } else { gate.evidence(node) }))
        };
        let books =
            known.iter().filter_map(books).filter(|(_, it)| !it.is_empty()).take_while(|books| {
                bytes += codec::encode(books).len();
                bytes < limits::RESPONSE_BYTES * 3 / 4
            });
        (entries, mark, books.collect())
    }

    /// The passes for some items that no book has. A peer that has restarted has forgotten those.
    fn passes(&self, known: &[Known]) -> Vec<Pass> {
        let (wallet, mut passes, mut bytes) = (self.net.wallet(), Vec::new(), 0);
        let own = known
            .iter()
            .filter(|(.., digest)| digest.is_some())
            .flat_map(|(id, ..)| wallet.passes(*id));
        for pass in own.filter(|it| it.right() == Right::Watch) {
            if !passes.contains(pass) && bytes < limits::REQUEST_BYTES / 3 {
                bytes += codec::encode(pass).len();
                passes.push(pass.clone());
            }
        }
        passes
    }

    /// The items that a peer may know this node to have.
    fn known(&self, peer: &PeerId) -> Vec<Known> {
        let Some(node) = net::node_id(peer) else { return Vec::new() };
        let is_named = self.net.peers().company.is_named(&node);
        let is_known = |it: &Arc<Item>| {
            is_named || !it.gate.passes_of(&node).is_empty() || it.gate.is_public()
        };
        let items = self.library.all().into_iter().filter(is_known);
        items.map(|it| (it.id, it.revision(), Some(it.gate.digest()))).collect()
    }

    /// Takes in what a peer knows better. Returns its entries of items that are not here, and its mark.
    pub(super) async fn ask(
        &self,
        peer: PeerId,
        known: Vec<Known>,
        endings_after: Option<u64>,
    ) -> Option<(Vec<Signed<Entry>>, u64)> {
        let mut pages = known.chunks(PAGE).map(Vec::from);
        let (mut others, mark) =
            self.ask_page(peer, pages.next().unwrap_or_default(), endings_after).await?;
        for page in pages {
            others.extend(self.ask_page(peer, page, None).await?.0);
        }
        Some((others, mark))
    }

    async fn ask_page(
        &self,
        peer: PeerId,
        known: Vec<Known>,
        endings_after: Option<u64>,
    ) -> Option<(Vec<Signed<Entry>>, u64)> {
        let passes = self.passes(&known);
        let request = (ask::Entries { known, endings_after }, passes);
        let (mut entries, mark, books) =
            self.net.request_with(peer, request, 2 * CONTROL_DEADLINE).await.ok()?;
        for (id, books) in books.into_iter().take(PAGE) {
            if let Some(item) = self.library.get(&id) {
                item.gate.merge(books).await;
            }
        }
        entries.truncate(3 * limits::ENDINGS);
        entries.retain(|it| self.library.endings.get(&it.id()).is_none());
        if entries.is_empty() {
            return Some((entries, mark));
        }
        let Some(entries) =
            blocking(|| entries.iter().all(|it| it.is_authentic()).then_some(entries)).await
        else {
            self.net.ban(peer, "a forged entry").await;
            return None;
        };
        let (ended, current): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|it| it.ending.is_some());
        let (mut others, mut outcome) = (Vec::new(), self.library.bury(ended).await);
        for entry in current {
            match self.library.get(&entry.id()) {
                Some(item) => outcome = outcome.and(item.learn(entry).await),
                None => others.push(entry),
            }
        }
        outcome.inspect_err(|error| tracing::error!("{error}")).ok().map(|()| (others, mark))
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (this, hints) = (&self, &self.library.hints);
        let (mut tick, mut round) = (every(TICK), every(ROUND));
        let (mut marks, mut busy) = (HashMap::<PeerId, u64>::new(), HashSet::new());
        let (mut asked, mut told) = (FuturesUnordered::new(), FuturesUnordered::new());
        loop {
            tokio::select! {
                Some((peer, mark)) = asked.next() => {
                    busy.remove(&peer);
                    marks.entry(peer).and_modify(|old| *old = Option::unwrap_or(mark, *old));
                    continue;
                }
                Some(_) = told.next() => continue,
                _ = round.tick() => {
                    let peer = marks.keys().choose(&mut rand::rng()).filter(|_| !this.library.all().is_empty());
                    peer.into_iter().for_each(|peer| hints.hint(*peer));
                }
                () = this.library.gates.has_news.notified() => hints.announce(),
                _ = tick.tick() => {}
            }
            let connected: HashSet<PeerId> = this.net.peers().acquaintances().into_iter().collect();
            marks.retain(|peer, _| connected.contains(peer));
            hints.hinted.lock().retain(|peer| connected.contains(peer));
            // A temporary viewer asks about an item as it opens it, and carries nobody's endings.
            let is_carrier = !this.net.is_temporary;
            for &peer in &connected {
                let has_room = busy.len() < ASKED_AT_ONCE && !busy.contains(&peer);
                if has_room
                    && (hints.hinted.lock().remove(&peer)
                        || is_carrier && !marks.contains_key(&peer))
                {
                    let known = this.known(&peer);
                    let mark = is_carrier.then_some(*marks.entry(peer).or_default());
                    busy.insert(peer);
                    asked.push(
                        async move { (peer, this.ask(peer, known, mark).await.map(|it| it.1)) },
                    );
                }
            }
            if told.len() < HINTS && hints.is_untold.swap(false, Relaxed) {
                told.extend(
                    connected
                        .into_iter()
                        .map(|peer| this.net.request(peer, ask::Revised, CONTROL_DEADLINE)),
                );
            }
        }
    }
}
