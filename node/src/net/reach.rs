//! Being reachable from behind a router: AutoNAT finds out, relays stand in, and a hole punch
//! takes over from them where it can.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::{
    Multiaddr, PeerId, Swarm,
    autonat::{self, NatStatus},
    core::transport::ListenerId,
    identify,
    multiaddr::Protocol,
    relay,
    swarm::{
        ConnectionId, SwarmEvent,
        dial_opts::{DialOpts, PeerCondition},
    },
    upnp,
};
use parking_lot::Mutex;

use super::{
    address,
    behaviour::{Behaviour, BehaviourEvent},
    peers::Peers,
};

/// The relays that a node keeps a place at.
const RESERVATIONS: usize = 2;
const RESERVATION_RETRY: Duration = Duration::from_secs(30);
/// A relayed connection stays this long beside a direct one, for the requests that are under way.
const HANDOVER: Duration = Duration::from_secs(3);
/// Addresses from AutoNAT and UPnP, the latest first.
const CONFIRMED: usize = 3;

struct Connection {
    peer: PeerId,
    remote: Multiaddr,
    is_relayed: bool,
    opened_at: Instant,
}

/// A connected peer that offers to relay.
struct Relay {
    addresses: Vec<Multiaddr>,
    tried_at: Option<Instant>,
}

pub(super) struct Reach {
    peers: Arc<Mutex<Peers>>,
    connections: HashMap<ConnectionId, Connection>,
    relays: HashMap<PeerId, Relay>,
    /// Each with its relay, and this node's address there.
    reservations: HashMap<ListenerId, (PeerId, Multiaddr)>,
}

impl Reach {
    pub(super) fn new(peers: Arc<Mutex<Peers>>, given: &[Multiaddr]) -> Self {
        peers.lock().reach.given =
            given.iter().map(|it| address::split_peer(it.clone()).0).collect();
        Self {
            peers,
            connections: HashMap::new(),
            relays: HashMap::new(),
            reservations: HashMap::new(),
        }
    }

    pub(super) fn tick(&mut self, swarm: &mut Swarm<Behaviour>) {
        // Gossip and live video would otherwise stay on the relay.
        let mut relayed_peers = Vec::new();
        for (id, relayed) in self.connections.iter().filter(|(_, it)| it.is_relayed) {
            match self.connections.values().find(|it| it.peer == relayed.peer && !it.is_relayed) {
                Some(direct) if direct.opened_at.elapsed() > HANDOVER => {
                    _ = swarm.close_connection(*id)
                }
                Some(_) => {}
                None => relayed_peers.push(relayed.peer),
            }
        }
        relayed_peers.sort();
        relayed_peers.dedup();
        self.peers.lock().reach.relayed_peers = relayed_peers.len();
        if self.peers.lock().reach.is_public == Some(false)
            && self.reservations.len() < RESERVATIONS
        {
            self.reserve(swarm);
        }
    }

    fn reserve(&mut self, swarm: &mut Swarm<Behaviour>) {
        let is_free = |(peer, relay): &(&PeerId, &mut Relay)| {
            relay.tried_at.is_none_or(|at| at.elapsed() > RESERVATION_RETRY)
                && self.reservations.values().all(|(taken, _)| taken != *peer)
        };
        let Some((&peer, relay)) = self.relays.iter_mut().find(is_free) else { return };
        relay.tried_at = Some(Instant::now());
        let best =
            relay.addresses.iter().min_by_key(|it| (address::is_private(it), !address::is_tcp(it)));
        let Some(best) = best.cloned() else { return };
        let circuit = best.with(Protocol::P2p(peer)).with(Protocol::P2pCircuit);
        if let Ok(listener) = swarm.listen_on(circuit.clone()) {
            self.reservations.insert(listener, (peer, circuit));
        }
        // A hole is punched at the port that the router gave, and only a peer can tell which that is.
        if !self.connections.values().any(|it| it.peer == peer && !address::is_tcp(&it.remote)) {
            let quic = relay.addresses.iter().filter(|it| !address::is_tcp(it)).cloned().collect();
            let _ = swarm.dial(
                DialOpts::peer_id(peer).addresses(quic).condition(PeerCondition::Always).build(),
            );
        }
    }

