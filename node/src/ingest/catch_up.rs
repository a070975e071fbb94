//! Fills the gaps of a booking from the catch-up of an Xtream account.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::{clock::Uptime, id::ChannelId, spans},
    formats::xtream::{Login, Standing},
    media::{self, Cutter, Left, Segment, TICKS_PER_MS},
    recording::bookings::LEAST_HOLE_MS,
    records::header::Making,
};
use parking_lot::Mutex;

use super::{
    Ingest, Published,
    import::{FUTURE_MS, Importer, Writer},
    running::Running,
    source::Source,
};
use crate::{
    base::{
        clock::{since, spell, uptime},
        error::{Error, Result},
        location::Location,
        place::Place,
        tasks::blocking,
    },
    channel::Channel,
    transfer::Fetcher,
};

/// A live stream is later than its catch-up by up to this much, so the frames at a gap's ends are looked for that far.
const SEARCH_MS: u64 = 60_000;
/// One request is for no more than this, as some servers send no faster than it plays.
const PART_MS: u64 = 240_000;
/// Frames that meet a gap's end this early still fill it.
const STRETCH_MS: u64 = 2000;
const HELD_BYTES: usize = 256 << 20;
/// The wait after the first try, which doubles, and the tries in all.
const RETRY_MS: u64 = 15_000;
const TRIES: u32 = 10;

#[derive(new)]
pub(crate) struct CatchUp {
    ingest: Arc<Ingest>,
    importer: Arc<Importer>,
    fetcher: Arc<Fetcher>,
    /// For the end of each span, when it was last tried and how often.
    #[new(default)]
    tried: Mutex<HashMap<(ChannelId, u64), (Uptime, u32)>>,
}

/// Chooses the segments of a download that belong in a gap.
struct Fitter {
    gap: Range<u64>,
    /// The video on either side. The first is dropped once its frames have been passed.
    sides: [Option<Bytes>; 2],
    /// The time of the next segment, by the server's word.
    at_ms: u64,
    is_aligned: bool,
    /// Those from the gap's start on, while they may yet turn out to be from before it.
    held: Vec<Segment>,
    has_met_end: bool,
}

impl Fitter {
    fn push(&mut self, mut segment: Segment) {
        let [before, after] = [0, 1].map(|it| self.sides[it].as_deref());
        self.at_ms += segment.duration_ms();
        match media::between(&segment, before, None) {
            Left::All if self.is_aligned || self.at_ms > self.gap.start => {
                if !self.is_aligned {
                    segment.ticks = segment.ticks.min((self.at_ms - self.gap.start) * TICKS_PER_MS);
                }
            }
            Left::All => return,
            Left::Nothing => {
                return (self.is_aligned, self.held, self.has_met_end) = (true, Vec::new(), false);
            }
            Left::Part(rest) => (self.is_aligned, self.held, segment) = (true, Vec::new(), rest),
        }
        let rest = match media::between(&segment, None, after) {
            Left::All => return self.held.extend((!self.has_met_end).then_some(segment)),
            Left::Part(rest) => Some(rest),
            Left::Nothing => None,
        };
        self.held.extend(rest.filter(|_| !self.has_met_end));
        self.has_met_end = true;
    }

    /// The segments that are sure, with lengths that end within the gap, which then starts after them.
    fn take(&mut self, is_over: bool) -> Vec<Segment> {
        let is_sure = self.is_aligned
            || self.sides[0].is_none()
            || self.at_ms > self.gap.start + SEARCH_MS
            || self.held.iter().map(|it| it.bytes.len()).sum::<usize>() > HELD_BYTES;
        let is_last = is_over || self.has_met_end;
        if !is_last && (!is_sure || self.held.len() < 2) {
            return Vec::new();
        }
        (self.is_aligned, self.sides[0]) = (true, None);
        // The last may have to be stretched.
        let (mut all, mut left_ms) = (
            Vec::from_iter(self.held.drain(..self.held.len() - usize::from(!is_last))),
            self.gap.end - self.gap.start,
        );
        all.retain_mut(|it| {
            let length_ms = it.duration_ms().min(left_ms);
            (it.ticks, it.gap_ticks, left_ms) = (length_ms * TICKS_PER_MS, 0, left_ms - length_ms);
            length_ms > 0
        });
        if let Some(last) = all.last_mut().filter(|_| self.has_met_end && left_ms <= STRETCH_MS) {
            last.ticks += std::mem::take(&mut left_ms) * TICKS_PER_MS;
        }
        self.gap.start = self.gap.end - left_ms;
        all
    }
}

/// The first hole in a span that can be filled by now, from a time on.
fn first_gap(channel: &Channel, span: Range<u64>) -> Option<Range<u64>> {
    let state = channel.state();
    let end_ms = span.end.min(state.now_ms().saturating_sub(if state.listing().live {
        FUTURE_MS
    } else {
        0
    }));
    let from_ms = span.start.max(state.window_start_ms());
    let recorded = state.ledger().sketch(from_ms..span.end).map(|it| it.span());
    let taken = spans::join(recorded.chain(state.rulings().erased()), 0);
    let end_ms = taken.iter().map(|it| it.start).filter(|it| *it < span.end).fold(end_ms, u64::max);
    spans::around(&taken, from_ms..end_ms.max(from_ms))
        .into_iter()
        .find(|it| it.end - it.start >= LEAST_HOLE_MS)
}

