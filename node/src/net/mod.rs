//! The libp2p side of a node. One task owns the Swarm; the rest of the node holds a [`Net`].

mod address;
mod behaviour;
mod call;
mod codec;
mod company;
mod connections;
mod dht;
mod driver;
#[cfg(test)]
pub(crate) mod fake;
mod incoming;
mod line;
mod link;
mod muxer;
mod peers;
mod progress;
mod providers;
mod quic;
mod reach;
mod screen;
mod search;
mod streams;
mod talk;
mod tls;
mod wallet;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

pub(crate) use address::{node_id, peer_id, socket};

use bytes::Bytes;
pub(crate) use call::Call;
pub(crate) use driver::Driver;
use hindcast_proto::{
    basics::{
        id::{DhtKey, NodeId},
        signed::SecretKey,
    },
    exchange::wire::{Ask, Denial, Question, Request, Response, Service, ask},
    records::access::Pass,
};
pub(crate) use incoming::{Asked, Incoming};
use libp2p::{Multiaddr, PeerId};
pub(crate) use link::{addresses, as_link};
use parking_lot::{Mutex, MutexGuard};
use peers::Peers;
pub(crate) use peers::Prospect;
pub(crate) use progress::Progress;
pub(crate) use search::{Search, Searches};
use streams::Reply;
pub(crate) use tls::warm_up;
use tokio::sync::{mpsc, oneshot};
pub(crate) use wallet::SHOWN_PASSES;
use wallet::Wallet;

use crate::base::{clock::since, tasks::Tasks};

/// How long a peer may send nothing after a request.
pub(crate) const CONTROL_DEADLINE: Duration = Duration::from_secs(5);
/// A peer that keeps sending holds up the search for a better one for no longer than this.
const LONGEST_TURN: Duration = Duration::from_secs(20);

/// The peers of one referral that count.
const REFERRED: usize = 3;
const QUEUE: usize = 1024;

/// Why a request got no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// There is no connection, and none could be made.
    Unreachable,
    /// The answer stalled.
    Late,
    /// The stream or connection broke. Another try may work.
    Broken,
    Denied(Denial),
}

/// What peers bring to this node.
pub(crate) enum Event {
    Incoming(Box<Incoming>),
    /// A request of the DHT's, whose answer does not matter.
    Withdrawal(PeerId, ask::Withdraw),
}

enum Command {
    Open { peer: PeerId, service: Service, reply: Reply },
    Dial { address: Multiaddr, reply: oneshot::Sender<Result<PeerId, String>> },
    KeepDialling(Multiaddr),
    Provide(DhtKey),
    Lapse(DhtKey),
    Withdraw(DhtKey),
    Forget(PeerId, Vec<DhtKey>),
    FindProviders { key: DhtKey, found: mpsc::Sender<PeerId> },
    Ban(PeerId),
    Allow(Vec<PeerId>),
    Answer(oneshot::Sender<()>),
}

/// A cheap handle to the Swarm's task. Once that has stopped, calls do nothing or fail.
#[derive(Clone)]
pub(crate) struct Net {
    pub local: PeerId,
    /// The same id, as the rules know it.
    pub node: NodeId,
    /// The node will be gone soon.
    pub is_temporary: bool,
    /// The secret half of that id.
    pub key: SecretKey,
    wallet: Arc<Mutex<Wallet>>,
    commands: mpsc::Sender<Command>,
    peers: Arc<Mutex<Peers>>,
    received: Arc<AtomicU64>,
    tasks: Tasks,
}

impl Net {
    /// A handle, and the commands that it and its clones send.
    fn new(key: SecretKey, is_temporary: bool, tasks: Tasks) -> (Self, mpsc::Receiver<Command>) {
        let ((commands, inbox), node) = (mpsc::channel(QUEUE), key.public().node());
        let (local, (wallet, peers, received)) = (peer_id(&node), Default::default());
        (Self { local, node, is_temporary, key, wallet, commands, peers, received, tasks }, inbox)
    }

