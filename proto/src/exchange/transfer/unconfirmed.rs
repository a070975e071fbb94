//! Bounds the answers that are on their way on one stream. What TCP has taken cannot be called back,
//! so a follower whose link turns slow would otherwise wait for seconds of video that it has cancelled.

use std::collections::VecDeque;

use crate::basics::clock::Uptime;

/// How many may be on their way: at least, at first, and at most, which is 3 s of live parts.
const LIMITS: [usize; 3] = [3, 6, 16];
/// An answer has stood in a queue if it took this much longer than the quickest.
const QUEUE_MS: u64 = 600;

/// When each answer went that the peer has yet to confirm.
pub struct Unconfirmed {
    sent: VecDeque<Uptime>,
    limit: usize,
    quickest_ms: u64,
}

impl Default for Unconfirmed {
    fn default() -> Self {
        Self { sent: VecDeque::new(), limit: LIMITS[1], quickest_ms: u64::MAX }
    }
}

impl Unconfirmed {
    /// Whether another answer may go.
    pub fn has_room(&self) -> bool {
        self.sent.len() < self.limit
    }

    /// Notes that one goes.
    pub fn note_sent(&mut self, now: Uptime) {
        self.sent.push_back(now);
    }

    /// How long the oldest answer took, if there is one.
    pub fn confirm(&mut self, now: Uptime) -> Option<u64> {
        let took_ms = now.since(self.sent.pop_front()?);
        self.quickest_ms = self.quickest_ms.min(took_ms);
        let is_late = took_ms - self.quickest_ms > QUEUE_MS;
        let limit = if is_late { self.sent.len() } else { self.limit + 1 };
        self.limit = limit.clamp(LIMITS[0], LIMITS[2]);
        Some(took_ms)
    }
}
