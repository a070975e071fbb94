//! Opens items from peers, by a link, an id or a title.

use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use futures::FutureExt;
use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::abbreviates,
        link::{Link, Scope},
    },
    exchange::{
        transfer::Urgency,
        wire::{Denial, ask},
    },
    vod::item::{ItemId, Piece},
};
use hindcast_storage::Priority;
use libp2p::{Multiaddr, PeerId};

use super::{
    attachments::{absent, put, stored},
    entry,
    folders::{Folders, Head},
    item::Item,
    library::{Library, REPLACEMENTS, titled},
    news::News,
    peer_items::PeerItems,
    shares::Shares,
};
use crate::{
    access::{self, Gates},
    base::{
        clock::uptime,
        error::{Error, Result},
    },
    net::{self, CONTROL_DEADLINE, Failure, Net, Progress, Search, Searches},
    transfer::{Asker, Order},
};

/// How long an old item stands in for its replacement before that is looked for again.
const STAND_IN_MS: u64 = 15_000;

#[derive(new)]
pub(crate) struct Opener {
    net: Net,
    searches: Arc<Searches>,
    gates: Arc<Gates>,
    asker: Arc<Asker>,
    pub library: Arc<Library>,
    shares: Arc<Shares>,
    news: Arc<News>,
    peer_items: Arc<PeerItems>,
    folders: Arc<Folders>,
}

impl Opener {
    /// The item that a title, an id or a link means, or its replacement.
    pub(crate) async fn open(self: &Arc<Self>, text: &str) -> Result<Arc<Item>> {
        let item = self.reach(text).await?;
        self.library.check_shown(&item.id).map(|()| item)
    }

    /// The same, also if it is that of a deleted recording.
    pub(crate) async fn reach(self: &Arc<Self>, text: &str) -> Result<Arc<Item>> {
        let own = self.library.kept(text);
        let granted = if own.is_err() { self.gates.find(text)? } else { None };
        let link = match (granted.or(net::as_link(text)?), own) {
            (Some(link), _) => link,
            (None, Ok(item)) => Link::to(item.id),
            (None, Err(_)) => {
                let others =
                    self.peer_items.list().await.into_iter().map(|it| (it.is_public, it.entry));
                let own = self.library.all().into_iter().map(|it| {
                    (it.check_public().is_ok() && self.library.is_shown(&it.id), it.entry())
                });
                // The error lists titles, and anybody who may play a public item here can get it.
                let shown = others.chain(own).filter(|(is_public, it)| {
                    *is_public || it.metadata.title == text || abbreviates(text, it.id())
                });
                Link::to(titled(text, &Vec::from_iter(shown.map(|it| it.1)))?)
            }
        };
        if link.scope != Scope::One {
            return Err(Error::Invalid(
                "that link is not an item's; give it to `hindcast join`".into(),
            ));
        }
        self.gates.try_out(&link)?;
        let standing_in =
            self.library.get(&link.channel).filter(|it| uptime() < it.state().stands_in_until);
        let item = match standing_in {
            Some(old) => old,
            None => self.latest_at_hand(&link).await?,
        };
        self.gates.keep(&item.gate, &item.card.title, &link).await?;
        item.gate.check_own(&item.card.title)?;
        item.touch();
        Ok(item)
    }

    /// A replacement that cannot be had whole leaves the old item in its place.
    async fn latest_at_hand(self: &Arc<Self>, link: &Link) -> Result<Arc<Item>> {
        let item = self.latest(link.clone()).await;
        let is_replaced = self.library.follow(link.channel).is_ok_and(|id| id != link.channel);
        if !is_replaced
            || match &item {
                Ok(item) => self.shares.is_at_hand(item).await,
                Err(_) => false,
            }
        {
            return item;
        }
        let Ok(old) = self.here_or_fetched(link).await else { return item };
        old.state().stands_in_until = Uptime(uptime().0 + STAND_IN_MS);
        Ok(old)
    }

