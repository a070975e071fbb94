//! Cuts segments again, as a node would have that lost their feed part of the way through.

use super::{
    Segment, TICKS_PER_MS,
    packet::{self, SIZE},
    programme::REPEATS,
    tuner::Tuner,
};
use crate::records::header::Header;

/// Makes of each segment the start that its header describes, and of all that is left one more.
/// `None` unless every header is that of such a start.
pub(crate) fn recut(pairs: &[(&Header, &Segment)]) -> Option<Vec<Segment>> {
    let (mut parts, mut rest, mut rest_ticks, mut tuner) =
        (Vec::new(), Vec::new(), 0, Tuner::default());
    for (header, whole) in pairs {
        let body = packet::packets(&whole.bytes).filter(|packet| !tuner.read(*packet));
        let (body, programme): (Vec<u8>, _) =
            (body.flat_map(|it| *it.0).collect(), tuner.programme()?);
        let ticks = u64::from(header.duration_ms) * TICKS_PER_MS;
        let (start, left) = REPEATS.into_iter().find_map(|repeats| {
            let size =
                (header.size as usize).checked_sub(repeats * programme.tables().len() * SIZE)?;
            let (start, left) = body.split_at_checked(size)?;
            Some((programme.weave_times(start.into(), repeats), left))
                .filter(|it| header.matches(&it.0))
        })?;
        parts.push(Segment { cut_short: true, ..Segment::new(start.into(), ticks) });
        rest.extend(left);
        rest_ticks += whole.ticks.saturating_sub(ticks);
    }
    if !rest.is_empty() {
        let bytes = tuner.programme()?.weave(rest, rest_ticks);
        parts.push(Segment { independent: false, ..Segment::new(bytes.into(), rest_ticks) });
    }
    Some(parts)
}
