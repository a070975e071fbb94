//! One item on one node: what is known of its swarm, and its pieces on disk.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use hindcast_proto::{
    basics::{
        clock::Uptime,
        codec,
        id::NodeId,
        signed::{SecretKey, Signed},
    },
    recording::keeper::{Keeper, Unit},
    vod::{
        catalogue::Entry,
        item::{Card, ItemId, Layout, Manifest, Piece},
        swarm::{Picker, Playhead},
    },
};
use hindcast_storage::{ChannelStore, Custody, Error as StoreError, Interest, Priority};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::{hints::Hints, overflow::Overflow};
use crate::{
    access::Gate,
    api::Use,
    base::{
        clock::{since, uptime},
        disk::Work,
        tasks::Tasks,
    },
    membership::Room,
    net::Net,
    transfer::Usage,
};

/// The manifest is stored as the one piece of a block that no item reaches.
pub(super) const MANIFEST_BLOCK: u64 = hindcast_storage::SMALL_BLOCKS;

/// How many units are fetched ahead of a file that is being read, and for how long after.
const READ_AHEAD: usize = 16;
const READING_MS: u64 = 10_000;

pub(super) const FULL: &str = "this node is full, so it plays the item but keeps no more of it; raise --quota, or drop one with `hindcast vod remove`";

pub(crate) struct Item {
    pub id: ItemId,
    pub card: Signed<Card>,
    pub manifest: Manifest,
    pub layout: Arc<Layout>,
    /// They end when the item is removed.
    pub tasks: Tasks,
    pub gate: Arc<Gate>,
    pub(super) store: Arc<ChannelStore>,
    /// An item from before the catalogue has none.
    pub(super) entry: Mutex<Option<Signed<Entry>>>,
    /// Where each unit starts in the base layer's file in a torrent.
    pub base_offsets: tokio::sync::OnceCell<Vec<u64>>,
    pub(super) net: Net,
    pub(super) room: Arc<Room>,
    pub(super) hints: Arc<Hints>,
    pub(super) overflow: Arc<Overflow>,
    pub(super) usage: Arc<Usage>,
    pub(super) state: Mutex<State>,
    /// Wakes when pieces come or go, or anything else that a decision rests on changes.
    pub(super) changed: watch::Sender<()>,
    /// Keeps writes of the custody and the entry in order.
    pub(super) saving: tokio::sync::Mutex<()>,
}

pub(super) struct State {
    pub custody: Custody,
    pub picker: Picker,
    pub players: BTreeMap<u64, Player>,
    pub peers: BTreeMap<NodeId, Peer>,
    pub keeper: Keeper,
    /// The next survey also asks those that are not known to seed it.
    pub is_searching: bool,
    /// When its programme ended, if it is a recording.
    pub aired_ms: Option<u64>,
    /// The blocks that somebody waits to hear of, and those that were last found in shards.
    pub sought: BTreeSet<u64>,
    pub coded: BTreeSet<u64>,
    /// What each peer has given this node of late.
    pub givers: BTreeMap<NodeId, u32>,
    /// Why pieces cannot be stored.
    pub fault: Option<String>,
    /// Why the last piece could not be read. It stays, and is tried again.
    pub read_fault: Option<String>,
    /// The pieces that the disk had no room for. While there are any, the backlog waits.
    pub unsaved: BTreeSet<u32>,
    pub full_at: Uptime,
    /// Why a player or a file went without a unit, since the last one started.
    pub interruption: Option<String>,
    /// When the node last had, or could get, a piece that it wants.
    pub hopeful_at: Uptime,
    pub used_at: Uptime,
    /// Somebody has used it since its swarm last rested.
    pub is_called: bool,
    /// It was replaced, but until then it is given out, as its replacement could not be had.
    pub stands_in_until: Uptime,
    /// When a unit last went to a player or into a file.
    pub played_at: Option<Uptime>,
    /// The unit and the layers that a file was last read at, and when.
    pub reading: Option<(usize, usize, Uptime)>,
}

pub(super) struct Player {
    pub playhead: Playhead,
    /// The units that its requests are waiting for.
    pub waiting: Vec<usize>,
    pub used_at: Uptime,
}

pub(super) struct Peer {
    /// When it last answered or asked; until then, when it was named.
    pub heard_at: Uptime,
    pub is_heard: bool,
    pub asked_at: Uptime,
}

impl State {
    /// How long a reader that has gone quiet is still fetched for. A node that leaves would fetch again what
    /// it has handed over.
    pub(super) fn linger_ms(&self, usual_ms: u64) -> u64 {
        if self.keeper.rules().leaving { usual_ms.min(2000) } else { usual_ms }
    }
}

