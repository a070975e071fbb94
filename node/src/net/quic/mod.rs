//! libp2p's QUIC transport, on quinn. `libp2p-quic` speaks the same, but offers no choice of
//! congestion controller.

mod congestion;
mod connection;

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use congestion::Factory;
use connection::Connection;
use futures::{
    FutureExt, StreamExt,
    future::{self, BoxFuture},
    stream::{self, BoxStream, SelectAll},
};
use if_watch::{IfEvent, tokio::IfWatcher};
use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::transport::{DialOpts, ListenerId, PortUse, TransportEvent},
    multiaddr::Protocol,
};
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
use socket2::{Domain, Socket, Type};
use tokio_util::sync::CancellationToken;

use super::{BuildError, address, tls::Tls};

/// A frozen peer is noticed after this long.
const IDLE_MS: u32 = 10_000;
const KEEP_ALIVE: Duration = Duration::from_secs(4);
const STREAMS: u32 = 512;
/// What a peer may send before it is read, on one stream and on all.
const STREAM_BYTES: u32 = 8 << 20;
const CONNECTION_BYTES: u32 = 16 << 20;
/// The system may grant less.
const SOCKET_BYTES: usize = 2 << 20;

type Handshake = BoxFuture<'static, io::Result<(PeerId, Connection)>>;
type Event = TransportEvent<Handshake, io::Error>;

struct Listener {
    id: ListenerId,
    ip: IpAddr,
    endpoint: Endpoint,
    stop: CancellationToken,
}

pub(super) struct Quic {
    client: ClientConfig,
    server: ServerConfig,
    listeners: Vec<Listener>,
    events: SelectAll<BoxStream<'static, Event>>,
    waker: Option<Waker>,
}

impl Quic {
    pub(super) fn new(tls: &Tls) -> Result<Self, BuildError> {
        let mut settings = TransportConfig::default();
        settings
            .congestion_controller_factory(Arc::new(Factory))
            .max_idle_timeout(Some(quinn::VarInt::from(IDLE_MS).into()))
            .keep_alive_interval(Some(KEEP_ALIVE))
            .max_concurrent_bidi_streams(STREAMS.into())
            .max_concurrent_uni_streams(0u8.into())
            .datagram_receive_buffer_size(None)
            .stream_receive_window(STREAM_BYTES.into())
            .receive_window(CONNECTION_BYTES.into());
        let settings = Arc::new(settings);
        let crypto = QuicClientConfig::try_from(tls.client.clone())?;
        let mut client = ClientConfig::new(Arc::new(crypto));
        client.transport_config(settings.clone());
        let crypto = QuicServerConfig::try_from(tls.server.clone())?;
        let mut server = ServerConfig::with_crypto(Arc::new(crypto));
        // libp2p would not learn of the peer's new address.
        server.transport_config(settings).migration(false);
        Ok(Self { client, server, listeners: Vec::new(), events: SelectAll::new(), waker: None })
    }

    /// A hole in a router is punched from the port that the node listens on.
    fn origin(&self, remote: IpAddr, port_use: PortUse) -> io::Result<Endpoint> {
        let reaches = |it: &&Listener| {
            it.ip.is_ipv4() == remote.is_ipv4()
                && (it.ip.is_unspecified() || it.ip.is_loopback() == remote.is_loopback())
        };
        if let Some(listener) = self.listeners.iter().find(reaches)
            && port_use == PortUse::Reuse
        {
            return Ok(listener.endpoint.clone());
        }
        let ip: IpAddr = match remote {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(ip) if ip.is_loopback() => remote,
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        bind(SocketAddr::new(ip, 0), None)
    }
}

fn bind(local: SocketAddr, server: Option<ServerConfig>) -> io::Result<Endpoint> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    if local.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    let _ = socket.set_recv_buffer_size(SOCKET_BYTES);
    socket.bind(&local.into())?;
    let mut settings = EndpointConfig::default();
    settings.supported_versions(vec![1]);
    Endpoint::new(settings, server, socket.into(), Arc::new(TokioRuntime))
}

