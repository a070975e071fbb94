//! Opens items: from the data folder, or from peers by a link, an id or a title.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    item::{Card, ItemId, Manifest},
    limits,
    link::Link,
    signed::Signed,
    wire::{Request, Response},
};
use hindcast_storage::{Custody, Interest, Priority};
use libp2p::PeerId;
use tokio::{sync::Mutex, time::Instant};

use super::{Item, download, exchange, item::MANIFEST_BLOCK, share, upload};
use crate::{
    access,
    clock::uptime,
    directory::{self, Search},
    error::{Error, Result, blocking},
    hub::Hub,
    net::CONTROL_DEADLINE,
    replay,
};

const LISTING_DEADLINE: Duration = Duration::from_millis(1500);
const LISTING_LIFE: Duration = Duration::from_secs(1);
const KNOWN_ITEMS: usize = 1024;
/// Of the node's items, this many may be ones that are only being played.
const PASSING_ITEMS: usize = 16;

type Cards = BTreeMap<ItemId, (Signed<Card>, PeerId)>;

/// What peers last listed.
#[derive(Default)]
pub(super) struct Listings(Mutex<Option<(Instant, Cards)>>);

/// The items of connected peers, each with one that has it.
pub(super) async fn listings(hub: &Hub) -> Cards {
    let mut heard = hub.library.listings.0.lock().await;
    if let Some((_, cards)) = heard.as_ref().filter(|(at, _)| at.elapsed() < LISTING_LIFE) {
        return cards.clone();
    }
    let known = heard.take().map(|(_, cards)| cards).unwrap_or_default();
    let ask =
        |peer| hub.net.request(peer, Request::Items, LISTING_DEADLINE).map(move |it| (peer, it));
    let answers = futures::future::join_all(directory::nearby(hub).into_iter().map(ask)).await;
    let check = move || {
        let mut cards = Cards::new();
        for (peer, answer) in answers {
            let Ok(Response::Cards(theirs)) = answer else { continue };
            for (id, card) in theirs.into_iter().take(limits::ITEMS).map(|card| (card.id(), card)) {
                let is_known = known.get(&id).is_some_and(|(old, _)| *old == card);
                if cards.len() < KNOWN_ITEMS
                    && !cards.contains_key(&id)
                    && (is_known || card.is_authentic())
                {
                    cards.insert(id, (card, peer));
                }
            }
        }
        cards
    };
    heard.insert((Instant::now(), blocking(check).await)).1.clone()
}

/// Opens the items in the data folder. Drafts, and what was only being played, are deleted.
pub(crate) async fn resume(hub: &Arc<Hub>) -> Result<()> {
    hub.spawn(&hub.stop, upload::run(hub.clone()));
    for id in hub.store.items()? {
        let task_hub = hub.clone();
        let load = move || -> Result<Option<Arc<Item>>> {
            let (store, contents) = task_hub.store.item(&id)?;
            let Some(custody) = store.custody()?.filter(|it| it.interest != Interest::Passing)
            else {
                return Ok(store.delete().map(|()| None)?);
            };
            let bytes =
                store.segment(MANIFEST_BLOCK, &custody.card.manifest.hash)?.unwrap_or_default();
            let manifest = Manifest::read(&custody.card, &bytes)
                .ok_or(Error::Invalid("its manifest is lost".into()))?;
            Ok(Some(Item::new(
                &task_hub,
                custody,
                manifest,
                Arc::new(store),
                &contents.held.into_iter().collect(),
            )?))
        };
        match blocking(load).await {
            Ok(Some(item)) => activate(hub, item).await,
            Ok(None) => {}
            Err(error) => {
                tracing::error!("item {id} stays as it is on disk, but is not in use: {error}")
            }
        }
    }
    Ok(())
}

