//! Has a holder show that it has a slice, by sending a block that it could not know in advance.

use std::{ops::Range, sync::Arc};

use hindcast_proto::{
    basics::id::NodeId,
    exchange::{
        transfer::{BLOCK_BYTES, Tree},
        wire::{Request, Response},
    },
    records::header::Header,
    vod::item::Piece,
};
use rand::seq::IteratorRandom;

use super::Channel;
use crate::{
    base::tasks::blocking,
    net::{self, CONTROL_DEADLINE},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    Given,
    Failed,
    /// The holder did not answer, or this node could not choose a block.
    Open,
}

/// One of the segments that this node holds of a slice, or of any if it holds none.
async fn choose(channel: &Arc<Channel>, slice_ms: u64) -> Option<Header> {
    if channel.state().ledger.resting(slice_ms).is_some() {
        let headers = channel.stored_headers(slice_ms).await;
        return headers.iter().choose(&mut rand::rng()).map(|it| (**it).clone());
    }
    channel.show_slice(slice_ms, false).await;
    let state = channel.state();
    let holds_none = state.ledger.tally(slice_ms)?.held_segments == 0;
    let headers = state.ledger.headers(slice_ms);
    let held = headers.filter(|it| holds_none || state.ledger.holds(it.start_ms, &it.hash));
    held.choose(&mut rand::rng()).map(|it| (**it).clone())
}

/// Tests a holder's copy of a slice. One that fails does not count until it has passed again.
pub(crate) async fn challenge(channel: &Arc<Channel>, node: NodeId, slice_ms: u64) -> Proof {
    let peer = net::peer_id(&node);
    let Some(Header { start_ms, hash, size, .. }) = choose(channel, slice_ms).await else {
        return Proof::Open;
    };
    let start = rand::random_range(0..size.div_ceil(BLOCK_BYTES)) * BLOCK_BYTES;
    let (piece, span) = (Piece { hash, size }, start..size.min(start + BLOCK_BYTES));
    let request = Request::Prove { channel: channel.id, start_ms, piece, span: span.clone() };
    let is_given = match channel.net.request(peer, request, CONTROL_DEADLINE).await {
        Ok(Response::Range { siblings, video, .. }) => siblings.vouch_for(piece, &span, &video),
        Ok(Response::NotFound) => false,
        _ => return Proof::Open,
    };
    channel.state().note_proof(node, slice_ms, is_given);
    if is_given { Proof::Given } else { Proof::Failed }
}

/// Answers such a test from the disk, whatever a cache may have.
pub(crate) async fn answer_proof(
    channel: &Arc<Channel>,
    start_ms: u64,
    piece: Piece,
    span: Range<u32>,
) -> Option<Response> {
    (span.len() <= BLOCK_BYTES as usize).then_some(())?;
    let whole = channel.stored_segment(start_ms, piece.hash).await?;
    blocking(move || {
        let siblings = Tree::of(&whole).siblings(&span)?;
        let video = whole.slice(span.start as usize..span.end as usize);
        Some(Response::Range { siblings, held_ms: 0, give_way: false, video })
    })
    .await
}
