//! What a node knows of other nodes: where they are, how they behave, and when to dial them.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    time::Duration,
};

use hindcast_proto::{
    basics::{id::NodeId, limits},
    exchange::wire,
};
use libp2p::{Multiaddr, PeerId, swarm::ConnectionId};
use tokio::time::Instant;

use super::{address, company::Company, line::Line, progress::Heard};

const MAX_PEERS: usize = 4096;
/// Peers written to the data folder.
const REMEMBERED: usize = 128;
/// Below this many connections, a node dials any peer that it knows.
const FEW_CONNECTIONS: usize = 12;
const RUNS: usize = 4;
const DIALS_PER_TICK: usize = 8;
const LATE_FOR: Duration = Duration::from_secs(60);
const BANNED_FOR: Duration = Duration::from_secs(3600);
/// A recorder is redialled for this long after its last heartbeat, so that partitions heal.
const WANTED_FOR: Duration = Duration::from_secs(7 * 86_400);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// After this many failures in a row, which take about an hour, a peer is dialled less often.
const LONG_GONE: u32 = 500;
const LONG_GONE_BACKOFF: Duration = Duration::from_secs(60);

/// From this round trip on, a little loss holds TCP below the rate of a channel.
const FAR: Duration = Duration::from_millis(10);

/// How good a peer is to ask, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Prospect {
    Connected,
    Untried,
    /// It kept a request waiting not long ago.
    Late,
    /// It cannot be dialled just now, or is banned.
    Down,
}

/// When to try again.
#[derive(Default)]
pub(super) struct Backoff {
    pub failures: u32,
    until: Option<Instant>,
    pub dialling: bool,
}

impl Backoff {
    /// The jitter keeps two nodes from dialling each other at the same moment for ever.
    pub(super) fn fail(&mut self) {
        let most = if self.failures > LONG_GONE { LONG_GONE_BACKOFF } else { MAX_BACKOFF };
        let wait = Duration::from_millis(500 << self.failures.min(7)).min(most);
        let until = Some(Instant::now() + wait.mul_f64(rand::random_range(0.5..1.0)));
        *self = Self { failures: self.failures.saturating_add(1), until, dialling: false };
    }

    pub(super) fn is_due(&self) -> bool {
        !self.dialling && self.until.is_none_or(|until| until <= Instant::now())
    }
}

#[derive(Default)]
struct Peer {
    /// Likeliest first.
    addresses: Vec<Multiaddr>,
    /// Where a temporary viewer listens. It is neither remembered, redialled nor put in links.
    passing: Vec<Multiaddr>,
    connected: bool,
    last_connected: Option<Instant>,
    backoff: Backoff,
    wanted_at: Option<Instant>,
    late_at: Option<Instant>,
    banned_at: Option<Instant>,
    /// The runs of its process that were met, the latest last, and those that are connected now.
    runs: Vec<u64>,
    connected_runs: HashMap<ConnectionId, u64>,
    /// An earlier run came back, which none does after a restart.
    has_twin: bool,
    is_other_version: bool,
    line: Option<Line>,
    heard: Heard,
    /// The shortest since it connected.
    round_trip: Option<Duration>,
    /// Its direct connections over QUIC.
    quic: Vec<ConnectionId>,
}

fn within(at: Option<Instant>, length: Duration) -> bool {
    at.is_some_and(|at| at.elapsed() < length)
}

#[derive(Default)]
pub(crate) struct Peers {
    /// Where this node listens, with each interface spelt out.
    pub(super) listening: Vec<Multiaddr>,
    pub reach: Reachability,
    pub company: Company,
    all: HashMap<PeerId, Peer>,
    revision: u64,
}

