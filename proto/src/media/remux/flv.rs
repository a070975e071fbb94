//! FLV, which is also what RTMP carries, with the codecs and tracks of enhanced RTMP.

use std::collections::BTreeSet;

use super::{Codec, Fields, Frame, SECOND, Unfit, Writer, mp4::codec_name};
use crate::media::TICKS_PER_MS;

const SOUND: u8 = 8;
const PICTURE: u8 = 9;
const HEAD_BYTES: usize = 11;
/// Times begin here, which leaves room for the PCR before them.
const ORIGIN: u64 = 10 * SECOND;
/// The track of the first sound. A sender may have this many, and one picture.
const SOUNDS: u8 = 16;
const FIRST_SOUND: u8 = 1;
/// So many codecs that cannot be recorded are named.
const NAMED: usize = 4;

/// One frame, or a codec's header.
#[derive(Debug, PartialEq, Eq)]
pub struct Tag {
    pub kind: u8,
    pub time_ms: u32,
    pub body: Vec<u8>,
}

/// Finds the tags in a file or a stream. It holds less than one, which is under 16 MiB.
#[derive(Default)]
pub struct Tags {
    unread: Vec<u8>,
}

impl Tags {
    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<Tag>, Unfit> {
        self.unread.extend_from_slice(bytes);
        let (mut rest, mut tags) = (&self.unread[..], Vec::new());
        while let Some(head) = rest.first_chunk::<{ HEAD_BYTES + 2 }>() {
            // A server may begin the file again when its own source does.
            if head.starts_with(b"FLV") {
                rest = &rest[head.len()..];
                continue;
            }
            let [kind, a, b, c, high, middle, low, top, 0, 0, 0, ..] = *head else {
                return Err(Unfit::Damaged);
            };
            let end = HEAD_BYTES + u32::from_be_bytes([0, a, b, c]) as usize;
            let Some((tag, after)) = rest.split_at_checked(end + 4) else { break };
            let time_ms = u32::from_be_bytes([top, high, middle, low]);
            tags.push(Tag { kind, time_ms, body: tag[HEAD_BYTES..end].into() });
            rest = after;
        }
        let read = self.unread.len() - rest.len();
        self.unread.drain(..read);
        Ok(tags)
    }
}

/// Sound that MPEG-TS cannot carry, and that needs no container to be read.
pub struct RawSound<'a> {
    /// ffmpeg's name for it, its bits a sample, its samples a second, and its channels.
    pub format: (&'static str, u8, u32, u8),
    pub time: u64,
    pub data: &'a [u8],
}

/// Hands the frames in tags to a writer.
#[derive(Default)]
pub struct Flv {
    /// The last tag's time, as it came and without wraps.
    last: Option<(u32, u64)>,
    /// The codecs of the tracks that are left out.
    pub left_out: BTreeSet<String>,
}

impl Flv {
    /// The track that converted sound is to be written to.
    pub const RAW_TRACK: u8 = FIRST_SOUND;

