//! Opens items from peers, by a link, an id or a title.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    catalogue::{Ending, Entry},
    clock::Uptime,
    item::{Card, ItemId, Manifest},
    limits,
    link::Link,
    signed::Signed,
    wire::{Request, Response},
};
use hindcast_storage::{Custody, Interest, Priority};
use libp2p::{Multiaddr, PeerId};

use super::{
    Item, download, entry, exchange, item::MANIFEST_BLOCK, listings::listings, news, share,
    succession,
};
use crate::{
    access,
    clock::{spell, uptime},
    directory::{self, Search},
    error::{Error, Result, blocking},
    hub::Hub,
    net::CONTROL_DEADLINE,
};

/// How many replacements in a row are followed.
const REPLACEMENTS: usize = 256;
/// How long an old item stands in for its replacement before that is looked for again.
const STAND_IN_MS: u64 = 15_000;
/// Of the node's items, this many may be ones that are only being played.
const PASSING_ITEMS: usize = 16;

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

/// The one of some entries that has a title.
fn titled(title: &str, entries: &[Entry]) -> Result<ItemId> {
    let ids: Vec<ItemId> =
        entries.iter().filter(|it| it.metadata.title == title).map(Entry::id).collect();
    match ids[..] {
        [id] => Ok(id),
        [] => {
            let titles: Vec<String> =
                entries.iter().take(20).map(|it| format!("\"{}\"", it.metadata.title)).collect();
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
        None => {
            titled(text, &hub.library.all().iter().map(|item| item.entry()).collect::<Vec<_>>())?
        }
    };
    hub.library.get(&id).ok_or_else(|| {
        Error::NotFound("this node does not have that item; see `hindcast vod list`".into())
    })
}

/// The item that now stands for one.
pub(super) fn follow(hub: &Hub, mut id: ItemId) -> Result<ItemId> {
    for _ in 0..REPLACEMENTS {
        let Some(entry) = hub.library.endings.get(&id) else { return Ok(id) };
        let Some(Ending::Replaced(next)) = entry.ending else {
            return Err(Error::NotFound(format!(
                "its publisher removed that item at {}; see `hindcast vod list`",
                spell(entry.revision)
            )));
        };
        id = next;
    }
    Err(Error::NotFound("that item was replaced too often to follow; get a fresh link".into()))
}

/// The item that a title, an id or a link means, or its replacement.
pub(crate) async fn open(hub: &Arc<Hub>, text: &str) -> Result<Arc<Item>> {
    let own = kept(hub, text);
    let granted = own.is_err().then(|| access::find(hub, text)).flatten();
    let link = match (granted.or(directory::as_link(text)?), own) {
        (Some(link), _) => link,
        (None, Ok(item)) => Link { channel: item.id, addresses: Vec::new() },
        (None, Err(_)) => {
            let mut entries: Vec<Entry> =
                listings(hub).await.into_iter().map(|it| it.entry).collect();
            // The error lists titles, and anybody who may play an open item here can get it.
            let shown = hub.library.all().into_iter().map(|it| (it.is_public(), it.entry()));
            entries.extend(
                shown
                    .filter(|(is_public, it)| *is_public || it.metadata.title == text)
                    .map(|it| it.1),
            );
            Link { channel: titled(text, &entries)?, addresses: Vec::new() }
        }
    };
    let standing_in =
        hub.library.get(&link.channel).filter(|it| uptime() < it.state().stands_in_until);
    let item = match standing_in {
        Some(old) => old,
        None => latest_at_hand(hub, &link).await?,
    };
    item.gate.check_own(hub, &item.card.title)?;
    item.state().used_at = uptime();
    Ok(item)
}

/// A replacement that cannot be had whole leaves the old item in its place.
async fn latest_at_hand(hub: &Arc<Hub>, link: &Link) -> Result<Arc<Item>> {
    let item = latest(hub, link.clone()).await;
    let is_replaced = follow(hub, link.channel).is_ok_and(|id| id != link.channel);
    if !is_replaced || succession::is_at_hand(hub, item.as_deref().ok()).await {
        return item;
    }
    let Ok(old) = here_or_fetched(hub, link).await else { return item };
    old.state().stands_in_until = Uptime(uptime().0 + STAND_IN_MS);
    Ok(old)
}

/// The item that now stands for the one in a link.
pub(super) async fn latest(hub: &Arc<Hub>, mut link: Link) -> Result<Arc<Item>> {
    let mut hops = 0..REPLACEMENTS;
    loop {
        link.channel = follow(hub, link.channel)?;
        match here_or_fetched(hub, &link).await {
            _ if hub.library.endings.has(&link.channel) && hops.next().is_some() => {}
            outcome => return outcome,
        }
    }
}

async fn here_or_fetched(hub: &Arc<Hub>, link: &Link) -> Result<Arc<Item>> {
    let Some(item) = hub.library.get(&link.channel) else { return fetch(hub, link).await };
    directory::dial_all(hub, directory::addresses(link)?);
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

/// An item's card, and its entry if that is not here.
type Head = (Signed<Card>, Option<Signed<Entry>>);

async fn ask_head(hub: &Hub, id: ItemId, peer: PeerId) -> Option<Result<Head>> {
    let card = match hub.net.request(peer, Request::Card(id), CONTROL_DEADLINE).await.ok()? {
        Response::Cards(mut cards) => {
            let card = cards.pop().filter(|card| card.id() == id && card.is_authentic());
            if card.is_none() {
                hub.net.ban(peer, "a forged item").await;
            }
            Some(card?)
        }
        Response::Refused(refusal, None) => {
            return Some(Err(access::refused(hub, &id, None, &refusal)));
        }
        _ => None,
    };
    // An item that is asked for although it has ended stands in for its replacement.
    let was_ended = hub.library.endings.has(&id);
    let entries = news::ask(hub, peer, vec![(id, 0)], None).await.unwrap_or_default().0;
    let entry = entries.into_iter().find(|it| it.id() == id);
    let ended = (!was_ended && hub.library.endings.has(&id)).then(|| "that item has ended".into());
    match ended.or(entry.as_deref().and_then(entry::unavailable)) {
        Some(why) => Some(Err(Error::NotFound(why))),
        None => Some(Ok((card?, entry))),
    }
}

/// Finds the peers that have an item.
pub(super) fn search(hub: &Hub, id: ItemId, addresses: Vec<Multiaddr>) -> Search<'_, Head> {
    Search::new(hub, id, addresses, |hub, id, peer| ask_head(hub, id, peer).boxed())
}

async fn fetch(hub: &Arc<Hub>, link: &Link) -> Result<Arc<Item>> {
    let (id, _searching) = (link.channel, hub.directory.admit_search()?);
    let mut search = search(hub, id, directory::addresses(link)?);
    let (mut fetches, mut is_exhausted, mut awaited) = (FuturesUnordered::new(), false, None);
    // A second peer is brought in when the first stops in the middle of the manifest.
    loop {
        tokio::select! {
            found = search.next_after(awaited), if !is_exhausted => {
                let Some((peer, head)) = found else { is_exhausted = true; continue };
                awaited = Some(peer);
                fetches.push(async move { (super::download::file(hub, peer, id, head.0.manifest).await, peer, head) });
            }
            Some((answer, peer, head)) = fetches.next() => match answer {
                Ok(Response::Segment { video }) => return adopt(hub, head, video, peer).await,
                _ => awaited = None,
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
    (card, entry): Head,
    bytes: bytes::Bytes,
    peer: PeerId,
) -> Result<Arc<Item>> {
    let hub = hub.clone();
    let adopted = hub.tasks.clone().spawn(async move {
        let mut passing = [hub.library.all(), hub.library.where_ended(true)].concat();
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
        follow(&hub, card.id())?;
        let task_hub = hub.clone();
        let create = move || -> Result<Arc<Item>> {
            let manifest = Manifest::read(&card, &bytes).ok_or_else(|| {
                Error::Invalid(
                    "the item's manifest cannot be read; it may need a later Hindcast".into(),
                )
            })?;
            task_hub.shelf.take(&card.id())?;
            let (store, contents) = task_hub.store.item(&card.id())?;
            // A folder that is here already has lost the file that describes it, and was kept.
            let is_kept = !contents.held.is_empty() && !store.is_passing();
            let layers = Interest::Layers(card.layers.len() as u8);
            let interest = if is_kept { layers } else { Interest::Passing };
            let custody = store.custody()?.unwrap_or(Custody { card, interest, key: None });
            match custody.interest {
                Interest::Passing => store.mark_passing()?,
                _ => store
                    .save_custody(&custody)
                    .and_then(|()| store.salvage(MANIFEST_BLOCK).map(drop))?,
            }
            store.put_segment(
                MANIFEST_BLOCK,
                &custody.card.manifest.hash,
                &bytes,
                Priority::Copy,
            )?;
            entry.iter().try_for_each(|entry| store.save_entry(entry))?;
            let held = contents.held.into_iter().collect();
            Ok(Item::new(&task_hub, custody, manifest, Arc::new(store), &held)?)
        };
        let item = blocking(create).await?;
        access::exchange(&hub, &item.gate, peer).await;
        exchange::meet(&hub, &item, peer);
        activate(&hub, item.clone()).await;
        Ok(item)
    });
    adopted.await.unwrap_or_else(|_| Err(Error::Unavailable("the node is stopping".into())))
}
