//! Describes the node for the API.

use std::{collections::BTreeMap, sync::Arc};

use derive_new::new;
use hindcast_storage::Store;
use libp2p::PeerId;

use super::{
    declared::Declarations,
    lineup::DeclaredLineups,
    peers::PeerReport,
    publishers::Publishers,
    report::{ChannelReport, is_alone},
    upkeep::UpkeepReport,
    webhooks::Webhooks,
};
use crate::{
    api,
    base::clock,
    catalogue::{Site, Subscriptions},
    channel::Channel,
    dvr::MediaFolder,
    logbook::Bookkeeper,
    membership::{Channels, Shelf},
    net::Net,
    vod::{ItemReport, Library},
};

/// How long a member's word stands that another node has this one's identity.
const TWIN_MS: u64 = 120_000;

/// The parts that carry out what the configuration asks for.
#[derive(new)]
pub(crate) struct Configured {
    declarations: Arc<Declarations>,
    lineups: Arc<DeclaredLineups>,
    publishers: Arc<Publishers>,
    webhooks: Arc<Webhooks>,
    media_folder: Arc<MediaFolder>,
    bookkeeper: Arc<Bookkeeper>,
}

impl Configured {
    fn warnings(&self) -> Vec<String> {
        let Self { declarations, lineups, publishers, webhooks, media_folder, bookkeeper } = self;
        [
            declarations.unmet(),
            declarations.differences(),
            lineups.warnings(),
            publishers.warnings(),
            webhooks.warnings(),
            media_folder.warnings(),
            Vec::from_iter(bookkeeper.warning()),
        ]
        .concat()
    }
}

#[derive(new)]
pub(crate) struct NodeReport {
    net: Net,
    store: Arc<Store>,
    channels: Arc<Channels>,
    shelf: Arc<Shelf>,
    library: Arc<Library>,
    item_report: Arc<ItemReport>,
    site: Arc<Site>,
    subscriptions: Arc<Subscriptions>,
    configured: Arc<Configured>,
    channel_report: Arc<ChannelReport>,
    upkeep_report: Arc<UpkeepReport>,
    peer_report: Arc<PeerReport>,
}

impl NodeReport {
    pub(crate) fn status(&self) -> api::Status {
        let channels: Vec<api::Channel> =
            self.channels.joined().iter().map(|it| self.channel_report.channel(it)).collect();
        let status = self.peer_report.fill(self.upkeep_report.status());
        api::Status {
            http: self.site.endpoint.url.clone(),
            notes: [self.alone(), self.closed_by_upgrade()].into_iter().flatten().collect(),
            stored_bytes: channels.iter().map(|channel| channel.stored_bytes).sum::<u64>()
                + self.library.stored_bytes()
                + self.shelf.stored_bytes(),
            set_aside_bytes: channels.iter().map(|channel| channel.set_aside_bytes).sum::<u64>()
                + self.shelf.set_aside_bytes(),
            warnings: [
                status.warnings,
                self.store.records().findings(),
                self.shelf.warnings(),
                self.twins(),
                namesakes(&channels),
                self.channel_report.slow_guests(),
                self.configured.warnings(),
                self.item_report.warnings(),
                self.subscriptions.warnings(),
            ]
            .concat(),
            accounts: self.accounts(),
            asleep: self.channels.asleep().count(),
            payloads: self.store.payloads().to_string(),
            disk_bytes: self.store.disk_bytes(),
            channels,
            ..status
        }
    }

    fn accounts(&self) -> Vec<api::AccountUse> {
        let mut all = BTreeMap::<u64, api::AccountUse>::new();
        for channel in self.channels.joined() {
            let listing = channel.state().listing();
            let Some(terms) = listing.terms else { continue };
            let account = all.entry(terms.account).or_default();
            (account.connections, account.channels) = (terms.connections, account.channels + 1);
            account.tuned.extend(listing.live.then(|| channel.name.clone()));
        }
        all.values_mut().for_each(|it| it.tuned.sort());
        all.into_values().filter(|it| it.connections.is_some() || it.channels > 1).collect()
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
            |it: &Arc<Channel>| it.state().twin_at().is_some_and(|at| clock::since(at) < TWIN_MS);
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
