use proptest::prelude::*;

use super::*;
use crate::{
    fixtures::{descriptor, header, key, plain, seeded, sign},
    records::timeline::{Difference, split},
};

/// Fifteen segments in each slice of 30 s.
fn headers(slices: u64) -> Vec<Signed<Header>> {
    (0..15 * slices).map(|at| header(at * 2000, 2000, 5)).collect()
}

fn ledger(headers: &[Signed<Header>]) -> Ledger {
    let mut ledger = Ledger::new(Settings::default());
    headers.iter().for_each(|header| drop(ledger.insert(header.clone())));
    ledger
}

fn sign_next(ledger: &Ledger, slice_ms: u64) -> Signed<Summary> {
    let summary = key().sign(&descriptor().id(), ledger.next_summary(slice_ms).unwrap());
    assert!(descriptor().vouches_for(&summary));
    summary
}

/// With every slice summarised, and no header left.
fn folded(headers: &[Signed<Header>]) -> Ledger {
    let mut ledger = ledger(headers);
    for slice_ms in Vec::from_iter(ledger.unfolded(u64::MAX)) {
        assert!(ledger.summarise(sign_next(&ledger, slice_ms)) && ledger.hide(slice_ms));
    }
    assert!(ledger.timeline().newest().is_none());
    ledger
}

fn page(all: &[Signed<Header>], slice_ms: u64) -> Vec<Signed<Header>> {
    all.iter().filter(|it| it.start_ms / 30_000 == slice_ms / 30_000).cloned().collect()
}

#[test]
fn video_stays_held_when_its_header_is_signed_again_but_not_when_it_differs() {
    let mut ledger = Ledger::new(Settings::default());
    ledger.insert(header(0, 2000, 1));
    assert_eq!(ledger.missing(0).count(), 1);
    ledger.hold(0, plain(0, 2000, 1).hash);
    ledger.insert(sign(Header { start_ms: 7, ..plain(0, 2000, 2) }));
    assert!(ledger.tally(0).unwrap().is_whole());
    ledger.insert(header(9, 2000, 3));
    assert!(!ledger.tally(0).unwrap().is_whole());
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn summaries_change_no_sum_whether_or_not_their_headers_are_shown(
        all in prop::collection::vec((0..200u64, 1..4000u32, 0..3u64), 1..60), shown in 0..4u64,
    ) {
        let open = ledger(&Vec::from_iter(all.iter().map(|(at, ms, term)| header(at * 500, *ms, *term))));
        let all: Vec<_> = open.timeline().starting(0..u64::MAX).cloned().collect();
        let mut folded = folded(&all);
        prop_assert_eq!(folded.show(shown * 30_000, page(&all, shown * 30_000)), []);
        prop_assert_eq!(folded.shown(shown * 30_000), Shown::All);
        prop_assert_eq!(folded.digest(0..u64::MAX), open.timeline().digest(0..u64::MAX));
        prop_assert!(folded.slices(0..u64::MAX).eq(open.slices(0..u64::MAX)));
        prop_assert_eq!(folded.recorded(), open.recorded());
        prop_assert_eq!(folded.around(50_000, [9000; 2]), open.around(50_000, [9000; 2]));
        prop_assert!(all.iter().all(|it| folded.insert(it.clone()).is_none()));
    }
}

#[test]
fn a_header_in_a_gap_is_loose_until_the_next_summary_which_takes_all_of_the_last() {
    let (mut all, filler) = (headers(1), header(8000, 2000, 9));
    all.remove(4);
    let mut ledger = folded(&all);
    assert_eq!(ledger.insert(filler.clone()), Some(Vec::new()));
    assert!(ledger.tally(0).unwrap().segments == 15 && !ledger.hide(0));
    ledger.show(0, all[..9].into());
    assert_eq!((ledger.shown(0), ledger.next_summary(0)), (Shown::Partly, None));
    ledger.show(0, all[9..].into());
    let next = sign_next(&ledger, 0);
    assert!(next.revision == 2 && next.segments() == 15 && next.covers(&filler));
    assert!(ledger.summarise(next) && ledger.next_summary(0).is_none() && ledger.hide(0));
}

