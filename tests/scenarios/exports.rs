//! Streams whose tracks, rates and clocks change, saved by every way out and compared by ffmpeg.

use std::{
    fs,
    path::{Path, PathBuf},
};

use hindcast_tests::{
    Outcome,
    cluster::{Node, text},
    command, feed, judge,
};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

const PART_S: usize = 4;
/// What a part has instead of the usual. The first is the usual.
const PARTS: [&str; 8] = [
    "",
    "-ar 44100",
    "-ac 6",
    "-c:a mp2 -mpegts_start_pid 0x300",
    "-c:a ac3 -b:a 448k -s 128x96",
    "-vf select=not(mod(n\\,50)) -fps_mode passthrough -g 1 -bf 0",
    "-c:v mpeg2video -g 12",
    "-mpegts_flags latm -ar 32000",
];

/// Each part has a tone of 1 kHz. Its clock goes on from the part before, or starts anew.
fn part(options: &str, offset_s: usize) -> PathBuf {
    feed::encode(&format!(
        "-f lavfi -i testsrc2=s=96x64:r=25 -f lavfi -i sine=f=1000:r=48000 -t {PART_S} -c:v libx264 -preset veryfast -g 25 -c:a aac -ac 2 \
         {options} -output_ts_offset {offset_s} -f mpegts"
    ))
}

/// The seconds in which the tone is heard at its pitch.
fn heard_s(file: &Path) -> f64 {
    let raw = tempfile::NamedTempFile::new().unwrap();
    let mut decode = command("ffmpeg", "-v error -y -i");
    Outcome::of(decode.arg(file).args("-vn -ac 1 -ar 8000 -f s8".split(' ')).arg(raw.path())).ok();
    let crossings = |tenth: &[u8]| tenth.windows(2).filter(|it| (it[0] ^ it[1]) > 127).count();
    fs::read(raw).unwrap().chunks(800).filter(|it| crossings(it).abs_diff(200) < 7).count() as f64
        / 10.0
}

fn length_s(file: &Path) -> f64 {
    let mut probe = command("ffprobe", "-v error -show_entries format=duration -of csv=p=0");
    Outcome::of(probe.arg(file)).ok().stdout.trim().parse().unwrap()
}

fn every_way_out(parts: &[PathBuf]) {
    let node = Node::started("");
    fs::write(
        node.path("tv.ts"),
        parts.iter().flat_map(|it| fs::read(it).unwrap()).collect::<Vec<_>>(),
    )
    .unwrap();
    node.import(&node.path("tv.ts"), "--ago 5m");
    let (start_s, item) = (
        node.channel()["oldest_ms"].as_u64().unwrap() / 1000,
        text(&node.json("vod keep news --at start")["id"]),
    );
    node.json("replay news --at start -o replay.mp4");
    node.json("replay news --at start -o replay.mkv");
    node.json(&format!("vod get {item} -o get.mp4"));
    fs::write(
        node.path("channel.mp4"),
        node.get(&format!("/channels/news/archive-{start_s}-200.mp4")).ok(),
    )
    .unwrap();
    fs::write(node.path("item.mp4"), node.get(&format!("/vod/{item}/video.mp4")).ok()).unwrap();
    let (pictures, due_s) =
        (parts.iter().map(|it| judge::pictures(it).len()).sum::<usize>(), PART_S * parts.len());
    for file in
        ["replay.mp4", "replay.mkv", "get.mp4", "channel.mp4", "item.mp4"].map(|it| node.path(it))
    {
        let found = (judge::pictures(&file).len(), heard_s(&file), length_s(&file));
        assert!(
            found.0 == pictures
                && found.1 + 1.5 >= due_s as f64
                && (found.2 - due_s as f64).abs() < 1.5,
            "{file:?} has {found:?} of {pictures} pictures and {due_s} s"
        );
    }
}

#[test]
fn tracks_and_rates_that_change_give_one_whole_file() {
    for seed in 0..2 {
        let mut parts = PARTS;
        parts.shuffle(&mut StdRng::seed_from_u64(seed));
        every_way_out(&Vec::from_iter(
            parts.iter().enumerate().map(|(at, it)| part(it, seed as usize * at * PART_S)),
        ));
    }
}

#[test]
fn what_needs_no_encoding_is_copied_through_a_change_of_pids_and_sparse_frames() {
    let (node, parts) =
        (Node::started(""), [part("", 0), part(PARTS[5], 4), part("-mpegts_start_pid 0x300", 8)]);
    fs::write(
        node.path("tv.ts"),
        parts.iter().flat_map(|it| fs::read(it).unwrap()).collect::<Vec<_>>(),
    )
    .unwrap();
    node.import(&node.path("tv.ts"), "--ago 5m");
    node.json("replay news --at start -o clip.mp4");
    assert_eq!(
        judge::pictures(node.path("clip.mp4")),
        parts.each_ref().map(judge::pictures).concat()
    );
    assert!((length_s(&node.path("clip.mp4")) - 12.0).abs() < 0.5);
}

#[test]
fn a_picture_that_pauses_stays_with_its_sound() {
    let node = Node::started("");
    let parts = ["", "-vn -mpegts_start_pid 0x101", ""]
        .map(|it| part(&format!("-c:a eac3 -b:a 448k {it}"), 0));
    fs::write(node.path("tv.ts"), parts.map(|it| fs::read(it).unwrap()).concat()).unwrap();
    node.import(&node.path("tv.ts"), "--ago 5m");
    node.json("replay news --at start -o clip.mp4");
    let picture_s: f64 = judge::fact(node.path("clip.mp4"), "v", "duration").parse().unwrap();
    assert!(
        (picture_s - 12.0).abs() < 0.5 && heard_s(&node.path("clip.mp4")) > 11.0,
        "{picture_s}"
    );
}

#[test]
fn a_picture_with_no_sound_keeps_its_length_at_any_frame_rate() {
    let (node, filter) = (Node::started(""), "select=lt(t\\,4)+not(mod(n\\,50))");
    node.import(
        &feed::tv(21, &format!("-an -vf {filter} -fps_mode passthrough -bf 0 -g 1")),
        "--ago 5m",
    );
    node.json("replay news --at start -o clip.mp4");
    assert!((20.0..22.5).contains(&length_s(&node.path("clip.mp4"))));
}
