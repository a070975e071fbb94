//! How two nodes make their ledgers equal: first the summaries, then the loose headers.
//!
//! A summary adds as much to a digest of the timeline as its headers would. So over whole slices a
//! node agrees with one that still has all the headers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Ledger, Shown, ordered};
use crate::{
    basics::signed::Signed,
    records::{
        summary::Summary,
        timeline::{Difference, Digest, LARGE_PAGE, SMALL_PAGE, SPLIT_WAYS},
    },
};

/// One answer has no more runs than this, unless it is of one slice.
const PAGE_RUNS: usize = 16_384;

/// How the summaries of a stretch compare with a peer's digest of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outline {
    /// They are equal.
    Same,
    /// They differ, and these are they.
    Summaries(Vec<Signed<Summary>>),
    /// They differ in a long stretch. Compare its parts, divided at these times.
    Split(Vec<u64>),
}

/// The times that divide some slices into equal parts.
fn points(slices: &[u64]) -> Vec<u64> {
    slices.iter().step_by(slices.len().div_ceil(SPLIT_WAYS).max(1)).skip(1).copied().collect()
}

impl Ledger {
    /// A digest of the summaries of the slices that start within a span.
    pub fn outline_digest(&self, span: Range<u64>) -> Digest {
        let mut digest = Digest::default();
        self.summaries(span).for_each(|summary| digest.add(summary));
        digest
    }

    /// Answers a peer's digest of those with what it needs next.
    pub fn compare_outline(&self, span: Range<u64>, theirs: Digest) -> Outline {
        let ours = self.outline_digest(span.clone());
        if ours == theirs {
            return Outline::Same;
        }
        let summaries: Vec<&Signed<Summary>> = self.summaries(span).collect();
        let is_few = summaries.len() <= SMALL_PAGE
            || summaries.len() <= LARGE_PAGE && theirs.count < ours.count / 2;
        let runs: usize = summaries.iter().map(|it| it.runs.len()).sum();
        match is_few && runs <= PAGE_RUNS || summaries.len() <= 1 {
            true => Outline::Summaries(summaries.into_iter().cloned().collect()),
            false => {
                Outline::Split(points(&Vec::from_iter(summaries.iter().map(|it| it.span.start))))
            }
        }
    }

    /// As [`Timeline::digest`](crate::records::timeline::Timeline::digest), with all headers shown. That is
    /// exact unless the span begins or ends in a slice whose headers are not.
    pub fn digest(&self, span: Range<u64>) -> Digest {
        let mut digest = Digest::default();
        let entries = self.entries.range(ordered(self.grid.slice_of(span.start)..span.end));
        for (&slice_ms, entry) in entries {
            let end_ms = self.grid.span_of(slice_ms).end;
            if span.start <= slice_ms && end_ms <= span.end {
                digest.merge(entry.loose);
                let summary = entry.summary.iter();
                summary.for_each(|it| digest.merge(Digest { count: it.segments(), sum: it.marks }));
            } else {
                digest.merge(self.timeline.digest(span.start.max(slice_ms)..span.end.min(end_ms)));
            }
        }
        digest
    }

    /// Answers a peer's digest of a span. Of a slice that has a summary, it gives only loose headers.
    pub fn compare(&self, span: Range<u64>, theirs: Digest) -> Difference {
        let whole = self.grid.slice_of(span.start)..span.end;
        if self.digest(span.clone()) == theirs {
            return Difference::None;
        } else if self.summaries(whole.clone()).next().is_none() {
            return self.timeline.compare(span, theirs);
        }
        let slices: Vec<u64> = self.entries.range(ordered(whole)).map(|(at, _)| *at).collect();
        match slices[..] {
            [at] => Difference::Headers(self.loose(at).take(LARGE_PAGE * 8).cloned().collect()),
            _ => Difference::Split(points(&slices)),
        }
    }

    /// Moves a peer's points of division to where [`Ledger::digest`] is exact. The error names a
    /// slice whose headers have to be shown first, as no such point would be left.
    pub fn align(&self, span: &Range<u64>, points: &[u64]) -> Result<Vec<u64>, u64> {
        let (mut aligned, mut veiled) = (Vec::new(), None);
        for &point in points {
            let slice = self.grid.span_of(point);
            match self.shown(slice.start) {
                Shown::No if slice.start > span.start => aligned.push(slice.start),
                Shown::No if slice.end < span.end => aligned.push(slice.end),
                Shown::No => veiled = Some(slice.start),
                _ => aligned.push(point),
            }
        }
        aligned.sort_unstable();
        aligned.dedup();
        veiled.filter(|_| aligned.is_empty()).map_or(Ok(aligned), Err)
    }
}
