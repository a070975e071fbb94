//! Reads a stretch of a channel in order, ahead of its consumer.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use derive_new::new;
use futures::{
    FutureExt, Stream, StreamExt,
    stream::{self, BoxStream, Fuse},
};
use hindcast_proto::{
    media::{self, Joiner},
    records::header::Header,
};
use prometheus_client::metrics::histogram::Histogram;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Passage,
    cursor::{Cursor, End, Step},
};
use crate::{
    api::Happening,
    channel::Channel,
    transfer::{Fetcher, Head, HeadPackets, Place, Usage},
};

const AHEAD_BYTES: u32 = 16 << 20;
const AHEAD_SEGMENTS: u32 = 8;

/// What a reader's passages of video end with. The finer, the sooner they come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grain {
    Segments,
    /// Segments as they were signed, with no word to players of their joins.
    Exact,
    /// Live video comes in parts, if the stretch has no end.
    Frames,
    /// That, and each segment as it arrives.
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
        let takes_parts = matches!(grain, Grain::Frames | Grain::Packets) && end == End::Never;
        let cursor = Cursor::new(channel.clone(), from_ms, end, takes_parts);
        let steps = stream::unfold(cursor, |mut cursor| async {
            cursor.next().await.map(|step| (step, cursor))
        });
        let mut reading = Reading {
            fetcher: self.fetcher.clone(),
            channel: channel.clone(),
            from_ms,
            grain,
            ahead,
            steps: steps.boxed().fuse(),
            fetches: VecDeque::new(),
            next: Arc::default(),
            has_begun: false,
            joiner: Joiner::default(),
            after_break: false,
        };
        stream::poll_fn(move |context| reading.poll_next(context)).inspect(move |passage| {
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

/// One step, on its way to being a passage.
struct Fetch {
    /// Gives the passage, and whether that is a break.
    task: AbortOnDropHandle<(bool, Passage)>,
    /// Its segment, if that goes out as it arrives, and how much has.
    head: Option<(Header, HeadPackets)>,
    sent_bytes: usize,
}

struct Reading {
    fetcher: Arc<Fetcher>,
    channel: Arc<Channel>,
    from_ms: u64,
    grain: Grain,
    ahead: usize,
    steps: Fuse<BoxStream<'static, Step>>,
    fetches: VecDeque<Fetch>,
    /// The number of the first of those.
    next: Arc<AtomicU64>,
    has_begun: bool,
    joiner: Joiner,
    after_break: bool,
}

impl Reading {
    fn start(&mut self, step: Step) {
        let number = self.next.load(Relaxed) + self.fetches.len() as u64;
        let (head, packets) = match &step {
            Step::Segment(header, sent, _) if self.grain == Grain::Packets && sent.is_empty() => {
                let (head, packets) = Head::new(!self.has_begun);
                (Some(head), Some((header.clone(), packets)))
            }
            _ => (None, None),
        };
        let place = Place { number, next: self.next.clone() };
        let (fetcher, channel) = (self.fetcher.clone(), self.channel.clone());
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            match step {
                Step::Segment(header, sent, _awaited) => {
                    let video = fetcher.segment_for_reader(&channel, &header, place, head).await;
                    finish(&header, &sent, video)
                }
                Step::Ready(passage) => (passage.event.event != Happening::Video, passage),
            }
        }));
        self.fetches.push_back(Fetch { task, head: packets, sent_bytes: 0 });
    }

    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Passage>> {
        // The first bytes have the link to themselves, which brings the first picture sooner.
        while self.fetches.len() < if self.has_begun { self.ahead } else { 1 }
            && let Poll::Ready(Some(step)) = self.steps.poll_next_unpin(context)
        {
            self.start(step);
        }
        let Some(fetch) = self.fetches.front_mut() else {
            return if self.steps.is_done() { Poll::Ready(None) } else { Poll::Pending };
        };
        let sent_bytes = fetch.sent_bytes;
        let (is_break, mut passage) = match (fetch.task.poll_unpin(context), &mut fetch.head) {
            (Poll::Ready(Ok((is_break, mut passage))), _) => {
                self.fetches.pop_front();
                self.next.fetch_add(1, Relaxed);
                passage.video.advance(sent_bytes.min(passage.video.len()));
                (is_break, passage)
            }
            (Poll::Ready(Err(_)), _) => return Poll::Ready(None),
            (Poll::Pending, None) => return Poll::Pending,
            (Poll::Pending, Some((header, packets))) => {
                let Some(video) = packets.take(context) else { return Poll::Pending };
                fetch.sent_bytes += video.len();
                let at_ms = header.start_ms.max(self.from_ms);
                let passage = Passage::note(Happening::Video, at_ms, at_ms);
                (header.discontinuity, Passage { video, ..passage })
            }
        };
        let is_video = passage.event.event == Happening::Video;
        // A segment's break is before its first packet.
        self.after_break |= is_break && (sent_bytes == 0 || !is_video);
        if is_video {
            passage.after_break = std::mem::take(&mut self.after_break);
            if self.grain != Grain::Exact {
                passage.video = self.joiner.pass(passage.video, passage.after_break);
            }
            passage.event.bytes = passage.video.len();
        }
        self.has_begun = true;
        Poll::Ready(Some(passage))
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
