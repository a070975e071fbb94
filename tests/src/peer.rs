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
    exchange::wire::{
        self, Answer, Ask, Chunk, Denial, Notice, Remark, Request, Response, Rumour, Service, Word,
        ask,
    },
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

fn protocol(service: Service) -> StreamProtocol {
    StreamProtocol::new(service.protocol())
}

/// All that nodes have sent of their own accord.
#[derive(Clone, Default)]
pub struct Heard {
    pub asks: Vec<Ask>,
    pub remarks: Vec<Remark>,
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
        if !matches!(ask.0, Request::Talk(_)) {
            return Ok(ask.0);
        }
        loop {
            let remark = codec::decode(&read_frame(io).await?).unwrap();
            self.0.lock().unwrap().remarks.push(remark);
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
    pub fn speaking(version: &str) -> Self {
        let (_runtime, heard, identity) =
            (RUNTIME.enter(), Inbound::default(), Keypair::generate_ed25519());
        let seed =
            identity.clone().try_into_ed25519().unwrap().secret().as_ref().try_into().unwrap();
        let behaviour = |key: &Keypair| {
            let (id, inbound) = (
                key.public().to_peer_id(),
                Service::ALL.map(|it| (protocol(it), request_response::ProtocolSupport::Inbound)),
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
                    version.into(),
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
        let answerer = Arc::new(|_| Some(Err(Denial::NotFound)));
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
            self.ask(&node.id, &Request::Hello(ask::Hello(channel, 0))),
            Some(Ok(Answer::Hello(_)))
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
        let notice = |remark| {
            if let Remark::Word(_, Word::News(it)) = remark {
                Some(it.notice.clone())
            } else {
                None
            }
        };
        self.heard().remarks.into_iter().filter_map(notice).collect()
    }

    /// A request as it goes on a stream, with the passes.
    pub fn framed(&self, request: &Request) -> Vec<u8> {
        frame(codec::encode(&Ask(request, self.passes.lock().unwrap().clone())))
    }

    async fn call(
        &self,
        mut control: libp2p_stream::Control,
        (to, service): (PeerId, Option<Service>),
        bytes: Vec<u8>,
    ) -> Option<Response> {
        let request = bytes.get(4..).and_then(|it| codec::decode::<Ask>(it).ok()).map(|it| it.0);
        let service =
            service.or(request.as_ref().map(Request::service)).unwrap_or(Service::Keeping);
        let mut stream = control.open_stream(to, protocol(service)).await.ok()?;
        stream.write_all(&bytes).await.and(stream.flush().await).ok()?;
        let size = request.as_ref().and_then(Request::video_bytes);
        if size.is_none() && !matches!(request, Some(Request::Follow(_))) {
            stream.close().await.ok()?;
        }
        let mut response: Response = codec::decode(&read_frame(&mut stream).await.ok()?).unwrap();
        if response == Err(Denial::Busy) {
            self.reads_video.send_replace(true);
        }
        if let Some(video) = response.as_mut().ok().and_then(Answer::video_mut) {
            drop(self.reads_video.subscribe().wait_for(|it| *it).await);
            *video = read_bytes(&mut stream, size? as usize).await.ok()?.into();
        }
        Some(response)
    }

    /// Sends requests of any bytes, all at once. An answer is `None` if the stream ended without one.
    pub fn send(&self, to: &str, requests: Vec<Vec<u8>>) -> Vec<Option<Response>> {
        self.send_by(to, None, requests)
    }

    /// The same, by one service's protocol whatever they are.
    pub fn send_by(
        &self,
        to: &str,
        service: Option<Service>,
        requests: Vec<Vec<u8>>,
    ) -> Vec<Option<Response>> {
        let control = self.with(|driver| driver.swarm.behaviour().streams.new_control());
        let calls = requests
            .into_iter()
            .map(|bytes| self.call(control.clone(), (to.parse().unwrap(), service), bytes));
        RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, join_all(calls)).await }).unwrap()
    }

    pub fn ask(&self, to: &str, request: &Request) -> Option<Response> {
        self.send(to, vec![self.framed(request)]).remove(0)
    }

    /// Says that it is a member of a channel, and sends some notices. Returns once the node has read them.
    pub fn publish(&self, to: &Node, channel: ChannelId, notices: Vec<Notice>) {
        self.talk(to, channel, None, notices);
    }

    fn talk(&self, to: &Node, channel: ChannelId, offer: Option<Offer>, notices: Vec<Notice>) {
        let offer = offer.map(|it| (it, Default::default()));
        let passes = self.passes.lock().unwrap().clone();
        let here = Word::Here {
            is_asking: true,
            has_chosen: true,
            digest: 0,
            passes,
            is_joined: false,
            offer,
            seniority: None,
        };
        let serial = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64;
        let news = notices
            .into_iter()
            .map(|it| Word::News(Rumour::sign(&self.key, &channel, serial, it).into()));
        let words = [here]
            .into_iter()
            .chain(news)
            .flat_map(|word| frame(codec::encode(&Remark::Word(channel, word))));
        let bytes = Vec::from_iter(
            frame(codec::encode(&Ask(Request::Talk(ask::Talk), Vec::new())))
                .into_iter()
                .chain(words),
        );
        let mut control = self.with(|driver| driver.swarm.behaviour().streams.new_control());
        RUNTIME.block_on(async {
            let mut stream = control
                .open_stream(to.id.parse().unwrap(), protocol(Service::Timeline))
                .await
                .unwrap();
            let _ =
                (stream.write_all(&bytes).await, stream.close().await, stream.read(&mut [0]).await);
        });
    }

    /// Says that it records a channel.
    pub fn enlist(&self, to: &Node, channel: ChannelId) {
        self.talk(to, channel, Some(Offer::for_quota(None)), Vec::new());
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
                let Some(mut response) = (self.answerer)(request) else {
                    return self.unanswered.push(channel);
                };
                let mut bytes = frame(codec::encode(&response));
                if let Some(video) = response.as_mut().ok().and_then(Answer::video_mut) {
                    bytes.extend_from_slice(video);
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
    Ok(Answer::Range(Chunk { siblings, held_ms: 0, give_way: false, video }))
}
