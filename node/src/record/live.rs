//! Pulls the newest segments of owned slices as their headers appear.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::header::Header;

use crate::{channel::Channel, hub::Hub, replay};

const PULLS_AT_ONCE: usize = 6;
const RETRY: Duration = Duration::from_secs(1);

pub(super) async fn run(hub: Arc<Hub>, channel: Arc<Channel>) {
    let (mut changes, mut tick) = (channel.watch(), crate::every(RETRY / 2));
    let (mut pulls, mut pulling) = (FuturesUnordered::new(), HashSet::new());
    loop {
        for header in lacking(&channel) {
            if pulls.len() < PULLS_AT_ONCE && pulling.insert(header.start_ms) {
                let (hub, channel) = (&hub, &channel);
                pulls.push(async move {
                    let kept = match replay::segment(hub, channel, &header).await {
                        Some(bytes) => super::keep(hub, channel, &header, bytes).await,
                        None => false,
                    };
                    tokio::time::sleep(RETRY * u32::from(!kept)).await;
                    header.start_ms
                });
            }
        }
        tokio::select! {
            Some(start_ms) = pulls.next() => drop(pulling.remove(&start_ms)),
            _ = changes.changed() => {}
            _ = tick.tick() => {}
        }
    }
}

/// Newest first, as those have the fewest copies.
fn lacking(channel: &Channel) -> Vec<Header> {
    let mut state = channel.state();
    let mut slices: Vec<u64> =
        state.ledger.slices(super::live_from(&state)..u64::MAX).map(|(at, _)| at).collect();
    slices.retain(|slice_ms| super::knows_roster(&state) && state.owns(*slice_ms));
    let missing = slices.iter().flat_map(|slice_ms| state.ledger.missing(*slice_ms));
    let mut headers: Vec<Header> = missing.map(|header| (**header).clone()).collect();
    headers.reverse();
    headers
}
