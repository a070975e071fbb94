//! From a time to video: finding segments, fetching them, and reading them in order.

mod cursor;
mod detour;
mod fetch;
mod head;
mod holders;
mod pace;
mod race;
mod reader;
mod stretch;

use std::time::Duration;

pub(crate) use cursor::{End, SEAM_MS};
pub(crate) use detour::by_way_of_others;
pub(crate) use fetch::{Fetcher, arrival, from_holders, is_recent, segment, segment_cache};
pub(crate) use pace::slow_link;
pub(crate) use reader::{Grain, Piece, read};
pub(crate) use stretch::{live_start, stretch, window};

/// A time this close before the oldest video counts as its start, since people round.
const ROUNDING_MS: u64 = 5000;
/// A channel counts as off air after this long, which is longer than a standby's takeover.
const OFF_AIR_MS: u64 = 10_000;
const REFRESH_PATIENCE: Duration = Duration::from_secs(3);