    /// Returns whether the node's addresses have changed.
    pub(super) fn on_event(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        event: &SwarmEvent<BehaviourEvent>,
    ) -> bool {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                let (remote, is_relayed) =
                    (endpoint.get_remote_address().clone(), endpoint.is_relayed());
                let connection =
                    Connection { peer: *peer_id, remote, is_relayed, opened_at: Instant::now() };
                self.connections.insert(*connection_id, connection);
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, num_established, .. } => {
                self.connections.remove(connection_id);
                if *num_established == 0 {
                    self.relays.remove(peer_id);
                    swarm.behaviour_mut().autonat.remove_server(peer_id);
                }
            }
            SwarmEvent::NewListenAddr { listener_id, .. } => {
                let relayed = &mut self.peers.lock().reach.relayed;
                if let Some((peer, circuit)) =
                    self.reservations.get(listener_id).filter(|it| !relayed.contains(&it.1))
                {
                    tracing::info!(relay = %peer, "peers reach this node through a relay");
                    relayed.push(circuit.clone());
                    return true;
                }
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                let gone = self.reservations.remove(listener_id).map(|(_, circuit)| circuit);
                self.peers.lock().reach.relayed.retain(|it| Some(it) != gone.as_ref());
                return true;
            }
            SwarmEvent::ExternalAddrConfirmed { address } => {
                let (address, reach) =
                    (address::split_peer(address.clone()).0, &mut self.peers.lock().reach);
                if !address::is_relayed(&address) && !reach.confirmed.contains(&address) {
                    reach.confirmed.insert(0, address);
                    reach.confirmed.truncate(CONFIRMED);
                }
                return true;
            }
            SwarmEvent::ExternalAddrExpired { address } => {
                self.peers.lock().reach.confirmed.retain(|it| it != address);
                return true;
            }
            SwarmEvent::Behaviour(event) => return self.on_protocol(swarm, event),
            _ => {}
        }
        false
    }

    fn on_protocol(&mut self, swarm: &mut Swarm<Behaviour>, event: &BehaviourEvent) -> bool {
        match event {
            BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                connection_id,
                info,
            }) => {
                self.on_identity(swarm, *peer_id, connection_id, info);
            }
            BehaviourEvent::Autonat(autonat::Event::StatusChanged { new, .. }) => {
                let reach = &mut self.peers.lock().reach;
                reach.is_public = Some(new.is_public());
                if *new == NatStatus::Private {
                    tracing::info!("peers on other networks cannot dial this node");
                    reach.confirmed.clear();
                }
                return true;
            }
            BehaviourEvent::Punching(event) => match &event.result {
                Ok(_) => tracing::debug!(peer = %event.remote_peer_id, "punched a hole"),
                Err(error) => {
                    tracing::debug!(peer = %event.remote_peer_id, "staying on the relay: {error}")
                }
            },
            BehaviourEvent::Relay(relay::Event::CircuitReqAccepted { .. }) => {
                self.peers.lock().reach.circuits += 1
            }
            BehaviourEvent::Relay(relay::Event::CircuitClosed { .. }) => {
                let circuits = &mut self.peers.lock().reach.circuits;
                *circuits = circuits.saturating_sub(1);
            }
            BehaviourEvent::Upnp(
                event @ (upnp::Event::GatewayNotFound | upnp::Event::NonRoutableGateway),
            ) => {
                let fault = match event {
                    upnp::Event::GatewayNotFound => "no router answers UPnP",
                    _ => "the router that answers UPnP is behind another",
                };
                tracing::warn!("{fault}");
                self.peers.lock().reach.upnp_fault = Some(fault);
            }
            _ => {}
        }
        false
    }

    fn on_identity(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        peer: PeerId,
        id: &ConnectionId,
        info: &identify::Info,
    ) {
        let Some(connection) = self.connections.get(id).filter(|it| !it.is_relayed) else { return };
        let is_relay = info.protocols.contains(&relay::HOP_PROTOCOL_NAME);
        if is_relay {
            // One that AutoNAT has confirmed ends in the peer id already.
            let mut addresses: Vec<_> =
                info.listen_addrs.iter().map(|it| address::split_peer(it.clone()).0).collect();
            addresses.retain(|it| address::is_usable(it) && !address::is_relayed(it));
            addresses.truncate(hindcast_proto::basics::limits::ADDRESSES);
            self.relays.entry(peer).or_insert(Relay { addresses, tried_at: None });
        }
        let seen_at = address::ip(&info.observed_addr);
        let is_translated = self.peers.lock().listening.iter().all(|it| address::ip(it) != seen_at);
        let is_outside = !address::is_loopback(&connection.remote)
            && (is_relay || is_translated || !address::is_private(&connection.remote));
        // A peer that is itself behind a router has a hole to this node, and dials through that.
        if is_outside
            && !info.listen_addrs.iter().any(address::is_relayed)
            && info.protocols.contains(&autonat::DEFAULT_PROTOCOL_NAME)
        {
            swarm.behaviour_mut().autonat.add_server(peer, None);
        }
    }
}
