//! The slices of a ledger that have a summary: showing and hiding their headers, and what can be
//! said of their video without those.

use std::ops::Range;

use super::{Entry, Ledger, Shown, ordered};
use crate::{
    basics::signed::Signed,
    records::{
        header::Header,
        summary::{REACH_MS, Summary},
    },
};

impl Entry {
    /// Its summary, unless the headers of that are all shown.
    fn veil(&self) -> Option<&Summary> {
        self.summary.as_deref().filter(|_| self.shown != Shown::All).map(|it| &**it)
    }
}

impl Ledger {
    /// The summary of a slice.
    pub fn summary(&self, slice_ms: u64) -> Option<&Signed<Summary>> {
        self.entries.get(&slice_ms)?.summary.as_deref()
    }

    /// The summaries of the slices that start within a span, oldest first.
    pub fn summaries(&self, span: Range<u64>) -> impl DoubleEndedIterator<Item = &Signed<Summary>> {
        self.entries.range(ordered(span)).filter_map(|(_, entry)| entry.summary.as_deref())
    }

    /// The tag of a slice's summary, if that stands for all its video.
    pub fn generation(&self, slice_ms: u64) -> Option<u64> {
        let entry = self.entries.get(&slice_ms).filter(|it| it.loose.count == 0)?;
        entry.summary.as_ref().map(|it| it.tag())
    }

    /// Whether a summary stands for a header.
    pub fn covers(&self, header: &Header) -> bool {
        self.entries.get(&self.grid.slice_of(header.start_ms)).is_some_and(|it| it.covers(header))
    }

    /// Takes a verified summary of one of the grid's slices, unless a later one is here. Headers that
    /// the old one covered and this one does not are loose from then on. Returns whether it was taken.
    pub fn summarise(&mut self, summary: Signed<Summary>) -> bool {
        let slice_ms = summary.span.start;
        if self.summary(slice_ms).is_some_and(|old| !summary.supersedes(old)) {
            return false;
        }
        let is_shown = summary.is_of(self.headers(slice_ms).filter(|it| summary.covers(it)));
        let entry = self.entries.entry(slice_ms).or_default();
        entry.shown = if is_shown { Shown::All } else { Shown::No };
        entry.summary = Some(summary.into());
        self.changes.note(slice_ms);
        self.recount(slice_ms);
        true
    }

    /// Takes out the summaries that are chosen. Their headers that are shown become loose.
    pub fn extract_summaries(
        &mut self,
        is_chosen: impl Fn(&Summary) -> bool,
    ) -> Vec<Signed<Summary>> {
        let take = |entry: &mut Entry| {
            let summary = entry.summary.take_if(|it| is_chosen(it))?;
            entry.shown = Shown::No;
            Some(*summary)
        };
        let chosen: Vec<_> = self.entries.values_mut().filter_map(take).collect();
        chosen.iter().for_each(|summary| self.recount(summary.span.start));
        chosen
    }

    /// How far a slice's headers are in the timeline. With no summary, all are.
    pub fn shown(&self, slice_ms: u64) -> Shown {
        let entry = self.entries.get(&slice_ms).filter(|it| it.summary.is_some());
        entry.map_or(Shown::All, |it| it.shown)
    }

    /// Puts verified headers of a slice's summary into the timeline, and leaves out any others.
    /// Returns the headers that have lost their time to a later term.
    pub fn show(&mut self, slice_ms: u64, mut headers: Vec<Signed<Header>>) -> Vec<Signed<Header>> {
        let Some(entry) = self.entries.get_mut(&slice_ms) else { return Vec::new() };
        let Some(summary) = entry.veil() else { return Vec::new() };
        headers.retain(|header| summary.covers(header));
        let mut is_all = summary.is_of(headers.iter());
        if is_all {
            self.timeline.extract_within(summary.span.clone(), |it| summary.covers(it));
        }
        let mut losers = Vec::new();
        for header in headers {
            if !self.timeline.contains(&header) {
                losers.extend(self.timeline.insert(header.clone()).unwrap_or_else(|| vec![header]));
            }
        }
        // Several holders may each have had a part of them.
        let covered =
            || self.timeline.starting(summary.span.clone()).filter(|it| summary.covers(it));
        is_all = is_all && !self.timeline.is_full() || summary.is_of(covered());
        entry.shown = if is_all { Shown::All } else { Shown::Partly };
        self.recount(slice_ms);
        self.recount_around(&losers);
        losers
    }

    /// Takes the headers of a slice's summary out of the timeline, unless they are needed to count
    /// what is on disk, or to sign the next summary. Returns whether they are out.
    pub fn hide(&mut self, slice_ms: u64) -> bool {
        let is_counted = self.held.contains_key(&slice_ms) && self.resting(slice_ms).is_none();
        let Some(entry) = self.entries.get_mut(&slice_ms) else { return true };
        let Some(summary) = &entry.summary else { return true };
        if is_counted || entry.loose.count > 0 {
            return false;
        }
        self.timeline.extract_within(summary.span.clone(), |_| true);
        entry.shown = Shown::No;
        true
    }