impl Peers {
    /// This node's addresses, those for other machines first.
    pub(crate) fn own_addresses(&self) -> Vec<Multiaddr> {
        let Reachability { given, confirmed, relayed, is_public, .. } = &self.reach;
        let (mut listening, mut addresses) = (self.listening.clone(), Vec::new());
        listening.sort_by_key(address::is_private);
        let relayed = relayed.iter().filter(|_| *is_public == Some(false));
        for address in given.iter().chain(relayed).chain(confirmed).chain(&listening) {
            if address::is_usable(address) && !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        addresses.sort_by_key(address::is_loopback);
        addresses
    }

    /// The addresses that peers are told: loopback ones only if there are no others.
    pub(crate) fn advertised(&self) -> Vec<Multiaddr> {
        let mut addresses = self.own_addresses();
        let local = addresses.first().is_some_and(address::is_loopback);
        addresses.retain(|address| address::is_loopback(address) == local);
        addresses.truncate(limits::ADDRESSES);
        addresses
    }

    pub(crate) fn addresses(&self, peer: &PeerId) -> Vec<Multiaddr> {
        self.all.get(peer).map(|peer| peer.addresses.clone()).unwrap_or_default()
    }

    /// Where another node could reach a peer just now.
    pub(crate) fn whereabouts(&self, peer: &PeerId) -> Vec<Multiaddr> {
        let all =
            self.all.get(peer).into_iter().flat_map(|it| it.addresses.iter().chain(&it.passing));
        all.take(limits::ADDRESSES).cloned().collect()
    }

    /// Takes the addresses of a peer that will be gone soon.
    pub(super) fn confirm_passing(&mut self, peer: PeerId, mut addresses: Vec<Multiaddr>) {
        addresses.truncate(limits::ADDRESSES);
        if let Some(known) = self.entry(peer) {
            (known.addresses, known.passing) = (Vec::new(), addresses);
        }
    }

    /// One address to put in a link: the one that reaches furthest, and TCP, which firewalls pass
    /// most often. A peer has an address at a relay only if its own are of no use.
    pub(crate) fn best_address(&self, peer: &PeerId) -> Option<Multiaddr> {
        self.addresses(peer).into_iter().min_by_key(|it| {
            (
                !address::is_relayed(it),
                address::is_loopback(it),
                address::is_private(it),
                !address::is_tcp(it),
            )
        })
    }

    pub(crate) fn connected(&self) -> Vec<PeerId> {
        self.all.iter().filter(|(_, peer)| peer.connected).map(|(id, _)| *id).collect()
    }

    pub(crate) fn prospect(&self, peer: &PeerId) -> Prospect {
        match self.all.get(peer) {
            Some(peer) if peer.banned_at.is_some() => Prospect::Down,
            Some(peer)
                if !peer.connected && peer.backoff.failures > 0 && !peer.backoff.is_due() =>
            {
                Prospect::Down
            }
            Some(peer) if within(peer.late_at, LATE_FOR) => Prospect::Late,
            Some(peer) if peer.connected => Prospect::Connected,
            _ => Prospect::Untried,
        }
    }

    /// Takes addresses that a peer advertised, in place of older ones. New ones are tried soon.
    pub(crate) fn learn(&mut self, peer: PeerId, addresses: impl IntoIterator<Item = Multiaddr>) {
        let Some(peer) = self.entry(peer) else { return };
        let usable =
            addresses.into_iter().map(|it| address::split_peer(it).0).filter(address::is_usable);
        for address in usable.take(limits::ADDRESSES).collect::<Vec<_>>().into_iter().rev() {
            if !peer.addresses.contains(&address) {
                peer.addresses.insert(0, address);
                peer.backoff.until = None;
            }
        }
        peer.addresses.truncate(limits::ADDRESSES);
    }

    /// Drops the addresses of a peer's earlier runs, now that it has named its own.
    pub(super) fn confirm(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) {
        if let Some(known) = self.entry(peer) {
            known.addresses.clear();
        }
        self.learn(peer, addresses);
    }

    /// Asks for a connection to be kept to a peer.
    pub(crate) fn want(&mut self, peer: PeerId) {
        if let Some(peer) = self.entry(peer) {
            peer.wanted_at = Some(Instant::now());
        }
    }

    pub(crate) fn mark_late(&mut self, peer: PeerId) {
        if let Some(peer) = self.entry(peer) {
            peer.late_at = Some(Instant::now());
        }
    }

    /// It has delivered, so whatever kept it before is over.
    pub(crate) fn mark_prompt(&mut self, peer: &PeerId) {
        self.all.get_mut(peer).into_iter().for_each(|peer| peer.late_at = None);
    }

    pub(crate) fn is_acquainted(&self, peer: &PeerId) -> bool {
        address::node_id(peer).is_some_and(|it| self.company.has(&it))
    }

    /// For the run that upgrades a data folder. Its peers have had all that was open, and the members among
    /// them are in no book yet.
    pub(crate) fn trust_remembered(&mut self) {
        self.company.named.extend(self.all.keys().filter_map(address::node_id));
    }

    /// The connected peers of this version that are no strangers.
    pub(crate) fn acquaintances(&self) -> Vec<PeerId> {
        let sessions = self.sessions().into_iter().filter(|(node, _)| self.company.has(node));
        sessions.map(|(_, (peer, _))| peer).collect()
    }

    /// Notes the protocol that a peer names.
    pub(super) fn note_protocol(&mut self, peer: &PeerId, protocol: &str) {
        if let Some(peer) = self.all.get_mut(peer).filter(|_| protocol != wire::PROTOCOL) {
            (peer.is_other_version, peer.line) = (protocol.starts_with("/hindcast/"), None);
            self.revision += 1;
        }
    }

    /// The connected nodes that speak another version, and so are as across a partition.
    pub(crate) fn other_versions(&self) -> Vec<PeerId> {
        self.all.iter().filter(|(_, it)| it.is_other_version).map(|(id, _)| *id).collect()
    }

    pub(super) fn line(&mut self, peer: &PeerId) -> Option<&mut Line> {
        self.all.get_mut(peer)?.line.as_mut()
    }

    /// Begins a new session with a peer, which is taken to know nothing that it was told before.
    pub(super) fn renew(&mut self, peer: PeerId) {
        self.revision += 1;
        let (session, outbox, shown) = (self.revision, None, HashMap::new());
        if let Some(known) = self.all.get_mut(&peer) {
            let node = address::node_id(&peer).filter(|_| known.connected);
            known.line = node.map(|node| Line { node, session, outbox, shown });
        }
    }

    /// The connected peers that words can go to, each with the number of its session.
    pub(crate) fn sessions(&self) -> BTreeMap<NodeId, (PeerId, u64)> {
        let lines = self.all.iter().filter_map(|(id, it)| Some((*id, it.line.as_ref()?)));
        lines.map(|(id, it)| (it.node, (id, it.session))).collect()
    }

    /// Differs after every change of those.
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn heard(&mut self, peer: PeerId) -> Heard {
        self.entry(peer).map(|peer| peer.heard.clone()).unwrap_or_default()
    }

    pub(super) fn note_round_trip(&mut self, peer: &PeerId, took: Duration) {
        if let Some(peer) = self.all.get_mut(peer) {
            peer.round_trip = Some(peer.round_trip.map_or(took, |least| least.min(took)));
        }
    }

    /// Zero until it is known.
    pub(crate) fn round_trip(&self, peer: &PeerId) -> Duration {
        self.all.get(peer).and_then(|peer| peer.round_trip).unwrap_or_default()
    }

    pub(super) fn is_far(&self, peer: &PeerId) -> bool {
        self.round_trip(peer) >= FAR
    }

    pub(super) fn has_quic(&self, peer: &PeerId) -> bool {
        self.all.get(peer).is_some_and(|peer| !peer.quic.is_empty())
    }

    pub(super) fn add_quic(&mut self, peer: &PeerId, connection: ConnectionId) {
        self.all.get_mut(peer).into_iter().for_each(|peer| peer.quic.push(connection));
    }

    /// Returns whether the ban could be noted, and so will end.
    pub(super) fn ban(&mut self, peer: PeerId) -> bool {
        self.entry(peer).map(|peer| peer.banned_at = Some(Instant::now())).is_some()
    }

    /// Ends the bans that are served, and returns whose they were.
    pub(super) fn pardon(&mut self) -> Vec<PeerId> {
        let served =
            |peer: &mut Peer| peer.banned_at.take_if(|at| at.elapsed() > BANNED_FOR).is_some();
        self.all.iter_mut().filter_map(|(id, peer)| served(peer).then_some(*id)).collect()
    }

    pub(super) fn set_connected(&mut self, id: PeerId, connected: bool) {
        let Some(peer) = self.entry(id) else { return };
        let has_changed = std::mem::replace(&mut peer.connected, connected) != connected;
        (peer.last_connected, peer.backoff) = (Some(Instant::now()), Backoff::default());
        if !connected {
            (peer.is_other_version, peer.round_trip) = (false, None);
        }
        if has_changed {
            self.renew(id);
        }
    }

    /// Notes which run of a peer's process is on a connection. Returns whether the peer has
    /// restarted, so that some other connection leads to a process that is gone.
    pub(super) fn meet_run(&mut self, peer: PeerId, connection: ConnectionId, agent: &str) -> bool {
        let Some(peer) = self.entry(peer) else { return false };
        let run = BuildHasherDefault::<DefaultHasher>::default().hash_one(agent);
        if peer.runs.last() != Some(&run) {
            peer.has_twin = peer.runs.contains(&run);
            peer.runs.retain(|it| *it != run);
            peer.runs.drain(..peer.runs.len().saturating_sub(RUNS - 1));
            peer.runs.push(run);
        }
        peer.connected_runs.insert(connection, run);
        !peer.has_twin && peer.connected_runs.values().any(|it| *it != run)
    }

    pub(super) fn lose_connection(&mut self, peer: &PeerId, connection: ConnectionId) {
        if let Some(peer) = self.all.get_mut(peer) {
            peer.connected_runs.remove(&connection);
            peer.quic.retain(|it| *it != connection);
        }
    }

    /// The peer ids under which two nodes are connected.
    pub(crate) fn twins(&self) -> Vec<PeerId> {
        let is_twice = |peer: &Peer| {
            peer.has_twin
                && peer.connected_runs.values().min() != peer.connected_runs.values().max()
        };
        self.all.iter().filter(|(_, peer)| is_twice(peer)).map(|(id, _)| *id).collect()
    }

    pub(super) fn backoff(&mut self, peer: PeerId) -> Option<&mut Backoff> {
        self.all.get_mut(&peer).map(|peer| &mut peer.backoff)
    }

    /// The peers to dial now, those that failed least first.
    pub(super) fn due(&self) -> Vec<PeerId> {
        let lonely = self.all.values().filter(|peer| peer.connected).count() < FEW_CONNECTIONS;
        let mut due: Vec<(&PeerId, &Peer)> = (self.all.iter())
            .filter(|(_, peer)| {
                !peer.connected && peer.banned_at.is_none() && peer.backoff.is_due()
            })
            .filter(|(_, peer)| {
                !peer.addresses.is_empty() && (lonely || within(peer.wanted_at, WANTED_FOR))
            })
            .collect();
        due.sort_by_key(|(_, peer)| peer.backoff.failures);
        due.iter().take(DIALS_PER_TICK).map(|(id, _)| **id).collect()
    }

    /// The peers worth remembering, as one multiaddress a line.
    pub(crate) fn to_text(&self) -> String {
        let mut peers: Vec<(&PeerId, &Peer)> = self
            .all
            .iter()
            .filter(|(_, peer)| !peer.addresses.is_empty() && peer.banned_at.is_none())
            .collect();
        peers.sort_by_key(|(_, peer)| std::cmp::Reverse((peer.connected, peer.last_connected)));
        let lines = peers.iter().take(REMEMBERED).flat_map(|(id, peer)| {
            peer.addresses.iter().map(move |address| format!("{address}/p2p/{id}\n"))
        });
        let mut lines: Vec<String> = lines.collect();
        lines.sort();
        lines.concat()
    }

    pub(super) fn load(&mut self, text: &str) {
        for (address, peer) in
            text.lines().filter_map(|line| line.trim().parse().ok()).map(address::split_peer)
        {
            peer.into_iter().for_each(|peer| self.learn(peer, [address.clone()]));
        }
    }

    /// When full, makes room by forgetting the peer that was connected longest ago, or never.
    fn entry(&mut self, id: PeerId) -> Option<&mut Peer> {
        if self.all.len() >= MAX_PEERS && !self.all.contains_key(&id) {
            let spare =
                self.all.iter().filter(|(_, peer)| !peer.connected && peer.banned_at.is_none());
            let victim =
                *spare.min_by_key(|(_, peer)| (!peer.addresses.is_empty(), peer.last_connected))?.0;
            self.all.remove(&victim);
        }
        Some(self.all.entry(id).or_default())
    }
}

/// How peers can get to a node.
#[derive(Clone, Default)]
pub(crate) struct Reachability {
    /// Whether a peer on another network could dial it, once one has tried.
    pub is_public: Option<bool>,
    /// What the operator says, and what peers or the router have confirmed.
    pub(super) given: Vec<Multiaddr>,
    pub(super) confirmed: Vec<Multiaddr>,
    /// Its addresses at relays.
    pub relayed: Vec<Multiaddr>,
    /// The peers that it reaches through a relay alone.
    pub relayed_peers: usize,
    /// The connections that it carries for others.
    pub circuits: usize,
    /// Why UPnP did not work.
    pub upnp_fault: Option<&'static str>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_cannot_grow_the_book_or_push_out_a_peer_that_worked() {
        let (mut peers, friend) = (Peers::default(), PeerId::random());
        let address: Multiaddr = "/ip4/127.0.0.1/tcp/1".parse().unwrap();
        peers.learn(friend, [address.clone()]);
        peers.set_connected(friend, false);
        (0..MAX_PEERS + 50).for_each(|_| peers.learn(PeerId::random(), [address.clone()]));
        assert_eq!(peers.all.len(), MAX_PEERS);

        let mut restarted = Peers::default();
        restarted.load(&peers.to_text());
        assert_eq!(
            (restarted.all.len(), restarted.addresses(&friend)),
            (REMEMBERED, vec![address])
        );
    }
}
