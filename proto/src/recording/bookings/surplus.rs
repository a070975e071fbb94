//! Which takes may go: those that were deleted or bettered, and the episodes past `--keep`.

use super::{
    notes::Take,
    plan::{Recording, second_try},
};
use crate::basics::signed::Signed;

/// The takes that may be dropped, each with those that must first be found to have their copies.
pub fn surplus(recordings: &[Recording]) -> Vec<(&Signed<Take>, Vec<&Signed<Take>>)> {
    let mut all = Vec::new();
    for series in recordings.chunk_by(|one, other| one.slot.booking == other.slot.booking) {
        // A take of the wrong time is no episode, also once the guide has forgotten that time.
        let counts = |it: &&Recording| {
            let is_retried =
                series.binary_search_by_key(&second_try(it.slot), |it| it.slot).is_ok();
            !it.is_deleted
                && it.removed.is_none()
                && !it.is_stump
                && it.next().is_none_or(|_| it.safe().is_some_and(|it| it.missing_ms > 0))
                && !it.is_mistaken
                && !is_retried
        };
        let safe = Vec::from_iter(series.iter().filter(counts).filter_map(Recording::safe));
        for recording in series {
            let takes = recording.takes().map(|(take, _)| take);
            if recording.is_deleted {
                all.extend(takes.map(|it| (it, Vec::new())));
                continue;
            }
            let Some(best) = recording.safe().filter(|_| recording.removed.is_none()) else {
                continue;
            };
            // An episode with gaps does not push a whole one out.
            let is_heir = |it: &&Signed<Take>| {
                it.aired.start > best.aired.start
                    && it.failure.is_none()
                    && (it.missing_ms == 0 || best.missing_ms > 0)
            };
            let heirs = recording.keep.map(usize::from).and_then(|keep| {
                let heirs = Vec::from_iter(safe.iter().copied().filter(is_heir).take(keep));
                (heirs.len() == keep).then_some(heirs)
            });
            match heirs {
                Some(heirs) => all.extend(takes.map(|it| (it, heirs.clone()))),
                None => all
                    .extend(takes.filter(|it| it.rank() > best.rank()).map(|it| (it, vec![best]))),
            }
        }
    }
    all
}
