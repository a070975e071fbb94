//! A timeline together with which of its segments one node holds.
//!
//! An old slice has a [`Summary`] in place of its headers. Its headers are *shown* in the timeline
//! while somebody needs them, which changes no sum. A header that no summary covers is *loose*.

mod changes;
mod compare;
mod summaries;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
};

pub use changes::Changes;
pub use compare::Outline;

use super::{
    channel::Settings,
    grid::Grid,
    header::Header,
    summary::{REACH_MS, Summary},
    timeline::{Digest, Timeline},
};
use crate::basics::{
    id::{self, Hash},
    signed::Signed,
};

/// Sums over the segments of one slice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Segments in the timeline.
    pub segments: u32,
    /// Their size.
    pub bytes: u64,
    /// A digest of their hashes.
    pub digest: u64,
    /// Those that the node holds.
    pub held_segments: u32,
    /// Their size.
    pub held_bytes: u64,
    /// A digest of their hashes. A node holds all of a slice if this equals `digest`.
    pub held_digest: u64,
}

impl Tally {
    /// Whether the node holds every segment.
    pub fn is_whole(&self) -> bool {
        (self.held_segments, self.held_digest) == (self.segments, self.digest)
    }

    /// The digest of some segments.
    pub fn digest_of<'a>(headers: impl Iterator<Item = &'a Header>) -> u64 {
        headers.map(|it| id::prefix(&it.hash.0)).fold(0, u64::wrapping_add)
    }

    fn add(&mut self, header: &Header) {
        self.segments += 1;
        self.bytes += u64::from(header.size);
        self.digest = self.digest.wrapping_add(id::prefix(&header.hash.0));
    }

    fn add_held(&mut self, header: &Header) {
        self.held_segments += 1;
        self.held_bytes += u64::from(header.size);
        self.held_digest = self.held_digest.wrapping_add(id::prefix(&header.hash.0));
    }
}

/// How much of a summary's headers is in the timeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shown {
    /// Nobody has asked for them.
    #[default]
    No,
    /// Those that could be had.
    Partly,
    /// All, but for any that a later term has displaced.
    All,
}

#[derive(Debug, Default)]
struct Entry {
    tally: Tally,
    /// Of the loose headers.
    loose: Digest,
    summary: Option<Box<Signed<Summary>>>,
    shown: Shown,
}

impl Entry {
    fn covers(&self, header: &Header) -> bool {
        self.summary.as_ref().is_some_and(|it| it.covers(header))
    }
}

/// What is on disk of a slice.
#[derive(Debug)]
enum Held {
    #[expect(clippy::box_collection, reason = "most slices are at rest, and stay small so")]
    Some(Box<HashSet<Hash>>),
    /// All that the summary with this tag has.
    Whole(u64),
}

/// What exists, and what one node has of it.
///
/// Video is held by slice and hash, not by header. When a standby source signs the same bytes
/// again, nothing has to move.
#[derive(Debug)]
pub struct Ledger {
    grid: Grid,
    timeline: Timeline,
    held: BTreeMap<u64, Held>,
    entries: BTreeMap<u64, Entry>,
    /// Where tallies have changed.
    pub changes: Changes,
}

fn ordered(span: Range<u64>) -> Range<u64> {
    span.start..span.end.max(span.start)
}

impl Ledger {
    /// An empty ledger. Only the slice length of `settings` counts.
    pub fn new(settings: Settings) -> Self {
        let (timeline, held, entries, changes) = Default::default();
        Self { grid: Grid::even(settings.slice_ms), timeline, held, entries, changes }
    }

    /// Where its slices begin and end.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    /// Changes that. Returns the summaries of slices that there no longer are.
    pub fn set_grid(&mut self, grid: Grid) -> Vec<Signed<Summary>> {
        let void = self.extract_summaries(|it| grid.span_of(it.span.start) != it.span);
        self.grid = grid;
        let mut slices: Vec<u64> =
            self.timeline.starting(0..u64::MAX).map(|it| self.grid.slice_of(it.start_ms)).collect();
        slices.dedup();
        self.entries.retain(|_, entry| entry.summary.is_some());
        slices.into_iter().for_each(|slice_ms| self.recount(slice_ms));
        void
    }

    /// The loose headers, and those that are shown.
    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    /// As [`Timeline::insert`]. A header that a summary covers or outranks is no news either.
    pub fn insert(&mut self, header: Signed<Header>) -> Option<Vec<Signed<Header>>> {
        let span = header.start_ms..header.end_ms();
        let near =
            self.summaries(self.grid.slice_of(span.start.saturating_sub(REACH_MS))..span.end);
        let mut runs = near.flat_map(|summary| summary.overlapping(span.clone()));
        if runs.any(|run| run.term > header.term) || self.covers(&header) {
            return None;
        }
        drop(runs);
        let displaced = self.timeline.insert(header.clone())?;
        let (slice_ms, is_held) = (self.grid.slice_of(span.start), self.lists(&header));
        let entry = self.entries.entry(slice_ms).or_default();
        entry.loose.add(&header);
        entry.tally.add(&header);
        if is_held {
            entry.tally.add_held(&header);
        }
        self.changes.note(slice_ms);
        self.recount_around(&displaced);
        Some(displaced)
    }

    /// Forgets the headers and summaries of some slices. Video stays on the books until
    /// [`Ledger::set_held`].
    pub fn expire(&mut self, slices: Range<u64>) {
        self.timeline.extract_within(slices.clone(), |_| true);
        self.entries.extract_if(slices, |_, _| true).for_each(drop);
    }

    /// As [`Timeline::extract`].
    pub fn extract(&mut self, is_chosen: impl Fn(&Header) -> bool) -> Vec<Signed<Header>> {
        let chosen = self.timeline.extract(is_chosen);
        self.recount_around(&chosen);
        chosen
    }

