//! Moves video that was stamped by a wrong clock to its right time.
//!
//! A correction takes those headers out of every timeline. Their video stays on disk until a source
//! has signed it again where it belongs.

use std::borrow::Borrow;

use serde::{Deserialize, Serialize};

use super::{
    takeover::{JOINT_MS, is_provisional},
    trust::AGREEMENT_MS,
};
use crate::{
    basics::{
        limits::{CORRECTED_TERMS, LEAD_MS, TIME_MS},
        signed::Record,
    },
    records::{header::Header, timeline::Timeline},
};

/// How far from its right time another source may have stamped the same segment.
const SAME_SEGMENT_MS: u64 = 4000;
/// How far apart two sources can stamp one frame, if a fast feed has put either's stamps ahead.
pub const REACH_MS: u64 = LEAD_MS + AGREEMENT_MS;
/// Stamps that are no further ahead than a feed can get them come back by slewing. That is not
/// worth copying more video than this.
const MOST_MOVED_MS: u64 = 3_600_000;
/// Stamps further ahead of the clock than this show a feed that came too fast.
const SEEN_LEAD_MS: u64 = 1000;
/// Where no gap shows how wrong the stamps are, their video ends no longer ago than this.
const IDLE_MS: u64 = 3_600_000;

/// Video with wrong stamps, and how wrong they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shift {
    /// The terms that it was signed in.
    pub terms: Vec<u64>,
    /// It starts at this time or later.
    pub from_ms: u64,
    /// What has to be added to its times.
    pub by_ms: i64,
}

/// The channel's time was set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Correction {
    /// One more than that of the correction before.
    pub number: u64,
    /// The term of the new headers. It is provisional, so they displace nothing.
    pub term: u64,
    pub shift: Shift,
}

impl Record for Correction {
    const KIND: &'static str = "hindcast correction";

    fn is_sound(&self) -> bool {
        self.shift.terms.len() <= CORRECTED_TERMS
            && self.shift.from_ms.max(self.shift.by_ms.unsigned_abs()) <= TIME_MS
    }
}

impl Shift {
    pub(crate) fn covers(&self, term: u64, time_ms: u64) -> bool {
        time_ms >= self.from_ms && self.terms.contains(&term)
    }

    /// Takes in more video.
    pub fn include(&mut self, term: u64, start_ms: u64) {
        self.from_ms = if self.terms.is_empty() { start_ms } else { self.from_ms.min(start_ms) };
        if !self.terms.contains(&term) {
            self.terms.push(term);
        }
    }

    /// What has to move once the clock is set by `by_ms` to `now_ms`, so that nothing lies in the
    /// future: all back to the gap that the clock left when it jumped ahead. Also says whether the
    /// video then fits, which it does not if there is no such gap.
    ///
    /// With `spares_confirmed`, only provisional video is moved.
    pub fn out_of_the_future(
        newest_first: impl Iterator<Item = impl Borrow<Header>>,
        (now_ms, by_ms): (u64, i64),
        spares_confirmed: bool,
    ) -> (Self, bool) {
        let mut headers = newest_first.peekable();
        let ahead_ms = headers.peek().map_or(0, |it| it.borrow().end_ms().saturating_sub(now_ms));
        let mut shift = Self { by_ms, ..Self::default() };
        let mut back_ms = by_ms.min(0).unsigned_abs();
        // A feed that came too fast leaves stamps a little ahead of a clock that is right.
        let is_lead = ahead_ms <= REACH_MS && ahead_ms < back_ms / 2;
        if ahead_ms > back_ms + 2 * REACH_MS {
            back_ms = ahead_ms;
        } else if ahead_ms.min(back_ms) <= AGREEMENT_MS || is_lead {
            return (shift, true);
        }
        let (least_gap_ms, mut seq) = (ahead_ms.saturating_sub(REACH_MS).max(ahead_ms / 2), 0);
        for header in headers {
            let header: &Header = header.borrow();
            let gap_ms = shift.from_ms.saturating_sub(header.end_ms());
            if !shift.terms.is_empty() && gap_ms >= least_gap_ms {
                // Video with later numbers is another source's, which was recorded at the same time.
                let is_beside = seq != 0 && header.seq >= seq;
                let lead_ms = back_ms.saturating_sub(gap_ms);
                // As in `takeover::resume_ms`, a lone source may have missed the last segment.
                let is_unaware =
                    lead_ms > SEEN_LEAD_MS && shift.terms.iter().copied().all(is_provisional);
                let room_ms = if is_unaware { u64::from(header.target_s) * 1000 } else { 0 };
                let room_ms = room_ms.max(JOINT_MS).min(LEAD_MS.saturating_sub(lead_ms));
                let fitting_ms = back_ms.min(gap_ms.saturating_sub(room_ms));
                shift.by_ms = -(if is_beside { back_ms } else { fitting_ms } as i64);
                return (shift, true);
            } else if spares_confirmed && !is_provisional(header.term) {
                break;
            }
            if ahead_ms <= LEAD_MS && header.start_ms + MOST_MOVED_MS < now_ms {
                return (Self { by_ms, ..Self::default() }, true);
            }
            shift.include(header.term, header.start_ms);
            seq = header.seq;
        }
        shift.by_ms = -(back_ms.min(ahead_ms + IDLE_MS) as i64);
        (shift, false)
    }
}

