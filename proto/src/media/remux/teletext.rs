//! Writes subtitles as teletext (EN 300 706 and EN 300 472), the one form of text that players look
//! for in MPEG-TS. Teletext has few letters, so the exact text goes with it, in stuffing that players skip.

use std::ops::Range;

use icu_normalizer::DecomposingNormalizerBorrowed;

use crate::media::mux::{Packer, Wrapping};

/// Subtitles are page 888.
const PAGE: u8 = 0x88;
const COLUMNS: usize = 40;
/// A row begins with three control codes and ends with two.
const LETTERS: usize = 35;
const ROWS: usize = 6;
pub(crate) const LINE_BYTES: usize = 46;
/// How a unit of stuffing with a part of the exact text begins, and how much of that a page has.
pub(crate) const EXACT: [u8; 6] = *b"\xff\x2cutf8";
pub(crate) const EXACT_BYTES: usize = 2000;
/// EN 300 472 fixes the size of the PES header.
const PADDING: usize = 31;
const HAMMING: [u8; 16] = [
    0x15, 0x02, 0x49, 0x5e, 0x64, 0x73, 0x38, 0x2f, 0xd0, 0xc7, 0x8c, 0x9b, 0xa1, 0xb6, 0xfd, 0xea,
];
/// The letters with each diacritical mark, by the mark's number.
pub(crate) const MARKED: [&str; 16] = [
    "",
    "ÀÈÌÒÙàèìòù",
    "ÁĆÉÍĹŃÓŔŚÚÝŹáćéíĺńóŕśúýź",
    "ÂĈÊĜĤÎĴÔŜÛŴŶâĉêĝĥîĵôŝûŵŷ",
    "ÃĨÑÕŨãĩñõũ",
    "ĀĒĪŌŪāēīōū",
    "ĂĞŬăğŭ",
    "ĊĖĠİŻċėġż",
    "ÄËÏÖÜŸäëïöüÿ",
    "",
    "ÅŮåů",
    "ÇĢĶĻŅŖŞŢçģķļņŗşţ",
    "",
    "ŐŰőű",
    "ĄĘĮŲąęįų",
    "ČĎĚĽŇŘŠŤŽčďěľňřšťž",
];
/// Signs of the supplementary set, and their codes.
pub(crate) const SIGNS: &str = "¡¢£¥§«°±×µ·÷»¿®©™♪€ÆĐŁØŒÞæđðıłøœßþ";
pub(crate) const SIGN_CODES: &[u8] = b"!\"#%'+014578;?RSTUVabhijlqrsuxyz{|";
/// What the English basic set has other signs in place of.
const NATIONAL: &str = "#[\\]^_`{|}~";

/// Text that is shown for a span of time, in ticks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cue {
    pub span: Range<u64>,
    pub text: String,
}

/// A basic set with other letters than Latin ones.
pub(crate) struct Alphabet {
    /// Its group and its national option.
    pub set: u8,
    /// Those from 0x40 on, and that of 0x26.
    letters: &'static str,
    extra: char,
}

pub(crate) const ALPHABETS: [Alphabet; 4] = [
    Alphabet {
        set: 0x24,
        letters: "ЮАБЦДЕФГХИЙКЛМНОПЯРСТУЖВЬЪЗШЭЩЧЫюабцдефгхийклмнопярстужвьъзшэщч",
        extra: 'ы',
    },
    Alphabet {
        set: 0x25,
        letters: "ЮАБЦДЕФГХИЙКЛМНОПЯРСТУЖВЬІЗШЄЩЧЇюабцдефгхийклмнопярстужвьізшєщч",
        extra: 'ї',
    },
    Alphabet {
        set: 0x20,
        letters: "ЧАБЦДЕФГХИЈКЛМНОПЌРСТУВЃЉЊЗЋЖЂШЏчабцдефгхијклмнопќрстувѓљњзћжђш",
        extra: '&',
    },
    Alphabet {
        set: 0x37,
        letters: "ΐΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡ’ΣΤΥΦΧΨΩΪΫάέήίΰαβγδεζηθικλμνξοπρςστυφχψωϊϋόύώ",
        extra: '&',
    },
];

