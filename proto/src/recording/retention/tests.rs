use proptest::prelude::*;

use super::*;
use crate::{
    basics::codec,
    fixtures::{descriptor, key, seeded},
    recording::trust::AGREEMENT_MS,
};

const NOON: u64 = 1_800_000_000_000;
const HOUR: u64 = 3_600_000;
const DAY: u64 = 24 * HOUR;
const SLICE: u64 = 30_000;

fn belief(now_ms: u64, window_ms: u64) -> Belief {
    Belief { now_ms, window_ms, hold_ms: None, replicas: 3, epoch: 0 }
}

fn slice(end_ms: u64, elsewhere: Elsewhere) -> Stored {
    let span = end_ms.saturating_sub(SLICE)..end_ms;
    Stored { span, is_in_timeline: true, is_held: false, misdated: None, elsewhere }
}

fn goes(horizon: &Horizon, slice: &Stored, need: Need) -> bool {
    matches!(horizon.judge(slice, need), Verdict::Go(_))
}

/// The node runs for a while, and then believes that the clock is off by so much, with a window.
type Step = (u64, i64, u64);

/// Clocks that are right, or off by seconds to years; windows of a second to two weeks.
fn history() -> impl Strategy<Value = Vec<Step>> {
    let error = prop_oneof![
        Just(0i64),
        -60_000..60_000i64,
        -90_000_000..90_000_000i64,
        -900_000_000_000..900_000_000_000i64
    ];
    let window = prop_oneof![Just(6 * HOUR), 1000..60_000u64, HOUR..336 * HOUR];
    prop::collection::vec((prop_oneof![0..1000u64, 0..3 * HOUR], error, window), 1..150)
}

/// The horizon after each step, with the running time and the window's start then.
fn run(history: &[Step]) -> Vec<(u64, u64, Horizon)> {
    let mut horizon = Horizon::new(belief(NOON, 6 * HOUR), None);
    let mut states = vec![(0, NOON - 6 * HOUR, horizon.clone())];
    let mut running_ms = 0;
    for &(ran_ms, error_ms, window_ms) in history {
        running_ms += ran_ms;
        let belief = belief((NOON + running_ms).saturating_add_signed(error_ms), window_ms);
        // A restart is no event of its own: the horizon is stored, and the clock is off after it.
        horizon = codec::decode(&codec::encode(&horizon)).unwrap();
        horizon.advance(belief, ran_ms);
        states.push((running_ms, belief.start_ms(), horizon.clone()));
    }
    states
}

proptest! {
    #![proptest_config(seeded(96))]

    /// So if any belief within a day or its window was right, no mistake since then has cost video.
    #[test]
    fn nothing_goes_that_a_former_window_would_still_cover(history in history()) {
        let states = run(&history);
        for (at, (running_ms, _, horizon)) in states.iter().enumerate() {
            for (then_ms, start_ms, then) in &states[..=at] {
                let since_ms = running_ms - then_ms;
                let covered = slice(start_ms + since_ms + since_ms / GAIN_PARTS + 1, Elsewhere::Unknown);
                let was_there = covered.span.end + AGREEMENT_MS < then.belief.now_ms;
                prop_assert!(since_ms >= SET_ASIDE_MS && !was_there || !goes(horizon, &covered, Need::None));
            }
        }
    }

    #[test]
    fn no_need_for_space_takes_the_last_copy_of_video_that_plays(history in history()) {
        for (_, start_ms, mut horizon) in run(&history) {
            horizon.prune(u64::MAX);
            prop_assert!(!goes(&horizon, &slice(start_ms + 1, Elsewhere::Unknown), Need::NewVideo));
            prop_assert!(!goes(&horizon, &slice(start_ms + 1, Elsewhere::OneCopy), Need::Space));
            prop_assert!(goes(&horizon, &slice(start_ms, Elsewhere::Unknown), Need::None));
        }
    }

    #[test]
    fn normal_running_for_the_longest_window_leaves_nothing_set_aside(history in history(), window_ms in 1000..336 * HOUR) {
        let (running_ms, _, mut horizon) = run(&history).pop().unwrap();
        horizon.advance(belief(NOON + running_ms, window_ms), 0);
        // The last few seconds of a jump are left to the gain, which takes an hour.
        for hour in 1..=337 {
            horizon.advance(belief(NOON + running_ms + hour * HOUR, window_ms), HOUR);
        }
        prop_assert_eq!(horizon.time_ms(), NOON + running_ms + 337 * HOUR - window_ms);
    }
}

