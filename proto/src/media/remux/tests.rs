//! The remuxer's rules. `tests/` has ffmpeg make and judge real streams.

use proptest::prelude::*;

use super::*;
use crate::{
    fixtures::seeded,
    media::{Lineup, packet::packets, temporal::frames},
};

/// Frames of a tenth of a second, from one second to another.
fn lane(codec: Codec, seconds: std::ops::Range<u64>) -> Merged {
    let mut writer = Writer::default();
    writer.set_track(0, codec, None);
    for tenth in 10 * seconds.start..10 * seconds.end {
        writer.write(0, &Frame::sound(tenth * SECOND / 10, &[0, 0, 1, 0x65, 0x88]));
    }
    Merged::Bytes(writer.finish())
}

fn picture(seconds: std::ops::Range<u64>) -> Merged {
    lane(Codec::annex_b(false), seconds)
}

/// The seconds that frames are of, in their order and each once for a run of them.
fn seconds(merged: &[Merged]) -> Vec<u64> {
    let bytes = merged
        .iter()
        .filter_map(|it| if let Merged::Bytes(bytes) = it { Some(bytes) } else { None });
    let mut seconds: Vec<u64> = bytes
        .flat_map(|it| packets(it))
        .filter_map(|it| Some(it.pes()?.decode_time()? / SECOND))
        .collect();
    seconds.dedup();
    seconds
}

#[test]
fn lanes_wait_for_each_other_across_a_step_back_and_not_for_one_that_is_dead() {
    let mut merger = Merger::new([(Role::Main, None), (Role::Sound, None)]);
    merger.push(0, picture(20..22));
    merger.push(0, Merged::Gap(7));
    merger.push(0, picture(17..19));
    assert_eq!(merger.take(0, 9 * SECOND), []);
    merger.push(1, lane(Codec::Ac3, 19..22));
    merger.push(1, lane(Codec::Ac3, 17..20));
    let merged = merger.take(0, 9 * SECOND);
    assert_eq!((seconds(&merged), &merged[1]), (vec![20, 21, 17, 18], &Merged::Gap(7)));

    merger.push(0, picture(19..31));
    assert_eq!(seconds(&merger.take(0, 9 * SECOND)).last(), Some(&30));
}

fn tag(kind: u8, time_ms: u32, body: &[&[u8]]) -> Tag {
    Tag { kind, time_ms, body: body.concat() }
}

#[test]
fn flv_names_tracks_as_they_come_and_its_clock_may_wrap() {
    let (mut flv, mut writer, mut lineup, mut stream) =
        (Flv::default(), Writer::default(), Lineup::default(), Vec::new());
    let mut send = |tags: &[Tag]| {
        tags.iter().for_each(|it| assert!(flv.read(it, &mut writer).is_none()));
        let bytes = writer.take();
        lineup.push(&bytes);
        stream.extend(bytes);
        lineup.codecs()
    };
    let frame = |time_ms| tag(9, time_ms, &[&[0x17, 1, 0, 0, 40, 0, 0, 0x10, 0], &[0x65; 4096]]);
    let header = tag(
        9,
        u32::MAX - 99,
        &[&[0x17, 0, 0, 0, 0, 1, 66, 0, 30, 0xff, 0xe1, 0, 1, 0x67, 1, 0, 1, 0x68]],
    );
    assert_eq!(send(&[header, frame(u32::MAX - 99)]), [""; 0]);
    assert_eq!(send(&[tag(8, 0, &[&[0x2f, 0xff]]), frame(300)]), ["H.264", "MPEG audio"]);
    // A second sound, by enhanced RTMP, and a codec that has no place.
    let second = tag(8, 900, &[&[0x95, 0], b"mp4a", &[1, 0x11, 0x90]]);
    assert_eq!(
        send(&[second, tag(9, 900, &[&[0x91], b"av01", &[0]]), frame(900)]),
        ["H.264", "MPEG audio", "AAC"]
    );
    assert_eq!(Vec::from_iter(flv.left_out), ["AV1"]);
    let frames = frames(&stream, 0x100);
    assert_eq!((frames[2].0 - frames[0].0, frames[0].1 - frames[0].0), (SECOND, 3600));
    assert!(
        frames[2].2.starts_with(&[
            0, 0, 0, 1, 9, 0xf0, 0, 0, 0, 1, 0x67, 0, 0, 0, 1, 0x68, 0, 0, 0, 1, 0x65
        ])
    );
}

#[test]
fn decode_times_rise_and_come_no_later_than_their_frames_are_shown() {
    for order in [[0, 1, 2, 3], [3, 1, 0, 2], [1, 0, 3, 2]] {
        let shown = (0..10).flat_map(|group| order.map(|it| SECOND + 3600 * (4 * group + it + 1)));
        let mut times = DecodeTimes::default();
        let all: Vec<_> =
            [SECOND].into_iter().chain(shown).flat_map(|it| times.push(it, it)).collect();
        assert_eq!(all.len(), 41);
        assert!(
            all.windows(2).all(|two| two[0].0 < two[1].0)
                && all.iter().all(|(time, delay, shown)| time + delay == *shown)
        );
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn packed_frames_do_not_depend_on_how_the_bytes_are_split(size in 1_usize..900) {
        let frame = |number: u8| [&[0xff, 0xf1, 0x4c, 0x80, 0x0d, 0x7f, 0xfc][..], &[number; 100]].concat();
        let long_tag = [&b"ID3\x04\0\0\0\x05\0\0"[..], &[0xff; 5 << 14]].concat();
        let bytes = [&frame(9)[40..], &frame(0), &frame(1), &long_tag, &frame(2), &frame(3)].concat();
        let (mut packed, mut found) = (Packed::default(), Vec::new());
        for part in bytes.chunks(size) {
            packed.push(part, false, |_, time, frame| found.push((time, frame[7])));
        }
        prop_assert_eq!(found, [(0, 0), (1920, 1), (3840, 2), (5760, 3)]);
    }
}