impl Alphabet {
    pub(crate) fn letter(&self, code: u8) -> Option<char> {
        if code == b'&' {
            Some(self.extra)
        } else {
            self.letters.chars().nth(code.checked_sub(0x40)?.into())
        }
    }

    /// A letter with a mark that the set lacks is written without it.
    fn code(&self, letter: char) -> Option<u8> {
        let find = |letter: char| (b'&'..0x7f).find(|it| self.letter(*it) == Some(letter));
        let bare =
            || DecomposingNormalizerBorrowed::new_nfd().normalize_iter([letter].into_iter()).next();
        find(letter).or_else(|| find(bare()?))
    }

    /// The first that has all the letters of a text, or else all but those that it has with no mark.
    fn of(text: &str) -> Option<&'static Self> {
        let letters = || text.chars().filter(|it| it.is_alphabetic());
        let has = |set: &Self, letter| set.code(letter).and_then(|it| set.letter(it));
        letters().next()?;
        (ALPHABETS.iter().find(|set| letters().all(|it| has(set, it) == Some(it))))
            .or_else(|| ALPHABETS.iter().find(|set| letters().all(|it| has(set, it).is_some())))
    }
}

pub(super) fn descriptor(language: Option<[u8; 3]>) -> Vec<u8> {
    let [a, b, c] = language.unwrap_or(*b"und");
    vec![0x56, 5, a, b, c, 2 << 3, PAGE]
}

/// A letter of the basic set, and the mode and code of the one that a better decoder puts in its place.
type Cell = (u8, Option<(u8, u8)>);

fn cells(letter: char) -> Vec<Cell> {
    let plain = deunicode::deunicode_char(letter).unwrap_or("?").as_bytes();
    let first = plain.first().copied().filter(u8::is_ascii_graphic).unwrap_or(b' ');
    if let Some(mark) = MARKED.iter().position(|letters| letters.contains(letter)) {
        vec![(first, Some((0x10 + mark as u8, first)))]
    } else if let Some((_, code)) = SIGNS.chars().zip(SIGN_CODES).find(|(sign, _)| *sign == letter)
    {
        vec![(first, Some((0x0f, *code)))]
    } else {
        let cell = |byte: &u8| match *byte {
            b'#' => (b'_', None),
            b'[' | b'{' => (b'(', Some((0x10, *byte))),
            b']' | b'}' => (b')', Some((0x10, *byte))),
            _ if NATIONAL.contains(char::from(*byte)) => (b' ', Some((0x10, *byte))),
            _ => (if byte.is_ascii_graphic() { *byte } else { b' ' }, None),
        };
        plain.iter().map(cell).collect()
    }
}

/// Breaks text into rows, between words where it can.
fn rows(text: &str, alphabet: Option<&Alphabet>) -> Vec<Vec<Cell>> {
    let cells = |letter: char| match alphabet {
        Some(set) if let Some(code) = set.code(letter) => vec![(code, None)],
        Some(set) => Vec::from_iter(
            cells(letter)
                .into_iter()
                .map(|(code, _)| (if set.letter(code).is_some() { b' ' } else { code }, None)),
        ),
        None => cells(letter),
    };
    let mut rows = Vec::new();
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let cells: Vec<Cell> = line.trim().chars().take(ROWS * LETTERS).flat_map(cells).collect();
        let mut rest = &cells[..];
        while !rest.is_empty() {
            let space =
                rest.get(..=LETTERS).map(|it| it.iter().rposition(|cell| *cell == (b' ', None)));
            let (end, skip) =
                space.map_or((rest.len(), 0), |at| at.map_or((LETTERS, 0), |at| (at, 1)));
            rows.push(rest[..end].to_vec());
            rest = &rest[end + skip..];
        }
    }
    rows.truncate(ROWS);
    rows
}

fn parity(byte: u8) -> u8 {
    byte | u8::from(byte.count_ones().is_multiple_of(2)) << 7
}

