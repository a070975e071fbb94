//! Gives peers the video that they ask for.

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    exchange::{
        transfer::{Siblings, Urgency},
        wire::Response,
    },
    vod::item::Piece,
};
use libp2p::PeerId;
use tokio::time::timeout;

use super::{
    ask::Order, fetch::Fetcher, live::LiveTree, ranges::Ranges, traffic::Traffic, usage::Usage,
};
use crate::{
    base::clock::{self, uptime},
    channel::Channel,
};

/// How long video waits for its turn under `--max-upload`, which is within the asker's patience.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(4);

#[derive(new)]
pub(crate) struct Giver {
    traffic: Arc<Traffic>,
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
    live_tree: Arc<LiveTree>,
    #[new(default)]
    ranges: Ranges,
}

impl Giver {
    /// The answer that carries a range. `held` is how long the request has waited here.
    pub(crate) fn wrap(
        &self,
        video: Bytes,
        siblings: Siblings,
        held: Duration,
        urgency: Urgency,
    ) -> Response {
        self.traffic.uplink.lock().note_sent(urgency, uptime());
        let (held_ms, give_way) =
            (held.as_millis() as u32, self.traffic.uplink.lock().asks_way_of(urgency, uptime()));
        Response::Range { siblings, held_ms, give_way, video }
    }

    pub(crate) async fn range(
        self: &Arc<Self>,
        channel: Arc<Channel>,
        peer: PeerId,
        order: Order,
        span: Range<u32>,
        (urgency, may_refer): (Urgency, bool),
    ) -> Option<Response> {
        let (Order { start_ms, piece, .. }, asked_at) = (order, Instant::now());
        if may_refer {
            self.fetcher.arrival(&channel, start_ms, piece.hash).await;
        }
        let (video, siblings) = self.ranges.cut(order, &span, self.read(&channel, order)).await?;
        if let Some(others) =
            may_refer.then(|| self.live_tree.refer(&channel, peer, piece.hash)).flatten()
        {
            return Some(others);
        }
        let held = asked_at.elapsed();
        Some(match self.pass((&channel, peer), order, &span, urgency).await {
            true => self.wrap(video, siblings, held, urgency),
            false => Response::Busy,
        })
    }

    /// Fetches a segment for a peer that can reach none of its holders.
    pub(crate) async fn forwarded(
        self: &Arc<Self>,
        channel: Arc<Channel>,
        peer: PeerId,
        order: Order,
    ) -> Option<Response> {
        channel.reveal(order.start_ms..order.start_ms.saturating_add(1)).await;
        let header = channel.state().timeline().get(order.start_ms).cloned()?;
        (Piece { hash: header.hash, size: header.size } == order.piece).then_some(())?;
        let video = self.fetcher.segment(&channel, &header).await?;
        let may_go = self.pass((&channel, peer), order, &(0..header.size), Urgency::Past).await;
        Some(if may_go { Response::Segment { video } } else { Response::Busy })
    }

    async fn read(&self, channel: &Arc<Channel>, order: Order) -> Option<Bytes> {
        let video = match self.fetcher.cached(channel.id, order.piece.hash) {
            Some(video) => video,
            None => channel.stored_segment(order.start_ms, order.piece.hash).await?,
        };
        (video.len() == order.piece.size as usize).then_some(video)
    }

    /// Waits for a span's turn, and counts it. Returns false if that takes too long.
    async fn pass(
        &self,
        (channel, peer): (&Channel, PeerId),
        Order { start_ms, piece, .. }: Order,
        span: &Range<u32>,
        urgency: Urgency,
    ) -> bool {
        if timeout(UPLOAD_PATIENCE, self.traffic.upload.pass(span.len() as u32, urgency))
            .await
            .is_err()
        {
            return false;
        }
        self.traffic.uploaded_bytes.fetch_add(span.len() as u64, Relaxed);
        self.usage.shared(channel, span.len());
        if span.end == piece.size {
            let slice_ms = channel.state().slice_of(start_ms);
            tracing::debug!(channel = channel.name, slice = %clock::spell(slice_ms), segment = start_ms, "served to {peer}");
        }
        true
    }
}
