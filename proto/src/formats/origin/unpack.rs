//! Turns the segments of one rendition into MPEG-TS or subtitles, whatever they come as.

use super::cues;
use crate::media::{
    Splicer,
    remux::{self, Cue, Frame, Movie, Packed, Secret, Unfit, Writer},
};

#[derive(Debug, Default)]
pub struct Unpacked {
    pub packets: Vec<u8>,
    pub cues: Vec<Cue>,
}

#[derive(Default)]
pub struct Unpacker {
    /// What the header holds: the tracks of MP4, or the tables of MPEG-TS.
    movie: Option<Movie>,
    tables: Vec<u8>,
    packed: Packed,
    writer: Writer,
    /// Packagers may start the continuity counters anew in every segment.
    splicer: Splicer,
}

impl Unpacker {
    /// The codecs of tracks that are left out.
    pub fn left_out(&self) -> &[String] {
        self.movie.as_ref().map_or(&[], |it| &it.left_out)
    }

    /// Whether a segment of MPEG-TS stops in the middle of a packet.
    pub fn is_cut_short(bytes: &[u8]) -> bool {
        let (packets, rest) = bytes.as_chunks::<188>();
        rest.first() == Some(&0x47) && packets.iter().all(|it| it[0] == 0x47)
    }

    /// Takes the header of the next segments, which is empty if they have none.
    pub fn set_header(&mut self, bytes: Vec<u8>) -> Result<(), Unfit> {
        if bytes.starts_with(b"\x1a\x45\xdf\xa3") {
            return Err(Unfit::WebM);
        }
        self.movie = Movie::parse(&bytes).transpose()?;
        let has_none = bytes.is_empty() || self.movie.is_some();
        self.tables = if has_none { Vec::new() } else { remux::align(bytes) };
        if has_none || !self.tables.is_empty() { Ok(()) } else { Err(Unfit::Damaged) }
    }

    /// The segment is at `offset` in its file, and `shift` is added to its times unless it is MPEG-TS.
    /// With a secret, parts of its frames are encrypted.
    pub fn unpack(
        &mut self,
        mut bytes: Vec<u8>,
        (offset, shift): (u64, i64),
        secret: Option<&Secret>,
    ) -> Result<Unpacked, Unfit> {
        let mut unpacked = Unpacked::default();
        if Movie::is_start(&bytes) {
            self.movie = Movie::parse(&bytes).transpose()?.or(self.movie.take());
            let movie = self.movie.as_mut().ok_or(Unfit::Damaged)?;
            movie.announce(&mut self.writer);
            for sample in movie.read(&bytes, (offset, shift), secret, &mut self.writer)? {
                match sample.is_web_vtt {
                    true => unpacked.cues.push(Cue {
                        span: sample.span,
                        text: cues::plain(&String::from_utf8_lossy(&sample.text)),
                    }),
                    false => {
                        unpacked.cues.extend(cues::read(&sample.text, shift).unwrap_or_default())
                    }
                }
            }
            unpacked.packets = self.writer.finish();
        } else if bytes.first() == Some(&0x47) && bytes.len().is_multiple_of(188)
            || crate::media::is_transport_stream(&bytes)
        {
            unpacked.packets = remux::align(bytes);
            unpacked.packets.splice(..0, self.tables.iter().copied());
            if let Some(secret) = secret {
                remux::decrypt_stream(secret, &unpacked.packets, &mut self.writer)
                    .ok_or(Unfit::Damaged)?;
                unpacked.packets = self.writer.finish();
            }
        } else if Packed::is_start(&bytes[..bytes.len().min(16 << 10)]) {
            secret.into_iter().for_each(|secret| remux::decrypt_packed(secret, &mut bytes));
            self.writer.keep_tracks(|number| number == 0);
            self.packed.push(&bytes, true, |codec, time, frame| {
                self.writer.set_track(0, codec.clone(), None);
                self.writer
                    .write(0, &Frame::sound(time.wrapping_add_signed(shift) % (1 << 62), frame));
            });
            unpacked.packets = self.writer.finish();
        } else {
            unpacked.cues = cues::read(&bytes, shift).ok_or(Unfit::Damaged)?;
        }
        unpacked.packets = self.splicer.pass(unpacked.packets.into(), true).into();
        Ok(unpacked)
    }
}
