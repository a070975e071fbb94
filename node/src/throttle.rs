//! Holds video traffic to a rate.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Time that went unused is made up for, up to this much.
const BURST: Duration = Duration::from_millis(50);

/// One direction. A transfer starts once those before it have had their time.
pub(crate) struct Throttle {
    /// Bits a second, and when the next transfer may start.
    state: Mutex<(Option<u64>, Instant)>,
    /// Waiters line up here, so that one that gives up has used nothing.
    line: tokio::sync::Mutex<()>,
}

impl Throttle {
    pub(crate) fn new(rate: Option<u64>) -> Self {
        Self { state: Mutex::new((rate, Instant::now())), line: Default::default() }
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

    /// Waits for a transfer's turn.
    pub(crate) async fn pass(&self, bytes: u32) {
        let _first = self.line.lock().await;
        self.free().await;
        self.spend(bytes);
    }
}
