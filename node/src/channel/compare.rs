//! Gets what a peer has and this node lacks of a span of the timeline: first the summaries, and then
//! the headers that none of those covers.

use std::{ops::Range, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    basics::signed::{Record, Signed},
    exchange::wire::ask,
    records::{
        ledger::Outline,
        summary::REACH_MS,
        timeline::{self, Difference},
    },
};
use libp2p::PeerId;
use tokio::time::timeout;

use super::Channel;
use crate::{
    base::tasks::blocking,
    net::{CONTROL_DEADLINE, Prospect},
};

const REQUESTS_AT_ONCE: usize = 8;
/// Enough for the longest timeline, and an end to a peer that splits for ever.
const MAX_REQUESTS: usize = 10_000;
const DEADLINE: Duration = Duration::from_secs(300);
/// A viewer that has just begun gets the headers of this much past what it needs.
const AHEAD_MS: u64 = 120_000;
const TEACHERS: usize = 3;

/// Returns whether the peer answered to the end. It may have summaries only if `has_old`.
pub(super) async fn compare(
    channel: &Arc<Channel>,
    peer: PeerId,
    span: Range<u64>,
    has_old: bool,
) -> bool {
    let work = async {
        let slices = channel.state().ledger.grid().cover(span.clone());
        if has_old {
            walk(slices.clone(), |span| summaries(channel, peer, span)).await?;
        }
        // A digest is exact only at the edges of a slice that has a summary.
        let span = {
            let state = channel.state();
            let has_summary = |time_ms| state.ledger.summary(state.slice_of(time_ms)).is_some();
            let start_ms = if has_summary(span.start) { slices.start } else { span.start };
            start_ms..if has_summary(span.end.saturating_sub(1)) { slices.end } else { span.end }
        };
        walk(span.clone(), |span| headers(channel, peer, span)).await?;
        channel.state().note_known(span);
        Some(())
    };
    timeout(DEADLINE, work).await.is_ok_and(|done| done.is_some())
}

/// Compares a span, and then each part that a comparison names.
async fn walk<F: Future<Output = Option<Vec<Range<u64>>>>>(
    span: Range<u64>,
    step: impl Fn(Range<u64>) -> F,
) -> Option<()> {
    let (mut spans, mut asked) = (Vec::from_iter(Some(span)), FuturesUnordered::new());
    for _ in 0..MAX_REQUESTS {
        while asked.len() < REQUESTS_AT_ONCE
            && let Some(span) = spans.pop()
        {
            asked.push(step(span));
        }
        let Some(parts) = asked.next().await else { return Some(()) };
        spans.extend(parts?);
    }
    None
}

pub(super) async fn verified<T: Record + Send + 'static>(
    channel: &Channel,
    peer: PeerId,
    records: Vec<Signed<T>>,
) -> Option<Vec<Signed<T>>> {
    let descriptor = channel.state().descriptor.clone();
    let verify = move || records.iter().all(|it| descriptor.vouches_for(it)).then_some(records);
    let records = blocking(verify).await;
    if records.is_none() {
        channel.net.ban(peer, "a forged header").await;
    }
    records
}

async fn summaries(
    channel: &Arc<Channel>,
    peer: PeerId,
    span: Range<u64>,
) -> Option<Vec<Range<u64>>> {
    let digest = channel.state().ledger.outline_digest(span.clone());
    let request = ask::Outline { channel: channel.id, span: span.clone(), digest };
    match channel.net.request(peer, request, 2 * CONTROL_DEADLINE).await.ok()? {
        Outline::Same => {}
        Outline::Split(points) => return timeline::split(span, &points),
        Outline::Summaries(mut all) => {
            all.retain(|it| channel.state().ledger.summary(it.span.start) != Some(it));
            let mut all = verified(channel, peer, all).await?;
            all.retain(|it| !channel.state().is_void(it));
            channel.add_summaries(all).await;
        }
    }
    Some(Vec::new())
}

async fn headers(
    channel: &Arc<Channel>,
    peer: PeerId,
    span: Range<u64>,
) -> Option<Vec<Range<u64>>> {
    let digest = channel.state().ledger.digest(span.clone());
    let request = ask::Compare { channel: channel.id, span: span.clone(), digest };
    match channel.net.request(peer, request, 2 * CONTROL_DEADLINE).await.ok()? {
        Difference::None => {}
        Difference::Split(points) => {
            timeline::split(span.clone(), &points)?;
            let align = || channel.state().ledger.align(&span, &points);
            if let Err(slice_ms) = align() {
                channel.show_slice(slice_ms, true).await;
            }
            return align()
                .map_or(Some(Vec::new()), |points| timeline::split(span.clone(), &points));
        }
        Difference::Headers(mut all) => {
            {
                let state = channel.state();
                all.retain(|it| !state.timeline().contains(it) && !state.ledger.covers(it));
            }
            channel.add_headers(verified(channel, peer, all).await?).await;
        }
    }
    Some(Vec::new())
}

impl Channel {
    /// Hears all that there is of a span, if this node is a viewer that has just begun.
    pub(crate) async fn learn(self: &Arc<Self>, span: Range<u64>) {
        if self.state().knows(&span) {
            return;
        }
        let _in_turn = self.learning.lock().await;
        let mut peers = self.members();
        peers.splice(0..0, self.state().introducer);
        peers.dedup();
        peers.sort_by_key(|peer| self.net.peers().prospect(peer) != Prospect::Connected);
        for peer in peers.into_iter().take(TEACHERS) {
            if self.state().knows(&span) || compare(self, peer, span.clone(), true).await {
                return;
            }
        }
    }

    /// Has a node that was such a viewer hear the rest soon.
    pub(crate) fn catch_up(&self) {
        let state = self.state();
        state
            .introducer
            .iter()
            .filter(|_| state.known.is_some())
            .for_each(|peer| self.nudge(*peer));
    }

    /// Puts the headers of all video in a span into the timeline, as far as they can be had. Whatever
    /// reads the timeline of the past calls this first.
    pub(crate) async fn reveal(self: &Arc<Self>, span: Range<u64>) {
        self.learn(span.start.saturating_sub(REACH_MS)..span.end).await;
        self.show(span, true).await;
    }

    /// The same for so much video before a time and after it, however far off that lies.
    pub(crate) async fn reveal_around(self: &Arc<Self>, time_ms: u64, margins_ms: [u64; 2]) {
        let near =
            time_ms.saturating_sub(margins_ms[0] + REACH_MS)..time_ms.saturating_add(margins_ms[1]);
        {
            let state = self.state();
            if state.known.is_none() && state.ledger.summaries(0..u64::MAX).next().is_none() {
                return;
            }
        }
        if !self.state().knows(&near) {
            self.learn(near.start..near.end.saturating_add(AHEAD_MS)).await;
        }
        let around = || self.state().ledger.around(time_ms, margins_ms);
        let span = around();
        if !self.state().knows(&span) {
            self.learn(0..u64::MAX).await;
        }
        self.show(around(), true).await;
    }
}
