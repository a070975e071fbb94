//! Describes this node's place in the network for the API: who is connected, by what right, and the traffic.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use derive_new::new;
use libp2p::PeerId;

use crate::{
    access::Gates,
    api,
    net::{self, Net},
    transfer::Traffic,
};

/// A warning names no more peers than this.
const NAMED: usize = 8;

#[derive(new)]
pub(crate) struct PeerReport {
    net: Net,
    gates: Arc<Gates>,
    traffic: Arc<Traffic>,
}

impl PeerReport {
    /// Adds its fields and its warnings to a status.
    pub(super) fn fill(&self, status: api::Status) -> api::Status {
        let (addresses, mut peers, reach) = {
            let peers = self.net.peers();
            (peers.own_addresses(), peers.connected(), peers.reach.clone())
        };
        peers.sort();
        api::Status {
            peer_id: self.net.local.to_string(),
            addresses: addresses
                .iter()
                .map(|address| format!("{address}/p2p/{}", self.net.local))
                .collect(),
            peers: peers.iter().map(PeerId::to_string).collect(),
            connections: self.connections(&peers),
            reachability: match reach.is_public {
                None => "unknown",
                Some(true) => "public",
                Some(false) if reach.relayed.is_empty() => "private",
                Some(false) => "relayed",
            }
            .into(),
            relayed_peers: reach.relayed_peers,
            circuits: reach.circuits,
            rates: api::Rates {
                max_upload: self.traffic.upload.rate(),
                max_download: self.traffic.download.rate(),
            },
            uploaded_bytes: self.traffic.uploaded_bytes.load(Relaxed),
            downloaded_bytes: self.traffic.downloaded_bytes.load(Relaxed),
            warnings: [status.warnings, self.other_versions()].concat(),
            ..status
        }
    }

    fn connections(&self, peers: &[PeerId]) -> Vec<api::Connection> {
        let (mut passes, others) =
            (BTreeMap::<_, Vec<_>>::new(), self.net.peers().other_versions());
        for (pass, _) in self.gates.passes().into_iter().filter(|(_, holds)| *holds) {
            passes.entry(pass.grant.node).or_default().push(pass);
        }
        let describe = |peer: &PeerId| {
            let own = net::node_id(peer).and_then(|node| passes.remove(&node)).unwrap_or_default();
            let names = BTreeSet::from_iter(
                own.iter().filter_map(|it| Some(it.invitation()?.name.clone())),
            );
            api::Connection {
                peer_id: peer.to_string(),
                right: own.iter().map(|it| it.right()).max().map(|it| it.word().into()),
                invitations: names.into_iter().collect(),
                other_version: others.contains(peer),
            }
        };
        peers.iter().map(describe).collect()
    }

    fn other_versions(&self) -> Vec<String> {
        let peers = Vec::from_iter(
            self.net.peers().other_versions().iter().take(NAMED).map(PeerId::to_string),
        );
        Vec::from_iter((!peers.is_empty()).then(|| {
            format!(
                "these peers run another version of Hindcast, and are as if away for maintenance until all have the same; upgrade {}",
                peers.join(", ")
            )
        }))
    }
}
