//! The latest parts of a channel.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{Mark, Part};
use crate::basics::{
    clock::Uptime,
    limits::{PART_BYTES, SEGMENT_BYTES},
};

/// A segment's parts stay this long after its last, for followers that are a little behind.
const KEPT_MS: u64 = 4000;
/// The open segment's stay whatever their age, within these.
const MOST_BYTES: usize = SEGMENT_BYTES as usize + PART_BYTES;
const MOST_PARTS: usize = 1024;
/// One answer holds parts until it has this much.
const ANSWER_BYTES: usize = PART_BYTES;

/// An unbroken run of verified parts, from the first of a segment on.
#[derive(Default)]
pub struct Log {
    parts: VecDeque<(Part, Uptime)>,
    bytes: usize,
}

impl Log {
    /// The place of the newest part.
    pub fn mark(&self) -> Option<Mark> {
        self.parts.back().map(|(part, _)| part.label.mark)
    }

    /// All its parts, oldest first.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.from(0)
    }

    /// The time that the parts reach, or 0.
    pub fn end_ms(&self) -> u64 {
        self.parts.back().map_or(0, |(part, _)| part.label.span.end)
    }

    fn is_next(&self, part: &Part) -> bool {
        self.mark().is_some_and(|last| part.label.mark == Mark { number: last.number + 1, ..last })
    }

    /// Adds the next part, or starts anew at a later segment. Returns whether it did either.
    pub fn push(&mut self, part: Part, now: Uptime) -> bool {
        if !self.is_next(&part) {
            if !part.label.is_first || Some(part.label.mark) <= self.mark() {
                return false;
            }
            *self = Self::default();
        }
        self.bytes += part.bytes.len();
        self.parts.push_back((part, now));
        while let Some(second) = self.firsts().nth(1)
            && (now.since(self.parts[second - 1].1) > KEPT_MS || self.is_overfull())
        {
            self.bytes -= self.parts.drain(..second).map(|(it, _)| it.bytes.len()).sum::<usize>();
        }
        if self.is_overfull() {
            *self = Self::default();
        }
        true
    }

    fn is_overfull(&self) -> bool {
        self.bytes > MOST_BYTES || self.parts.len() > MOST_PARTS
    }

    /// Where each segment's parts begin.
    fn firsts(&self) -> impl DoubleEndedIterator<Item = usize> + use<> {
        let firsts = self.parts.iter().enumerate().filter(|(_, (part, _))| part.label.is_first);
        firsts.map(|(at, _)| at).collect::<Vec<_>>().into_iter()
    }

    fn from(&self, at: usize) -> impl Iterator<Item = &Part> {
        self.parts.iter().skip(at).map(|(part, _)| part)
    }

    /// Where the part after a mark is, or will be.
    fn position_after(&self, mark: Mark) -> Option<usize> {
        let oldest = self.parts.front()?.0.label.mark;
        let at = mark.number.saturating_add(1).checked_sub(oldest.number)?;
        usize::try_from(at).ok().filter(|_| mark.term == oldest.term)
    }

    /// The part that comes directly after a mark.
    pub fn next(&self, mark: Mark) -> Option<&Part> {
        self.from(self.position_after(mark)?).next()
    }

    /// What to send a follower that has got to a mark. One that is new, or too far behind, starts
    /// with the newest segment.
    pub fn answer(&self, after: Option<Mark>) -> Vec<Part> {
        let newest = || self.firsts().next_back().filter(|_| after < self.mark());
        let Some(at) = after.and_then(|mark| self.position_after(mark)).or_else(newest) else {
            return Vec::new();
        };
        let mut bytes = 0;
        let fits = |part: &&Part| {
            bytes += part.bytes.len();
            bytes - part.bytes.len() < ANSWER_BYTES
        };
        self.from(at).take_while(fits).cloned().collect()
    }

    /// The bytes of all the parts of a part's segment, up to and with it, if it can be added now.
    pub fn segment_with(&self, part: &Part) -> Option<Vec<Bytes>> {
        let start = match part.label.is_first {
            true => self.parts.len(),
            false => self.firsts().next_back().filter(|_| self.is_next(part))?,
        };
        Some(self.from(start).chain([part]).map(|part| part.bytes.clone()).collect())
    }

    /// The first part of the segment that starts at a time, if it was signed early.
    pub fn opening(&self, start_ms: u64) -> Option<&Part> {
        self.from(0).find(|Part { label, .. }| {
            label.is_first && label.is_early && label.span.start == start_ms
        })
    }

    /// The start of the newest segment, if it comes in early parts and a player can begin with it.
    pub fn edge_ms(&self) -> Option<u64> {
        let label = &self.from(self.firsts().next_back()?).next()?.label;
        (label.is_early && label.independent).then_some(label.span.start)
    }
}
