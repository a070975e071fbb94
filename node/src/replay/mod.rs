//! From a time to video: finding segments, and reading them in order.

mod cursor;
mod displaced;
mod proof;
mod reader;
mod stretch;
mod watch;

use std::time::Duration;

use bytes::Bytes;
pub(crate) use cursor::{End, LONGEST_GOP_MS, SEAM_MS};
pub(crate) use displaced::displaced;
pub(crate) use proof::proven;
pub(crate) use reader::{Grain, Reader};
pub(crate) use stretch::{live_start, period, stretch, window};
pub(crate) use watch::Watches;

use crate::api::{Happening, ReplayEvent};

/// A time this close before the oldest video counts as its start, since people round.
const ROUNDING_MS: u64 = 5000;
const REFRESH_PATIENCE: Duration = Duration::from_secs(3);

/// What happened in a stretch, and its video if it has any.
pub(crate) struct Passage {
    pub event: ReplayEvent,
    pub video: Bytes,
    /// Its video does not continue the video before.
    pub after_break: bool,
}

impl Passage {
    pub(crate) fn note(event: Happening, start_ms: u64, end_ms: u64) -> Self {
        Self {
            event: ReplayEvent { event, start_ms, end_ms, bytes: 0 },
            video: Bytes::new(),
            after_break: false,
        }
    }
}
