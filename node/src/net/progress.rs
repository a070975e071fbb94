//! Watches answers come, so that their deadlines can follow their progress.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use hindcast_proto::{basics::clock::Uptime, exchange::transfer::Moves};
use parking_lot::Mutex;

use crate::base::clock::uptime;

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
