//! Keeps entries and endings in step with peers: each is asked when it connects, and when it says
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
    exchange::wire::{Request, Response},
    vod::{catalogue::Entry, item::ItemId},
};
use libp2p::PeerId;
use rand::seq::IteratorRandom;

use super::{hints::HINTS, library::Library};
use crate::{
    base::tasks::{blocking, every},
    net::{CONTROL_DEADLINE, Net},
};

const TICK: Duration = Duration::from_millis(500);
/// In case a hint was lost, a node with items asks one peer this often.
pub(super) const ROUND: Duration = Duration::from_secs(20);
const ASKED_AT_ONCE: usize = 16;
/// The items that one request has room for.
const PAGE: usize = limits::REQUEST_BYTES / 48;

#[derive(new)]
pub(crate) struct News {
    net: Net,
    library: Arc<Library>,
}

impl News {
    pub(crate) fn answer_entries(
        &self,
        node: &NodeId,
        known: &[(ItemId, u64)],
        endings_after: Option<u64>,
    ) -> Response {
        let later = |(id, revision): &(ItemId, u64)| {
            self.library.endings.get(id).or_else(|| {
                let item = self.library.get(id).filter(|it| it.revision() > *revision)?;
                item.gate.may_watch(node).and(item.gate.may_watch(&self.net.node)).ok()?;
                item.entry.lock().clone()
            })
        };
        let (mut entries, mark) =
            endings_after.map(|mark| self.library.endings.after(mark)).unwrap_or_default();
        let mut bytes = 0;
        entries.extend(known.iter().filter_map(later).take_while(|entry| {
            bytes += codec::encode(entry).len();
            bytes < limits::RESPONSE_BYTES / 2
        }));
        Response::Entries(entries, mark)
    }

    /// Takes in what a peer knows better. Returns its entries of items that are not here, and its mark.
    pub(super) async fn ask(
        &self,
        peer: PeerId,
        known: Vec<(ItemId, u64)>,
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
        known: Vec<(ItemId, u64)>,
        endings_after: Option<u64>,
    ) -> Option<(Vec<Signed<Entry>>, u64)> {
        let request = Request::Entries { known, endings_after };
        let Response::Entries(mut entries, mark) =
            self.net.request(peer, request, 2 * CONTROL_DEADLINE).await.ok()?
        else {
            return None;
        };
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
                _ = tick.tick() => {}
            }
            let connected: HashSet<PeerId> = this.net.peers().connected().into_iter().collect();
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
                    let known =
                        this.library.all().iter().map(|it| (it.id, it.revision())).collect();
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
                        .map(|peer| this.net.request(peer, Request::Revised, CONTROL_DEADLINE)),
                );
            }
        }
    }
}
