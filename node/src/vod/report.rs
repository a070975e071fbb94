//! Describes items for the API.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::vod::{
    catalogue::{Attachment, Entry},
    item::{Card, Format},
    swarm::State as Piece,
};
use hindcast_storage::Interest;
use libp2p::PeerId;

use super::{
    entry,
    item::{FULL, Item, Player, State},
    library::Library,
    peer_items::{PeerItem, PeerItems},
};
use crate::{
    access::Links,
    api,
    base::clock::since,
    net::{self, Net},
};

/// How long nothing that is wanted may be out of reach before that is a problem.
const PATIENCE_MS: u64 = 5000;
const TITLES: usize = 3;

#[derive(new)]
pub(crate) struct ItemReport {
    net: Net,
    library: Arc<Library>,
    peer_items: Arc<PeerItems>,
}

impl ItemReport {
    fn outline(&self, card: &Card, entry: Entry, Links { link, watch_link }: Links) -> api::Item {
        let layer = |(count, layer): (usize, &hindcast_proto::vod::item::Layer)| api::ItemLayer {
            width: layer.width,
            height: layer.height,
            bit_rate: card.bit_rate(count),
            bytes: layer.bytes,
            stored_bytes: 0,
            utility: layer.utility,
        };
        let attachment = |it: &Attachment| api::Attachment {
            name: it.name.clone(),
            role: it.role,
            bytes: it.piece.size,
            hash: it.piece.hash.to_string(),
        };
        api::Item {
            id: card.id().to_string(),
            title: entry.metadata.title.clone(),
            published_ms: card.published_ms,
            attachments: entry.attachments.iter().map(attachment).collect(),
            available_from_ms: entry.from_ms,
            available_until_ms: entry.until_ms,
            unavailable: entry::unavailable(&entry),
            metadata: entry.metadata,
            facts: entry.facts,
            link,
            watch_link,
            duration_ms: card.duration_ms,
            replicas: card.replicas,
            layers: (1..).zip(&card.layers).map(layer).collect(),
            ..api::Item::default()
        }
    }

    /// This node's items and those of its connected peers that have all of some words, newest first.
    pub(crate) async fn list(&self, words: &str) -> Vec<api::Item> {
        self.list_with(self.peer_items.list().await, words)
    }

    /// The same, but of its peers' only those that this node has been invited to.
    pub(crate) async fn list_own(&self, words: &str) -> Vec<api::Item> {
        let mut others = self.peer_items.list().await;
        others.retain(|it| self.library.gates.is_invited(it.card.id()));
        self.list_with(others, words)
    }

    fn list_with(&self, others: Vec<PeerItem>, words: &str) -> Vec<api::Item> {
        let others = others.into_iter().map(|it| {
            let link = self.net.link(it.card.id(), vec![it.peer]).to_string();
            let links = Links { watch_link: it.is_public.then(|| link.clone()), link };
            api::Item { closed: !it.is_public, ..self.outline(&it.card, it.entry, links) }
        });
        let mut all: Vec<_> = self
            .library
            .shown()
            .iter()
            .map(|item| self.describe(item, false))
            .chain(others)
            .collect();
        all.retain(|item| item.metadata.matches(words));
        all.sort_by_key(|item| std::cmp::Reverse(item.published_ms));
        all
    }