fn parse(address: Multiaddr) -> Result<SocketAddr, TransportError<io::Error>> {
    let bare = address::split_peer(address.clone()).0;
    let socket = address::socket(&bare).map(SocketAddr::from).filter(|it| spell(*it) == bare);
    socket.ok_or(TransportError::MultiaddrNotSupported(address))
}

fn spell(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Udp(socket.port())).with(Protocol::QuicV1)
}

/// Where a listener is, as interfaces come and go.
fn addresses(listener_id: ListenerId, local: SocketAddr) -> io::Result<BoxStream<'static, Event>> {
    let change = move |ip: IpAddr, is_up: bool| {
        let listen_addr = spell(SocketAddr::new(ip, local.port()));
        (ip.is_ipv4() == local.is_ipv4()).then(|| match is_up {
            true => Event::NewAddress { listener_id, listen_addr },
            false => Event::AddressExpired { listener_id, listen_addr },
        })
    };
    if !local.ip().is_unspecified() {
        return Ok(stream::iter(change(local.ip(), true)).boxed());
    }
    let changes = IfWatcher::new()?.filter_map(move |event| {
        future::ready(match event {
            Ok(IfEvent::Up(network)) => change(network.addr(), true),
            Ok(IfEvent::Down(network)) => change(network.addr(), false),
            Err(error) => Some(Event::ListenerError { listener_id, error }),
        })
    });
    Ok(changes.boxed())
}

fn arrivals(
    listener_id: ListenerId,
    local: SocketAddr,
    endpoint: Endpoint,
) -> BoxStream<'static, Event> {
    let arrivals = stream::unfold(endpoint, move |endpoint| async move {
        let incoming = endpoint.accept().await?;
        let (local_addr, send_back_addr) = (spell(local), spell(incoming.remote_address()));
        let upgrade = async move { Connection::establish(incoming.accept()?).await }.boxed();
        Some((Event::Incoming { listener_id, upgrade, local_addr, send_back_addr }, endpoint))
    });
    arrivals.boxed()
}

impl Transport for Quic {
    type Output = (PeerId, Connection);
    type Error = io::Error;
    type ListenerUpgrade = Handshake;
    type Dial = Handshake;

    fn listen_on(
        &mut self,
        id: ListenerId,
        at: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        let endpoint =
            bind(parse(at)?, Some(self.server.clone())).map_err(TransportError::Other)?;
        let local = endpoint.local_addr().map_err(TransportError::Other)?;
        let addresses = addresses(id, local).map_err(TransportError::Other)?;
        let (stop, closed) =
            (CancellationToken::new(), Event::ListenerClosed { listener_id: id, reason: Ok(()) });
        let events = stream::select(addresses, arrivals(id, local, endpoint.clone()));
        let events =
            events.take_until(stop.clone().cancelled_owned()).chain(stream::iter([closed]));
        self.events.push(events.boxed());
        self.listeners.push(Listener { id, ip: local.ip(), endpoint, stop });
        self.waker.take().into_iter().for_each(Waker::wake);
        Ok(())
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.listeners.extract_if(.., |it| it.id == id).next().map(|it| it.stop.cancel()).is_some()
    }

    fn dial(
        &mut self,
        to: Multiaddr,
        how: DialOpts,
    ) -> Result<Handshake, TransportError<io::Error>> {
        let remote = parse(to)?;
        let endpoint = self.origin(remote.ip(), how.port_use).map_err(TransportError::Other)?;
        let client = self.client.clone();
        Ok(Box::pin(async move {
            // libp2p's TLS checks no name, but quinn wants one.
            let connecting =
                endpoint.connect_with(client, remote, "l").map_err(io::Error::other)?;
            Connection::establish(connecting).await
        }))
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Event> {
        if let Poll::Ready(Some(event)) = self.events.poll_next_unpin(context) {
            return Poll::Ready(event);
        }
        self.waker = Some(context.waker().clone());
        Poll::Pending
    }
}
