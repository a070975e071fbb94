//! The cutter against tracks as they really come: empty, late, or with their headers sent once.

use super::{
    packet::{self, Packet, SIZE},
    section::Section,
    tests::*,
    *,
};
use crate::recording::stamp::{Arrival, Stamper};

fn sound_only(mut feed: Feed, frames: usize) -> Feed {
    (0..frames).for_each(|_| feed.frame(&[]));
    feed
}

#[test]
fn sound_is_recorded_whole_until_a_picture_that_is_named_begins() {
    let feed = sound_only(Feed::at(0), 150).gops(&[50, 50]).end();
    let (mut cutter, (early, late)) = (Cutter::new(None), feed.split_at(200 * SIZE));
    let mut segments = cutter.push(early);
    assert!(cutter.health().lacks_picture && cutter.health().problem.is_none());
    segments.extend([cutter.push(late), cutter.flush()].concat());
    assert_eq!((&*shape(&segments), cutter.health().lacks_picture), ("!43 50 50 7 !50 50", false));
    assert_eq!(tracks(&joined(&segments)), tracks(&feed));
    // A viewer can start in the sound, and is given its frames one by one.
    assert_eq!(Playout::default().beats(&segments[1].bytes).len(), 50);
}

#[test]
fn an_empty_first_sound_holds_up_neither_a_radio_nor_the_end_of_a_short_one() {
    let radio =
        |frames| sound_only(Feed::with_tracks(0, &[(0x102, 0x0f), (AUDIO, 0x0f)]), frames).end();
    assert_eq!(shape(&cut(&radio(100))), "!43 50 7");
    assert_eq!(shape(&cut(&radio(10))), "!10");
}

#[test]
fn parameter_sets_that_came_once_start_every_segment_and_the_counters_hold() {
    let hevc: [&[u8]; 3] = [
        &[0, 0, 0, 1, 0x40, 1, 9, 0, 0, 0, 1, 0x42, 1, 8, 0, 0, 0, 1, 0x44, 1, 0xc1],
        &[0, 0, 1, 0x26, 1, 0xaf],
        &[0, 0, 1, 2, 1, 0xd0],
    ];
    let mpeg2: [&[u8]; 3] = [
        &[0, 0, 1, 0xb3, 9, 9, 9, 0, 0, 1, 0xb5, 0x14, 0, 0],
        &[0, 0, 1, 0xb8, 9, 9, 0, 0, 1, 0, 0, 8],
        &[0, 0, 1, 0, 0, 16],
    ];
    for (stream_type, [sets, key, other]) in
        [(0x1b, [PARAMETERS, IDR, PREDICTED]), (0x24, hevc), (0x02, mpeg2)]
    {
        let mut feed = Feed::with_tracks(
            180_000 - Muxer::BUFFER_TICKS,
            &[(VIDEO, stream_type), (AUDIO, 0x0f)],
        );
        feed.frame(&[sets, key]);
        (1..150).for_each(|number| feed.frame(&[if number % 25 == 0 { key } else { other }]));
        let segments = cut(&feed.end());
        assert_eq!(shape(&segments), "!50 50 50");
        assert!(counters_hold(&joined(&segments)));
        for segment in &segments {
            assert_eq!(shape(&cut(&segment.bytes)), "!50", "{stream_type}");
        }
    }
}

#[test]
fn a_picture_whose_picture_parameters_never_come_is_not_recorded() {
    let (mut feed, mut cutter) = (Feed::at(0), Cutter::new(None));
    (0..200).for_each(|_| feed.frame(&[&PARAMETERS[..8], IDR]));
    assert_eq!(
        (cutter.push(&feed.end()), cutter.health().problem),
        (vec![], Some(Problem::NoCutPoint))
    );
}

#[test]
fn a_clock_that_travels_with_the_pmt_is_kept_and_parts_make_the_same_segments() {
    let listing =
        [&(0xe000 | PMT).to_be_bytes()[..], &[0xf0, 0], &mux::entry(0x1b, VIDEO, &[])].concat();
    let pmt = Section::build(2, 1, 0, &listing).packets(PMT)[0];
    let (mut feed, mut count) = (Vec::new(), 0);
    for packet in packet::packets(&Feed::at(0).gops(&[50, 50, 50]).end()) {
        // Every other PCR shares its packet with the table.
        let table = Packet(&pmt).payload().get(..listing.len() + 13).filter(|_| count % 2 == 0);
        if let Some(time) = packet.pcr() {
            packet::write(
                &mut feed,
                (PMT, table.is_some(), 0),
                &packet::clock_field(time),
                table.as_slice(),
            );
            count += 1;
        }
        feed.extend(if packet.pid() == PMT { &pmt } else { packet.0 });
    }
    let mut cutter = Cutter::new(None);
    cutter.fragments();
    let segments = [cutter.push(&feed), cutter.flush()].concat();
    let counts_on = |bytes: &[u8]| {
        let mut tables = packet::packets(bytes).filter(|it| it.pid() == PMT);
        tables.try_fold(15, |last, it| {
            (it.counter() == (last + u8::from(it.has_payload())) % 16).then_some(it.counter())
        }) == Some(15)
    };
    let clocks = packet::packets(&joined(&segments))
        .filter(|it| it.pid() == PMT && it.pcr().is_some())
        .count();
    assert!(clocks == count - 1 && counts_on(&joined(&segments)));

    let mut parts: Vec<_> =
        cutter.fragments().into_iter().filter(|it| it.segment == 1).map(|it| it.bytes).collect();
    parts.push(rest(&parts, &segments[1].bytes).unwrap());
    let header = Stamper::first(1, 0, None).stamp(&segments[1], Arrival::Stored);
    assert!(parts.len() > 5 && counts_on(&parts.concat()));
    assert_eq!(rebuild(&parts, &header).as_ref(), Some(&segments[1].bytes));
}

#[test]
fn a_flagged_discontinuity_is_a_break_unless_the_clock_runs_on() {
    for (step, expected) in [(0, "!50 50"), (90_000, "!50 !50"), (-18_000, "!50 !50")] {
        let mut feed = Feed::at(0).gops(&[50]);
        let at = feed.bytes.len() + 2 * SIZE;
        feed.time = feed.time.wrapping_add_signed(step);
        let mut bytes = feed.gops(&[50]).end();
        bytes[at + 5] |= 0x80;
        assert_eq!(shape(&cut(&bytes)), expected);
    }
}

#[test]
fn what_a_source_says_is_missing_is_a_gap_of_that_length() {
    let (mut cutter, mut stamper) = (Cutter::new(None), Stamper::first(1, 100_000, None));
    let mut segments = [cutter.push(&Feed::at(0).gops(&[50]).end()), cutter.skip(90_000)].concat();
    segments
        .extend([cutter.push(&Feed::at(75 * FRAME).gops(&[50]).end()), cutter.flush()].concat());
    let live = Arrival::Live { closed_ms: 102_000, patience_ms: 3000 };
    let starts: Vec<u64> = segments.iter().map(|it| stamper.stamp(it, live).start_ms).collect();
    assert_eq!((&*shape(&segments), starts[1] - starts[0]), ("!50 !50", 3000));
}
