//! Reads all stored video slowly, over and over. What fails its hash no longer counts as held, and
//! repair then fetches it again.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use crate::channel::Channel;

/// However much is stored, the scrub reads no faster than this.
const BYTES_PER_SECOND: f64 = 20e6;
/// However little, it reads no slower, so that a small store is checked soon.
const SLOWEST_BYTES_PER_SECOND: f64 = 1e6;
/// The rest between passes is the scrub period over this.
const REST_PARTS: u32 = 60;

pub(super) async fn run(channel: Arc<Channel>, period: Duration) {
    loop {
        let rate = (channel.stored_bytes() as f64 / period.as_secs_f64())
            .clamp(SLOWEST_BYTES_PER_SECOND, BYTES_PER_SECOND);
        let slices: Vec<u64> = channel.state().ledger.held_slices().collect();
        for slice_ms in slices {
            let segments: Vec<_> =
                channel.state().ledger.headers(slice_ms).map(|it| (it.start_ms, it.hash)).collect();
            for (start_ms, hash) in segments {
                let size =
                    channel.stored_segment(start_ms, hash).await.map_or(0, |bytes| bytes.len());
                sleep(Duration::from_secs_f64(size as f64 / rate)).await;
            }
        }
        sleep((period / REST_PARTS).max(Duration::from_secs(1))).await;
    }
}
