//! Making and keeping connections.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::{
    Multiaddr, PeerId, Swarm,
    core::{ConnectedPoint, transport::PortUse},
    identify, mdns,
    swarm::{
        ConnectionId, DialError, SwarmEvent,
        dial_opts::{DialOpts, PeerCondition},
    },
};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    address,
    behaviour::{Behaviour, BehaviourEvent, DHT_PROTOCOL},
    peers::{Backoff, Peers, Prospect},
};
use crate::base::{config::Config, error::root_cause};

/// Where UDP is blocked, QUIC is tried this often.
const QUIC_RETRY: Duration = Duration::from_secs(60);

type Reply = oneshot::Sender<Result<PeerId, String>>;

/// An address given with `--peer`, which is dialled for as long as the node runs.
struct Seed {
    address: Multiaddr,
    peer: Option<PeerId>,
    /// It turned out to be this node, as happens where all servers share one list.
    is_own: bool,
    backoff: Backoff,
}

enum Dial {
    Seed(usize),
    Asked(Reply),
}

/// A connected peer.
#[derive(Default)]
struct Link {
    /// An address that reached it, which it may not know of itself.
    dialled: Option<Multiaddr>,
    over_loopback: bool,
    /// It serves the DHT, and is not in the routing table as it is now.
    is_unrouted: bool,
    /// Its addresses in the routing table.
    routed: Vec<Multiaddr>,
    tried_quic_at: Option<Instant>,
}

pub(super) struct Connections {
    peers: Arc<Mutex<Peers>>,
    seeds: Vec<Seed>,
    dials: HashMap<ConnectionId, Dial>,
    links: HashMap<PeerId, Link>,
}

impl Connections {
    pub(super) fn new(peers: Arc<Mutex<Peers>>, config: &Config) -> Self {
        peers.lock().company.named.extend(config.allowed_peers.iter().filter_map(address::node_id));
        let mut connections =
            Self { peers, seeds: Vec::new(), dials: HashMap::new(), links: HashMap::new() };
        config.peers.iter().for_each(|address| connections.add_seed(address.clone()));
        connections
    }

    pub(super) fn add_seed(&mut self, address: Multiaddr) {
        if self.seeds.iter().all(|seed| seed.address != address) {
            let peer = address::split_peer(address.clone()).1;
            self.seeds.push(Seed { address, peer, is_own: false, backoff: Backoff::default() });
        }
    }

    pub(super) fn addresses(&self, peer: &PeerId) -> Vec<Multiaddr> {
        self.peers.lock().whereabouts(peer)
    }

    pub(super) fn tick(&mut self, swarm: &mut Swarm<Behaviour>) {
        self.route(swarm);
        for number in 0..self.seeds.len() {
            let seed = &mut self.seeds[number];
            let is_there = seed
                .peer
                .is_some_and(|peer| swarm.is_connected(&peer) || peer == *swarm.local_peer_id());
            if !is_there && !seed.is_own && seed.backoff.is_due() {
                seed.backoff.dialling = true;
                let address = seed.address.clone();
                self.start(swarm, address, Dial::Seed(number));
            }
        }
        let (due, pardoned) = {
            let mut peers = self.peers.lock();
            (peers.due(), peers.pardon())
        };
        due.into_iter().for_each(|peer| self.dial_peer(swarm, peer));
        for peer in pardoned {
            swarm.behaviour_mut().blocked.unblock_peer(peer);
        }
    }

    pub(super) fn dial_address(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        address: Multiaddr,
        reply: Reply,
    ) {
        let (bare, named) = address::split_peer(address.clone());
        let is_at = |peer: &&PeerId| {
            named.map_or_else(|| self.addresses(peer).contains(&bare), |id| id == **peer)
        };
        if let Some(peer) = self.links.keys().find(is_at) {
            let _ = reply.send(Ok(*peer));
        } else if self.peers.lock().listening.contains(&bare) {
            let _ = reply.send(Err("that is this node".into()));
        } else {
            self.start(swarm, address, Dial::Asked(reply));
        }
    }

    pub(super) fn dial_provider(&mut self, swarm: &mut Swarm<Behaviour>, peer: PeerId) {
        if peer != *swarm.local_peer_id() && !swarm.is_connected(&peer) {
            self.peers.lock().learn(peer, swarm.behaviour_mut().dht.store_mut().addresses(&peer));
            if self.peers.lock().prospect(&peer) != Prospect::Down {
                self.dial_peer(swarm, peer);
            }
        }
    }