/// The sources of a feed that are streams of an Xtream server, each with its place.
fn streams(running: &Running) -> impl Iterator<Item = (usize, &Location, Login)> {
    [&running.source].into_iter().chain(&running.backups).enumerate().filter_map(|(line, it)| {
        let Source::Web(location) = it else { return None };
        Some((line, location, Login::of(location.url())?))
    })
}

impl CatchUp {
    /// Whether this node is to try to fill a span now. Only the first source may use a connection.
    pub(crate) fn is_due(&self, channel: &Channel, span: &Range<u64>) -> bool {
        let last = self.tried.lock().get(&(channel.id, span.end)).copied();
        last.is_none_or(|(at, count)| count < TRIES && since(at) > RETRY_MS << (count - 1))
            && self.ingest.feed(channel).is_some_and(|it| streams(&it).next().is_some())
            && channel.sources().first() == Some(&channel.net().node)
            && first_gap(channel, span.clone()).is_some()
    }

    pub(crate) async fn fill(&self, channel: &Arc<Channel>, span: &Range<u64>) {
        let Some(running) = self.ingest.feed(channel).filter(|_| self.is_due(channel, span)) else {
            return;
        };
        let mut has_any = false;
        for (line, location, login) in Vec::from_iter(streams(&running)) {
            let ask = async |url: String| Place::Web(location.at(&url)?).read().await.ok();
            let Some(all) = ask(login.streams()).await else {
                has_any = true;
                continue;
            };
            let own = login.clone();
            if !blocking(move || own.has_catch_up(&all)).await {
                continue;
            }
            has_any = true;
            let Some(standing) = ask(login.api()).await.and_then(|it| Standing::parse(&it)) else {
                continue;
            };
            let mut from_ms = span.start;
            while let Some(gap) = first_gap(channel, from_ms..span.end) {
                let wanted = gap.start.saturating_sub(SEARCH_MS)
                    ..(gap.end + SEARCH_MS).min(gap.start + PART_MS);
                let Some((url, at_ms)) = login.catch_up(wanted, standing.zone.as_deref()) else {
                    break;
                };
                let errand = match &running.seat {
                    Some(seat) => seat.errand(line).await,
                    None => None,
                };
                let Some(location) =
                    location.at(&url).filter(|_| errand.is_some() || running.seat.is_none())
                else {
                    break;
                };
                let revocation = async {
                    errand.as_ref()?.revoked().await;
                    Some(())
                };
                tokio::select! {
                    outcome = self.fetch(channel, location, gap.clone(), at_ms) => if let Err(error) = outcome {
                        tracing::warn!(channel = channel.name, "the catch-up at {} cannot be had: {error}", spell(gap.start));
                    },
                    Some(()) = revocation => break,
                }
                if first_gap(channel, from_ms..span.end).is_some_and(|it| it.start == gap.start) {
                    from_ms = gap.end;
                }
            }
        }
        channel.tell_of_change();
        channel.flush_index().await;
        let mut tried = self.tried.lock();
        tried.retain(|_, (at, _)| since(*at) < RETRY_MS << (TRIES + 2));
        let count = tried.get(&(channel.id, span.end)).map_or(0, |it| it.1);
        tried.insert((channel.id, span.end), (uptime(), if has_any { count + 1 } else { TRIES }));
    }

    /// `at_ms` is the time of the download's start.
    async fn fetch(
        &self,
        channel: &Arc<Channel>,
        location: Location,
        gap: Range<u64>,
        at_ms: u64,
    ) -> Result<()> {
        let (mut sides, mut cutter) = ([None, None], Cutter::new(None));
        for (side, time_ms) in sides.iter_mut().zip([gap.start.saturating_sub(1), gap.end]) {
            channel.reveal(time_ms..time_ms + 1).await;
            let header =
                channel.state().timeline().overlapping(time_ms..time_ms + 1).next().cloned();
            if let Some(header) = header {
                *side = self.fetcher.segment(channel, &header).await;
            }
        }
        let target_s = channel.state().timeline().newest().map(|it| it.target_s);
        target_s.into_iter().for_each(|it| cutter.set_target(it));
        let published = Published { channel: channel.clone(), notices: Vec::new() };
        let mut writer = Writer::new(published, Making::CaughtUp, gap.start, target_s);
        let mut fitter =
            Fitter { gap, sides, at_ms, is_aligned: false, held: Vec::new(), has_met_end: false };
        let mut reading =
            Place::Web(location).open(usize::MAX).await.map_err(Error::Unavailable)?;
        let mut is_over = false;
        while !is_over && !fitter.has_met_end && !fitter.gap.is_empty() {
            let bytes = reading.next().await.map_err(Error::Unavailable)?;
            is_over = bytes.is_none();
            let mut segments = cutter.push(&bytes.unwrap_or_default());
            segments.extend(if is_over { cutter.flush() } else { Vec::new() });
            segments.into_iter().for_each(|it| fitter.push(it));
            for segment in fitter.take(is_over) {
                writer.write(&self.importer, segment).await?;
            }
        }
        writer.store(&self.importer).await
    }
}
