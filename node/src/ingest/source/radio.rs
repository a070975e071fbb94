//! Sound with no container, as internet radios send it.

use std::collections::VecDeque;

use hindcast_proto::{
    basics::id::Hash,
    media::remux::{Frame, Packed, SECOND, Writer},
};

/// Over a minute of frames.
const REMEMBERED: usize = 4000;
const ORIGIN: u64 = 10 * SECOND;

/// It lasts from one connection to the next, as a server begins each with its last few seconds.
#[derive(Default)]
pub(super) struct Radio {
    packed: Packed,
    writer: Writer,
    /// The latest frames but the very first. A stream that begins with that one again is starting over.
    recent: VecDeque<Hash>,
    has_begun: bool,
    /// While frames are being repeated: the time at which the repeat began, once it has.
    repeating: Option<Option<u64>>,
    repeated_ticks: u64,
}

impl Radio {
    pub(super) fn reconnect(&mut self) {
        self.packed.reset();
        self.repeating.get_or_insert(None);
    }

    /// Returns MPEG-TS. No bytes say that the connection has ended.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.packed.push(bytes, bytes.is_empty(), |codec, time, frame| {
            let hash = Hash::of(frame);
            if let Some(since) = &mut self.repeating
                && self.recent.contains(&hash)
            {
                since.get_or_insert(time);
                return;
            }
            self.repeated_ticks +=
                self.repeating.take().flatten().map_or(0, |since| time.saturating_sub(since));
            self.recent.truncate(REMEMBERED);
            if std::mem::replace(&mut self.has_begun, true) {
                self.recent.push_front(hash);
            }
            self.writer.set_track(0, codec.clone(), None);
            self.writer.write(
                0,
                &Frame::sound((ORIGIN + time).saturating_sub(self.repeated_ticks), frame),
            );
        });
        if bytes.is_empty() { self.writer.finish() } else { self.writer.take() }
    }
}