    /// This node's passes. Hold it briefly, and take no other lock meanwhile.
    pub(crate) fn wallet(&self) -> MutexGuard<'_, Wallet> {
        self.wallet.lock()
    }

    /// What is known of other nodes. Hold it briefly, and take no other lock meanwhile.
    pub(crate) fn peers(&self) -> MutexGuard<'_, Peers> {
        self.peers.lock()
    }

    async fn send(&self, command: Command) {
        let _ = self.commands.send(command).await;
    }

    async fn call<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply)).await;
        answer.await.ok()
    }

    /// Asks a peer, dialling it if need be. It is late once nothing has come for `patience`. A peer
    /// that is known to be down fails at once. The first request about a subject carries this node's passes.
    pub(crate) async fn request<Q: Question>(
        &self,
        peer: PeerId,
        question: Q,
        patience: Duration,
    ) -> Result<Q::Answer, Failure> {
        Ok(self.begin(peer, question, patience, &Progress::default()).await?.0)
    }

    /// The same, for one who watches the answer come, or wants those after the first.
    pub(crate) async fn begin<Q: Question>(
        &self,
        peer: PeerId,
        question: Q,
        patience: Duration,
        progress: &Progress,
    ) -> Result<(Q::Answer, Call), Failure> {
        let (response, call) = self.exchange(peer, &question.into(), patience, progress).await?;
        Ok((call::read::<Q>(response)?, call))
    }

    async fn exchange(
        &self,
        peer: PeerId,
        request: &Request,
        patience: Duration,
        progress: &Progress,
    ) -> Result<(Response, Call), Failure> {
        let Some((id, _)) = request.needs() else {
            return Call::begin(self, peer, Ask(request, Vec::new()), (patience, progress)).await;
        };
        loop {
            let revision = self.wallet().revision;
            let was_shown =
                self.peers().line(&peer).is_some_and(|it| it.shown.get(&id) == Some(&revision));
            let passes = self.wallet().passes(id).filter(|_| !was_shown).cloned().collect();
            let answer =
                Call::begin(self, peer, Ask(request, passes), (patience, progress)).await?;
            let is_refused = matches!(answer.0, Err(Denial::Refused(..)));
            match self.peers().line(&peer) {
                Some(line) if is_refused => _ = line.shown.remove(&id),
                Some(line) if answer.0 != Err(Denial::Busy) => {
                    line.shown.insert(id, revision);
                }
                _ => {}
            }
            // The peer may have forgotten them.
            if !(is_refused && was_shown) {
                return Ok(answer);
            }
        }
    }

    /// Asks about no one subject, and shows some passes with that.
    pub(crate) async fn request_with<Q: Question>(
        &self,
        peer: PeerId,
        (question, passes): (Q, Vec<Pass>),
        patience: Duration,
    ) -> Result<Q::Answer, Failure> {
        let (request, progress) = (question.into(), Progress::default());
        call::read::<Q>(
            Call::begin(self, peer, Ask(&request, passes), (patience, &progress)).await?.0,
        )
    }

    /// Returns once a peer that was just asked for something has sent nothing for a while.
    pub(crate) async fn silence(&self, peer: PeerId, length: Duration) {
        let (heard, mut left) = (self.peers().heard(peer), length);
        let wait = async {
            while !left.is_zero() {
                tokio::time::sleep(left).await;
                left = length.saturating_sub(Duration::from_millis(since(heard.at())));
            }
        };
        let _ = tokio::time::timeout(LONGEST_TURN, wait).await;
    }

    /// All the bytes of answers that have come.
    pub(crate) fn received_bytes(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Notes where the peers of a referral are, and returns those worth asking.
    pub(crate) fn meet(&self, referred: Vec<(NodeId, Vec<Bytes>)>) -> Vec<PeerId> {
        let mut peers = self.peers();
        let meet = |(node, addresses): (NodeId, Vec<Bytes>)| {
            let peer = Some(peer_id(&node)).filter(|peer| *peer != self.local)?;
            if peers.prospect(&peer) == Prospect::Untried {
                peers.learn(peer, addresses.iter().filter_map(|it| it.to_vec().try_into().ok()));
            }
            (peers.prospect(&peer) < Prospect::Late).then_some(peer)
        };
        referred.into_iter().take(REFERRED).filter_map(meet).collect()
    }

    /// Connects to an address, which need not name its peer.
    pub(crate) async fn dial(&self, address: Multiaddr) -> Result<PeerId, String> {
        self.call(|reply| Command::Dial { address, reply })
            .await
            .unwrap_or(Err("the node is stopping".into()))
    }

    /// Treats an address as if it had been given with `--peer`.
    pub(crate) async fn keep_dialling(&self, address: Multiaddr) {
        self.send(Command::KeepDialling(address)).await;
    }

    /// Drops a peer's provider records, at its wish.
    pub(crate) async fn forget(&self, peer: PeerId, keys: Vec<DhtKey>) {
        self.send(Command::Forget(peer, keys)).await;
    }

    /// Announces in the DHT that this node has what a key names, until it is withdrawn.
    pub(crate) async fn provide(&self, key: DhtKey) {
        self.send(Command::Provide(key)).await;
    }

    /// Stops announcing a key. Its records are still true, and are left to run out.
    pub(crate) async fn lapse(&self, key: DhtKey) {
        self.send(Command::Lapse(key)).await;
    }

    pub(crate) async fn withdraw(&self, key: DhtKey) {
        self.send(Command::Withdraw(key)).await;
    }

    /// Yields a key's providers as the DHT names them, some more than once. It closes when the
    /// query ends, which frozen peers can delay by many seconds, so act on first results.
    pub(crate) async fn find_providers(&self, key: DhtKey) -> mpsc::Receiver<PeerId> {
        let (found, providers) = mpsc::channel(128);
        self.send(Command::FindProviders { key, found }).await;
        providers
    }

    /// Replaces the list of allowed peers, on a node that was started with one.
    pub(crate) async fn allow(&self, peers: Vec<PeerId>) {
        self.send(Command::Allow(peers)).await;
    }

    /// Whether the Swarm's task answers.
    pub(crate) async fn is_running(&self) -> bool {
        tokio::time::timeout(CONTROL_DEADLINE, self.call(Command::Answer))
            .await
            .is_ok_and(|it| it.is_some())
    }

    /// Drops a peer that sent bad data, and refuses it for a while.
    pub(crate) async fn ban(&self, peer: PeerId, offence: &str) {
        tracing::warn!(%peer, "dropping a peer that sent {offence}");
        if self.peers().ban(peer) {
            self.send(Command::Ban(peer)).await;
        }
    }
}

pub(super) type BuildError = Box<dyn std::error::Error + Send + Sync>;
