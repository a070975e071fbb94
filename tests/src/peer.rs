//! A bare libp2p peer, written from `docs/formats.md` and not from the node's code. It knows no
//! roster, and answers as a test tells it to.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    sync::{Arc, Mutex, mpsc},
};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt, future::join_all};
use hindcast_proto::{
    basics::{
        codec,
        id::{ChannelId, DhtKey},
        link::Link,
        signed::SecretKey,
    },
    exchange::wire::{self, Ask, Heartbeat, Notice, Request, Response, Rumour, Word},
    recording::placement::Offer,
    records::access::{Pass, Ticket},
};
use libp2p::{
    Multiaddr, PeerId, StreamProtocol, Swarm, SwarmBuilder, identify,
    identity::Keypair,
    kad, noise, ping,
    request_response::{self, Message},
    swarm::{NetworkBehaviour, SwarmEvent},
    tcp, yamux,
};
use tokio::sync::watch;

use crate::{PATIENCE, cluster, cluster::Node, http::RUNTIME, wait_until};

const PROTOCOL: StreamProtocol = StreamProtocol::new(wire::PROTOCOL);

/// All that nodes have sent of their own accord.
#[derive(Clone, Default)]
pub struct Heard {
    pub asks: Vec<Ask>,
    pub words: Vec<(ChannelId, Word)>,
    /// How many requests of the DHT.
    pub dht: usize,
}

/// The streams that nodes open.
#[derive(Clone, Default)]
struct Inbound(Arc<Mutex<Heard>>);

async fn read_bytes(io: &mut (impl AsyncRead + Unpin), count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    io.read_exact(&mut bytes).await.map(|()| bytes)
}

async fn read_frame(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = u32::from_be_bytes(read_bytes(io, 4).await?.try_into().unwrap());
    read_bytes(io, length as usize).await
}

impl request_response::Codec for Inbound {
    type Protocol = StreamProtocol;
    type Request = Request;
    type Response = Vec<u8>;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Request> {
        let ask: Ask = codec::decode(&read_frame(io).await?).unwrap();
        self.0.lock().unwrap().asks.push(ask.clone());
        if ask.0 != Request::Talk {
            return Ok(ask.0);
        }
        loop {
            let word = codec::decode(&read_frame(io).await?).unwrap();
            self.0.lock().unwrap().words.push(word);
        }
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        _: &mut T,
    ) -> io::Result<Vec<u8>> {
        unreachable!("it only answers")
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        _: &mut T,
        _: Request,
    ) -> io::Result<()> {
        unreachable!("it only answers")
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
    transfer: request_response::Behaviour<Inbound>,
    streams: libp2p_stream::Behaviour,
    dht: kad::Behaviour<kad::store::MemoryStore>,

    identify: identify::Behaviour,
    ping: ping::Behaviour,
}

type Answerer = Arc<dyn Fn(Request) -> Option<Response> + Send + Sync>;

struct Driver {
    swarm: Swarm<Behaviour>,
    answerer: Answerer,
    heard: Inbound,
    lookups: HashMap<kad::QueryId, mpsc::Sender<PeerId>>,
    unanswered: Vec<request_response::ResponseChannel<Vec<u8>>>,
}

type Job = Box<dyn FnOnce(&mut Driver) + Send>;

pub struct Peer {
    pub id: PeerId,
    pub address: Multiaddr,
    jobs: tokio::sync::mpsc::Sender<Job>,
    key: SecretKey,
    /// They go with every request.
    passes: Mutex<Vec<Pass>>,
    /// While this is false, video is left unread. A request that is refused as `Busy` sets it.
    reads_video: watch::Sender<bool>,
}

pub fn frame(encoded: Vec<u8>) -> Vec<u8> {
    [(encoded.len() as u32).to_be_bytes().to_vec(), encoded].concat()
}

impl Peer {
    pub fn start() -> Self {
        Self::speaking(wire::PROTOCOL)
    }

