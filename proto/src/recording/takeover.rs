//! Where a standby source carries on when the leader stops.
//!
//! Cutting is deterministic, so two nodes with one feed make segments with the same hashes. The
//! standby finds the timeline's end among the segments that it has kept.

use std::ops::Range;

use crate::{
    basics::limits::LEAD_MS,
    media::{self, Left, Segment},
    records::{header::Header, timeline::Timeline},
};

/// How much of its feed a standby keeps.
pub const KEPT_MS: u64 = 60_000;

/// The gap that another stream leaves before it, which is too short for a player to be told of.
/// Video that turns up later, and whose own time is taken, fits in there.
pub(super) const JOINT_MS: u64 = 90;

/// Two cuts of one feed agree to within this, whatever the rounding and slewing of stamps.
const AGREEMENT_MS: u64 = 50;

/// The next term. It grows with time, so a source that lost its records still outranks its old
/// self, and `luck` parts two standbys that take over in the same second.
pub fn next_term(highest_seen: u64, now_ms: u64, luck: u16) -> u64 {
    (now_ms / 1000).max((highest_seen >> 16) + 1) << 16 | u64::from(luck)
}

/// The term of video whose stamps rest on a clock that nobody has confirmed. It is below every
/// term from [`next_term`], so such video never displaces what a leader recorded.
pub(crate) fn provisional_term(luck: u16) -> u64 {
    luck.max(1).into()
}

/// Whether a term is from `provisional_term`.
pub fn is_provisional(term: u64) -> bool {
    term <= u16::MAX.into()
}

/// The earliest start of another stream after `newest`.
///
/// A source with a provisional term has heard from nobody, so it may have missed the leader's last
/// segment. Where stamps are ahead of the clock, no passing of time has left room for that.
pub fn resume_ms(term: u64, newest: &Header, now_ms: u64) -> u64 {
    let may_collide = is_provisional(term) && newest.end_ms() > now_ms;
    let room_ms = if may_collide { u64::from(newest.target_s) * 1000 } else { JOINT_MS };
    (newest.end_ms() + room_ms).min(now_ms + LEAD_MS - 1).max(newest.end_ms())
}

/// How the kept segments join the timeline.
#[derive(Debug, PartialEq, Eq)]
pub enum Join {
    /// The standby's feed has not got past the timeline's end yet.
    Wait,
    /// The same stream goes on: `kept[from]` comes directly after `last`.
    Continue {
        /// The last segment that stands.
        last: Header,
        /// The first kept segment to sign.
        from: usize,
    },
    /// The feeds have nothing in common.
    Break,
}

/// The newest header whose segment is kept, and where that is.
fn shared<'a>(timeline: &'a Timeline, kept: &[&Segment]) -> Option<(&'a Header, usize)> {
    let recent = timeline.starting(timeline.newest()?.start_ms.saturating_sub(KEPT_MS)..u64::MAX);
    recent.rev().find_map(|header| {
        Some((&**header, kept.iter().rposition(|segment| segment.hash == header.hash)?))
    })
}

/// If the leader stopped in mid-segment: which kept segments to put what in place of, so that they
/// are cut as it cut them. What viewers have seen then stands, and the standby adds the rest.
pub fn align(timeline: &Timeline, kept: &[&Segment]) -> Option<(Range<usize>, Vec<Segment>)> {
    let (shared, at) = shared(timeline, kept)?;
    let short: Vec<&Header> =
        timeline.starting(shared.end_ms()..u64::MAX).map(|it| &**it).collect();
    let place = at + 1..at + 1 + short.len();
    let pairs: Vec<_> = short.into_iter().zip(kept.get(place.clone())?.iter().copied()).collect();
    (pairs.last()?.0.is_cut_short()).then(|| media::recut(&pairs))?.map(|parts| (place, parts))
}

/// Where no kept segment is in the timeline, they may still share frames with its `newest`, as when
/// either source's feed began just before the leader stopped. This says which kept segment to put
/// what in place of, so that [`join`] finds the two to be one stream.
pub fn graft(newest: &Segment, kept: &[Segment]) -> Option<(Range<usize>, Vec<Segment>)> {
    kept.iter().enumerate().rev().find_map(|(at, segment)| {
        let rest = match media::between(segment, Some(&newest.bytes), None) {
            Left::All => return None,
            Left::Part(rest) => Some(rest),
            Left::Nothing => None,
        };
        // At a break, players are given counters that go on.
        let next = rest.as_ref().or(kept.get(at + 1));
        if let Some(next) = next.filter(|it| !media::counts_on(&it.bytes, &newest.bytes)) {
            let place = at..at + 1 + usize::from(rest.is_none());
            return Some((
                place,
                vec![newest.clone(), Segment { discontinuity: true, ..next.clone() }],
            ));
        }
        Some((at..at + 1, [newest.clone()].into_iter().chain(rest).collect()))
    })
}

