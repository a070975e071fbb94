//! New video that waits in memory, as the disk has not taken it. Peers and players get it from here.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use hindcast_proto::{
    basics::{
        id::Hash,
        signed::Signed,
        units::{Length, Size},
    },
    records::header::Header,
};

use super::{Channel, Policy};
use crate::base::clock::spell;

/// For all channels together. That is 8 minutes of one at 4 Mbit/s.
const BYTES: usize = 256_000_000;
/// Segments that share a sync when the disk is back.
const BATCH: usize = 8;

/// Counts towards the node's bound for as long as it lives.
struct Waiting(Signed<Header>, Bytes, Arc<Policy>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.2.unwritten.fetch_sub(self.1.len(), Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Unwritten {
    queue: VecDeque<Waiting>,
    /// The span in which video was dropped that no other node was known to have, and how much.
    dropped: Option<(Range<u64>, u64)>,
}

impl Channel {
    /// Takes a segment that this node has signed into the timeline. Past the bound, the oldest go. Returns
    /// whether none was waiting.
    pub(crate) fn write_later(&self, header: Signed<Header>, video: Bytes) -> bool {
        self.policy.unwritten.fetch_add(video.len(), Relaxed);
        let (is_first, mut excess) = {
            let queue = &mut self.unwritten.lock().queue;
            queue.push_back(Waiting(header.clone(), video, self.policy.clone()));
            let mut excess = Vec::new();
            let is_first = queue.len() == 1;
            while queue.len() > 1 && self.policy.unwritten.load(Relaxed) > BYTES {
                excess.extend(queue.pop_front().map(|it| it.0.clone()));
            }
            (is_first, excess)
        };
        self.note_headers(vec![header]);
        excess.drain(..).for_each(|it| self.note_dropped(&it));
        is_first
    }

    pub(crate) fn note_dropped(&self, header: &Header) {
        let state = self.state();
        let is_elsewhere = state.copies_of(state.slice_of(header.start_ms)) > Some(0);
        drop(state);
        if !is_elsewhere {
            let mut unwritten = self.unwritten.lock();
            let (span, length_ms) = unwritten.dropped.get_or_insert_with(|| {
                tracing::error!(
                    channel = self.name,
                    "new video is dropped, as the disk does not take it"
                );
                (header.start_ms..0, 0)
            });
            (span.end, *length_ms) = (header.end_ms(), *length_ms + u64::from(header.duration_ms));
        }
    }

    /// Gives up what waits, as the node stops. Returns how much of that no other node is known to have.
    pub(crate) fn abandon_unwritten(&self) -> u64 {
        let waiting = std::mem::take(&mut self.unwritten.lock().queue);
        let state = self.state();
        let lost =
            waiting.iter().filter(|it| state.copies_of(state.slice_of(it.0.start_ms)) <= Some(0));
        lost.map(|it| u64::from(it.0.duration_ms)).sum()
    }

    pub(crate) fn has_unwritten(&self) -> bool {
        !self.unwritten.lock().queue.is_empty()
    }

    pub(super) fn unwritten_segment(&self, hash: Hash) -> Option<Bytes> {
        self.unwritten.lock().queue.iter().find(|it| it.0.hash == hash).map(|it| it.1.clone())
    }

    /// When each segment that waits begins.
    pub(crate) fn unwritten_starts(&self) -> Vec<u64> {
        self.unwritten.lock().queue.iter().map(|it| it.0.start_ms).collect()
    }

    /// Forgets some that are dealt with, and gives the next few, which are of one slice.
    pub(crate) fn next_unwritten(
        &self,
        done: &[(Signed<Header>, Bytes)],
    ) -> Vec<(Signed<Header>, Bytes)> {
        let grid = self.state().ledger.grid().clone();
        let queue = &mut self.unwritten.lock().queue;
        queue.retain(|it| done.iter().all(|(header, _)| *header != it.0));
        let slice = grid.span_of(queue.front().map_or(0, |it| it.0.start_ms));
        let next = queue.iter().take(BATCH).take_while(|it| slice.contains(&it.0.start_ms));
        next.map(|it| (it.0.clone(), it.1.clone())).collect()
    }

    /// Says what waits for a disk that has failed, and what was dropped of the window.
    pub(crate) fn unwritten_warnings(&self) -> Vec<String> {
        let (from_ms, is_failing) = {
            let state = self.state();
            (state.window_start_ms, state.health.write_fault.is_some())
        };
        let unwritten = self.unwritten.lock();
        let length_ms: u64 = unwritten.queue.iter().map(|it| u64::from(it.0.duration_ms)).sum();
        let waiting = (length_ms > 0 && (is_failing || self.policy.disk.fault().is_some())).then(|| {
            format!(
                "{} of new video waits in memory for the disk, and any other recorders take it from there; past {} the oldest is dropped",
                Length(length_ms),
                Size(BYTES as u64)
            )
        });
        let dropped = unwritten.dropped.iter().filter(|(span, _)| span.end > from_ms).map(|(span, length_ms)| {
            format!(
                "{} of video from {} to {} was dropped, as the disk did not take it and no other recorder had it",
                Length(*length_ms),
                spell(span.start),
                spell(span.end)
            )
        });
        waiting.into_iter().chain(dropped).collect()
    }
}
