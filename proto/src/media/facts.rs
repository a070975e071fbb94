//! Technical facts about a stream.

use h264_reader::nal::{Nal, RefNal, sps::SeqParameterSet};
use h264_reader::rbsp::{BitRead, BitReader};
use serde::{Deserialize, Serialize};

use super::{
    picture::{Syntax, nal_units, unescaped},
    programme::Kind,
    temporal::frames,
    tuner::Tuner,
};
use crate::basics::text::one_line;

/// What is not known, or not there, is empty or 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Facts {
    /// The codec of the picture.
    pub video: String,
    /// Its width in the top layer.
    pub width: u16,
    /// Its height.
    pub height: u16,
    /// Frames in 1000 seconds.
    pub frames_per_ks: u32,
    /// The codec of the first sound track.
    pub audio: String,
    /// Its channels.
    pub channels: u8,
}

impl Facts {
    pub(crate) fn of_stream(stream: &[u8]) -> Self {
        let mut facts = Self::default();
        let Some(programme) = Tuner::programme_of(stream) else { return facts };
        if let Some(track) = programme.main_in(stream)
            && let Kind::Video(syntax) = track.kind
        {
            let frames = frames(stream, track.pid);
            let times: Vec<u64> = frames.iter().map(|it| it.0).collect();
            (facts.video, facts.frames_per_ks) = (track.codec.into(), rate(&times));
            (facts.width, facts.height) =
                frames.first().and_then(|it| picture(syntax, &it.2)).unwrap_or_default();
        }
        if let Some(track) = programme.first_audio() {
            facts.audio = track.codec.into();
            facts.channels =
                match (track.codec, frames(stream, track.pid).first().map(|it| &it.2[..])) {
                    ("AAC", Some([0xff, _, high, low, ..])) => {
                        Some((high & 1) << 2 | low >> 6).map_or(0, |it| it + u8::from(it == 7))
                    }
                    ("MPEG audio", Some([0xff, _, _, mode, ..])) => 2 - u8::from(mode >> 6 == 3),
                    _ => 0,
                };
        }
        facts
    }

    /// For MP3 or AAC with no picture: the name and the media type of the file that [`sound`] makes.
    pub fn sound_file(&self) -> Option<(&'static str, &'static str)> {
        match (&*self.video, &*self.audio) {
            ("", "MPEG audio") => Some(("audio.mp3", "audio/mpeg")),
            ("", "AAC") if self.channels > 0 => Some(("audio.aac", "audio/aac")),
            _ => None,
        }
    }

    /// Frames a second.
    pub fn frame_rate(&self) -> Option<f64> {
        (self.frames_per_ks > 0).then(|| f64::from(self.frames_per_ks) / 1000.0)
    }

    pub(crate) fn is_sound(&self) -> bool {
        [&self.video, &self.audio].iter().all(|it| **it == one_line(it, 20))
    }
}

/// The first sound track of a unit in MPEG-TS, with no container.
pub fn sound(unit: &[u8]) -> Vec<u8> {
    let track = Tuner::programme_of(unit).and_then(|it| it.first_audio());
    track.into_iter().flat_map(|it| frames(unit, it.pid)).flat_map(|(.., data)| data).collect()
}

pub(crate) fn rate(times: &[u64]) -> u32 {
    let [first, .., last] = times else { return 0 };
    let ticks = last.saturating_sub(*first);
    ((times.len() as u64 - 1) * 90_000_000 + ticks / 2).checked_div(ticks).unwrap_or(0) as u32
}

pub(super) fn picture(syntax: Syntax, frame: &[u8]) -> Option<(u16, u16)> {
    nal_units(frame).find_map(|unit| match (syntax, unit) {
        (Syntax::H264, [header, ..]) if header & 0x1f == 7 => {
            let (width, height) =
                SeqParameterSet::from_bits(RefNal::new(unit, &[], true).rbsp_bits())
                    .ok()?
                    .pixel_dimensions()
                    .ok()?;
            Some((width.try_into().ok()?, height.try_into().ok()?))
        }
        (Syntax::Hevc, [header, ..]) if syntax.set(*header) == Syntax::SEQUENCE_SET => {
            hevc_size(unit)
        }
        (Syntax::Mpeg2, &[0xb3, a, b, c, ..]) => {
            Some((u16::from_be_bytes([a, b]) >> 4, u16::from_be_bytes([b, c]) & 0xfff))
        }
        _ => None,
    })
}

/// From a sequence parameter set (H.265, 7.3.2.2).
fn hevc_size(set: &[u8]) -> Option<(u16, u16)> {
    let bytes = unescaped(set);
    let mut bits = BitReader::new(bytes.get(15..)?);
    let layers = usize::from(bytes[2] >> 1 & 7);
    let flags = (0..8 * usize::from(layers > 0))
        .map(|_| Some([bits.read_bit("").ok()?, bits.read_bit("").ok()?]));
    for [has_profile, has_level] in flags.collect::<Option<Vec<_>>>()?.into_iter().take(layers) {
        bits.skip(88 * u32::from(has_profile) + 8 * u32::from(has_level), "").ok()?;
    }
    let (_, chroma) = (bits.read_ue("").ok()?, bits.read_ue("").ok()?);
    bits.skip((chroma == 3).into(), "").ok()?;
    let mut size = [bits.read_ue("").ok()?, bits.read_ue("").ok()?];
    if bits.read_bit("").ok()? {
        for (size, is_halved) in size.iter_mut().zip([matches!(chroma, 1 | 2), chroma == 1]) {
            let border = bits.read_ue("").ok()?.checked_add(bits.read_ue("").ok()?)?;
            *size = size.checked_sub(border.checked_mul(1 + u32::from(is_halved))?)?;
        }
    }
    Some((size[0].try_into().ok()?, size[1].try_into().ok()?))
}
