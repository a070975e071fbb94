//! Turns bytes into lines as they come, whatever their encoding and their line ends.

use encoding_rs::{Decoder, Encoding, UTF_8};

use crate::basics::text::encoding_of;

pub(super) const LINE_BYTES: usize = 64 << 10;

pub(super) struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
    pub is_cut: bool,
    /// What it was taken for, if it is not Unicode.
    pub guess: Option<&'static str>,
}

#[derive(Default)]
pub(super) struct Lines {
    /// The first bytes, until there are enough for the byte order mark of UTF-16.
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
            if self.head.len() < 2 && !is_end {
                return;
            }
            self.utf_16 = Encoding::for_bom(&self.head).map(|(it, _)| it.new_decoder());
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
        // Lists are pasted together from several, so each line has an encoding of its own.
        let (is_cut, encoding) = (self.open.len() > LINE_BYTES, encoding_of(&self.open));
        let text = encoding.decode_without_bom_handling(&self.open).0;
        let text = text
            .trim_matches(|c: char| c.is_whitespace() || "\0\u{1a}\u{feff}\u{200b}".contains(c));
        each(Line {
            number: self.count,
            text,
            is_cut,
            guess: (encoding != UTF_8 && !is_cut).then(|| encoding.name()),
        });
        self.open.clear();
    }
}
