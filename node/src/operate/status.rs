//! Describes the node for the API.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use derive_new::new;
use hindcast_storage::Store;
use libp2p::PeerId;

use super::{
    declared::Declarations,
    lineup::DeclaredLineups,
    publishers::Publishers,
    report::{ChannelReport, is_alone},
    upkeep::UpkeepReport,
    webhooks::Webhooks,
};
use crate::{
    access::Gates,
    api,
    base::clock,
    catalogue::{Site, Subscriptions},
    channel::Channel,
    membership::{Channels, Shelf},
    net::{self, Net},
    transfer::Traffic,
    vod::{ItemReport, Library},
};

/// How long a member's word stands that another node has this one's identity.
const TWIN_MS: u64 = 120_000;

const NAMED: usize = 8;

/// The parts that carry out what the configuration asks for.
#[derive(new)]
pub(crate) struct Configured {
    declarations: Arc<Declarations>,
    lineups: Arc<DeclaredLineups>,
    publishers: Arc<Publishers>,
    webhooks: Arc<Webhooks>,
}

impl Configured {
    fn warnings(&self) -> Vec<String> {
        let Self { declarations, lineups, publishers, webhooks } = self;
        [
            declarations.unmet(),
            declarations.differences(),
            lineups.warnings(),
            publishers.warnings(),
            webhooks.warnings(),
        ]
        .concat()
    }
}

#[derive(new)]
pub(crate) struct NodeReport {
    net: Net,
    store: Arc<Store>,
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    traffic: Arc<Traffic>,
    shelf: Arc<Shelf>,
    library: Arc<Library>,
    item_report: Arc<ItemReport>,
    site: Arc<Site>,
    subscriptions: Arc<Subscriptions>,
    configured: Arc<Configured>,
    channel_report: Arc<ChannelReport>,
    upkeep_report: Arc<UpkeepReport>,
}

impl NodeReport {
    pub(crate) fn status(&self) -> api::Status {
        let channels: Vec<api::Channel> =
            self.channels.joined().iter().map(|it| self.channel_report.channel(it)).collect();
        let (addresses, mut peers, reach) = {
            let peers = self.net.peers();
            (peers.own_addresses(), peers.connected(), peers.reach.clone())
        };
        peers.sort();
        let upkeep = self.upkeep_report.status();
        api::Status {
            peer_id: self.net.local.to_string(),
            addresses: addresses
                .iter()
                .map(|address| format!("{address}/p2p/{}", self.net.local))
                .collect(),
            http: self.site.endpoint.url.clone(),
            peers: peers.iter().map(PeerId::to_string).collect(),
            connections: self.connections(&peers),
            notes: [self.alone(), self.closed_by_upgrade()].into_iter().flatten().collect(),
            stored_bytes: channels.iter().map(|channel| channel.stored_bytes).sum::<u64>()
                + self.library.stored_bytes()
                + self.shelf.stored_bytes(),
            set_aside_bytes: channels.iter().map(|channel| channel.set_aside_bytes).sum::<u64>()
                + self.shelf.set_aside_bytes(),
            warnings: [
                upkeep.warnings,
                self.store.records().findings(),
                self.shelf.warnings(),
                self.twins(),
                self.other_versions(),
                namesakes(&channels),
                self.channel_report.slow_guests(),
                self.configured.warnings(),
                self.item_report.warnings(),
                self.subscriptions.warnings(),
            ]
            .concat(),
            reachability: match reach.is_public {
                None => "unknown",
                Some(true) => "public",
                Some(false) if reach.relayed.is_empty() => "private",
                Some(false) => "relayed",
            }
            .into(),
            relayed_peers: reach.relayed_peers,
            circuits: reach.circuits,
            payloads: self.store.payloads().to_string(),
            rates: api::Rates {
                max_upload: self.traffic.upload.rate(),
                max_download: self.traffic.download.rate(),
            },
            disk_bytes: self.store.disk_bytes(),
            uploaded_bytes: self.traffic.uploaded_bytes.load(Relaxed),
            downloaded_bytes: self.traffic.downloaded_bytes.load(Relaxed),
            channels,
            ..upkeep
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

    /// One machine is a normal way to start.
    fn alone(&self) -> Option<String> {
        let has_item =
            || self.library.all().iter().any(|it| it.key().is_some() && it.gate.is_unshared());
        (self.channels.joined().iter().any(|it| is_alone(it)) || has_item()).then(|| {
            "some video is on this machine alone. To keep it through the loss of a machine, give the link from `hindcast invite \
             --record` to `hindcast join` on others"
                .into()
        })
    }

    fn closed_by_upgrade(&self) -> Option<String> {
        self.store.has_closed_any().then(|| {
            "this upgrade has closed the channels, line-ups and items that were open to all. Their members keep their rights, and \
             others need a link. To let anybody watch one again, add --public to `hindcast channel NAME`, `lineup import` or `vod edit` \
             on its publisher"
                .into()
        })
    }

    /// Warns of nodes that share an identity, as a cloned data folder makes them.
    fn twins(&self) -> Vec<String> {
        let mut twins = self.net.peers().twins();
        let is_told =
            |it: &Arc<Channel>| it.state().twin_at.is_some_and(|at| clock::since(at) < TWIN_MS);
        twins.extend(self.channels.joined().iter().any(is_told).then_some(self.net.local));
        let warning = |peer: &PeerId| {
            format!(
                "two nodes share the identity {peer}, and count as one recorder; on one of them, delete \
                 the file `identity` in the data folder and restart it"
            )
        };
        twins.iter().map(warning).collect()
    }
}

/// Warns of each joined channel that has the name of another, as when a source has lost its key.
pub(super) fn namesakes(channels: &[api::Channel]) -> Vec<String> {
    let warning = |(at, own): (usize, &api::Channel)| {
        let other =
            channels[at + 1..].iter().find(|it| it.name == own.name && own.role.is_some())?;
        Some(format!(
            "two channels are called `{}`: {} and {}. If a source has made one because it lost the key of \
             the other, run `hindcast unpublish` and `hindcast leave --force` on it with the new one's id, and \
             publish again with --key",
            own.name, own.id, other.id
        ))
    };
    channels.iter().enumerate().filter_map(warning).collect()
}
