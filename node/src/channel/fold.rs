//! Keeps the cost of old slices from growing with their segments: a source signs their summaries,
//! their holders put them to rest, and every member lets go of their headers.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use hindcast_proto::{
    basics::signed::{Record, Signed},
    records::{
        ledger::Shown,
        summary::{REACH_MS, Summary},
    },
};

use super::Channel;

const PAUSE: Duration = Duration::from_secs(2);
/// A pass takes this many slices, so that the headers of those go before the next are shown.
const PASS_SLICES: usize = 256;

/// One pass. `is_quiet` is given a slice and its digest, and says whether it has stopped growing.
/// Returns whether more is left to do.
async fn fold(channel: &Arc<Channel>, mut is_quiet: impl FnMut(u64, u64) -> bool) -> bool {
    let mut done = usize::from(reopen_void(channel).await) * PASS_SLICES / 2;
    let (due, before_ms) = {
        let state = channel.state();
        let (ledger, before_ms) = (&state.ledger, state.old_before_ms());
        let has_summary = |slice_ms: &u64| ledger.summary(*slice_ms).is_some();
        let may_sign = |slice_ms: &u64| state.key.is_some() && *slice_ms < before_ms;
        let unfolded = ledger.unfolded(u64::MAX).filter(|it| has_summary(it) || may_sign(it));
        (BTreeSet::from_iter(unfolded.chain(ledger.restless().filter(has_summary))), before_ms)
    };
    for slice_ms in due {
        show_what_counts(channel, slice_ms).await;
        let summary = {
            let state = channel.state();
            let may_sign = state.key.is_some()
                && slice_ms < before_ms
                && !state.aside.has_misdated_in(state.span_of(slice_ms));
            let next = may_sign.then(|| state.ledger.next_summary(slice_ms)).flatten();
            let next = next.filter(|it| it.is_sound() && is_quiet(slice_ms, it.tag()));
            state.key.as_ref().zip(next).map(|(key, summary)| key.sign(&channel.id, summary))
        };
        let is_signed = channel.add_summaries(Vec::from_iter(summary)).await > 0;
        done += usize::from(channel.put_to_rest(slice_ms).await || is_signed);
        if done >= PASS_SLICES {
            break;
        }
    }
    channel.state().hide_idle();
    channel.show_end().await;
    done >= PASS_SLICES / 2
}

/// A node needs the headers of a slice to count what it holds of it, and to see what a loose header
/// displaces, which may be in the next slice.
async fn show_what_counts(channel: &Arc<Channel>, slice_ms: u64) {
    let (span, has_loose, is_counted) = {
        let state = channel.state();
        let ledger = &state.ledger;
        let is_counted = ledger.held_within(slice_ms..slice_ms + 1).next().is_some()
            && ledger.resting(slice_ms).is_none()
            && ledger.shown(slice_ms) == Shown::No;
        let has_loose =
            ledger.summary(slice_ms).is_some() && ledger.loose(slice_ms).next().is_some();
        (state.span_of(slice_ms), has_loose, is_counted)
    };
    if has_loose {
        channel.show(span.start..span.end + REACH_MS, true).await;
    }
    if has_loose || is_counted {
        channel.show_slice(slice_ms, true).await;
    }
}

/// Takes in the headers of summaries that are void, so that their video can be given its place.
/// Returns whether any was done, and more are waiting.
async fn reopen_void(channel: &Arc<Channel>) -> bool {
    let void: Vec<Signed<Summary>> = {
        let state = channel.state();
        let room = if state.aside.has_room() { PASS_SLICES } else { 0 };
        state.aside.void.values().take(room).cloned().collect()
    };
    let mut done = Vec::new();
    for summary in void {
        let slice_ms = summary.span.start;
        if !channel.take_stock(slice_ms).await {
            continue;
        }
        let mut headers = channel.stored_headers(slice_ms).await;
        headers.retain(|header| summary.covers(header));
        // A source has to sign all that video again, wherever it is held.
        let mut has_all = channel.state().key.is_none() || summary.is_of(headers.iter());
        if !has_all {
            let take = |more: Vec<_>| {
                let is_all = summary.is_of(more.iter());
                headers.extend(more);
                is_all
            };
            has_all = channel.gather(&summary, true, take).await;
        }
        channel.add_headers(headers).await;
        if has_all || !channel.state().horizon.expects_moves() {
            channel.state().aside.void.remove(&(slice_ms, summary.tag()));
            done.push(summary);
        }
    }
    let is_more = !done.is_empty() && !channel.state().aside.void.is_empty();
    channel.forget_summaries(done).await;
    is_more
}

impl Channel {
    /// Sees to it that the timeline ends with the newest header.
    pub(super) async fn show_end(self: &Arc<Self>) {
        let end_ms = self.state().recorded().map_or(0, |span| span.end);
        self.show(end_ms.saturating_sub(REACH_MS)..end_ms, true).await;
    }
}

pub(super) async fn run(channel: Arc<Channel>) {
    let (mut seen, mut pause, mut alarm) = (HashMap::<u64, u64>::new(), PAUSE, channel.alarm());
    loop {
        // The sealing of an old slice, and the end of its use, are no events.
        let has_old = {
            let state = channel.state();
            state.recorded().is_some_and(|it| it.start < state.old_before_ms())
                || !state.aside.void.is_empty()
                || state.ledger.summaries(0..u64::MAX).next().is_some()
        };
        alarm.wait(pause, has_old.then_some(pause)).await;
        let mut now = HashMap::new();
        let is_quiet =
            |slice_ms, tag| seen.get(&slice_ms) == Some(now.entry(slice_ms).or_insert(tag));
        let is_behind = fold(&channel, is_quiet).await;
        if is_behind {
            seen.extend(now);
        } else {
            seen = now;
        }
        pause = if is_behind { PAUSE / 100 } else { PAUSE };
    }
}