    pub fn read<'a>(&mut self, tag: &'a Tag, writer: &mut Writer) -> Option<RawSound<'a>> {
        let mut fields = Fields(&tag.body);
        let first = fields.number(1).filter(|_| matches!(tag.kind, SOUND | PICTURE))? as u8;
        let step = |(came, time): (u32, u64)| {
            time.checked_add_signed((tag.time_ms.wrapping_sub(came) as i32).into())
        };
        let time_ms = self.last.and_then(step).unwrap_or(tag.time_ms.into());
        self.last = Some((tag.time_ms, time_ms));
        let frame = Frame {
            time: ORIGIN + time_ms * TICKS_PER_MS,
            delay: 0,
            is_key: tag.kind == SOUND || first >> 4 & 7 == 1,
            data: &[],
        };
        let raw = |format| Some(RawSound { format, time: frame.time, data: fields.0 });
        let (name, packet) = match (tag.kind, first >> 4, first & 15) {
            // A command, with no picture.
            (PICTURE, 5 | 13, _) => return None,
            (PICTURE, 8.., packet) | (SOUND, 9, packet) => {
                return self
                    .enhanced(tag.kind, packet, Frame { data: fields.0, ..frame }, writer)
                    .and(None);
            }
            (PICTURE, _, 7) => (b"avc1", fields.number(1)?),
            (PICTURE, _, 12) => (b"hvc1", fields.number(1)?),
            (PICTURE, _, 2) => return self.leave_out("Sorenson Spark".into()),
            (PICTURE, _, 4 | 5) => return self.leave_out("VP6".into()),
            (SOUND, 10, _) => (b"mp4a", fields.number(1)?),
            (SOUND, 2 | 14, _) => (b".mp3", 1),
            (SOUND, 0 | 3, flags) => {
                let (name, bits) = if flags & 2 == 0 { ("u8", 8) } else { ("s16le", 16) };
                return raw((name, bits, 44_100 >> (3 - (flags >> 2)), 1 + (flags & 1)));
            }
            (SOUND, 7, flags) => return raw(("alaw", 8, 8000, 1 + (flags & 1))),
            (SOUND, 8, flags) => return raw(("mulaw", 8, 8000, 1 + (flags & 1))),
            (SOUND, 4..=6, _) => return self.leave_out("Nellymoser".into()),
            (SOUND, 11, _) => return self.leave_out("Speex".into()),
            (SOUND, number, _) | (_, _, number) => {
                return self.leave_out(format!("FLV's codec {number}"));
            }
        };
        // The old form has a time offset in a picture's header too.
        fields.bytes(if tag.kind == PICTURE && packet == 0 { 3 } else { 0 })?;
        let track = if tag.kind == SOUND { FIRST_SOUND } else { 0 };
        self.take(track, (name, packet as u8), Frame { data: fields.0, ..frame }, writer).and(None)
    }

    fn leave_out<T>(&mut self, codec: String) -> Option<T> {
        if self.left_out.len() < NAMED {
            self.left_out.insert(codec);
        }
        None
    }

    fn enhanced(
        &mut self,
        kind: u8,
        mut packet: u8,
        frame: Frame<'_>,
        writer: &mut Writer,
    ) -> Option<()> {
        let (mut fields, first) = (Fields(frame.data), if kind == SOUND { FIRST_SOUND } else { 0 });
        // Modifiers, which only refine the time.
        while packet == 7 {
            let size = fields.number(1)?;
            let size = if size == 255 { fields.number(2)? } else { size };
            packet = fields.bytes(size as usize + 1).and_then(|_| fields.number(1))? as u8 & 15;
        }
        if !matches!((kind, packet), (SOUND, 5) | (PICTURE, 6)) {
            let name = fields.array()?;
            return self.take(first, (&name, packet), Frame { data: fields.0, ..frame }, writer);
        }
        // Tracks: one, several of one codec, or several that each name theirs.
        let (form, packet) = fields.number(1).map(|it| (it >> 4, it as u8 & 15))?;
        let shared = if form == 2 { None } else { Some(fields.array()?) };
        while !fields.0.is_empty() {
            let (name, track) = (shared.or_else(|| fields.array())?, fields.number(1)? as u8);
            let data = if form == 0 { std::mem::take(&mut fields.0) } else { fields.counted(3)? };
            if track == 0 || kind == SOUND && track < SOUNDS {
                self.take(first + track, (&name, packet), Frame { data, ..frame }, writer);
            }
        }
        Some(())
    }

    /// `packet` is 0 for a header, and 1 or 3 for a frame.
    fn take(
        &mut self,
        track: u8,
        (name, packet): (&[u8; 4], u8),
        mut frame: Frame<'_>,
        writer: &mut Writer,
    ) -> Option<()> {
        let codec = match (name, packet) {
            (_, 2 | 4..) => return None,
            (b"avc1" | b"hvc1", 0) => Codec::picture(name == b"hvc1", frame.data),
            (b"mp4a", 0) => Codec::aac(frame.data),
            (b"Opus", 0) => {
                Some(Codec::Opus { channels: frame.data.get(9).map_or(2, |it| 8.min(*it)) })
            }
            (b"avc1" | b"hvc1", 1) => {
                let mut fields = Fields(frame.data);
                let offset_ms = fields.number(3)?;
                (frame.delay, frame.data) =
                    (if offset_ms >> 23 == 0 { offset_ms * TICKS_PER_MS } else { 0 }, fields.0);
                None
            }
            (b"avc1" | b"hvc1" | b"mp4a" | b"Opus", _) => None,
            (b".mp3", _) => Some(Codec::MpegAudio),
            (b"ac-3", _) => Some(Codec::Ac3),
            (b"ec-3", _) => Some(Codec::Eac3),
            _ => return self.leave_out(codec_name(name)),
        };
        if let Some(codec) = codec {
            writer.set_track(track, codec, None);
        }
        (packet != 0).then(|| writer.write(track, &frame))
    }
}
