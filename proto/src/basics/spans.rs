//! Sets of times, as spans that are in order and apart.

use std::ops::Range;

pub type Span = Range<u64>;

/// What two spans share, if anything.
pub fn common(one: &Span, other: &Span) -> Option<Span> {
    Some(one.start.max(other.start)..one.end.min(other.end)).filter(|it| !it.is_empty())
}

/// Any spans as a set. Those with no more than `reach` between them become one.
pub fn join(spans: impl IntoIterator<Item = Span>, reach: u64) -> Vec<Span> {
    let mut all = Vec::from_iter(spans.into_iter().filter(|it| !it.is_empty()));
    all.sort_by_key(|it| it.start);
    all.dedup_by(|later, earlier| {
        let is_near = later.start <= earlier.end.saturating_add(reach);
        earlier.end = earlier.end.max(if is_near { later.end } else { 0 });
        is_near
    });
    all
}

/// The parts of a set that are within a span.
pub fn within(set: &[Span], span: Span) -> impl Iterator<Item = Span> {
    let first = set.partition_point(|it| it.end <= span.start);
    set[first..].iter().map_while(move |it| common(it, &span))
}

/// The parts of a span that are not in a set.
pub fn around(set: &[Span], span: Span) -> Vec<Span> {
    let (mut left, mut from) = (Vec::new(), span.start);
    for hole in within(set, span.clone()).chain(Some(span.end..span.end)) {
        left.extend((from < hole.start).then_some(from..hole.start));
        from = hole.end;
    }
    left
}

/// The parts of a set that are not in another.
pub fn without(set: &[Span], holes: &[Span]) -> Vec<Span> {
    set.iter().flat_map(|it| around(holes, it.clone())).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn sets_agree_with_their_points(
            one in prop::collection::vec((0..40u64, 0..40u64), 0..5),
            other in prop::collection::vec((0..40u64, 0..40u64), 0..5),
        ) {
            let [one, other] = [one, other].map(|it| Vec::from_iter(it.into_iter().map(|(a, b)| a..b)));
            let has = |spans: &[Span], at: u64| spans.iter().any(|it| it.contains(&at));
            let left = without(&join(one.clone(), 0), &join(other.clone(), 0));
            prop_assert!(left.windows(2).all(|it| it[0].end < it[1].start));
            prop_assert!((0..40).all(|at| has(&left, at) == (has(&one, at) && !has(&other, at))));
        }
    }
}
