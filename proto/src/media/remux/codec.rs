//! How each codec's frames are written in MPEG-TS, which has no place for headers beside them.

use super::Fields;
use crate::media::picture::{Syntax, nal_units};

pub(crate) const AAC_RATES: [u32; 13] = [
    96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000,
    7350,
];
const START_CODE: [u8; 4] = [0, 0, 0, 1];
/// An AudioSpecificConfig. It is sent with every frame.
const CONFIG_BYTES: usize = 255;
const SETS_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Codec {
    /// H.264 or HEVC. Each unit follows its length in so many bytes, or with 0 a start code.
    Picture {
        is_hevc: bool,
        length_bytes: u8,
        sets: Vec<u8>,
    },
    /// Bare AAC, and the two bytes of an ADTS header that describe it.
    Aac([u8; 2]),
    /// Bare AAC that ADTS cannot describe, and its AudioSpecificConfig.
    Latm(Vec<u8>),
    Adts,
    MpegAudio,
    Ac3,
    Eac3,
    Dts,
    Opus {
        channels: u8,
    },
}

impl Codec {
    /// H.264 or HEVC with start codes, and its parameter sets among its frames.
    pub fn annex_b(is_hevc: bool) -> Self {
        Self::Picture { is_hevc, length_bytes: 0, sets: Vec::new() }
    }

    /// From an AVCDecoderConfigurationRecord or an HEVCDecoderConfigurationRecord.
    pub(super) fn picture(is_hevc: bool, record: &[u8]) -> Option<Self> {
        // Some encoders send the sets themselves.
        if record.len() > SETS_BYTES || record.starts_with(&[0, 0]) {
            let sets = (record.len() <= SETS_BYTES).then(|| record.to_vec())?;
            return Some(Self::Picture { is_hevc, length_bytes: 4, sets });
        }
        let (mut fields, mut sets) = (Fields(record), Vec::new());
        fields.bytes(if is_hevc { 21 } else { 4 })?;
        let length_bytes = (fields.number(1)? & 3) as u8 + 1;
        for array in 0..if is_hevc { fields.number(1)? } else { 2 } {
            let count = match (is_hevc, array) {
                (true, _) => fields.number(3)? & 0xffff,
                (false, 0) => fields.number(1)? & 0x1f,
                (false, _) => fields.number(1)?,
            };
            for _ in 0..count {
                sets.extend([&START_CODE, fields.counted(2)?].concat());
            }
        }
        Some(Self::Picture { is_hevc, length_bytes, sets })
    }

    /// From an AudioSpecificConfig.
    pub fn aac(config: &[u8]) -> Option<Self> {
        let bits = config
            .get(1..)
            .filter(|it| (1..CONFIG_BYTES).contains(&it.len()))
            .and(Fields(&[config, &[0; 4]].concat()).number(4))?;
        let (kind, rate, channels) = (bits >> 27, bits >> 23 & 15, bits >> 19 & 15);
        // HE-AAC goes as its core, in which a decoder finds the rest.
        let (core, flags) =
            if matches!(kind, 5 | 29) { (bits >> 10 & 31, bits >> 7) } else { (kind, bits >> 16) };
        let fits =
            (1..=4).contains(&core) && rate < 13 && (1..=7).contains(&channels) && flags & 4 == 0;
        Some(match fits {
            true => Self::Aac([
                ((core - 1) << 6 | rate << 2 | channels >> 2) as u8,
                (channels << 6) as u8,
            ]),
            false => Self::Latm(config.into()),
        })
    }

    pub(super) fn is_picture(&self) -> bool {
        matches!(self, Self::Picture { .. })
    }

    /// Its stream type, its PES stream id, and its descriptors.
    pub(super) fn label(&self) -> (u8, u8, Vec<u8>) {
        let registered = |name: &[u8; 4]| [&[5, 4][..], name].concat();
        match self {
            Self::Picture { is_hevc: false, .. } => (0x1b, 0xe0, Vec::new()),
            Self::Picture { is_hevc: true, .. } => (0x24, 0xe0, registered(b"HEVC")),
            Self::Aac(_) | Self::Adts => (0x0f, 0xc0, Vec::new()),
            Self::Latm(_) => (0x11, 0xc0, Vec::new()),
            Self::MpegAudio => (0x03, 0xc0, Vec::new()),
            Self::Ac3 => (0x81, 0xbd, registered(b"AC-3")),
            Self::Eac3 => (0x87, 0xbd, registered(b"EAC3")),
            Self::Dts => (0x82, 0xbd, registered(b"DTS2")),
            Self::Opus { channels } => {
                (0x06, 0xbd, [registered(b"Opus"), vec![0x7f, 2, 0x80, *channels]].concat())
            }
        }
    }

