//! Signs a source's segments in parts.

use std::ops::Range;

use bytes::Bytes;

use super::{Label, Mark, Part};
use crate::{
    basics::{
        id::{ChannelId, Hash},
        limits::PART_BYTES,
        signed::{SecretKey, Signed},
    },
    media::{self, Fragment, TICKS_PER_MS},
    records::header::Header,
};

/// The parts of one term. Every segment that is not skipped gets some: at the latest, when it is complete.
pub struct Writer {
    key: SecretKey,
    channel: ChannelId,
    next: Mark,
    /// The fragments of the open segment that are signed, and the time that they reach.
    sent: Vec<Bytes>,
    sent_until_ms: u64,
    /// The feed fell silent, so the next segment may turn out to start later than the last ends.
    was_cut_short: bool,
}

impl Writer {
    /// Starts a term.
    pub fn new(key: SecretKey, channel: ChannelId, term: u64) -> Self {
        let next = Mark { term, number: 0 };
        Self { key, channel, next, sent: Vec::new(), sent_until_ms: 0, was_cut_short: false }
    }

    /// Signs a fragment of the segment that starts at `start_ms`, unless one before it is missing.
    pub fn early(&mut self, start_ms: u64, fragment: Fragment) -> Vec<Part> {
        if fragment.index != self.sent.len() || self.was_cut_short {
            return Vec::new();
        }
        let [from_ms, to_ms] =
            [fragment.ticks.start, fragment.ticks.end].map(|ticks| start_ms + ticks / TICKS_PER_MS);
        let parts = self.sign(&fragment.bytes, from_ms..to_ms, fragment.independent, None);
        self.sent.push(fragment.bytes);
        self.sent_until_ms = to_ms;
        parts
    }

    /// Signs what is left of a segment.
    pub fn close(&mut self, header: &Signed<Header>, video: &Bytes) -> Vec<Part> {
        let rest = media::rest(&self.sent, video).unwrap_or_else(|| {
            self.sent.clear();
            video.clone()
        });
        let from_ms = if self.sent.is_empty() { 0 } else { self.sent_until_ms };
        let span = from_ms.clamp(header.start_ms, header.end_ms())..header.end_ms();
        let parts = self.sign(&rest, span, header.independent, Some(header));
        self.sent.clear();
        self.was_cut_short = header.is_cut_short();
        parts
    }

    /// Signs nothing of a segment that nobody wants in parts.
    pub fn skip(&mut self, header: &Header) {
        self.sent.clear();
        self.was_cut_short = header.is_cut_short();
        // So that the next part does not seem to follow the last.
        self.next.number += 1;
    }

    fn sign(
        &mut self,
        bytes: &Bytes,
        span: Range<u64>,
        independent: bool,
        closes: Option<&Signed<Header>>,
    ) -> Vec<Part> {
        let count = bytes.len().div_ceil(PART_BYTES).max(1);
        let part = |index: usize| {
            let from = index * PART_BYTES;
            let bytes = bytes.slice(from..bytes.len().min(from + PART_BYTES));
            let is_last = index + 1 == count;
            let label = Label {
                mark: self.next,
                span: span.start..if is_last { span.end } else { span.start },
                hash: Hash::of(&bytes),
                is_first: index == 0 && self.sent.is_empty(),
                is_early: closes.is_none(),
                independent,
                closes: closes.filter(|_| is_last).cloned(),
            };
            self.next.number += 1;
            Part { label: self.key.sign(&self.channel, label), bytes }
        };
        (0..count).map(part).collect()
    }
}
