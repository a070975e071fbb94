//! Where one player is, and when it must have its next unit.
//!
//! Players read as far ahead as they can, and say nothing of what they show. So a unit is held
//! back until it has every layer, or until the player would run out without it.

use super::Picker;
use crate::basics::clock::Uptime;

/// A unit goes out this long before the player is through with the last.
const LEAD_MS: u64 = 1000;
/// After a seek, upper layers are awaited for this long.
const START_MS: u64 = 1000;
/// However much a player has in hand, it is kept waiting for upper layers no longer than this.
const LONGEST_HOLD_MS: u64 = 8000;
/// On a link with less than this many times the base rate, playing starts with a unit in hand.
const AMPLE: f64 = 4.0;

/// What the picker needs to know of a player.
pub(super) struct Outlook {
    pub unit: usize,
    pub due_in_ms: u64,
    pub is_paused: bool,
    /// The layers of the last unit, and the most that are wanted.
    pub played: usize,
    pub layers: usize,
}

/// One player.
#[derive(Debug)]
pub struct Playhead {
    layers: usize,
    next: usize,
    due: Uptime,
    /// When the player asked for the next unit, if it has.
    asked_at: Option<Uptime>,
    /// The layers of the last unit; 0 after a seek.
    played: usize,
}

impl Playhead {
    /// A player that wants no more than these layers, and is about to start.
    pub fn new(layers: usize, now: Uptime) -> Self {
        Self { layers, next: 0, due: Uptime(now.0 + START_MS), asked_at: None, played: 0 }
    }

    /// The unit that it is to get next.
    pub fn next(&self) -> usize {
        self.next
    }

    /// The layers of the last unit that it got, or 0 after a seek.
    pub fn played(&self) -> usize {
        self.played
    }

    /// Whether it has not come for a unit that it should need by now.
    pub fn is_paused(&self, now: Uptime) -> bool {
        self.asked_at.is_none() && now.since(self.due) > LEAD_MS
    }

    /// Notes that the player asks for a unit. Any but the next is a seek.
    pub fn ask(&mut self, unit: usize, now: Uptime) {
        if unit != self.next {
            *self = Self { next: unit, ..Self::new(self.layers, now) };
        }
        if self.asked_at.is_none() {
            (self.asked_at, self.due) = (Some(now), self.due.max(now));
        }
    }

    /// Notes that the player no longer waits for the unit that it asked for.
    pub fn abandon(&mut self) {
        self.asked_at = None;
    }

    /// If the unit that was asked for should go out now, moves on and returns its layers.
    pub fn take(&mut self, picker: &Picker, now: Uptime) -> Option<usize> {
        let (layout, asked_at) = (picker.layout(), self.asked_at?);
        let layers = picker.layers_at_hand(self.next).min(self.layers);
        let is_due = now >= self.due || now.since(asked_at) >= LONGEST_HOLD_MS;
        let after = layout.cell(self.next + 1, 0);
        let is_too_soon = self.played == 0
            && picker.rate() < AMPLE * layout.rate(1)
            && !picker.have().covers(after.clone())
            && picker.can_get(after);
        let may_grow = || layers < self.layers && picker.can_get(layout.cell(self.next, layers));
        if layers == 0 || is_too_soon || !is_due && may_grow() {
            return None;
        }
        let duration_ms = layout.start_ms(self.next + 1) - layout.start_ms(self.next);
        let start_ms =
            now.0.saturating_sub(LEAD_MS).max(if self.played == 0 { 0 } else { self.due.0 });
        (self.next, self.due) = (self.next + 1, Uptime(start_ms + duration_ms));
        (self.asked_at, self.played) = (None, layers);
        Some(layers)
    }

    pub(super) fn outlook(&self, now: Uptime) -> Outlook {
        let Self { next: unit, layers, played, .. } = *self;
        let due = self.asked_at.map_or(self.due, |at| self.due.min(Uptime(at.0 + LONGEST_HOLD_MS)));
        Outlook { unit, due_in_ms: due.since(now), is_paused: self.is_paused(now), played, layers }
    }
}