/// Where a segment with a corrected stamp stands.
#[derive(Debug, PartialEq, Eq)]
pub enum Landing {
    /// The timeline has it, at this start.
    Taken(u64),
    /// Other video has its time, from this start and with no gap.
    Covered(u64),
    /// It is to be signed so. It is trimmed where its neighbours reach into its time.
    Free(Header),
    /// Other video has its time, but its frames may be missing at one of these joints.
    Crowded(Vec<Joint>),
}

/// A gap between two segments, and the header that puts a third into it, in a millisecond.
#[derive(Debug, PartialEq, Eq)]
pub struct Joint {
    /// The segment before the gap.
    pub earlier: Header,
    /// The one after it.
    pub later: Header,
    /// The one in it.
    pub squeezed: Header,
}

/// The gaps near a header. Its place in each follows from its time, so that two sources choose the
/// same one, and segments of one run leave room for each other.
fn joints<'a>(near: impl Iterator<Item = &'a Header>, header: &Header) -> Vec<Joint> {
    let (near, mut joints, mut opens_ms) = (near.collect::<Vec<_>>(), Vec::new(), 0);
    for (&earlier, &later) in near.iter().zip(near.iter().skip(1)) {
        if earlier.duration_ms > 1 || opens_ms == 0 {
            opens_ms = earlier.end_ms();
        }
        if earlier.end_ms() < later.start_ms {
            let since_ms = (header.start_ms + REACH_MS).saturating_sub(opens_ms);
            let wish_ms = opens_ms + since_ms * JOINT_MS / (2 * REACH_MS);
            let start_ms = wish_ms.clamp(earlier.end_ms(), later.start_ms - 1);
            let squeezed = Header { start_ms, duration_ms: 1, ..header.clone() };
            joints.push(Joint { earlier: earlier.clone(), later: later.clone(), squeezed });
        }
    }
    joints
}

