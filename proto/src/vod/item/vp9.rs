//! VP9 spatial layers: split at the superframe index, and merged into superframes again.
//!
//! libvpx marks every layer's frame as shown, so a decoder would show each picture once for each
//! layer. Merging hides all but the top one, which takes a reading of its uncompressed header
//! (section 6.2 of the VP9 specification). No library rewrites that header.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Layer, Malformed, mp4::Run};
use crate::basics::codec;

/// Every Opus packet lasts this long: 20 ms.
pub const SOUND_TICKS: u64 = 1800;
const SOUND_SAMPLES: u32 = 960;
const SHOW_FRAME: u8 = 0x02;

/// The base layer of a unit. Each layer above is a list of frames alone.
#[derive(Serialize, Deserialize)]
struct Base {
    start_ticks: u64,
    /// Each frame with its duration.
    frames: Vec<(u32, Bytes)>,
    sound: Vec<Bytes>,
}

/// Splits a unit's superframes, each given with its duration, into this many layers. `sound` is
/// the packets that start within the unit.
pub fn split(
    start_ticks: u64,
    superframes: &[(u32, Bytes)],
    sound: Vec<Bytes>,
    layers: usize,
) -> Result<Vec<Bytes>, Malformed> {
    let (mut base, mut others) = (
        Base { start_ticks, frames: Vec::new(), sound },
        vec![Vec::new(); layers.saturating_sub(1)],
    );
    for (ticks, superframe) in superframes {
        let frames = frames(superframe).filter(|frames| frames.len() == layers).ok_or(Malformed)?;
        let (first, rest) = frames.split_first().ok_or(Malformed)?;
        base.frames.push((*ticks, first.clone()));
        others.iter_mut().zip(rest).for_each(|(layer, frame)| layer.push(frame.clone()));
    }
    Ok([codec::encode(&base)]
        .into_iter()
        .chain(others.iter().map(codec::encode))
        .map(Bytes::from)
        .collect())
}

fn frames(superframe: &Bytes) -> Option<Vec<Bytes>> {
    let marker = *superframe.last().filter(|marker| **marker >> 5 == 0b110)?;
    let (count, width) = (usize::from(marker & 7) + 1, usize::from(marker >> 3 & 3) + 1);
    let (mut body, index) = superframe.split_at(superframe.len().checked_sub(2 + count * width)?);
    let frame = |size: &[u8]| {
        let size = size.iter().rev().fold(0, |size, byte| size << 8 | usize::from(*byte));
        body.split_off(..size).map(|frame| superframe.slice_ref(frame))
    };
    index[1..index.len() - 1].chunks(width).map(frame).collect()
}

