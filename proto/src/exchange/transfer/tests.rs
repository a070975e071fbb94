use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::{basics::clock::Uptime, fixtures::seeded, vod::item::Piece};

fn video(size: u32) -> Vec<u8> {
    (0..size).map(|at| (at % 251) as u8).collect()
}

fn span_of(size: u32, (first, count): (u32, u32)) -> Range<u32> {
    let start = first % size.div_ceil(BLOCK_BYTES) * BLOCK_BYTES;
    start..size.min(start + count * BLOCK_BYTES)
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn a_range_passes_only_with_its_own_bytes_at_its_own_place(
        size in 1..200_000u32,
        blocks in (0..30u32, 1..30u32),
        damaged: usize,
    ) {
        let (video, span) = (video(size), span_of(size, blocks));
        let (piece, siblings) = (Piece::of(&video), Tree::of(&video).siblings(&span).unwrap());
        let mut bytes = video[span.start as usize..span.end as usize].to_vec();
        prop_assert!(siblings.vouch_for(piece, &span, &bytes));
        let moved = span.start + BLOCK_BYTES..span.end + BLOCK_BYTES;
        prop_assert!(!siblings.vouch_for(piece, &moved, &bytes));
        prop_assert_eq!(Siblings::default().vouch_for(piece, &span, &bytes), span == (0..size));
        bytes[damaged % span.len()] ^= 1;
        prop_assert!(!siblings.vouch_for(piece, &span, &bytes));
    }

    #[test]
    fn ranges_that_overlap_in_any_order_make_the_segment(
        size in 1..200_000u32,
        ranges in prop::collection::vec((0..30u32, 1..9u32), 0..12),
    ) {
        let (video, mut assembly) = (Bytes::from(video(size)), Assembly::new(size));
        let mut ranges = ranges.into_iter().map(|blocks| span_of(size, blocks));
        while let Some(gap) = assembly.gap(0, std::iter::empty()) {
            prop_assert_eq!((assembly.whole(), assembly.bytes_within(&gap)), (None, 0));
            let span = ranges.next().unwrap_or(gap);
            assembly.add(span.start, &video.slice(span.start as usize..span.end as usize));
        }
        prop_assert_eq!(assembly.whole(), Some(video));
    }
}

#[test]
fn a_span_off_the_blocks_or_past_the_end_has_no_proof() {
    let tree = Tree::of(&video(20_000));
    for span in [1..8192, 0..9000, 8192..8192, 16_384..24_576, 0..u32::MAX] {
        assert_eq!(tree.siblings(&span), None, "{span:?}");
    }
}

/// Of the second half of a minute. Rates are in bytes a millisecond.
struct Outcome {
    by_urgency: [u64; 3],
    /// The rate from the holder that sent most.
    busiest: u64,
    /// The longest that a range took.
    longest_ms: u64,
}

