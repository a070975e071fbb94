//! Turns what a user calls a channel into the channel, asking peers where need be.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::FutureExt;
use hindcast_proto::{
    basics::{id::ChannelId, limits, link::Link},
    exchange::wire::{Hello, Listing, Request, Response},
    records::access::Access,
};
use libp2p::PeerId;
use tokio::time::sleep;

use super::channels::Channels;
use crate::{
    access::Gates,
    base::{
        cache::Recent,
        clock::uptime,
        error::{Error, Result},
    },
    channel::{self, Channel},
    net::{Net, Searches, addresses, as_link},
};

const KNOWN_CHANNELS: usize = 2 * limits::CHANNELS;
const LISTING_DEADLINE: Duration = Duration::from_millis(800);
/// However many users ask, peers are asked no more often than this.
const LISTING_LIFE: Duration = Duration::from_millis(300);

/// Other peers' channels, each with a peer that has joined it.
pub(crate) type Listed = BTreeMap<ChannelId, (Listing, PeerId)>;

#[derive(new)]
pub(crate) struct Directory {
    net: Net,
    searches: Arc<Searches>,
    channels: Arc<Channels>,
    gates: Arc<Gates>,
    #[new(default)]
    heard: Recent<Listed>,
}

impl Directory {
    /// The channels that connected peers have joined. Nothing of them is stored.
    pub(crate) async fn listed(&self) -> Listed {
        self.heard.get(LISTING_LIFE, |_| self.ask_for_channels()).await
    }

    async fn ask_for_channels(&self) -> Listed {
        let ask = |peer| {
            self.net
                .request(peer, Request::Channels, LISTING_DEADLINE)
                .map(move |answer| (peer, answer))
        };
        let mut listings = Listed::new();
        for (peer, answer) in
            futures::future::join_all(self.net.nearby().into_iter().map(ask)).await
        {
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
        listings
    }

    fn joined_named(&self, name: &str) -> Option<Arc<Channel>> {
        self.channels.joined().into_iter().find(|channel| channel.name == name)
    }

    /// The one joined channel of a line-up that has this title or name in any case, or this number.
    fn shown_as(&self, text: &str) -> Option<Arc<Channel>> {
        let (text, mut all) = (text.to_lowercase(), self.channels.joined());
        all.retain(|channel| {
            channel.station().is_some_and(|it| {
                [&it.title, &channel.name, &it.number.to_string()]
                    .iter()
                    .any(|it| it.to_lowercase() == text)
            })
        });
        all.pop().filter(|_| all.is_empty())
    }

    /// A channel that this node has joined.
    pub(crate) fn joined(&self, text: &str) -> Result<Arc<Channel>> {
        let channel = match as_link(text)? {
            Some(link) => {
                self.channels.get(&link.channel).filter(|channel| channel.state().role.is_some())
            }
            None => self.joined_named(text),
        };
        channel.ok_or_else(|| {
            let names: Vec<String> =
                self.channels.joined().iter().map(|channel| channel.name.clone()).collect();
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            Error::NotFound(format!(
                "this node has not joined `{}`; it has joined: {known}",
                text.escape_debug()
            ))
        })
    }

    /// The channel that a name, an id or a link means. One that is not joined is opened in memory.
    pub(crate) async fn open(self: &Arc<Self>, text: &str) -> Result<Arc<Channel>> {
        let granted = self.joined(text).is_err().then(|| self.gates.find(text)).flatten();
        let channel = match granted.map_or_else(|| as_link(text), |link| Ok(Some(link)))? {
            Some(link) => self.open_link(&link).await?,
            None => self.open_name(text).await?,
        };
        channel.gate.check_own(&channel.name)?;
        channel.state().used_at = uptime();
        Ok(channel)
    }

    async fn open_name(self: &Arc<Self>, name: &str) -> Result<Arc<Channel>> {
        let playing = || self.channels.all().into_iter().filter(|channel| channel.name == name);
        if let Some(channel) =
            self.joined_named(name).or_else(|| playing().find(|it| it.state().named))
        {
            return Ok(channel);
        }
        let mut ids: Vec<ChannelId> = Vec::new();
        // A node that has just started is still meeting its peers.
        for attempt in 0..4 {
            sleep(LISTING_LIFE * u32::from(attempt > 0)).await;
            let listed =
                self.listed().await.into_iter().filter(|(_, (it, _))| it.descriptor.name() == name);
            ids = listed.map(|(id, _)| id).chain(playing().map(|channel| channel.id)).collect();
            if !ids.is_empty() {
                break;
            } else if let Some(channel) = self.shown_as(name) {
                return Ok(channel);
            }
        }
        ids.sort();
        ids.dedup();
        match ids[..] {
            [] => Err(self.unknown(name).await),
            [id] => {
                let channel = self.open_link(&Link { channel: id, addresses: Vec::new() }).await?;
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

    async fn unknown(&self, text: &str) -> Error {
        let mut all: Vec<_> =
            self.channels.all().iter().map(|it| it.state().descriptor.clone()).collect();
        all.extend(self.listed().await.into_values().map(|(listing, _)| listing.descriptor));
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

    async fn open_link(self: &Arc<Self>, link: &Link) -> Result<Arc<Channel>> {
        if self.gates.is_item(&link.channel) {
            return Err(Error::Invalid(
                "that is an item, not a channel; use `hindcast vod watch` or `hindcast vod get`"
                    .into(),
            ));
        }
        let addresses = addresses(link)?;
        if let Some(channel) = self.channels.get(&link.channel) {
            // A fresh link can lead a node back to members that it lost.
            self.net.dial_all(addresses);
            return Ok(channel);
        }
        if self.channels.all().len() - self.channels.joined().len() >= limits::CHANNELS {
            return Err(Error::Unavailable(
                "this node is playing too many channels; try again later".into(),
            ));
        }
        let _searching = self.searches.admit()?;

        let (id, mut opened) = (link.channel, None::<Arc<Channel>>);
        let greet = |peer| channel::greet(&self.net, id, self.channels.get(&id), peer).boxed();
        let mut search = self.searches.start(id, addresses, greet);
        let absorb = |peer, hello: Hello| {
            let create = || self.channels.create(hello.listing.descriptor.clone(), None);
            let channel = opened.get_or_insert_with(create).clone();
            async move { channel::absorb(&channel, peer, hello).await.then_some(channel) }
        };
        if let Some(channel) = search.take(absorb).await {
            return Ok(self.channels.activate(channel).await);
        }
        if let Some(refusal) = search.refusal.take() {
            return Err(refusal);
        }
        let was_dialled = search.failures.len() < link.addresses.len();
        if was_dialled && self.net.peers().connected().is_empty() {
            return Err(Error::Unavailable("the peers in the link hang up on this node; if their network is private, have its `hindcast id` added to their allow_peer, and run a node".into()));
        }
        if link.addresses.is_empty() || was_dialled {
            return Err(self.unknown(&link.channel.to_string()).await);
        }
        Err(Error::Unavailable(format!(
            "cannot reach any peer in the link: {}; get a fresh link from `hindcast channels` on a \
             member that is running, or name such a member with --peer",
            search.failures.join(", ")
        )))
    }
}
