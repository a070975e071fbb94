//! The peers that have registered, their swarms and their chunks.

use std::{collections::BTreeMap, net::IpAddr};

use super::{
    PEERS_LISTED,
    message::{ChunkMap, Method, PeerInfo, Request, Status},
};
use crate::basics::clock::Uptime;

const PEERS: usize = 2048;
/// For each peer.
const SWARMS: usize = 32;
const MAP_BYTES: usize = 32 << 10;

#[derive(Clone, Default)]
struct Membership {
    until_ms: Option<u64>,
    maps: Vec<ChunkMap>,
}

struct Peer {
    user: String,
    addresses: Vec<(IpAddr, u16)>,
    heard_at: Uptime,
    swarms: BTreeMap<String, Membership>,
}

/// A tracker.
pub struct Tracker {
    silence_ms: u64,
    peers: BTreeMap<String, Peer>,
}

impl ChunkMap {
    fn has(&self, chunk: u64) -> bool {
        let bit = |at: u64| Some(self.bits.get(usize::try_from(at / 8).ok()?)? >> (7 - at % 8) & 1);
        self.chunks.contains(&chunk) && bit(chunk - self.chunks.start()) == Some(1)
    }
}

impl Tracker {
    /// One that forgets a peer that is silent for this long.
    pub fn new(silence_ms: u64) -> Self {
        Self { silence_ms, peers: BTreeMap::new() }
    }

    /// Forgets the peers of a user.
    pub fn expel(&mut self, user: &str) {
        self.peers.retain(|_, peer| peer.user != user);
    }

    /// Carries out a request whose token is good, and that came from an address. To one that wants
    /// peers it gives the others that fit, or `None` if nobody has joined the swarm.
    pub fn handle(
        &mut self,
        request: &Request,
        from: IpAddr,
        now: Uptime,
    ) -> Result<Option<Vec<PeerInfo>>, Status> {
        self.peers.retain(|_, peer| {
            peer.swarms.retain(|_, it| it.until_ms.is_none_or(|until_ms| now.0 < until_ms));
            now.since(peer.heard_at) < self.silence_ms
        });
        if matches!(request.method, Method::Connect(_)) && !self.peers.contains_key(&request.peer) {
            (self.peers.len() < PEERS).then_some(()).ok_or(Status::Overloaded)?;
            let peer = Peer {
                user: request.user.clone(),
                addresses: Vec::new(),
                heard_at: now,
                swarms: BTreeMap::new(),
            };
            self.peers.insert(request.peer.clone(), peer);
        }
        let peer = self
            .peers
            .get_mut(&request.peer)
            .filter(|it| it.user == request.user)
            .ok_or(Status::Forbidden)?;
        peer.heard_at = now;
        let mut swarms = peer.swarms.clone();
        match &request.method {
            Method::Connect(given) => {
                peer.addresses = if given.is_empty() { vec![(from, 0)] } else { given.clone() }
            }
            Method::Disconnect => return Ok(self.peers.remove(&request.peer).and(None)),
            Method::Join(swarm, seconds) => {
                swarms.entry(swarm.clone()).or_default().until_ms =
                    (*seconds > 0).then(|| now.0.saturating_add(seconds.saturating_mul(1000)));
            }
            Method::Leave(swarm) => drop(swarms.remove(swarm).ok_or(Status::NotFound)?),
            Method::Report(reports) => {
                reports
                    .iter()
                    .for_each(|(swarm, _)| swarms.entry(swarm.clone()).or_default().maps.clear());
                for (swarm, maps) in reports {
                    swarms.entry(swarm.clone()).or_default().maps.extend_from_slice(maps);
                }
            }
            Method::Find(swarm, chunk) => return Ok(self.find(&request.peer, swarm, *chunk)),
            Method::KeepAlive => {}
        }
        let bytes: usize = swarms
            .values()
            .flat_map(|it| &it.maps)
            .map(|it| it.bits.len() + size_of::<ChunkMap>())
            .sum();
        (swarms.len() <= SWARMS && bytes <= MAP_BYTES).then_some(()).ok_or(Status::Forbidden)?;
        peer.swarms = swarms;
        Ok(None)
    }

    /// Those that were heard last go first.
    fn find(&self, asker: &str, swarm: &str, chunk: Option<u64>) -> Option<Vec<PeerInfo>> {
        let mut members: Vec<_> = self
            .peers
            .iter()
            .filter_map(|(id, peer)| Some((id, peer, peer.swarms.get(swarm)?)))
            .collect();
        members.first()?;
        members.retain(|(id, _, it)| {
            *id != asker && chunk.is_none_or(|chunk| it.maps.iter().any(|map| map.has(chunk)))
        });
        members.sort_by_key(|(_, peer, _)| std::cmp::Reverse(peer.heard_at));
        let info = |(id, peer, _): (&String, &Peer, _)| PeerInfo {
            id: id.clone(),
            kind: "ppsp",
            addresses: peer.addresses.clone(),
        };
        Some(members.into_iter().take(PEERS_LISTED).map(info).collect())
    }
}
