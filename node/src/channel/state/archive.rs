//! The old slices, which have summaries, and which of their headers are in memory just now.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use hindcast_proto::{
    basics::{clock::Uptime, signed::Signed},
    records::{
        header::Header,
        ledger::Shown,
        summary::{REACH_MS, RECENT_MS, Summary},
    },
};
use hindcast_storage::Stock;

use super::State;
use crate::{
    base::clock::{since, uptime},
    channel::Policy,
};

/// Headers stay for this long after their last use.
const IDLE_MS: u64 = 20_000;
/// Past this many on the node, they stay only for a moment.
const SHOWN_HEADERS: usize = 900_000;
const MOMENT_MS: u64 = 1000;
/// Headers that could not all be had are asked for again after this long.
const RETRY_MS: u64 = 5000;
/// The headers of this much of the newest video stay whatever happens, as a source goes on from them.
const END_MS: u64 = 300_000;

/// However soon video is to become shards or to go into a bucket, a slice has ended for this long before that.
const YOUNGEST_MS: u64 = 15_000;

/// The slices whose headers were asked for.
pub(super) struct Uses {
    policy: Arc<Policy>,
    slices: BTreeMap<u64, Use>,
}

struct Use {
    used_at: Uptime,
    fetched_at: Option<Uptime>,
    headers: usize,
}

impl Uses {
    pub(super) fn new(policy: Arc<Policy>) -> Self {
        Self { policy, slices: BTreeMap::new() }
    }

    fn note(&mut self, summary: &Summary) -> &mut Use {
        let slice = self.slices.entry(summary.span.start).or_insert_with(|| {
            let headers = summary.segments() as usize;
            self.policy.shown.fetch_add(headers, Relaxed);
            Use { used_at: Uptime(0), fetched_at: None, headers }
        });
        slice.used_at = uptime();
        slice
    }

    fn forget_idle(&mut self, idle_ms: u64) -> Vec<u64> {
        let idle = self.slices.extract_if(.., |_, it| since(it.used_at) >= idle_ms);
        let forget = |(slice_ms, it): (u64, Use)| {
            self.policy.shown.fetch_sub(it.headers, Relaxed);
            slice_ms
        };
        idle.map(forget).collect()
    }
}

impl Drop for Uses {
    fn drop(&mut self) {
        self.forget_idle(0);
    }
}

impl State {
    /// Whether a summary's headers have wrong stamps or are erased, or its slice is no longer one.
    pub(crate) fn is_void(&self, summary: &Summary) -> bool {
        self.rulings.voids(summary)
            || self.ledger.grid().span_of(summary.span.start) != summary.span
    }

    /// Puts a verified summary where it belongs. Returns whether it is news.
    pub(crate) fn file_summary(&mut self, summary: Signed<Summary>) -> bool {
        let slice_ms = summary.span.start;
        if self.is_void(&summary) {
            self.aside.add_void(summary);
            return true;
        } else if self.plays(slice_ms) {
            let is_news = self.ledger.summarise(summary);
            self.revision = self.revision.wrapping_add(is_news.into());
            return is_news;
        }
        let is_news = slice_ms >= self.kept_from_ms()
            && self.aside.summaries.get(&slice_ms).is_none_or(|old| summary.supersedes(old));
        self.aside.summaries.extend(is_news.then_some((slice_ms, summary)));
        is_news
    }

    /// The slices with video in a span whose headers have to be fetched. It counts as a use of all.
    pub(crate) fn wanting(&mut self, span: Range<u64>) -> Vec<u64> {
        let from_ms = self.slice_of(span.start.saturating_sub(REACH_MS));
        let summaries = self.ledger.summaries(from_ms..span.end);
        let mut wanted = Vec::new();
        for summary in summaries.filter(|it| it.overlapping(span.clone()).next().is_some()) {
            let is_due = self.uses.note(summary).fetched_at.is_none_or(|at| since(at) > RETRY_MS);
            wanted.extend(match self.ledger.shown(summary.span.start) {
                Shown::No => Some(summary.span.start),
                Shown::Partly => is_due.then_some(summary.span.start),
                Shown::All => None,
            });
        }
        wanted
    }

