//! One track of a segment, as a segment of its own.

use crate::media::{
    mux::{self, Packer},
    packet::{self, NULL_PID},
    tuner::Tuner,
};

pub(super) const PID: u16 = 0x100;

/// The track's packets stay as they are, so their counters go on from one segment to the next.
pub fn alone(segment: &[u8], pid: u16) -> Option<Vec<u8>> {
    let programme = Tuner::programme_of(segment)?;
    let (_, stream_type, descriptors) = programme.entries().find(|(track, ..)| track.pid == pid)?;
    let (mut body, mut tables, mut clock) =
        (Vec::with_capacity(segment.len()), Vec::new(), NULL_PID);
    for packet in packet::packets(segment).filter(|it| it.pid() == pid) {
        clock = if packet.pcr().is_some() { PID } else { clock };
        body.extend([packet.0[0], packet.0[1] & 0xe0 | (PID >> 8) as u8, PID as u8]);
        body.extend_from_slice(&packet.0[3..]);
    }
    Packer::default().tables(
        &mut tables,
        (clock, 0),
        &[],
        &mux::entry(stream_type, PID, descriptors),
    );
    Some(Tuner::programme_of(&tables)?.weave(body, 0))
}