    /// Appends a frame as MPEG-TS has it.
    pub(super) fn wrap(&mut self, data: &[u8], is_key: bool, out: &mut Vec<u8>) {
        let size = |size: usize| std::iter::repeat_n(0xff, size / 255).chain([(size % 255) as u8]);
        match self {
            Self::Picture { is_hevc, length_bytes, sets } => {
                let syntax = if *is_hevc { Syntax::Hevc } else { Syntax::H264 };
                return picture(syntax, &units(data, *length_bytes), is_key, sets, out);
            }
            Self::Aac([a, b]) if data.len() < 8184 => {
                let [_, high, middle, low] = ((data.len() as u32 + 7) << 5 | 0x1f).to_be_bytes();
                out.extend([0xff, 0xf1, *a, *b | high, middle, low, 0xfc]);
            }
            Self::Latm(config) if data.len() < 7800 => {
                // A StreamMuxConfig of version 1, which gives the length of the codec's own.
                let mut bits = Bits::default();
                bits.put([
                    (0b010, 3),
                    (0xff, 10),
                    (1, 1),
                    (0, 13),
                    (1, 2),
                    (8 * config.len() as u32, 16),
                ]);
                bits.put(config.iter().map(|byte| ((*byte).into(), 8)));
                bits.put([(0xff, 11), (0, 2)]);
                bits.put(size(data.len()).chain(data.iter().copied()).map(|byte| (byte.into(), 8)));
                out.extend(&(0x2b7 << 13 | bits.bytes.len() as u32).to_be_bytes()[1..]);
                return out.extend(bits.bytes);
            }
            Self::Aac(_) | Self::Latm(_) => return,
            Self::Opus { .. } => out.extend([0x7f, 0xe0].into_iter().chain(size(data.len()))),
            Self::Adts | Self::MpegAudio | Self::Ac3 | Self::Eac3 | Self::Dts => {}
        }
        out.extend_from_slice(data);
    }
}

/// The units of a frame. Some senders use start codes though their header says otherwise.
fn units(data: &[u8], length_bytes: u8) -> Vec<&[u8]> {
    let (mut fields, mut units) = (Fields(data), Vec::new());
    while length_bytes > 0
        && let Some(unit) = fields.counted(length_bytes.into())
    {
        units.extend(Some(unit).filter(|it| !it.is_empty()));
        if fields.0.is_empty() {
            return units;
        }
    }
    if length_bytes == 0 || data.starts_with(&START_CODE) {
        nal_units(data).collect()
    } else {
        units
    }
}

fn picture(syntax: Syntax, units: &[&[u8]], is_key: bool, sets: &mut Vec<u8>, out: &mut Vec<u8>) {
    let delimiter: &[u8] = if syntax == Syntax::Hevc { &[0x46, 1, 0x50] } else { &[9, 0xf0] };
    out.extend([&START_CODE, delimiter].concat());
    // Sets among the frames outdate the header's. The cutter repeats those where they are needed.
    if units.iter().fold(0, |all, unit| all | syntax.set(unit[0])) == syntax.all_sets() {
        sets.clear();
    }
    if is_key || units.iter().any(|unit| syntax.is_refresh(unit[0])) {
        out.extend_from_slice(sets);
    }
    for unit in units.iter().filter(|unit| unit[0] != delimiter[0]) {
        out.extend_from_slice(&START_CODE);
        out.extend_from_slice(unit);
    }
}

#[derive(Default)]
struct Bits {
    bytes: Vec<u8>,
    count: usize,
}

impl Bits {
    /// Appends numbers, each in so many bits.
    fn put(&mut self, numbers: impl IntoIterator<Item = (u32, u8)>) {
        for (number, size) in numbers {
            for bit in (0..size).rev() {
                self.bytes.resize(self.count / 8 + 1, 0);
                self.bytes[self.count / 8] |=
                    (number >> bit & 1) as u8 * (0x80 >> (self.count % 8));
                self.count += 1;
            }
        }
    }
}
