//! Which takes may go: those that were deleted or bettered, and the episodes past `--keep`.

use super::{
    notes::Take,
    plan::{Airing, Recording},
    series::PAUSE_MS,
};
use crate::basics::signed::Signed;

type Surplus<'a> = Vec<(&'a Signed<Take>, Vec<&'a Signed<Take>>)>;
/// One recording of an episode. A film that the news interrupts has two.
type Part<'a> = (&'a Recording, Airing);

fn goes_on((one, first): &Part<'_>, (other, second): &Part<'_>) -> bool {
    // Only the episodes that the guide tells apart have odd numbers.
    [one, other].iter().all(|it| it.slot.episode % 2 == 1)
        && first.episode == second.episode
        && PAUSE_MS.contains(&second.aired.start.saturating_sub(first.aired.end))
}

/// An episode's takes, if it may push an older one out. One with gaps does not push a whole one out.
fn heir<'a>(episode: &[Part<'a>], may_have_gaps: bool) -> Option<Vec<&'a Signed<Take>>> {
    let is_good =
        |it: &&Signed<Take>| it.failure.is_none() && (it.missing_ms == 0 || may_have_gaps);
    episode.iter().map(|(it, _)| it.safe().filter(is_good)).collect()
}

fn of_series(series: &[Recording]) -> Surplus<'_> {
    let (deleted, kept): (Vec<_>, Vec<_>) = series.iter().partition(|it| it.is_deleted);
    let deleted = deleted.into_iter().flat_map(Recording::takes);
    let mut all = Surplus::from_iter(deleted.map(|(take, _)| (take, Vec::new())));
    let airing = |it: &Recording| it.safe().map(|take| take.airing()).or_else(|| it.airing());
    let mut parts = Vec::from_iter(kept.into_iter().filter_map(|it| Some((it, airing(it)?))));
    parts.sort_by_key(|(_, airing)| airing.aired.start);
    let episodes = Vec::from_iter(parts.chunk_by(goes_on));
    for (place, episode) in episodes.iter().enumerate() {
        let safe = || episode.iter().filter_map(|(it, _)| Some((*it, it.safe()?)));
        let has_gaps = safe().any(|(_, best)| best.missing_ms > 0);
        for (recording, best) in safe() {
            let newer =
                episodes[place + 1..].iter().filter(|it| it[0].1.aired.start > best.aired.start);
            let heirs = recording.keep.map(usize::from).and_then(|keep| {
                let heirs = Vec::from_iter(newer.filter_map(|it| heir(it, has_gaps)).take(keep));
                (heirs.len() == keep).then(|| heirs.concat())
            });
            let takes = recording.takes().map(|(take, _)| take);
            match heirs {
                Some(heirs) => all.extend(takes.map(|it| (it, heirs.clone()))),
                None => all
                    .extend(takes.filter(|it| it.rank() > best.rank()).map(|it| (it, vec![best]))),
            }
        }
    }
    all
}

/// The takes that may be dropped, each with those that must first be found to have their copies.
pub fn surplus(recordings: &[Recording]) -> Surplus<'_> {
    recordings
        .chunk_by(|one, other| one.slot.booking == other.slot.booking)
        .flat_map(of_series)
        .collect()
}