/// Finds a place for a header from [`Rulings::redated`](crate::recording::rulings::Rulings::redated).
pub fn land(timeline: &Timeline, header: &Header) -> Landing {
    let (mut start_ms, mut end_ms) = (header.start_ms, header.end_ms());
    let around = start_ms.saturating_sub(SAME_SEGMENT_MS)..end_ms + SAME_SEGMENT_MS;
    // One run can repeat a segment, as a file that loops does, and each of those has its own place.
    let is_same = |it: &Header| {
        it.hash == header.hash && (it.term != header.term || it.seq == header.seq && it.seq != 0)
    };
    if let Some(same) = timeline.starting(around).find(|it| is_same(it)) {
        return Landing::Taken(same.start_ms);
    }
    let is_apart =
        |other: &Header| header.independent && other.end_ms() > header.start_ms + JOINT_MS;
    let mut neighbour_ms = start_ms;
    for other in timeline.overlapping(header.start_ms..header.end_ms()) {
        neighbour_ms = other.start_ms;
        match other.start_ms <= start_ms {
            // What came before it in its run may be missing before it here.
            true if other.term != header.term && is_apart(other) => {
                start_ms = other.end_ms() + JOINT_MS;
            }
            true => start_ms = other.end_ms(),
            false => end_ms = end_ms.min(other.start_ms),
        }
    }
    let duration_ms = end_ms.saturating_sub(start_ms) as u32;
    if duration_ms >= header.duration_ms.div_ceil(4) {
        return Landing::Free(Header { start_ms, duration_ms, ..header.clone() });
    }
    let reach = header.start_ms.saturating_sub(REACH_MS)..header.end_ms() + REACH_MS;
    let near = || timeline.overlapping(reach.clone()).map(|it| &**it);
    // It has another hash once the frames that its neighbours have are left out.
    let is_trimmed = |it: &Header| (it.term, it.seq) == (header.term, header.seq);
    if let Some(same) = near().find(|it| is_same(it) || is_trimmed(it)) {
        return Landing::Taken(same.start_ms);
    }
    match joints(near(), header) {
        joints if joints.is_empty() => Landing::Covered(neighbour_ms),
        joints => Landing::Crowded(joints),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{header, plain, sign};

    const HOUR: u64 = 3_600_000;
    const FIRM: u64 = 1 << 40;

    /// Runs of ten segments, each given by its start and its term.
    fn shift(runs: &[(u64, u64)], set: (u64, i64), spares_confirmed: bool) -> (Shift, bool) {
        let run = |&(start_ms, term): &(u64, u64)| {
            (0..10).map(move |at| plain(start_ms + at * 2000, 2000, term))
        };
        let headers: Vec<Header> = runs.iter().flat_map(run).collect();
        Shift::out_of_the_future(headers.iter().rev(), set, spares_confirmed)
    }

    #[test]
    fn what_was_recorded_after_a_jump_moves_back_into_the_gap() {
        let (runs, by_ms) =
            ([(HOUR, FIRM), (4 * HOUR + 25_000, 5), (4 * HOUR + 50_000, 6)], -3 * HOUR as i64);
        let expected = Shift { terms: vec![6, 5], from_ms: 4 * HOUR + 25_000, by_ms };
        assert_eq!(shift(&runs, (HOUR + 70_000, by_ms), true), (expected, true));
    }

    #[test]
    fn it_moves_no_further_than_the_gap_allows() {
        let set = (HOUR + 20_000, -3 * HOUR as i64);
        let (moved, fits) = shift(&[(HOUR, FIRM), (4 * HOUR, FIRM + 1)], set, false);
        assert!(fits && moved.by_ms == 20_000 + JOINT_MS as i64 - 3 * HOUR as i64);
        // A lone source leaves room for a segment that it may have missed.
        let (moved, fits) = shift(&[(HOUR, FIRM), (4 * HOUR, 5)], set, true);
        assert!(fits && moved.by_ms == 26_000 - 3 * HOUR as i64);
    }

    #[test]
    fn with_no_gap_all_moves_unless_it_is_confirmed() {
        let (runs, set) = ([(9 * HOUR, FIRM), (9 * HOUR + 21_000, 5)], (HOUR, -8 * HOUR as i64));
        let terms = |spares_confirmed| shift(&runs, set, spares_confirmed).0.terms;
        assert_eq!((terms(false), terms(true)), (vec![5, FIRM], vec![5]));
        assert!(!shift(&runs, set, false).1);
    }

    #[test]
    fn nothing_moves_for_a_small_error_or_where_nothing_is_in_the_future() {
        for set in [
            (HOUR + 17_000, -3000),
            (HOUR - 15_000, 0),
            (HOUR, -9_000_000),
            (2 * HOUR, -(HOUR as i64)),
        ] {
            assert_eq!(shift(&[(HOUR, FIRM)], set, false).0.terms, [0; 0], "{set:?}");
        }
    }

    #[test]
    fn hours_of_video_do_not_move_for_half_a_minute() {
        let runs: Vec<(u64, u64)> = (0..360).map(|at| (HOUR + at * 20_000, FIRM)).collect();
        let moves = |error_ms: u64| {
            !shift(&runs, (3 * HOUR - error_ms, -(error_ms as i64)), false).0.terms.is_empty()
        };
        assert!(!moves(30_000) && moves(60_000));
    }

    #[test]
    fn a_segment_lands_once_and_never_on_another() {
        let mut timeline = Timeline::default();
        timeline.insert(header(10_000, 2000, FIRM));
        let moved = |from_ms, start_ms| Header { start_ms, ..plain(from_ms, 2000, 5) };
        assert_eq!(land(&timeline, &moved(10_000, 13_000)), Landing::Taken(10_000));
        assert_eq!(land(&timeline, &moved(0, 10_100)), Landing::Covered(10_000));
        let trimmed = Header { duration_ms: 1950, ..moved(0, 12_000) };
        assert_eq!(land(&timeline, &moved(0, 11_950)), Landing::Free(trimmed));
        let apart = Header { duration_ms: 1410, ..moved(0, 12_000 + JOINT_MS) };
        assert_eq!(land(&timeline, &moved(0, 11_500)), Landing::Free(apart));
    }

    #[test]
    fn segments_whose_time_is_taken_go_into_a_joint_once_and_in_order() {
        let run =
            [3, 1, 2].map(|at| Header { start_ms: 8000 + at * 2000, ..plain(at * 2000, 2000, 5) });
        let mut timeline = Timeline::default();
        for start_ms in [20_000, 22_000, 24_000, 26_000, 28_000 + JOINT_MS] {
            let other = plain(start_ms, 2000, FIRM);
            timeline.insert(sign(Header { start_ms: start_ms - 12_000, ..other }));
        }
        for header in &run {
            let Landing::Crowded(joints) = land(&timeline, header) else { panic!("{header:?}") };
            let fits = |it: &Joint| {
                (it.earlier.term == FIRM || it.earlier.seq < header.seq)
                    && (it.later.term == FIRM || it.later.seq > header.seq)
            };
            let squeezed = joints.into_iter().find(fits).unwrap().squeezed;
            assert_eq!(timeline.insert(sign(squeezed.clone())), Some(Vec::new()));
            assert_eq!(land(&timeline, header), Landing::Taken(squeezed.start_ms));
        }
        let placed: Vec<_> =
            timeline.starting(16_000..16_000 + JOINT_MS).map(|it| it.hash).collect();
        assert_eq!(placed, [run[1].hash, run[2].hash, run[0].hash]);
    }
}