pub(super) async fn activate(hub: &Arc<Hub>, item: Arc<Item>) {
    hub.library.items.write().insert(item.id, item.clone());
    hub.spawn(&item.stop, exchange::run(hub.clone(), item.clone()));
    hub.spawn(&item.stop, download::run(hub.clone(), item.clone()));
    hub.spawn(&item.stop, share::run(hub.clone(), item.clone()));
    hub.net.provide(item.id.roster_key()).await;
    if item.gate.is_closed() {
        hub.spawn(&item.stop, access::run(hub.clone(), item.gate.clone()));
        hub.net.subscribe(item.id).await;
    }
}

/// Closes an item, and deletes what is stored of it. The caller is not one of its tasks.
pub(crate) async fn remove(hub: &Hub, item: &Item) -> Result<()> {
    let _admin = hub.library.admin.lock().await;
    if item.stop.is_cancelled() {
        return Ok(());
    }
    item.stop.cancel();
    hub.library.items.write().remove(&item.id);
    hub.net.withdraw(item.id.roster_key()).await;
    hub.net.unsubscribe(item.id).await;
    let store = item.store.clone();
    Ok(blocking(move || store.delete()).await?)
}

/// The one of some cards that has a title.
fn titled<'a>(title: &str, cards: impl Iterator<Item = &'a Card> + Clone) -> Result<ItemId> {
    let ids: Vec<ItemId> = cards.clone().filter(|card| card.title == title).map(Card::id).collect();
    match ids[..] {
        [id] => Ok(id),
        [] => {
            let titles: Vec<String> =
                cards.take(20).map(|card| format!("\"{}\"", card.title)).collect();
            let known = if titles.is_empty() { "none".into() } else { titles.join(", ") };
            Err(Error::NotFound(format!(
                "there is no item \"{}\"; give its link, or one of the known titles: {known}",
                title.escape_debug()
            )))
        }
        _ => {
            let ids: Vec<String> = ids.iter().map(ItemId::to_string).collect();
            Err(Error::Conflict(format!(
                "several items have that title; give one of their ids: {}",
                ids.join(", ")
            )))
        }
    }
}

/// An item that this node has open.
pub(crate) fn kept(hub: &Hub, text: &str) -> Result<Arc<Item>> {
    let id = match directory::as_link(text)? {
        Some(link) => link.channel,
        None => titled(text, hub.library.all().iter().map(|item| &*item.card))?,
    };
    hub.library.get(&id).ok_or_else(|| {
        Error::NotFound("this node does not have that item; see `hindcast vod list`".into())
    })
}

/// The item that a title, an id or a link means.
pub(crate) async fn open(hub: &Arc<Hub>, text: &str) -> Result<Arc<Item>> {
    let own = kept(hub, text);
    let granted = own.is_err().then(|| access::find(hub, text)).flatten();
    let link = match (granted.or(directory::as_link(text)?), own) {
        (Some(link), _) => link,
        (None, Ok(item)) => Link { channel: item.id, addresses: Vec::new() },
        (None, Err(_)) => {
            let mut cards: BTreeMap<_, _> =
                listings(hub).await.into_iter().map(|(id, it)| (id, it.0)).collect();
            // The error lists titles, and anybody who may play an open item here can get it.
            let shown = hub
                .library
                .all()
                .into_iter()
                .filter(|it| !it.gate.is_closed() || it.card.title == text);
            cards.extend(shown.map(|item| (item.id, item.card.clone())));
            Link {
                channel: titled(text, cards.values().map(|card| &**card))?,
                addresses: Vec::new(),
            }
        }
    };
    let item = match hub.library.get(&link.channel) {
        Some(item) => {
            directory::dial_all(hub, directory::addresses(&link)?);
            item
        }
        None => fetch(hub, &link).await?,
    };
    item.gate.check_own(hub, &item.card.title)?;
    item.state().used_at = uptime();
    Ok(item)
}

pub(super) fn check_room(hub: &Hub) -> Result<()> {
    (hub.library.all().len() < limits::ITEMS).then_some(()).ok_or_else(|| {
        Error::Conflict(format!(
            "a node keeps {} items; drop one with `hindcast vod remove`",
            limits::ITEMS
        ))
    })
}

