//! Reads one page of teletext subtitles (EN 300 706), in the Latin sets.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::media::{
    packet::{self, ticks_between},
    remux::{
        SECOND,
        teletext::{MARKED, SIGN_CODES, SIGNS},
    },
};

const LINE_BYTES: usize = 46;
/// The codes that each language has letters of its own for, and those letters.
const NATIONAL_CODES: &[u8] = b"#$@[\\]^_`{|}~";
const NATIONAL: [&str; 8] = [
    "£$@←½→↑#—¼‖¾÷",
    "#$§ÄÖÜ^_°äöüß",
    "#¤ÉÄÖÅÜ_éäöåü",
    "£$é°ç→↑#ùàòèì",
    "éïàëêùî#èâôûç",
    "ç$¡áéíóú¿üñèà",
    "#ůčťžýířéáěúš",
    "£$@←½→↑#—¼‖¾÷",
];

#[derive(Default)]
struct Page {
    rows: BTreeMap<u8, [u8; 40]>,
    /// Letters that take the place of those at a row and a column.
    better: BTreeMap<(u8, u8), char>,
    language: usize,
    /// The row that such letters are being given for.
    row: u8,
}

/// The four bits of data in a byte of the Hamming 8/4 code.
fn nibble(byte: u8) -> u8 {
    byte >> 1 & 1 | byte >> 2 & 2 | byte >> 3 & 4 | byte >> 4 & 8
}

impl Page {
    fn improve(&mut self, [a, b, c]: [u8; 3]) {
        let bits = u32::from(a >> 2 & 1)
            | u32::from(a >> 4 & 7) << 1
            | u32::from(b & 0x7f) << 4
            | u32::from(c & 0x7f) << 11;
        let (address, mode, code) =
            ((bits & 63) as u8, (bits >> 6 & 31) as usize, (bits >> 11) as u8);
        let is_plain = |letter: &char| {
            deunicode::deunicode_char(*letter).is_some_and(|it| it.as_bytes() == [code])
        };
        let letter = match (address, mode) {
            (40.., 1 | 4) => return self.row = if address == 40 { 24 } else { address - 40 },
            (..40, 0x0f) => {
                SIGNS.chars().zip(SIGN_CODES).find(|(_, it)| **it == code).map(|it| it.0)
            }
            (..40, 0x10) => Some(char::from(code)).filter(char::is_ascii_graphic),
            (..40, 0x11..) => MARKED[mode - 0x10].chars().find(is_plain),
            _ => None,
        };
        self.better.extend(letter.map(|it| ((self.row, address), it)));
    }

    fn text(&self) -> String {
        let line = |(row, codes): (&u8, &[u8; 40])| {
            let letter = |(column, code): (u8, &u8)| {
                let code = Some(code & 0x7f).filter(u8::is_ascii_graphic).unwrap_or(b' ');
                let own = NATIONAL_CODES
                    .iter()
                    .position(|it| *it == code)
                    .and_then(|at| NATIONAL[self.language].chars().nth(at));
                self.better.get(&(*row, column)).copied().or(own).unwrap_or(code.into())
            };
            (0..)
                .zip(codes)
                .map(letter)
                .collect::<String>()
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
        };
        self.rows.iter().map(line).filter(|it| !it.is_empty()).collect::<Vec<_>>().join("\n")
    }
}

/// Each time at which the page changes, and its text from then on. `main` is the PID whose times
/// stand in where the page's own are missing or far off, as they often are.
pub(super) fn changes(
    segments: &[Bytes],
    [pid, main]: [u16; 2],
    wanted: (u8, u8),
) -> Vec<(u64, String)> {
    let (mut page, mut changes, mut now, mut time, mut is_open) =
        (Page::default(), Vec::<(u64, String)>::new(), 0, 0, false);
    for packet in segments.iter().flat_map(|it| packet::packets(it)) {
        let own = packet.pes().and_then(|it| it.presentation_time());
        now = own.filter(|_| packet.pid() == main).unwrap_or(now);
        if packet.pid() != pid {
            continue;
        }
        if packet.starts_unit() {
            time =
                own.filter(|it| ticks_between(now, *it).abs() < 3 * SECOND as i64).unwrap_or(now);
        }
        for unit in packet
            .payload()
            .as_rchunks::<LINE_BYTES>()
            .1
            .iter()
            .filter(|it| matches!(it[..2], [2 | 3, 0x2c]))
        {
            let [_, _, _, _, low, high, body @ ..] = unit.map(u8::reverse_bits);
            let (magazine, row) = (nibble(low) & 7, nibble(low) >> 3 | nibble(high) << 1);
            let head = body.map(nibble);
            match row {
                0 if (magazine, head[1] << 4 | head[0]) == wanted => {
                    page = if head[3] & 8 == 0 { page } else { Page::default() };
                    (page.language, is_open) = (usize::from(head[7].reverse_bits() >> 4 & 7), true);
                    changes.push((time, String::new()));
                }
                // Where magazines are sent one after the other, any header ends a page.
                0 => is_open &= magazine != wanted.0 && head[7] & 1 == 0,
                _ if !is_open || magazine != wanted.0 => continue,
                1..=23 => drop(page.rows.insert(row, body)),
                26 => body[1..].as_chunks().0.iter().for_each(|it| page.improve(*it)),
                _ => {}
            }
            if let Some((_, text)) = changes.last_mut().filter(|_| is_open) {
                *text = page.text();
            }
        }
    }
    changes
}
