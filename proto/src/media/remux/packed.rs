//! Sound with no container, as radios and HLS send it: AAC, MPEG audio, AC-3 or E-AC-3, with ID3 tags.

use super::{Codec, Fields, SECOND, codec::AAC_RATES};

/// HLS gives the time of a segment's first frame in an ID3 tag, after these words.
const TIME_OWNER: &[u8] = b"com.apple.streaming.transportStreamTimestamp\0";
/// A longer tag holds a picture, and is passed over unread.
const TAG_BYTES: usize = 64 << 10;
const HEADER_BYTES: usize = 10;
/// The sample rates of all these codecs divide this.
const UNITS: u64 = 28_224_000;

pub(super) struct Header {
    pub codec: Codec,
    pub size: usize,
    /// Its length, of which a second has [`UNITS`].
    units: u64,
}

#[derive(Default)]
pub struct Packed {
    /// Less than two frames, or a tag.
    unread: Vec<u8>,
    /// The bytes of a long tag that are still to come.
    owed: usize,
    codec: Option<Codec>,
    is_locked: bool,
    origin: u64,
    units: u64,
}

impl Packed {
    /// Whether the start of a stream is this. It may begin in the middle of a frame.
    pub fn is_start(head: &[u8]) -> bool {
        let mut size = 0;
        Self::default().push(head, true, |_, _, frame| size += frame.len());
        tag_size(head).is_some() || size > head.len() / 2
    }

    /// Passes on each whole frame, with its time in ticks. `is_whole` says that a frame ends the bytes.
    pub fn push(&mut self, bytes: &[u8], is_whole: bool, mut each: impl FnMut(&Codec, u64, &[u8])) {
        let skipped = self.owed.min(bytes.len());
        self.owed -= skipped;
        self.unread.extend_from_slice(&bytes[skipped..]);
        let mut rest = &self.unread[..];
        while rest.len() >= HEADER_BYTES {
            if let Some(size) = tag_size(rest) {
                let Some(tag) = rest.get(..size).or((size > TAG_BYTES).then_some(rest)) else {
                    break;
                };
                if let Some(time) = tag_time(tag) {
                    (self.origin, self.units) = (time, 0);
                }
                (self.owed, self.is_locked, rest) = (size - tag.len(), true, &rest[tag.len()..]);
                continue;
            }
            let found = header(rest);
            let Some((frame, after)) =
                rest.split_at_checked(found.as_ref().map_or(1, |it| it.size))
            else {
                break;
            };
            let is_last = after.len() < HEADER_BYTES;
            if !self.is_locked && is_last && !is_whole {
                break;
            }
            let is_followed =
                |it: &Header| is_last || header(after).is_some_and(|next| next.codec == it.codec);
            let found = found.filter(|it| self.is_locked || is_followed(it));
            (self.is_locked, rest) =
                (found.is_some(), if found.is_some() { after } else { &rest[1..] });
            let Some(Header { codec, units, .. }) = found else { continue };
            // A part of E-AC-3 that extends the frame before it has no length of its own.
            let codec = self.codec.take().filter(|_| units == 0).unwrap_or(codec);
            let time = self.time();
            each(self.codec.insert(codec), time, frame);
            self.units += units;
        }
        let read = self.unread.len() - rest.len();
        self.unread.drain(..read);
    }

    /// The time of the next frame, in ticks.
    pub(crate) fn time(&self) -> u64 {
        self.origin + (u128::from(self.units) * u128::from(SECOND) / u128::from(UNITS)) as u64
    }

    /// Forgets half a frame that a broken connection or segment left.
    pub fn reset(&mut self) {
        (self.owed, self.is_locked) = (0, false);
        self.unread.clear();
    }
}

/// The whole size of an ID3v2 tag that starts here.
pub(super) fn tag_size(bytes: &[u8]) -> Option<usize> {
    let [b'I', b'D', b'3', 2..=4, _, flags, size @ ..] = bytes.first_chunk::<10>()? else {
        return None;
    };
    let size = size
        .iter()
        .try_fold(0, |sum, byte| (*byte < 0x80).then_some(sum << 7 | usize::from(*byte)))?;
    Some(size + if flags & 0x10 == 0 { 10 } else { 20 })
}

fn tag_time(tag: &[u8]) -> Option<u64> {
    let at = tag.windows(TIME_OWNER.len()).position(|it| it == TIME_OWNER)?;
    Some(Fields(&tag[at + TIME_OWNER.len()..]).number(8)? % (1 << 33))
}

pub(super) fn header(bytes: &[u8]) -> Option<Header> {
    let (codec, size, samples, rate) = match bytes.first_chunk::<7>()?.map(usize::from) {
        [0xff, a, b, c, d, e, f] if a & 0xf6 == 0xf0 => {
            let size = (c & 3) << 11 | d << 3 | e >> 5;
            (Codec::Adts, size, 1024 * ((f & 3) + 1), *AAC_RATES.get(b >> 2 & 15)? as usize)
        }
        [0xff, a, b, ..] if a >= 0xe0 => mpeg(a >> 3 & 3, a >> 1 & 3, b)?,
        [0x0b, 0x77, _, _, c, d, _] if d >> 3 <= 10 => {
            const KBITS: [usize; 19] = [
                32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576,
                640,
            ];
            let rate = *[48_000, 44_100, 32_000].get(c >> 6)?;
            let words =
                KBITS.get((c & 63) / 2)? * 96_000 / rate + usize::from(rate == 44_100) * (c & 1);
            (Codec::Ac3, 2 * words, 1536, rate)
        }
        [0x0b, 0x77, a, b, c, d, _] if d >> 3 <= 16 => {
            let (rate, blocks) = match [48_000, 44_100, 32_000].get(c >> 6) {
                Some(rate) => (*rate, [1, 2, 3, 6][c >> 4 & 3]),
                None => (*[24_000, 22_050, 16_000].get(c >> 4 & 3)?, 6),
            };
            let is_first = a >> 6 != 1 && a >> 3 & 7 == 0;
            (Codec::Eac3, 2 * (((a & 7) << 8 | b) + 1), 256 * blocks * usize::from(is_first), rate)
        }
        _ => return None,
    };
    (size > 7).then(|| Header { codec, size, units: samples as u64 * (UNITS / rate as u64) })
}

/// MPEG audio of layer II or III: its codec, its size, its samples and their rate.
fn mpeg(version: usize, layer: usize, byte: usize) -> Option<(Codec, usize, usize, usize)> {
    let (kbits, samples) = match (version, layer) {
        (3, 1) => ([32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320], 1152),
        (3, 2) => ([32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384], 1152),
        (0 | 2, 1 | 2) => {
            ([8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160], 576 * layer)
        }
        _ => return None,
    };
    let rate = [44_100, 48_000, 32_000].get(byte >> 2 & 3)? / [4, 0, 2, 1][version];
    let size = samples * 125 * kbits.get((byte >> 4).checked_sub(1)?)? / rate + (byte >> 1 & 1);
    Some((Codec::MpegAudio, size, samples, rate))
}
