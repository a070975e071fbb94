//! The kinds of stream that broadcasters send, from import to replay and HLS.

use std::{fs, path::Path};

use hindcast_tests::{
    cluster::{Node, list},
    feed::{self, AAC, H264, PICTURE, SOUND, Sender},
    judge::{self, Playlist},
};

/// Imports a file, and checks that ffmpeg finds no new fault in the replay.
fn imported(bytes: &[u8], options: &str) -> (Node, Playlist) {
    let node = Node::started("");
    fs::write(node.path("source.ts"), bytes).unwrap();
    node.import(&node.path("source.ts"), &format!("--ago 10m {options}"));
    let known = judge::complaints(node.path("source.ts"));
    let mut faults = judge::complaints(node.replay("news"));
    faults.retain(|fault| !known.contains(fault));
    assert_eq!(faults, [""; 0]);
    let playlist = node.playlist();
    (node, playlist)
}

#[track_caller]
fn assert_whole(file: &Path, bytes: &[u8], segments: std::ops::RangeInclusive<usize>) -> Node {
    let (node, playlist) = imported(bytes, "");
    judge::assert_same(file, node.path("replay.ts"));
    assert!(playlist.breaks() == 0 && segments.contains(&playlist.entries.len()), "{playlist:?}");
    node
}

/// A test for each ffmpeg recipe: all of its 20 s come back, in this many segments.
macro_rules! encodings {
    ($($name:ident: $options:expr => $segments:expr,)*) => {$(
        #[test]
        fn $name() {
            let file = feed::tv(20, $options);
            assert_whole(&file, &fs::read(&file).unwrap(), $segments);
        }
    )*};
}

encodings! {
    hevc_with_opus: "-c:v libx265 -preset ultrafast -x265-params log-level=none -c:a libopus" => 10..=10,
    mpeg2_with_ac3: "-c:v mpeg2video -g 12 -bf 2 -c:a ac3" => 10..=11,
    a_clock_that_wraps: "-output_ts_offset 95432" => 10..=10,
    gops_of_twelve_seconds: "-g 300" => 2..=2,
    gops_that_vary: "-g 999 -force_key_frames 0,0.4,0.6,3,12,12.2,15" => 4..=6,
    open_gops: "-x264-params open-gop=1:bframes=3:b-adapt=0" => 10..=11,
    intra_refresh_with_no_idr: "-x264-params intra-refresh=1:bframes=0" => 9..=11,
    radio: "-vn -c:a mp2" => 10..=11,
    tables_that_span_packets: &format!("-map 0 {}", "-map 1 ".repeat(40)) => 10..=10,
}

fn pid(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[1] & 0x1f, packet[2]])
}

#[test]
fn other_framings_lost_sync_and_missing_flags_change_nothing() {
    let file = feed::tv(20, "");
    let bytes = fs::read(&file).unwrap();
    let framed = |before: &[u8], after: &[u8]| -> Vec<u8> {
        bytes.chunks(188).flat_map(|packet| [before, packet, after].concat()).collect()
    };
    let mut unflagged = bytes.clone();
    let flagged = unflagged.chunks_mut(188).filter(|packet| packet[3] & 0x20 != 0 && packet[4] > 0);
    flagged.for_each(|packet| packet[5] &= !0x40);
    let garbled = [&bytes[..188 * 900], &[0x11; 333], &bytes[188 * 900..]].concat();
    for variant in [framed(&[0; 4], &[]), framed(&[], &[0; 16]), unflagged, garbled] {
        assert_whole(&file, &variant, 10..=10);
    }
}

#[test]
fn padding_is_not_stored() {
    let file = feed::tv(20, "-muxrate 3M");
    let node = assert_whole(&file, &fs::read(&file).unwrap(), 10..=10);
    assert!(fs::read(node.path("replay.ts")).unwrap().chunks(188).all(|it| pid(it) != 0x1fff));
}

#[test]
fn a_start_in_mid_packet_and_mid_gop_is_recorded_from_the_next_keyframe() {
    let file = feed::tv(20, "");
    let (node, _) = imported(&fs::read(&file).unwrap()[20_001..], "");
    assert!(judge::video(node.path("replay.ts")) == judge::video(&file)[50..]);
    assert_eq!(judge::complaints(node.path("replay.ts")), [""; 0]);
}

#[test]
fn a_restart_and_a_change_of_pids_are_each_one_discontinuity() {
    let parts = ["", "-vf hflip", "-s 320x240 -c:a mp2 -mpegts_start_pid 0x300"];
    let parts = parts.map(|options| feed::tv(6, options));
    let (node, playlist) = imported(&parts.each_ref().map(|it| fs::read(it).unwrap()).concat(), "");
    let runs = playlist.entries.chunk_by(|a, b| a.discontinuities == b.discontinuities);
    assert_eq!(playlist.breaks(), 2);
    for (run, part) in runs.zip(parts) {
        let url = |path| format!("{}/channels/news/{path}", node.http);
        let bytes = run.iter().flat_map(|entry| hindcast_tests::http::get(&url(&entry.url)).ok());
        fs::write(node.path("part.ts"), bytes.collect::<Vec<u8>>()).unwrap();
        judge::assert_same(part, node.path("part.ts"));
    }
}

