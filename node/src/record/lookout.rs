//! Spares a task that looks after slices from visiting the old ones while nothing happens to them.

use std::time::Duration;

use tokio::time::Instant;

use super::live_from;
use crate::channel::State;

/// All slices are visited this often, for whatever changes with time alone.
const ROUND: Duration = Duration::from_secs(20);

pub(super) struct Lookout {
    place: u64,
    from_ms: u64,
    all_at: Instant,
}

impl Lookout {
    pub(super) fn new() -> Self {
        Self { place: 0, from_ms: 0, all_at: Instant::now() + ROUND }
    }

    /// The first slice to visit now. Later visits begin at the newest, unless told otherwise.
    pub(super) fn visit(&mut self, state: &State) -> u64 {
        if Instant::now() >= self.all_at {
            (self.from_ms, self.all_at) = (0, Instant::now() + ROUND);
        }
        let newest_ms = state.slice_of(live_from(state).saturating_sub(1));
        let from_ms = std::mem::replace(&mut self.from_ms, newest_ms).min(newest_ms);
        state.ledger.changes.since(&mut self.place).map_or(from_ms, |it| it.min(from_ms))
    }

    /// Has the next visit take in a slice.
    pub(super) fn come_back(&mut self, slice_ms: u64) {
        self.from_ms = self.from_ms.min(slice_ms);
    }
}
