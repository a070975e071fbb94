//! Remembers a picture's parameter sets, for encoders that send them once and not at each keyframe.

use std::collections::BTreeMap;

use super::{
    packet::{self, Packet, SIZE},
    picture::{Scanner, Syntax, nal_units},
};

/// All sets together. Those of real encoders take a few hundred bytes.
const MOST_BYTES: usize = 16 << 10;
/// Packets are added in such numbers, which leaves the continuity counters after them as they are.
const ROUND: usize = 16;

/// The latest sets, by their kind and number, each with its start code.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<(u8, u32), Vec<u8>>);

impl Parameters {
    /// Takes the headers of a frame. Returns the sets that it lacks to be a place to start at.
    pub(super) fn lacking(&mut self, scanner: &Scanner) -> Option<Vec<u8>> {
        let syntax = scanner.syntax;
        if scanner.sets != 0 {
            self.remember(syntax, scanner.headers());
        }
        let known = self.known();
        let is_lacking = scanner.is_entry && scanner.sets != known && known == syntax.all_sets();
        is_lacking.then(|| self.0.values().flatten().copied().collect())
    }

    /// Whether a frame that has its sequence's parameters can be decoded with what has come so far.
    pub(super) fn suffice(&self, scanner: &Scanner) -> bool {
        scanner.syntax.all_sets() & Syntax::PICTURE_SET & !(scanner.sets | self.known()) == 0
    }

    fn known(&self) -> u8 {
        self.0.keys().fold(0, |all, (kind, _)| all | kind)
    }

    fn remember(&mut self, syntax: Syntax, headers: &[u8]) {
        if syntax == Syntax::Mpeg2 {
            // The sequence header with its extensions, whose last bytes may be zeros.
            let find = |code| headers.windows(4).position(|it| it == [0, 0, 1, code]);
            let set =
                find(0xb3).and_then(|at| headers.get(at..find(0xb8).unwrap_or(headers.len())));
            self.0.extend(set.map(|set| ((syntax.all_sets(), 0), set.to_vec())));
        } else {
            for unit in nal_units(headers) {
                let kind = syntax.set(unit[0]);
                let number = if kind == Syntax::PICTURE_SET { number(syntax, unit) } else { 0 };
                self.0
                    .extend((kind != 0).then(|| ((kind, number), [&[0, 0, 0, 1], unit].concat())));
            }
        }
        if self.0.values().map(Vec::len).sum::<usize>() > MOST_BYTES {
            self.0.clear();
        }
    }
}

/// The bits of the Exp-Golomb code that a picture parameter set starts with.
fn number(syntax: Syntax, unit: &[u8]) -> u32 {
    let body = unit.iter().skip(if syntax == Syntax::Hevc { 2 } else { 1 }).chain(&[0; 4]);
    let bits = body.take(4).fold(0, |bits, byte| bits << 8 | u32::from(*byte));
    bits >> (31 - 2 * bits.leading_zeros().min(15))
}

/// The packets that stand for a frame's first one, with the sets after its delimiter.
pub(super) fn insert(first: Packet<'_>, syntax: Syntax, sets: &[u8]) -> Option<Vec<u8>> {
    let (payload, pes) = (first.payload(), first.pes()?);
    let data = pes.data();
    let zeros = data.iter().take_while(|byte| **byte == 0).count();
    let delimiter = match (syntax, &data[zeros..]) {
        (Syntax::H264, [1, header, _, ..]) if header & 0x1f == 9 => zeros + 3,
        (Syntax::Hevc, [1, header, _, _, ..]) if header >> 1 & 0x3f == 35 => zeros + 4,
        _ => 0,
    };
    let (head, tail) = payload.split_at(payload.len() - data.len() + delimiter);
    // Zeros may stand before any start code, and give each packet something to carry.
    let added = [&[0; ROUND][sets.len().min(ROUND)..], sets].concat();
    let length = pes.size().and_then(|size| u16::try_from(size - 6 + added.len()).ok());
    let head = [&head[..4], &length.unwrap_or(0).to_be_bytes(), &head[6..]].concat();

    let (rest, mut out) = ([&added[..], tail].concat(), Vec::new());
    packet::write(&mut out, (first.pid(), true, first.counter()), first.field(), &[&head]);
    let count = rest.len().div_ceil(SIZE - 4).next_multiple_of(ROUND);
    for number in 0..count {
        let part = &rest[rest.len() * number / count..rest.len() * (number + 1) / count];
        let counter = first.counter().wrapping_add(number as u8).wrapping_add(1);
        packet::write(&mut out, (first.pid(), false, counter), &[], &[part]);
    }
    Some(out)
}
