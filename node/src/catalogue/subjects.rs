//! Finds the item or the channel that a PPSP swarm stands for, and the nodes that hold it.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use derive_new::new;
use futures::{FutureExt, future::select_ok};
use hindcast_proto::{
    basics::id::{ChannelId, DhtKey},
    formats::ppsp::{self, PeerInfo},
    records::{header::Header, summary::Run},
};
use libp2p::PeerId;
use tokio::time::timeout;

use super::site::Site;
use crate::{
    base::error::{Error, Result},
    channel::Channel,
    membership::{Channels, Directory},
    net::{self, Net},
    vod::{self, Item, Library, Opener, Swarms},
};

/// The DHT's first answers come in milliseconds, and its last can take many seconds.
const LOOKUP_TIME: Duration = Duration::from_secs(1);

/// What a swarm's id means to Hindcast.
pub(crate) enum Subject {
    Item(Arc<Item>),
    Channel(Arc<Channel>),
}

#[derive(new)]
pub(crate) struct Subjects {
    net: Net,
    channels: Arc<Channels>,
    directory: Arc<Directory>,
    pub library: Arc<Library>,
    swarms: Arc<Swarms>,
    opener: Arc<Opener>,
    site: Arc<Site>,
}

impl Subjects {
    /// The open item or channel with an id, here or on the network.
    pub(crate) async fn find(self: &Arc<Self>, id: ChannelId) -> Result<Subject> {
        let text = id.to_string();
        let found = match (self.library.get(&id), self.channels.get(&id)) {
            (Some(item), _) => self.library.check_shown(&id).map(|()| Subject::Item(item))?,
            (_, Some(_)) => Subject::Channel(self.directory.open(&text).await?),
            _ => {
                // A refusal is an answer too, so it ends the other search.
                let settle = |it| {
                    if let Err(Error::NotFound(why)) = it {
                        Err(Error::NotFound(why))
                    } else {
                        Ok(it)
                    }
                };
                let item = self.opener.open(&text).map(|it| settle(it.map(Subject::Item))).boxed();
                let channel =
                    self.directory.open(&text).map(|it| settle(it.map(Subject::Channel))).boxed();
                select_ok([item, channel]).await?.0?
            }
        };
        match &found {
            Subject::Item(item) if item.id != id => {
                Err(Error::NotFound(format!("that item was replaced by {}", item.id)))
            }
            Subject::Item(item) => item.check_public().map(|()| found),
            Subject::Channel(it) if it.gate.is_closed() => Err(Error::Forbidden(
                "the channel is closed, so it goes only to nodes with a link; `hindcast channel NAME --public` opens it".into(),
            )),
            Subject::Channel(_) => Ok(found),
        }
    }

    async fn providers(&self, key: DhtKey) -> Vec<PeerId> {
        let (mut found, mut all) = (self.net.find_providers(key).await, Vec::new());
        let collect = async {
            while found.recv_many(&mut all, ppsp::PEERS_LISTED).await > 0
                && all.len() < ppsp::PEERS_LISTED
            {}
        };
        let _ = timeout(LOOKUP_TIME, collect).await;
        all
    }

    /// This node, which fetches any chunk for an HTTP client, and the nodes that hold it.
    pub(super) async fn nodes(&self, subject: &Subject, chunk: Option<u64>) -> Vec<PeerInfo> {
        let mut nodes = match (subject, chunk) {
            (Subject::Item(item), None) => self.providers(item.gate.key.roster_key()).await,
            (Subject::Channel(channel), None) => {
                self.providers(channel.gate.key.roster_key()).await
            }
            (Subject::Item(item), Some(unit)) => {
                if unit >= item.layout.units() as u64
                    || vod::unit_problem(item, unit as usize, 1).await.is_err()
                {
                    return Vec::new();
                }
                self.swarms.survey(item, self.providers(item.gate.key.roster_key()).await).await;
                item.holders(unit as usize).iter().map(net::peer_id).collect()
            }
            (Subject::Channel(channel), Some(number)) => {
                let Some(header) = header(channel, number).await else { return Vec::new() };
                let slice_ms = channel.state().slice_of(header.start_ms);
                self.providers(channel.gate.key.slice_key(slice_ms)).await
            }
        };
        nodes.retain(|peer| *peer != self.net.local);
        nodes.sort();
        nodes.dedup();
        let own = self
            .site
            .own_urls()
            .into_iter()
            .filter_map(|url| url.strip_prefix("http://")?.parse::<SocketAddr>().ok());
        let own = PeerInfo {
            id: self.net.local.to_string(),
            kind: "http",
            addresses: own.map(|it| (it.ip(), it.port())).collect(),
        };
        let other = |peer: PeerId| {
            let mut addresses: Vec<_> =
                self.net.peers().addresses(&peer).iter().filter_map(net::socket).collect();
            addresses.sort();
            addresses.dedup();
            PeerInfo { id: peer.to_string(), kind: "libp2p", addresses }
        };
        [own].into_iter().chain(nodes.into_iter().map(other)).take(ppsp::PEERS_LISTED).collect()
    }
}

/// The header of a channel's chunk.
pub(crate) async fn header(channel: &Arc<Channel>, number: u64) -> Option<Header> {
    let find = || {
        channel
            .state()
            .timeline()
            .starting(0..u64::MAX)
            .rfind(|it| it.seq == number)
            .map(|it| (**it).clone())
    };
    if let Some(header) = find() {
        return Some(header);
    }
    channel.learn(0..u64::MAX).await;
    let has_it =
        |run: &&Run| run.seq != 0 && (run.seq..run.seq + u64::from(run.segments)).contains(&number);
    let span = channel
        .state()
        .ledger()
        .summaries(0..u64::MAX)
        .rev()
        .find_map(|it| Some(it.runs.iter().find(has_it)?.span.clone()));
    channel.reveal(span.unwrap_or_default()).await;
    find()
}