    /// One that names this protocol when it identifies itself.
    pub fn speaking(protocol: &str) -> Self {
        let (_runtime, heard, identity) =
            (RUNTIME.enter(), Inbound::default(), Keypair::generate_ed25519());
        let seed =
            identity.clone().try_into_ed25519().unwrap().secret().as_ref().try_into().unwrap();
        let behaviour = |key: &Keypair| {
            let (id, inbound) = (
                key.public().to_peer_id(),
                [(PROTOCOL, request_response::ProtocolSupport::Inbound)],
            );
            let transfer = request_response::Config::default()
                .with_request_timeout(PATIENCE)
                .with_max_concurrent_streams(1000);
            let dht = kad::Config::new(StreamProtocol::new(wire::DHT_PROTOCOL));
            let mut dht = kad::Behaviour::with_config(id, kad::store::MemoryStore::new(id), dht);
            dht.set_mode(Some(kad::Mode::Client));
            Behaviour {
                transfer: request_response::Behaviour::with_codec(heard.clone(), inbound, transfer),
                streams: libp2p_stream::Behaviour::new(),
                dht,
                identify: identify::Behaviour::new(identify::Config::new(
                    protocol.into(),
                    key.public(),
                )),
                ping: ping::Behaviour::default(),
            }
        };
        let builder = SwarmBuilder::with_existing_identity(identity).with_tokio();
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
        let mut driver =
            Driver { swarm, answerer, heard, lookups: HashMap::new(), unanswered: Vec::new() };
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
        let (key, passes, reads_video) =
            (SecretKey::from_seed(seed), Mutex::default(), watch::Sender::new(true));
        Self { id, address, jobs, key, passes, reads_video }
    }

    fn with<T: Send + 'static>(&self, job: impl FnOnce(&mut Driver) -> T + Send + 'static) -> T {
        let (reply, answer) = mpsc::channel();
        assert!(
            self.jobs.blocking_send(Box::new(move |driver| drop(reply.send(job(driver))))).is_ok()
        );
        answer.recv_timeout(PATIENCE).unwrap()
    }

    /// The pass that a link gives this peer.
    pub fn pass(&self, link: &str) -> Pass {
        let link: Link = link.parse().unwrap();
        Ticket::read(link.channel, &link.secret.unwrap())
            .unwrap()
            .pass(self.key.public().node(), true)
    }

    /// Shows this pass from now on, and no other.
    pub fn hold(&self, pass: Pass) {
        *self.passes.lock().unwrap() = vec![pass];
    }

    /// Connects to a node, with the link of its first channel.
    pub fn enter(&self, node: &Node) {
        self.hold(self.pass(&node.link()));
        self.connect(node);
        let channel = self.passes.lock().unwrap()[0].subject;
        assert!(matches!(
            self.ask(&node.id, &Request::Hello(channel, 0)),
            Some(Response::Hello(_))
        ));
    }

