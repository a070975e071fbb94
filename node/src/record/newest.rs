//! Pulls the newest segments of owned slices as their headers appear.

use std::{collections::HashSet, sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    basics::signed::Signed, exchange::transfer::Urgency, records::header::Header,
};

use super::copy::Copier;
use crate::{
    base::clock::uptime,
    channel::Channel,
    net::{self, Net, Prospect},
    transfer::Fetcher,
};

const PULLS_AT_ONCE: usize = 6;
const RETRY: Duration = Duration::from_secs(1);

#[derive(new)]
pub(crate) struct Newest {
    net: Net,
    fetcher: Arc<Fetcher>,
    copier: Arc<Copier>,
}

impl Newest {
    pub(super) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let mut changes = channel.watch();
        let (mut pulls, mut pulling) = (FuturesUnordered::new(), HashSet::new());
        loop {
            for header in lacking(&channel) {
                if pulls.len() < PULLS_AT_ONCE && pulling.insert(header.start_ms) {
                    let (this, channel) = (&self, &channel);
                    pulls.push(async move {
                        let direct = this.fetcher.segment_to_record(channel, &header).await;
                        let bytes = match direct {
                            None if this.is_cut_off(channel) => {
                                this.fetcher.by_way_of_others(channel, &header, Urgency::Live).await
                            }
                            direct => direct,
                        };
                        let kept = match bytes {
                            Some(bytes) => {
                                this.copier.keep(channel, &[(header.clone(), bytes)]).await
                            }
                            None => false,
                        };
                        if kept {
                            this.fetcher.forget_unwatched(channel, header.hash);
                        }
                        tokio::time::sleep(RETRY * u32::from(!kept)).await;
                        header.start_ms
                    });
                }
            }
            let is_waiting = !channel.state().keeper().knows_roster(uptime());
            tokio::select! {
                Some(start_ms) = pulls.next() => drop(pulling.remove(&start_ms)),
                _ = changes.changed() => {}
                () = tokio::time::sleep(RETRY / 2), if is_waiting => {}
            }
        }
    }

    /// Whether the source is running, and cannot be reached from here.
    fn is_cut_off(&self, channel: &Channel) -> bool {
        let source = {
            let state = channel.state();
            state.source().filter(|node| *node != self.net.node && state.is_on_air())
        };
        source.is_some_and(|node| {
            self.net.peers().prospect(&net::peer_id(&node)) != Prospect::Connected
        })
    }
}

/// Newest first, as those have the fewest copies.
fn lacking(channel: &Channel) -> Vec<Signed<Header>> {
    let mut state = channel.state();
    let mut slices: Vec<u64> =
        state.ledger().slices(state.live_from()..u64::MAX).map(|(at, _)| at).collect();
    for &slice_ms in &slices {
        // All were full and turned it down at once. Now that they know, one of them makes room.
        let may_try =
            state.health().write_fault.is_none() && Some(slice_ms) > state.health().crowded_out;
        if may_try && state.keeper().offer().declines(slice_ms) && state.owners(slice_ms).is_empty()
        {
            let span = state.span_of(slice_ms);
            state.change_offer(|offer| offer.accept(span));
        }
    }
    slices.retain(|slice_ms| state.keeper().knows_roster(uptime()) && state.owns(*slice_ms));
    let missing = slices.iter().flat_map(|slice_ms| state.ledger().missing(*slice_ms));
    let mut headers: Vec<Signed<Header>> = missing.cloned().collect();
    headers.reverse();
    headers
}
