//! Puts the frames of other containers into MPEG-TS, with no decoding. Only Hindcast's own node uses it.
//!
//! What comes out depends on the frames alone, but for its continuity counters. So two nodes with one
//! source, or one node before and after a restart, can tell which frames they share.

mod boxes;
mod codec;
mod faststart;
mod flv;
mod merge;
mod mp4;
mod order;
mod pace;
mod packed;
mod samples;
mod subtitler;
pub(super) mod teletext;
#[cfg(test)]
mod tests;
mod writer;

pub(super) use codec::AAC_RATES;
pub use codec::Codec;
pub use faststart::{Layout, move_index};
pub use flv::{Flv, RawSound, Tag, Tags};
pub use merge::{Merged, Merger, Role};
pub(crate) use mp4::drm_name;
pub use mp4::{Movie, TextSample};
pub use order::DecodeTimes;
pub use pace::Pace;
pub use packed::Packed;
pub use samples::Secret;
pub(crate) use samples::{decrypt_packed, decrypt_stream};
pub use subtitler::Subtitler;
pub use teletext::Cue;
pub use writer::{Frame, Writer};

use super::{framer::Framer, packet};

/// Ticks of the media clock in a second.
pub const SECOND: u64 = 90_000;

/// Why some media cannot be remuxed, in words for the operator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("it is cut short or damaged")]
    Damaged,
    #[error("it is protected by {0}, and Hindcast records no DRM")]
    Drm(String),
    #[error("MPEG-TS has no place for {0}; have it sent as H.264, HEVC or AAC")]
    Codec(String),
    #[error("it is WebM; have the segments made as MP4")]
    WebM,
}

/// The transport packets in a segment, without whatever stands before or between them.
pub fn align(bytes: Vec<u8>) -> Vec<u8> {
    let (packets, rest) = bytes.as_chunks::<{ packet::SIZE }>();
    if rest.is_empty() && packets.iter().all(|it| it[0] == packet::SYNC) {
        return bytes;
    }
    let mut aligned = Vec::new();
    Framer::default().push(&bytes, |packet| aligned.extend_from_slice(packet.0));
    aligned
}

/// Reads big-endian numbers and runs of bytes, and fails where they run out.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(crate) fn number(&mut self, size: usize) -> Option<u64> {
        Some(self.bytes(size)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
    }

    /// Bytes that follow their count.
    pub(crate) fn counted(&mut self, size: usize) -> Option<&'a [u8]> {
        let count = self.number(size)?;
        self.bytes(count.try_into().ok()?)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }
}
