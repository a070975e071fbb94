//! Turns what a user calls a channel into the channel, asking peers where need be.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::FutureExt;
use hindcast_proto::{
    basics::{
        id::{ChannelId, abbreviates},
        limits,
        link::{Link, Scope},
        text::some_of,
    },
    exchange::wire::{Hello, Listing, ask},
    records::lineup::{Number, Station},
};
use libp2p::PeerId;

use super::{channels::Channels, sleepers::Sleeper};
use crate::{
    access::Gates,
    base::{
        cache::Recent,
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
                .request(peer, ask::Channels, LISTING_DEADLINE)
                .map(move |answer| (peer, answer))
        };
        let mut listings = Listed::new();
        for (peer, answer) in
            futures::future::join_all(self.net.nearby().into_iter().map(ask)).await
        {
            let Ok(theirs) = answer else { continue };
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

    /// The one channel, joined or asleep, that has this title or name in any case, or this number. Failing that,
    /// the one whose id begins so.
    fn shown_as(&self, text: &str) -> Option<ChannelId> {
        let (text, joined) = (text.to_lowercase(), self.channels.joined());
        let number = text.parse::<Number>().ok();
        let is_shown = |name: &str, it: &Station| {
            Some(it.number) == number
                || [name, &it.title].iter().any(|it| it.to_lowercase() == text)
        };
        let awake =
            joined.iter().filter(|it| it.station().is_some_and(|own| is_shown(&it.name, &own)));
        let asleep = self.channels.asleep().filter(|it| is_shown(&it.name, &it.station));
        let mut all = Vec::from_iter(awake.map(|it| it.id).chain(asleep.map(|it| it.id)));
        if all.is_empty() {
            let ids = joined.iter().map(|it| it.id).chain(self.channels.asleep().map(|it| it.id));
            all.extend(ids.filter(|it| abbreviates(&text, it)));
        }
        all.pop().filter(|_| all.is_empty())
    }

    /// The channel that is asleep and that a text means. A link to one leads to peers that have made it.
    pub(crate) fn sleeper(&self, text: &str) -> Option<Sleeper> {
        if self.channels.sleepers.rolls().is_empty()
            || Link::is_meant(text)
            || self.joined_named(text).is_some()
        {
            return None;
        }
        let named = || self.channels.sleepers.all().find(|it| it.name == text).map(|it| it.id);
        let id = text.parse().ok().or_else(named).or_else(|| self.shown_as(text))?;
        self.channels
            .sleepers
            .get(&id)
            .filter(|_| self.channels.get(&id).is_none_or(|it| !it.is_stored()))
    }

    /// Wakes the channel that a text means, if that is asleep. Returns whether it was.
    pub(crate) async fn rouse(&self, text: &str) -> Result<bool> {
        let Some(sleeper) = self.sleeper(text) else { return Ok(false) };
        self.channels.sleepers.wake(sleeper, false, true).await.map(|()| true)
    }

    /// A channel that this node has joined.
    pub(crate) fn joined(&self, text: &str) -> Result<Arc<Channel>> {
        let channel = match as_link(text)? {
            Some(link) => {
                self.channels.get(&link.channel).filter(|channel| channel.state().role().is_some())
            }
            None => self.joined_named(text).or_else(|| {
                let mut all = self.channels.joined();
                all.retain(|it| abbreviates(text, it.id));
                all.pop().filter(|_| all.is_empty())
            }),
        };
        channel.ok_or_else(|| {
            let known = some_of(self.channels.joined().iter().map(|it| &*it.name));
            Error::NotFound(format!(
                "this node has not joined `{}`; it has joined: {known}",
                Link::shown(text)
            ))
        })
    }

    /// The channel that a name, an id or a link means. One that is not joined is opened in memory. A name
    /// means only a channel that this node has joined or been invited to.
    pub(crate) async fn open(self: &Arc<Self>, text: &str) -> Result<Arc<Channel>> {
        self.rouse(text).await?;
        let channel = match self.joined_named(text) {
            Some(channel) => channel,
            None => match self.gates.find(text)?.or(as_link(text)?) {
                Some(link) => {
                    match self.channels.get(&link.channel).filter(|_| !Link::is_meant(text)) {
                        Some(channel) => channel,
                        None => self.open_with(&link).await?,
                    }
                }
                None => self
                    .shown_as(text)
                    .and_then(|it| self.channels.get(&it))
                    .ok_or_else(|| self.unknown(text))?,
            },
        };
        channel.gate.check_own(&channel.name)?;
        if channel.state().is_deleted() {
            return Err(Error::NotFound(format!(
                "`{}` was deleted by its publisher",
                channel.name
            )));
        }
        channel.note_use();
        Ok(channel)
    }

    fn unknown(&self, text: &str) -> Error {
        // Anybody who may play a public channel here can get this error.
        let public =
            Vec::from_iter(self.channels.joined().into_iter().filter(|it| it.gate.is_public()));
        let names = some_of(public.iter().map(|it| &*it.name));
        let known = if public.is_empty() {
            String::new()
        } else {
            format!(" (the public ones are: {names})")
        };
        Error::NotFound(format!(
            "there is no channel `{}` that this node has joined or has a link to{known}; `hindcast channels` lists \
             its own, and another takes the whole hindcast:// link that its publisher prints",
            text.escape_debug()
        ))
    }

    async fn open_with(self: &Arc<Self>, link: &Link) -> Result<Arc<Channel>> {
        if link.scope != Scope::One {
            return Err(Error::Invalid(
                "that link leads to several channels; give it to `hindcast join`, and then name one of them".into(),
            ));
        }
        self.gates.try_out(link)?;
        let channel = self.open_link(link).await?;
        self.gates.keep(&channel.gate, &channel.name, link).await?;
        Ok(channel)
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
        if !self.net.peers().other_versions().is_empty() && self.net.peers().sessions().is_empty() {
            return Err(Error::Unavailable(
                "the peers within reach run another version of Hindcast; upgrade all nodes to the same".into(),
            ));
        }
        let was_dialled = search.failures.len() < link.addresses.len();
        if was_dialled && self.net.peers().connected().is_empty() {
            return Err(Error::Unavailable("the peers in the link hang up on this node; if their network is private, have its `hindcast id` added to their allow_peer, and run a node".into()));
        }
        if link.addresses.is_empty() || was_dialled {
            return Err(match link.secret {
                None if was_dialled => Error::NotFound(
                    "there is no channel of that id within reach that is public. A closed one takes a link with a secret, which links \
                     from before an upgrade lack; get a fresh one from `hindcast channels` on a member".into(),
                ),
                None => self.unknown(&link.channel.to_string()),
                Some(_) => Error::NotFound(
                    "no peer within reach has that channel; get a fresh link from `hindcast channels` on a member that is \
                     running. The link of an item is for `hindcast vod`".into(),
                ),
            });
        }
        Err(Error::Unavailable(format!(
            "cannot reach any peer in the link: {}; get a fresh link from `hindcast channels` on a \
             member that is running, or name such a member with --peer",
            search.failures.join(", ")
        )))
    }
}