#[test]
fn in_normal_running_the_horizon_is_at_the_start_of_the_window_though_the_clock_slews() {
    let mut horizon = Horizon::new(belief(NOON, HOUR), None);
    for tick in 1..100_000 {
        horizon.advance(belief(NOON + tick * 1001, HOUR), 1000);
        assert_eq!(horizon.time_ms(), NOON + tick * 1001 - HOUR);
    }
}

#[test]
fn what_a_shorter_window_hides_goes_only_for_space_or_on_an_order_under_that_window() {
    let (mut horizon, old) =
        (Horizon::new(belief(NOON, HOUR), None), slice(NOON - 60_000, Elsewhere::Unknown));
    horizon.advance(belief(NOON, 6000), 500);
    assert_eq!(horizon.judge(&old, Need::None), Verdict::SetAside);
    assert!(goes(&horizon, &old, Need::Space));

    let mut rulings = Rulings::default();
    rulings.prune(&key(), &descriptor(), NOON - 6000);
    let revised = descriptor().revise(&key(), descriptor().settings()).unwrap();
    horizon.obey(&rulings, &revised);
    assert!(!goes(&horizon, &old, Need::None));
    horizon.obey(&rulings, &descriptor());
    assert!(goes(&horizon, &old, Need::None));

    horizon.advance(belief(NOON, HOUR), 500);
    horizon.advance(belief(NOON, 6000), 500);
    horizon.obey(&rulings, &descriptor());
    assert!(!goes(&horizon, &old, Need::None), "an order is obeyed once");
}

#[test]
fn copies_that_are_no_longer_asked_for_wait_a_day_and_later_ones_do_not() {
    let mut horizon = Horizon::new(belief(NOON, 99 * HOUR), None);
    let fewer = Belief { replicas: 1, ..belief(NOON, 99 * HOUR) };
    let [old, new] = [NOON, NOON + HOUR].map(|end_ms| slice(end_ms, Elsewhere::AllCopies));
    horizon.advance(fewer, 0);
    horizon.advance(fewer, SET_ASIDE_MS - 1);
    assert!(!goes(&horizon, &old, Need::None) && goes(&horizon, &new, Need::None));
    horizon.advance(fewer, 1);
    assert!(goes(&horizon, &old, Need::None));
}

#[test]
fn video_with_wrong_stamps_stays_until_it_is_elsewhere_whatever_the_need() {
    let mut horizon = Horizon::new(belief(NOON, HOUR), None);
    horizon.advance(Belief { epoch: 1, ..belief(NOON, HOUR) }, 0);
    let stage = |progress| Stored {
        is_in_timeline: false,
        misdated: Some(progress),
        ..slice(NOON + 3 * HOUR, Elsewhere::Unknown)
    };
    assert!(!goes(&horizon, &stage(Misdated::Moved), Need::None));
    assert!(goes(&horizon, &stage(Misdated::Confirmed), Need::None));
    horizon.prune(u64::MAX);
    assert!(goes(&horizon, &stage(Misdated::Moved), Need::None));
    assert!(!goes(&horizon, &stage(Misdated::Waiting), Need::NewVideo));
}

