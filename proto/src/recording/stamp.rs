//! Gives each segment its place in time and its numbers.
//!
//! Time runs on the feed's media clock. It is anchored to the channel's clock at the start and
//! after each break, and leans toward it in between.

pub use crate::media::target::target_for_longest;
use crate::{
    basics::limits::LEAD_MS,
    media::{Segment, TICKS_PER_MS, target::target_for_first},
    records::header::{self, FIRST_BREAK, FIRST_SEQ, Header, Making},
};

/// Stamps this close to the clock are left alone, so jitter does not change durations.
const SLACK_MS: u64 = 1000;
/// Beyond that, a duration is changed by one part in this many.
const SLEW_PARTS: u64 = 500;

/// A gap that the feed tells of takes stamps at most this far ahead of the clock.
const GAP_LEAD_MS: u64 = 30_000;

/// When a segment came.
#[derive(Clone, Copy, Debug)]
pub enum Arrival {
    /// From a live feed, ending at this time on the channel's clock. One that is more than
    /// `patience_ms` late opens a gap in the timeline.
    Live {
        /// When its last packet came.
        closed_ms: u64,
        /// How late this kind of feed can be without having stalled.
        patience_ms: u64,
    },
    /// From a file, or kept by a standby: it follows the segment before with no gap.
    Stored,
}

/// Stamps the segments of one run of a source.
#[derive(Debug)]
pub struct Stamper {
    next: Next,
    /// Ticks left over from rounding durations to milliseconds.
    carry: u64,
}

#[derive(Debug)]
struct Next {
    term: u64,
    seq: u64,
    breaks: u64,
    start_ms: u64,
    target_s: Option<u8>,
    discontinuity: bool,
}

impl Stamper {
    /// Starts a channel, no earlier than `start_ms`.
    pub fn first(term: u64, start_ms: u64, target_s: Option<u8>) -> Self {
        let (seq, breaks) = (FIRST_SEQ, FIRST_BREAK - 1);
        Self { next: Next { term, seq, breaks, start_ms, target_s, discontinuity: true }, carry: 0 }
    }

    /// Carries on the same stream directly after a segment.
    pub fn continuing(term: u64, last: &Header) -> Self {
        let next = Next {
            term,
            seq: last.seq.max(FIRST_SEQ) + 1,
            breaks: last.breaks,
            start_ms: last.end_ms(),
            target_s: Some(last.target_s),
            discontinuity: false,
        };
        Self { next, carry: 0 }
    }

    /// Carries on the numbers of a segment with another stream, no earlier than `start_ms`.
    pub fn after(term: u64, last: &Header, start_ms: u64) -> Self {
        let mut stamper = Self::continuing(term, last);
        stamper.next.start_ms = start_ms.max(last.end_ms());
        stamper.next.discontinuity = true;
        stamper
    }

    /// Fills in the past of a channel that has later video. Such segments get no numbers.
    pub fn backfill(term: u64, start_ms: u64, target_s: u8) -> Self {
        let mut stamper = Self::first(term, start_ms, Some(target_s));
        stamper.next.seq = 0;
        stamper
    }

    /// The channel's target duration, once it has one.
    pub fn target_s(&self) -> Option<u8> {
        self.next.target_s
    }

    /// When the next segment starts, if it continues the last.
    pub fn next_start_ms(&self) -> Option<u64> {
        (!self.next.discontinuity).then_some(self.next.start_ms)
    }

