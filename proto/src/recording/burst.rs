//! Dates the burst with which a feed starts or comes back from a stall.
//!
//! Such video is older than its arrival says. How much older shows only when the burst ends, so
//! its segments are held until then.

use crate::{
    basics::clock::Uptime,
    media::{Segment, TICKS_PER_MS},
};

/// Video that comes this many times faster than it plays is a burst.
const SPEED: u64 = 5;
const LONGEST_MS: u64 = 3000;
/// While a player waits, a burst is taken to be over when no segment has come for this long.
const HURRIED_MS: u64 = 80;
const MOST_BYTES: usize = 128 << 20;

/// Holds segments back while they come faster than they play.
#[derive(Default)]
pub struct Burst {
    /// When data began to come, until that has proved to be no burst or the burst is over.
    began_at: Option<Uptime>,
    is_flowing: bool,
    pub is_hurried: bool,
    held: Vec<Cut>,
}

impl Burst {
    /// Notes that some of the feed has come.
    pub fn note_data(&mut self, now: Uptime) {
        if !std::mem::replace(&mut self.is_flowing, true) {
            self.began_at = Some(now);
        }
    }

    /// The feed has stopped for now, so all that is held is due.
    pub fn note_stall(&mut self) {
        (self.began_at, self.is_flowing) = (None, false);
    }

    /// Whether nothing is held.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// Takes the next segment.
    pub fn push(&mut self, cut: Cut) {
        self.held.push(cut);
    }

    /// The segments that need no more holding, each dated no later than the next one's start.
    pub fn release(&mut self, now: Uptime) -> Vec<Cut> {
        let held_ms: u64 = self.held.iter().map(|cut| cut.segment.duration_ms()).sum();
        let bytes: usize = self.held.iter().map(|cut| cut.segment.bytes.len()).sum();
        // The first segment after a stall can be a scrap, which proves nothing.
        let is_burst = |began_at: Uptime| {
            now.since(began_at) < (held_ms.max(2000) / SPEED).min(LONGEST_MS) && bytes < MOST_BYTES
        };
        let is_awaited = |last: &Cut| self.is_hurried && now.since(last.closed_at) >= HURRIED_MS;
        if self
            .held
            .last()
            .is_none_or(|last| self.began_at.is_some_and(is_burst) && !is_awaited(last))
        {
            return Vec::new();
        }
        (self.began_at, self.is_hurried) = (None, false);
        let mut latest = Uptime(u64::MAX);
        for cut in self.held.iter_mut().rev() {
            cut.closed_at = cut.closed_at.min(latest);
            let span_ms = cut.segment.ticks.saturating_add(cut.segment.gap_ticks) / TICKS_PER_MS;
            latest = Uptime(cut.closed_at.0.saturating_sub(span_ms));
        }
        std::mem::take(&mut self.held)
    }
}

/// A segment, and when its last packet came.
pub struct Cut {
    /// Its bytes and its length.
    pub segment: Segment,
    /// When its last packet came.
    pub closed_at: Uptime,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each segment of 2 s is released, and how it is dated.
    fn dated(arrivals: &[u64]) -> Vec<(u64, u64)> {
        let (mut burst, mut released) = (Burst::default(), Vec::new());
        for now in (100_000..110_000).step_by(100) {
            burst.note_data(Uptime(now));
            if arrivals.contains(&(now - 100_000)) {
                let segment = Segment::new(vec![0].into(), 180_000);
                burst.push(Cut { segment, closed_at: Uptime(now) });
            }
            released.extend(burst.release(Uptime(now)).iter().map(|cut| (now, cut.closed_at.0)));
        }
        released
    }

    #[test]
    fn a_burst_ends_at_the_present_and_a_steady_feed_is_not_delayed() {
        assert_eq!(
            dated(&[100, 200, 300, 2300]),
            [(101_200, 96_300), (101_200, 98_300), (101_200, 100_300), (102_300, 102_300)]
        );
        assert_eq!(dated(&[2000, 4000]), [(102_000, 102_000), (104_000, 104_000)]);
    }
}
