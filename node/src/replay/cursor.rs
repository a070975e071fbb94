//! Walks a channel's timeline, and goes on through its live parts.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    basics::spans,
    exchange::live::{Log, Mark, Part},
    records::header::Header,
};
use tokio::{sync::watch, time::sleep};

use super::{Passage, REFRESH_PATIENCE, ROUNDING_MS};
use crate::{
    api::Happening,
    channel::{self, Channel},
};

/// Stamps of two sources differ by less than this.
pub(crate) const SEAM_MS: u64 = 100;
/// The headers of this much video are fetched ahead, and at the start this much before it.
const AHEAD_MS: u64 = 10_000;
pub(crate) const LONGEST_GOP_MS: u64 = 40_000;
/// With more segments than this on their way, live parts would only take the link from those.
const MOST_AWAITED: usize = 2;

/// Where a replay stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    /// At the newest video, or this time.
    Edge(u64),
    /// At this time, following live video until then.
    At(u64),
    Never,
}

pub(super) enum Step {
    /// A segment, the parts of it that have gone out already, and a token to keep until it has come.
    Segment(Header, Vec<Bytes>, Arc<()>),
    /// A note, or a live part.
    Ready(Passage),
}

pub(super) struct Cursor {
    channel: Arc<Channel>,
    changes: watch::Receiver<()>,
    /// Everything before this time is done.
    time_ms: u64,
    last: Option<Header>,
    end: End,
    /// Peers were asked about the timeline at this position.
    refreshed: bool,
    /// It has said that it waits, and whether that was for a connection.
    said_waiting: Option<bool>,
    /// Wakes when a live part comes, if parts are wanted.
    parts: Option<watch::Receiver<()>>,
    /// The last part of the segment after `time_ms` that has gone out, and the bytes of them all.
    open: Option<(Mark, Vec<Bytes>)>,
    /// Those bytes, where the segment has got another time since. Its rest comes when it is whole.
    stranded: Vec<Bytes>,
    /// Keeps the node in the live tree.
    interest: Option<Arc<()>>,
    /// Keeps a channel that is on demand tuned, also during a pause.
    _tuned: Option<Arc<()>>,
    /// Has a clone for each segment that is on its way.
    awaited: Arc<()>,
}

impl Cursor {
    pub(super) fn new(channel: Arc<Channel>, from_ms: u64, end: End, takes_parts: bool) -> Self {
        let is_open = end == End::Never
            || matches!(end, End::At(end_ms) if end_ms > channel.state().now_ms());
        Self {
            _tuned: is_open.then(|| channel.hold_tuned(0)).flatten(),
            changes: channel.watch(),
            parts: takes_parts.then(|| channel.live.watch()),
            channel,
            time_ms: from_ms,
            last: None,
            end,
            refreshed: false,
            said_waiting: None,
            open: None,
            stranded: Vec::new(),
            interest: None,
            awaited: Arc::default(),
        }
    }

    fn keeps_up(&self) -> bool {
        Arc::strong_count(&self.awaited) <= 1 + MOST_AWAITED
    }

    fn want_parts(&mut self) {
        self.interest = self.keeps_up().then(|| self.channel.live.want_for_stream());
    }

    fn pass(&mut self, header: &Header) {
        (self.time_ms, self.refreshed, self.said_waiting) = (header.end_ms(), false, None);
        self.last = Some(header.clone());
    }

