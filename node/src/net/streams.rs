//! Opens and accepts the streams of Hindcast's own protocol, and hands each to the task that uses it.
//!
//! `request-response` would keep them: it cannot cancel a request, show its progress, or choose a
//! connection. `libp2p-stream` loses streams that come together.

use std::{
    collections::{HashMap, VecDeque},
    task::{Context, Poll},
};

use futures::{AsyncRead, AsyncWrite};
use hindcast_proto::exchange::wire;
use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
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

struct Route {
    id: ConnectionId,
    is_relayed: bool,
    is_tcp: bool,
}

#[derive(Default)]
pub(super) struct Streams {
    /// Each peer's connections, the oldest first.
    routes: HashMap<PeerId, Vec<Route>>,
    waiting: HashMap<PeerId, Vec<Reply>>,
    actions: VecDeque<ToSwarm<(PeerId, Stream), (Reply, bool)>>,
}

impl Streams {
    /// Takes QUIC to a peer that is far, as it copes with loss, and else TCP, as it takes less CPU.
    pub(super) fn open(&mut self, peer: PeerId, is_far: bool, at: Vec<Multiaddr>, reply: Reply) {
        let routes = self.routes.get(&peer).into_iter().flatten();
        if let Some(route) = routes.min_by_key(|it| (it.is_relayed, it.is_tcp == is_far)) {
            let (handler, event) = (NotifyHandler::One(route.id), (reply, route.is_tcp));
            return self.actions.push_back(ToSwarm::NotifyHandler {
                peer_id: peer,
                handler,
                event,
            });
        }
        let waiting = self.waiting.entry(peer).or_default();
        waiting.retain(|it| !it.is_closed());
        if waiting.len() < WAITING {
            waiting.push(reply);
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
    type ToSwarm = (PeerId, Stream);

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
                for reply in self.waiting.remove(&new.peer_id).unwrap_or_default() {
                    self.open(new.peer_id, false, Vec::new(), reply);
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
                for reply in waiting.unwrap_or_default() {
                    let _ = reply.send(Err(Failure::Unreachable));
                }
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, _: ConnectionId, stream: Stream) {
        self.actions.push_back(ToSwarm::GenerateEvent((peer, stream)));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<(PeerId, Stream), (Reply, bool)>> {
        self.actions.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

fn upgrade<T>(info: T) -> SubstreamProtocol<Upgrade, T> {
    SubstreamProtocol::new(ReadyUpgrade::new(StreamProtocol::new(wire::PROTOCOL)), info)
}

/// Its connection empties the queue before it gives it more.
#[derive(Default)]
pub(super) struct Handler(VecDeque<ConnectionHandlerEvent<Upgrade, (Reply, bool), Stream>>);

impl ConnectionHandler for Handler {
    type FromBehaviour = (Reply, bool);
    type ToBehaviour = Stream;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = (Reply, bool);

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        upgrade(())
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, (Reply, bool), Stream>> {
        self.0.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    fn on_behaviour_event(&mut self, wish: (Reply, bool)) {
        self.0.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest {
            protocol: upgrade(wish),
        });
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, Upgrade, Upgrade, (), (Reply, bool)>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(theirs) => {
                self.0.push_back(ConnectionHandlerEvent::NotifyBehaviour(theirs.protocol));
            }
            ConnectionEvent::FullyNegotiatedOutbound(own) => {
                let (reply, is_tcp) = own.info;
                let _ = reply.send(Ok((Box::new(own.protocol), is_tcp)));
            }
            _ => {}
        }
    }
}
