//! Decides from the first bytes of a video frame whether decoding can start at it.
//!
//! It reads the bitstream, because many encoders set no random-access flag. A few bits of each
//! header are enough, where a codec library would need the parameter sets parsed and kept.

/// Headers longer than this before the first slice mean that the frame is no place to start.
const MAX_HEADERS: usize = 64 << 10;
const RECOVERY_POINT: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    H264,
    Hevc,
    Mpeg2,
    /// Any other codec: the transport packet's flag has to say.
    Flagged,
}

impl Syntax {
    /// The kinds of parameter set, as bits in the order in which they are sent.
    const VIDEO_SET: u8 = 1;
    pub(super) const SEQUENCE_SET: u8 = 2;
    pub(super) const PICTURE_SET: u8 = 4;

    /// The kind of parameter set that a unit with this first byte is, or 0.
    pub(super) fn set(self, header: u8) -> u8 {
        match (self, header & 0x1f, header >> 1 & 0x3f) {
            (Self::Hevc, _, 32) => Self::VIDEO_SET,
            (Self::H264, 7, _) | (Self::Hevc, _, 33) => Self::SEQUENCE_SET,
            (Self::H264, 8, _) | (Self::Hevc, _, 34) => Self::PICTURE_SET,
            (Self::Mpeg2, ..) if header == 0xb3 => Self::SEQUENCE_SET,
            _ => 0,
        }
    }

    /// The kinds that a decoder needs.
    pub(super) fn all_sets(self) -> u8 {
        match self {
            Self::Hevc => Self::VIDEO_SET | Self::SEQUENCE_SET | Self::PICTURE_SET,
            Self::H264 => Self::SEQUENCE_SET | Self::PICTURE_SET,
            Self::Mpeg2 | Self::Flagged => Self::SEQUENCE_SET,
        }
    }

    /// Whether a unit with this first byte is a picture that refers to no earlier one.
    pub(super) fn is_refresh(self, header: u8) -> bool {
        matches!(
            (self, header & 0x1f, header >> 1 & 0x3f),
            (Self::H264, 5, _) | (Self::Hevc, _, 16..=21)
        )
    }
}

pub(super) struct Scanner {
    pub syntax: Syntax,
    /// The kinds of parameter set that have come.
    pub sets: u8,
    /// Decoding can start at the frame, once the parameter sets are known.
    pub is_entry: bool,
    bytes: Vec<u8>,
    searched: usize,
    /// Where the unit being read starts, after its start code.
    unit: Option<usize>,
    has_recovery_point: bool,
    /// An MPEG-2 group of pictures starts.
    has_group: bool,
}

impl Scanner {
    pub(super) fn new(syntax: Syntax) -> Self {
        Self {
            syntax,
            sets: 0,
            is_entry: false,
            bytes: Vec::new(),
            searched: 0,
            unit: None,
            has_recovery_point: false,
            has_group: false,
        }
    }

    /// Whether a sequence's parameters have come. Some encoders send them in a PES of their own.
    pub(super) fn has_parameters(&self) -> bool {
        self.sets & Syntax::SEQUENCE_SET != 0
    }

    /// What has been read before the first picture.
    pub(super) fn headers(&self) -> &[u8] {
        &self.bytes[..self.searched]
    }

    /// Reads more of the frame. Once its first picture starts, says whether that is a
    /// random-access point: parameter sets, then an intra picture or a recovery point.
    pub(super) fn push(&mut self, data: &[u8]) -> Option<bool> {
        self.bytes.extend_from_slice(data);
        while let Some(window) = self.bytes.get(self.searched..).and_then(<[u8]>::first_chunk::<6>)
        {
            if let [0, 0, 1, a, b, c] = *window {
                let previous = self.unit.replace(self.searched + 3);
                let previous = previous.and_then(|start| self.bytes.get(start..self.searched));
                self.has_recovery_point |=
                    previous.is_some_and(|unit| self.is_recovery_point(unit));
                if let Some(intra) = self.read_header([a, b, c]) {
                    self.is_entry = self.has_recovery_point
                        || self.syntax.is_refresh(a)
                        || intra && (self.has_group || self.has_parameters());
                    return Some(self.is_entry && self.has_parameters());
                }
            }
            self.searched += 1;
        }
        (self.bytes.len() > MAX_HEADERS).then_some(false)
    }

    /// For a picture's header, whether it is intra-coded.
    fn read_header(&mut self, [a, b, c]: [u8; 3]) -> Option<bool> {
        match (self.syntax, a & 0x1f, a >> 1 & 0x3f) {
            _ if self.syntax.is_refresh(a) => return Some(true),
            // first_mb_in_slice 0, then slice_type 2 or 7, in Exp-Golomb codes.
            (Syntax::H264, 1 | 2, _) => return Some(b >> 4 == 0b1011 || b == 0b1000_1000),
            (Syntax::Hevc, _, 0..=15) => return Some(false),
            (Syntax::Mpeg2, ..) if a == 0 => return Some(c >> 3 & 7 == 1),
            (Syntax::Mpeg2, ..) if a == 0xb8 => self.has_group = true,
            _ => self.sets |= self.syntax.set(a),
        }
        None
    }

    fn is_recovery_point(&self, unit: &[u8]) -> bool {
        let escaped = match (self.syntax, unit) {
            (Syntax::H264, [header, rest @ ..]) if header & 0x1f == 6 => rest,
            (Syntax::Hevc, [header, _, rest @ ..]) if header >> 1 & 0x3f == 39 => rest,
            _ => return false,
        };
        let is_escape = |at: usize| at >= 2 && escaped[at - 2..=at] == [0, 0, 3];
        let mut bytes = (0..escaped.len()).filter(|at| !is_escape(*at)).map(|at| escaped[at]);
        while let (Some(kind), Some(size)) = (sei_number(&mut bytes), sei_number(&mut bytes)) {
            if kind == RECOVERY_POINT {
                return true;
            }
            bytes.by_ref().take(size).for_each(drop);
        }
        false
    }
}

/// A sum of bytes that ends with the first below 255.
fn sei_number(bytes: &mut impl Iterator<Item = u8>) -> Option<usize> {
    let mut sum = 0;
    loop {
        let byte = bytes.next()?;
        sum += usize::from(byte);
        if byte < 0xff {
            return Some(sum);
        }
    }
}

/// The NAL units of an Annex B byte stream.
pub fn nal_units(stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts = (3..=stream.len()).filter(|at| stream[at - 3..*at] == [0, 0, 1]).peekable();
    let next = move || {
        let unit = &stream[starts.next()?..];
        let size =
            starts.peek().map_or(unit.len(), |next| unit.len() - (stream.len() - (next - 3)));
        Some(&unit[..unit[..size].iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)])
    };
    std::iter::from_fn(next).filter(|unit| !unit.is_empty())
}

/// A unit without the bytes that keep start codes out of it.
pub(super) fn unescaped(unit: &[u8]) -> Vec<u8> {
    (0..unit.len())
        .filter(|at| *at < 2 || unit[at - 2..=*at] != [0, 0, 3])
        .map(|at| unit[at])
        .collect()
}
