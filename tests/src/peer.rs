//! A bare libp2p peer, written from `docs/formats.md` and not from the node's code. It knows no
//! roster, and answers as a test tells it to.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    sync::{Arc, mpsc},
    time::Duration,
};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt};
use hindcast_proto::{
    basics::{
        codec,
        id::{ChannelId, DhtKey},
    },
    exchange::wire::{self, Notice, Request, Response},
};
use libp2p::{
    Multiaddr, PeerId, StreamProtocol, Swarm, SwarmBuilder, gossipsub, identify, kad, noise, ping,
    request_response::{self, Message, OutboundRequestId},
    swarm::{NetworkBehaviour, SwarmEvent},
    tcp, yamux,
};
use tokio::sync::watch;

use crate::{PATIENCE, cluster, cluster::Node, http::RUNTIME, wait_until};

/// All the bytes of a stream in each direction.
#[derive(Clone)]
struct Raw {
    /// While this is false, video is left unread. A request that is refused as `Busy` sets it.
    reads_video: watch::Sender<bool>,
}

async fn read_all(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io.read_to_end(&mut bytes).await.map(|_| bytes)
}

impl request_response::Codec for Raw {
    type Protocol = StreamProtocol;
    type Request = Vec<u8>;
    type Response = Vec<u8>;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        io.read_exact(&mut length).await?;
        read_all(&mut io.take(u32::from_be_bytes(length).into())).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Vec<u8>> {
        let start = read_all(&mut io.take(64)).await?;
        match parse(&start) {
            Some(Response::Busy) => drop(self.reads_video.send_replace(true)),
            Some(Response::Segment { .. }) => {
                drop(self.reads_video.subscribe().wait_for(|it| *it).await)
            }
            _ => {}
        }
        Ok([start, read_all(io).await?].concat())
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        bytes: Vec<u8>,
    ) -> io::Result<()> {
        io.write_all(&bytes).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        bytes: Vec<u8>,
    ) -> io::Result<()> {
        io.write_all(&bytes).await
    }
}

#[derive(NetworkBehaviour)]
struct Behaviour {
    transfer: request_response::Behaviour<Raw>,
    dht: kad::Behaviour<kad::store::MemoryStore>,
    gossip: gossipsub::Behaviour,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
}

type Answerer = Arc<dyn Fn(Request) -> Option<Response> + Send + Sync>;

struct Driver {
    swarm: Swarm<Behaviour>,
    answerer: Answerer,
    heard: Vec<Notice>,
    is_unknown: Box<dyn Fn(&Request) -> bool + Send>,
    asked: HashMap<OutboundRequestId, mpsc::Sender<Vec<u8>>>,
    lookups: HashMap<kad::QueryId, mpsc::Sender<PeerId>>,
    unanswered: Vec<request_response::ResponseChannel<Vec<u8>>>,
}

type Job = Box<dyn FnOnce(&mut Driver) + Send>;

pub struct Peer {
    pub id: PeerId,
    pub address: Multiaddr,
    jobs: tokio::sync::mpsc::Sender<Job>,
    codec: Raw,
}

pub fn frame(encoded: Vec<u8>) -> Vec<u8> {
    [(encoded.len() as u32).to_be_bytes().to_vec(), encoded].concat()
}

/// The response in a stream's bytes, with its video.
pub fn parse(bytes: &[u8]) -> Option<Response> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (message, video) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    Some(match codec::decode(message).ok()? {
        Response::Segment { .. } => Response::Segment { video: video.to_vec().into() },
        other => other,
    })
}

impl Peer {
    pub fn start() -> Self {
        Self::calling_itself("a bare peer")
    }