    pub(crate) fn describe(&self, item: &Item, with_grid: bool) -> api::Item {
        let heard = |state: &State| {
            let heard = state.peers.iter().filter(|(_, it)| it.is_heard).map(|(node, _)| *node);
            std::collections::BTreeSet::from_iter(heard.chain(item.keepers(state)))
        };
        let nodes = heard(&item.state());
        let peers: Vec<PeerId> =
            nodes.iter().filter(|it| item.is_connected(it)).map(net::peer_id).collect();
        let (count, mut report) = (
            peers.len(),
            self.outline(&item.card, item.entry(), item.gate.links(self.net.link(item.id, peers))),
        );
        let refusal = item.gate.check_own(&item.card.title).err().map(|it| it.to_string());
        let (mut state, layout) = (item.state(), &item.layout);
        for (number, layer) in report.layers.iter_mut().enumerate() {
            layer.stored_bytes = layer
                .bytes
                .saturating_sub(state.picker.missing_bytes(layout.run(0..layout.units(), number)));
        }
        let role = match state.custody.interest {
            _ if state.custody.key.is_some() => "publisher",
            Interest::Share => "seeder",
            Interest::Layers(_) => "keeper",
            _ => "viewer",
        };
        let format = match item.manifest.format() {
            Format::Vp9 { .. } => "vp9",
            Format::Svc { .. } => "svc",
            _ => "temporal",
        };
        let backlog_bytes =
            item.backlog(&mut state).into_iter().map(|run| state.picker.missing_bytes(run)).sum();
        let unseeded = (backlog_bytes > 0 && state.keeper.waiting().is_empty() && since(state.hopeful_at) > PATIENCE_MS)
            .then(|| "nobody within reach seeds the rest of it; start a node that has it, or get a fresh link".into());
        let player = |it: &Player| api::ItemPlayer {
            position_ms: layout.start_ms(it.playhead.next()),
            layers: it.playhead.played(),
        };
        api::Item {
            closed: item.gate.is_closed(),
            format: Some(format.into()),
            role: Some(role.into()),
            stored_bytes: report.layers.iter().map(|layer| layer.stored_bytes).sum(),
            backlog_bytes,
            peers: count,
            seeders: state.keeper.roster().recorders().count().max((role == "seeder").into()),
            problem: refusal.or_else(|| disk_problem(&state)).or(unseeded),
            interruption: state.interruption.clone(),
            grid: (0..layout.layers())
                .filter(|_| with_grid)
                .map(|layer| row(item, &state, layer))
                .collect(),
            players: state.players.values().map(player).collect(),
            ..report
        }
    }

    /// What keeps this node from storing its items, and what puts them at risk.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let warning = |item: &Item| {
            Some(format!("\"{}\": {}", item.card.title, disk_problem(&item.state())?))
        };
        let replaced =
            self.library.where_ended(true).into_iter().filter(|it| it.is_kept()).map(|it| {
                format!(
                    "\"{}\" was replaced, and is kept until its replacement has as many copies",
                    it.card.title
                )
            });
        self.library
            .all()
            .iter()
            .filter_map(|item| warning(item))
            .chain(replaced)
            .chain(self.single_copies())
            .collect()
    }

    /// Names the items that others have come to seed, and that one more failure would lose all the same.
    pub(super) fn single_copies(&self) -> Option<String> {
        let mut items = self.library.shown();
        items.retain(|item| {
            let there = item.keepers(&item.state());
            let there = Vec::from_iter(there.into_iter().filter(|it| item.is_connected(it)));
            item.is_counted()
                && !item.gate.is_unshared()
                && item.copies(|it| there.contains(it)) == 1
        });
        let mut titles: Vec<String> = items
            .iter()
            .take(TITLES)
            .map(|it| format!("\"{}\"", it.entry().metadata.title))
            .collect();
        titles.extend((items.len() > TITLES).then(|| format!("and {} more", items.len() - TITLES)));
        titles.first()?;
        Some(format!(
            "items with one copy only: {}; run `hindcast vod seed` on other nodes, or for a recording have more join its channel",
            titles.join(", ")
        ))
    }
}

fn disk_problem(state: &State) -> Option<String> {
    state
        .fault
        .clone()
        .or(state.read_fault.clone())
        .or_else(|| (!state.unsaved.is_empty()).then(|| FULL.into()))
}

fn row(item: &Item, state: &State, layer: usize) -> String {
    let latest = state.players.values().max_by_key(|player| player.used_at);
    let next_unit = latest.map_or(0, |player| player.playhead.next());
    let cell = |unit| {
        let states: Vec<Piece> =
            item.layout.cell(unit, layer).map(|it| state.picker.state(it, next_unit)).collect();
        let marks = [
            (Piece::Downloading, '+'),
            (Piece::Stalled, '~'),
            (Piece::Expired, 'x'),
            (Piece::Undecided, '.'),
        ];
        marks.into_iter().find(|(state, _)| states.contains(state)).map_or('#', |(_, mark)| mark)
    };
    (0..item.layout.units()).map(cell).collect()
}