/// The holders share one queue, into which live video puts `live` anyway.
fn simulate(link: u64, round_trip_ms: u64, live: u64, users: &[(Urgency, usize)]) -> Outcome {
    let holders = users.iter().map(|(_, holders)| *holders).max().unwrap();
    let mut paths: Vec<Path> = (0..holders).map(|_| Path::new(holders)).collect();
    let (mut queued_bytes, mut flights) = (0u64, VecDeque::new());
    let (mut got, mut sent, mut longest_ms) = ([0; 3], vec![0; holders], 0);
    for now in (0..60_000).map(Uptime) {
        queued_bytes = (queued_bytes + live).saturating_sub(link);
        while let Some((_, holder, urgency, bytes, delivery)) =
            flights.pop_front_if(|(due_ms, ..): &mut (u64, usize, Urgency, u32, Delivery)| {
                *due_ms <= now.0
            })
        {
            paths[holder].settle(urgency, bytes, Some(delivery), now);
            if now.0 > 30_000 {
                got[urgency as usize] += u64::from(bytes);
                sent[holder] += u64::from(bytes);
                longest_ms = longest_ms.max(delivery.last_ms);
            }
        }
        for &(urgency, holders) in users {
            for holder in 0..holders {
                let others = (0..holders).filter(|it| *it != holder).map(|it| paths.get(it));
                let share = paths[holder].share(0.0, urgency, others);
                let path = &mut paths[holder];
                while path.load(urgency, now) < 1.0 {
                    let bytes = path.cut(urgency, 0..1 << 20).end;
                    path.ask(urgency, bytes);
                    let first_ms = round_trip_ms + queued_bytes / link;
                    queued_bytes += u64::from(bytes);
                    let last_ms = round_trip_ms + queued_bytes / link;
                    let gives_way = live > 0 || users.iter().any(|(other, _)| *other < urgency);
                    let delivery = Delivery {
                        first_ms,
                        last_ms,
                        round_trip_ms: Some(round_trip_ms),
                        gives_way,
                        share,
                        ..Delivery::default()
                    };
                    flights.push_back((now.0 + last_ms, holder, urgency, bytes, delivery));
                }
            }
        }
    }
    let busiest = sent.iter().max().unwrap() / 30_000;
    Outcome { by_urgency: got.map(|bytes| bytes / 30_000), busiest, longest_ms }
}

#[test]
fn any_number_of_holders_fill_a_link_and_keep_its_queue_short() {
    for (link, round_trip_ms) in [(750, 20), (1200, 150), (5000, 50), (100_000, 1)] {
        for holders in [1, 3, 5] {
            let Outcome { by_urgency: [_, past, _], longest_ms, .. } =
                simulate(link, round_trip_ms, 0, &[(Urgency::Past, holders)]);
            assert!(past >= link * 95 / 100, "{past} of {link} from {holders}");
            assert!(longest_ms < 3 * round_trip_ms + 300, "{longest_ms} ms from {holders}");
        }
    }
}

#[test]
fn a_link_that_is_full_draws_mostly_on_one_holder() {
    for holders in [3, 5] {
        let Outcome { busiest, .. } = simulate(750, 150, 0, &[(Urgency::Past, holders)]);
        assert!(busiest > 500, "{busiest} of 750 from one of {holders}");
    }
}

#[test]
fn repair_takes_what_live_video_leaves_and_hardly_delays_it() {
    for (round_trip_ms, holders) in [(20, 1), (20, 5), (150, 1), (150, 5)] {
        let Outcome { by_urgency: [.., repair], longest_ms, .. } =
            simulate(1200, round_trip_ms, 500, &[(Urgency::Repair, holders)]);
        assert!(repair > 500, "{repair} at {round_trip_ms} ms from {holders}");
        assert!(longest_ms < round_trip_ms + 200, "{longest_ms} ms from {holders}");
    }
}

#[test]
fn repair_gives_way_to_a_viewer_of_the_past() {
    let [_, past, repair] =
        simulate(1200, 50, 0, &[(Urgency::Past, 1), (Urgency::Repair, 5)]).by_urgency;
    assert!(past > 1080 && repair > 0, "{past} and {repair}");
}

#[test]
fn a_player_gets_what_it_needs_through_the_queue_of_other_traffic() {
    let (mut path, mut got) = (Path::new(1), 0);
    for round in 0..100 {
        let (now, mut ranges) = (Uptime(round * 600), Vec::new());
        while path.load(Urgency::Past, now) < 1.0 {
            ranges.push(path.cut(Urgency::Past, 0..1 << 20).end);
            path.ask(Urgency::Past, ranges[ranges.len() - 1]);
        }
        let delivery = Delivery {
            first_ms: 590,
            last_ms: 600,
            round_trip_ms: Some(20),
            share: Share { needed: 600.0, is_outdone: false },
            ..Delivery::default()
        };
        ranges.iter().for_each(|bytes| path.settle(Urgency::Past, *bytes, Some(delivery), now));
        got += ranges.iter().sum::<u32>();
    }
    assert!((550..900).contains(&(got / 60_000)), "{got}");
}