    /// Nodes choose their requests by the agent that a peer names.
    pub fn calling_itself(agent: &str) -> Self {
        let _runtime = RUNTIME.enter();
        let codec = Raw { reads_video: watch::Sender::new(true) };
        let behaviour = |key: &libp2p::identity::Keypair| {
            let id = key.public().to_peer_id();
            let protocol =
                (StreamProtocol::new(wire::PROTOCOL), request_response::ProtocolSupport::Full);
            let transfer = request_response::Config::default()
                .with_request_timeout(PATIENCE)
                .with_max_concurrent_streams(1000);
            let dht = kad::Config::new(StreamProtocol::new(wire::DHT_PROTOCOL));
            let mut dht = kad::Behaviour::with_config(id, kad::store::MemoryStore::new(id), dht);
            dht.set_mode(Some(kad::Mode::Client));
            let author = gossipsub::MessageAuthenticity::Signed(key.clone());
            Behaviour {
                transfer: request_response::Behaviour::with_codec(
                    codec.clone(),
                    [protocol],
                    transfer,
                ),
                dht,
                gossip: gossipsub::Behaviour::new(author, gossipsub::Config::default()).unwrap(),
                identify: identify::Behaviour::new(
                    identify::Config::new(wire::PROTOCOL.into(), key.public())
                        .with_agent_version(agent.into()),
                ),
                ping: ping::Behaviour::default(),
            }
        };
        let builder = SwarmBuilder::with_new_identity().with_tokio();
        let builder = builder
            .with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default)
            .unwrap()
            .with_quic();
        let mut swarm = builder
            .with_behaviour(behaviour)
            .unwrap()
            .with_swarm_config(|it| it.with_idle_connection_timeout(PATIENCE))
            .build();
        let socket = cluster::free_address();
        let address: Multiaddr =
            format!("/ip4/{}/tcp/{}", socket.ip(), socket.port()).parse().unwrap();
        swarm.listen_on(address.clone()).unwrap();
        swarm.add_external_address(address.clone());

        let (id, (jobs, mut inbox)) =
            (*swarm.local_peer_id(), tokio::sync::mpsc::channel::<Job>(16));
        let answerer = Arc::new(|_| Some(Response::NotFound));
        let mut driver = Driver {
            swarm,
            answerer,
            heard: Vec::new(),
            is_unknown: Box::new(|_| false),
            asked: HashMap::new(),
            lookups: HashMap::new(),
            unanswered: Vec::new(),
        };
        RUNTIME.spawn(async move {
            loop {
                tokio::select! {
                    job = inbox.recv() => match job {
                        Some(job) => job(&mut driver),
                        None => return,
                    },
                    event = driver.swarm.select_next_some() => driver.on_event(event),
                }
            }
        });
        Self { id, address, jobs, codec }
    }

    fn with<T: Send + 'static>(&self, job: impl FnOnce(&mut Driver) -> T + Send + 'static) -> T {
        let (reply, answer) = mpsc::channel();
        assert!(
            self.jobs.blocking_send(Box::new(move |driver| drop(reply.send(job(driver))))).is_ok()
        );
        answer.recv_timeout(PATIENCE).unwrap()
    }

    pub fn connect(&self, node: &Node) {
        self.connect_at(node, &node.multiaddr());
    }

    pub fn connect_at(&self, node: &Node, address: &str) {
        let (id, address): (PeerId, Multiaddr) =
            (node.id.parse().unwrap(), address.parse().unwrap());
        self.with(move |driver| {
            driver.swarm.behaviour_mut().dht.add_address(&id, address.clone());
            driver.swarm.dial(address).unwrap();
        });
        wait_until("the bare peer to connect", || self.is_connected(node));
    }

    pub fn is_connected(&self, node: &Node) -> bool {
        let id = node.id.parse().unwrap();
        self.with(move |driver| driver.swarm.is_connected(&id))
    }

    /// Sets how requests are answered. `None` leaves one waiting for ever.
    pub fn answer_with(
        &self,
        answerer: impl Fn(Request) -> Option<Response> + Send + Sync + 'static,
    ) {
        self.with(|driver| driver.answerer = Arc::new(answerer));
    }

    /// Treats some requests as a node does that is too old to know them.
    pub fn close_streams_of(&self, is_unknown: impl Fn(&Request) -> bool + Send + 'static) {
        self.with(|driver| driver.is_unknown = Box::new(is_unknown));
    }

    /// Leaves video on its way, and so its request in progress, until another request is refused.
    pub fn read_no_video_until_refused(&self) {
        self.codec.reads_video.send_replace(false);
    }

    /// The notices that have come.
    pub fn heard(&self) -> Vec<Notice> {
        self.with(|driver| driver.heard.clone())
    }

    pub fn subscribe(&self, channel: ChannelId) {
        let topic = gossipsub::IdentTopic::new(wire::topic(&channel));
        self.with(move |driver| driver.swarm.behaviour_mut().gossip.subscribe(&topic).unwrap());
    }

    /// Sends requests of any bytes, all at once. An answer is `None` if the stream failed.
    pub fn send(&self, to: &str, requests: Vec<Vec<u8>>) -> Vec<Option<Response>> {
        let id: PeerId = to.parse().unwrap();
        let answers: Vec<_> = self.with(move |driver| {
            let ask = |bytes| {
                let (reply, answer) = mpsc::channel();
                driver
                    .asked
                    .insert(driver.swarm.behaviour_mut().transfer.send_request(&id, bytes), reply);
                answer
            };
            requests.into_iter().map(ask).collect()
        });
        answers.iter().map(|answer| parse(&answer.recv().ok()?)).collect()
    }

    pub fn ask(&self, to: &str, request: &Request) -> Option<Response> {
        self.send(to, vec![frame(codec::encode(request))]).remove(0)
    }

    pub fn providers(&self, key: DhtKey) -> BTreeSet<String> {
        let (found, providers) = mpsc::channel();
        self.with(move |driver| {
            let query = driver.swarm.behaviour_mut().dht.get_providers(kad::RecordKey::new(&key.0));
            driver.lookups.insert(query, found);
        });
        providers.iter().map(|peer| peer.to_string()).collect()
    }

    pub fn provide(&self, key: DhtKey) {
        self.with(move |driver| {
            driver.swarm.behaviour_mut().dht.start_providing(kad::RecordKey::new(&key.0)).unwrap()
        });
    }

    /// Sends a notice, once some member is there to hear it.
    pub fn publish(&self, channel: ChannelId, notice: &Notice) {
        wait_until("a member to gossip to", || {
            let (topic, bytes) =
                (gossipsub::IdentTopic::new(wire::topic(&channel)), codec::encode(notice));
            self.with(|driver| driver.swarm.behaviour_mut().gossip.publish(topic, bytes).is_ok())
        });
        // Nothing confirms that gossip arrived; this lets it leave before the caller goes on.
        std::thread::sleep(Duration::from_millis(50));
    }
}

