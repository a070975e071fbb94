//! Reads the first channel of CEA-608 captions, as ATSC A/53 puts them into a picture's frames.

use std::collections::BTreeMap;

use super::Change;

const MARK: &[u8] = b"GA94\x03";
/// Captions come before a frame's first slice.
const HEAD_BYTES: usize = 2048;
const COLUMNS: usize = 32;
/// Where the basic set is not ASCII.
const BASIC: (&[u8], &str) = (b"*\\^_`{|}~\x7f", "áéíóúç÷Ññ█");
const SPECIAL: &str = "®°½¿™¢£♪à èâêîôû";
const EXTENDED: &str = "ÁÉÓÚÜü‘¡*’—©℠•“”ÀÂÇÈÊËëÎÏïÔÙùÛ«»ÃãÍÌìÒòÕõ{}\\^_|~ÄäÖöß¥¤¦ÅåØø┌┐└┘";
/// The row that each code of an address stands for.
const ROWS: [u8; 16] = [11, 11, 1, 2, 3, 4, 12, 13, 14, 15, 5, 6, 7, 8, 9, 10];

/// The start of a frame, as its packets come.
#[derive(Default)]
pub(super) struct Head {
    bytes: Vec<u8>,
    is_wanted: bool,
}

impl Head {
    pub(super) fn begin(&mut self) {
        self.bytes.clear();
        self.is_wanted = true;
    }

    /// The pairs of bytes that the frame has for the first field, once they have all come.
    pub(super) fn push(&mut self, payload: &[u8]) -> Option<impl Iterator<Item = [u8; 2]>> {
        self.is_wanted.then_some(())?;
        // Captions that have begun in the last packet are found again.
        let from = self.bytes.len().saturating_sub(MARK.len() + 2 + 3 * 31);
        self.bytes.extend(payload);
        self.is_wanted = self.bytes.len() < HEAD_BYTES;
        let after =
            &self.bytes[from..][memchr::memmem::find(&self.bytes[from..], MARK)? + MARK.len()..];
        let all = after.get(2..2 + 3 * usize::from(after.first()? & 31))?.as_chunks().0.iter();
        self.is_wanted = false;
        Some(all.filter(|[kind, _, _]| kind & 7 == 4).map(|[_, a, b]| [a & 0x7f, b & 0x7f]))
    }
}

#[derive(Clone, Default)]
pub(super) struct Screen {
    /// What is shown, and what is being made ready.
    memories: [BTreeMap<u8, String>; 2],
    /// Letters go to the screen as they come. Until a command says so, they may be of a caption that pops on.
    is_direct: bool,
    rolling_rows: u8,
    row: u8,
    is_other_channel: bool,
    last: [u8; 2],
}

impl Screen {
    fn line(&mut self) -> &mut String {
        self.memories[usize::from(!self.is_direct)].entry(self.row).or_default()
    }

    fn put(&mut self, letter: Option<char>) {
        let line = self.line();
        line.extend(letter.filter(|_| line.chars().count() < COLUMNS));
    }

    fn read(&mut self, pair @ [a, b]: [u8; 2]) {
        let is_command = (0x10..0x20).contains(&a);
        // Commands are sent twice.
        if pair == [0, 0] || std::mem::replace(&mut self.last, pair) == pair && is_command {
            return self.last = if pair == [0, 0] { self.last } else { [0; 2] };
        }
        self.is_other_channel = if is_command { a & 8 != 0 } else { self.is_other_channel };
        match (a, b) {
            _ if self.is_other_channel => {}
            (0x20.., _) => {
                let letter = |code: u8| {
                    BASIC
                        .0
                        .iter()
                        .position(|it| *it == code)
                        .map_or(Some(code.into()), |at| BASIC.1.chars().nth(at))
                };
                pair.into_iter().filter(|it| *it >= 0x20).for_each(|it| self.put(letter(it)));
            }
            (0x10..=0x17, 0x40..) if self.rolling_rows == 0 => {
                self.row = ROWS[usize::from((a & 7) << 1 | b >> 5 & 1)]
            }
            (0x11, 0x20..0x30) => self.put(Some(' ')),
            (0x11, 0x30..0x40) => self.put(SPECIAL.chars().nth(usize::from(b - 0x30))),
            (0x12 | 0x13, 0x20..0x40) => {
                self.line().pop();
                self.put(EXTENDED.chars().nth(usize::from((a - 0x12) << 5 | (b - 0x20))));
            }
            (0x14, 0x20 | 0x29) => (self.is_direct, self.rolling_rows) = (b == 0x29, 0),
            (0x14, 0x21) => drop(self.line().pop()),
            (0x14, 0x25..=0x27) => {
                (self.is_direct, self.rolling_rows, self.row) = (true, b - 0x23, 15)
            }
            (0x14, 0x2c | 0x2e) => self.memories[usize::from(b == 0x2e)].clear(),
            (0x14, 0x2d) if self.rolling_rows > 0 => {
                let rows = std::mem::take(&mut self.memories[0])
                    .into_iter()
                    .filter(|(row, _)| row + self.rolling_rows > 16);
                self.memories[0] = rows.map(|(row, line)| (row - 1, line)).collect();
            }
            (0x14, 0x2f) => self.memories.swap(0, 1),
            _ => {}
        }
    }

    /// Reads the pairs of one frame.
    pub(super) fn change(&mut self, time: u64, pairs: impl Iterator<Item = [u8; 2]>) -> Change {
        pairs.for_each(|it| self.read(it));
        let rows = self.memories[0].values().map(|it| it.trim()).filter(|it| !it.is_empty());
        Change { time, text: Vec::from_iter(rows).join("\n"), is_typed: self.is_direct }
    }
}
