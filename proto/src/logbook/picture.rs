//! Finds black and frozen pictures among small grey copies of some frames.

use super::events::{Event, Kind};
use crate::{
    basics::spans::Span,
    media::{frames, text::Trace},
};

/// Their width and height. Scaling down takes out the noise of the encoder.
pub const THUMBNAIL: (usize, usize) = (64, 36);
/// The PID that ffmpeg gives its first track.
const PID: u16 = 0x100;
/// As ffmpeg's `blackdetect`: all but one pixel in 50 is below a tenth.
const DARK: u8 = 26;
const BRIGHT_PARTS: usize = 50;
/// A frozen picture differs from the last by no more than this on average, and anywhere.
const STILL: [usize; 2] = [1, 12];
/// Frames that are further apart than this would put an event's ends too far off.
const SPARSE_MS: u64 = 2100;

pub struct Pictures {
    /// Each frame's time, and how it has been since the last.
    frames: Vec<(u64, Option<Kind>)>,
    span: Span,
}

impl Pictures {
    /// `thumbnails` is MPEG-TS, made of a video that has this span.
    pub fn new(thumbnails: &[u8], video: &[u8], span: Span) -> Self {
        let (clock, mut all) = (Trace::of_start(video), frames(thumbnails, PID));
        all.retain(|(.., it)| it.len() == THUMBNAIL.0 * THUMBNAIL.1);
        let judge = |(at, (_, time, pixels)): (usize, &(u64, u64, Vec<u8>))| {
            let is_still = |(.., old): &(u64, u64, Vec<u8>)| {
                let steps =
                    || old.iter().zip(pixels).map(|(old, new)| usize::from(old.abs_diff(*new)));
                steps().sum::<usize>() <= STILL[0] * pixels.len()
                    && steps().all(|it| it <= STILL[1])
            };
            let is_black =
                pixels.iter().filter(|it| **it >= DARK).count() * BRIGHT_PARTS <= pixels.len();
            let kind = is_black
                .then_some(Kind::Black)
                .or(all[..at].last().filter(|it| is_still(it)).map(|_| Kind::Frozen));
            (
                span.start
                    .saturating_add_signed(clock.offset_ms(*time))
                    .clamp(span.start, span.end),
                kind,
            )
        };
        Self { frames: all.iter().enumerate().map(judge).collect(), span }
    }

    /// Whether something may have begun or ended between two of them, so that more frames have to be looked at.
    pub fn is_in_doubt(&self) -> bool {
        let times = Vec::from_iter(self.frames.iter().map(|it| it.0).chain([self.span.end]));
        // The first has none before it to be the same as.
        let skipped = usize::from(self.frames.first().is_some_and(|it| it.1.is_none()));
        self.frames.len() < 2
            || times.windows(2).any(|it| it[1].saturating_sub(it[0]) > SPARSE_MS)
            || self.frames[skipped..].windows(2).any(|it| it[0].1 != it[1].1)
    }

    pub fn is_moving(&self) -> bool {
        self.frames.iter().skip(1).any(|it| it.1.is_none())
    }

    pub fn note_events(&self, all: &mut Vec<Event>) {
        for (at, (time_ms, kind)) in self.frames.iter().enumerate() {
            let span = match kind {
                Some(Kind::Black) => {
                    *time_ms..self.frames.get(at + 1).map_or(self.span.end, |it| it.0)
                }
                _ => self.frames[at.saturating_sub(1)].0..*time_ms,
            };
            kind.iter().for_each(|kind| Event::note(all, *kind, span.clone()));
        }
    }
}