#[test]
fn a_holder_is_pressed_only_for_what_the_others_do_not_bring() {
    let bringing = |rate: u32| {
        let mut path = Path::new(1);
        let came = Delivery { first_ms: 100, last_ms: 1000, ..Delivery::default() };
        path.settle(Urgency::Past, 0, Some(came), Uptime(0));
        path.ask(Urgency::Past, rate * 1000);
        path
    };
    // A path that is shared by many begins with a smaller window than these have.
    let needed = |path: Path, rates: [u32; 2]| {
        path.share(1000.0, Urgency::Past, rates.map(bringing).iter().map(Some)).needed.round()
    };
    let rates = [[200, 200], [800, 300], [900, 400]];
    assert_eq!(rates.map(|it| needed(Path::new(3), it)), [400.0, 100.0, 0.0]);
    assert_eq!(rates.map(|it| needed(Path::new(1), it)), [800.0, 100.0, 0.0]);
    let known = bringing(200);
    let with_unknown = [Some(&known), None].into_iter();
    assert_eq!(Path::new(3).share(1000.0, Urgency::Past, with_unknown).needed.round(), 400.0);
}

#[test]
fn a_link_is_measured_only_while_it_is_kept_busy() {
    let rate = |pause_ms: u64| {
        let mut gauge = Gauge::default();
        for second in 0..20 {
            gauge.begin(Uptime(second * 1000), second * 250_000);
            gauge.end(Uptime(second * 1000 + 1000 - pause_ms));
        }
        gauge.rate(Uptime(20_000), 5_000_000)
    };
    assert_eq!((rate(0), rate(100), rate(500)), (Some(2_000_000), Some(2_000_000), None));
}

#[test]
fn a_player_that_pauses_between_long_waits_does_not_hide_a_slow_link() {
    let rates = |pause_ms: u64| {
        let (mut gauge, turn_ms) = (Gauge::default(), 3600 + pause_ms);
        let rate = |turn: u64| {
            gauge.begin(Uptime(turn * turn_ms), turn * 450_000);
            gauge.end(Uptime(turn * turn_ms + 3600));
            gauge.rate(Uptime((turn + 1) * turn_ms), (turn + 1) * 450_000)
        };
        (0..5).map(rate).collect::<Vec<_>>().split_off(1)
    };
    assert!(rates(1000).iter().all(|it| it.is_some_and(|it| it.abs_diff(1_000_000) < 100_000)));
    assert_eq!(rates(2000), [None; 4]);
}

#[test]
fn few_parts_queue_on_a_line_that_turns_slow_and_a_long_line_keeps_up() {
    // Parts of 200 ms. From the 50th, each takes the line for `slow_ms`.
    let last = |round_trip_ms: u64, slow_ms: u64| {
        let (mut unconfirmed, mut due) = (unconfirmed::Unconfirmed::default(), VecDeque::new());
        let (mut sent, mut free_at, mut took_ms) = (0, 0, 0);
        for now in (0..40_000).step_by(10) {
            while due.pop_front_if(|at| *at <= now).is_some() {
                took_ms = took_ms.max(unconfirmed.confirm(Uptime(now)).unwrap());
            }
            while sent * 200 <= now && unconfirmed.has_room() {
                unconfirmed.note_sent(Uptime(now));
                free_at = free_at.max(now) + if sent < 50 { 20 } else { slow_ms };
                due.push_back(free_at + round_trip_ms);
                sent += 1;
            }
        }
        (sent, took_ms)
    };
    let (sent, longest_ms) = last(20, 300);
    assert!(sent >= 150 && longest_ms <= 1500, "{sent} {longest_ms}");
    assert_eq!(last(1500, 20).0, 200);
}
