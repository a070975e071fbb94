//! Finds members of a channel: at a link's addresses, among connected peers, and in the DHT.

use std::time::Duration;

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use hindcast_proto::{id::ChannelId, wire::Hello};
use libp2p::{Multiaddr, PeerId};
use tokio::time::{Instant, sleep, timeout_at};

use super::nearby;
use crate::{channel, hub::Hub};

const SEARCH_DEADLINE: Duration = Duration::from_secs(8);

enum Step {
    Dialled(Multiaddr, std::result::Result<PeerId, String>),
    Greeted(PeerId, Option<Box<Hello>>),
    Provider(Option<PeerId>, tokio::sync::mpsc::Receiver<PeerId>),
}

pub(super) struct Search<'a> {
    hub: &'a Hub,
    id: ChannelId,
    steps: FuturesUnordered<BoxFuture<'a, Step>>,
    asked: Vec<PeerId>,
    lookups: usize,
    /// The addresses that could not be dialled, and why.
    pub failures: Vec<String>,
    deadline: Instant,
}

impl<'a> Search<'a> {
    pub(super) fn new(hub: &'a Hub, id: ChannelId, addresses: Vec<Multiaddr>) -> Self {
        let (steps, deadline) = (FuturesUnordered::new(), Instant::now() + SEARCH_DEADLINE);
        let mut search =
            Self { hub, id, steps, asked: Vec::new(), lookups: 0, failures: Vec::new(), deadline };
        // Configured peers too, which a node that has just started may not have reached yet.
        for address in addresses.into_iter().chain(hub.config.peers.iter().cloned()) {
            search.steps.push(
                hub.net
                    .dial(address.clone())
                    .map(|outcome| Step::Dialled(address, outcome))
                    .boxed(),
            );
        }
        nearby(hub).into_iter().for_each(|peer| search.greet(peer));
        search
    }

    fn greet(&mut self, peer: PeerId) {
        if !self.asked.contains(&peer) {
            self.asked.push(peer);
            self.steps.push(
                channel::greet(self.hub, self.id, peer)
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

    pub(super) async fn next(&mut self) -> Option<(PeerId, Hello)> {
        loop {
            match timeout_at(self.deadline, self.steps.next()).await.ok()?? {
                Step::Dialled(_, Ok(peer)) => self.greet(peer),
                Step::Dialled(address, Err(why)) => {
                    self.failures.push(format!("{address} ({why})"))
                }
                Step::Greeted(peer, Some(hello)) => return Some((peer, *hello)),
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
