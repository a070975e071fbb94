//! Live video on its way from member to member.
//!
//! The source signs each segment in parts as it cuts it. A member that is watched follows one other
//! member for those, and takes only a few followers itself, so that they form a tree.

mod audience;
mod log;
#[cfg(test)]
mod tests;
mod writer;

use std::ops::Range;

pub use audience::Audience;
use bytes::Bytes;
pub use log::Log;
use serde::{Deserialize, Serialize};
pub use writer::Writer;

use crate::{
    basics::{
        id::Hash,
        limits::{PART_BYTES, TIME_MS},
        signed::{Record, Signed},
    },
    media::PACKET_BYTES,
    records::{channel::Descriptor, header::Header},
};

/// A part's place among all of a channel's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    /// The run of a source that signed it.
    pub term: u64,
    /// One more than the part before in that term.
    pub number: u64,
}

/// The signed facts about one part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// Its place.
    pub mark: Mark,
    /// The time that it covers.
    pub span: Range<u64>,
    /// The hash of its bytes.
    pub hash: Hash,
    /// It is the first of its segment.
    pub is_first: bool,
    /// It was signed before its segment was complete.
    pub is_early: bool,
    /// Its segment starts on a random-access point.
    pub independent: bool,
    /// On a segment's last part: that segment.
    pub closes: Option<Signed<Header>>,
}

impl Record for Label {
    const KIND: &'static str = "hindcast part";

    fn is_sound(&self) -> bool {
        self.span.start <= self.span.end && self.span.end <= TIME_MS && self.mark.number < 1 << 53
    }
}

/// Some packets of a live segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// What they are.
    pub label: Signed<Label>,
    /// A [`Fragment`](crate::media::Fragment), or a stretch of a large one.
    pub bytes: Bytes,
}

impl Part {
    /// Whether all of it is from the channel's key.
    pub fn is_authentic(&self, channel: &Descriptor) -> bool {
        self.bytes.len() <= PART_BYTES
            && self.bytes.len().is_multiple_of(PACKET_BYTES)
            && channel.vouches_for(&self.label)
            && self.label.closes.as_ref().is_none_or(|header| channel.vouches_for(header))
            && Hash::of(&self.bytes) == self.label.hash
    }
}
