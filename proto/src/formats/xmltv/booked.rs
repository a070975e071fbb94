//! Guides that are built from the traits of real ones, read and then booked.

use proptest::prelude::*;

use super::{Wanted, read_listings};
use crate::{
    basics::units::timestamp,
    fixtures::{descriptor, key, seeded},
    recording::bookings::{Booking, Diary, Line, Note, What, plan},
    records::{episodes::Episodes, guide::Guide},
};

const NOON: u64 = 1_797_854_400_000;
const MINUTE: u64 = 60_000;
const BROADCASTS: u64 = 5;

/// What tells nothing of the episode, or is easily misread. `#` differs from one broadcast to the next.
const DETAILS: [&str; 13] = [
    "<desc>Edition #</desc>",
    "<desc>The day in brief</desc>",
    "<sub-title>Evening edition</sub-title>",
    "<category>News</category>",
    "<episode-num system='original-air-date'>2020-03-02</episode-num>",
    "<episode-num system='dd_progid'>SH01234567.0000</episode-num>",
    "<episode-num system='dd_progid'>EP01234567.0000</episode-num>",
    "<episode-num system='onscreen'>T2 E#</episode-num>",
    "<episode-num system='onscreen'>S0#E07</episode-num>",
    "<episode-num system='onscreen'>2026-12-2#</episode-num>",
    "<episode-num system='xmltv_ns'>2025.354.</episode-num>",
    "<episode-num system='onscreen'>Ep. 1</episode-num>",
    "<new/><episode-num system='dd_progid'>EP01234567.0042</episode-num>",
];
/// Other entries about a broadcast of 120 minutes, each with its minutes from that one's start.
const NEIGHBOURS: [(i64, i64); 8] =
    [(45, 50), (0, 0), (0, 5), (0, 120), (-30, 10), (110, 150), (60, 60), (-60, 200)];

fn entry((start, end): (u64, u64), title: &str, inside: &str) -> String {
    let [start, stop] =
        [start, end].map(|it| timestamp(it).strftime("%Y%m%d%H%M%S +0000").to_string());
    format!(
        "<programme channel='a' start='{start}' stop='{stop}'><title>{title}</title>{inside}</programme>"
    )
}

fn read(entries: &[String]) -> (Guide, Episodes) {
    let text = format!("<tv>{}</tv>", entries.concat());
    let wanted = Wanted { takes_any: true, ..Wanted::default() };
    let found = read_listings(text.as_bytes(), &[wanted]).unwrap().remove(0).unwrap();
    Episodes::default().revised(&Guide::default(), found.programmes, [0, 1]).unwrap()
}

/// The times that a booking records.
fn booked(what: What, (guide, episodes): &(Guide, Episodes)) -> Vec<(u64, u64)> {
    let (booking, mut diary) = (Booking::new("A", what, [0, 0], 0).unwrap(), Diary::default());
    diary.merge([Note::sign(&key(), &descriptor().id(), Line::Booking(booking))]).unwrap();
    let recordings = plan(&diary, guide, episodes, |_| false);
    let mut all = Vec::from_iter(
        recordings.iter().filter_map(|it| it.next()).map(|it| (it.span.start, it.span.end)),
    );
    all.sort_unstable();
    all
}

fn series(title: &str, read: &(Guide, Episodes)) -> Vec<(u64, u64)> {
    booked(What::series(title, None, (&read.0, &read.1), 0..0), read)
}

/// Bit `n` of each mask puts trait `n` into the guide, and `order` is that of the entries in the file.
fn check(details: u32, neighbours: u32, order: u64) {
    let (mut entries, mut due) = (Vec::new(), vec![Vec::new(); 1 + NEIGHBOURS.len()]);
    for number in 0..BROADCASTS {
        let start = NOON + number * (1440 + 7 * number) * MINUTE;
        let inside =
            (0..).zip(DETAILS).filter(|(bit, _)| details >> bit & 1 == 1).map(|(_, it)| it);
        let inside = inside.collect::<String>().replace('#', &number.to_string());
        due[0].push((start, start + 120 * MINUTE));
        entries.push(entry((start, start + 120 * MINUTE), "T0", &inside));
        for (bit, (from, to)) in (0..).zip(NEIGHBOURS).filter(|(bit, _)| neighbours >> bit & 1 == 1)
        {
            let [from, to] = [from, to].map(|it| start.wrapping_add_signed(it * MINUTE as i64));
            due[1 + bit].push((from, to));
            entries.push(entry((from, to), &format!("T{}", 1 + bit), &inside));
        }
    }
    entries.sort_by_key(|it| blake3::hash(format!("{order}{it}").as_bytes()).as_bytes()[0]);
    let read = read(&entries);
    for (title, due) in due.iter().enumerate().map(|(at, it)| (format!("T{at}"), it)) {
        let covers = |all: &[(u64, u64)], (from, to): (u64, u64)| {
            all.iter().any(|it| it.0 == from && it.1 >= to)
        };
        let (all, listed) =
            (series(&title, &read), read.0.programmes().iter().filter(|it| it.title == title));
        assert!(
            all.len() == due.len() && due.iter().all(|it| covers(&all, *it)),
            "{title} of {entries:#?}"
        );
        for (programme, span) in listed.zip(due) {
            assert!(covers(&booked(What::programme(programme, &read.0, &read.1), &read), *span));
        }
    }
}

#[test]
fn every_broadcast_is_booked_whole_with_any_one_trait() {
    (0..DETAILS.len()).for_each(|bit| check(1 << bit, 0, 0));
    (0..NEIGHBOURS.len()).for_each(|bit| check(0, 1 << bit, 0));
}

#[test]
fn a_repeat_is_skipped_on_sure_evidence_alone() {
    let (numbers, code) = (
        "<episode-num>S2 E5</episode-num>",
        "<episode-num system='dd_progid'>EP1.0042</episode-num>",
    );
    let (named, old) = ("<sub-title>A</sub-title>", "<previously-shown/>");
    let [one, other] = ["<desc>One</desc>", "<desc>Other</desc>"];
    for (first, second, count) in [
        (&[code, one][..], &[code, other][..], 1),
        (&[numbers, named, one], &[numbers, named, other], 1),
        (&[numbers, one, "<new/>"], &[numbers, one], 1),
        (&[named, one], &[named, one, old], 1),
        (&[named, one], &[named, one], 2),
        (&[numbers, one], &[numbers, other, old], 2),
        (&[one], &[one, old], 2),
        (&[code], &[code, "<premiere/>"], 2),
    ] {
        let at = |hours: u64, inside: &[&str]| {
            entry(
                (NOON + hours * 60 * MINUTE, NOON + (hours * 60 + 30) * MINUTE),
                "Quiz",
                &inside.concat(),
            )
        };
        assert_eq!(
            series("Quiz", &read(&[at(0, first), at(5, second)])).len(),
            count,
            "{first:?} {second:?}"
        );
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn every_broadcast_is_booked_whole_with_mixed_traits(details: u32, neighbours: u32, order: u64) {
        check(details, neighbours, order);
    }
}
