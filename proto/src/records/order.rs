//! What a channel's key orders for a stretch: to hold it, or to erase it.

use serde::{Deserialize, Serialize};

use crate::basics::{
    latest::Revision,
    limits::TIME_MS,
    signed::{Record, Signed},
    spans::Span,
    text::one_line,
};

pub const REASON_CHARS: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub id: u64,
    /// It begins and ends with a segment.
    pub span: Span,
    pub reason: String,
    /// When it was given.
    pub at_ms: u64,
    pub verb: Verb,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verb {
    /// With the term of its first segment, so that it follows a correction of the time.
    Hold { term: u64, released_ms: Option<u64> },
    /// After a correction of the time, new video may get these times. So an erasure from an earlier epoch holds
    /// only for the terms below this one.
    Erase { term: u64, epoch: u64 },
    /// Erases the whole channel, for good.
    Delete,
}

impl Order {
    /// As users see it.
    pub fn name(&self) -> String {
        format!("{:012x}", self.id)
    }

    pub fn is_hold(&self) -> bool {
        matches!(self.verb, Verb::Hold { .. })
    }

    pub fn released_ms(&self) -> Option<u64> {
        if let Verb::Hold { released_ms, .. } = self.verb { released_ms } else { None }
    }
}

impl Record for Order {
    const KIND: &'static str = "hindcast order";

    fn is_sound(&self) -> bool {
        self.span.start < self.span.end
            && self.span.end.max(self.at_ms) <= TIME_MS
            && self.reason == one_line(&self.reason, REASON_CHARS)
    }
}

/// A release outranks its hold.
impl Revision for Signed<Order> {
    type Place = u64;

    fn place(&self) -> u64 {
        self.id
    }

    fn rank(&self) -> impl Ord {
        self.released_ms()
    }
}
