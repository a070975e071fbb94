//! Opens and accepts the streams of Hindcast's own protocols, and hands each to the task that uses it.
//!
//! `request-response` would keep them: it cannot cancel a request, show its progress, or choose a
//! connection. `libp2p-stream` loses streams that come together.

use std::{
    collections::{HashMap, VecDeque},
    convert::Infallible,
    task::{Context, Poll},
};

use futures::{
    AsyncRead, AsyncWrite,
    future::{Ready, ok},
};
use hindcast_proto::exchange::wire::Service;
use libp2p::{
    Multiaddr, PeerId, Stream,
    core::{
        Endpoint,
        transport::PortUse,
        upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo},
    },
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, DialError,
        FromSwarm, NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm,
        dial_opts::DialOpts, handler::ConnectionEvent,
    },
};
use tokio::sync::oneshot;

use super::{Failure, address};

/// Requests that wait for one peer to be dialled.
const WAITING: usize = 1024;

/// Both ways of one stream.
pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl std::fmt::Debug for dyn Duplex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a stream")
    }
}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Takes a new stream, and whether it is over TCP. It is dropped if the connection breaks.
pub(super) type Reply = oneshot::Sender<Result<(Box<dyn Duplex>, bool), Failure>>;

/// A stream that is wanted, and whether its connection is over TCP.
type Wish = (Service, Reply, bool);
/// One that a peer has opened.
type Accepted = (Service, Stream);

struct Route {
    id: ConnectionId,
    is_relayed: bool,
    is_tcp: bool,
}

#[derive(Default)]
pub(super) struct Streams {
    /// Each peer's connections, the oldest first.
    routes: HashMap<PeerId, Vec<Route>>,
    waiting: HashMap<PeerId, Vec<(Service, Reply)>>,
    actions: VecDeque<ToSwarm<(PeerId, Accepted), Wish>>,
}

impl Streams {
    /// Takes QUIC to a peer that is far, as it copes with loss, and else TCP, as it takes less CPU.
    pub(super) fn open(
        &mut self,
        peer: PeerId,
        is_far: bool,
        at: Vec<Multiaddr>,
        (service, reply): (Service, Reply),
    ) {
        let routes = self.routes.get(&peer).into_iter().flatten();
        if let Some(route) = routes.min_by_key(|it| (it.is_relayed, it.is_tcp == is_far)) {
            let (handler, event) = (NotifyHandler::One(route.id), (service, reply, route.is_tcp));
            return self.actions.push_back(ToSwarm::NotifyHandler {
                peer_id: peer,
                handler,
                event,
            });
        }
        let waiting = self.waiting.entry(peer).or_default();
        waiting.retain(|(_, it)| !it.is_closed());
        if waiting.len() < WAITING {
            waiting.push((service, reply));
            let options =
                DialOpts::peer_id(peer).addresses(at).extend_addresses_through_behaviour();
            self.actions.push_back(ToSwarm::Dial { opts: options.build() });
        }
    }

    pub(super) fn connections(&self, peer: &PeerId) -> usize {
        self.routes.get(peer).map_or(0, Vec::len)
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, Accepted);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ConnectionEstablished(new) => {
                self.routes.entry(new.peer_id).or_default().push(Route {
                    id: new.connection_id,
                    is_relayed: new.endpoint.is_relayed(),
                    is_tcp: address::is_tcp(new.endpoint.get_remote_address()),
                });
                for wish in self.waiting.remove(&new.peer_id).unwrap_or_default() {
                    self.open(new.peer_id, false, Vec::new(), wish);
                }
            }
            FromSwarm::ConnectionClosed(old) => {
                let mut routes = self.routes.remove(&old.peer_id).unwrap_or_default();
                routes.retain(|route| route.id != old.connection_id);
                self.routes.extend((!routes.is_empty()).then_some((old.peer_id, routes)));
            }
            // With its condition false, another dial is under way.
            FromSwarm::DialFailure(it)
                if !matches!(it.error, DialError::DialPeerConditionFalse(_)) =>
            {
                let waiting = it.peer_id.and_then(|peer| self.waiting.remove(&peer));
                for (_, reply) in waiting.unwrap_or_default() {
                    let _ = reply.send(Err(Failure::Unreachable));
                }
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, _: ConnectionId, stream: Accepted) {
        self.actions.push_back(ToSwarm::GenerateEvent((peer, stream)));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<(PeerId, Accepted), Wish>> {
        self.actions.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// Agrees on one of these.
pub(super) struct Upgrade(Vec<Service>);

impl UpgradeInfo for Upgrade {
    type Info = Service;
    type InfoIter = Vec<Service>;

    fn protocol_info(&self) -> Vec<Service> {
        self.0.clone()
    }
}

impl InboundUpgrade<Stream> for Upgrade {
    type Output = Accepted;
    type Error = Infallible;
    type Future = Ready<Result<Accepted, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, service: Service) -> Self::Future {
        ok((service, stream))
    }
}

impl OutboundUpgrade<Stream> for Upgrade {
    type Output = Stream;
    type Error = Infallible;
    type Future = Ready<Result<Stream, Infallible>>;

    fn upgrade_outbound(self, stream: Stream, _: Service) -> Self::Future {
        ok(stream)
    }
}

/// Its connection empties the queue before it gives it more.
#[derive(Default)]
pub(super) struct Handler(VecDeque<ConnectionHandlerEvent<Upgrade, Wish, Accepted>>);

impl ConnectionHandler for Handler {
    type FromBehaviour = Wish;
    type ToBehaviour = Accepted;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Wish;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(Upgrade(Service::ALL.into()), ())
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, Wish, Accepted>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, wish: Wish) {
        self.0.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest {
            protocol: SubstreamProtocol::new(Upgrade(vec![wish.0]), wish),
        });
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<'_, Upgrade, Upgrade, (), Wish>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(theirs) => {
                self.0.push_back(ConnectionHandlerEvent::NotifyBehaviour(theirs.protocol));
            }
            ConnectionEvent::FullyNegotiatedOutbound(own) => {
                let (_, reply, is_tcp) = own.info;
                let _ = reply.send(Ok((Box::new(own.protocol), is_tcp)));
            }
            _ => {}
        }
    }
}
