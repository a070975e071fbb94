//! The only reads of the machine's clocks.

use std::time::{SystemTime, UNIX_EPOCH};

use hindcast_proto::basics::clock::Uptime;
use tokio::time::Instant;

/// A monotonic clock that also runs while the machine sleeps, so a channel's time does too.
#[cfg(all(target_os = "linux", not(test)))]
pub(crate) fn uptime() -> Uptime {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    Uptime(time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000)
}

/// A monotonic clock. It starts a day in, so that earlier moments can be named. Tests can pause it.
#[cfg(any(not(target_os = "linux"), test))]
pub(crate) fn uptime() -> Uptime {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(std::time::Instant::now);
    Uptime(
        86_400_000 + Instant::now().into_std().saturating_duration_since(*START).as_millis() as u64,
    )
}

/// Milliseconds since a moment.
pub(crate) fn since(earlier: Uptime) -> u64 {
    uptime().since(earlier)
}

/// Measures running time. Time asleep or frozen does not count.
pub(crate) struct Stopwatch(Instant);

impl Stopwatch {
    /// A task that ticks more often than this and has not, was not running.
    const LONGEST_LAP: std::time::Duration = std::time::Duration::from_secs(5);

    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    /// The whole milliseconds since the last lap.
    pub(crate) fn lap_ms(&mut self) -> u64 {
        let lap_ms = self.0.elapsed().as_millis() as u64;
        self.0 += std::time::Duration::from_millis(lap_ms);
        lap_ms.min(Self::LONGEST_LAP.as_millis() as u64)
    }
}

/// The system clock, in Unix milliseconds. It may be wrong, and may step.
pub(crate) fn system_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}

/// A time for a message, in this machine's zone.
pub(crate) fn spell(time_ms: u64) -> String {
    hindcast_proto::basics::units::spell(time_ms, &jiff::tz::TimeZone::system())
}
