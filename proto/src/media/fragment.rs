//! A segment in fragments, which are made before its end is known.
//!
//! Where a segment has its tables depends on its length. So each fragment starts with the tables,
//! and the last makes their count a multiple of 16. The fragments end to end then have the
//! segment's packets in its order, and can stand in for it in a stream.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    packet::{self, PAT_PID, SIZE},
    programme::{Programme, REPEATS},
    tuner::Tuner,
};
use crate::records::header::Header;

/// Whole frames of the segment that is being cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// MPEG-TS that starts with PAT and PMT.
    pub bytes: Bytes,
    /// How many segments the cutter makes before the one that this is of.
    pub segment: u64,
    /// Its place among that segment's fragments, from 0.
    pub index: usize,
    /// Where it starts and ends, on the media clock from the segment's start.
    pub ticks: std::ops::Range<u64>,
    /// Its segment starts on a random-access point.
    pub independent: bool,
}

/// The packets that are not tables, how often the tables came, and what they say.
pub(super) fn unweave<T: AsRef<[u8]>>(pieces: &[T]) -> Option<(Vec<u8>, usize, Arc<Programme>)> {
    let size = pieces.iter().map(|piece| piece.as_ref().len()).sum();
    let (mut body, mut repeats, mut tuner) = (Vec::with_capacity(size), 0, Tuner::default());
    for packet in pieces.iter().flat_map(|piece| packet::packets(piece.as_ref())) {
        repeats += usize::from(packet.pid() == PAT_PID);
        if !tuner.read(packet) {
            body.extend_from_slice(packet.0);
        }
    }
    let programme = tuner.programme()?.clone();
    programme.count_clock(&mut body, 0);
    Some((body, repeats, programme))
}

/// The last fragment of a segment, after those in `sent`. `None` if it does not start with them.
pub fn rest(sent: &[Bytes], segment: &Bytes) -> Option<Bytes> {
    if sent.is_empty() {
        return Some(segment.clone());
    }
    let ((start, repeats, _), (mut body, _, programme)) = (unweave(sent)?, unweave(&[segment])?);
    let (left, mut rest) =
        (body.starts_with(&start).then(|| &mut body[start.len()..])?, Vec::new());
    programme.count_clock(left, 15);
    (repeats..repeats.next_multiple_of(16)).for_each(|it| programme.write_tables(&mut rest, it));
    rest.extend_from_slice(left);
    Some(rest.into())
}

/// The segment that all these fragments are of, if it is the one that the header describes.
pub fn rebuild(fragments: &[Bytes], header: &Header) -> Option<Bytes> {
    let (body, _, programme) = unweave(fragments)?;
    let table_bytes = (header.size as usize).checked_sub(body.len())?;
    let repeats = table_bytes / (programme.tables().len() * SIZE);
    let segment = REPEATS.contains(&repeats).then(|| programme.weave_times(body, repeats))?;
    header.matches(&segment).then(|| segment.into())
}
