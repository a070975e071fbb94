//! Reads a stretch of a channel in order, ahead of its consumer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::Poll,
};

use bytes::Bytes;
use derive_new::new;
use futures::{Stream, StreamExt, stream};
use hindcast_proto::{
    header::Header,
    media::{self, Joiner},
};
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Passage,
    cursor::{Cursor, End, Step},
};
use crate::{
    api::Happening,
    channel::Channel,
    transfer::{Fetcher, Head, Place, Usage},
};

const AHEAD_BYTES: u32 = 16 << 20;
const AHEAD_SEGMENTS: u32 = 8;

/// What a reader's passages of video end with. The finer, the sooner they come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grain {
    Segments,
    /// Live video comes in parts, if the stretch has no end.
    Frames,
    /// That, and the first segment as it arrives.
    Packets,
}

#[derive(new)]
pub(crate) struct Reader {
    seek_times: Histogram,
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
}

impl Reader {
    /// The passages from the random-access point at or before `from_ms`. Their video, end to end, is
    /// one transport stream.
    pub(crate) fn read(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        from_ms: u64,
        end: End,
        grain: Grain,
    ) -> impl Stream<Item = Passage> + use<> {
        let size = channel.state().timeline().seek(from_ms).map(|header| header.size);
        let mut seek = size.map(|_| (std::time::Instant::now(), self.seek_times.clone()));
        let ahead = (AHEAD_BYTES / size.unwrap_or(1)).clamp(2, AHEAD_SEGMENTS) as usize;
        let (this, channel) = (self.clone(), channel.clone());
        let takes_parts = grain != Grain::Segments && end == End::Never;
        let cursor = Cursor::new(channel.clone(), from_ms, end, takes_parts);
        let steps = stream::unfold(cursor, |mut cursor| async {
            cursor.next().await.map(|step| (step, cursor))
        });
        // The first segment has the link to itself, which brings the first picture sooner.
        let (first_done, may_go) = watch::channel(false);
        let (head, mut head_packets) = Head::new();
        let mut head = (grain == Grain::Packets).then_some(head);
        let next = Arc::new(AtomicU64::new(0));
        let turn = next.clone();
        let fetches = steps.enumerate().map(move |(number, step)| {
            let (this, channel, mut may_go, head) =
                (this.clone(), channel.clone(), may_go.clone(), head.take());
            let place = Place { number: number as u64, next: turn.clone() };
            AbortOnDropHandle::new(tokio::spawn(async move {
                match step {
                    Step::Segment(header, sent) => {
                        let _ = may_go.wait_for(|done| *done || number == 0).await;
                        let video =
                            this.fetcher.segment_for_reader(&channel, &header, place, head).await;
                        finish(&header, &sent, video)
                    }
                    Step::Ready(passage) => (passage.event.event != Happening::Video, passage),
                }
            }))
        });
        let mut fetched = Box::pin(fetches.buffered(ahead));
        let (mut joiner, mut after_break, mut head_bytes) = (Joiner::default(), false, 0);
        stream::poll_fn(move |context| {
            let is_first_done = *first_done.borrow();
            let mut passage = match (fetched.poll_next_unpin(context), is_first_done) {
                (Poll::Ready(Some(Ok((is_break, passage)))), _) => {
                    after_break |= is_break;
                    passage
                }
                (Poll::Ready(_), _) => return Poll::Ready(None),
                (Poll::Pending, true) => return Poll::Pending,
                (Poll::Pending, false) => {
                    let Poll::Ready(Some(video)) = head_packets.poll_recv(context) else {
                        return Poll::Pending;
                    };
                    head_bytes += video.len();
                    let mut passage = Passage::note(Happening::Video, from_ms, from_ms);
                    (passage.event.bytes, passage.video) = (video.len(), video);
                    return Poll::Ready(Some(passage));
                }
            };
            first_done.send_replace(true);
            next.fetch_add(1, Relaxed);
            let sent_bytes = std::mem::take(&mut head_bytes);
            if passage.event.event == Happening::Video {
                passage.after_break = std::mem::take(&mut after_break);
                // The joiner leaves its first segment as it is, so the head is the start of this.
                passage.video = joiner.pass(passage.video, passage.after_break).slice(sent_bytes..);
                passage.event.bytes = passage.video.len();
            }
            Poll::Ready(Some(passage))
        })
        .inspect(move |passage| {
            if let Some((asked_at, seeks)) =
                seek.take_if(|_| passage.event.event == Happening::Video)
            {
                seeks.observe(asked_at.elapsed().as_secs_f64());
            }
        })
    }

    /// Reads as [`Self::read`] does, and counts that as one play.
    pub(crate) fn play(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        from_ms: u64,
        end: End,
        grain: Grain,
    ) -> impl Stream<Item = Passage> + use<> {
        let (usage, played, mut is_start) = (self.usage.clone(), channel.clone(), true);
        self.read(channel, from_ms, end, grain).inspect(move |passage| {
            usage.played(&played, std::mem::take(&mut is_start), passage.video.len())
        })
    }
}

/// What is left of a segment after the parts that were sent, and whether that is a break.
fn finish(header: &Header, sent: &[Bytes], video: Option<Bytes>) -> (bool, Passage) {
    let passage = |event| Passage::note(event, header.start_ms, header.end_ms());
    let Some(whole) = video else { return (true, passage(Happening::Missing)) };
    let (is_break, video) = match media::rest(sent, &whole) {
        Some(rest) => (header.discontinuity && sent.is_empty(), rest),
        // The parts were of a feed that broke off.
        None => (true, whole),
    };
    (is_break, Passage { video, ..passage(Happening::Video) })
}
