use std::{collections::BTreeSet, sync::Arc};

use proptest::prelude::*;

use super::*;
use crate::{
    basics::{clock::Uptime, id::Hash},
    fixtures::{node, seeded},
    vod::item::{Format, Layout, Manifest, Piece, Unit},
};

/// Forty units of 2.56 s with three pieces in each of two layers, and a neighbour that has all.
fn picker() -> Picker {
    let parts = vec![vec![Piece { hash: Hash([0; 32]), size: 55_000 }; 3]; 2];
    let units = vec![Unit { ticks: 230_400, discontinuity: false, parts }; 40];
    let layout = Layout::new(&Manifest::new(Format::Temporal, &[(0, 0); 2], units).unwrap());
    let (mut picker, mut all) = (Picker::new(Arc::new(layout), Have::default()), Have::default());
    all.insert(0..240);
    picker.hear(node(1), all);
    picker
}

/// Runs a link of this many bytes a millisecond, and returns the pieces in the order that they came.
fn download(
    picker: &mut Picker,
    player: &Playhead,
    rate: u64,
    span: std::ops::Range<u64>,
) -> Vec<u32> {
    let (mut flying, mut came) = (Vec::new(), Vec::new());
    for now in span.step_by((55_000 / rate) as usize).map(Uptime) {
        if !flying.is_empty() {
            came.push(flying.remove(0));
            picker.settle(came[came.len() - 1], Outcome::Received, now);
        }
        let decision = picker.decide(&[player], [].into_iter(), now);
        flying.retain(|piece| !decision.give_up.contains(piece));
        flying.extend(decision.ask.iter().map(|(piece, _)| piece));
    }
    came
}

#[test]
fn the_base_layer_goes_first_and_a_pause_brings_the_rest_of_the_window() {
    let (mut picker, player) = (picker(), Playhead::new(2, Uptime(0)));
    let came = download(&mut picker, &player, 80, 0..90_000);
    let base = came.iter().take_while(|piece| **piece < 120).count();
    assert!(came[..base].is_sorted() && base >= 18, "{came:?}");
    assert_eq!([0, 5, 20].map(|unit| picker.layers_at_hand(unit)), [2, 2, 0]);
}

#[test]
fn the_window_is_longer_on_a_slow_link() {
    let lengths = [70, 2000].map(|rate| {
        let mut picker = picker();
        download(&mut picker, &Playhead::new(2, Uptime(0)), rate, 0..5000);
        picker::window::length(&picker, 2)
    });
    assert!(lengths[0] >= lengths[1] + 3, "{lengths:?}");
}

#[test]
fn a_piece_goes_through_all_five_states_and_a_stuck_one_goes_to_another_peer() {
    let mut picker = picker();
    assert_eq!(
        [0, 1].map(|next_unit| picker.state(0, next_unit)),
        [State::Undecided, State::Expired]
    );
    assert_eq!(picker.decide(&[], 0..1, Uptime(0)).ask, [(0, node(1))]);
    assert_eq!((picker.state(0, 0), picker.due_at()), (State::Downloading, Uptime(500)));
    let mut first = Have::default();
    first.insert(0..1);
    picker.hear(node(2), first);
    assert_eq!(picker.due_at(), Uptime(20));
    assert_eq!(picker.decide(&[], 0..0, Uptime(9000)).give_up, [0]);
    assert_eq!(picker.state(0, 0), State::Stalled);
    assert_eq!(picker.decide(&[], 0..1, Uptime(9020)).ask, [(0, node(2))]);
    picker.settle(0, Outcome::Received, Uptime(9100));
    assert_eq!(picker.state(0, 1), State::Received);
}

#[test]
fn a_piece_that_cannot_come_in_time_is_given_up() {
    let (mut picker, mut player) = (picker(), Playhead::new(2, Uptime(0)));
    picker.have_mut().insert(0..120);
    assert_eq!(picker.decide(&[], 120..121, Uptime(0)).ask.len(), 1);
    player.ask(0, Uptime(0));
    assert_eq!(picker.decide(&[&player], 0..0, Uptime(990)).give_up, [120]);
}

#[test]
fn a_unit_is_held_until_it_has_every_layer_or_is_due() {
    let (mut picker, mut player) = (picker(), Playhead::new(2, Uptime(0)));
    picker.have_mut().insert(0..123);
    player.ask(0, Uptime(5000));
    assert_eq!(player.take(&picker, Uptime(5000)), Some(2));
    player.ask(1, Uptime(5000));
    assert_eq!([6500, 6600].map(|now| player.take(&picker, Uptime(now))), [None, Some(1)]);
}

#[test]
fn those_who_pass_pieces_on_are_served_first_and_a_newcomer_gets_a_turn() {
    let (mut uploads, [giver, boaster, newcomer]) = (Uploads::default(), [1, 2, 3].map(node));
    uploads.hear(node(9), &[(giver, 1000)], Uptime(0));
    uploads.hear(boaster, &[(boaster, 9_000_000)], Uptime(0));
    for (node, name) in [(newcomer, 'n'), (boaster, 'b')].into_iter().chain([(giver, 'g'); 4]) {
        uploads.push(node, false, name, Uptime(0)).unwrap();
    }
    uploads.push(boaster, true, 'B', Uptime(0)).unwrap();
    assert_eq!((0..6).filter_map(|_| uploads.pop()).collect::<String>(), "Bggngg");
    assert_eq!(uploads.expire(Uptime(2000)), ['b']);
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn runs_are_a_set(changes in prop::collection::vec((any::<bool>(), 0..60u32, 0..9u32), 0..30)) {
        let (mut have, mut set) = (Have::default(), BTreeSet::new());
        for (is_added, start, length) in changes {
            let numbers = start..start + length;
            if is_added {
                have.insert(numbers.clone());
                set.extend(numbers);
            } else {
                have.remove(numbers.clone());
                set.retain(|number| !numbers.contains(number));
            }
        }
        for number in 0..70 {
            prop_assert_eq!(have.covers(number..number + 3), set.range(number..number + 3).count() == 3);
        }
    }
}
