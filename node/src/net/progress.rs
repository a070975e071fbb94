//! Deadlines that follow progress. A request is late when nothing comes, and not when it is slow.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use hindcast_proto::clock::Uptime;
use parking_lot::Mutex;

use crate::clock::uptime;

/// A request may wait this many times its patience behind the same peer's other answers.
const QUEUED: u64 = 4;
/// Less than this is a peer that keeps a request alive and never ends it.
const SLOWEST_BYTES_PER_MS: u64 = 1;

/// When a byte last came from one peer, on any stream.
#[derive(Clone, Default)]
pub(crate) struct Heard(Arc<AtomicU64>);

impl Heard {
    pub(super) fn note(&self, now: Uptime) {
        self.0.store(now.0, Relaxed);
    }

    pub(crate) fn at(&self) -> Uptime {
        Uptime(self.0.load(Relaxed))
    }
}

/// How far one answer has got.
#[derive(Clone, Copy)]
pub(crate) struct Moves {
    pub asked_at: Uptime,
    pub first_at: Option<Uptime>,
    /// When it last moved, or else was asked for.
    pub last_at: Uptime,
    pub bytes: usize,
}

impl Moves {
    fn new(now: Uptime) -> Self {
        Self { asked_at: now, first_at: None, last_at: now, bytes: 0 }
    }

    /// When it counts as stalled, unless more comes.
    pub(crate) fn due(&self, patience_ms: u64, heard_at: Uptime) -> Uptime {
        let queued_ms = heard_at.since(self.last_at).min((QUEUED - 1) * patience_ms);
        let trickled_ms = QUEUED * patience_ms + self.bytes as u64 / SLOWEST_BYTES_PER_MS;
        Uptime((self.last_at.0 + queued_ms + patience_ms).min(self.asked_at.0 + trickled_ms))
    }
}

/// Lets others watch an answer come.
#[derive(Clone)]
pub(crate) struct Progress(Arc<Mutex<Moves>>);

impl Default for Progress {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Moves::new(uptime()))))
    }
}

impl Progress {
    pub(crate) fn moves(&self) -> Moves {
        *self.0.lock()
    }

    pub(super) fn restart(&self) {
        *self.0.lock() = Moves::new(uptime());
    }

    pub(super) fn add(&self, bytes: usize, now: Uptime) {
        let mut moves = self.0.lock();
        (moves.first_at, moves.last_at) = (moves.first_at.or(Some(now)), now);
        moves.bytes += bytes;
    }

    /// Returns once the answer has stalled.
    pub(super) async fn stalled(&self, patience: Duration, heard: &Heard) {
        let due = || self.moves().due(patience.as_millis() as u64, heard.at());
        while let left_ms @ 1.. = due().since(uptime()) {
            tokio::time::sleep(Duration::from_millis(left_ms)).await;
        }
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