#[test]
fn a_later_term_displaces_a_header_of_a_summary_and_an_earlier_one_does_not() {
    let (all, mut ledger) = (headers(1), folded(&headers(1)));
    assert_eq!(ledger.insert(header(4100, 1000, 4)), None);
    assert_eq!(ledger.insert(header(4100, 1000, 6)), Some(Vec::new()));
    assert_eq!(ledger.show(0, all.clone()), [all[2].clone()]);
    assert_eq!(sign_next(&ledger, 0).runs.len(), 3);
}

#[test]
fn headers_that_a_rival_summary_lacks_become_loose() {
    let (all, lesser) = (headers(1), folded(&headers(1)[..9]));
    let mut ledger = ledger(&all);
    assert!(ledger.summarise(lesser.summary(0).unwrap().clone()));
    assert_eq!((ledger.loose(0).count(), sign_next(&ledger, 0).segments()), (6, 15));
}

#[test]
fn a_slice_at_rest_is_whole_only_for_the_summary_that_it_was_put_to_rest_under() {
    let mut ledger = folded(&headers(2)[1..]);
    let tag = ledger.summary(0).unwrap().tag();
    [0, 30_000].into_iter().for_each(|slice_ms| ledger.set_resting(slice_ms, tag));
    assert!(ledger.tally(0).unwrap().is_whole() && !ledger.tally(30_000).unwrap().is_whole());
    ledger.insert(header(0, 2000, 9));
    assert_eq!(ledger.missing(0).count(), 1);
}

/// Returns how many headers crossed. The asker shows what it has to from `all`.
fn pull(ours: &mut Ledger, theirs: &Ledger, all: &[Signed<Header>]) -> usize {
    let (mut spans, mut sent) = (Vec::from_iter(Some(0..u64::MAX)), 0);
    while let Some(span) = spans.pop() {
        match theirs.compare(span.clone(), ours.digest(span.clone())) {
            Difference::None => {}
            Difference::Headers(headers) => {
                sent += headers.len();
                headers.into_iter().for_each(|header| drop(ours.insert(header)));
            }
            Difference::Split(points) => match ours.align(&span, &points) {
                Ok(points) => spans.extend(split(span, &points).unwrap()),
                Err(slice_ms) => {
                    ours.show(slice_ms, page(all, slice_ms));
                    spans.push(span);
                }
            },
        }
    }
    sent
}

#[test]
fn a_node_that_lacks_the_summaries_agrees_and_gives_the_headers_that_are_new() {
    let (mut all, filler) = (headers(40), header(500_000, 2000, 9));
    all.remove(250);
    let (mut old, mut new) = (ledger(&all), folded(&all));
    assert_eq!(pull(&mut new, &old, &all), 0);
    old.insert(filler.clone());
    assert!(pull(&mut new, &old, &all) <= 64 && new.timeline().contains(&filler));
    assert_eq!(pull(&mut folded(&all), &new, &all), 1);
}

#[test]
fn one_missing_summary_costs_one_small_page() {
    let all: Vec<_> = (0..2000).map(|at| header(at * 30_000, 2000, 1)).collect();
    let (full, mut holed) = (folded(&all), folded(&[&all[..700], &all[701..]].concat()));
    let (mut spans, mut sent) = (Vec::from_iter(Some(0..u64::MAX)), 0);
    while let Some(span) = spans.pop() {
        match full.compare_outline(span.clone(), holed.outline_digest(span.clone())) {
            Outline::Same => {}
            Outline::Split(points) => spans.extend(split(span, &points).unwrap()),
            Outline::Summaries(page) => {
                sent += page.len();
                page.into_iter().for_each(|it| _ = holed.summarise(it));
            }
        }
    }
    assert!(sent <= 64 && holed.summaries(0..u64::MAX).eq(full.summaries(0..u64::MAX)));
}

#[test]
fn each_reader_learns_of_the_earliest_change_since_it_last_looked() {
    let (mut changes, mut slow, mut quick) = (Changes::default(), 0, 0);
    [70, 20, 50].into_iter().for_each(|at| changes.note(at));
    assert_eq!((changes.since(&mut quick), changes.since(&mut quick)), (Some(20), None));
    for at in 100..200 {
        changes.note(at);
        assert_eq!(changes.since(&mut quick), Some(at));
    }
    assert_eq!(changes.since(&mut slow), Some(20));
}
