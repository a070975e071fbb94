//! Whether a channel's video comes more slowly than it plays.

use super::Fetcher;
use crate::{api::SlowLink, base::clock::since, channel::Channel};

/// The channel's rate is that of this much video either side of what was last fetched.
const AROUND_MS: u64 = 15_000;
/// Nothing is said of a channel that has not been fetched for this long.
const FETCHED_MS: u64 = 30_000;

impl Fetcher {
    pub(crate) fn slow_link(&self, channel: &Channel) -> Option<SlowLink> {
        let link_bit_rate =
            self.lanes.busy_rate().into_iter().chain(self.traffic.download.rate()).min()?;
        let (_, start_ms) =
            channel.live.relay().fetched.filter(|(at, _)| since(*at) < FETCHED_MS)?;
        let state = channel.state();
        let near =
            state.timeline().starting(start_ms.saturating_sub(AROUND_MS)..start_ms + AROUND_MS);
        let (bits, length_ms) = near.fold((0, 0), |(bits, length_ms), it| {
            (bits + 8 * u64::from(it.size), length_ms + u64::from(it.duration_ms))
        });
        let channel_bit_rate = (bits * 1000).checked_div(length_ms)?;
        // Live video never comes faster than it plays.
        (link_bit_rate < channel_bit_rate / 10 * 9)
            .then_some(SlowLink { link_bit_rate, channel_bit_rate })
    }
}