    /// Adds a connection over QUIC to a peer that is far, and is reached by TCP alone.
    pub(super) fn improve(&mut self, swarm: &mut Swarm<Behaviour>, peer: PeerId) {
        let (Some(link), peers) = (self.links.get_mut(&peer), self.peers.lock()) else { return };
        let is_due = link.tried_quic_at.is_none_or(|at| at.elapsed() > QUIC_RETRY);
        if !is_due || link.over_loopback || !peers.is_far(&peer) || peers.has_quic(&peer) {
            return;
        }
        let mut addresses = peers.addresses(&peer);
        addresses.retain(|it| !address::is_tcp(it) && !address::is_relayed(it));
        if !addresses.is_empty() {
            link.tried_quic_at = Some(Instant::now());
            let options = DialOpts::peer_id(peer).addresses(addresses);
            let _ = swarm.dial(options.condition(PeerCondition::Always).build());
        }
    }

    fn dial_peer(&mut self, swarm: &mut Swarm<Behaviour>, peer: PeerId) {
        let options = DialOpts::peer_id(peer)
            .addresses(self.addresses(&peer))
            .extend_addresses_through_behaviour();
        match (swarm.dial(options.build()), self.peers.lock().backoff(peer)) {
            (Ok(()), Some(backoff)) => backoff.dialling = true,
            (Err(DialError::DialPeerConditionFalse(_)), _) | (_, None) => {}
            (Err(_), Some(backoff)) => backoff.fail(),
        }
    }

    fn start(&mut self, swarm: &mut Swarm<Behaviour>, address: Multiaddr, dial: Dial) {
        // From the port that it listens on, a node cannot tell that it has dialled itself.
        let is_doubtful =
            matches!(dial, Dial::Seed(number) if self.seeds[number].backoff.failures == 1);
        let options = DialOpts::unknown_peer_id().address(address);
        let options = if is_doubtful { options.allocate_new_port() } else { options }.build();
        let id = options.connection_id();
        self.dials.insert(id, dial);
        if let Err(error) = swarm.dial(options) {
            self.finish(id, Err(&error));
        }
    }

    fn finish(&mut self, id: ConnectionId, outcome: Result<PeerId, &DialError>) {
        let seed = match self.dials.remove(&id) {
            Some(Dial::Asked(reply)) => return drop(reply.send(outcome.map_err(explain))),
            Some(Dial::Seed(number)) => &mut self.seeds[number],
            None => return,
        };
        match outcome {
            Ok(peer) => (seed.peer, seed.backoff) = (Some(peer), Backoff::default()),
            // libp2p takes out an address that this node listens on, which leaves none.
            Err(DialError::LocalPeerId { .. } | DialError::NoAddresses) => {
                tracing::debug!("leaving out the peer {}, which is this node", seed.address);
                seed.is_own = true;
            }
            Err(error) => {
                if seed.backoff.failures == 1 {
                    tracing::warn!(
                        "cannot reach the peer {}: {}; will keep trying",
                        seed.address,
                        explain(error)
                    );
                }
                seed.backoff.fail();
            }
        }
    }

