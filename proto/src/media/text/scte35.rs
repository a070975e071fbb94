//! Reads the cues for breaks of SCTE 35: `splice_insert`, and `time_signal` with segmentation descriptors.
//!
//! Written by hand, as only four fields are wanted, and the node's own tables gather the sections.

use serde::{Deserialize, Serialize};

use crate::media::{
    packet::ticks_between,
    remux::{Fields, SECOND},
    section,
};

/// A cue whose time is further from the picture's has come through a remuxer that left it as it was.
const REACH_TICKS: i64 = 600 * SECOND as i64;
const SECTION_BYTES: usize = 256;
/// The segmentation types that begin a break, an advert or a place for one. The next number ends each.
const BEGINNINGS: [u64; 9] = [0x22, 0x30, 0x32, 0x34, 0x36, 0x38, 0x3a, 0x44, 0x46];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Way {
    Out,
    In,
    /// The cues with its id that are still to come are off.
    Cancel,
}

/// Its times are in ticks while it is in a trace, and after that in the channel's milliseconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Splice {
    pub time: u64,
    pub length: Option<u64>,
    pub id: u32,
    pub way: Way,
    /// As it came, unless it is a long one.
    pub section: Vec<u8>,
}

fn time(fields: &mut Fields<'_>) -> Option<Option<u64>> {
    let first = fields.number(1)?;
    Some(if first & 0x80 == 0 { None } else { Some((first & 1) << 32 | fields.number(4)?) })
}

/// Its id, its way, its time and its length.
type Cue = (u64, Way, Option<u64>, Option<u64>);

fn insert(mut fields: Fields<'_>) -> Option<Cue> {
    let id = fields.number(4)?;
    if fields.number(1)? & 0x80 != 0 {
        return Some((id, Way::Cancel, None, None));
    }
    let (flags, mut at) = (fields.number(1)?, None);
    let is_whole = flags & 0x40 != 0;
    for _ in 0..if is_whole { 1 } else { fields.number(1)? } {
        fields.bytes(usize::from(!is_whole))?;
        at = if flags & 0x10 == 0 { time(&mut fields)?.or(at) } else { None };
    }
    let length = if flags & 0x20 == 0 { None } else { Some(fields.number(5)? % (1 << 33)) };
    Some((id, if flags & 0x80 == 0 { Way::In } else { Way::Out }, at, length))
}

fn segmentation(body: &[u8], at: Option<u64>) -> Option<Cue> {
    let mut fields = Fields(body.strip_prefix(b"CUEI")?);
    let id = fields.number(4)?;
    if fields.number(1)? & 0x80 != 0 {
        return Some((id, Way::Cancel, None, None));
    }
    let flags = fields.number(1)?;
    let components = if flags & 0x80 == 0 { fields.number(1)? } else { 0 };
    fields.bytes(6 * components as usize)?;
    let length = if flags & 0x40 == 0 { None } else { Some(fields.number(5)?) };
    fields.bytes(1).and(fields.counted(1))?;
    let kind = fields.number(1).filter(|it| BEGINNINGS.contains(&(it & !1)))?;
    Some((id, if kind & 1 == 0 { Way::Out } else { Way::In }, at, length))
}

fn signal(mut fields: Fields<'_>) -> Option<Vec<Cue>> {
    let at = time(&mut fields)?;
    let descriptors = section::descriptors(fields.counted(2)?).filter(|(tag, _)| *tag == 2);
    Some(descriptors.filter_map(|(_, body)| segmentation(body, at)).collect())
}

/// `now` is the time of the picture that it came with.
pub(super) fn read(section: &[u8], now: u64) -> Vec<Splice> {
    let Some((head @ [0xfc, _, _, _, 0..0x80, ..], rest)) = section.split_first_chunk::<14>()
    else {
        return Vec::new();
    };
    let cues = match head[13] {
        5 => Vec::from_iter(insert(Fields(rest))),
        6 => signal(Fields(rest)).unwrap_or_default(),
        _ => Vec::new(),
    };
    let shift = Fields(&head[4..]).number(5).unwrap_or(0) % (1 << 33);
    let splice = |(id, way, at, length): Cue| Splice {
        time: at
            .map(|it| it + shift)
            .filter(|it| ticks_between(now, *it).abs() < REACH_TICKS)
            .unwrap_or(now),
        length: length.filter(|it| *it > 0),
        id: id as u32,
        way,
        section: if section.len() <= SECTION_BYTES { section.into() } else { Vec::new() },
    };
    cues.into_iter().map(splice).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cues(command: &[u8]) -> Vec<(u64, Option<u64>, Way)> {
        // Its times are shifted by 16 ticks.
        let section = [&[0xfc, 0x30, 0, 0, 0, 0, 0, 0, 16, 0, 0xff, 0xff, 0xff], command].concat();
        (0..section.len()).for_each(|length| drop(read(&section[..length], 5)));
        read(&section, 5).into_iter().map(|it| (it.time, it.length, it.way)).collect()
    }

    #[test]
    fn inserts_and_time_signals_give_their_times_and_lengths() {
        let (at, length) = ([0xfe, 0, 0, 1, 0], [0xfe, 0, 0, 2, 0]);
        let out = [&[5, 0, 0, 0, 7, 0x7f, 0xef][..], &at, &length].concat();
        assert_eq!(cues(&out), [(272, Some(512), Way::Out)]);
        assert_eq!(cues(&[5, 0, 0, 0, 7, 0x7f, 0x5f]), [(5, None, Way::In)]);
        assert_eq!(cues(&[5, 0, 0, 0, 7, 0xff]), [(5, None, Way::Cancel)]);
        let signal = |kind: u8| {
            let tail = [0, 0, 0, 7, 0x7f, 0xff, 0, 0, 0, 2, 0, 1, 2, 8, 8, kind];
            cues(&[&[6][..], &at, &[0, 22, 2, 20], b"CUEI", &tail].concat())
        };
        assert_eq!(
            [0x34, 0x35].map(|it| signal(it)[0]),
            [Way::Out, Way::In].map(|it| (272, Some(512), it))
        );
        assert_eq!(signal(0x10), []);
    }
}