async fn ask_card(hub: &Hub, id: ItemId, peer: PeerId) -> Option<Result<Signed<Card>>> {
    let mut cards = match hub.net.request(peer, Request::Card(id), CONTROL_DEADLINE).await.ok()? {
        Response::Cards(cards) => cards,
        Response::Refused(refusal, None) => {
            return Some(Err(access::refused(hub, &id, None, &refusal)));
        }
        _ => return None,
    };
    let card = cards.pop().filter(|card| card.id() == id && card.is_authentic());
    if card.is_none() {
        hub.net.ban(peer, "a forged item").await;
    }
    card.map(Ok)
}

async fn fetch(hub: &Arc<Hub>, link: &Link) -> Result<Arc<Item>> {
    let (id, _searching) = (link.channel, hub.directory.admit_search()?);
    let mut search = Search::new(hub, id, directory::addresses(link)?, |hub, id, peer| {
        ask_card(hub, id, peer).boxed()
    });
    let (mut fetches, mut is_exhausted, mut next_turn) =
        (FuturesUnordered::new(), false, Instant::now());
    // A second peer is brought in when the first is slow to hand over the manifest.
    loop {
        tokio::select! {
            found = async { tokio::time::sleep_until(next_turn).await; search.next().await }, if !is_exhausted => {
                let Some((peer, card)) = found else { is_exhausted = true; continue };
                next_turn = Instant::now() + Duration::from_secs(1);
                fetches.push(async move { (replay::transfer(hub, peer, id, u64::MAX, card.manifest).await, peer, card) });
            }
            Some((answer, peer, card)) = fetches.next() => match answer {
                Ok(Response::Segment { video }) => return adopt(hub, card, video, peer).await,
                _ => next_turn = Instant::now(),
            },
            else => break,
        }
    }
    if let Some(refusal) = search.refusal.take() {
        return Err(refusal);
    }
    let failures = Some(search.failures.join(", ")).filter(|it| !it.is_empty());
    let failures = failures.map(|it| format!(" (no answer from {it})")).unwrap_or_default();
    Err(Error::NotFound(format!(
        "nobody within reach seeds that item{failures}; get a fresh link from `hindcast vod list` on a node that has it"
    )))
}

/// Makes a folder for an item that a peer has described. It runs to its end, whatever the caller does.
async fn adopt(
    hub: &Arc<Hub>,
    card: Signed<Card>,
    bytes: bytes::Bytes,
    peer: PeerId,
) -> Result<Arc<Item>> {
    let hub = hub.clone();
    let adopted = hub.tasks.clone().spawn(async move {
        let mut passing = hub.library.all();
        passing.retain(|item| item.state().custody.interest == Interest::Passing);
        passing.sort_by_cached_key(|item| item.state().used_at);
        if passing.len() >= PASSING_ITEMS {
            remove(&hub, &passing[0]).await?;
        }
        let _admin = hub.library.admin.lock().await;
        if let Some(item) = hub.library.get(&card.id()) {
            return Ok(item);
        }
        check_room(&hub)?;
        let task_hub = hub.clone();
        let create = move || -> Result<Arc<Item>> {
            let manifest = Manifest::read(&card, &bytes).ok_or_else(|| {
                Error::Invalid(
                    "the item's manifest cannot be read; it may need a later Hindcast".into(),
                )
            })?;
            let (store, contents) = task_hub.store.item(&card.id())?;
            store.put_segment(MANIFEST_BLOCK, &card.manifest.hash, &bytes, Priority::Copy)?;
            let custody = Custody { card, interest: Interest::Passing, key: None };
            Ok(Item::new(
                &task_hub,
                custody,
                manifest,
                Arc::new(store),
                &contents.held.into_iter().collect(),
            )?)
        };
        let item = blocking(create).await?;
        access::exchange(&hub, &item.gate, peer).await;
        exchange::meet(&hub, &item, peer);
        activate(&hub, item.clone()).await;
        Ok(item)
    });
    adopted.await.unwrap_or_else(|_| Err(Error::Unavailable("the node is stopping".into())))
}