    /// Offers to keep others' records in the DHT.
    pub fn serve_dht(&self) {
        self.with(|driver| driver.swarm.behaviour_mut().dht.set_mode(Some(kad::Mode::Server)));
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

    /// Leaves video on its way, and so its request in progress, until another request is refused.
    pub fn read_no_video_until_refused(&self) {
        self.reads_video.send_replace(false);
    }

    pub fn heard(&self) -> Heard {
        self.with(|driver| driver.heard.0.lock().unwrap().clone())
    }

    /// The notices that have come.
    pub fn notices(&self) -> Vec<Notice> {
        let notice =
            |(_, word)| if let Word::News(it) = word { Some(it.notice.clone()) } else { None };
        self.heard().words.into_iter().filter_map(notice).collect()
    }

    /// A request as it goes on a stream, with the passes.
    pub fn framed(&self, request: &Request) -> Vec<u8> {
        frame(codec::encode(&Ask(request, self.passes.lock().unwrap().clone())))
    }

    async fn call(
        &self,
        mut control: libp2p_stream::Control,
        to: PeerId,
        bytes: Vec<u8>,
    ) -> Option<Response> {
        let mut stream = control.open_stream(to, PROTOCOL).await.ok()?;
        stream.write_all(&bytes).await.and(stream.flush().await).ok()?;
        let size = match codec::decode::<Ask>(&bytes[4..]).map(|it| it.0) {
            Ok(Request::Range { span, .. } | Request::Prove { span, .. }) => span.len(),
            Ok(Request::Forward { piece, .. }) => piece.size as usize,
            Ok(Request::Follow { .. }) => 0,
            _ => stream.close().await.map(|()| 0).ok()?,
        };
        let mut response = codec::decode(&read_frame(&mut stream).await.ok()?).unwrap();
        match &mut response {
            Response::Busy => drop(self.reads_video.send_replace(true)),
            Response::Segment { video } | Response::Range { video, .. } => {
                drop(self.reads_video.subscribe().wait_for(|it| *it).await);
                *video = read_bytes(&mut stream, size).await.ok()?.into();
            }
            _ => {}
        }
        Some(response)
    }

    /// Sends requests of any bytes, all at once. An answer is `None` if the stream ended without one.
    pub fn send(&self, to: &str, requests: Vec<Vec<u8>>) -> Vec<Option<Response>> {
        let control = self.with(|driver| driver.swarm.behaviour().streams.new_control());
        let calls = requests
            .into_iter()
            .map(|bytes| self.call(control.clone(), to.parse().unwrap(), bytes));
        RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, join_all(calls)).await }).unwrap()
    }

    pub fn ask(&self, to: &str, request: &Request) -> Option<Response> {
        self.send(to, vec![self.framed(request)]).remove(0)
    }

    /// Says that it is a member of a channel, and sends some notices. Returns once the node has read them.
    pub fn publish(&self, to: &Node, channel: ChannelId, notices: Vec<Notice>) {
        let passes = self.passes.lock().unwrap().clone();
        let here = Word::Here { is_asking: true, has_chosen: true, digest: 0, passes };
        let serial = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
        let news = notices
            .into_iter()
            .map(|it| Word::News(Rumour::sign(&self.key, &channel, serial, it).into()));
        let words =
            [here].into_iter().chain(news).flat_map(|word| frame(codec::encode(&(channel, word))));
        let bytes = Vec::from_iter(
            frame(codec::encode(&Ask(Request::Talk, Vec::new()))).into_iter().chain(words),
        );
        let mut control = self.with(|driver| driver.swarm.behaviour().streams.new_control());
        RUNTIME.block_on(async {
            let mut stream = control.open_stream(to.id.parse().unwrap(), PROTOCOL).await.unwrap();
            let _ =
                (stream.write_all(&bytes).await, stream.close().await, stream.read(&mut [0]).await);
        });
    }

    /// Says that it records a channel.
    pub fn enlist(&self, to: &Node, channel: ChannelId) {
        let heartbeat = Heartbeat {
            offer: Offer::for_quota(None),
            profile: Default::default(),
            addresses: Vec::new(),
        };
        self.publish(to, channel, vec![Notice::Heartbeat(heartbeat)]);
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
}

impl Driver {
    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Transfer(request_response::Event::Message {
                message: Message::Request { request, channel, .. },
                ..
            })) => {
                let Some(response) = (self.answerer)(request) else {
                    return self.unanswered.push(channel);
                };
                let mut bytes = frame(codec::encode(&response));
                if let Response::Segment { video } | Response::Range { video, .. } = response {
                    bytes.extend(video);
                }
                let _ = self.swarm.behaviour_mut().transfer.send_response(channel, bytes);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Dht(kad::Event::InboundRequest { .. })) => {
                self.heard.0.lock().unwrap().dht += 1
            }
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

/// What an honest holder of a whole segment or piece answers to a request for a span of it.
pub fn range(whole: &[u8], span: std::ops::Range<u32>) -> Response {
    let siblings =
        hindcast_proto::exchange::transfer::Tree::of(whole).siblings(&span).unwrap_or_default();
    let video = whole[span.start as usize..span.end as usize].to_vec().into();
    Response::Range { siblings, held_ms: 0, give_way: false, video }
}
