//! What holds and erasures mean for the timeline.

use hindcast_proto::{
    basics::spans::{self, Span},
    records::order::Order,
};

use super::State;

impl State {
    /// The slices that the holds keep, as a set of times.
    pub(super) fn slices_under_holds(&self) -> Vec<Span> {
        spans::join(self.rulings.holds().map(|(_, span)| self.ledger.grid().cover(span)), 0)
    }

    pub(crate) fn is_held(&self, time_ms: u64) -> bool {
        spans::within(&self.held, time_ms..time_ms.saturating_add(1)).next().is_some()
    }

    /// Whether video of a time belongs in the timeline.
    pub(crate) fn plays(&self, time_ms: u64) -> bool {
        time_ms >= self.window_start_ms || self.is_held(time_ms)
    }

    /// No video before this does.
    pub(crate) fn floor_ms(&self) -> u64 {
        self.held.first().map_or(u64::MAX, |it| it.start).min(self.window_start_ms)
    }

    /// The times before one that no hold keeps.
    pub(crate) fn unheld_before(&self, time_ms: u64) -> Vec<Span> {
        spans::around(&self.held, 0..time_ms)
    }

    pub(crate) fn is_deleted(&self) -> bool {
        self.rulings.is_deleted()
    }

    /// Signs an order, if this node has the key. Returns false if the channel has too many.
    pub(crate) fn give(&mut self, order: Order) -> bool {
        let is_given =
            self.key.as_ref().is_some_and(|key| self.rulings.give(key, &self.descriptor, order));
        self.apply_rulings();
        is_given
    }
}
