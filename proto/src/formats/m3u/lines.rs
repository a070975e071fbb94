//! Turns bytes into lines as they come, whatever their encoding and their line ends.

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(super) const LINE_BYTES: usize = 64 << 10;

pub(super) struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
    pub is_cut: bool,
    /// It is not Unicode, and was taken for Windows-1252.
    pub is_guessed: bool,
}

#[derive(Default)]
pub(super) struct Lines {
    /// The first bytes, until there are enough to tell the encoding by.
    head: Vec<u8>,
    utf_16: Option<Decoder>,
    open: Vec<u8>,
    count: usize,
    follows_return: bool,
}

impl Lines {
    /// No bytes mean the end.
    pub(super) fn push(&mut self, bytes: &[u8], mut each: impl FnMut(Line<'_>)) {
        let is_end = bytes.is_empty();
        let (mut text, joined);
        let mut bytes = bytes;
        if self.head.len() < 2 {
            joined = [&self.head, bytes].concat();
            self.head = joined.iter().take(2).copied().collect();
            self.utf_16 = match self.head[..] {
                [] | [_] if !is_end => return,
                [0xff, 0xfe] | [1..=255, 0] => Some(UTF_16LE.new_decoder()),
                [0xfe, 0xff] | [0, 1..=255] => Some(UTF_16BE.new_decoder()),
                _ => None,
            };
            bytes = &joined;
        }
        if let Some(decoder) = &mut self.utf_16 {
            text = String::with_capacity(2 * bytes.len() + 8);
            let _ = decoder.decode_to_string(bytes, &mut text, is_end);
            bytes = text.as_bytes();
        }
        for part in bytes.split_inclusive(|it| b"\r\n".contains(it)) {
            let follows_return = std::mem::replace(&mut self.follows_return, part.ends_with(b"\r"));
            if !(follows_return && part == b"\n") {
                self.open
                    .extend(part.iter().take((LINE_BYTES + 1).saturating_sub(self.open.len())));
                if matches!(part.last(), Some(b'\r' | b'\n')) {
                    self.close(&mut each);
                }
            }
        }
        if is_end {
            self.close(&mut each);
        }
    }

    fn close(&mut self, each: &mut impl FnMut(Line<'_>)) {
        self.count += 1;
        let (is_cut, unicode) = (self.open.len() > LINE_BYTES, str::from_utf8(&self.open));
        let text = unicode
            .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(&self.open).0, Into::into);
        let text = text
            .trim_matches(|c: char| c.is_whitespace() || "\0\u{1a}\u{feff}\u{200b}".contains(c));
        each(Line { number: self.count, text, is_cut, is_guessed: unicode.is_err() && !is_cut });
        self.open.clear();
    }
}