/// An address, a mode and data, in the Hamming 24/18 code.
fn triplet(address: u8, mode: u8, data: u8) -> [u8; 3] {
    let bits = u32::from(address) | u32::from(mode) << 6 | u32::from(data) << 11;
    let mut code =
        (bits & 1) << 2 | (bits >> 1 & 7) << 4 | (bits >> 4 & 0x7f) << 8 | bits >> 11 << 16;
    for place in [1, 2, 4, 8, 16] {
        let ones = (1..24).filter(|at| at & place != 0 && code >> (at - 1) & 1 == 1).count();
        code |= u32::from(ones.is_multiple_of(2)) << (place - 1);
    }
    let [a, b, c, _] = (code | u32::from(code.count_ones().is_multiple_of(2)) << 23).to_le_bytes();
    [a, b, c]
}

/// One line of magazine 8, as a data unit.
fn line(out: &mut Vec<u8>, row: u8, body: impl IntoIterator<Item = u8>) {
    let address = [row << 3 & 8, row >> 1].map(|nibble| HAMMING[usize::from(nibble)]);
    let body = body.into_iter().chain(std::iter::repeat(parity(b' '))).take(COLUMNS);
    out.extend([3, LINE_BYTES as u8 - 2, 0xe0, 0xe4]);
    out.extend(address.into_iter().chain(body).map(u8::reverse_bits));
}

/// A page's header, which erases it, marks it as subtitles, and is not shown.
fn header(out: &mut Vec<u8>, page: u8, set: u8) {
    let last = 1 | (set & 7).reverse_bits() >> 4;
    line(
        out,
        0,
        [page & 15, page >> 4, 0, 8, 0, 8, 3, last].map(|nibble| HAMMING[usize::from(nibble)]),
    );
}

/// Writes the page anew with this text, which may be none.
pub(super) fn write(packer: &mut Packer, out: &mut Vec<u8>, (pid, time): (u16, u64), text: &str) {
    let alphabet = Alphabet::of(text);
    let (rows, mut data, mut lines, mut triplets) =
        (rows(text, alphabet), vec![0x10], Vec::new(), Vec::new());
    header(&mut data, PAGE, alphabet.map_or(0, |it| it.set));
    if let Some(Alphabet { set, .. }) = alphabet {
        let rest = std::iter::repeat(triplet(0, 0, 0));
        let all = [triplet(0, set << 1 & 31, set >> 4)].into_iter().chain(rest);
        line(&mut data, 28, std::iter::once(HAMMING[0]).chain(all.flatten()));
    }
    for (row, cells) in (24 - 2 * rows.len() as u8..).step_by(2).zip(&rows) {
        let margin = (LETTERS - cells.len()) / 2;
        // Double height and the start of a box, and after the text its end.
        let codes = std::iter::repeat_n(b' ', margin).chain([0x0d, 0x0b, 0x0b]);
        line(
            &mut lines,
            row,
            codes.chain(cells.iter().map(|it| it.0)).chain([0x0a; 2]).map(parity),
        );
        let better =
            (margin as u8 + 3..).zip(cells).filter_map(|(column, cell)| Some((column, cell.1?)));
        let mut better =
            better.map(|(column, (mode, code))| triplet(column, mode, code)).peekable();
        triplets.extend(better.peek().map(|_| triplet(40 + row, 4, 0)).into_iter().chain(better));
    }
    for (code, some) in HAMMING.into_iter().zip(triplets.chunks(13)) {
        let all = some.iter().copied().chain(std::iter::repeat(triplet(63, 0x1f, 0x7f)));
        line(&mut data, 26, std::iter::once(code).chain(all.flatten()));
    }
    data.extend(lines);
    let exact = if text.is_ascii() { "" } else { &text[..text.floor_char_boundary(EXACT_BYTES)] };
    for part in exact.as_bytes().chunks(LINE_BYTES - EXACT.len()) {
        data.extend(EXACT.iter().chain(part).chain(std::iter::repeat(&0)).take(LINE_BYTES));
    }
    // A page is shown when the next one begins.
    header(&mut data, 0xff, 0);
    while (data.len() / LINE_BYTES) % 4 != 3 {
        data.extend([0xff, LINE_BYTES as u8 - 2].into_iter().chain([0xff; LINE_BYTES - 2]));
    }
    packer.frame(
        out,
        &Wrapping { pid, stream_id: 0xbd, dts: time, delay: 0, field: &[], padding: PADDING },
        &data,
    );
}
