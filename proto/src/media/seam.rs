//! Joins segments that two sources cut from one feed at different places.
//!
//! The grid gives every source the same cuts, except where its feed begins or stops. Segments from
//! there have frames in common but not their hashes, so the frames themselves are compared.

use std::{ops::Range, sync::Arc};

use super::{
    Segment, TICKS_PER_MS,
    fragment::unweave,
    packet::{self, Packet, SIZE},
    programme::Programme,
};

/// Segments that are further apart than this in decode time are not taken for one stream.
const LONGEST_HOLE_MS: u64 = 600_000;

/// A segment without its tables.
struct Body {
    bytes: Vec<u8>,
    programme: Arc<Programme>,
    main: u16,
    /// Where each frame of the main track starts.
    frames: Vec<usize>,
}

impl Body {
    fn of(segment: &[u8]) -> Option<Self> {
        let (bytes, _, programme) = unweave(&[segment])?;
        let main = programme.main_in(&bytes).or(programme.main())?.pid;
        let starts_frame = |packet: Packet<'_>| {
            packet.pid() == main && packet.pes().is_some_and(|pes| pes.decode_time().is_some())
        };
        let starts = packet::packets(&bytes).enumerate().filter(|(_, it)| starts_frame(*it));
        let frames = starts.map(|(number, _)| number * SIZE).collect();
        Some(Self { bytes, programme, main, frames })
    }

    fn main_packets(&self, span: Range<usize>) -> impl Iterator<Item = &[u8; SIZE]> {
        packet::packets(&self.bytes[span]).filter(|it| it.pid() == self.main).map(|it| it.0)
    }

    fn decode_times(&self) -> impl Iterator<Item = u64> {
        self.main_packets(0..self.bytes.len()).filter_map(|it| Packet(it).pes()?.decode_time())
    }

    /// Where the first frame of `later` is, if the two agree from there until either ends.
    fn start_of(&self, later: &Self) -> Option<usize> {
        let theirs = *later.frames.first()?..later.bytes.len();
        self.frames.iter().copied().find(|at| {
            let own = self.main_packets(*at..self.bytes.len());
            own.zip(later.main_packets(theirs.clone()))
                .all(|(own, theirs)| Packet(own).is_like(theirs))
        })
    }

    /// Whether its packets go on counting from those of `earlier`.
    fn counts_on(&self, earlier: &Self) -> bool {
        let counter = |packet: &[u8; SIZE]| Packet(packet).counter();
        let last = earlier.main_packets(0..earlier.bytes.len()).last().map(counter);
        let next = self.main_packets(0..self.bytes.len()).next().map(counter);
        last.zip(next).is_none_or(|(last, next)| next.wrapping_sub(last) % 16 <= 1)
    }

    /// Where `earlier` ends, if the two have frames in common.
    fn end_of(&self, earlier: &Self) -> Option<usize> {
        let (own, theirs) = match self.start_of(earlier) {
            Some(own) => (own, *earlier.frames.first()?),
            None => (*self.frames.first()?, earlier.start_of(self)?),
        };
        let shared = earlier.main_packets(theirs..earlier.bytes.len()).count();
        let packets = packet::packets(&self.bytes[own..]).enumerate();
        let next = packets.filter(|(_, it)| it.pid() == self.main).nth(shared);
        Some(next.map_or(self.bytes.len(), |(number, _)| own + number * SIZE))
    }
}

/// What is left of a segment that stands between two others.
#[derive(Debug, PartialEq, Eq)]
pub enum Left {
    /// It has no frame in common with them.
    All,
    /// The frames that come after the one and before the other.
    Part(Segment),
    /// It adds no frame.
    Nothing,
}

/// Whether a segment's continuity counters go on from those of another. Those of two remuxes of one
/// stream do not.
pub(crate) fn counts_on(segment: &[u8], earlier: &[u8]) -> bool {
    Body::of(segment).zip(Body::of(earlier)).is_none_or(|(it, earlier)| it.counts_on(&earlier))
}

/// Whether a segment has frames that are missing between two others, by their decode times.
pub fn fills(segment: &[u8], earlier: &[u8], later: &[u8]) -> bool {
    let found = || {
        let last = Body::of(earlier)?.decode_times().last()?;
        let since = |time: u64| packet::ticks_between(last, time);
        let hole = since(Body::of(later)?.decode_times().next()?);
        let is_missing = Body::of(segment)?.decode_times().any(|it| (1..hole).contains(&since(it)));
        Some(is_missing && hole.unsigned_abs() <= LONGEST_HOLE_MS * TICKS_PER_MS)
    };
    found().unwrap_or(false)
}

/// Leaves out of a segment what would play twice between `earlier` and `later`.
pub fn between(segment: &Segment, earlier: Option<&[u8]>, later: Option<&[u8]>) -> Left {
    let Some(body) = Body::of(&segment.bytes) else { return Left::All };
    let from = earlier.and_then(Body::of).and_then(|it| body.end_of(&it));
    let until = later
        .and_then(Body::of)
        .and_then(|it| body.start_of(&it).or_else(|| it.start_of(&body).map(|_| 0)));
    if from.is_none() && until.is_none() {
        return Left::All;
    }
    let span = from.unwrap_or(0)..until.unwrap_or(body.bytes.len());
    let frames = body.frames.iter().filter(|at| span.contains(at)).count();
    if frames == 0 {
        return Left::Nothing;
    }
    let ticks = segment.ticks * frames as u64 / body.frames.len() as u64;
    Left::Part(Segment {
        independent: segment.independent && from.is_none(),
        discontinuity: segment.discontinuity && from.is_none(),
        cut_short: segment.cut_short,
        ..Segment::new(body.programme.weave(body.bytes[span].into(), ticks).into(), ticks)
    })
}