    /// Notes that a segment is on disk. A slice that is at rest needs [`Ledger::set_held`] first.
    pub fn hold(&mut self, slice_ms: u64, hash: Hash) {
        let held = self.held.entry(slice_ms).or_insert_with(|| Held::Some(Box::default()));
        let Held::Some(hashes) = held else { return };
        if hashes.insert(hash)
            && let Some(entry) = self.entries.get_mut(&slice_ms)
        {
            let headers = self.timeline.starting(slice_ms..self.grid.span_of(slice_ms).end);
            headers.filter(|it| it.hash == hash).for_each(|it| entry.tally.add_held(it));
            self.changes.note(slice_ms);
        }
    }

    /// Notes all that is on disk of a slice.
    pub fn set_held(&mut self, slice_ms: u64, hashes: HashSet<Hash>) {
        if hashes.is_empty() {
            self.held.remove(&slice_ms);
        } else {
            self.held.insert(slice_ms, Held::Some(hashes.into()));
        }
        self.recount(slice_ms);
    }

    /// Notes that a slice is *at rest*: on disk is all that the summary with this tag has.
    pub fn set_resting(&mut self, slice_ms: u64, tag: u64) {
        self.held.insert(slice_ms, Held::Whole(tag));
        self.recount(slice_ms);
    }

    /// The tag, if a slice is at rest.
    pub fn resting(&self, slice_ms: u64) -> Option<u64> {
        match self.held.get(&slice_ms)? {
            Held::Whole(tag) => Some(*tag),
            Held::Some(_) => None,
        }
    }

    /// Whether a segment is on disk. In a slice that is at rest, it is unless a loose header has it.
    pub fn holds(&self, start_ms: u64, hash: &Hash) -> bool {
        match self.held.get(&self.grid.slice_of(start_ms)) {
            Some(Held::Some(hashes)) => hashes.contains(hash),
            Some(Held::Whole(_)) => {
                self.timeline.get(start_ms).is_none_or(|it| it.hash != *hash || self.covers(it))
            }
            None => false,
        }
    }

    /// Whether a header's segment is among the hashes that are known to be on disk.
    fn lists(&self, header: &Header) -> bool {
        let held = self.held.get(&self.grid.slice_of(header.start_ms));
        matches!(held, Some(Held::Some(hashes)) if hashes.contains(&header.hash))
    }

    /// The slices with anything on disk, whether or not the timeline knows them.
    pub fn held_slices(&self) -> impl Iterator<Item = u64> {
        self.held.keys().copied()
    }

    /// Those of them that start within a span.
    pub fn held_within(&self, span: Range<u64>) -> impl DoubleEndedIterator<Item = u64> {
        self.held.range(ordered(span)).map(|(at, _)| *at)
    }

    /// Those of them that are not at rest.
    pub fn restless(&self) -> impl Iterator<Item = u64> {
        self.held.iter().filter(|(_, it)| matches!(it, Held::Some(_))).map(|(at, _)| *at)
    }

    /// The headers of a slice that are in the timeline.
    pub fn headers(&self, slice_ms: u64) -> impl Iterator<Item = &Signed<Header>> {
        self.timeline.starting(slice_ms..self.grid.span_of(slice_ms).end)
    }

    /// Those of them whose segments are not on disk.
    pub fn missing(&self, slice_ms: u64) -> impl Iterator<Item = &Signed<Header>> {
        let is_whole = self.tally(slice_ms).is_none_or(|it| it.is_whole());
        let headers = self.headers(slice_ms).take_while(move |_| !is_whole);
        headers.filter(|header| !self.holds(header.start_ms, &header.hash))
    }

    /// The sums of one slice, if it has segments.
    pub fn tally(&self, slice_ms: u64) -> Option<Tally> {
        self.entries.get(&slice_ms).map(|it| it.tally).filter(|it| it.segments > 0)
    }

    /// The slices that start within a span and have segments, oldest first.
    pub fn slices(&self, span: Range<u64>) -> impl DoubleEndedIterator<Item = (u64, Tally)> {
        let entries = self.entries.range(ordered(span)).filter(|(_, it)| it.tally.segments > 0);
        entries.map(|(at, entry)| (*at, entry.tally))
    }

    fn recount_around(&mut self, headers: &[Signed<Header>]) {
        let mut slices: Vec<u64> =
            headers.iter().map(|it| self.grid.slice_of(it.start_ms)).collect();
        slices.dedup();
        slices.into_iter().for_each(|slice_ms| self.recount(slice_ms));
    }

    fn recount(&mut self, slice_ms: u64) {
        if self.grid.slice_of(slice_ms) != slice_ms {
            return;
        }
        let mut entry = self.entries.remove(&slice_ms).unwrap_or_default();
        let (before, mut tally, mut loose) = (entry.tally, Tally::default(), Digest::default());
        if let Some(summary) = &entry.summary {
            (tally.segments, tally.bytes, tally.digest) =
                (summary.segments(), summary.bytes, summary.digest);
            if self.resting(slice_ms) == Some(summary.tag()) {
                (tally.held_segments, tally.held_bytes, tally.held_digest) =
                    (tally.segments, tally.bytes, tally.digest);
            }
        }
        for header in self.headers(slice_ms) {
            if !entry.covers(header) {
                loose.add(header);
                tally.add(header);
            }
            if self.lists(header) {
                tally.add_held(header);
            }
        }
        (entry.tally, entry.loose) = (tally, loose);
        if tally != before {
            self.changes.note(slice_ms);
        }
        if tally.segments > 0 || entry.summary.is_some() {
            self.entries.insert(slice_ms, entry);
        }
    }
}