impl Item {
    /// Its secret key, if it was published here.
    pub(crate) fn key(&self) -> Option<SecretKey> {
        self.state().custody.key.clone()
    }

    /// Adds to the report.
    pub(crate) fn count(&self, more: &Use) {
        self.usage.count("item", self.id, || self.entry().metadata.title, more);
    }

    /// Whether the node means to keep any of it.
    pub(crate) fn is_kept(&self) -> bool {
        self.state().custody.interest != Interest::Passing
    }

    /// This node, and the peers that it has heard from, that hold the base layer of a unit.
    pub(crate) fn holders(&self, unit: usize) -> Vec<NodeId> {
        let (state, run) = (self.state(), self.layout.cell(unit, 0));
        state
            .picker
            .holders(run.clone())
            .chain(state.picker.have().covers(run).then_some(self.net.node))
            .collect()
    }

    /// Never hold it across an `await`.
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn notify(&self) {
        self.changed.send_replace(());
    }

    /// Notes that somebody is using it, which wakes its tasks.
    pub(super) fn touch(&self) {
        let mut state = self.state();
        state.used_at = uptime();
        if !std::mem::replace(&mut state.is_called, true) {
            self.notify();
        }
    }

    /// Forgets the pieces that the disk did not take, so that they are fetched again.
    pub(super) fn forget_unsaved(&self) {
        let state = &mut *self.state();
        for piece in std::mem::take(&mut state.unsaved) {
            state.picker.have_mut().remove(piece..piece + 1);
        }
    }

    pub(crate) fn store(&self) -> Arc<ChannelStore> {
        self.store.clone()
    }

    /// Has the node keep at least this much. A seeder stays one.
    pub(crate) async fn want(&self, interest: Interest) -> Result<(), StoreError> {
        let _in_order = self.saving.lock().await;
        let (mut custody, is_recording) = {
            let state = self.state();
            (state.custody.clone(), Self::is_recording(&state))
        };
        custody.interest = match (custody.interest, interest) {
            (old, _) if custody.key.is_some() && !is_recording => old,
            (Interest::Layers(old), Interest::Layers(new)) => Interest::Layers(old.max(new)),
            (old @ Interest::Share, _) | (old, Interest::Passing) => old,
            (_, new) => new,
        };
        if custody.interest != self.state().custody.interest {
            let (store, saved) = (self.store.clone(), custody.clone());
            // The disk may have had no room for the manifest while the item was only played.
            let (hash, manifest) = (self.card.manifest.hash, codec::encode(&self.manifest));
            self.room
                .disk()
                .run(Work::Write, move || {
                    store.put_segment(MANIFEST_BLOCK, &hash, &manifest, Priority::Copy)?;
                    store.save_custody(&saved)
                })
                .await?;
            let mut state = self.state();
            if custody.interest == Interest::Share {
                state.keeper.change_offer(uptime(), |offer| *offer = self.room.offer());
            }
            (state.custody, state.hopeful_at, state.is_called, state.is_searching) =
                (custody, uptime(), true, true);
            self.notify();
        }
        Ok(())
    }

    /// The pieces that the node is to keep, here or not.
    pub(super) fn backlog(&self, state: &mut State) -> Vec<Range<u32>> {
        let units = self.units(state, 0..u64::MAX);
        let layers = |unit: &Unit| {
            let layers = match state.custody.interest {
                Interest::Layers(layers) => layers.into(),
                Interest::Share
                    if state.keeper.owns(unit.number) && !state.keeper.is_in_shards(unit) =>
                {
                    self.layout.layers()
                }
                _ => 0,
            };
            self.block_runs(unit.number).take(layers)
        };
        units.iter().flat_map(layers).collect()
    }

    /// The runs with pieces that are to be fetched, besides those for players, in order.
    pub(super) fn wanted(&self, state: &State) -> Vec<Range<u32>> {
        let reading =
            state.reading.filter(|(.., at)| since(*at) < state.linger_ms(READING_MS)).into_iter();
        let read = reading.flat_map(|(unit, layers, _)| {
            (unit..unit + READ_AHEAD)
                .flat_map(move |unit| (0..layers).map(move |layer| self.layout.cell(unit, layer)))
        });
        // A share is for the keeper to fetch.
        let layers = match state.custody.interest {
            Interest::Layers(layers) if state.unsaved.is_empty() => layers.into(),
            _ => 0,
        };
        read.chain(self.layout.blocks().flat_map(|(block, _)| self.block_runs(block).take(layers)))
            .filter(|run| !state.picker.have().covers(run.clone()))
            .collect()
    }

