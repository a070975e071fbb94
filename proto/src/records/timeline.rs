//! A channel's headers within its window, and how two nodes make theirs equal.

use std::{collections::BTreeMap, ops::Range};

use serde::{Deserialize, Serialize};

use super::header::Header;
use crate::basics::{
    limits::TIMELINE_HEADERS,
    signed::{Record, Signed},
};

/// A stretch this short is sent whole when it differs.
pub(super) const SMALL_PAGE: usize = 64;
/// A stretch up to this long is sent whole to a node that has little of it.
pub(super) const LARGE_PAGE: usize = 1024;
/// A longer stretch is split into this many.
pub(crate) const SPLIT_WAYS: usize = 16;

/// Headers by start time. No two overlap.
///
/// Where two would, the one with the later term stands. Nodes that keep offering each other their
/// headers therefore end with the same timeline, in whatever order they heard them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Timeline {
    headers: BTreeMap<u64, Signed<Header>>,
}

/// A short summary of the headers in a stretch of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub(super) count: u32,
    pub(super) sum: u64,
}

impl Digest {
    pub(super) fn add<T: Record>(&mut self, record: &Signed<T>) {
        self.merge(Self { count: 1, sum: record.fingerprint() });
    }

    pub(super) fn merge(&mut self, other: Self) {
        (self.count, self.sum) =
            (self.count.saturating_add(other.count), self.sum.wrapping_add(other.sum));
    }
}

/// How a stretch of one timeline compares with a peer's [`Digest`] of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Difference {
    /// They are equal.
    None,
    /// They differ, and these are the headers.
    Headers(Vec<Signed<Header>>),
    /// They differ in a long stretch. Compare its parts, divided at these times.
    Split(Vec<u64>),
}

impl Timeline {
    /// Adds a verified header and returns those that it displaced, or `None` if it is known,
    /// outranked, or over the limit.
    pub fn insert(&mut self, header: Signed<Header>) -> Option<Vec<Signed<Header>>> {
        let rank = |header: &Signed<Header>| (header.term, header.fingerprint());
        let rivals = || self.overlapping(header.start_ms..header.end_ms());
        if rivals().any(|rival| rank(rival) >= rank(&header)) {
            return None;
        }
        let starts: Vec<u64> = rivals().map(|rival| rival.start_ms).collect();
        if self.headers.len() - starts.len() >= TIMELINE_HEADERS {
            return None;
        }
        let displaced = starts.iter().filter_map(|start| self.headers.remove(start)).collect();
        self.headers.insert(header.start_ms, header);
        Some(displaced)
    }

    /// Whether exactly this header is here.
    pub fn contains(&self, header: &Signed<Header>) -> bool {
        self.get(header.start_ms) == Some(header)
    }

    /// Forgets the headers that start before a time.
    pub fn expire(&mut self, horizon_ms: u64) {
        self.headers = self.headers.split_off(&horizon_ms);
    }

    /// Takes out the headers that are chosen, and returns them in order.
    pub fn extract(&mut self, is_chosen: impl Fn(&Header) -> bool) -> Vec<Signed<Header>> {
        self.extract_within(0..u64::MAX, is_chosen)
    }

    /// The same, of those that start within a span.
    pub(super) fn extract_within(
        &mut self,
        span: Range<u64>,
        is_chosen: impl Fn(&Header) -> bool,
    ) -> Vec<Signed<Header>> {
        self.headers.extract_if(span, |_, it| is_chosen(it)).map(|(_, header)| header).collect()
    }

    /// Whether it takes no more headers.
    pub(super) fn is_full(&self) -> bool {
        self.headers.len() >= TIMELINE_HEADERS
    }

    /// The header that starts at exactly this time.
    pub fn get(&self, start_ms: u64) -> Option<&Signed<Header>> {
        self.headers.get(&start_ms)
    }

    /// The first header.
    pub fn oldest(&self) -> Option<&Signed<Header>> {
        self.headers.values().next()
    }

    /// The last header.
    pub fn newest(&self) -> Option<&Signed<Header>> {
        self.headers.values().next_back()
    }

    /// The headers that start within a span, in order.
    pub fn starting(&self, span: Range<u64>) -> impl DoubleEndedIterator<Item = &Signed<Header>> {
        self.headers.range(span.start..span.end.max(span.start)).map(|(_, header)| header)
    }

    /// The headers that cover any part of a span, in order.
    pub fn overlapping(&self, span: Range<u64>) -> impl Iterator<Item = &Signed<Header>> {
        let straddling = self.before(span.start).filter(|header| header.end_ms() > span.start);
        straddling.into_iter().chain(self.starting(span))
    }

    /// The last header that starts before a time.
    pub fn before(&self, time_ms: u64) -> Option<&Signed<Header>> {
        self.starting(0..time_ms).next_back()
    }

    /// The segment to play after everything up to `time_ms`. It is the first that lies mostly
    /// after that time, so that a reader neither repeats nor skips one when a rival timeline,
    /// stamped a little differently, replaces the one it was reading.
    pub fn next(&self, time_ms: u64) -> Option<&Signed<Header>> {
        self.overlapping(time_ms..u64::MAX)
            .find(|header| header.start_ms + u64::from(header.duration_ms / 2) >= time_ms)
    }

    /// The segment to start at in order to show `time_ms`: the random-access point at or before
    /// it, or the next segment if nothing was recorded then.
    pub fn seek(&self, time_ms: u64) -> Option<&Signed<Header>> {
        let mut found = self.overlapping(time_ms..u64::MAX).next()?;
        while !found.independent && !found.discontinuity {
            match self.before(found.start_ms) {
                Some(earlier) if earlier.end_ms() == found.start_ms => found = earlier,
                _ => break,
            }
        }
        Some(found)
    }