#[test]
fn a_lost_horizon_is_put_behind_all_that_is_on_disk() {
    for belief in [belief(NOON + 999 * HOUR, HOUR), belief(NOON, 6000)] {
        let mut horizon = Horizon::new(belief, Some(NOON - 600_000..NOON));
        horizon.advance(belief, 600_000);
        assert!(!goes(&horizon, &slice(NOON - 570_000, Elsewhere::Unknown), Need::None));
    }
}

/// Runs by the hour, until no more is set aside than the gain makes up for. Returns the days.
fn days_until_caught_up(horizon: &mut Horizon) -> u64 {
    let mut hours = 0;
    while horizon.belief.start_ms() > horizon.time_ms() {
        horizon.advance(Belief { now_ms: horizon.belief.now_ms + HOUR, ..horizon.belief }, HOUR);
        hours += 1;
    }
    hours / 24
}

#[test]
fn a_second_shortening_does_not_end_the_wait_of_the_first_but_prune_does() {
    let mut horizon = Horizon::new(belief(NOON, 30 * DAY), None);
    horizon.advance(belief(NOON, DAY), 0);
    horizon.advance(belief(NOON, HOUR), 0);
    horizon.confirm_time();
    let mut pruned = horizon.clone();
    horizon.advance(belief(NOON + 20 * DAY, HOUR), 20 * DAY);
    assert_eq!((horizon.time_ms(), days_until_caught_up(&mut horizon)), (NOON - 10 * DAY, 10));
    pruned.prune(NOON - HOUR - 3000);
    assert_eq!(days_until_caught_up(&mut pruned), 0);
}

#[test]
fn a_jump_of_years_waits_for_the_window_or_for_a_day_once_it_is_confirmed() {
    for (window_ms, is_confirmed, days) in
        [(30 * DAY, false, 30), (30 * DAY, true, 1), (HOUR, false, 1)]
    {
        let mut horizon = Horizon::new(belief(NOON, window_ms), None);
        horizon.advance(belief(NOON + 3000 * DAY, window_ms), 500);
        if is_confirmed {
            horizon.confirm_time();
        }
        assert_eq!(days_until_caught_up(&mut horizon), days);
    }
}

#[test]
fn a_window_that_was_shortened_while_the_node_was_off_waits_though_the_time_is_confirmed() {
    let mut horizon = Horizon::new(belief(NOON, 30 * DAY), None);
    horizon.advance(belief(NOON + 5 * DAY, HOUR), 0);
    horizon.confirm_time();
    assert_eq!(days_until_caught_up(&mut horizon), 30);
}

#[test]
fn with_no_stored_horizon_the_wait_is_as_long_as_the_video_or_the_window() {
    let recorded = Some(NOON - 20 * DAY..NOON);
    for (belief, days) in [(belief(NOON, HOUR), 20), (belief(NOON + 999 * DAY, 30 * DAY), 30)] {
        assert_eq!(days_until_caught_up(&mut Horizon::new(belief, recorded.clone())), days);
    }
}

#[test]
fn the_end_of_a_hold_waits_a_day_and_hides_no_shorter_window() {
    for (window_ms, days) in [(30 * DAY, 1), (HOUR, 30)] {
        let held = |window_ms| Belief { hold_ms: Some(NOON - 35 * DAY), ..belief(NOON, window_ms) };
        let mut horizon = Horizon::new(held(30 * DAY), None);
        horizon.advance(held(window_ms), 0);
        horizon.advance(belief(NOON, window_ms), 0);
        assert_eq!(days_until_caught_up(&mut horizon), days);
    }
}

#[test]
fn a_lone_node_that_is_off_half_of_every_hour_keeps_a_bounded_surplus() {
    let mut horizon = Horizon::new(belief(NOON, 7 * DAY), None);
    for hour in 1..10_000 {
        horizon.advance(belief(NOON + hour * HOUR, 7 * DAY), HOUR / 2);
        assert!(horizon.belief.start_ms() - horizon.time_ms() <= 14 * DAY);
    }
}
