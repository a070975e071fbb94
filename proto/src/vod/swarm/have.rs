//! A set of numbers, as runs.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Runs past this many are not told to peers.
const TOLD_RUNS: usize = 2048;

/// The pieces that a peer has. One from a peer may be out of order, which harms only that peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Have(Vec<Range<u32>>);

impl Have {
    /// Whether all of these are in it.
    pub fn covers(&self, numbers: Range<u32>) -> bool {
        let run = self.0.get(self.0.partition_point(|run| run.end <= numbers.start));
        numbers.is_empty()
            || run.is_some_and(|run| run.start <= numbers.start && numbers.end <= run.end)
    }

    /// Whether a number is in it.
    pub fn contains(&self, number: u32) -> bool {
        self.covers(number..number.saturating_add(1))
    }

    /// Adds numbers.
    pub fn insert(&mut self, numbers: Range<u32>) {
        if !numbers.is_empty() {
            let touched = self.0.partition_point(|run| run.end < numbers.start)
                ..self.0.partition_point(|run| run.start <= numbers.end);
            let widen =
                |all: Range<u32>, run: &Range<u32>| all.start.min(run.start)..all.end.max(run.end);
            let merged = self.0[touched.clone()].iter().fold(numbers, widen);
            self.0.splice(touched, [merged]);
        }
    }

    /// Takes numbers out.
    pub fn remove(&mut self, numbers: Range<u32>) {
        let parts = |run: Range<u32>| {
            [run.start..run.end.min(numbers.start), run.start.max(numbers.end)..run.end]
        };
        if !numbers.is_empty() {
            self.0 = self.0.drain(..).flat_map(parts).filter(|run| !run.is_empty()).collect();
        }
    }

    /// Whether nothing is in it.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// As much of it as peers are told.
    pub fn told(&self) -> Self {
        Self(self.0.iter().take(TOLD_RUNS).cloned().collect())
    }
}