    pub(super) fn on_event(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        event: SwarmEvent<BehaviourEvent>,
    ) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Mdns(mdns::Event::Discovered(found))) => {
                found
                    .iter()
                    .for_each(|(peer, address)| self.peers.lock().learn(*peer, [address.clone()]));
                found.iter().for_each(|(peer, _)| self.dial_provider(swarm, *peer));
            }
            SwarmEvent::NewListenAddr { address, .. } if !address::is_relayed(&address) => {
                self.peers.lock().listening.push(address);
                self.advertise(swarm);
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.peers.lock().listening.retain(|listening| *listening != address);
                self.advertise(swarm);
            }
            SwarmEvent::ConnectionEstablished {
                peer_id: peer,
                connection_id,
                endpoint,
                num_established,
                ..
            } => {
                let remote = address::split_peer(endpoint.get_remote_address().clone()).0;
                if num_established.get() == 1 {
                    tracing::debug!(%peer, %remote, "connected");
                }
                // AutoNAT has dialled back, and needs no more. The connection would be pinged for ever.
                let is_probe =
                    matches!(endpoint, ConnectedPoint::Dialer { port_use: PortUse::New, .. });
                if is_probe && num_established.get() > 1 && !self.dials.contains_key(&connection_id)
                {
                    swarm.close_connection(connection_id);
                }
                let is_quic = !address::is_tcp(&remote) && !endpoint.is_relayed();
                let link = self.links.entry(peer).or_default();
                link.over_loopback |= address::is_loopback(&remote);
                link.dialled = endpoint.is_dialer().then_some(remote).or(link.dialled.take());
                self.peers.lock().learn(peer, link.dialled.clone());
                self.peers.lock().set_connected(peer, true);
                if is_quic {
                    self.peers.lock().add_quic(&peer, connection_id);
                }
                self.finish(connection_id, Ok(peer));
                if self.seeds.iter().any(|it| it.peer == Some(peer)) {
                    self.peers.lock().company.named.extend(address::node_id(&peer));
                }
            }
            SwarmEvent::ConnectionClosed {
                peer_id: peer, connection_id, num_established, ..
            } => {
                self.peers.lock().lose_connection(&peer, connection_id);
                if num_established == 0 {
                    tracing::debug!(%peer, "disconnected");
                    self.links.remove(&peer);
                    self.peers.lock().set_connected(peer, false);
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id, connection_id, error } => {
                self.finish(connection_id, Err(&error));
                if let Some(peer) = peer_id.filter(|peer| !swarm.is_connected(peer)) {
                    // Kademlia keeps dead peers for ever, and every query waits for them.
                    swarm.behaviour_mut().dht.remove_peer(&peer);
                    self.peers.lock().backoff(peer).into_iter().for_each(Backoff::fail);
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                connection_id,
                info,
            })) => {
                self.on_identity(swarm, (peer_id, connection_id), info);
            }
            _ => {}
        }
    }

    fn on_identity(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        (peer, connection): (PeerId, ConnectionId),
        info: identify::Info,
    ) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        let mut addresses: Vec<_> =
            info.listen_addrs.into_iter().map(|it| address::split_peer(it).0).collect();
        addresses.retain(|it| {
            address::is_usable(it) && (link.over_loopback || !address::is_loopback(it))
        });
        addresses.splice(0..0, link.dialled.clone());
        if info.protocols.contains(&DHT_PROTOCOL) {
            self.peers.lock().confirm(peer, addresses);
            link.is_unrouted = true;
            self.route(swarm);
        } else if info.protocol_version != hindcast_proto::exchange::wire::PROTOCOL {
            // It cannot tell this node from a passing viewer, so it is for this node to dial again.
            self.peers.lock().learn(peer, addresses);
        } else {
            self.peers.lock().confirm_passing(peer, addresses);
        }
        self.peers.lock().note_protocol(&peer, &info.protocol_version);
        // After a crash, the connection to the old process lingers. While it does, requests and words
        // vanish into it. So start afresh.
        if self.peers.lock().meet_run(peer, connection, &info.agent_version) {
            tracing::debug!(%peer, "reconnecting to a peer that restarted");
            let _ = swarm.disconnect_peer_id(peer);
        }
    }

    /// Puts the peers that serve the DHT into the routing table, once they are no strangers.
    fn route(&mut self, swarm: &mut Swarm<Behaviour>) {
        let dht = &mut swarm.behaviour_mut().dht;
        for (&peer, link) in &mut self.links {
            if !link.is_unrouted || !self.peers.lock().is_acquainted(&peer) {
                continue;
            }
            let mut addresses = self.peers.lock().addresses(&peer);
            // Kademlia refreshes all its buckets whenever a peer enters a small table.
            let is_there = dht
                .kbucket(peer)
                .is_some_and(|it| it.iter().any(|entry| *entry.node.key.preimage() == peer));
            addresses.sort();
            if !is_there || link.routed != addresses {
                let stale = link.routed.iter().filter(|it| !addresses.contains(it));
                for address in &addresses {
                    dht.add_address(&peer, address.clone());
                }
                stale.for_each(|address| drop(dht.remove_address(&peer, address)));
            }
            (link.routed, link.is_unrouted) = (addresses, false);
        }
    }

    /// Kademlia and identify tell peers only of addresses that are marked external.
    pub(super) fn advertise(&self, swarm: &mut Swarm<Behaviour>) {
        let addresses = self.peers.lock().advertised();
        // AutoNAT confirms an address with the peer id on it, and probes anew if that one goes.
        let is_stale = |it: &&Multiaddr| {
            !addresses.contains(it) && !addresses.contains(&address::split_peer((*it).clone()).0)
        };
        let stale: Vec<Multiaddr> = swarm.external_addresses().filter(is_stale).cloned().collect();
        stale.iter().for_each(|address| swarm.remove_external_address(address));
        addresses.into_iter().for_each(|address| swarm.add_external_address(address));
    }
}

fn explain(error: &DialError) -> String {
    match error {
        DialError::Transport(failures) if !failures.is_empty() => {
            let cause = root_cause(&failures[0].1);
            cause.lines().last().unwrap_or_default().trim_start_matches([' ', '-']).into()
        }
        DialError::WrongPeerId { obtained, .. } => format!("another peer is there now, {obtained}"),
        DialError::LocalPeerId { .. } => "that is this node".into(),
        DialError::Denied { cause }
            if cause.downcast_ref::<libp2p::allow_block_list::NotAllowed>().is_some() =>
        {
            "it is not one of the peers of --allow-peer".into()
        }
        other => root_cause(other),
    }
}
