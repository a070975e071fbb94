//! A channel's clock: the source's time, carried on each node's monotonic clock.
//!
//! A node's system clock gives only a first guess. After that, a step in it changes nothing, so
//! it cannot reorder segments or expire them early.

use super::limits::TIME_MS;

/// The source's clock follows its system clock by at most one part in this many. That is ten
/// times the drift of a poor crystal, and half of what the stamps can follow.
const SLEW_PARTS: u64 = 1000;

/// A peer's clock that is within this of a remembered one is no news.
const AGREEMENT_MS: u64 = 5000;

/// Milliseconds on a monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uptime(pub u64);

impl Uptime {
    /// Milliseconds since an earlier moment, or 0.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Basis {
    System,
    Remembered,
    Peer,
    Source,
}

/// One node's idea of a channel's time.
#[derive(Clone, Debug)]
pub struct Clock {
    time_ms: u64,
    at: Uptime,
    basis: Basis,
}

impl Clock {
    /// Starts from the system clock, and from how far the channel was ahead of it when this node
    /// last ran, if it did.
    pub fn new(system_ms: u64, remembered_lead_ms: Option<i64>, at: Uptime) -> Self {
        let time_ms = system_ms.saturating_add_signed(remembered_lead_ms.unwrap_or(0));
        let basis = remembered_lead_ms.map_or(Basis::System, |_| Basis::Remembered);
        Self { time_ms: time_ms.min(TIME_MS), at, basis }
    }

    /// The channel's time.
    pub fn now_ms(&self, now: Uptime) -> u64 {
        self.time_ms + now.since(self.at)
    }

    /// Whether the time comes from more than this node's own system clock.
    pub fn is_confirmed(&self) -> bool {
        matches!(self.basis, Basis::Peer | Basis::Source)
    }

    /// Takes the time from the source's signed pulse.
    pub fn hear_source(&mut self, time_ms: u64, at: Uptime) {
        *self = Self { time_ms, at, basis: Basis::Source };
    }

    /// Considers a peer's unsigned word. A node that may hold video only ever lets it turn the
    /// clock back, so a lie cannot expire anything.
    pub fn hear_peer(&mut self, time_ms: u64, at: Uptime) {
        let time_ms = match self.basis {
            Basis::System => time_ms.min(TIME_MS),
            Basis::Remembered if time_ms < self.now_ms(at).saturating_sub(AGREEMENT_MS) => time_ms,
            Basis::Remembered => self.now_ms(at),
            Basis::Peer | Basis::Source => return,
        };
        *self = Self { time_ms, at, basis: Basis::Peer };
    }

    /// On the source: keeps the channel's time, leaning toward the system clock.
    pub fn lead(&mut self, system_ms: u64, at: Uptime) {
        let (time_ms, step) = (self.now_ms(at), at.since(self.at) / SLEW_PARTS);
        if step > 0 {
            self.time_ms = system_ms.clamp(time_ms - step, time_ms + step);
            self.at = at;
        }
        self.basis = Basis::Source;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_800_000_000_000;

    #[test]
    fn a_step_in_the_system_clock_is_followed_slowly_and_never_backwards() {
        for step in [-3_600_000, 3_600_000] {
            let mut clock = Clock::new(NOON, None, Uptime(0));
            for tick in (250..=100_000).step_by(250) {
                let before = clock.now_ms(Uptime(tick - 250));
                clock.lead((NOON + tick).saturating_add_signed(step), Uptime(tick));
                assert!((249..=251).contains(&(clock.now_ms(Uptime(tick)) - before)));
            }
            let moved = clock.now_ms(Uptime(100_000)) as i64 - (NOON + 100_000) as i64;
            assert_eq!(moved, 100 * step.signum());
        }
    }

    #[test]
    fn a_newcomer_believes_a_peer_but_a_recorder_lets_it_only_turn_the_clock_back() {
        let after = |remembered, peer_ms| {
            let mut clock = Clock::new(NOON, remembered, Uptime(0));
            clock.hear_peer(peer_ms, Uptime(0));
            clock.now_ms(Uptime(0))
        };
        assert_eq!(after(None, NOON + 600_000), NOON + 600_000);
        assert_eq!(after(Some(0), NOON + 600_000), NOON);
        assert_eq!(after(Some(0), NOON - 600_000), NOON - 600_000);
        assert_eq!(after(Some(-70), NOON), NOON - 70);
    }
}
