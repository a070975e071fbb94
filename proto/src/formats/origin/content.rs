//! Tells from its first bytes what a server is sending. Its name and its media type often lie.

use super::{Playlist, Pointer};
use crate::{
    basics::text::decode,
    media::{self, remux::Packed},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Transport,
    Flv,
    /// Sound with no container.
    Packed,
    /// HLS, or a list that points at a stream. Only the whole of it shows which.
    List,
    Dash,
    /// A web page, or an error in words.
    Text,
    /// Something that ffmpeg may know.
    Other,
}

impl Content {
    /// Enough to tell a stream that starts in the middle of a packet or a frame.
    pub const HEAD_BYTES: usize = 4096;

    pub fn of(head: &[u8]) -> Self {
        let marks: [&[u8]; 7] = [
            b"RIFF",
            b"OggS",
            b"fLaC",
            b"\x1a\x45\xdf\xa3",
            b"\0\0\x01\xba",
            b"\x30\x26\xb2\x75",
            b"--",
        ];
        let text = decode(&head[..head.len().min(Self::HEAD_BYTES)]);
        let text = text.trim_start();
        let is_text =
            !text.is_empty() && !text.contains(|c: char| c.is_control() && !c.is_whitespace());
        match () {
            () if head.starts_with(b"FLV\x01") => Self::Flv,
            () if marks.iter().any(|it| head.starts_with(it))
                || media::remux::Movie::is_start(head) =>
            {
                Self::Other
            }
            () if is_text
                && text.starts_with('<')
                && (text.contains("<MPD") || text.contains(":MPD")) =>
            {
                Self::Dash
            }
            () if is_text && (text.starts_with('#') || Pointer::is_start(text)) => Self::List,
            () if is_text => Self::Text,
            () if media::is_transport_stream(head) => Self::Transport,
            () if Packed::is_start(head) => Self::Packed,
            () => Self::Other,
        }
    }

    /// Whether a whole list is HLS.
    pub fn is_hls(list: &[u8]) -> bool {
        Playlist::is_start(&decode(list))
    }
}
