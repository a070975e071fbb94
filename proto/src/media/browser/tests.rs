//! Subtitles and captions. `tests/` has ffmpeg and a browser judge the conversions.

use bytes::Bytes;

use super::*;
use crate::media::{
    Cutter, Muxer,
    remux::{Cue, Merged, Merger, Role},
    tests::{IDR, PARAMETERS, PREDICTED, VIDEO},
};

/// Six seconds of pictures from the second 20 on, the first of which carry these captions.
fn pictures(pairs: &[[u8; 2]]) -> Vec<u8> {
    let (mut muxer, mut bytes) = (Muxer::new(&[(VIDEO, 0x1b)]), Vec::new());
    muxer.tables(&mut bytes);
    for number in 0..150 {
        let pair = pairs.get(number).unwrap_or(&[0x80; 2]);
        let captions =
            [&b"\0\0\x01\x06\x04\x0e\xb5\0\x31GA94\x03\x41\xff\xfc"[..], pair, &[0xff, 0x80]]
                .concat();
        let start = if number % 50 == 0 { [PARAMETERS, IDR] } else { [&[], PREDICTED] };
        let frame = [start[0], if pairs.is_empty() { &[] } else { &captions }, start[1], &[9; 200]]
            .concat();
        muxer.frame(
            &mut bytes,
            VIDEO,
            1_800_000 - Muxer::BUFFER_TICKS + 3600 * number as u64,
            &frame,
        );
    }
    bytes
}

/// The cues of each segment's first subtitles.
fn cues(stream: &[u8]) -> Vec<String> {
    let mut cutter = Cutter::new(None);
    let segments: Vec<Bytes> =
        [cutter.push(stream), cutter.flush()].concat().into_iter().map(|it| it.bytes).collect();
    let cues = |count: usize| {
        let contents = Contents::of(&segments[count - 1]);
        web_vtt(&segments[..count], &contents, contents.texts.first())
            .split("\n\n")
            .skip(1)
            .collect::<Vec<_>>()
            .join("|")
            .trim()
            .to_owned()
    };
    (1..=segments.len()).map(cues).collect()
}

#[test]
fn teletext_becomes_cues_that_go_on_in_the_next_segment_and_stay_text() {
    let mut merger = Merger::new([(Role::Main, None), (Role::Subtitles, Some(*b"ces"))]);
    merger.push_cues(
        1,
        vec![Cue {
            span: 1_890_000..2_070_000, text: "Příliš <b> # ♪\nžluťoučký [kůň]".into()
        }],
    );
    merger.push(0, Merged::Bytes(pictures(&[])));
    let [Merged::Bytes(stream)] = &merger.take(0, 0)[..] else { panic!() };
    let text = "Příliš &lt;b&gt; # ♪\nžluťoučký [kůň]";
    assert_eq!(
        cues(stream),
        [
            format!("00:00:21.000 --> 00:00:22.000\n{text}"),
            format!("00:00:22.000 --> 00:00:23.000\n{text}"),
            String::new()
        ]
    );
    assert_eq!(Contents::of(stream).texts[0].language, Some(*b"ces"));
}

#[test]
fn captions_pop_on_and_roll_up_and_those_of_the_second_channel_are_left_out() {
    let popping = [
        [0x14, 0x20],
        [0x14, 0x20],
        [0x14, 0x40],
        *b"Ol",
        *b"\\\0",
        [0x1c, 0x20],
        *b"no",
        [0x14, 0x60],
        *b"u\0",
        [0x12, 0x25],
        [0x14, 0x2f],
        [0x14, 0x2f],
    ];
    let rolling =
        [[0x14, 0x2c], [0x14, 0x25], *b"a\0", [0x14, 0x2d], *b"b\0", [0x14, 0x2d], *b"c\0"];
    let cues = cues(&pictures(&[&popping[..], &[[0; 2]; 38], &rolling].concat()));
    assert_eq!(cues[0], "00:00:20.400 --> 00:00:22.000\nOlé\nü");
    assert_eq!(cues[2], "00:00:24.000 --> 00:00:26.000\nb\nc");
}