impl Driver {
    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        use request_response::Event::{Message as Came, OutboundFailure};
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                message,
                ..
            })) => self.heard.push(codec::decode(&message.data).unwrap()),
            SwarmEvent::Behaviour(BehaviourEvent::Transfer(Came { message, .. })) => {
                match message {
                    Message::Request { request, channel, .. } => {
                        let request = codec::decode(&request).unwrap();
                        if (self.is_unknown)(&request) {
                            return;
                        }
                        match (self.answerer)(request) {
                            Some(response) => {
                                let mut bytes = frame(codec::encode(&response));
                                if let Response::Segment { video } | Response::Range { video, .. } =
                                    response
                                {
                                    bytes.extend(video);
                                }
                                let _ = self
                                    .swarm
                                    .behaviour_mut()
                                    .transfer
                                    .send_response(channel, bytes);
                            }
                            None => self.unanswered.push(channel),
                        }
                    }
                    Message::Response { request_id, response } => {
                        drop(self.asked.remove(&request_id).map(|reply| reply.send(response)))
                    }
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Transfer(OutboundFailure {
                request_id, ..
            })) => drop(self.asked.remove(&request_id)),
            SwarmEvent::Behaviour(BehaviourEvent::Dht(kad::Event::OutboundQueryProgressed {
                id,
                result,
                step,
                ..
            })) => {
                if let kad::QueryResult::GetProviders(Ok(kad::GetProvidersOk::FoundProviders {
                    providers,
                    ..
                })) = result
                {
                    for peer in providers {
                        let _ = self.lookups.get(&id).map(|found| found.send(peer));
                    }
                }
                self.lookups.retain(|query, _| *query != id || !step.last);
            }
            _ => {}
        }
    }
}
