//! Holds video traffic to a rate.

use std::time::Duration;

use hindcast_proto::exchange::transfer::Urgency;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Time that went unused is made up for, up to this much.
const BURST: Duration = Duration::from_millis(50);

/// One direction. A transfer starts once those before it have had their time.
pub(crate) struct Throttle {
    /// Bits a second, and when the next transfer may start.
    state: Mutex<(Option<u64>, Instant)>,
    /// Waiters line up here by urgency, so that one that gives up has used nothing.
    lines: [tokio::sync::Mutex<()>; 3],
}

impl Throttle {
    pub(crate) fn new(rate: Option<u64>) -> Self {
        Self { state: Mutex::new((rate, Instant::now())), lines: Default::default() }
    }

    pub(crate) fn rate(&self) -> Option<u64> {
        self.state.lock().0
    }

    pub(crate) fn set_rate(&self, rate: Option<u64>) {
        *self.state.lock() = (rate, Instant::now());
    }

    /// Returns when a transfer could start.
    pub(crate) async fn free(&self) {
        let free_at = self.state.lock().1;
        if free_at > Instant::now() {
            sleep_until(free_at).await;
        }
    }

    pub(crate) fn spend(&self, bytes: u32) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if let Some(rate) = state.0 {
            let length = Duration::from_secs_f64(f64::from(bytes) * 8.0 / rate.max(1000) as f64);
            state.1 = state.1.max(now.checked_sub(BURST).unwrap_or(now)) + length;
        }
    }

    /// Waits for a transfer's turn, which comes after those of all that are more urgent.
    pub(crate) async fn pass(&self, bytes: u32, urgency: Urgency) {
        let _first = self.lines[urgency as usize].lock().await;
        loop {
            self.free().await;
            let before = &self.lines[..urgency as usize];
            let busy = before.iter().find(|line| self.rate().is_some() && line.try_lock().is_err());
            match busy {
                Some(line) => drop(line.lock().await),
                None => return self.spend(bytes),
            }
        }
    }
}