    /// The item that now stands for the one in a link.
    pub(super) async fn latest(self: &Arc<Self>, mut link: Link) -> Result<Arc<Item>> {
        let mut hops = 0..REPLACEMENTS;
        loop {
            let old = link.channel;
            link.channel = self.library.follow(old)?;
            if link.channel != old {
                self.net.wallet().expect(link.channel, old);
            }
            match self.here_or_fetched(&link).await {
                _ if self.library.endings.has(&link.channel) && hops.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    async fn here_or_fetched(self: &Arc<Self>, link: &Link) -> Result<Arc<Item>> {
        let Some(item) = self.library.get(&link.channel) else { return self.fetch(link).await };
        self.net.dial_all(net::addresses(link)?);
        Ok(item)
    }

    async fn ask_head(&self, id: ItemId, peer: PeerId) -> Option<Result<Head>> {
        let card = match self.net.request(peer, ask::Card(id), CONTROL_DEADLINE).await {
            Ok((card, books)) => {
                if card.id() != id || !card.is_authentic() {
                    self.net.ban(peer, "a forged item").await;
                    return None;
                }
                Some((*card, books))
            }
            Err(Failure::Denied(Denial::Refused(why, evidence))) => {
                if let Some(error) =
                    access::heed(self.gates.get(&id).as_ref(), "that item", why, evidence).await
                {
                    return Some(Err(error));
                }
                None
            }
            _ => None,
        };
        // An item that is asked for although it has ended stands in for its replacement.
        let was_ended = self.library.endings.has(&id);
        let entries = self.news.ask(peer, vec![(id, 0, None)], None).await.unwrap_or_default().0;
        let entry = entries.into_iter().find(|it| it.id() == id);
        let ended =
            (!was_ended && self.library.endings.has(&id)).then(|| "that item has ended".into());
        match ended.or(entry.as_deref().and_then(entry::unavailable)) {
            Some(why) => Some(Err(Error::NotFound(why))),
            None => card.map(|(card, books)| Ok((card, entry, books))),
        }
    }

    /// Finds the peers that have an item.
    pub(super) fn search(&self, id: ItemId, addresses: Vec<Multiaddr>) -> Search<'_, Head> {
        self.searches.start(id, addresses, move |peer| self.ask_head(id, peer).boxed())
    }

    async fn fetch(self: &Arc<Self>, link: &Link) -> Result<Arc<Item>> {
        let (id, _searching) = (link.channel, self.searches.admit()?);
        let mut search = self.search(id, net::addresses(link)?);
        let fetch = |peer, head: Head| async move {
            let video = self.ask_file(peer, id, head.0.manifest).await.ok()?;
            Some((head, video, peer))
        };
        if let Some((head, manifest, peer)) = search.take(fetch).await {
            return self.folders.adopt(head, manifest, peer).await;
        }
        if let Some(refusal) = search.refusal.take() {
            return Err(refusal);
        }
        let failures = Some(search.failures.join(", ")).filter(|it| !it.is_empty());
        let failures = failures.map(|it| format!(" (no answer from {it})")).unwrap_or_default();
        let closed = if self.gates.is_invited(id) {
            ""
        } else {
            ", or it is closed and this node has no link to it"
        };
        Err(Error::NotFound(format!(
            "nobody within reach seeds that item{failures}{closed}; get a fresh link from `hindcast vod list` on a node that has it. \
             The link of a channel is for `hindcast replay`"
        )))
    }

    /// An attached file, from disk or from a peer.
    pub(crate) async fn attachment(&self, item: &Item, name: &str) -> Result<Bytes> {
        let attachment = item
            .entry()
            .attachments
            .into_iter()
            .find(|it| it.name == name)
            .ok_or_else(|| absent(name))?;
        if let Some(bytes) = stored(item, attachment.piece).await {
            return Ok(bytes);
        }
        let _searching = self.searches.admit()?;
        let mut search = self.search(item.id, Vec::new());
        while let Some((peer, _)) = search.next().await {
            if let Ok(video) = self.ask_file(peer, item.id, attachment.piece).await {
                // A full node still passes it on.
                let _ = put(item, &attachment, video.clone(), Priority::Copy).await;
                tracing::debug!(item = item.card.title, "fetched {} from {peer}", attachment.name);
                return Ok(video);
            }
        }
        Err(Error::Unavailable(
            "nobody within reach has that file; start the item's publisher or a seeder".into(),
        ))
    }

    /// Asks a peer for an item's manifest, or for an attached file.
    pub(super) async fn ask_file(
        &self,
        peer: PeerId,
        id: ItemId,
        piece: Piece,
    ) -> std::result::Result<Bytes, Failure> {
        let order = Order { channel: id, start_ms: u64::MAX, piece };
        self.asker.piece(peer, order, Urgency::Past, &Progress::default()).await
    }
}
