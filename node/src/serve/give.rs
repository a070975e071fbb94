//! Gives peers the video that they ask for.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use bytes::Bytes;
use hindcast_proto::{
    item::Piece,
    transfer::{Siblings, Urgency},
    wire::Response,
};
use libp2p::PeerId;
use tokio::time::timeout;

use crate::{channel::Channel, clock, hub::Hub, live, replay, transfer::Order, vod};

/// How long video waits for its turn under `--max-upload`, which is within the asker's patience.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(4);

/// For a peer that does not know ranges, and so does not say what the video is for.
pub(super) async fn whole(
    hub: &Arc<Hub>,
    peer: PeerId,
    order: Order,
    may_refer: bool,
) -> Option<Response> {
    let urgency = if may_refer { Urgency::Live } else { Urgency::Past };
    Some(match range(hub, peer, order, 0..order.piece.size, (urgency, may_refer)).await? {
        Response::Range { video, .. } => Response::Segment { video },
        other => other,
    })
}

pub(super) async fn range(
    hub: &Arc<Hub>,
    peer: PeerId,
    order: Order,
    span: Range<u32>,
    (urgency, may_refer): (Urgency, bool),
) -> Option<Response> {
    let (Order { start_ms, piece, .. }, asked_at) = (order, Instant::now());
    let answer = |video, siblings, held: Duration| {
        hub.uplink.note_sent(urgency);
        let (held_ms, give_way) = (held.as_millis() as u32, hub.uplink.asks_way_of(urgency));
        Response::Range { siblings, held_ms, give_way, video }
    };
    let Some(channel) = hub.channel(&order.channel) else {
        let item = hub.library.get(&order.channel).filter(|_| span == (0..piece.size))?;
        return Some(match vod::serve_piece(hub, &item, peer, start_ms, piece).await? {
            Response::Segment { video } => answer(video, Siblings::default(), asked_at.elapsed()),
            other => other,
        });
    };
    if may_refer {
        replay::arrival(hub, &channel, start_ms, piece.hash).await;
    }
    let (video, siblings) = hub.ranges.cut(order, &span, read(hub, &channel, order)).await?;
    if let Some(others) = may_refer.then(|| live::refer(hub, &channel, peer, piece.hash)).flatten()
    {
        return Some(others);
    }
    let held = asked_at.elapsed();
    Some(match pass(hub, (&channel, peer), order, &span, urgency).await {
        true => answer(video, siblings, held),
        false => Response::Busy,
    })
}

/// Fetches a segment for a peer that can reach none of its holders.
pub(super) async fn forwarded(hub: &Arc<Hub>, peer: PeerId, order: Order) -> Option<Response> {
    let channel = hub.channel(&order.channel)?;
    let header = channel.state().timeline().get(order.start_ms).cloned()?;
    (Piece { hash: header.hash, size: header.size } == order.piece).then_some(())?;
    let video = replay::segment(hub, &channel, &header).await?;
    let may_go = pass(hub, (&channel, peer), order, &(0..header.size), Urgency::Past).await;
    Some(if may_go { Response::Segment { video } } else { Response::Busy })
}

async fn read(hub: &Hub, channel: &Arc<Channel>, order: Order) -> Option<Bytes> {
    let video = match hub.fetcher.cached(channel.id, order.piece.hash) {
        Some(video) => video,
        None => channel.stored_segment(hub, order.start_ms, order.piece.hash).await?,
    };
    (video.len() == order.piece.size as usize).then_some(video)
}

/// Waits for a span's turn, and counts it. Returns false if that takes too long.
async fn pass(
    hub: &Hub,
    (channel, peer): (&Channel, PeerId),
    Order { start_ms, piece, .. }: Order,
    span: &Range<u32>,
    urgency: Urgency,
) -> bool {
    if timeout(UPLOAD_PATIENCE, hub.upload.pass(span.len() as u32, urgency)).await.is_err() {
        return false;
    }
    hub.uploaded_bytes.fetch_add(span.len() as u64, Relaxed);
    hub.usage.shared(channel, span.len());
    if span.end == piece.size {
        let slice_ms = channel.state().settings().slice_of(start_ms);
        tracing::debug!(channel = channel.name, slice = %clock::spell(slice_ms), segment = start_ms, "served to {peer}");
    }
    true
}
