//! Measures a node's link while video is waited for without a break.

use std::collections::VecDeque;

use crate::basics::clock::Uptime;

/// A pause is a player asking for its next segment if it is no longer than the first of these. After a
/// long wait it may be a third of that wait, up to the second.
const BREAK_MS: [u64; 2] = [300, 1500];
/// The rate is that of at least the first of these, and about the second at most.
const SPAN_MS: [u64; 2] = [4000, 10_000];
const STEP_MS: u64 = 500;
/// Less than this is no link at all, but a holder that does not answer.
const LEAST_BYTES: u64 = 32 << 10;

/// Each call takes the count of all bytes that have come so far.
#[derive(Default)]
pub struct Gauge {
    requests: usize,
    idle_since: Option<Uptime>,
    busy_since: Option<Uptime>,
    counts: VecDeque<(Uptime, u64)>,
}

impl Gauge {
    fn is_broken(&self, now: Uptime) -> bool {
        self.idle_since.zip(self.busy_since).is_some_and(|(at, busy_at)| {
            now.since(at) > (at.since(busy_at) / 3).clamp(BREAK_MS[0], BREAK_MS[1])
        })
    }

    /// What does not count of the present pause.
    fn paused_ms(&self, now: Uptime) -> u64 {
        self.idle_since.map_or(0, |at| now.since(at).saturating_sub(BREAK_MS[0]))
    }

    /// Notes a request.
    pub fn begin(&mut self, now: Uptime, count: u64) {
        if self.is_broken(now) {
            self.counts.clear();
        }
        let paused_ms = self.paused_ms(now);
        if paused_ms > 0 || self.counts.is_empty() {
            self.counts.iter_mut().for_each(|(at, _)| at.0 += paused_ms);
            self.busy_since = Some(now);
        }
        (self.requests, self.idle_since) = (self.requests + 1, None);
        if self.counts.back().is_none_or(|(at, _)| now.since(*at) >= STEP_MS) {
            self.counts.push_back((now, count));
        }
        while self.counts.get(1).is_some_and(|(at, _)| now.since(*at) > SPAN_MS[1]) {
            self.counts.pop_front();
        }
    }

    /// Notes the end of a request.
    pub fn end(&mut self, now: Uptime) {
        self.requests = self.requests.saturating_sub(1);
        self.idle_since = (self.requests == 0).then_some(now);
    }

    /// Bits a second, if the link has been busy for long enough to tell.
    pub fn rate(&self, now: Uptime, count: u64) -> Option<u64> {
        let (at, earlier) = self.counts.front().filter(|_| !self.is_broken(now))?;
        let span_ms = now.since(*at).saturating_sub(self.paused_ms(now));
        let bytes = count.saturating_sub(*earlier);
        (span_ms >= SPAN_MS[0] && bytes >= LEAST_BYTES).then(|| bytes * 8000 / span_ms)
    }
}
