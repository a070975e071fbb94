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
        transfer::{Siblings, Tree, Urgency},
        wire::{Chunk, Denial, ask},
    },
    vod::item::Piece,
};
use hindcast_storage::ChannelStore;
use libp2p::PeerId;
use tokio::time::timeout;

use super::{
    ask::Order, fetch::Fetcher, live::LiveTree, ranges::Ranges, shards::stored_cell,
    traffic::Traffic, usage::Usage,
};
use crate::{
    base::{
        clock::{self, uptime},
        tasks::blocking,
    },
    channel::{Channel, Policy},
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
    ) -> Chunk {
        self.traffic.uplink.lock().note_sent(urgency, uptime());
        let (held_ms, give_way) =
            (held.as_millis() as u32, self.traffic.uplink.lock().asks_way_of(urgency, uptime()));
        Chunk { siblings, held_ms, give_way, video }
    }

    pub(crate) async fn range(
        self: &Arc<Self>,
        channel: Arc<Channel>,
        peer: PeerId,
        order: Order,
        span: Range<u32>,
        (urgency, may_refer): (Urgency, bool),
    ) -> Result<Chunk, Denial> {
        let (Order { start_ms, piece, .. }, asked_at) = (order, Instant::now());
        if may_refer {
            self.fetcher.arrival(&channel, start_ms, piece.hash).await;
        }
        let (video, siblings) = self
            .ranges
            .cut(order, &span, self.read(&channel, order))
            .await
            .ok_or(Denial::NotFound)?;
        if let Some(others) =
            may_refer.then(|| self.live_tree.refer(&channel, peer, piece.hash)).flatten()
        {
            return Err(others);
        }
        let held = asked_at.elapsed();
        self.pass((&channel, peer), order, &span, urgency).await?;
        Ok(self.wrap(video, siblings, held, urgency))
    }

    /// A range of a shard's cell or table, from the disk. So it also proves that this node has that.
    pub(crate) async fn cell(
        &self,
        (policy, store): (&Policy, Arc<ChannelStore>),
        it: ask::Cell,
    ) -> Result<Chunk, Denial> {
        let (asked_at, span) = (Instant::now(), it.span);
        let whole = stored_cell(policy, store, it.unit, it.piece).await.ok_or(Denial::NotFound)?;
        let (video, siblings) = match span == (0..it.piece.size) {
            true => (whole, Siblings::default()),
            false => {
                let cut = move || {
                    Tree::of(&whole)
                        .siblings(&span)
                        .map(|it| (whole.slice(span.start as usize..span.end as usize), it))
                };
                blocking(cut).await.ok_or(Denial::NotFound)?
            }
        };
        let (held, turn) =
            (asked_at.elapsed(), self.traffic.upload.pass(video.len() as u32, it.urgency));
        timeout(UPLOAD_PATIENCE, turn).await.map_err(|_| Denial::Busy)?;
        self.traffic.uploaded_bytes.fetch_add(video.len() as u64, Relaxed);
        Ok(self.wrap(video, siblings, held, it.urgency))
    }

    /// Fetches a segment for a peer that can reach none of its holders.
    pub(crate) async fn forwarded(
        self: &Arc<Self>,
        channel: Arc<Channel>,
        peer: PeerId,
        order: Order,
    ) -> Result<Chunk, Denial> {
        channel.reveal(order.start_ms..order.start_ms.saturating_add(1)).await;
        let header = channel.state().timeline().get(order.start_ms).cloned();
        let header = header
            .filter(|it| Piece { hash: it.hash, size: it.size } == order.piece)
            .ok_or(Denial::NotFound)?;
        let video = self.fetcher.segment(&channel, &header).await.ok_or(Denial::NotFound)?;
        self.pass((&channel, peer), order, &(0..header.size), Urgency::Past).await?;
        Ok(Chunk { video, ..Chunk::default() })
    }

    async fn read(&self, channel: &Arc<Channel>, order: Order) -> Option<Bytes> {
        let video = match self.fetcher.cached(channel.id, order.piece.hash) {
            Some(video) => video,
            None => channel.stored_segment(order.start_ms, order.piece.hash).await?,
        };
        (video.len() == order.piece.size as usize).then_some(video)
    }

    /// Waits for a span's turn, and counts it.
    async fn pass(
        &self,
        (channel, peer): (&Channel, PeerId),
        Order { start_ms, piece, .. }: Order,
        span: &Range<u32>,
        urgency: Urgency,
    ) -> Result<(), Denial> {
        let turn = self.traffic.upload.pass(span.len() as u32, urgency);
        timeout(UPLOAD_PATIENCE, turn).await.map_err(|_| Denial::Busy)?;
        self.traffic.uploaded_bytes.fetch_add(span.len() as u64, Relaxed);
        self.usage.shared(channel, span.len());
        if span.end == piece.size {
            let slice_ms = channel.state().slice_of(start_ms);
            tracing::debug!(channel = channel.name, slice = %clock::spell(slice_ms), segment = start_ms, "served to {peer}");
        }
        Ok(())
    }
}