#[test]
fn of_several_programmes_one_must_be_chosen() {
    let file = feed::encode(&format!(
        "{PICTURE} {SOUND} -f lavfi -i testsrc2=s=64x64:r=25 -t 6 -map 0 -map 1 -map 2 {H264} -g 50 {AAC} \
         -program program_num=7:title=One:st=0:st=1 -program program_num=9:title=Two:st=2 -f mpegts"
    ));
    let (node, _) = imported(&fs::read(&file).unwrap(), "--program 9");
    let streams: Vec<_> = judge::frames(node.path("replay.ts")).into_values().collect();
    assert!(streams == [judge::frames(&file).remove(&("video".into(), 2)).unwrap()]);
    for options in ["", "--program 8"] {
        node.run(&format!("import other source.ts --ago 1m {options}"))
            .says(1, &["7 (One), 9 (Two)", "--program"]);
    }
    Sender::new(&file).at_speed(4.0).send(&[node.publish("").0]);
    node.wait_for_problem("news", "7 (One), 9 (Two)");
}

#[test]
fn subtitles_teletext_and_scte_35_pass_unchanged() {
    let subtitles = [6, 0xe2, 0, 0xf0, 10, 0x59, 8, b'e', b'n', b'g', 0x10, 0, 1, 0, 1];
    let teletext = [6, 0xe2, 1, 0xf0, 7, 0x56, 5, b'e', b'n', b'g', 9, 0];
    let added = [&subtitles[..], &teletext, &[0x86, 0xe2, 2, 0xf0, 0]].concat();
    let (mut bytes, mut counter) = (Vec::new(), 0);
    for packet in fs::read(feed::tv(20, "")).unwrap().chunks(188) {
        if pid(packet) != 0x1000 {
            bytes.extend(packet);
            continue;
        }
        let mut table = [&packet[5..4 + usize::from(packet[7])], &added].concat();
        table[2] += added.len() as u8;
        table.extend(crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2).checksum(&table).to_be_bytes());
        let pes = [0, 0, 1, 0xbd, 0, 178, 0x80, 0, 0, counter];
        let splice = [0, 0xfc, 0x30, 1, counter];
        let units = [&splice[..], &pes, &pes].into_iter().zip([2, 1, 0]);
        let units =
            units.map(|(unit, low)| [&[0x47, 0x42, low, 0x10 | counter & 15], unit].concat());
        for mut packet in [[&packet[..5], &table].concat()].into_iter().chain(units) {
            packet.resize(188, 0xff);
            bytes.extend(packet);
        }
        counter = counter.wrapping_add(1);
    }
    let node = Node::started("");
    fs::write(node.path("source.ts"), &bytes).unwrap();
    Sender::new(&node.path("source.ts")).at_speed(8.0).send(&[node.publish("").0]);
    let replay = fs::read(node.replay_once_it_has("news", 20)).unwrap();
    let data = |bytes: &[u8]| -> Vec<Vec<u8>> {
        let from_first_frame = bytes.chunks(188).skip_while(|packet| pid(packet) != 0x100);
        from_first_frame.filter(|packet| pid(packet) >> 8 == 2).map(Vec::from).collect()
    };
    assert!(data(&bytes).len() > 300 && data(&replay) == data(&bytes));
    assert_eq!(
        list(&node.channel()["feed"]["codecs"])[2..],
        ["DVB subtitles", "teletext", "SCTE-35"]
    );
}

#[test]
fn a_scrambled_stream_is_refused_and_an_endless_gop_is_cut_within_the_target() {
    let (node, mut scrambled) = (Node::started(""), fs::read(feed::tv(6, "")).unwrap());
    scrambled.chunks_mut(188).filter(|it| pid(it) >> 8 == 1).for_each(|packet| packet[3] |= 0x80);
    fs::write(node.path("scrambled.ts"), scrambled).unwrap();
    node.run("import news scrambled.ts --ago 1m").says(1, &["it is scrambled"]);

    let file = feed::tv(20, "-g 999 -force_key_frames 0,2");
    Sender::new(&file).at_speed(4.0).send(&[node.publish("").0]);
    judge::assert_same(&file, node.replay_once_it_has("news", 20));
    assert_eq!(node.playlist().target_s, 6);
    assert!(node.run("status").stdout.contains("keyframes came too rarely"));
}
