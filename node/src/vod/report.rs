//! Describes items for the API.

use hindcast_proto::{
    catalogue::{Attachment, Entry},
    item::{Card, Format},
    swarm::State as Piece,
};
use hindcast_storage::Interest;
use libp2p::PeerId;

use super::{
    Item, entry,
    item::{FULL, State},
    listings::listings,
};
use crate::{api, clock::since, hub::Hub, net, report};

/// How long nothing that is wanted may be out of reach before that is a problem.
const PATIENCE_MS: u64 = 5000;

fn outline(hub: &Hub, card: &Card, entry: Entry, peers: Vec<PeerId>) -> api::Item {
    let layer = |(count, layer): (usize, &hindcast_proto::item::Layer)| api::ItemLayer {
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
        link: report::link(hub, card.id(), peers).to_string(),
        duration_ms: card.duration_ms,
        replicas: card.replicas,
        layers: (1..).zip(&card.layers).map(layer).collect(),
        ..api::Item::default()
    }
}

/// This node's items and those of its connected peers that have all of some words, newest first.
pub(crate) async fn list(hub: &Hub, words: &str) -> Vec<api::Item> {
    let others =
        listings(hub).await.into_iter().map(|it| outline(hub, &it.card, it.entry, vec![it.peer]));
    let mut all: Vec<_> =
        hub.library.all().iter().map(|item| describe(hub, item, false)).chain(others).collect();
    all.retain(|item| item.metadata.matches(words));
    all.sort_by_key(|item| std::cmp::Reverse(item.published_ms));
    all
}

pub(crate) fn describe(hub: &Hub, item: &Item, with_grid: bool) -> api::Item {
    let heard = |state: &State| {
        state
            .peers
            .iter()
            .filter(|(_, it)| it.is_heard)
            .map(|(node, _)| net::peer_id(node))
            .collect()
    };
    let peers: Vec<PeerId> = heard(&item.state());
    let (count, mut report) = (peers.len(), outline(hub, &item.card, item.entry(), peers));
    let refusal = item.gate.check_own(hub, &item.card.title).err().map(|it| it.to_string());
    let (state, layout) = (item.state(), &item.layout);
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
    let backlog_bytes = item.backlog(&state).map(|run| state.picker.missing_bytes(run)).sum();
    let unseeded = (backlog_bytes > 0 && since(state.hopeful_at) > PATIENCE_MS)
        .then(|| "nobody within reach seeds the rest of it; start a node that has it, or get a fresh link".into());
    let player = |it: &super::item::Player| api::ItemPlayer {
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
        seeders: state.roster.members().count().max((role == "seeder").into()),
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

fn disk_problem(state: &State) -> Option<String> {
    state
        .fault
        .clone()
        .or(state.read_fault.clone())
        .or_else(|| (!state.unsaved.is_empty()).then(|| FULL.into()))
}

/// What keeps this node from storing its items, and what puts them at risk.
pub(crate) fn warnings(hub: &Hub) -> Vec<String> {
    let warning =
        |item: &Item| Some(format!("\"{}\": {}", item.card.title, disk_problem(&item.state())?));
    let replaced = hub.library.where_ended(true).into_iter().filter(|it| it.is_kept()).map(|it| {
        format!(
            "\"{}\" was replaced, and is kept until its replacement has as many copies",
            it.card.title
        )
    });
    hub.library
        .all()
        .iter()
        .filter_map(|item| warning(item))
        .chain(replaced)
        .chain(super::census::warning(hub))
        .collect()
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
