//! Turns what a user calls a channel into the channel, asking peers where need be.

mod search;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    access::Access,
    id::ChannelId,
    limits,
    link::Link,
    wire::{Listing, Request, Response},
};
use libp2p::{Multiaddr, PeerId};
pub(crate) use search::Search;
use tokio::{
    sync::{Mutex, Semaphore, SemaphorePermit},
    time::{Instant, sleep},
};

use crate::{
    access,
    channel::{self, Channel},
    clock::uptime,
    error::{Error, Result},
    hub::Hub,
};

/// Peers that are asked for their channels, or for one channel.
const PEERS_ASKED: usize = 32;
const KNOWN_CHANNELS: usize = 512;
const LISTING_DEADLINE: Duration = Duration::from_millis(800);
/// However many users ask, peers are asked no more often than this.
const LISTING_LIFE: Duration = Duration::from_millis(300);
const SEARCHES_AT_ONCE: usize = 16;

/// Other peers' channels, each with a peer that has joined it.
pub(crate) type Listings = BTreeMap<ChannelId, (Listing, PeerId)>;

pub(crate) struct Directory {
    heard: Mutex<Option<(Instant, Listings)>>,
    searches: Semaphore,
}

impl Default for Directory {
    fn default() -> Self {
        Self { heard: Mutex::new(None), searches: Semaphore::new(SEARCHES_AT_ONCE) }
    }
}

impl Directory {
    pub(crate) fn admit_search(&self) -> Result<SemaphorePermit<'_>> {
        let busy = |_| {
            Error::Unavailable(
                "this node is searching for too much at once; try again later".into(),
            )
        };
        self.searches.try_acquire().map_err(busy)
    }
}

pub(crate) fn nearby(hub: &Hub) -> Vec<PeerId> {
    let peers = hub.net.peers();
    let mut connected = peers.connected();
    connected.sort_by_key(|peer| peers.standing(peer));
    connected.truncate(PEERS_ASKED);
    connected
}

/// The channels that connected peers have joined. Nothing of them is stored.
pub(crate) async fn listings(hub: &Hub) -> Listings {
    let mut heard = hub.directory.heard.lock().await;
    if let Some((_, listings)) = heard.as_ref().filter(|(at, _)| at.elapsed() < LISTING_LIFE) {
        return listings.clone();
    }
    let ask = |peer| {
        hub.net.request(peer, Request::Channels, LISTING_DEADLINE).map(move |answer| (peer, answer))
    };
    let mut listings = Listings::new();
    for (peer, answer) in futures::future::join_all(nearby(hub).into_iter().map(ask)).await {
        let Ok(Response::Channels(theirs)) = answer else { continue };
        for listing in theirs.into_iter().take(limits::CHANNELS) {
            let id = listing.descriptor.id();
            if listings.len() < KNOWN_CHANNELS
                && !listings.contains_key(&id)
                && listing.descriptor.is_authentic()
            {
                listings.insert(id, (listing, peer));
            }
        }
    }
    heard.insert((Instant::now(), listings)).1.clone()
}

/// A link, or an id as a link with no addresses. `None` for a name.
pub(crate) fn as_link(text: &str) -> Result<Option<Link>> {
    if Link::is_meant(text) {
        return text
            .parse()
            .map(Some)
            .map_err(|error: hindcast_proto::link::ParseError| Error::Invalid(error.to_string()));
    }
    Ok(text.parse().ok().map(|channel| Link { channel, addresses: Vec::new() }))
}

fn joined_named(hub: &Hub, name: &str) -> Option<Arc<Channel>> {
    hub.joined().into_iter().find(|channel| channel.name == name)
}

/// A channel that this node has joined.
pub(crate) fn joined(hub: &Hub, text: &str) -> Result<Arc<Channel>> {
    let channel = match as_link(text)? {
        Some(link) => hub.channel(&link.channel).filter(|channel| channel.state().role.is_some()),
        None => joined_named(hub, text),
    };
    channel.ok_or_else(|| {
        let names: Vec<String> = hub.joined().iter().map(|channel| channel.name.clone()).collect();
        let known = if names.is_empty() { "none".into() } else { names.join(", ") };
        Error::NotFound(format!(
            "this node has not joined `{}`; it has joined: {known}",
            text.escape_debug()
        ))
    })
}

/// The channel that a name, an id or a link means. One that is not joined is opened in memory.
pub(crate) async fn open(hub: &Arc<Hub>, text: &str) -> Result<Arc<Channel>> {
    let granted = joined(hub, text).is_err().then(|| access::find(hub, text)).flatten();
    let channel = match granted.map_or_else(|| as_link(text), |link| Ok(Some(link)))? {
        Some(link) => open_link(hub, &link).await?,
        None => open_name(hub, text).await?,
    };
    channel.gate.check_own(hub, &channel.name)?;
    channel.state().used_at = uptime();
    Ok(channel)
}

