//! Gives decode times to frames that come with only the time at which they are shown, as over RTP.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
};

use super::SECOND;

/// So many frames, or so long, are held at the start, to see how far they are out of order.
const OPENING_FRAMES: usize = 9;
const OPENING_TICKS: u64 = SECOND / 2;
const DEEPEST: usize = 16;
/// A longer step back is a new start of the clock.
const JUMP_TICKS: u64 = 2 * SECOND;

/// A frame is decoded when the one that is `depth` places before it in the order of showing is shown.
pub struct DecodeTimes<T> {
    held: VecDeque<(u64, T)>,
    depth: Option<usize>,
    /// Times of showing that no frame has as its decode time yet.
    spare: BinaryHeap<Reverse<u64>>,
    last: Option<u64>,
}

impl<T> Default for DecodeTimes<T> {
    fn default() -> Self {
        Self { held: VecDeque::new(), depth: None, spare: BinaryHeap::new(), last: None }
    }
}

impl<T> DecodeTimes<T> {
    /// Takes a frame. Returns those that are ready, each with its decode time and its delay.
    pub fn push(&mut self, shown: u64, frame: T) -> Vec<(u64, u64, T)> {
        if self.last.is_some_and(|last| last > shown + JUMP_TICKS) {
            *self = Self::default();
        }
        self.held.push_back((shown, frame));
        let span = self.held.front().map_or(0, |(first, _)| first.abs_diff(shown));
        if self.depth.is_none() && self.held.len() < OPENING_FRAMES && span < OPENING_TICKS {
            return Vec::new();
        }
        self.finish()
    }

    /// Returns all that is held.
    pub fn finish(&mut self) -> Vec<(u64, u64, T)> {
        if self.depth.is_none() {
            let times: Vec<u64> = self.held.iter().map(|(shown, _)| *shown).collect();
            let overtaken = |at: usize| times[..at].iter().filter(|it| **it > times[at]).count();
            let depth = (0..times.len()).map(overtaken).max().unwrap_or(0);
            let (first, last) =
                (times.iter().min().unwrap_or(&0), times.iter().max().unwrap_or(&0));
            let step = (last - first) / times.len().max(1) as u64;
            self.spare.extend(
                (1..=depth as u64).map(|count| Reverse(first.saturating_sub(count * step))),
            );
            self.depth = Some(depth);
        }
        std::mem::take(&mut self.held)
            .into_iter()
            .map(|(shown, frame)| {
                let time = self.decode_time(shown);
                (time, shown.saturating_sub(time), frame)
            })
            .collect()
    }

    fn decode_time(&mut self, shown: u64) -> u64 {
        self.spare.push(Reverse(shown));
        let is_late = |last: &u64| self.spare.peek().is_some_and(|it| it.0 <= *last);
        let time = match self.last.filter(is_late) {
            // Frames are further out of order than at the start, so one more time is kept back.
            Some(last) if self.spare.len() <= DEEPEST && shown < last => last + 1,
            late => self.spare.pop().map_or(shown, |it| it.0).max(late.map_or(0, |last| last + 1)),
        };
        *self.last.insert(time)
    }
}
