//! Works out cells from a unit's video, which is read from this node's copy, from other copies or from older shards.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use futures::future::join_all;
use hindcast_proto::{
    basics::{id::NodeId, piece::Piece},
    exchange::transfer::Urgency,
    recording::shards::{self, Table},
};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{Shards, Whereabouts};
use crate::{
    base::tasks::blocking,
    net::{self, Progress},
    transfer::Order,
};

pub(super) struct Cutter<'a> {
    pub shards: &'a Shards,
    pub at: &'a Whereabouts,
    /// Each with its start or its number, by which a copy is asked for it.
    pub pieces: &'a [(u64, Piece)],
    pub copies: &'a [NodeId],
    /// The pieces that the rows at hand are in, so that each is read once.
    pub loaded: Mutex<HashMap<usize, Arc<OnceCell<Option<Bytes>>>>>,
}

impl Cutter<'_> {
    async fn load(&self, place: usize) -> Option<Bytes> {
        let (Self { shards, at, copies, .. }, (start_ms, piece)) = (self, *self.pieces.get(place)?);
        let own = shards.net.node;
        if let Some(store) = at.store.as_ref().filter(|_| copies.contains(&own)) {
            shards.pass(at, own, piece.size).await;
            if let Ok(Some(video)) = at.policy.read(store, at.unit, piece.hash).await {
                return Some(video);
            }
        }
        for node in copies.iter().cycle().skip(place).take(copies.len()).filter(|it| **it != own) {
            shards.pass(at, *node, piece.size).await;
            let (order, progress) =
                (Order { channel: at.id, start_ms, piece }, Progress::default());
            if let Ok(video) =
                shards.asker.piece(net::peer_id(node), order, Urgency::Repair, &progress).await
            {
                return Some(video);
            }
        }
        shards.piece(at, piece).await
    }

    async fn data_cell(&self, table: &Table, number: u8, row: usize) -> Option<Bytes> {
        let (span, mut parts) = (table.span(number, row), Vec::new());
        for (place, part) in table.pieces_in(&span) {
            let slot = self.loaded.lock().entry(place).or_default().clone();
            parts.push(slot.get_or_init(|| self.load(place)).await.as_ref()?.slice(part));
        }
        let size = (span.end - span.start) as usize;
        if let [whole] = &parts[..]
            && whole.len() == size
        {
            return parts.pop();
        }
        let mut cell = parts.concat();
        cell.resize(size, 0);
        Some(cell.into())
    }

    pub(super) async fn data_row(&self, table: &Table, row: usize) -> Option<Vec<Bytes>> {
        join_all((0..table.parity().data).map(|it| self.data_cell(table, it, row)))
            .await
            .into_iter()
            .collect()
    }

    /// It is checked against the table.
    pub(super) async fn cell(&self, table: &Table, number: u8, row: usize) -> Option<Bytes> {
        let (parity, wanted) = (table.parity(), table.cell(number, row)?);
        let cells = match number < parity.data {
            true => vec![(number, self.data_cell(table, number, row).await?)],
            false => (0..).zip(self.data_row(table, row).await?).collect(),
        };
        let work = move || match &cells[..] {
            [(_, cell)] => Some(cell.clone()),
            _ => shards::rebuild(parity, cells, number),
        };
        blocking(move || work().filter(|it| Piece::of(it) == wanted)).await
    }

    /// Lets go of the pieces that the rows before one have used up.
    pub(super) fn move_to(&self, table: &Table, row: usize) {
        let next = (0..table.parity().data).flat_map(|it| table.pieces_in(&table.span(it, row)));
        let next = Vec::from_iter(next.map(|it| it.0));
        self.loaded.lock().retain(|place, _| next.contains(place));
    }
}
