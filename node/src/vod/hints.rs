//! Wakes the tasks that keep entries in step with peers.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(super) const HINTS: usize = 1024;

/// Which peers have news, and whether this node has some for them.
#[derive(Default)]
pub(crate) struct Hints {
    pub(super) hinted: Mutex<HashSet<PeerId>>,
    pub(super) is_untold: AtomicBool,
    pub(super) has_come: Notify,
}

impl Hints {
    pub(crate) fn hint(&self, peer: PeerId) {
        let mut hinted = self.hinted.lock();
        if hinted.len() < HINTS {
            hinted.insert(peer);
        }
    }

    pub(super) fn announce(&self) {
        self.is_untold.store(true, Relaxed);
        self.stir();
    }

    /// Has the slow work done now.
    pub(crate) fn stir(&self) {
        self.has_come.notify_one();
    }
}
