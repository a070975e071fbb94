//! Gives units to players and to files, merged at the last moment.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use hindcast_proto::{
    basics::{codec, units::Length},
    media::Joiner,
    vod::{
        item::{Format, Layout, svc},
        swarm::Playhead,
    },
};
use tokio::time::{Instant, timeout};

use super::item::{Item, Player};
use crate::{
    api::Use,
    base::{
        clock::{since, uptime},
        error::{Error, Result},
        tasks::blocking,
    },
};

const PLAYERS: usize = 64;
const POLL: Duration = Duration::from_millis(50);
/// How long peers get to turn up with a unit, and how long it then gets to come.
const SEARCH_PATIENCE: Duration = Duration::from_secs(5);
const UNIT_DEADLINE: Duration = Duration::from_secs(120);
/// A request for a unit this far past one that is still awaited is reading ahead, and no seek.
const READ_AHEAD: usize = 3;

/// How merged layers are packed. An item that cannot be packed so gets the usual.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Packing {
    /// MP4 or MPEG-TS.
    Usual,
    /// For VP9.
    Matroska,
    /// For H.264/SVC.
    ByteStream,
    /// Not merged: the list of layers, encoded.
    Apart,
}

/// One player, as its URLs name it.
#[derive(Clone, Copy)]
pub(crate) struct Viewer {
    pub id: u64,
    pub layers: usize,
    pub packing: Packing,
}

/// A request that is waiting. The player is forgotten only once it has none.
struct Waiting {
    item: Arc<Item>,
    viewer: Viewer,
    unit: usize,
}

impl Waiting {
    fn new(item: &Arc<Item>, viewer: Viewer, unit: usize) -> Result<Self> {
        let (mut state, now) = (item.state(), uptime());
        if state.players.len() >= PLAYERS && !state.players.contains_key(&viewer.id) {
            let idle = state.players.iter().filter(|(_, player)| player.waiting.is_empty());
            let oldest = idle.min_by_key(|(_, player)| player.used_at).map(|(id, _)| *id);
            state.players.remove(
                &oldest.ok_or(Error::Unavailable(
                    "too many players are waiting for this item".into(),
                ))?,
            );
        }
        let new = Player {
            playhead: Playhead::new(viewer.layers, now),
            waiting: Vec::new(),
            used_at: now,
        };
        let is_new = !state.players.contains_key(&viewer.id);
        state.players.entry(viewer.id).or_insert(new).waiting.push(unit);
        drop(state);
        item.count(&Use { plays: is_new.into(), ..Use::default() });
        item.notify();
        Ok(Self { item: item.clone(), viewer, unit })
    }

    /// The layers to merge, once the unit should go out. Of requests that are far apart, the
    /// latest goes first.
    fn poll(&self) -> Option<usize> {
        let (state, now) = (&mut *self.item.state(), uptime());
        let player = state.players.get_mut(&self.viewer.id)?;
        let latest = *player.waiting.last()?;
        let first = player
            .waiting
            .iter()
            .filter(|unit| (latest.saturating_sub(READ_AHEAD)..=latest).contains(unit))
            .min();
        (first == Some(&self.unit)).then_some(())?;
        if player.playhead.next() != self.unit {
            self.item.notify();
        }
        player.playhead.ask(self.unit, now);
        let layers = player.playhead.take(&state.picker, now)?;
        (player.used_at, state.used_at, state.played_at) = (now, now, Some(now));
        Some(layers)
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(player) = self.item.state().players.get_mut(&self.viewer.id)
            && let Some(at) = player.waiting.iter().position(|unit| *unit == self.unit)
        {
            player.waiting.remove(at);
            if player.playhead.next() == self.unit && player.waiting.is_empty() {
                player.playhead.abandon();
            }
        }
        self.item.notify();
    }
}

fn out_of_reach(item: &Item, unit: usize) -> Error {
    let (time, mut state) = (Length(item.layout.start_ms(unit)), item.state());
    let layers = (0..item.layout.layers())
        .take_while(|layer| state.picker.can_get(item.layout.cell(unit, *layer)))
        .count();
    let why = state.fault.clone().unwrap_or_else(|| match layers {
        _ if item.tasks.is_stopped() => "the item was removed from the node, or the node is stopping".into(),
        0 => format!("nobody within reach seeds the part at {time}; start a node that has it, or get a fresh link"),
        _ if layers == item.layout.layers() => format!("the peers that have the part at {time} did not send it in time"),
        _ => format!("nobody within reach seeds layer {} at {time}; try --layers {layers}, or start a node that has it", layers + 1),
    });
    Error::Unavailable(state.interruption.insert(why).clone())
}

/// Checks that a player or a file can start.
pub(crate) async fn begin(item: &Item, layers: usize) -> Result<()> {
    item.state().interruption = None;
    unit_problem(item, 0, layers).await
}

