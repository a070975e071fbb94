//! Moves video into the right slice, if a node stored it before it had heard that slices grow.

use std::{sync::Arc, time::Duration};

use hindcast_proto::recording::retention::{Elsewhere, Need};

use crate::channel::{Channel, Origin};

const PAUSE: Duration = Duration::from_secs(5);

/// Copies a folder's segments to where they belong now, and deletes it if it is no slice's any more.
/// Returns whether that is done.
async fn refile(channel: &Arc<Channel>, folder_ms: u64) -> bool {
    let Some(store) = channel.store() else { return true };
    let Some(stock) = channel.stock(folder_ms).await else { return false };
    let mut left = stock.held;
    for header in stock.headers {
        let is_placed = channel.state().ledger().holds(header.start_ms, &header.hash);
        if !is_placed && left.contains(&header.hash) {
            let bytes = match channel.policy.read(&store, folder_ms, header.hash).await {
                Ok(Some(bytes)) => bytes,
                Ok(None) => continue,
                Err(error) => {
                    channel.fault(folder_ms, error).await;
                    return false;
                }
            };
            if let Err(error) = channel.put(&[(header.clone(), bytes)], Origin::Stray).await {
                channel.complain(Err(error));
                return false;
            }
        }
        left.remove(&header.hash);
    }
    // Video that no header describes stays until it expires.
    let is_stray = channel.state().slice_of(folder_ms) != folder_ms;
    !is_stray
        || !left.is_empty()
        || channel.release(folder_ms, Need::Space, |_| Elsewhere::AllCopies).await
}

pub(super) async fn run(channel: Arc<Channel>) {
    let (mut done, mut alarm) = (None, channel.alarm());
    loop {
        let grid = channel.state().ledger().grid().clone();
        if channel.is_stored() && done.as_ref() != Some(&grid) {
            // The last change of length came too late for these, or lost to another source's.
            let is_misfiled = |at: &u64| {
                let span = grid.span_of(*at);
                span.start != *at
                    || done.as_ref().is_some_and(|old| old.span_of(*at).end > span.end)
            };
            let mut is_done = true;
            let folders = channel.stored_slices(0..u64::MAX).into_iter().map(|(at, _)| at);
            for folder_ms in Vec::from_iter(folders.filter(is_misfiled)) {
                is_done &= refile(&channel, folder_ms).await;
            }
            done = is_done.then(|| grid.clone()).or(done);
        }
        alarm.wait(PAUSE, (channel.is_stored() && done != Some(grid)).then_some(PAUSE)).await;
    }
}
