//! The signed facts about one segment, and about the source.

use serde::{Deserialize, Serialize};

use crate::basics::{
    id::{Hash, NodeId},
    limits::{SEGMENT_BYTES, TARGET_S, TIME_MS},
    signed::Record,
};

/// The number of a channel's first segment. Playlists number segments backwards from the newest,
/// so the numbers below leave room for video that is imported into the past.
pub const FIRST_SEQ: u64 = 1_000_000;

/// The discontinuity count of a channel's first segment, with room below for the same reason.
pub const FIRST_BREAK: u64 = 1_000;

/// One segment of a channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The run of a source that signed it. Where two segments overlap, the later term stands.
    pub term: u64,
    /// One more than the segment before. 0 for video imported before other video.
    pub seq: u64,
    /// Discontinuities up to and including this segment: its HLS discontinuity sequence number.
    pub breaks: u64,
    /// When it starts.
    pub start_ms: u64,
    /// How long it lasts.
    pub duration_ms: u32,
    /// Its size in bytes.
    pub size: u32,
    /// The hash of its bytes.
    pub hash: Hash,
    /// The channel's HLS target duration. The first segment sets it, and the others inherit it.
    pub target_s: u8,
    /// It does not continue the segment before: timestamps or tracks changed, or time passed.
    pub discontinuity: bool,
    /// It starts on a random-access point. Only a stall or an overlong GOP makes one that does not.
    pub independent: bool,
    pub making: Making,
}

/// How a segment came to be. Formats 1 and 2 have the first two, as a boolean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Making {
    Live,
    /// Live, and closed because the feed fell silent, so a standby may have a longer one.
    CutShort,
    /// From a file.
    Imported,
    /// From the catch-up of the account that the channel comes from.
    CaughtUp,
}

impl Header {
    /// When it ends.
    pub fn end_ms(&self) -> u64 {
        self.start_ms.saturating_add(self.duration_ms.into())
    }

    pub fn span(&self) -> std::ops::Range<u64> {
        self.start_ms..self.end_ms()
    }

    pub fn is_cut_short(&self) -> bool {
        self.making == Making::CutShort
    }

    /// Whether it was not recorded live. Of formats 1 and 2, that shows only where it has no number.
    pub fn is_imported(&self) -> bool {
        self.seq == 0 || matches!(self.making, Making::Imported | Making::CaughtUp)
    }

    pub fn is_from_file(&self) -> bool {
        self.is_imported() && self.making != Making::CaughtUp
    }

    /// Whether `bytes` are this segment.
    pub fn matches(&self, bytes: &[u8]) -> bool {
        bytes.len() == self.size as usize && Hash::of(bytes) == self.hash
    }
}

/// The longest duration that rounds to no more than a target duration, as RFC 8216 asks.
pub fn longest_ms(target_s: u8) -> u32 {
    u32::from(target_s) * 1000 + 499
}

impl Record for Header {
    const KIND: &'static str = "hindcast header";

    fn is_sound(&self) -> bool {
        self.start_ms <= TIME_MS
            && self.seq.max(self.breaks) < 1 << 53
            && (1..=TARGET_S).contains(&self.target_s)
            && (1..=longest_ms(self.target_s)).contains(&self.duration_ms)
            && (1..=SEGMENT_BYTES).contains(&self.size)
    }
}

/// What the leading source tells the members every second or so.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pulse {
    /// The source's term.
    pub term: u64,
    /// The source.
    pub node: NodeId,
    /// The time on the channel's clock.
    pub now_ms: u64,
    /// Whether its feed is arriving.
    pub feeding: bool,
    /// If its feed takes one of an account's connections.
    pub terms: Option<Terms>,
}

/// What the members know of a channel whose feed takes one of an account's connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The same for the channels of one account.
    pub account: u64,
    pub connections: Option<u16>,
    /// Otherwise it is always on.
    pub is_on_demand: bool,
}

impl Record for Pulse {
    const KIND: &'static str = "hindcast pulse";

    fn is_sound(&self) -> bool {
        self.now_ms <= TIME_MS
    }
}
