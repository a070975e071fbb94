//! Finds peers that have a channel or an item: at a link's addresses, among connected peers, and in the DHT.

use std::time::Duration;

use derive_new::new;
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use hindcast_proto::basics::id::ChannelId;
use libp2p::{Multiaddr, PeerId};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep, timeout_at},
};

use super::{Net, address};
use crate::base::error::{Error, Result};

const SEARCH_DEADLINE: Duration = Duration::from_secs(8);

/// QUIC would win the race, and takes half as much CPU again for the same video.
const TCP_HEAD_START: Duration = Duration::from_millis(300);

const SECOND_OPINION: Duration = Duration::from_secs(2);
const SECOND_TRY: Duration = Duration::from_millis(200);
const SEARCHES_AT_ONCE: usize = 16;

/// Asks a peer for its description of what is searched for.
type Greet<'a, T> = Box<dyn Fn(PeerId) -> BoxFuture<'a, Option<Result<T>>> + Send + 'a>;

enum Step<T> {
    Dialled(Multiaddr, std::result::Result<PeerId, String>),
    Greeted(PeerId, Option<Box<Result<T>>>),
    Provider(Option<PeerId>, tokio::sync::mpsc::Receiver<PeerId>),
}

pub(crate) struct Search<'a, T> {
    greet: Greet<'a, T>,
    net: &'a Net,
    id: ChannelId,
    steps: FuturesUnordered<BoxFuture<'a, Step<T>>>,
    asked: Vec<PeerId>,
    /// Those that are at one of the addresses, and are worth a second try.
    named: Vec<PeerId>,
    lookups: usize,
    /// The addresses that could not be dialled, and why.
    pub failures: Vec<String>,
    /// Why a peer that has it would not give it.
    pub refusal: Option<Error>,
    deadline: Instant,
    paused_at: Option<Instant>,
}

/// Starts searches, and bounds those that users cause.
#[derive(new)]
pub(crate) struct Searches {
    net: Net,
    /// The peers that the configuration names.
    seeds: Vec<Multiaddr>,
    #[new(value = "Semaphore::new(SEARCHES_AT_ONCE)")]
    room: Semaphore,
}

impl Searches {
    pub(crate) fn admit(&self) -> Result<SemaphorePermit<'_>> {
        let busy = "this node is searching for too much at once; try again later";
        self.room.try_acquire().map_err(|_| Error::Unavailable(busy.into()))
    }

    pub(crate) fn start<'a, T: Send + 'static>(
        &'a self,
        id: ChannelId,
        addresses: Vec<Multiaddr>,
        greet: impl Fn(PeerId) -> BoxFuture<'a, Option<Result<T>>> + Send + 'a,
    ) -> Search<'a, T> {
        let (steps, deadline) = (FuturesUnordered::new(), Instant::now() + SEARCH_DEADLINE);
        let mut search = Search {
            greet: Box::new(greet),
            net: &self.net,
            id,
            steps,
            asked: Vec::new(),
            named: Vec::new(),
            lookups: 0,
            failures: Vec::new(),
            refusal: None,
            deadline,
            paused_at: None,
        };
        // Configured peers too, which a node that has just started may not have reached yet.
        let has_tcp = addresses.iter().any(address::is_tcp);
        for address in addresses.into_iter().chain(self.seeds.iter().cloned()) {
            let dial = async move {
                if has_tcp && !address::is_tcp(&address) {
                    sleep(TCP_HEAD_START).await;
                }
                let outcome = self.net.dial(address.clone()).await;
                Step::Dialled(address, outcome)
            };
            search.steps.push(dial.boxed());
        }
        self.net.nearby().into_iter().for_each(|peer| search.greet(peer));
        search
    }
}

impl<T: Send + 'static> Search<'_, T> {
    fn greet(&mut self, peer: PeerId) {
        if !self.asked.contains(&peer) {
            self.asked.push(peer);
            self.steps.push(
                (self.greet)(peer)
                    .map(move |hello| Step::Greeted(peer, hello.map(Box::new)))
                    .boxed(),
            );
        }
    }

    /// A connection may have given way to another in the middle of a request.
    fn greet_again(&mut self, peer: PeerId) {
        if self.named.extract_if(.., |it| *it == peer).count() > 0 {
            let hello = (self.greet)(peer);
            let later = async move {
                sleep(SECOND_TRY).await;
                Step::Greeted(peer, hello.await.map(Box::new))
            };
            self.steps.push(later.boxed());
        }
    }

    /// Looks in the DHT, once a peer that is no member has had time to enter the routing table.
    fn look_up(&mut self) {
        let (net, keys) = (self.net, self.net.wallet().roster_keys(self.id));
        self.lookups += 1;
        for key in keys {
            let first = async move {
                sleep(Duration::from_millis(200)).await;
                let mut found = net.find_providers(key).await;
                Step::Provider(found.recv().await, found)
            };
            self.steps.push(first.boxed());
        }
    }

    /// Takes from the peers that are found until one has given all. A second peer is brought in
    /// when the first stops in the middle.
    pub(crate) async fn take<R, F: Future<Output = Option<R>>>(
        &mut self,
        mut take: impl FnMut(PeerId, T) -> F,
    ) -> Option<R> {
        let (mut taking, mut is_exhausted, mut awaited) = (FuturesUnordered::new(), false, None);
        loop {
            tokio::select! {
                found = self.next_after(awaited), if !is_exhausted => {
                    let Some((peer, answer)) = found else { is_exhausted = true; continue };
                    taking.push(take(peer, answer).map(move |taken| (peer, taken)));
                    awaited = Some(peer);
                }
                Some(taken) = taking.next() => match taken {
                    (_, Some(all)) => return Some(all),
                    (peer, None) => {
                        self.greet_again(peer);
                        (awaited, is_exhausted) = (None, false);
                    }
                },
                else => return None,
            }
        }
    }

    /// The next peer, once one that was found before has stopped sending.
    async fn next_after(&mut self, awaited: Option<PeerId>) -> Option<(PeerId, T)> {
        if let Some(peer) = awaited {
            self.paused_at.get_or_insert_with(Instant::now);
            self.net.silence(peer, Duration::from_secs(1)).await;
        }
        self.deadline += self.paused_at.take().map_or(Duration::ZERO, |at| at.elapsed());
        self.next().await
    }

    pub(crate) async fn next(&mut self) -> Option<(PeerId, T)> {
        loop {
            match timeout_at(self.deadline, self.steps.next()).await.ok()?? {
                Step::Dialled(_, Ok(peer)) => {
                    self.named.push(peer);
                    self.greet(peer);
                }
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
                Step::Greeted(peer, None) => {
                    self.greet_again(peer);
                    if self.lookups < 2 {
                        self.look_up();
                    }
                }
                Step::Provider(Some(peer), mut found) => {
                    self.greet(peer);
                    self.steps
                        .push(async move { Step::Provider(found.recv().await, found) }.boxed());
                }
                Step::Provider(None, _) => {}
            }
        }
    }
}