    /// Takes verified headers of a slice's summary into the timeline. Returns whether it has all.
    pub(crate) fn show(&mut self, slice_ms: u64, headers: Vec<Signed<Header>>) -> bool {
        if self.policy.shown.load(Relaxed) > SHOWN_HEADERS {
            self.uses.forget_idle(MOMENT_MS).into_iter().for_each(|at| self.hide(at));
        }
        let Some(summary) = self.ledger.summary(slice_ms) else { return true };
        self.uses.note(summary);
        self.revision = self.revision.wrapping_add(1);
        self.ledger.show(slice_ms, headers).into_iter().for_each(|loser| self.console(loser));
        self.ledger.shown(slice_ms) == Shown::All
    }

    /// Notes that neither the disk nor any peer has more of a slice's headers just now.
    pub(crate) fn give_up_on(&mut self, slice_ms: u64) {
        self.show(slice_ms, Vec::new());
        self.uses.slices.entry(slice_ms).and_modify(|it| it.fetched_at = Some(uptime()));
    }

    /// Takes in what a slice's folder has. What its summary lacks is news for the other members.
    pub(crate) fn restock(&mut self, slice_ms: u64, Stock { headers, held, .. }: Stock) {
        self.ledger.set_held(slice_ms, held);
        let (covered, others): (Vec<_>, _) =
            headers.into_iter().partition(|it| self.ledger.covers(it));
        if !covered.is_empty() {
            self.show(slice_ms, covered);
        }
        others.into_iter().for_each(|header: Signed<Header>| drop(self.file(header)));
    }

    /// Lets go of the headers that nobody has used of late.
    pub(crate) fn hide_idle(&mut self) {
        self.uses.forget_idle(IDLE_MS);
        let mut shown: Vec<u64> = self.ledger.unfolded(u64::MAX).collect();
        shown.retain(|slice_ms| !self.uses.slices.contains_key(slice_ms));
        shown.into_iter().for_each(|slice_ms| self.hide(slice_ms));
    }

    fn hide(&mut self, slice_ms: u64) {
        // A source first signs the summary that leaves out a header that was displaced.
        if self.ledger.summary(slice_ms).is_some()
            && self.recorded().is_some_and(|all| self.span_of(slice_ms).end + END_MS < all.end)
            && (self.key.is_none() || self.ledger.next_summary(slice_ms).is_none())
        {
            self.ledger.hide(slice_ms);
        }
    }

    /// Whether a span has video whose headers are not here.
    pub(crate) fn is_veiled(&self, span: Range<u64>) -> bool {
        let hidden =
            self.aside.summaries.range(self.slice_of(span.start)..span.end.max(span.start));
        hidden.into_iter().any(|(_, it)| it.overlapping(span.clone()).next().is_some())
            || self.ledger.veiled(span).next().is_some()
    }

    /// Slices before this are old enough for a summary.
    pub(crate) fn old_before_ms(&self) -> u64 {
        let in_bucket = self.policy.bucket.as_ref().map(|it| it.after.as_millis() as u64);
        let sooner = in_bucket.into_iter().chain(self.settings().sharding.map(|it| it.after_ms));
        self.slice_of(
            self.time_ms().saturating_sub(sooner.fold(RECENT_MS, u64::min).max(YOUNGEST_MS)),
        )
    }

    /// Whether this node has heard all that there is of a span. It has, unless it is a viewer that
    /// has just begun.
    pub(crate) fn knows(&self, span: &Range<u64>) -> bool {
        let Some(known) = &self.known else { return true };
        let reach = |end_ms: u64, it: &Range<u64>| {
            if it.start <= end_ms { end_ms.max(it.end) } else { end_ms }
        };
        known.iter().fold(span.start.max(self.floor_ms()), reach) >= span.end
    }

    /// Notes that a span was compared with a peer.
    pub(crate) fn note_known(&mut self, span: Range<u64>) {
        if span.start <= self.floor_ms() && span.end == u64::MAX {
            self.known = None;
        } else if !self.knows(&span)
            && let Some(known) = &mut self.known
        {
            known.push(span);
            known.sort_by_key(|it| it.start);
        }
    }
}