    /// The headers of a slice that no summary covers.
    pub fn loose(&self, slice_ms: u64) -> impl Iterator<Item = &Signed<Header>> {
        self.headers(slice_ms).filter(|header| !self.covers(header))
    }

    /// The slices before a time that have loose headers, or headers that are shown.
    pub fn unfolded(&self, before_ms: u64) -> impl Iterator<Item = u64> {
        let first = move |from_ms: u64| {
            let header = self.timeline.starting(from_ms..before_ms).next()?;
            Some(self.grid.slice_of(header.start_ms))
        };
        std::iter::successors(first(0), move |slice_ms| first(self.grid.span_of(*slice_ms).end))
    }

    /// The summary that a slice should have, if it has another or none. It takes all the headers of
    /// the one before, so that the new one leaves none out.
    pub fn next_summary(&self, slice_ms: u64) -> Option<Summary> {
        let entry = self.entries.get(&slice_ms).filter(|it| it.veil().is_none())?;
        let (span, old) = (self.grid.span_of(slice_ms), entry.summary.as_ref());
        let headers: Vec<&Signed<Header>> = self.headers(slice_ms).collect();
        let is_right =
            entry.loose.count == 0 && old.is_some_and(|it| it.segments() as usize == headers.len());
        let revision = old.map_or(0, |it| it.revision).checked_add(1).filter(|_| !is_right)?;
        Some(Summary::of(span, revision, headers.into_iter()))
    }

    /// The slices that have video in a span, and whose headers are not all shown.
    pub fn veiled(&self, span: Range<u64>) -> impl Iterator<Item = u64> {
        let from_ms = self.grid.slice_of(span.start.saturating_sub(REACH_MS));
        self.entries.range(ordered(from_ms..span.end)).filter_map(move |(at, entry)| {
            entry.veil()?.overlapping(span.clone()).next().map(|_| *at)
        })
    }

    /// All video that reaches into a span, in order. Where its headers are not shown, a header
    /// stands for each run, as in [`Summary::sketch`].
    pub fn sketch(&self, span: Range<u64>) -> impl DoubleEndedIterator<Item = Header> {
        let from_ms = self.grid.slice_of(span.start.saturating_sub(REACH_MS));
        self.entries.range(ordered(from_ms..span.end)).flat_map(move |(at, entry)| {
            let (veil, end_ms) = (entry.veil(), self.grid.span_of(*at).end);
            let from_ms = span.start.saturating_sub(REACH_MS).max(*at);
            let loose = (self.timeline.starting(from_ms..end_ms.min(span.end)))
                .filter(|it| veil.is_none_or(|summary| !summary.covers(it)));
            let mut all: Vec<Header> = loose.map(|it| (**it).clone()).collect();
            all.extend(veil.into_iter().flat_map(Summary::sketch));
            all.retain(|it| it.end_ms() > span.start && it.start_ms < span.end);
            all.sort_by_key(|it| it.start_ms);
            all
        })
    }

    /// From the start of the oldest video to the end of the newest.
    pub fn recorded(&self) -> Option<Range<u64>> {
        let mut slices = self.slices(0..u64::MAX).map(|(at, _)| at);
        let first_ms = slices.next()?;
        let runs = |slice_ms| self.summary(slice_ms).map_or(&[][..], |it| &it.runs);
        let starts = runs(first_ms).first().map(|run| run.span.start).into_iter();
        let ends = runs(slices.next_back().unwrap_or(first_ms)).last().map(|run| run.span.end);
        let start_ms = starts.chain(self.timeline.oldest().map(|it| it.start_ms)).min()?;
        Some(start_ms..ends.max(self.timeline.newest().map(|it| it.end_ms()))?)
    }

    /// The span around a time that has this much video before it and after it, gaps aside.
    pub fn around(&self, time_ms: u64, [before_ms, after_ms]: [u64; 2]) -> Range<u64> {
        let (mut span, mut left_ms) = (time_ms..time_ms, after_ms);
        for video in self.sketch(time_ms..u64::MAX) {
            let from_ms = video.start_ms.max(time_ms);
            span.end = video.end_ms().min(from_ms.saturating_add(left_ms));
            left_ms -= span.end - from_ms;
            if left_ms == 0 {
                break;
            }
        }
        left_ms = before_ms;
        for video in self.sketch(0..time_ms).rev().take_while(|_| before_ms > 0) {
            let to_ms = video.end_ms().min(time_ms);
            span.start = video.start_ms.max(to_ms.saturating_sub(left_ms));
            left_ms -= to_ms - span.start;
            if left_ms == 0 {
                break;
            }
        }
        span
    }
}
