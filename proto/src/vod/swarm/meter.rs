//! Measures a link while it is in use.

use crate::basics::clock::Uptime;

/// What is measured fades by a factor of e in this much time of use.
const MEMORY_MS: f64 = 4000.0;

pub(super) struct Meter {
    bytes: f64,
    busy_ms: f64,
    at: Uptime,
}

impl Meter {
    /// Starts from a guess in bytes per millisecond, which soon counts for little.
    pub(super) fn new(rate: f64) -> Self {
        Self { bytes: rate * 200.0, busy_ms: 200.0, at: Uptime(0) }
    }

    /// Passes the time since the last call.
    pub(super) fn advance(&mut self, was_busy: bool, now: Uptime) {
        let elapsed_ms = now.since(std::mem::replace(&mut self.at, now)) as f64;
        if was_busy {
            let fade = (-elapsed_ms / MEMORY_MS).exp();
            (self.bytes, self.busy_ms) =
                (self.bytes * fade, self.busy_ms * fade + MEMORY_MS * (1.0 - fade));
        }
    }

    pub(super) fn count(&mut self, bytes: u32) {
        self.bytes += f64::from(bytes);
    }

    /// Bytes per millisecond.
    pub(super) fn rate(&self) -> f64 {
        (self.bytes / self.busy_ms).max(1.0)
    }
}