/// Finds how `kept`, oldest first, joins the timeline.
pub fn join(timeline: &Timeline, kept: &[&Segment]) -> Join {
    let Some((shared, at)) = shared(timeline, kept) else { return Join::Break };

    // A segment that was cut short and could not be aligned is replaced with the whole one.
    let mut unshared = timeline.starting(shared.end_ms()..u64::MAX).rev();
    let last = unshared.find(|header| !header.is_cut_short()).map_or(shared, |it| &**it);

    // Segments after the shared one differ if the leader's feed lost packets. Skip as much time.
    let mut time_ms = shared.end_ms();
    for (from, segment) in kept.iter().enumerate().skip(at + 1) {
        if time_ms.abs_diff(last.end_ms()) <= AGREEMENT_MS {
            return Join::Continue { last: last.clone(), from };
        }
        if time_ms > last.end_ms() {
            return Join::Break;
        }
        time_ms += segment.duration_ms();
    }
    Join::Wait
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::limits;
    use crate::{
        fixtures::sign,
        recording::stamp::{Arrival, Stamper},
    };

    fn segment(content: u8) -> Segment {
        Segment::new(vec![content; 188].into(), 180_000)
    }

    #[test]
    fn a_lone_source_behind_the_stamps_leaves_room_for_a_segment_that_it_may_have_missed() {
        let newest = Stamper::first(1, 98_000, Some(6)).stamp(&segment(1), Arrival::Stored);
        let (firm, guess) = (next_term(0, 100_000, 1), provisional_term(1));
        assert_eq!(resume_ms(guess, &newest, 80_000), 106_000);
        assert_eq!(resume_ms(guess, &newest, 62_000), 62_000 + limits::LEAD_MS - 1);
        assert_eq!(resume_ms(guess, &newest, 101_000), 100_000 + JOINT_MS);
        assert_eq!(resume_ms(firm, &newest, 80_000), 100_000 + JOINT_MS);
    }

    /// The number of the last segment that stands, and the content of the first one to sign.
    fn joined(led: &[Segment], kept: &[u8]) -> Result<(u64, u8), Join> {
        let (mut timeline, mut stamper) = (Timeline::default(), Stamper::first(1, 0, None));
        for segment in led {
            timeline.insert(sign(stamper.stamp(segment, Arrival::Stored)));
        }
        let segments: Vec<Segment> = kept.iter().copied().map(segment).collect();
        match join(&timeline, &segments.iter().collect::<Vec<_>>()) {
            Join::Continue { last, from } => Ok((last.start_ms / 2000 + 1, kept[from])),
            other => Err(other),
        }
    }

    #[test]
    fn the_standby_goes_on_from_the_exact_segment() {
        let led = [1, 2, 3].map(segment);
        assert_eq!(joined(&led, &[2, 3, 4, 5]), Ok((3, 4)));
        assert_eq!(joined(&led, &[2, 3]), Err(Join::Wait));
        assert_eq!(joined(&led, &[1, 2]), Err(Join::Wait), "its feed lags");
        assert_eq!(joined(&led, &[7, 8, 9]), Err(Join::Break));
    }

    #[test]
    fn a_damaged_last_segment_stands_but_one_cut_short_is_replaced() {
        assert_eq!(joined(&[1, 2, 99].map(segment), &[1, 2, 3, 4]), Ok((3, 4)));
        let short = Segment { ticks: 60_000, cut_short: true, ..segment(99) };
        assert_eq!(joined(&[segment(1), segment(2), short], &[1, 2, 3, 4]), Ok((2, 3)));
    }

    #[test]
    fn terms_grow_even_when_the_clock_does_not() {
        let first = next_term(0, 5_000_000, u16::MAX);
        assert!(next_term(first, 1000, 0) > first);
        assert!(next_term(0, 5_001_000, 0) > first);
    }
}