    /// Whether a header's number is out of order with its neighbours', which shows that a
    /// source that had lost its records used numbers again.
    pub fn is_misnumbered(&self, header: &Header) -> bool {
        let rival = |other: &&Signed<Header>| other.seq != 0 && other.term != header.term;
        let earlier = self.before(header.start_ms).filter(rival);
        let later = self.starting(header.end_ms()..u64::MAX).next().filter(rival);
        header.seq != 0
            && (earlier.is_some_and(|earlier| earlier.seq >= header.seq)
                || later.is_some_and(|later| later.seq <= header.seq))
    }

    /// Summarises the headers that start within a span.
    pub fn digest(&self, span: Range<u64>) -> Digest {
        let mut digest = Digest::default();
        self.starting(span).for_each(|header| digest.add(header));
        digest
    }

    /// Answers a peer's digest of a span with what it needs next.
    pub fn compare(&self, span: Range<u64>, theirs: Digest) -> Difference {
        let ours = self.digest(span.clone());
        let count = ours.count as usize;
        if ours == theirs {
            Difference::None
        } else if count <= SMALL_PAGE || count <= LARGE_PAGE && theirs.count < ours.count / 2 {
            Difference::Headers(self.starting(span).cloned().collect())
        } else {
            let parts = self.starting(span).step_by(count.div_ceil(SPLIT_WAYS));
            Difference::Split(parts.skip(1).map(|header| header.start_ms).collect())
        }
    }
}

/// The parts of `span` that a [`Difference::Split`] names, or `None` if it names none properly.
pub fn split(span: Range<u64>, points: &[u64]) -> Option<Vec<Range<u64>>> {
    let edges = [&[span.start], points, &[span.end]].concat();
    let parts: Vec<Range<u64>> = edges.windows(2).map(|pair| pair[0]..pair[1]).collect();
    ((2..=SPLIT_WAYS).contains(&parts.len()) && parts.iter().all(|part| !part.is_empty()))
        .then_some(parts)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::{header, plain, seeded, sign};

    fn timeline(headers: impl IntoIterator<Item = Signed<Header>>) -> Timeline {
        let mut timeline = Timeline::default();
        headers.into_iter().for_each(|header| drop(timeline.insert(header)));
        timeline
    }

    /// Returns how many headers crossed.
    fn pull(ours: &mut Timeline, theirs: &Timeline) -> usize {
        let (mut spans, mut sent) = (Vec::from_iter(Some(0..u64::MAX)), 0);
        while let Some(span) = spans.pop() {
            match theirs.compare(span.clone(), ours.digest(span.clone())) {
                Difference::None => {}
                Difference::Split(points) => spans.extend(split(span, &points).unwrap()),
                Difference::Headers(headers) => {
                    sent += headers.len();
                    headers.into_iter().for_each(|header| drop(ours.insert(header)));
                }
            }
        }
        sent
    }

    fn any_headers() -> impl Strategy<Value = Vec<Signed<Header>>> {
        let one =
            (0..100u64, 1..4000u32, 0..4u64).prop_map(|(at, ms, term)| header(at * 500, ms, term));
        prop::collection::vec(one, 0..40)
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn headers_never_overlap(headers in any_headers()) {
            let timeline = timeline(headers);
            let all: Vec<_> = timeline.starting(0..u64::MAX).collect();
            prop_assert!(all.windows(2).all(|pair| pair[0].end_ms() <= pair[1].start_ms));
        }

        #[test]
        fn rival_timelines_settle_on_one(a in any_headers(), b in any_headers()) {
            let (mut a, mut b) = (timeline(a), timeline(b));
            for _ in 0..4 {
                pull(&mut a, &b);
                pull(&mut b, &a);
            }
            prop_assert_eq!(a, b);
        }
    }

    #[test]
    fn one_missing_header_costs_one_small_page() {
        let all: Vec<_> = (0..2000).map(|i| header(i * 2000, 2000, 1)).collect();
        let full = timeline(all.clone());
        let mut holed = timeline(all.into_iter().filter(|header| header.start_ms != 1_234_000));
        assert!(pull(&mut holed, &full) <= SMALL_PAGE);
        assert_eq!(holed, full);
        let mut empty = Timeline::default();
        assert_eq!(pull(&mut empty, &full), 2000);
    }

    #[test]
    fn seeking_goes_back_to_a_random_access_point_or_on_past_a_gap() {
        let dependent = sign(Header { independent: false, ..plain(2000, 2000, 1) });
        let timeline = timeline([header(0, 2000, 1), dependent, header(9000, 2000, 1)]);
        let seek = |time| timeline.seek(time).map(|header| header.start_ms);
        assert_eq!(
            [seek(1999), seek(3000), seek(4000), seek(11_000)],
            [Some(0), Some(0), Some(9000), None]
        );
    }

    #[test]
    fn a_reader_keeps_its_place_in_a_slightly_shifted_timeline() {
        for shift in [0, 30, 60] {
            let timeline = timeline([header(shift, 2000, 1), header(2000 + shift, 2000, 1)]);
            assert_eq!(timeline.next(2030).unwrap().start_ms, 2000 + shift);
        }
    }

    #[test]
    fn a_number_used_twice_is_noticed() {
        let timeline = timeline([header(10_000, 2000, 1)]);
        assert!(!timeline.is_misnumbered(&plain(12_000, 2000, 2)));
        assert!(timeline.is_misnumbered(&Header { seq: 1_000_005, ..plain(50_000, 2000, 2) }));
    }
}
