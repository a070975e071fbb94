use super::*;
use crate::media::text::{Splice, Way};

fn track(lines: &[(u64, u64, &str)]) -> Track {
    let line =
        |&(start_ms, end_ms, text): &(u64, u64, &str)| Line { start_ms, end_ms, text: text.into() };
    Track { lines: lines.iter().map(line).collect(), ..Track::default() }
}

fn times(query: &str, track: &Track) -> Vec<u64> {
    let (query, mut findings) = (query.parse::<Query>().unwrap(), Findings::default());
    let page = Page { tracks: vec![track.clone()], ..Page::default() };
    findings.add_hits((&query, &(0..u64::MAX)), &page, |it| (it, None));
    findings.tidy(&Topic::Hits(query, 9));
    findings.hits.iter().rev().map(|it| it.time_ms).collect()
}

#[test]
fn case_and_accents_do_not_count_and_other_scripts_stay_apart() {
    for (one, other) in [
        ("Café ZÜRICH, Straße Łódź Søren", "cafe zurich strasse lodz soren"),
        ("Ο ΔΡΌΜΟΣ", "ο δρομος"),
        ("Ёлка МОСТ", "елка мост"),
        ("الجِسْر أحمد", "الجسر احمد"),
        ("ｶﾞｽ", "ガス"),
        ("don’t", "don't"),
    ] {
        assert_eq!(words(one), words(other));
    }
    for (one, other) in [("мост", "most"), ("ガス", "カス"), ("橋", "端")] {
        assert_ne!(words(one), words(other));
    }
    assert_eq!(times("東京", &track(&[(1, 2, "今日の東京は晴れ"), (3, 4, "京都の東")])), [1]);
}

#[test]
fn operators_are_about_one_screen_and_a_phrase_runs_on() {
    let track = track(&[
        (0, 2000, "The harbour"),
        (0, 2000, "bridge is closed."),
        (2000, 4000, "A harbour festival"),
        (4000, 6000, "opens today at the harbour"),
        (20_000, 22_000, "Bridge club"),
    ]);
    for (query, expected) in [
        ("\"harbour bridge\"", &[0][..]),
        ("“festival opens”", &[2000]),
        ("harbour", &[0, 2000, 4000]),
        ("harbour closed", &[0]),
        ("closed AND festival", &[]),
        ("harbour NOT bridge", &[2000, 4000]),
        ("club OR festival", &[2000, 20_000]),
        ("harbour NOT (bridge OR today)", &[2000]),
        ("(club OR closed) bridge", &[0, 20_000]),
        ("harb", &[]),
    ] {
        assert_eq!(times(query, &track), expected, "{query}");
    }
    assert_eq!(times("\"closed a\" OR the", &Track { lead: 2, ..track }), [0, 4000]);
}

#[test]
fn a_search_that_makes_no_sense_says_why() {
    let (deep, wide) = ("(".repeat(99) + "a", "(a OR b) ".repeat(9));
    for (query, why) in [
        ("", "missing"),
        ("?!", "missing"),
        ("a OR", "missing"),
        ("\"a", "quote"),
        ("(a", "closed"),
        ("a)", "opened"),
        ("a OR NOT b", "beside"),
        (&deep, "deep"),
        (&wide, "alternatives"),
    ] {
        assert!(query.parse::<Query>().unwrap_err().0.contains(why), "{query}");
    }
}

#[test]
fn cues_that_repeat_give_one_break_and_one_that_is_cancelled_none() {
    let cue = |time, way, id, length| Splice { time, length, id, way, section: vec![id as u8] };
    let all = breaks(vec![
        cue(1000, Way::Out, 1, Some(30_000)),
        cue(3000, Way::Out, 1, Some(30_000)),
        cue(25_000, Way::In, 2, None),
        cue(26_000, Way::In, 2, None),
        cue(50_000, Way::Cancel, 3, None),
        cue(52_000, Way::Out, 3, None),
        cue(70_000, Way::Out, 4, Some(5000)),
        cue(90_000, Way::Out, 5, None),
    ]);
    assert_eq!(
        Vec::from_iter(all.iter().map(Break::span)),
        [1000..25_000, 70_000..75_000, 90_000..90_000]
    );
}

/// The first signal of EBU Tech 3342: 20 s of a tone at -20 dBFS, and 20 s at -30.
#[test]
fn loudness_is_that_of_the_standard_however_it_is_shared_out() {
    let part = |start_ms: u64, decibels: f64| {
        let head = [u32::from_be_bytes(*b".snd"), 24, 0, 6, 48_000, 2].map(u32::to_be_bytes);
        let sample = |at: u32| {
            10f64.powf(decibels / 20.0) * (f64::from(at / 2) * std::f64::consts::TAU / 48.0).sin()
        };
        let samples = (0..20 * 96_000).map(|at| (sample(at) as f32).to_be_bytes());
        let file = Vec::from_iter(head.into_iter().chain(samples).flatten());
        let mut findings = Findings::default();
        findings.levels.add(
            &Sound::measure(&file, 0, [&[], &[]], start_ms..start_ms + 20_000),
            &(0..u64::MAX),
        );
        findings
    };
    let mut all = part(0, -20.0);
    all.merge(part(20_000, -30.0));
    let Loudness { integrated_lufs, range_lu, true_peak_dbtp } = all.levels.loudness().unwrap();
    for (found, expected) in
        [(integrated_lufs.unwrap(), -22.6), (range_lu, 10.0), (true_peak_dbtp.unwrap(), -20.0)]
    {
        assert!((found - expected).abs() < 0.1, "{found} for {expected}");
    }
}
