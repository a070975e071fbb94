//! Keeps entries and endings in step with peers: each is asked when it connects, and when it says
//! that it has news.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    catalogue::Entry,
    codec,
    id::NodeId,
    item::ItemId,
    limits,
    signed::Signed,
    wire::{Request, Response},
};
use hindcast_storage::Interest;
use libp2p::PeerId;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::sync::Notify;

use super::{attachment, endings};
use crate::{error::blocking, hub::Hub, net::CONTROL_DEADLINE};

const TICK: Duration = Duration::from_millis(500);
/// In case a hint was lost, a node with items asks one peer this often.
const ROUND: Duration = Duration::from_secs(20);
const ASKED_AT_ONCE: usize = 16;
const HINTS: usize = 1024;

#[derive(Default)]
pub(crate) struct News {
    hinted: Mutex<HashSet<PeerId>>,
    is_untold: AtomicBool,
    has_come: Notify,
}

impl News {
    pub(crate) fn hint(&self, peer: PeerId) {
        let mut hinted = self.hinted.lock();
        if hinted.len() < HINTS {
            hinted.insert(peer);
        }
    }

    pub(super) fn announce(&self) {
        self.is_untold.store(true, Relaxed);
        self.stir();
    }

    /// Has the slow work done now.
    pub(crate) fn stir(&self) {
        self.has_come.notify_one();
    }
}

pub(crate) fn answer_entries(
    hub: &Hub,
    node: &NodeId,
    known: &[(ItemId, u64)],
    endings_after: Option<u64>,
) -> Response {
    let later = |(id, revision): &(ItemId, u64)| {
        hub.library.endings.get(id).or_else(|| {
            let item = hub.library.get(id).filter(|it| it.revision() > *revision)?;
            item.gate.may_watch(node).and(item.gate.may_watch(&hub.node)).ok()?;
            item.entry.lock().clone()
        })
    };
    let (mut entries, mark) =
        endings_after.map(|mark| hub.library.endings.after(mark)).unwrap_or_default();
    let mut bytes = 0;
    entries.extend(known.iter().filter_map(later).take_while(|entry| {
        bytes += codec::encode(entry).len();
        bytes < limits::RESPONSE_BYTES / 2
    }));
    Response::Entries(entries, mark)
}

/// Takes in what a peer knows better. Returns its entries of items that are not here, and its mark.
pub(super) async fn ask(
    hub: &Hub,
    peer: PeerId,
    known: Vec<(ItemId, u64)>,
    endings_after: Option<u64>,
) -> Option<(Vec<Signed<Entry>>, u64)> {
    let request = Request::Entries { known, endings_after };
    let Response::Entries(mut entries, mark) =
        hub.net.request(peer, request, 2 * CONTROL_DEADLINE).await.ok()?
    else {
        return None;
    };
    entries.truncate(3 * limits::ENDINGS);
    entries.retain(|it| hub.library.endings.get(&it.id()).is_none());
    if entries.is_empty() {
        return Some((entries, mark));
    }
    let Some(entries) =
        blocking(|| entries.iter().all(|it| it.is_authentic()).then_some(entries)).await
    else {
        hub.net.ban(peer, "a forged entry").await;
        return None;
    };
    let (ended, current): (Vec<_>, Vec<_>) =
        entries.into_iter().partition(|it| it.ending.is_some());
    let (mut others, mut outcome) = (Vec::new(), endings::bury(hub, ended).await);
    for entry in current {
        match hub.library.get(&entry.id()) {
            Some(item) => outcome = outcome.and(item.learn(hub, entry).await),
            None => others.push(entry),
        }
    }
    outcome.inspect_err(|error| tracing::error!("{error}")).ok().map(|()| (others, mark))
}

pub(super) async fn run(hub: Arc<Hub>) {
    let (hub, news) = (&hub, &hub.library.news);
    let (mut tick, mut round) = (crate::every(TICK), crate::every(ROUND));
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
                let peer = marks.keys().choose(&mut rand::rng()).filter(|_| !hub.library.all().is_empty());
                peer.into_iter().for_each(|peer| news.hint(*peer));
            }
            _ = tick.tick() => {}
        }
        let connected: HashSet<PeerId> = hub.net.peers().connected().into_iter().collect();
        marks.retain(|peer, _| connected.contains(peer));
        news.hinted.lock().retain(|peer| connected.contains(peer));
        // A temporary viewer asks about an item as it opens it, and carries nobody's endings.
        let is_carrier = !hub.config.temporary;
        for &peer in &connected {
            let has_room = busy.len() < ASKED_AT_ONCE && !busy.contains(&peer);
            if has_room
                && (news.hinted.lock().remove(&peer) || is_carrier && !marks.contains_key(&peer))
            {
                let known = hub.library.all().iter().map(|it| (it.id, it.revision())).collect();
                let mark = is_carrier.then_some(*marks.entry(peer).or_default());
                busy.insert(peer);
                asked.push(async move { (peer, ask(hub, peer, known, mark).await.map(|it| it.1)) });
            }
        }
        if told.len() < HINTS && news.is_untold.swap(false, Relaxed) {
            told.extend(
                connected
                    .into_iter()
                    .map(|peer| hub.net.request(peer, Request::Revised, CONTROL_DEADLINE)),
            );
        }
    }
}

/// The slow work that follows from news: replacements, a seeder's attached files, and meeting
/// others that hold an item.
pub(super) async fn follow_up(hub: Arc<Hub>) {
    let mut whole = HashSet::new();
    loop {
        if let Err(error) = endings::inherit(&hub).await {
            tracing::error!("{error}");
        }
        let mut items = hub.library.all();
        items.retain(|it| it.is_kept() && it.key().is_none());
        whole.retain(|(id, revision)| {
            hub.library.get(id).is_some_and(|it| it.revision() == *revision)
        });
        for item in items.iter().filter(|it| {
            it.state().custody.interest == Interest::Share && it.check_available().is_ok()
        }) {
            let (entry, mut is_whole) = (item.entry(), true);
            for it in
                entry.attachments.iter().filter(|_| !whole.contains(&(item.id, entry.revision)))
            {
                is_whole = is_whole && attachment(&hub, item, &it.name).await.is_ok();
            }
            whole.extend(is_whole.then_some((item.id, entry.revision)));
        }
        let chosen = items.into_iter().choose(&mut rand::rng());
        if tokio::time::timeout(ROUND, hub.library.news.has_come.notified()).await.is_err()
            && let Some(item) = chosen
        {
            hub.discover(item.id).await;
        }
    }
}
