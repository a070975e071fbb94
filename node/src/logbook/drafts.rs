//! Writes the two pages of a slice from its segments.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    logbook::{Event, Kind, LEAD_MS, Levels, Page, Sound, Transcriber},
    media::{browser::Contents, text::Trace},
    records::header::Header,
};
use tokio::time::timeout;

use crate::{
    base::{error::Result, tasks::blocking},
    channel::Channel,
    ffmpeg,
    transfer::Fetcher,
};

/// Of a stream with nothing to log, only one segment in so many is read, and each that follows a break.
pub(super) const SAMPLED: usize = 30;
/// The video before a slice may be with other holders.
const LEAD_DEADLINE: Duration = Duration::from_secs(3);

/// Where a slice's video comes from.
pub(super) struct Reel<'a> {
    pub fetcher: &'a Arc<Fetcher>,
    pub channel: &'a Arc<Channel>,
    /// Whether any had to be read.
    pub has_read: bool,
}

impl Reel<'_> {
    /// What is on this node's disk stays out of the cache, which is for viewers.
    async fn video(&mut self, header: &Header) -> Option<Bytes> {
        self.has_read = true;
        match self.channel.stored_segment(header.start_ms, header.hash).await {
            None => Box::pin(self.fetcher.segment(self.channel, header)).await,
            stored => stored,
        }
    }

    /// The segments of so long before one, as far as it continues them and they can be had.
    async fn lead(&mut self, first: &Header, length_ms: u64) -> Vec<(Header, Bytes)> {
        let (mut all, mut next) = (Vec::new(), first.clone());
        let gather = async {
            while !next.discontinuity && first.start_ms - next.start_ms < length_ms {
                self.channel.reveal(next.start_ms.saturating_sub(1)..next.start_ms).await;
                let before =
                    self.channel.state().timeline().before(next.start_ms).map(|it| (**it).clone());
                next = before.filter(|it| it.end_ms() == next.start_ms)?;
                all.insert(0, (next.clone(), self.video(&next).await?));
            }
            Some(())
        };
        let _ = timeout(LEAD_DEADLINE, gather).await;
        all
    }
}

#[derive(Default)]
pub(super) struct Text {
    pub transcriber: Transcriber,
    /// How many segments have gone by since one that had nothing to log, and whether any of those was not read.
    mute_for: Option<(usize, bool)>,
    is_thorough: bool,
}

impl Text {
    /// For the slice after this one's.
    pub(super) fn turned(&self) -> Self {
        Self { transcriber: self.transcriber.turned(), ..Self::default() }
    }

    /// Returns how many segments it has taken, or `None` if it has begun anew.
    pub(super) async fn take(&mut self, reel: &mut Reel<'_>, headers: &[Header]) -> Option<usize> {
        for (count, header) in headers.iter().enumerate() {
            let mut trace =
                reel.channel.policy.traces.remove(&(reel.channel.id, header.hash)).map(|it| it.1);
            let may_skip = !self.is_thorough
                && !header.discontinuity
                && self.mute_for.is_some_and(|it| it.0 < SAMPLED);
            if trace.is_none() && !may_skip {
                let Some(video) = reel.video(header).await else { return Some(count) };
                trace = Some(blocking(move || Trace::of(&video)).await.into());
            }
            let had_skipped = self.mute_for.is_some_and(|it| it.1) && !header.discontinuity;
            self.mute_for = match &trace {
                None => self.mute_for.map(|it| (it.0 + 1, true)),
                Some(trace) if !trace.has_any() => Some((0, false)),
                Some(_) if had_skipped => {
                    *self = Self { is_thorough: true, ..Self::default() };
                    return None;
                }
                Some(_) => None,
            };
            if self.transcriber.end_ms() == 0 && trace.as_ref().is_some_and(|it| it.has_text()) {
                for (header, video) in reel.lead(header, LEAD_MS).await {
                    self.transcriber.push(
                        header.span(),
                        false,
                        Some(&blocking(move || Trace::of(&video)).await),
                    );
                }
                self.transcriber = self.transcriber.turned();
            }
            if trace.as_ref().is_some_and(|it| it.has_splices) {
                reel.channel.state().note_splices();
            }
            self.transcriber.push(header.span(), header.is_imported(), trace.as_deref());
        }
        Some(headers.len())
    }
}

/// Adds segments that continue each other to the page of the signal. Returns whether their video could be had.
pub(super) async fn take_signal(
    page: &mut Page,
    reel: &mut Reel<'_>,
    headers: &[Header],
) -> Result<bool> {
    let Some((first, last)) = headers.first().zip(headers.last()) else { return Ok(false) };
    let (start_ms, mut all) = match reel.lead(first, 1).await.pop() {
        Some((header, video)) => (header.start_ms, Vec::from(video)),
        None => (first.start_ms, Vec::new()),
    };
    let lead_bytes = all.len();
    for header in headers {
        let Some(video) = reel.video(header).await else { return Ok(false) };
        all.extend_from_slice(&video);
    }
    let (all, size, span) = (Bytes::from(all), first.size as usize, first.start_ms..last.end_ms());
    let own = all.slice(lead_bytes..lead_bytes + size);
    let contents = blocking(move || Contents::of(&own)).await;
    let mut events = page.events.clone();
    if contents.picture.is_some() {
        ffmpeg::pictures(&all, start_ms..span.end).await?.note_events(&mut events);
    }
    if let Some(pid) = contents.sounds.iter().min_by_key(|it| it.is_empty).map(|it| it.pid) {
        let samples = ffmpeg::samples(&all, pid).await?;
        let sound =
            blocking(move || Sound::measure(&samples, pid, all.split_at(lead_bytes).into(), span))
                .await;
        sound.note_events(&mut events);
        page.sounds.push(sound);
    }
    page.events = events;
    Ok(true)
}

/// The loudness of a page's newest sound.
pub(super) fn newest_lufs(page: &Page) -> Option<f64> {
    let mut levels = Levels::default();
    levels.add(page.sounds.last()?, &(0..u64::MAX));
    levels.loudness()?.integrated_lufs
}

/// The faults that go on at the end of some video, given those that went on at the end of the video before.
pub(super) fn lasting(mut earlier: Vec<Event>, page: &Page, end_ms: u64) -> Vec<Event> {
    /// The last frame that was looked at can be this long before the end.
    const NEAR_MS: u64 = 2500;
    earlier.extend(page.events.iter().cloned());
    let mut all = Event::judge(earlier);
    all.retain(|it| Kind::FAULTS.contains(&it.kind) && it.span.end + NEAR_MS > end_ms);
    all
}