/// Fails if no peer turns up with a unit's lowest layers.
pub(crate) async fn unit_problem(item: &Item, unit: usize, layers: usize) -> Result<()> {
    let mut changes = item.changed.subscribe();
    item.touch();
    let is_there = || {
        let (mut state, block) = (item.state(), Layout::block_of(unit));
        let is_there = (0..layers).all(|layer| state.picker.can_get(item.layout.cell(unit, layer)))
            || state.coded.contains(&block);
        state.sought.extend((!is_there).then_some(block));
        is_there
    };
    let found = async { while !is_there() && changes.changed().await.is_ok() {} };
    timeout(SEARCH_PATIENCE, found).await.map_err(|_| out_of_reach(item, unit))
}

async fn merge(
    item: &Arc<Item>,
    unit: usize,
    parts: Vec<Bytes>,
    packing: Packing,
) -> Result<Bytes> {
    let layers = (1..=parts.len()).map(|count| u64::from(count == parts.len())).collect();
    let video = pack(item, unit, parts, packing).await?;
    item.count(&Use { bytes: video.len() as u64, layers, ..Use::default() });
    Ok(video)
}

/// A unit in exactly these layers, for the node's own use.
pub(crate) async fn uncounted_unit(item: &Arc<Item>, unit: usize, layers: usize) -> Result<Bytes> {
    pack(item, unit, exact_parts(item, unit, layers).await?, Packing::Usual).await
}

/// Counts what a player was sent of such units.
pub(crate) fn count_sent(item: &Item, is_start: bool, bytes: usize) {
    item.count(&Use { plays: is_start.into(), bytes: bytes as u64, ..Use::default() });
}

async fn pack(item: &Arc<Item>, unit: usize, parts: Vec<Bytes>, packing: Packing) -> Result<Bytes> {
    let item = item.clone();
    let merge = move || match item.manifest.format() {
        _ if packing == Packing::Apart => Ok(codec::encode(&parts)),
        Format::Svc { parameter_sets } if packing == Packing::ByteStream => {
            svc::byte_stream(parameter_sets, &parts)
        }
        Format::Vp9 { .. } if packing == Packing::Matroska => {
            item.manifest.merge_as_matroska(unit, &parts)
        }
        _ => item.manifest.merge(unit, &parts),
    };
    Ok(blocking(merge).await?.into())
}

/// A unit for a player, with the best layers that came in time. The request counts from this call.
pub(crate) fn unit(
    item: &Arc<Item>,
    viewer: Viewer,
    unit: usize,
) -> Result<impl Future<Output = Result<Bytes>> + use<>> {
    let (waiting, deadline) = (Waiting::new(item, viewer, unit)?, Instant::now() + UNIT_DEADLINE);
    Ok(async move {
        let (item, mut changes) = (&waiting.item, waiting.item.changed.subscribe());
        while Instant::now() < deadline && !item.tasks.is_stopped() {
            if let Some(layers) = waiting.poll()
                && let Some(parts) = item.parts(unit, layers).await
            {
                return merge(item, unit, parts, viewer.packing).await;
            }
            unit_problem(item, unit, 1).await?;
            let _ = timeout(POLL, changes.changed()).await;
        }
        Err(out_of_reach(item, unit))
    })
}

/// The whole item in exactly these layers, fetched as it is read. `is_raw` asks for H.264/SVC as a
/// byte stream.
pub(crate) fn file(
    item: &Arc<Item>,
    layers: usize,
    is_raw: bool,
) -> impl Stream<Item = Result<Bytes>> + use<> {
    let (item, header) = (item.clone(), item.manifest.mp4_header(layers));
    let is_raw = is_raw && matches!(item.manifest.format(), Format::Svc { .. });
    let packing = if is_raw { Packing::ByteStream } else { Packing::Usual };
    let (mut joiner, is_ts) = (Joiner::default(), header.is_none() && !is_raw);
    let units = stream::iter(0..item.layout.units()).then(move |unit| {
        let item = item.clone();
        async move { exact_unit(&item, unit, layers, packing).await }
    });
    let units = units
        .map(move |unit| unit.map(|bytes| if is_ts { joiner.pass(bytes, true) } else { bytes }));
    stream::iter(header.map(|header| Ok(header.into()))).chain(units)
}

/// A unit in exactly these layers. The first counts as a play.
pub(crate) async fn exact_unit(
    item: &Arc<Item>,
    unit: usize,
    layers: usize,
    packing: Packing,
) -> Result<Bytes> {
    item.count(&Use { plays: (unit == 0).into(), ..Use::default() });
    merge(item, unit, exact_parts(item, unit, layers).await?, packing).await
}

/// Waits for a unit's layers. While it does, they and the next ones lead the backlog.
pub(crate) async fn exact_parts(item: &Item, unit: usize, layers: usize) -> Result<Vec<Bytes>> {
    let (mut changes, started) = (item.changed.subscribe(), uptime());
    while since(started) < UNIT_DEADLINE.as_millis() as u64 && !item.tasks.is_stopped() {
        item.touch();
        let is_here = {
            let mut state = item.state();
            state.played_at = Some(uptime());
            state.reading = Some((unit, layers, uptime()));
            state.picker.layers_at_hand(unit) >= layers
        };
        if is_here && let Some(parts) = item.parts(unit, layers).await {
            return Ok(parts);
        }
        unit_problem(item, unit, layers).await?;
        let _ = timeout(POLL, changes.changed()).await;
    }
    Err(out_of_reach(item, unit))
}
