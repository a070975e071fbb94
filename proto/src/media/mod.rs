//! MPEG-TS (ISO/IEC 13818-1): from a feed's bytes to segments.
//!
//! Parsed by hand, because demuxer libraries hand out elementary streams, and a recorder has to
//! pass on the packets themselves, unchanged and in place.

mod assembler;
pub mod browser;
pub mod clip;
mod cutter;
mod datagram;
pub(crate) mod facts;
pub(crate) mod fmp4;
mod fragment;
mod framer;
mod join;
mod lineup;
mod main_track;
mod mux;
mod ogg;
mod overlap;
mod packet;
mod parameters;
pub(crate) mod picture;
mod playout;
mod programme;
mod recut;
pub mod remux;
mod seam;
mod section;
mod splice;
pub(crate) mod target;
mod temporal;
#[cfg(test)]
mod tests;
pub mod text;
#[cfg(test)]
mod track_tests;
mod tuner;

use bytes::Bytes;
pub use cutter::{Cutter, Health};
pub use datagram::Unwrapper;
pub use fragment::{Fragment, rebuild, rest};
use framer::Framer;
pub use join::Joiner;
pub use lineup::Lineup;
pub use mux::Muxer;
pub use ogg::OggLinks;
use packet::SIZE;
pub use playout::{Beat, Played, Playout};
pub(crate) use recut::recut;
pub(crate) use seam::counts_on;
pub use seam::{Left, between, fills};
pub use splice::Splicer;
pub use temporal::thin;
pub(crate) use temporal::{frames, thicken};

use crate::basics::id::Hash;

/// Ticks of the 90 kHz media clock in a millisecond.
pub const TICKS_PER_MS: u64 = 90;

/// The size of a transport packet.
pub const PACKET_BYTES: usize = SIZE;

/// Whether the start of a file or stream has transport packets in it.
pub fn is_transport_stream(head: &[u8]) -> bool {
    let mut framer = Framer::default();
    head.chunks(4096).take(256).any(|chunk| {
        framer.push(chunk, |_| {});
        framer.packets > 0
    })
}

/// A piece of a feed, cut but not yet stamped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    /// MPEG-TS that starts with PAT and PMT.
    pub bytes: Bytes,
    /// The hash of `bytes`.
    pub hash: Hash,
    /// Its duration on the media clock.
    pub ticks: u64,
    /// It starts on a random-access point.
    pub independent: bool,
    /// Its timestamps or tracks do not continue those of the segment before.
    pub discontinuity: bool,
    /// It was closed because the feed fell silent or ended.
    pub cut_short: bool,
    /// How much of the feed is known to be missing before it, on the media clock.
    pub gap_ticks: u64,
}

impl Segment {
    /// An ordinary segment.
    pub fn new(bytes: Bytes, ticks: u64) -> Self {
        let (hash, independent, discontinuity) = (Hash::of(&bytes), true, false);
        Self { bytes, hash, ticks, independent, discontinuity, cut_short: false, gap_ticks: 0 }
    }

    /// Its duration, rounded down.
    pub fn duration_ms(&self) -> u64 {
        self.ticks / TICKS_PER_MS
    }
}

/// Why a feed yields no segments.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    /// No run of sync bytes.
    #[error("it is not MPEG-TS; send it with `ffmpeg -i INPUT -c copy -f mpegts`")]
    NotTs,
    /// No PAT, or no PMT for the programme.
    #[error("it has no programme tables (PAT and PMT); have the sender include them")]
    NoTables,
    /// No programme was chosen. Holds the list of them.
    #[error("it holds several programmes: {0}; choose one with --program")]
    SeveralProgrammes(String),
    /// The chosen programme is not in the PAT. Holds the list of those that are.
    #[error("it has no programme {0}, only {1}; choose one of those with --program")]
    NoSuchProgramme(u16, String),
    /// The programme lists neither video nor audio.
    #[error("its programme has neither video nor audio; check the sender, or use --program")]
    NoMedia,
    /// The main track is encrypted.
    #[error("it is scrambled; descramble it before it reaches Hindcast")]
    Scrambled,
    /// No place to start at has come.
    #[error(
        "no random-access point has come (a keyframe with its parameter sets); \
         have the encoder send one every few seconds"
    )]
    NoCutPoint,
}

impl Problem {
    /// Whether a sound feed also has this problem for a moment, when it starts.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::NoTables | Self::NoCutPoint)
    }
}
