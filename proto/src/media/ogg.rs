//! Splits chained Ogg into its links, such as the songs of a radio. ffmpeg stops at one that differs from
//! the first in its codec or its rate, and gives the length of the first for that of all.

const MARK: &[u8] = b"OggS";
const HEADER_BYTES: usize = 27;
const BEGINS_STREAM: u8 = 2;

#[derive(Default)]
pub struct OggLinks {
    /// Less than a page, and what follows the end of a link.
    unread: Vec<u8>,
    /// The link has had a page that begins no stream.
    has_begun: bool,
}

impl OggLinks {
    pub fn is_start(head: &[u8]) -> bool {
        head.starts_with(MARK)
    }

    /// Returns the whole pages of the present link, and whether another follows. The next call gives
    /// those of that one. What is no page is passed on too.
    pub fn push(&mut self, bytes: &[u8]) -> (Vec<u8>, bool) {
        self.unread.extend_from_slice(bytes);
        let (mut at, mut is_over) = (0, false);
        while let Some(header) = self.unread.get(at..at + HEADER_BYTES) {
            if !header.starts_with(MARK) {
                at += 1;
                continue;
            }
            let (begins, body) =
                (header[5] & BEGINS_STREAM != 0, at + HEADER_BYTES + usize::from(header[26]));
            if begins && self.has_begun {
                (self.has_begun, is_over) = (false, true);
                break;
            }
            let sizes = self.unread.get(at + HEADER_BYTES..body);
            let end = sizes.map(|it| body + it.iter().map(|it| usize::from(*it)).sum::<usize>());
            let Some(end) = end.filter(|it| *it <= self.unread.len()) else { break };
            (at, self.has_begun) = (end, !begins);
        }
        (self.unread.drain(..at).collect(), is_over)
    }
}
