//! Reads one page of teletext subtitles (EN 300 706), in Latin, Cyrillic or Greek letters.

use std::collections::BTreeMap;

use super::Change;
use crate::media::{
    packet::ticks_between,
    remux::{
        SECOND,
        teletext::{ALPHABETS, EXACT, EXACT_BYTES, LINE_BYTES, MARKED, SIGN_CODES, SIGNS},
    },
};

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

#[derive(Clone, Default)]
struct Page {
    rows: BTreeMap<u8, [u8; 40]>,
    /// Letters that take the place of those at a row and a column.
    better: BTreeMap<(u8, u8), char>,
    /// Its national option, and the group of sets that it has named.
    language: u8,
    group: Option<u8>,
    /// Its text as UTF-8, if Hindcast has written it.
    exact: Vec<u8>,
    /// The row that such letters are being given for.
    row: u8,
}

/// The four bits of data in a byte of the Hamming 8/4 code.
fn nibble(byte: u8) -> u8 {
    byte >> 1 & 1 | byte >> 2 & 2 | byte >> 3 & 4 | byte >> 4 & 8
}

/// The 18 bits of data in three bytes of the Hamming 24/18 code.
fn triplet(&[a, b, c]: &[u8; 3]) -> u32 {
    u32::from(a >> 2 & 1)
        | u32::from(a >> 4 & 7) << 1
        | u32::from(b & 0x7f) << 4
        | u32::from(c & 0x7f) << 11
}

impl Page {
    fn improve(&mut self, bits: u32) {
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

    fn text(&self, group: Option<u8>) -> String {
        if !self.exact.is_empty() {
            return String::from_utf8_lossy(&self.exact)
                .replace(|it: char| it.is_control() && it != '\n', "");
        }
        let set = self.group.or(group).unwrap_or(0) << 3 | self.language;
        let alphabet = ALPHABETS.iter().find(|it| it.set == set);
        let line = |(row, codes): (&u8, &[u8; 40])| {
            let letter = |(column, code): (u8, &u8)| {
                let code = Some(code & 0x7f).filter(u8::is_ascii_graphic).unwrap_or(b' ');
                let own = NATIONAL_CODES
                    .iter()
                    .position(|it| *it == code)
                    .and_then(|at| NATIONAL[usize::from(self.language)].chars().nth(at));
                let own = alphabet.map_or(own, |it| it.letter(code));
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

/// Whether a data unit is a line of teletext, or a part of a page's exact text.
pub(super) fn is_read(unit: &[u8; LINE_BYTES]) -> bool {
    matches!(unit[..2], [2 | 3, 0x2c]) || unit.starts_with(&EXACT)
}

#[derive(Clone)]
pub(super) struct Reader {
    page: Page,
    /// The group of sets that its magazine has named, and the one that its language needs.
    groups: [Option<u8>; 2],
    is_open: bool,
    /// When the page began, if it has changed since it was last given.
    began: Option<u64>,
}

impl Reader {
    pub(super) fn new(language: Option<[u8; 3]>) -> Self {
        let group = match &language.unwrap_or_default() {
            b"bel" | b"bul" | b"rus" | b"ukr" => Some(4),
            b"ell" | b"gre" => Some(6),
            _ => None,
        };
        Self { page: Page::default(), groups: [None, group], is_open: false, began: None }
    }

    fn give(&mut self) -> Option<Change> {
        // The first option is that of all plain Latin pages too.
        let group = self.groups[0].or(self.groups[1].filter(|_| self.page.language > 0));
        Some(Change { time: self.began.take()?, text: self.page.text(group), is_typed: false })
    }

    /// Gives a page that nothing has ended, once it has had time to come.
    pub(super) fn settle(&mut self, now: u64) -> Option<Change> {
        self.began.filter(|it| ticks_between(*it, now).abs() > SECOND as i64 / 2)?;
        self.give()
    }

    /// Gives the page when a unit ends it.
    pub(super) fn read(
        &mut self,
        wanted: (u8, u8),
        time: u64,
        unit: &[u8; LINE_BYTES],
    ) -> Option<Change> {
        if let Some(part) = unit.strip_prefix(&EXACT) {
            let has_room = self.is_open && self.page.exact.len() < EXACT_BYTES;
            self.page.exact.extend(part.iter().filter(|_| has_room));
            return None;
        }
        let [_, _, _, _, low, high, body @ ..] = unit.map(u8::reverse_bits);
        let (magazine, row) = (nibble(low) & 7, nibble(low) >> 3 | nibble(high) << 1);
        let (head, mut triplets) = (body.map(nibble), body[1..].as_chunks().0.iter().map(triplet));
        let group =
            triplets.clone().next().filter(|_| head[0] == 0).map(|it| (it >> 10 & 15) as u8);
        match row {
            0 if (magazine, head[1] << 4 | head[0]) == wanted => {
                let ended = self.give();
                if head[3] & 8 != 0 {
                    self.page = Page::default();
                }
                (self.page.language, self.is_open) = (head[7].reverse_bits() >> 4 & 7, true);
                self.began = Some(time);
                return ended;
            }
            // Where magazines are sent one after the other, any header ends a page.
            0 if magazine == wanted.0 || head[7] & 1 == 1 => {
                self.is_open = false;
                return self.give();
            }
            29 if magazine == wanted.0 => self.groups[0] = group.or(self.groups[0]),
            _ if !self.is_open || magazine != wanted.0 => {}
            1..=23 => {
                self.page.rows.insert(row, body);
                self.began.get_or_insert(time);
            }
            26 => triplets.by_ref().for_each(|it| self.page.improve(it)),
            28 => self.page.group = group.or(self.page.group),
            _ => {}
        }
        None
    }
}
