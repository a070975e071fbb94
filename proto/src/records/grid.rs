//! Where a channel's slices begin and end.
//!
//! A slice's key follows from its start, so the slices of the past never change. When a window is
//! widened, longer slices begin at a signed time in the future.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::basics::limits::{SLICE_MS, TIME_MS};

/// The usual lengths of a slice, in seconds.
const LENGTHS_S: [u64; 8] = [30, 60, 120, 300, 600, 1200, 1800, 3600];
/// A window has no more slices than this, unless they are of the longest kind.
const USUAL_SLICES: u64 = 4500;
/// Each length is at least twice the one before, so there cannot be more.
const ERAS: usize = 12;

/// The length of a slice that suits a window.
pub fn slice_for(window_ms: u64) -> u64 {
    let mut lengths = LENGTHS_S.into_iter().map(|seconds| seconds * 1000);
    lengths.find(|slice_ms| window_ms / slice_ms <= USUAL_SLICES).unwrap_or(SLICE_MS)
}

/// Up to a time, slices had another length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Era {
    pub until_ms: u64,
    pub slice_ms: u64,
}

/// The slices of one channel, over all time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grid {
    pub(super) eras: Vec<Era>,
    /// Their length after the last era.
    pub(super) slice_ms: u64,
}

impl Grid {
    /// Slices that all have one length.
    pub fn even(slice_ms: u64) -> Self {
        Self { eras: Vec::new(), slice_ms }
    }

    /// The slice that a time falls in.
    pub fn span_of(&self, time_ms: u64) -> Range<u64> {
        let era = self.eras.iter().find(|era| time_ms < era.until_ms);
        let slice_ms = era.map_or(self.slice_ms, |era| era.slice_ms).max(1);
        let start_ms = time_ms - time_ms % slice_ms;
        start_ms..start_ms.saturating_add(slice_ms)
    }

    /// The start of that slice.
    pub fn slice_of(&self, time_ms: u64) -> u64 {
        self.span_of(time_ms).start
    }

    /// The whole slices that cover a span.
    pub fn cover(&self, span: Range<u64>) -> Range<u64> {
        self.slice_of(span.start)..self.span_of(span.end.saturating_sub(1).max(span.start)).end
    }

    /// Whether slices have had this length.
    pub fn had(&self, slice_ms: u64) -> bool {
        self.eras.iter().any(|era| era.slice_ms == slice_ms)
    }

    /// The length that the channel began with.
    pub(super) fn first_ms(&self) -> u64 {
        self.eras.first().map_or(self.slice_ms, |era| era.slice_ms)
    }

    /// Each length divides the next, and each era ends where a longer slice begins. So a slice of
    /// any era lies within one slice of a later length.
    pub(super) fn is_sound(&self) -> bool {
        let next = self.eras.iter().skip(1).map(|era| era.slice_ms).chain([self.slice_ms]);
        self.eras.len() <= ERAS
            && self.eras.is_sorted_by_key(|era| era.until_ms)
            && self.eras.iter().zip(next).all(|(era, next_ms)| {
                (1000..next_ms).contains(&era.slice_ms)
                    && next_ms.is_multiple_of(era.slice_ms)
                    && era.until_ms.is_multiple_of(next_ms)
                    && era.until_ms <= TIME_MS
            })
    }

    /// The multiple of the present length that is nearest to what suits a window.
    pub(super) fn length_for(&self, window_ms: u64) -> u64 {
        let times = slice_for(window_ms).div_ceil(self.slice_ms).min(SLICE_MS / self.slice_ms);
        self.slice_ms * times.max(1)
    }

    /// Lets longer slices begin at a time, or as soon after it as one can.
    pub(super) fn lengthen(&mut self, slice_ms: u64, from_ms: u64) {
        let from_ms = from_ms.max(self.eras.last().map_or(0, |era| era.until_ms));
        let until_ms = from_ms.min(TIME_MS).next_multiple_of(slice_ms);
        self.eras.push(Era { until_ms, slice_ms: std::mem::replace(&mut self.slice_ms, slice_ms) });
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    const DAY: u64 = 86_400_000;

    #[test]
    fn the_length_follows_the_window() {
        let minutes =
            [DAY / 12, DAY, 7 * DAY, 90 * DAY, 400 * DAY].map(|it| slice_for(it) / 30_000);
        assert_eq!(minutes, [1, 1, 10, 60, 120]);
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn slices_follow_each_other_and_those_of_the_past_stay(
            first_ms in 1000..100_000u64, days in 15..100u64, from_ms in 0..DAY, time_ms in 0..2 * DAY,
        ) {
            let (before, mut grid) = (Grid::even(first_ms), Grid::even(first_ms));
            for window_ms in [days * DAY, 400 * DAY] {
                let slice_ms = grid.length_for(window_ms);
                if slice_ms > grid.slice_ms {
                    grid.lengthen(slice_ms, from_ms);
                }
            }
            let span = grid.span_of(time_ms);
            prop_assert!(grid.is_sound() && span.contains(&time_ms));
            prop_assert_eq!(grid.span_of(span.end - 1), span.clone());
            prop_assert_eq!(grid.slice_of(span.end), span.end);
            prop_assert!(time_ms >= from_ms || span == before.span_of(time_ms));
        }
    }
}
