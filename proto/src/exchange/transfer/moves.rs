//! When an answer counts as stalled. It is late when nothing comes, and not when it is slow.

use crate::basics::clock::Uptime;

/// A request may wait this many times its patience behind the same peer's other answers.
const QUEUED: u64 = 4;
/// Less than this is a peer that keeps a request alive and never ends it.
const SLOWEST_BYTES_PER_MS: u64 = 1;
/// A range drags once it has taken this many times as long as another holder's do, and this long.
const DRAG: u64 = 4;
const DRAG_MS: u64 = 1000;

/// How far one answer has got.
#[derive(Clone, Copy)]
pub struct Moves {
    /// When the request went out.
    pub asked_at: Uptime,
    /// When its first byte came.
    pub first_at: Option<Uptime>,
    /// When it last moved, or else was asked for.
    pub last_at: Uptime,
    /// How much has come.
    pub bytes: usize,
}

impl Moves {
    /// An answer that has just been asked for.
    pub fn new(now: Uptime) -> Self {
        Self { asked_at: now, first_at: None, last_at: now, bytes: 0 }
    }

    /// When it counts as stalled, unless more comes.
    pub fn due(&self, patience_ms: u64, heard_at: Uptime) -> Uptime {
        let queued_ms = heard_at.since(self.last_at).min((QUEUED - 1) * patience_ms);
        let trickled_ms = QUEUED * patience_ms + self.bytes as u64 / SLOWEST_BYTES_PER_MS;
        Uptime((self.last_at.0 + queued_ms + patience_ms).min(self.asked_at.0 + trickled_ms))
    }

    /// Whether a range of this size is so slow that a holder whose ranges take `other_ms` would
    /// bring all of it before this one brings the rest.
    pub fn drags(&self, size: usize, other_ms: u64, now: Uptime) -> bool {
        let (took_ms, left) = (now.since(self.asked_at), size.saturating_sub(self.bytes));
        let left_ms =
            (took_ms * left as u64 / self.bytes.max(1) as u64).max(now.since(self.last_at));
        took_ms > DRAG_MS.max(DRAG * other_ms) && left_ms > other_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_moves_with_the_answer_and_a_little_with_the_peers_others() {
        let due = |last_ms, bytes, heard_ms| {
            let moves = Moves { last_at: Uptime(last_ms), bytes, ..Moves::new(Uptime(0)) };
            moves.due(1000, Uptime(heard_ms)).0
        };
        assert_eq!(due(0, 0, 0), 1000);
        assert_eq!(due(60_000, 500_000, 60_000), 61_000, "it is slow, but it moves");
        assert_eq!((due(0, 0, 700), due(0, 0, 60_000)), (1700, 4000), "it waits its turn");
        assert_eq!(due(60_000, 60, 60_000), 4060, "a byte a second");
    }

    #[test]
    fn a_slow_range_is_left_to_another_holder_unless_it_is_about_to_end() {
        let drags = |bytes, last_ms, other_ms| {
            let moves = Moves { last_at: Uptime(last_ms), bytes, ..Moves::new(Uptime(0)) };
            moves.drags(100_000, other_ms, Uptime(2000))
        };
        assert!(drags(50_000, 2000, 200));
        assert!(!drags(50_000, 2000, 600), "the other is not much faster");
        assert!(!drags(95_000, 2000, 200), "the rest comes sooner");
        assert!(drags(95_000, 1700, 200), "the rest has stopped coming");
    }
}
