//! Asks one peer for video, and checks what comes.

use bytes::Bytes;
use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use derive_new::new;
use hindcast_proto::{
    basics::id::ChannelId,
    exchange::{
        transfer::{Delivery, Urgency},
        wire::{Chunk, Question, ask},
    },
    vod::item::Piece,
};
use libp2p::PeerId;

use super::{
    lanes::{Lanes, Place, Slot},
    traffic::Traffic,
};
use crate::{
    base::tasks::blocking,
    net::{Failure, Net, Progress},
};

/// How long a holder may send nothing. Under `--max-upload`, it refuses before that.
const SILENCE: Duration = Duration::from_secs(8);
/// This much is hashed within a millisecond, on the core whose cache has it.
const SMALL_BYTES: usize = 2 << 20;

/// A segment, or an item's piece.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub channel: ChannelId,
    pub start_ms: u64,
    pub piece: Piece,
}

impl Order {
    /// The request for what a slot has room for.
    pub(crate) fn request(self, slot: &Slot, may_refer: bool) -> ask::Range {
        let (Self { channel, start_ms, piece }, urgency) = (self, slot.urgency);
        ask::Range { channel, start_ms, piece, span: slot.span.clone(), urgency, may_refer }
    }
}

#[derive(new)]
pub(crate) struct Asker {
    net: Net,
    traffic: Arc<Traffic>,
    lanes: Lanes,
}

impl Asker {
    /// Asks a peer for all of a piece, once it is this node's turn.
    pub(crate) async fn piece(
        &self,
        peer: PeerId,
        order: Order,
        urgency: Urgency,
        progress: &Progress,
    ) -> Result<Bytes, Failure> {
        let mut ticket = self.lanes.ticket(urgency, Place::default());
        // A player of an item takes all that it can get, and its picker keeps the queue short.
        ticket.rate = if urgency == Urgency::Past { f64::INFINITY } else { 0.0 };
        let slot = loop {
            match ticket.claim(&[peer], 0..order.piece.size, true) {
                Some(slot) => break slot,
                None => ticket.turn().await,
            }
        };
        drop(ticket);
        let request = order.request(&slot, false);
        self.obtain((peer, Some(slot)), request, order.piece, progress).await
    }

    /// Returns the slot's span of a piece, or with no slot all of it, once that has passed its hash.
    pub(crate) async fn obtain(
        &self,
        (peer, slot): (PeerId, Option<Slot>),
        question: impl Question<Answer = Chunk>,
        piece: Piece,
        progress: &Progress,
    ) -> Result<Bytes, Failure> {
        let Chunk { video, siblings, held_ms, give_way: gives_way } =
            self.net.begin(peer, question, SILENCE, progress).await?.0;
        let span = slot.as_ref().map_or(0..piece.size, |it| it.span.clone());
        if let Some(mut slot) = slot {
            let moves = progress.moves();
            let first_ms = moves.first_at.unwrap_or(moves.last_at).since(moves.asked_at);
            let (held_ms, last_ms) =
                (first_ms.min(held_ms.into()), moves.last_at.since(moves.asked_at));
            let [first_ms, last_ms] = [first_ms, last_ms].map(|it| it.saturating_sub(held_ms));
            let pinged = Some(self.net.peers().round_trip(&peer)).filter(|it| !it.is_zero());
            let round_trip_ms = pinged.map(|it| it.as_millis() as u64);
            slot.fill(Delivery {
                first_ms,
                last_ms,
                held_ms,
                round_trip_ms,
                gives_way,
                ..Delivery::default()
            });
        }
        let bytes = video.clone();
        let check = move || match span == (0..piece.size) {
            true => Piece::of(&bytes) == piece,
            false => siblings.vouch_for(piece, &span, &bytes),
        };
        if !(if video.len() <= SMALL_BYTES { check() } else { blocking(check).await }) {
            self.net.ban(peer, "a segment that fails its hash").await;
            return Err(Failure::Unreachable);
        }
        self.net.peers().mark_prompt(&peer);
        self.traffic.downloaded_bytes.fetch_add(video.len() as u64, Relaxed);
        Ok(video)
    }
}