    fn next_in<'a>(&self, log: &'a Log) -> Option<&'a Part> {
        self.stranded.is_empty().then_some(())?;
        match &self.open {
            Some((mark, _)) => log.next(*mark).filter(|it| !it.label.is_first),
            None => log.opening(self.time_ms),
        }
    }

    /// Whether the parts have got to the start of the next segment, and not to its end.
    fn is_coming_in_parts(&self, header: &Header) -> bool {
        let reached_ms = self.channel.live.relay().log.end_ms();
        self.parts.is_some() && (self.time_ms..header.end_ms()).contains(&reached_ms)
    }

    /// The next live part, if it is here.
    fn part(&mut self) -> Option<Step> {
        self.parts.as_mut()?.mark_unchanged();
        let part = self.next_in(&self.channel.live.relay().log)?.clone();
        let mut sent = self.open.take().map(|(_, sent)| sent).unwrap_or_default();
        sent.push(part.bytes.clone());
        match &part.label.closes {
            Some(header) => self.pass(header),
            None => self.open = Some((part.label.mark, sent)),
        }
        self.want_parts();
        let span = &part.label.span;
        Some(Step::Ready(Passage {
            video: part.bytes,
            ..Passage::note(Happening::Video, span.start, span.end)
        }))
    }

    /// Passes over a gap up to a time, or over as much of it as has one cause.
    fn skip(&mut self, event: Happening, to_ms: u64, end_ms: u64) -> Step {
        let (state, from_ms) = (self.channel.state(), self.time_ms);
        let causes = [
            (Happening::Erased, state.rulings().erased()),
            (Happening::Expired, state.unheld_before(state.window_start_ms())),
        ];
        let first = |(cause, set): &(Happening, Vec<_>)| {
            Some((*cause, spans::within(set, from_ms..to_ms).next()?))
        };
        // A reader that the window has passed is told so by its watch.
        let known =
            causes.iter().take(if state.floor_ms() < from_ms { 2 } else { 1 }).filter_map(first);
        let (event, to_ms) = match known.min_by_key(|(_, it)| it.start) {
            Some((cause, span)) if span.start <= from_ms + SEAM_MS => (cause, span.end),
            Some((_, span)) => (Happening::OffAir, span.start),
            None => (event, to_ms),
        };
        // The numbers of the next segment do not show what else is missing.
        self.last.iter_mut().for_each(|it| it.seq = u64::MAX - 1);
        self.time_ms = to_ms;
        Step::Ready(Passage::note(event, from_ms, to_ms.min(end_ms)))
    }

    async fn wait(&mut self) {
        let parts = async { self.parts.as_mut()?.changed().await.ok() };
        tokio::select! {
            _ = self.changes.changed() => {}
            Some(()) = parts => {}
            () = sleep(Duration::from_secs(1)) => {}
        }
    }

    pub(super) async fn next(&mut self) -> Option<Step> {
        let end_ms =
            if let End::Edge(end_ms) | End::At(end_ms) = self.end { end_ms } else { u64::MAX };
        while self.time_ms < end_ms && self.channel.is_playable() {
            self.changes.mark_unchanged();
            let before_ms = if self.last.is_some() { 0 } else { LONGEST_GOP_MS };
            self.channel.reveal_around(self.time_ms, [before_ms, AHEAD_MS]).await;
            let (next, is_live, now_ms) = {
                self.channel.note_use();
                let state = self.channel.state();
                // The video at this place has moved, as the channel's time was corrected.
                if let Some(moved) = self.last.as_ref().and_then(|it| state.rulings().redated(it)) {
                    self.stranded.extend(self.open.take().into_iter().flat_map(|(_, sent)| sent));
                    (self.time_ms, self.last) = (moved.end_ms(), Some(moved));
                }
                let next = if self.last.is_some() {
                    state.timeline().next(self.time_ms)
                } else {
                    state.timeline().seek(self.time_ms)
                };
                // Where no holder gave the headers, a run with no size stands for them.
                let gap = self.time_ms + SEAM_MS..next.map_or(u64::MAX, |it| it.start_ms);
                let run =
                    (!gap.is_empty()).then(|| state.ledger().sketch(gap.clone()).next()).flatten();
                let run = run.filter(|it| it.size == 0);
                if let Some(run) = run.as_ref().filter(|it| it.start_ms <= gap.start) {
                    let from_ms = std::mem::replace(&mut self.time_ms, run.end_ms().min(gap.end));
                    return Some(Step::Ready(Passage::note(
                        Happening::Missing,
                        from_ms,
                        self.time_ms.min(end_ms),
                    )));
                }
                (run.or(next.map(|header| (**header).clone())), state.is_on_air(), state.now_ms())
            };
            if (next.is_none() || self.open.is_some())
                && let Some(step) = self.part()
            {
                return Some(step);
            }
            let is_ousted = self.channel.is_ousted();
            let is_over = self.end != End::Never && (matches!(self.end, End::Edge(_)) || !is_live);
            match next {
                Some(header) if header.start_ms <= self.time_ms + SEAM_MS => {
                    if self.open.is_some() || self.is_coming_in_parts(&header) {
                        // Gossip was quicker than the parts. Each plays as it comes all the same.
                        let has_next = |log: &Log| self.next_in(log).is_some();
                        self.channel.live.settle_until(&header, has_next).await;
                        if let Some(step) = self.part() {
                            return Some(step);
                        }
                    }
                    self.pass(&header);
                    let stranded = std::mem::take(&mut self.stranded);
                    let sent = self.open.take().map_or(stranded, |(_, sent)| sent);
                    let token = self.awaited.clone();
                    if !self.keeps_up() {
                        self.interest = None;
                    }
                    return Some(Step::Segment(header, sent, token));
                }
                // Before a gap or the end is believed, peers are asked for headers that fill it.
                _ if !self.refreshed && (next.is_some() || is_over) => {
                    channel::refresh(&self.channel, REFRESH_PATIENCE).await;
                    self.refreshed = true;
                }
                Some(header) => {
                    let skips =
                        |last: &Header| last.term == header.term && header.seq > last.seq + 1;
                    let was_off_air =
                        header.discontinuity && !self.last.as_ref().is_some_and(skips);
                    let event = if was_off_air { Happening::OffAir } else { Happening::Missing };
                    return Some(self.skip(event, header.start_ms, end_ms));
                }
                None if is_over => {
                    let falls_short = matches!(self.end, End::At(_))
                        && self.time_ms + ROUNDING_MS < end_ms.min(now_ms);
                    return falls_short
                        .then(|| self.skip(Happening::OffAir, end_ms.min(now_ms), end_ms));
                }

                None if !is_live && self.said_waiting != Some(is_ousted) => {
                    self.said_waiting = Some(is_ousted);
                    return Some(Step::Ready(Passage::note(
                        Happening::Waiting,
                        self.time_ms,
                        now_ms,
                    )));
                }
                None => {
                    self.refreshed = false;
                    if is_live {
                        self.want_parts();
                    }
                    self.wait().await;
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use hindcast_proto::{exchange::live::Writer, records::channel::Settings};

    use super::*;
    use crate::{channel::Upstream, rig::Rig};

    #[tokio::test(start_paused = true)]
    async fn each_part_plays_as_it_comes_though_the_header_was_there_first() {
        let rig = Rig::new(Settings::default());
        let ((header, video), channel) = (rig.recorded(2, 10).await, &rig.channel);
        let whole = Writer::new(rig.key.clone(), channel.id, 1).close(&header, &video).remove(0);
        let early = |number: u64| {
            let (mut label, start_ms) = ((*whole.label).clone(), header.start_ms + 200 * number);
            (label.mark.number, label.span) = (number, start_ms..start_ms + 200);
            (label.is_first, label.is_early, label.closes) = (number == 0, true, None);
            Part { label: rig.key.sign(&channel.id, label), bytes: vec![number as u8].into() }
        };
        channel.live.set_upstream(Upstream::At(1));
        channel.live.push([early(0)]);
        let mut cursor = Cursor::new(channel.clone(), header.start_ms, End::Never, true);
        for number in 0..4 {
            let next_comes = async {
                sleep(Duration::from_millis(100)).await;
                channel.live.push([early(number + 1)]);
            };
            let asked_at = tokio::time::Instant::now();
            let (step, ()) = tokio::join!(cursor.next(), next_comes);
            assert!(matches!(step, Some(Step::Ready(it)) if it.video == [number as u8][..]));
            assert_eq!(asked_at.elapsed().as_millis(), 100, "part {number}");
        }
    }
}
