//! A network for tests, in place of the Swarm's task. Peers are closures at the far end of one line,
//! and their answers go through the same streams and deadlines as real ones.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use hindcast_proto::{
    basics::{
        id::{DhtKey, NodeId},
        signed::SecretKey,
    },
    exchange::wire::{Ask, Request, Response, Service},
};
use libp2p::{PeerId, identity::Keypair};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, split},
    time::sleep,
};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::{Command, Failure, Incoming, Net, incoming::Load, node_id};
use crate::base::tasks::Tasks;

const PACKET_BYTES: usize = 2000;

/// What a peer does with a request.
pub(crate) enum Deed {
    Answer(Response),
    /// Sends these, as to `Follow`.
    Stream(BoxStream<'static, Response>),
    /// Sends nothing, as a frozen peer does.
    Ignore,
}

pub(crate) struct Remote {
    pub id: PeerId,
    pub node: NodeId,
    script: Box<dyn Fn(&Request) -> Deed + Send + Sync>,
    pub requests: Mutex<Vec<Request>>,
}

pub(crate) struct Fake {
    pub net: Net,
    remotes: Mutex<HashMap<PeerId, Arc<Remote>>>,
    /// How long the line takes over a packet. All peers take turns on it.
    pub packet_time: tokio::sync::Mutex<Duration>,
    /// What the line has carried to this node.
    pub carried_bytes: AtomicUsize,
    /// The DHT's records: this node's, and others'.
    pub provided: Mutex<HashSet<DhtKey>>,
    pub providers: Mutex<HashMap<DhtKey, PeerId>>,
}

fn new_id() -> PeerId {
    Keypair::generate_ed25519().public().to_peer_id()
}

impl Fake {
    pub(crate) fn start(tasks: &Tasks) -> Arc<Self> {
        let (net, mut commands) =
            Net::new(SecretKey::from_seed(rand::random()), false, tasks.clone());
        let (remotes, packet_time, carried_bytes, provided, providers) = Default::default();
        let fake = Arc::new(Self { net, remotes, packet_time, carried_bytes, provided, providers });
        let driver = fake.clone();
        tasks.spawn(async move {
            while let Some(command) = commands.recv().await {
                driver.obey(command);
            }
        });
        fake
    }

    /// A peer that can be dialled, and of which nothing is known yet.
    pub(crate) fn add(
        &self,
        script: impl Fn(&Request) -> Deed + Send + Sync + 'static,
    ) -> Arc<Remote> {
        let (id, script) = (new_id(), Box::new(script));
        let node = node_id(&id).expect("its key is Ed25519");
        let remote = Arc::new(Remote { id, node, script, requests: Mutex::default() });
        self.remotes.lock().insert(id, remote.clone());
        remote
    }

    /// A connected peer.
    pub(crate) fn connect(
        &self,
        script: impl Fn(&Request) -> Deed + Send + Sync + 'static,
    ) -> Arc<Remote> {
        let (remote, mut peers) = (self.add(script), self.net.peers());
        peers.set_connected(remote.id, true);
        remote
    }

    fn obey(self: &Arc<Self>, command: Command) {
        match command {
            Command::Open { peer, service, reply } => {
                let remote = self.remotes.lock().get(&peer).cloned().ok_or(Failure::Unreachable);
                let _ = reply
                    .send(remote.map(|it| (Box::new(self.open(it, service).compat()) as _, true)));
            }

            Command::Provide(key) => drop(self.provided.lock().insert(key)),
            Command::Withdraw(key) | Command::Lapse(key) => drop(self.provided.lock().remove(&key)),
            Command::FindProviders { key, found } => {
                self.providers.lock().get(&key).into_iter().for_each(|it| _ = found.try_send(*it));
            }
            _ => {}
        }
    }

    fn open(self: &Arc<Self>, remote: Arc<Remote>, service: Service) -> DuplexStream {
        let ((own, near), (far, theirs)) = (duplex(PACKET_BYTES), duplex(PACKET_BYTES));
        let incoming = Incoming::admit(
            &Load::default(),
            (self.net.local, service),
            Box::new(theirs.compat()),
            Default::default(),
        );
        self.net.tasks.spawn(self.clone().carry(near, far));
        self.net.tasks.spawn(async move {
            let Some((Ask(request, _), asked)) = incoming.expect("it has no load").request().await
            else {
                return;
            };
            if matches!(request, Request::Talk(_)) {
                return asked.answer(stream::pending(), drop).await;
            }
            let deed = (remote.script)(&request);
            remote.requests.lock().push(request);
            match deed {
                Deed::Answer(response) => asked.answer(stream::iter([response]), drop).await,
                Deed::Stream(responses) => {
                    asked.answer(responses.chain(stream::pending()), drop).await
                }
                Deed::Ignore => asked.answer(stream::pending(), drop).await,
            }
        });
        own
    }

    /// Requests go at once, and answers at the pace of the line.
    async fn carry(self: Arc<Self>, near: DuplexStream, far: DuplexStream) {
        let ((mut requests, mut near), (mut answers, mut far)) = (split(near), split(far));
        let up = async {
            let _ = tokio::io::copy(&mut requests, &mut far).await;
            far.shutdown().await
        };
        let down = async {
            let mut packet = [0; PACKET_BYTES];
            while let size @ 1.. = answers.read(&mut packet).await? {
                let line = self.packet_time.lock().await;
                if !line.is_zero() {
                    sleep(*line).await;
                }
                drop(line);
                self.carried_bytes.fetch_add(size, Relaxed);
                near.write_all(&packet[..size]).await?;
            }
            near.shutdown().await
        };
        let _ = tokio::try_join!(up, down);
    }
}