    pub(super) async fn put(&self, number: u32, bytes: Bytes) -> Result<(), StoreError> {
        let Some((piece, unit, _)) = self.layout.piece(number) else { return Ok(()) };
        if self.is_kept() {
            self.room.make_room(piece.size.into(), Priority::Copy).await;
        }
        let (store, block, copy) = (self.store.clone(), Layout::block_of(unit), bytes.clone());
        self.state().keeper.note_change(block);
        let stored = self
            .room
            .disk()
            .run(Work::Write, move || store.put_segment(block, &piece.hash, &copy, Priority::Copy))
            .await;
        match &stored {
            // So it still plays.
            Err(error) if error.is_full() || self.room.disk().fault().is_some() => {
                self.overflow.put(piece.hash, bytes);
                let State { unsaved, full_at, .. } = &mut *self.state();
                *full_at = uptime();
                if unsaved.insert(number) && unsaved.len() == 1 {
                    tracing::warn!(item = self.card.title, "{FULL}");
                }
                return Ok(());
            }
            _ => {}
        }
        stored
    }

    /// A piece from disk, checked against its hash. What fails its hash is fetched again.
    pub(super) async fn piece(&self, number: u32) -> Option<Bytes> {
        let (piece, unit, _) = self.layout.piece(number)?;
        if self.state().unsaved.contains(&number)
            && let Some(bytes) = self.overflow.get(&piece.hash)
        {
            return Some(bytes);
        }
        let block = Layout::block_of(unit);
        match self.room.policy().read(&self.store, block, piece.hash).await {
            Ok(Some(bytes)) => {
                self.state().read_fault = None;
                return Some(bytes);
            }
            // Peers may have what the bucket does not give.
            Ok(None) | Err(StoreError::Stowed(_)) => {
                self.state().picker.have_mut().remove(number..number + 1);
                self.with_keeper(|it| it.note_change(block));
            }
            Err(error) => self.fault(block, error).await,
        }
        None
    }

    /// Deals with a block that could not be read.
    pub(crate) async fn fault(&self, block: u64, error: StoreError) {
        match error {
            StoreError::Damaged(..) if block == MANIFEST_BLOCK => {
                let (store, hash, bytes) =
                    (self.store(), self.card.manifest.hash, codec::encode(&self.manifest));
                let rewrite = move || {
                    store
                        .salvage(block)
                        .and_then(|_| store.put_segment(block, &hash, &bytes, Priority::Original))
                };
                if let Err(error) = self.room.disk().run(Work::Write, rewrite).await {
                    self.state().read_fault = Some(error.to_string());
                }
            }
            StoreError::Damaged(..) => self.salvage(block, &error).await,
            _ => self.state().read_fault = Some(error.to_string()),
        }
        self.notify();
    }

    /// The lowest layers of a unit, each whole.
    pub(super) async fn parts(&self, unit: usize, layers: usize) -> Option<Vec<Bytes>> {
        let mut parts = Vec::new();
        for layer in 0..layers {
            let mut part = Vec::new();
            for number in self.layout.cell(unit, layer) {
                part.extend_from_slice(&self.piece(number).await?);
            }
            parts.push(part.into());
        }
        Some(parts)
    }

    async fn salvage(&self, block: u64, damage: &StoreError) {
        tracing::warn!(item = self.card.title, "{damage}; fetching it again");
        let store = self.store.clone();
        if self.room.disk().run(Work::Long, move || store.salvage(block)).await.is_ok() {
            self.restock(block);
        }
    }

    /// Takes in what the store has of a block now.
    pub(crate) fn restock(&self, block: u64) {
        let (state, held) = (&mut *self.state(), self.store.held(block));
        for number in self.block_runs(block).flatten().take_while(|_| block < MANIFEST_BLOCK) {
            match self.layout.piece(number).is_some_and(|it| held.contains(&it.0.hash)) {
                true => state.picker.have_mut().insert(number..number + 1),
                false if state.unsaved.contains(&number) => {}
                false => state.picker.have_mut().remove(number..number + 1),
            }
        }
        state.keeper.note_change(block);
        self.notify();
    }

    /// A block's pieces in order, each with its number.
    pub(crate) fn pieces(&self, block: u64) -> Vec<(u64, Piece)> {
        let numbers = self.block_runs(block).flatten().take_while(|_| block < MANIFEST_BLOCK);
        numbers.filter_map(|it| Some((it.into(), self.layout.piece(it)?.0))).collect()
    }

    /// A block's pieces, a run for each layer.
    pub(super) fn block_runs(&self, block: u64) -> impl Iterator<Item = Range<u32>> {
        let units = Layout::units_of(block);
        (0..self.layout.layers()).map(move |layer| self.layout.run(units.clone(), layer))
    }
}
