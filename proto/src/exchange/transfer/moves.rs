//! When an answer counts as stalled. It is late when nothing comes, and not when it is slow.

use crate::basics::clock::Uptime;

/// A request may wait this many times its patience behind the same peer's other answers.
const QUEUED: u64 = 4;
/// Less than this is a peer that keeps a request alive and never ends it.
const SLOWEST_BYTES_PER_MS: u64 = 1;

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
}
