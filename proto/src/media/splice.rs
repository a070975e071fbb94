//! Keeps continuity counters valid where segments from different runs of a feed are joined.

use std::collections::HashMap;

use bytes::Bytes;

use super::packet::{self, SIZE};

/// One output stream. Within a run it changes nothing, so packets that the feed lost stay visible.
#[derive(Clone, Default)]
pub struct Splicer {
    /// The counter of each PID's last packet, as it went out.
    last: HashMap<u16, u8>,
    /// What is added to each PID's counters in this run.
    shifts: HashMap<u16, u8>,
}

impl Splicer {
    /// Passes a segment on. `after_break` says that it does not continue the one before.
    pub fn pass(&mut self, segment: Bytes, after_break: bool) -> Bytes {
        if after_break {
            self.shifts.clear();
        }
        let mut changed: Option<Vec<u8>> = None;
        // Packets come in runs of one PID, which spares most lookups.
        let mut run: Option<(u16, u8, u8)> = None;
        for (number, packet) in packet::packets(&segment).enumerate() {
            let shift = match run {
                Some((pid, shift, _)) if pid == packet.pid() => shift,
                _ => {
                    self.last.extend(run.map(|(pid, _, counter)| (pid, counter)));
                    let due = self
                        .last
                        .get(&packet.pid())
                        .map(|last| last + u8::from(packet.has_payload()));
                    let fresh = due.map_or(0, |due| due.wrapping_sub(packet.counter()) % 16);
                    *self.shifts.entry(packet.pid()).or_insert(fresh)
                }
            };
            let counter = (packet.counter() + shift) % 16;
            run = Some((packet.pid(), shift, counter));
            if shift != 0 {
                changed.get_or_insert_with(|| segment.to_vec())[number * SIZE + 3] =
                    packet.0[3] & 0xf0 | counter;
            }
        }
        self.last.extend(run.map(|(pid, _, counter)| (pid, counter)));
        changed.map_or(segment, Bytes::from)
    }
}
