//! Takes the titles out of a radio's stream. Some servers put them in though nobody has asked.

use bytes::{Buf, Bytes};
use hyper::HeaderMap;

pub(super) struct Icy {
    interval: usize,
    /// The bytes of a title that are still to come, and then those of sound until the next.
    left: [usize; 2],
}

impl Icy {
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let interval =
            headers.get("icy-metaint")?.to_str().ok()?.trim().parse().ok().filter(|it| *it > 0)?;
        Some(Self { interval, left: [0, interval] })
    }

    pub(super) fn strip(&mut self, mut bytes: Bytes) -> Bytes {
        let mut sound = Vec::with_capacity(bytes.len());
        while !bytes.is_empty() {
            if self.left == [0; 2] {
                self.left = [16 * usize::from(bytes.get_u8()), self.interval];
            }
            let [_, part] = self.left.each_mut().map(|left| {
                let part = bytes.split_to(bytes.len().min(*left));
                *left -= part.len();
                part
            });
            sound.extend_from_slice(&part);
        }
        sound.into()
    }
}
