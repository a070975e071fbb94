//! A timeline together with which of its segments one node holds.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
};

use super::{channel::Settings, header::Header, timeline::Timeline};
use crate::basics::{
    id::{self, Hash},
    signed::Signed,
};

/// Sums over the segments of one slice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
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
        self.held_segments == self.segments
    }
}

/// What exists, and what one node has of it.
///
/// Video is held by slice and hash, not by header. When a standby source signs the same bytes
/// again, nothing has to move.
#[derive(Debug)]
pub struct Ledger {
    settings: Settings,
    timeline: Timeline,
    held: BTreeMap<u64, HashSet<Hash>>,
    tallies: BTreeMap<u64, Tally>,
}

impl Ledger {
    /// An empty ledger. Only the slice length of `settings` counts.
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            timeline: Timeline::default(),
            held: BTreeMap::new(),
            tallies: BTreeMap::new(),
        }
    }

    /// The timeline.
    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    /// As [`Timeline::insert`].
    pub fn insert(&mut self, header: Signed<Header>) -> Option<Vec<Signed<Header>>> {
        let start_ms = header.start_ms;
        let displaced = self.timeline.insert(header)?;
        for start_ms in displaced.iter().map(|header| header.start_ms).chain([start_ms]) {
            self.recount(self.settings.slice_of(start_ms));
        }
        Some(displaced)
    }

    /// Forgets the headers before a time. Video stays on the books until [`Ledger::set_held`].
    pub fn expire(&mut self, horizon_ms: u64) {
        self.timeline.expire(horizon_ms);
        self.tallies = self.tallies.split_off(&horizon_ms);
    }

    /// As [`Timeline::extract`].
    pub fn extract(&mut self, is_chosen: impl Fn(&Header) -> bool) -> Vec<Signed<Header>> {
        let chosen = self.timeline.extract(is_chosen);
        chosen.iter().for_each(|header| self.recount(self.settings.slice_of(header.start_ms)));
        chosen
    }

    /// Notes that a segment is on disk.
    pub fn hold(&mut self, slice_ms: u64, hash: Hash) {
        self.held.entry(slice_ms).or_default().insert(hash);
        self.recount(slice_ms);
    }

    /// Notes all that is on disk of a slice.
    pub fn set_held(&mut self, slice_ms: u64, hashes: HashSet<Hash>) {
        if hashes.is_empty() {
            self.held.remove(&slice_ms);
        } else {
            self.held.insert(slice_ms, hashes);
        }
        self.recount(slice_ms);
    }

    /// Whether a segment is on disk.
    pub fn holds(&self, start_ms: u64, hash: &Hash) -> bool {
        self.held.get(&self.settings.slice_of(start_ms)).is_some_and(|held| held.contains(hash))
    }

    /// The slices with anything on disk, whether or not the timeline knows them.
    pub fn held_slices(&self) -> impl Iterator<Item = u64> {
        self.held.keys().copied()
    }

    /// The headers of a slice.
    pub fn headers(&self, slice_ms: u64) -> impl Iterator<Item = &Signed<Header>> {
        self.timeline.starting(slice_ms..slice_ms.saturating_add(self.settings.slice_ms))
    }

    /// The headers of a slice whose segments are not on disk.
    pub fn missing(&self, slice_ms: u64) -> impl Iterator<Item = &Signed<Header>> {
        self.headers(slice_ms).filter(|header| !self.holds(header.start_ms, &header.hash))
    }

    /// The sums of one slice, if it has segments.
    pub fn tally(&self, slice_ms: u64) -> Option<Tally> {
        self.tallies.get(&slice_ms).copied()
    }

    /// The slices that start within a span and have segments, oldest first.
    pub fn slices(&self, span: Range<u64>) -> impl DoubleEndedIterator<Item = (u64, Tally)> {
        self.tallies.range(span.start..span.end.max(span.start)).map(|(at, tally)| (*at, *tally))
    }

    fn recount(&mut self, slice_ms: u64) {
        let mut tally = Tally::default();
        for header in self.headers(slice_ms) {
            let (bytes, digest) = (u64::from(header.size), id::prefix(&header.hash.0));
            tally.segments += 1;
            tally.bytes += bytes;
            tally.digest = tally.digest.wrapping_add(digest);
            if self.holds(header.start_ms, &header.hash) {
                tally.held_segments += 1;
                tally.held_bytes += bytes;
                tally.held_digest = tally.held_digest.wrapping_add(digest);
            }
        }
        if tally.segments == 0 {
            self.tallies.remove(&slice_ms);
        } else {
            self.tallies.insert(slice_ms, tally);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{header, plain, sign};

    #[test]
    fn video_stays_held_when_its_header_is_signed_again_but_not_when_it_differs() {
        let mut ledger = Ledger::new(Settings::default());
        ledger.insert(header(0, 2000, 1));
        assert_eq!(ledger.missing(0).count(), 1);
        ledger.hold(0, plain(0, 2000, 1).hash);
        ledger.insert(sign(Header { start_ms: 7, ..plain(0, 2000, 2) }));
        assert!(ledger.tally(0).unwrap().is_whole());
        ledger.insert(header(9, 2000, 3));
        assert!(!ledger.tally(0).unwrap().is_whole());
    }
}