/// `pack` puts the video and the sound in a container.
pub(crate) fn merge<T>(
    layers: &[Layer],
    parts: &[Bytes],
    pack: impl FnOnce([Run<'_>; 2]) -> Result<T, Malformed>,
) -> Result<T, Malformed> {
    let (base, others) = parts.split_first().ok_or(Malformed)?;
    let base: Base = codec::decode(base).map_err(|_| Malformed)?;
    let others: Vec<Vec<Bytes>> = others
        .iter()
        .map(|part| codec::decode(part).map_err(|_| Malformed))
        .collect::<Result<_, _>>()?;
    let picture = |(at, (_, first)): (usize, &(u32, Bytes))| {
        let frames = [Some(first)].into_iter().chain(others.iter().map(|layer| layer.get(at)));
        superframe(&frames.collect::<Option<Vec<&Bytes>>>()?, layers)
    };
    let pictures: Vec<Vec<u8>> =
        base.frames.iter().enumerate().map(picture).collect::<Option<_>>().ok_or(Malformed)?;
    let video =
        base.frames.iter().zip(&pictures).map(|((ticks, _), picture)| (*ticks, &picture[..]));
    let sound = base.sound.iter().map(|packet| (SOUND_SAMPLES, &packet[..]));
    let sound_start = base.start_ticks.div_ceil(SOUND_TICKS) * u64::from(SOUND_SAMPLES);
    let video = Run { start: base.start_ticks, samples: video.collect() };
    pack([video, Run { start: sound_start, samples: sound.collect() }])
}

fn superframe(frames: &[&Bytes], layers: &[Layer]) -> Option<Vec<u8>> {
    let (top, lower) = frames.split_last()?;
    if lower.is_empty() {
        return Some(top.to_vec());
    }
    let mut frames: Vec<Vec<u8>> =
        lower.iter().zip(layers).map(|(frame, it)| hide(frame, it.width)).collect::<Option<_>>()?;
    frames.push(top.to_vec());
    let marker = 0b1101_1000 | (frames.len() as u8 - 1);
    let sizes = frames.iter().flat_map(|frame| (frame.len() as u32).to_le_bytes());
    Some(frames.concat().into_iter().chain([marker]).chain(sizes).chain([marker]).collect())
}

/// Clears `show_frame`. Unless it is a keyframe, a hidden frame has one more bit, `intra_only`.
fn hide(frame: &[u8], width: u16) -> Option<Vec<u8>> {
    let mut hidden = frame.to_vec();
    *hidden.first_mut()? &= !SHOW_FRAME;
    // Profile 0 and error-resilient: a keyframe, or an inter frame, that is shown.
    match frame[0] {
        0b1000_0011 => Some(hidden),
        0b1000_0111 => {
            let bits = inter_header_bits(frame, width)?;
            let (header, rest) = frame.split_at_checked(bits.div_ceil(8))?;
            let carried = [0].iter().chain(&header[1..]).zip(header[1..].iter().chain(&[0]));
            hidden.truncate(1);
            hidden.extend(carried.map(|(before, byte)| before << 7 | byte >> 1).take(bits / 8));
            hidden.extend(rest);
            Some(hidden)
        }
        _ => None,
    }
}

struct Bits<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Bits<'_> {
    /// Past the end there are zeros.
    fn flag(&mut self) -> bool {
        self.at += 1;
        self.bytes
            .get((self.at - 1) / 8)
            .is_some_and(|byte| byte << ((self.at - 1) % 8) & 0x80 != 0)
    }

    /// Passes fields of these lengths, each of which a flag says is there.
    fn optional(&mut self, lengths: &[usize]) {
        for length in lengths {
            let is_there = self.flag();
            self.at += length * usize::from(is_there);
        }
    }
}

/// The length of the uncompressed header of a shown, error-resilient inter frame.
fn inter_header_bits(frame: &[u8], width: u16) -> Option<usize> {
    // The first byte, refresh_frame_flags, and three references with their sign bias.
    let mut bits = Bits { bytes: frame, at: 8 + 8 + 3 * 4 };
    if !(0..3).any(|_| bits.flag()) {
        bits.at += 32;
    }
    // The render size, allow_high_precision_mv, and the interpolation filter.
    bits.optional(&[32]);
    bits.at += 1;
    if !bits.flag() {
        bits.at += 2;
    }
    // frame_context_idx and the loop filter, then the quantizers.
    bits.at += 2 + 6 + 3;
    if bits.flag() && bits.flag() {
        bits.optional(&[7; 6]);
    }
    bits.at += 8;
    bits.optional(&[5; 3]);
    if bits.flag() {
        segmentation(&mut bits);
    }
    let columns = usize::from(width).div_ceil(64);
    let least = (0..16).find(|log| 64 << log >= columns)?;
    let most = (1..16).find(|log| columns >> log < 4)? - 1;
    let _ = (least..most).all(|_| bits.flag());
    // The rows of tiles, and the size of the compressed header.
    bits.optional(&[1]);
    Some(bits.at + 16)
}

fn segmentation(bits: &mut Bits<'_>) {
    if bits.flag() {
        bits.optional(&[8; 7]);
        if bits.flag() {
            bits.optional(&[8; 3]);
        }
    }
    if bits.flag() {
        bits.at += 1;
        (0..8).for_each(|_| bits.optional(&[9, 7, 2, 0]));
    }
}
