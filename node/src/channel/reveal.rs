//! Gets the headers of old slices when somebody needs them: from the disk, or from a holder.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::{StreamExt, stream, stream::FuturesUnordered};
use hindcast_proto::{
    basics::{limits, signed::Signed},
    exchange::wire::ask,
    records::{header::Header, ledger::Shown, summary::Summary},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::Channel;
use crate::net::{self, CONTROL_DEADLINE, Prospect};

const SLICES_AT_ONCE: usize = 8;
/// The next peer is asked too when one has sent nothing for this long.
const HEAD_START: Duration = Duration::from_millis(300);
/// Besides the owners, this many recorders are asked, and then this many are asked to ask.
const GUESSES: u8 = 24;
const GO_BETWEENS: usize = 2;
const DEADLINE: Duration = Duration::from_secs(30);

/// Lets those who need one slice share one fetch.
#[derive(Default)]
pub(super) struct Turns(Mutex<HashMap<u64, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    fn of(&self, slice_ms: u64) -> Arc<tokio::sync::Mutex<()>> {
        let mut all = self.0.lock();
        all.retain(|_, turn| turn.strong_count() > 0);
        let turn = all.get(&slice_ms).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(slice_ms, Arc::downgrade(&turn));
        turn
    }
}

impl Channel {
    /// Shows the headers of the summaries that have video in a span, as far as they can be had.
    pub(super) async fn show(self: &Arc<Self>, span: Range<u64>, may_relay: bool) {
        let wanted = self.state().wanting(span);
        let show = |slice_ms| self.show_slice(slice_ms, may_relay);
        stream::iter(wanted).for_each_concurrent(SLICES_AT_ONCE, show).await;
    }

    /// The same for one slice, and not its neighbours.
    pub(crate) async fn show_slice(self: &Arc<Self>, slice_ms: u64, may_relay: bool) {
        let turn = self.turns.of(slice_ms);
        let _turn = turn.lock().await;
        let (summary, is_resting, is_held) = {
            let mut state = self.state();
            let span = state.span_of(slice_ms);
            let is_wanted = state.wanting(span.end - 1..span.end).contains(&slice_ms)
                || state.wanting(span).contains(&slice_ms);
            let Some(summary) = state.ledger.summary(slice_ms).filter(|_| is_wanted) else {
                return;
            };
            let is_held = state.ledger.held_within(slice_ms..slice_ms + 1).next().is_some();
            (summary.clone(), state.ledger.resting(slice_ms).is_some(), is_held)
        };
        if is_held && !is_resting {
            self.take_stock(slice_ms).await;
        }
        if is_resting || !self.state().keeper().shards(slice_ms).is_empty() {
            let headers = self.stored_headers(slice_ms).await;
            self.state().show(slice_ms, headers);
        }
        if self.state().ledger.shown(slice_ms) != Shown::All {
            let take = |headers| self.state().show(slice_ms, headers);
            if !self.gather(&summary, may_relay, take).await {
                self.state().give_up_on(slice_ms);
            }
        }
    }

    /// Asks peers for a summary's headers, and gives those that are authentic to `take` until that
    /// has enough. Returns whether it has.
    pub(super) async fn gather(
        &self,
        summary: &Summary,
        may_relay: bool,
        mut take: impl FnMut(Vec<Signed<Header>>) -> bool,
    ) -> bool {
        let direct = self.holders(summary.span.start);
        let is_connected = |peer: &&PeerId| self.net.peers().prospect(peer) == Prospect::Connected;
        let is_cut_off =
            may_relay && (direct.len() < 2 || !direct.iter().all(|it| is_connected(&it)));
        let go_betweens =
            direct.iter().filter(is_connected).take(GO_BETWEENS * usize::from(is_cut_off));
        let line: Vec<(PeerId, bool)> =
            direct.iter().map(|it| (*it, false)).chain(go_betweens.map(|it| (*it, true))).collect();
        let (mut line, mut asked) = (line.into_iter(), FuturesUnordered::new());
        let race = async {
            loop {
                let next = line.next();
                asked.extend(
                    next.map(|(peer, may_ask)| self.ask_for_headers(peer, summary, may_ask)),
                );
                let stalled = async {
                    let (peer, _) = next?;
                    let patience = HEAD_START + 2 * self.net.peers().round_trip(&peer);
                    self.net.silence(peer, patience).await;
                    Some(())
                };
                tokio::select! {
                    answer = asked.next() => match answer {
                        Some(Some(headers)) => if take(headers) { return true },
                        Some(None) => {}
                        None => return false,
                    },
                    Some(()) = stalled => {}
                }
            }
        };
        timeout(DEADLINE, race).await.unwrap_or(false)
    }

    /// Whom to ask about a slice, the likeliest first.
    pub(crate) fn holders(&self, slice_ms: u64) -> Vec<PeerId> {
        let (mut peers, owners) = {
            let state = self.state();
            let (roster, replicas) = (state.roster(), state.settings().replicas);
            let others =
                roster.members().filter(|(_, it, _)| it.weight == 0 || it.declines(slice_ms));
            let nodes = (roster.placement().owners(slice_ms, replicas + GUESSES).into_iter())
                .chain(state.source)
                .chain(others.map(|(node, ..)| node).take(GUESSES.into()));
            let peers: Vec<PeerId> =
                nodes.map(|it| net::peer_id(&it)).chain(state.introducer).collect();
            (peers, usize::from(replicas))
        };
        let mut seen = std::collections::HashSet::from([self.net.local]);
        let (book, owners) = (self.net.peers(), Vec::from(&peers[..owners.min(peers.len())]));
        peers.retain(|peer| seen.insert(*peer) && book.prospect(peer) != Prospect::Down);
        peers.sort_by_key(|it| {
            (book.prospect(it) >= Prospect::Late, !owners.contains(it), book.prospect(it))
        });
        peers
    }

    async fn ask_for_headers(
        &self,
        peer: PeerId,
        summary: &Summary,
        may_ask: bool,
    ) -> Option<Vec<Signed<Header>>> {
        let request = ask::Headers { channel: self.id, slice_ms: summary.span.start, may_ask };
        let mut headers = self.net.request(peer, request, CONTROL_DEADLINE).await.ok()?;
        headers.retain(|header| summary.covers(header));
        if summary.is_of(headers.iter()) {
            return Some(headers);
        }
        headers.truncate(limits::SLICE_HEADERS);
        super::compare::verified(self, peer, headers).await
    }
}

/// Answers a peer that asks for the headers of a slice.
pub(crate) async fn answer_headers(
    channel: &Arc<Channel>,
    slice_ms: u64,
    may_ask: bool,
) -> Option<Vec<Signed<Header>>> {
    if may_ask {
        channel.show_slice(slice_ms, false).await;
    }
    let (mut headers, is_all) = {
        let state = channel.state();
        let is_all =
            state.ledger.summary(slice_ms).is_some() && state.ledger.shown(slice_ms) == Shown::All;
        (Vec::from_iter(state.ledger.headers(slice_ms).cloned()), is_all)
    };
    if !is_all {
        headers.extend(channel.stored_headers(slice_ms).await);
        headers.sort_by_key(|it| (it.start_ms, it.term));
        headers.dedup();
    }
    headers.truncate(limits::SLICE_HEADERS);
    Some(headers).filter(|it| !it.is_empty())
}
