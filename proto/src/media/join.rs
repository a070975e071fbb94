//! Tells players of the joins in one stream, as ISO/IEC 13818-1 asks. No packet is added or moved.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Splicer,
    packet::{self, Packet, SIZE, ticks_between},
    programme::Programme,
    tuner::Tuner,
};

/// A PCR comes at least this often.
const CLOCK_TICKS: i64 = 9000;

/// Keeps the continuity counters valid, gives changed tables a new version, and flags a jump of the PCR.
#[derive(Clone, Default)]
pub struct Joiner {
    splicer: Splicer,
    /// The programme as it last came, and as it went out.
    programme: Option<(Arc<Programme>, Arc<Programme>)>,
    clock: Option<u64>,
    has_broken: bool,
}

impl Joiner {
    /// Passes on a segment or a part. `after_break` says that it does not continue the one before.
    pub fn pass(&mut self, segment: Bytes, after_break: bool) -> Bytes {
        let segment = self.splicer.pass(segment, after_break);
        // Only a segment's last part can lack the tables, and those are at the start of any other.
        let head = &segment[..segment.len().min(16 * SIZE)];
        if let Some(came) = Tuner::programme_of(head) {
            self.programme = Some(match self.programme.take() {
                Some((old, went)) if old == came => (old, went),
                Some((_, went)) => (came.clone(), came.after(&went).map_or(came, Arc::new)),
                None => (came.clone(), came),
            });
        }
        let Some((came, went)) = &self.programme else { return segment };
        let clock = |packet: Packet<'_>| packet.pcr().filter(|_| packet.pid() == came.clock_pid);
        let first =
            || packet::packets(&segment).enumerate().find_map(|(at, it)| Some((at, clock(it)?)));
        let first = (self.has_broken || after_break).then(first);
        self.has_broken = first == Some(None);
        let jump = first
            .flatten()
            .zip(self.clock)
            .filter(|((_, time), last)| !(0..=CLOCK_TICKS).contains(&ticks_between(*last, *time)));
        self.clock =
            segment.as_chunks().0.iter().rev().find_map(|it| clock(Packet(it))).or(self.clock);
        if jump.is_none() && Arc::ptr_eq(came, went) {
            return segment;
        }
        let mut changed = segment.to_vec();
        if let Some(((at, _), _)) = jump {
            changed[at * SIZE + 5] |= 0x80;
        }
        let (old, new) = (came.tables(), went.tables());
        for packet in changed.as_chunks_mut::<SIZE>().0 {
            if let Some((_, new)) =
                old.iter().zip(&new).find(|(old, _)| Packet(packet).is_like(old))
            {
                packet[4..].copy_from_slice(&new[4..]);
            }
        }
        changed.into()
    }
}
