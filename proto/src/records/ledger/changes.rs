//! Remembers how far back things have changed, so that nobody has to look at every slice.

use std::collections::VecDeque;

const MARKS: usize = 32;

/// The slices that have changed. Any number of readers can each keep a place in it.
#[derive(Debug, Default)]
pub struct Changes {
    count: u64,
    /// The number and the slice of some changes. Both rise.
    marks: VecDeque<(u64, u64)>,
}

impl Changes {
    /// Notes a change to a slice, and perhaps to later ones.
    pub fn note(&mut self, slice_ms: u64) {
        self.count += 1;
        while self.marks.pop_back_if(|(_, at)| *at >= slice_ms).is_some() {}
        self.marks.push_back((self.count, slice_ms));
        if self.marks.len() > MARKS
            && let Some((_, earliest_ms)) = self.marks.pop_front()
        {
            self.marks[0].1 = earliest_ms;
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// The earliest slice that may have changed since a reader's place, which moves to the present.
    pub fn since(&self, place: &mut u64) -> Option<u64> {
        let seen = std::mem::replace(place, self.count);
        self.marks.iter().find(|(number, _)| *number > seen).map(|(_, slice_ms)| *slice_ms)
    }
}
