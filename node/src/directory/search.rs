//! Finds peers that have a channel or an item: at a link's addresses, among connected peers, and in the DHT.

use std::time::Duration;

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use hindcast_proto::id::ChannelId;
use libp2p::{Multiaddr, PeerId};
use tokio::time::{Instant, sleep, timeout_at};

use super::nearby;
use crate::{
    error::{Error, Result},
    hub::Hub,
    net,
};

const SEARCH_DEADLINE: Duration = Duration::from_secs(8);

/// QUIC would win the race, and takes half as much CPU again for the same video.
const TCP_HEAD_START: Duration = Duration::from_millis(300);

const SECOND_OPINION: Duration = Duration::from_secs(2);

/// Asks a peer for its description of what is searched for.
type Greet<T> = for<'a> fn(&'a Hub, ChannelId, PeerId) -> BoxFuture<'a, Option<Result<T>>>;

enum Step<T> {
    Dialled(Multiaddr, std::result::Result<PeerId, String>),
    Greeted(PeerId, Option<Box<Result<T>>>),
    Provider(Option<PeerId>, tokio::sync::mpsc::Receiver<PeerId>),
}

pub(crate) struct Search<'a, T> {
    greet: Greet<T>,
    hub: &'a Hub,
    id: ChannelId,
    steps: FuturesUnordered<BoxFuture<'a, Step<T>>>,
    asked: Vec<PeerId>,
    lookups: usize,
    /// The addresses that could not be dialled, and why.
    pub failures: Vec<String>,
    /// Why a peer that has it would not give it.
    pub refusal: Option<Error>,
    deadline: Instant,
    paused_at: Option<Instant>,
}

impl<'a, T: Send + 'static> Search<'a, T> {
    pub(crate) fn new(
        hub: &'a Hub,
        id: ChannelId,
        addresses: Vec<Multiaddr>,
        greet: Greet<T>,
    ) -> Self {
        let (steps, deadline) = (FuturesUnordered::new(), Instant::now() + SEARCH_DEADLINE);
        let mut search = Self {
            greet,
            hub,
            id,
            steps,
            asked: Vec::new(),
            lookups: 0,
            failures: Vec::new(),
            refusal: None,
            deadline,
            paused_at: None,
        };
        // Configured peers too, which a node that has just started may not have reached yet.
        let has_tcp = addresses.iter().any(net::is_tcp);
        for address in addresses.into_iter().chain(hub.config.peers.iter().cloned()) {
            let dial = async move {
                if has_tcp && !net::is_tcp(&address) {
                    sleep(TCP_HEAD_START).await;
                }
                let outcome = hub.net.dial(address.clone()).await;
                Step::Dialled(address, outcome)
            };
            search.steps.push(dial.boxed());
        }
        nearby(hub).into_iter().for_each(|peer| search.greet(peer));
        search
    }

    fn greet(&mut self, peer: PeerId) {
        if !self.asked.contains(&peer) {
            self.asked.push(peer);
            self.steps.push(
                (self.greet)(self.hub, self.id, peer)
                    .map(move |hello| Step::Greeted(peer, hello.map(Box::new)))
                    .boxed(),
            );
        }
    }

    /// Looks in the DHT, once a peer that is no member has had time to enter the routing table.
    fn look_up(&mut self) {
        let (net, key) = (&self.hub.net, self.id.roster_key());
        self.lookups += 1;
        let first = async move {
            sleep(Duration::from_millis(200)).await;
            let mut found = net.find_providers(key).await;
            Step::Provider(found.recv().await, found)
        };
        self.steps.push(first.boxed());
    }

    /// The next peer, once one that was found before has stopped sending.
    pub(crate) async fn next_after(&mut self, awaited: Option<PeerId>) -> Option<(PeerId, T)> {
        if let Some(peer) = awaited {
            self.paused_at.get_or_insert_with(Instant::now);
            self.hub.net.silence(peer, Duration::from_secs(1)).await;
        }
        self.deadline += self.paused_at.take().map_or(Duration::ZERO, |at| at.elapsed());
        self.next().await
    }

    pub(crate) async fn next(&mut self) -> Option<(PeerId, T)> {
        loop {
            match timeout_at(self.deadline, self.steps.next()).await.ok()?? {
                Step::Dialled(_, Ok(peer)) => self.greet(peer),
                Step::Dialled(address, Err(why)) => {
                    self.failures.push(format!("{address} ({why})"))
                }
                Step::Greeted(peer, Some(answer)) => match *answer {
                    Ok(hello) => return Some((peer, hello)),
                    Err(refusal) => {
                        // Others will say the same, unless this one lies.
                        self.deadline = self.deadline.min(Instant::now() + SECOND_OPINION);
                        self.refusal = Some(refusal);
                    }
                },
                Step::Greeted(_, None) if self.lookups < 2 => self.look_up(),
                Step::Provider(Some(peer), mut found) => {
                    self.greet(peer);
                    self.steps
                        .push(async move { Step::Provider(found.recv().await, found) }.boxed());
                }
                Step::Greeted(..) | Step::Provider(None, _) => {}
            }
        }
    }
}