    /// Makes the header of the next segment.
    pub fn stamp(&mut self, segment: &Segment, arrival: Arrival) -> Header {
        let next = &mut self.next;
        let ticks = segment.ticks + self.carry;
        let mut duration_ms = ticks / TICKS_PER_MS;
        self.carry = ticks % TICKS_PER_MS;
        let mut discontinuity = std::mem::take(&mut next.discontinuity) || segment.discontinuity;

        let skipped_ms = next.start_ms.saturating_add(segment.gap_ticks / TICKS_PER_MS);
        next.start_ms = match arrival {
            Arrival::Live { closed_ms, .. } => {
                skipped_ms.min(closed_ms + GAP_LEAD_MS).max(next.start_ms)
            }
            Arrival::Stored => skipped_ms,
        };

        if let Arrival::Live { closed_ms, patience_ms } = arrival {
            next.target_s.get_or_insert_with(|| target_for_first(duration_ms));
            let opened_ms = closed_ms.saturating_sub(duration_ms);
            let late_ms = opened_ms.saturating_sub(next.start_ms);
            // The rest of a GOP that a stall cut in two stays with its first half.
            discontinuity |= segment.independent && late_ms > patience_ms;
            if discontinuity && late_ms > SLACK_MS {
                next.start_ms = opened_ms;
            } else if late_ms > SLACK_MS {
                duration_ms += duration_ms.div_ceil(SLEW_PARTS);
            } else if next.start_ms > opened_ms + SLACK_MS {
                duration_ms -= duration_ms.div_ceil(SLEW_PARTS);
            }
            // Video that comes much too fast is all kept, in less of the timeline than it lasts.
            duration_ms = duration_ms.min((closed_ms + LEAD_MS).saturating_sub(next.start_ms));
        }

        let target_s = *next.target_s.get_or_insert_with(|| target_for_first(duration_ms));
        next.breaks += u64::from(discontinuity);
        let header = Header {
            term: next.term,
            seq: next.seq,
            breaks: next.breaks,
            start_ms: next.start_ms,
            duration_ms: duration_ms.clamp(1, header::longest_ms(target_s).into()) as u32,
            size: segment.bytes.len() as u32,
            hash: segment.hash,
            target_s,
            discontinuity,
            independent: segment.independent,
            making: if segment.cut_short { Making::CutShort } else { Making::Live },
        };
        next.seq += u64::from(next.seq != 0);
        next.start_ms = header.end_ms();
        header
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::limits;

    const NOON: u64 = 1_800_000_000_000;

    fn segment(ticks: u64) -> Segment {
        Segment::new(vec![0; 188].into(), ticks)
    }

    fn live(closed_ms: u64) -> Arrival {
        Arrival::Live { closed_ms, patience_ms: 3000 }
    }

    #[test]
    fn a_week_of_drift_leaves_no_gap_and_stays_near_the_clock() {
        for ppm in [-100i64, 100] {
            let (mut stamper, segment) = (Stamper::first(1, 0, None), segment(180_180));
            let mut last = stamper.stamp(&segment, live(NOON + 2002));
            for count in 2..302_000i64 {
                let clock = NOON + (count * 2002 * (1_000_000 + ppm) / 1_000_000) as u64;
                let header = stamper.stamp(&segment, live(clock));
                assert!(!header.discontinuity && header.start_ms == last.end_ms());
                assert!(header.end_ms().abs_diff(clock) < SLACK_MS + 20);
                last = header;
            }
        }
    }

    #[test]
    fn a_stall_opens_a_gap_at_the_next_random_access_point() {
        let mut stamper = Stamper::first(1, 0, None);
        let head = stamper.stamp(&segment(90_000), live(NOON + 1000));
        let rest = Segment { independent: false, ..segment(90_000) };
        let rest = stamper.stamp(&rest, live(NOON + 62_000));
        let next = stamper.stamp(&segment(180_000), live(NOON + 64_000));
        assert_eq!((rest.start_ms, rest.discontinuity), (NOON + 1000, false));
        assert_eq!((next.start_ms, next.discontinuity), (NOON + 62_000, true));
        assert_eq!((next.seq, next.breaks), (head.seq + 2, head.breaks + 1));
    }

    #[test]
    fn a_burst_keeps_its_order() {
        let mut stamper = Stamper::first(1, 0, None);
        let headers: Vec<_> =
            (0..5).map(|_| stamper.stamp(&segment(180_000), live(NOON))).collect();
        assert!(
            headers
                .windows(2)
                .all(|two| two[0].end_ms() == two[1].start_ms && !two[1].discontinuity)
        );
    }

    #[test]
    fn a_film_that_comes_all_at_once_keeps_its_order_and_stays_near_the_clock() {
        let mut stamper = Stamper::first(1, 0, None);
        let headers: Vec<_> =
            (0..3600).map(|_| stamper.stamp(&segment(180_000), live(NOON))).collect();
        assert!(headers.windows(2).all(|two| two[0].end_ms() == two[1].start_ms));
        assert!(headers[3599].end_ms() <= NOON + limits::LEAD_MS + 3600);
    }

    #[test]
    fn the_first_segment_sets_the_target_for_good() {
        for (first_s, target_s) in [(2, 6), (8, 14), (20, 22)] {
            let mut stamper = Stamper::first(1, 0, None);
            assert_eq!(
                stamper.stamp(&segment(first_s * 90_000), Arrival::Stored).target_s,
                target_s
            );
            assert_eq!(stamper.stamp(&segment(90_000), Arrival::Stored).target_s, target_s);
        }
    }
}
