//! Reads a stretch of a channel in order, ahead of its consumer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::Poll,
};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use hindcast_proto::{
    header::Header,
    media::{self, Splicer},
};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{
    End,
    cursor::{Cursor, Step},
    fetch::segment_for_reader,
    head::Head,
};
use crate::{
    api::{Happening, ReplayEvent},
    channel::Channel,
    hub::Hub,
    transfer::Place,
};

const AHEAD_BYTES: u32 = 16 << 20;
const AHEAD_SEGMENTS: u32 = 8;

/// What a reader's pieces of video end with. The finer, the sooner they come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grain {
    Segments,
    /// Live video comes in parts, if the stretch has no end.
    Frames,
    /// That, and the first segment as it arrives.
    Packets,
}

/// What happened in a stretch, and its video if it has any.
pub(crate) struct Piece {
    pub event: ReplayEvent,
    pub video: Bytes,
    /// Its video does not continue the video before.
    pub after_break: bool,
}

impl Piece {
    pub(crate) fn note(event: Happening, start_ms: u64, end_ms: u64) -> Self {
        Self {
            event: ReplayEvent { event, start_ms, end_ms, bytes: 0 },
            video: Bytes::new(),
            after_break: false,
        }
    }
}

/// The pieces from the random-access point at or before `from_ms`. Their video, end to end, is
/// one transport stream.
pub(crate) fn read(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    from_ms: u64,
    end: End,
    grain: Grain,
) -> impl Stream<Item = Piece> + use<> {
    let size = channel.state().timeline().seek(from_ms).map(|header| header.size);
    let mut seek = size.map(|_| (std::time::Instant::now(), hub.metrics.seeks.clone()));
    let ahead = (AHEAD_BYTES / size.unwrap_or(1)).clamp(2, AHEAD_SEGMENTS) as usize;
    let (hub, channel) = (hub.clone(), channel.clone());
    let takes_parts = grain != Grain::Segments && end == End::Never;
    let cursor = Cursor::new(hub.clone(), channel.clone(), from_ms, end, takes_parts);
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
        let (hub, channel, mut may_go, head) =
            (hub.clone(), channel.clone(), may_go.clone(), head.take());
        let place = Place { number: number as u64, next: turn.clone() };
        AbortOnDropHandle::new(tokio::spawn(async move {
            match step {
                Step::Segment(header, sent) => {
                    let _ = may_go.wait_for(|done| *done || number == 0).await;
                    let video = segment_for_reader(&hub, &channel, &header, place, head).await;
                    finish(&header, &sent, video)
                }
                Step::Ready(piece) => (piece.event.event != Happening::Video, piece),
            }
        }))
    });
    let mut fetched = Box::pin(fetches.buffered(ahead));
    let (mut splicer, mut after_break, mut head_bytes) = (Splicer::default(), false, 0);
    stream::poll_fn(move |context| {
        let is_first_done = *first_done.borrow();
        let mut piece = match (fetched.poll_next_unpin(context), is_first_done) {
            (Poll::Ready(Some(Ok((is_break, piece)))), _) => {
                after_break |= is_break;
                piece
            }
            (Poll::Ready(_), _) => return Poll::Ready(None),
            (Poll::Pending, true) => return Poll::Pending,
            (Poll::Pending, false) => {
                let Poll::Ready(Some(video)) = head_packets.poll_recv(context) else {
                    return Poll::Pending;
                };
                head_bytes += video.len();
                let mut piece = Piece::note(Happening::Video, from_ms, from_ms);
                (piece.event.bytes, piece.video) = (video.len(), video);
                return Poll::Ready(Some(piece));
            }
        };
        first_done.send_replace(true);
        next.fetch_add(1, Relaxed);
        let sent_bytes = std::mem::take(&mut head_bytes);
        if piece.event.event == Happening::Video {
            piece.after_break = std::mem::take(&mut after_break);
            // The splicer leaves its first segment as it is, so the head is the start of this.
            piece.video = splicer.pass(piece.video, piece.after_break).slice(sent_bytes..);
            piece.event.bytes = piece.video.len();
        }
        Poll::Ready(Some(piece))
    })
    .inspect(move |piece| {
        if let Some((asked_at, seeks)) = seek.take_if(|_| piece.event.event == Happening::Video) {
            seeks.observe(asked_at.elapsed().as_secs_f64());
        }
    })
}

/// What is left of a segment after the parts that were sent, and whether that is a break.
fn finish(header: &Header, sent: &[Bytes], video: Option<Bytes>) -> (bool, Piece) {
    let piece = |event| Piece::note(event, header.start_ms, header.end_ms());
    let Some(whole) = video else { return (true, piece(Happening::Missing)) };
    let (is_break, video) = match media::rest(sent, &whole) {
        Some(rest) => (header.discontinuity && sent.is_empty(), rest),
        // The parts were of a feed that broke off.
        None => (true, whole),
    };
    (is_break, Piece { video, ..piece(Happening::Video) })
}
