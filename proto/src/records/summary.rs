//! What stands for the headers of an old slice, so that members need not hold those.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::header::{Header, Making};
use crate::basics::{
    codec,
    id::{self, Hash},
    limits::{RUNS, SLICE_HEADERS, SLICE_MS, TARGET_S, TIME_MS},
    signed::{Record, Signed},
};

/// Members hold the headers of this much of the newest video, and a summary of each older slice.
pub const RECENT_MS: u64 = 2 * 3_600_000;
/// No segment is longer, so no header reaches further past the end of its slice.
pub const REACH_MS: u64 = TARGET_S as u64 * 1000 + 500;

/// Segments of one term that follow each other with no gap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// As in their headers.
    pub term: u64,
    /// The number of the first.
    pub seq: u64,
    /// How many there are.
    pub segments: u32,
    /// From the start of the first to the end of the last.
    pub span: Range<u64>,
}

/// The signed facts about all segments that start in one slice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// The slice.
    pub span: Range<u64>,
    /// One more than that of the summary before, as after an import into a gap.
    pub revision: u32,
    /// The video, in order. What lies between two runs is a gap, or a change of source.
    pub runs: Vec<Run>,
    /// Its size.
    pub bytes: u64,
    /// [`Tally::digest`](crate::records::ledger::Tally::digest) of it.
    pub digest: u64,
    /// What its headers add to a [`Digest`](crate::records::timeline::Digest) of the timeline.
    pub(super) marks: u64,
    /// The hash of its signed headers.
    pub hash: Hash,
    target_s: u8,
}

fn hash<'a>(headers: impl Iterator<Item = &'a Signed<Header>>) -> Hash {
    Hash::of(&codec::encode(&headers.collect::<Vec<_>>()))
}

impl Summary {
    /// Of all the headers of a slice, in order.
    pub fn of<'a>(
        span: Range<u64>,
        revision: u32,
        headers: impl Iterator<Item = &'a Signed<Header>> + Clone,
    ) -> Self {
        let (hash, runs) = (hash(headers.clone()), Vec::new());
        let mut all =
            Self { span, revision, runs, bytes: 0, digest: 0, marks: 0, hash, target_s: 1 };
        for header in headers {
            let goes_on = |run: &&mut Run| {
                let seq = if run.seq == 0 { 0 } else { run.seq + u64::from(run.segments) };
                (run.term, seq, run.span.end) == (header.term, header.seq, header.start_ms)
            };
            match all.runs.last_mut().filter(goes_on) {
                Some(run) => (run.segments, run.span.end) = (run.segments + 1, header.end_ms()),
                None => {
                    let span = header.start_ms..header.end_ms();
                    all.runs.push(Run { term: header.term, seq: header.seq, segments: 1, span });
                }
            }
            all.bytes += u64::from(header.size);
            all.digest = all.digest.wrapping_add(id::prefix(&header.hash.0));
            all.marks = all.marks.wrapping_add(header.fingerprint());
            all.target_s = all.target_s.max(header.target_s);
        }
        all.runs.shrink_to_fit();
        all
    }

    /// How many segments it has.
    pub fn segments(&self) -> u32 {
        self.runs.iter().fold(0, |count, run| count.saturating_add(run.segments))
    }

    /// Tells its headers from those of another summary of the slice.
    pub fn tag(&self) -> u64 {
        id::prefix(&self.hash.0)
    }

    /// Whether these are exactly its headers, in order. They then need no other check.
    pub fn is_of<'a>(&self, headers: impl Iterator<Item = &'a Signed<Header>>) -> bool {
        hash(headers) == self.hash
    }

    /// The runs that cover any part of a span.
    pub fn overlapping(&self, span: Range<u64>) -> impl Iterator<Item = &Run> {
        let first = self.runs.partition_point(|run| run.span.end <= span.start);
        self.runs[first..].iter().take_while(move |run| run.span.start < span.end)
    }

    /// Whether it has a header of the same term for all of this one's time, so that this one is no news.
    pub fn covers(&self, header: &Header) -> bool {
        let holds = |run: &Run| {
            run.term == header.term
                && run.span.start <= header.start_ms
                && header.end_ms() <= run.span.end
        };
        self.span.contains(&header.start_ms)
            && self.overlapping(header.start_ms..header.end_ms()).any(holds)
    }

    /// Each run as if it were one long segment, for rules that look only at terms and times.
    pub fn sketch(&self) -> impl DoubleEndedIterator<Item = Header> {
        self.runs.iter().map(|run| Header {
            term: run.term,
            seq: run.seq,
            breaks: 0,
            start_ms: run.span.start,
            duration_ms: (run.span.end - run.span.start) as u32,
            size: 0,
            hash: self.hash,
            target_s: self.target_s,
            discontinuity: true,
            independent: true,
            making: Making::Live,
        })
    }
}

impl Signed<Summary> {
    /// Of two summaries of one slice, every node keeps the same one.
    pub fn supersedes(&self, other: &Self) -> bool {
        (self.revision, self.fingerprint()) > (other.revision, other.fingerprint())
    }
}

impl Record for Summary {
    const KIND: &'static str = "hindcast summary";

    fn is_sound(&self) -> bool {
        let Self { span, runs, .. } = self;
        let is_within = |run: &Run| {
            span.contains(&run.span.start)
                && (run.span.start + 1..=span.end + REACH_MS).contains(&run.span.end)
                && run.segments > 0
                && run.seq < 1 << 53
        };
        span.end <= TIME_MS
            && (1..=SLICE_MS).contains(&span.end.saturating_sub(span.start))
            && runs.len() <= RUNS
            && self.segments() as usize <= SLICE_HEADERS
            && self.bytes < 1 << 48
            && runs.iter().all(is_within)
            && runs.windows(2).all(|pair| pair[0].span.end <= pair[1].span.start)
    }
}