async fn open_name(hub: &Arc<Hub>, name: &str) -> Result<Arc<Channel>> {
    let playing = || hub.all_channels().into_iter().filter(|channel| channel.name == name);
    if let Some(channel) = joined_named(hub, name).or_else(|| playing().find(|it| it.state().named))
    {
        return Ok(channel);
    }
    let mut ids: Vec<ChannelId> = Vec::new();
    // A node that has just started is still meeting its peers.
    for attempt in 0..4 {
        sleep(LISTING_LIFE * u32::from(attempt > 0)).await;
        let listed =
            listings(hub).await.into_iter().filter(|(_, (it, _))| it.descriptor.name() == name);
        ids = listed.map(|(id, _)| id).chain(playing().map(|channel| channel.id)).collect();
        if !ids.is_empty() {
            break;
        }
    }
    ids.sort();
    ids.dedup();
    match ids[..] {
        [] => Err(unknown(hub, name).await),
        [id] => {
            let channel = open_link(hub, &Link { channel: id, addresses: Vec::new() }).await?;
            channel.state().named = true;
            Ok(channel)
        }
        _ => {
            let ids: Vec<String> = ids.iter().map(ChannelId::to_string).collect();
            Err(Error::Conflict(format!(
                "several publishers use the name `{name}`; give one of their ids instead: {}",
                ids.join(", ")
            )))
        }
    }
}

async fn unknown(hub: &Hub, text: &str) -> Error {
    let mut all: Vec<_> =
        hub.all_channels().iter().map(|it| it.state().descriptor.clone()).collect();
    all.extend(listings(hub).await.into_values().map(|(listing, _)| listing.descriptor));
    // Anybody who may play an open channel here can get this error.
    let mut names: Vec<&str> =
        all.iter().filter(|it| it.access() != Access::Closed).map(|it| it.name()).collect();
    names.sort();
    names.dedup();
    let known = if names.is_empty() {
        "none are known".into()
    } else {
        format!("the known ones are: {}", names.join(", "))
    };
    Error::NotFound(format!(
        "there is no channel `{}` on this node or its peers, and {known}; for another, join it by its hindcast:// link",
        text.escape_debug()
    ))
}

pub(crate) fn addresses(link: &Link) -> Result<Vec<Multiaddr>> {
    let damaged = |_| Error::Invalid(hindcast_proto::link::ParseError.to_string());
    link.addresses.iter().map(|text| text.parse().map_err(damaged)).collect()
}

async fn open_link(hub: &Arc<Hub>, link: &Link) -> Result<Arc<Channel>> {
    if hub.library.get(&link.channel).is_some() {
        return Err(Error::Invalid(
            "that is an item, not a channel; use `hindcast vod watch` or `hindcast vod get`".into(),
        ));
    }
    let addresses = addresses(link)?;
    if let Some(channel) = hub.channel(&link.channel) {
        // A fresh link can lead a node back to members that it lost.
        dial_all(hub, addresses);
        return Ok(channel);
    }
    if hub.all_channels().len() - hub.joined().len() >= limits::CHANNELS {
        return Err(Error::Unavailable(
            "this node is playing too many channels; try again later".into(),
        ));
    }
    let _searching = hub.directory.admit_search()?;

    let mut search = Search::new(hub, link.channel, addresses, |hub, id, peer| {
        channel::greet(hub, id, peer).boxed()
    });
    let mut opened: Option<Arc<Channel>> = None;
    let mut absorbing = FuturesUnordered::new();
    let (mut exhausted, mut awaited) = (false, None);
    // A second member is brought in when the first stops in the middle of the timeline.
    loop {
        tokio::select! {
            found = search.next_after(awaited), if !exhausted => {
                let Some((peer, hello)) = found else { exhausted = true; continue };
                let channel = opened.get_or_insert_with(|| Channel::new(hub, hello.listing.descriptor.clone(), None)).clone();
                absorbing.push(async move { channel::absorb(hub, &channel, peer, hello).await.then_some(channel) });
                awaited = Some(peer);
            }
            Some(absorbed) = absorbing.next() => match absorbed {
                Some(channel) => return Ok(channel.activate(hub).await),
                None => awaited = None,
            },
            else => break,
        }
    }
    if let Some(refusal) = search.refusal.take() {
        return Err(refusal);
    }
    let was_dialled = search.failures.len() < link.addresses.len();
    if was_dialled && hub.net.peers().connected().is_empty() {
        return Err(Error::Unavailable("the peers in the link hang up on this node; if their network is private, have its `hindcast id` added to their allow_peer, and run a node".into()));
    }
    if link.addresses.is_empty() || was_dialled {
        return Err(unknown(hub, &link.channel.to_string()).await);
    }
    Err(Error::Unavailable(format!(
        "cannot reach any peer in the link: {}; get a fresh link from `hindcast channels` on a \
         member that is running, or name such a member with --peer",
        search.failures.join(", ")
    )))
}

/// Connects to addresses in the background.
pub(crate) fn dial_all(hub: &Hub, addresses: Vec<Multiaddr>) {
    for address in addresses {
        let net = hub.net.clone();
        hub.spawn(&hub.stop, async move { drop(net.dial(address).await) });
    }
}
