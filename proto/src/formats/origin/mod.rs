//! What other servers describe their streams with: HLS, DASH, and lists that point at a stream.

mod content;
pub mod cues;
mod cursor;
mod dash;
mod dash_pieces;
mod hls;
pub mod language;
mod pointer;
#[cfg(test)]
mod tests;
mod unpack;

use std::{ops::Range, sync::Arc};

pub use content::Content;
pub use cursor::{Cursor, Step};
pub use dash::Presentation;
pub use hls::{Playlist, Variables};
pub use pointer::Pointer;
pub use unpack::{Unpacked, Unpacker};

pub use crate::basics::text::Invalid;
use crate::media::remux::Role;

/// The most that a playlist or a manifest may take.
pub const LISTING_BYTES: usize = 16 << 20;
/// The segments in one. A week of segments of 2 s fits.
const PIECES: usize = 400_000;
/// Sounds, and subtitles, of one stream. Further ones are left out.
const LANGUAGES: usize = 16;
const URL_BYTES: usize = 8 << 10;

/// Bytes on a server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Resource {
    /// It may be relative to the listing's own.
    pub url: String,
    pub range: Option<Range<u64>>,
    pub lock: Option<Arc<Lock>>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Lock {
    /// AES-128 of the whole, or of parts of each frame. With no IV, the segment's number is that.
    Key { url: String, iv: Option<[u8; 16]>, is_by_frame: bool },
    /// The name of a DRM.
    Drm(String),
}

/// One segment of another server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Piece {
    /// Its place among the others: its number in HLS, and its milliseconds in DASH.
    pub span: Range<u64>,
    pub duration_ms: u64,
    pub media: Resource,
    /// What has to be read before it.
    pub header: Option<Arc<Resource>>,
    /// What is added to its times, if they are not those of MPEG-TS.
    pub shift_ticks: i64,
    /// The clock or the codecs may start anew with it.
    pub is_break: bool,
    /// The server says that it does not have it.
    pub is_gap: bool,
}

/// The segments that a server has of one track, or of several that come together.
#[derive(Debug, Default)]
pub struct Listing {
    pub pieces: Vec<Piece>,
    /// How long the next may take to come.
    pub target_ms: u64,
    /// No more will be added.
    pub is_over: bool,
    /// The time that its places count from, if it names one.
    pub origin_ms: Option<u64>,
}

/// One of the sequences of segments that make up a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rendition {
    pub role: Role,
    pub language: Option<[u8; 3]>,
    /// In HLS, the URL of its playlist. In DASH, its place among those of its role and language.
    pub name: String,
}

/// Whether MPEG-TS can carry all of a list of codecs, as RFC 6381 spells them.
fn can_carry(codecs: &str) -> bool {
    let foreign = ["vp8", "vp9", "vp08", "vp09", "av01", "flac", "alac", "vorbis", "ac-4", "vvc1"];
    !codecs
        .to_lowercase()
        .split(',')
        .any(|codec| foreign.iter().any(|it| codec.trim().starts_with(it)))
}
