//! Reads a stretch of a channel in order, ahead of its consumer.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use hindcast_proto::{header::Header, media::Splicer};
use tokio::{sync::watch, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{OFF_AIR_MS, REFRESH_PATIENCE, ROUNDING_MS};
use crate::{
    api::{Happening, ReplayEvent},
    channel::{self, Channel},
    clock::uptime,
    hub::Hub,
};

const AHEAD_BYTES: u32 = 16 << 20;
const AHEAD_SEGMENTS: u32 = 8;
/// Stamps of two sources differ by less than this.
pub(crate) const SEAM_MS: u64 = 100;

/// Where a replay stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    /// At the newest video, or this time.
    Edge(u64),
    /// At this time, following live video until then.
    At(u64),
    Never,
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

enum Step {
    Segment(Header),
    Note(Piece),
}

/// Walks the timeline, and waits at its end.
struct Cursor {
    hub: Arc<Hub>,
    channel: Arc<Channel>,
    changes: watch::Receiver<()>,
    /// Everything before this time is done.
    time_ms: u64,
    last: Option<Header>,
    end: End,
    /// Peers were asked about the timeline at this position.
    refreshed: bool,
    said_waiting: bool,
}

impl Cursor {
    async fn next(&mut self) -> Option<Step> {
        let end_ms =
            if let End::Edge(end_ms) | End::At(end_ms) = self.end { end_ms } else { u64::MAX };
        while self.time_ms < end_ms && !self.channel.stop.is_cancelled() {
            self.changes.mark_unchanged();
            let (next, is_live, now_ms) = {
                let mut state = self.channel.state();
                state.used_at = uptime();
                let next = if self.last.is_some() {
                    state.timeline().next(self.time_ms)
                } else {
                    state.timeline().seek(self.time_ms)
                };
                (
                    next.map(|header| (**header).clone()),
                    state.was_fed_within(OFF_AIR_MS),
                    state.now_ms(),
                )
            };
            let is_over = self.end != End::Never && (matches!(self.end, End::Edge(_)) || !is_live);
            match next {
                Some(header) if header.start_ms <= self.time_ms + SEAM_MS => {
                    (self.time_ms, self.refreshed, self.said_waiting) =
                        (header.end_ms(), false, false);
                    return Some(Step::Segment(self.last.insert(header).clone()));
                }
                // Before a gap or the end is believed, peers are asked for headers that fill it.
                _ if !self.refreshed && (next.is_some() || is_over) => {
                    channel::refresh(&self.hub, &self.channel, REFRESH_PATIENCE).await;
                    self.refreshed = true;
                }
                Some(header) => {
                    let skips =
                        |last: &Header| last.term == header.term && header.seq > last.seq + 1;
                    let was_off_air =
                        header.discontinuity && !self.last.as_ref().is_some_and(skips);
                    let event = if was_off_air { Happening::OffAir } else { Happening::Missing };
                    let from_ms = std::mem::replace(&mut self.time_ms, header.start_ms);
                    return Some(Step::Note(Piece::note(
                        event,
                        from_ms,
                        header.start_ms.min(end_ms),
                    )));
                }
                None if is_over => {
                    let from_ms = std::mem::replace(&mut self.time_ms, end_ms);
                    let falls_short = matches!(self.end, End::At(_))
                        && from_ms + ROUNDING_MS < end_ms.min(now_ms);
                    return falls_short.then(|| {
                        Step::Note(Piece::note(Happening::OffAir, from_ms, end_ms.min(now_ms)))
                    });
                }
                None if !is_live && !self.said_waiting => {
                    self.said_waiting = true;
                    return Some(Step::Note(Piece::note(Happening::Waiting, self.time_ms, now_ms)));
                }
                None => {
                    self.refreshed = false;
                    let _ = timeout(Duration::from_secs(1), self.changes.changed()).await;
                }
            }
        }
        None
    }
}

/// The pieces from the random-access point at or before `from_ms`. Their video, end to end, is
/// one transport stream.
pub(crate) fn read(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    from_ms: u64,
    end: End,
) -> impl Stream<Item = Piece> + use<> {
    let size = channel.state().timeline().seek(from_ms).map_or(1, |header| header.size);
    let ahead = (AHEAD_BYTES / size).clamp(2, AHEAD_SEGMENTS) as usize;
    let (hub, channel) = (hub.clone(), channel.clone());
    let cursor = Cursor {
        hub: hub.clone(),
        channel: channel.clone(),
        changes: channel.watch(),
        time_ms: from_ms,
        last: None,
        end,
        refreshed: false,
        said_waiting: false,
    };
    let steps = stream::unfold(cursor, |mut cursor| async {
        cursor.next().await.map(|step| (step, cursor))
    });

    // The first segment has the link to itself, which brings the first picture sooner.
    let (first_done, may_go) = watch::channel(false);
    let fetches = steps.enumerate().map(move |(number, step)| {
        let (hub, channel, mut may_go) = (hub.clone(), channel.clone(), may_go.clone());
        AbortOnDropHandle::new(tokio::spawn(async move {
            let header = match step {
                Step::Segment(header) => header,
                Step::Note(piece) => return (piece, true),
            };
            let _ = may_go.wait_for(|done| *done || number == 0).await;
            let piece = |event| Piece::note(event, header.start_ms, header.end_ms());
            match super::segment(&hub, &channel, &header).await {
                Some(video) => (Piece { video, ..piece(Happening::Video) }, header.discontinuity),
                None => (piece(Happening::Missing), true),
            }
        }))
    });

    let (mut splicer, mut after_break) = (Splicer::default(), false);
    let fetched = fetches.buffered(ahead).scan((), |(), joined| std::future::ready(joined.ok()));
    fetched.map(move |(mut piece, is_break)| {
        first_done.send_replace(true);
        after_break |= is_break;
        if piece.event.event == Happening::Video {
            piece.after_break = std::mem::take(&mut after_break);
            piece.video = splicer.pass(piece.video, piece.after_break);
            piece.event.bytes = piece.video.len();
        }
        piece
    })
}
