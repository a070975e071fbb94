//! HLS and DASH, from servers that behave as real ones do.

use std::{
    fs,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    path::Path,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use hindcast_tests::{
    Outcome,
    cluster::Node,
    command,
    feed::{self, AAC, H264, PICTURE, SOUND},
    judge,
    origin::{self, FRAMES, HABITS, Habit, Origin, Reel, SEGMENTS, locks},
    server::{self, reply},
    wait_until,
};

/// Whether `part` is `whole` with some left out, and none twice or out of order.
fn is_taken_from(part: &[String], whole: &[String]) -> bool {
    let mut whole = whole.iter();
    part.iter().all(|frame| whole.any(|it| it == frame))
}

fn check(node: &Node, name: &str, origin: &Origin) {
    let (habits, holes, sent) = (&origin.habits, origin.holes(), origin.reel.pictures());
    let kept = sent.chunks(FRAMES).enumerate().filter(|(segment, _)| !holes.contains(segment));
    let expected: Vec<String> = kept.flat_map(|(_, frames)| frames.to_vec()).collect();
    // The last few wait for sound that never comes.
    let (mut pictures, least) = (Vec::new(), expected.len() - FRAMES / 2);
    wait_until(&format!("the end of {name} with {habits:?}"), || {
        let is_quiet = node.named(name)["feed"]["state"] == "silent";
        pictures = if is_quiet { judge::pictures(node.replay(name)) } else { Vec::new() };
        pictures.len() >= least || pictures.contains(&expected[least])
    });
    assert!(
        expected.starts_with(&pictures),
        "{habits:?}: {} pictures of {}",
        pictures.len(),
        expected.len()
    );
    assert_eq!(origin.most_open(), 1, "{habits:?}");

    let replay = node.path("replay.ts");
    for track in 0..2 {
        let (sound, sent) = (judge::sound(&replay, track), origin.reel.sound(track));
        let lost = sent.len() - sound.len().min(sent.len());
        assert!(
            is_taken_from(&sound, &sent) && lost < 30 + 55 * holes.len(),
            "{habits:?}: sound {track} lacks {lost} frames"
        );
    }
    if origin.has(Habit::SoundApart) || origin.has(Habit::PackedSound) {
        assert_eq!(judge::languages(&replay)[..2], ["eng", "deu"], "{habits:?}");
    }
    if origin.has(Habit::Subtitles) {
        let lines: Vec<String> =
            (0..SEGMENTS - 1).filter(|it| !holes.contains(it)).map(Reel::line).collect();
        let shown = judge::subtitles(&replay);
        assert!(shown.starts_with(&lines), "{habits:?}: {shown:?}");
    }
    // Each hole is a gap of its own length, where the timeline is not longer still for a slow machine.
    let playlist = judge::Playlist::fetch(&format!("{}/channels/{name}/index.m3u8", node.http));
    let (channel, recorded_s) =
        (node.named(name), playlist.entries.iter().map(|it| it.seconds).sum::<f32>());
    let span_s = (channel["newest_ms"].as_f64().unwrap() - channel["oldest_ms"].as_f64().unwrap())
        as f32
        / 1000.0;
    assert!((recorded_s - pictures.len() as f32 / 25.0).abs() < 0.5, "{habits:?}: {recorded_s} s");
    assert!(
        span_s - recorded_s > holes.len() as f32 - 0.1,
        "{habits:?}: {recorded_s} s in {span_s} s"
    );
    assert_eq!(
        channel["warnings"].to_string().contains("shows as a gap"),
        !holes.is_empty(),
        "{habits:?}"
    );
}

fn record(cases: impl IntoIterator<Item = (Vec<Habit>, u64)>) {
    let node = Node::started("");
    let start = |(number, (habits, seed)): (usize, (Vec<Habit>, u64))| {
        let (origin, url) = Origin::start(&habits, seed);
        node.json(&format!("publish c{number} --from {url}"));
        (format!("c{number}"), origin)
    };
    let all: Vec<_> = cases.into_iter().enumerate().map(start).collect();
    for (name, origin) in &all {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| check(&node, name, origin))) {
            eprintln!("{}\n{}", origin.journal(), node.named(name));
            resume_unwind(panic);
        }
    }
}

#[test]
fn each_habit_of_an_origin_alone_loses_and_repeats_no_frame() {
    record(HABITS.map(|habit| (vec![habit], 1)));
}

/// `ORIGIN_SEEDS=100..120` tries others.
#[test]
fn habits_that_are_mixed_by_a_seed_lose_and_repeat_no_frame() {
    let seeds = std::env::var("ORIGIN_SEEDS").unwrap_or("1..9".into());
    let (first, end) = seeds.split_once("..").unwrap();
    record((first.parse().unwrap()..end.parse().unwrap()).map(|seed| (origin::habits(seed), seed)));
}

/// Publishes a file of a folder from a server, and replays it once it has ended.
fn recorded(node: &Node, name: &str, path: &str) -> std::path::PathBuf {
    node.json(&format!(
        "publish {name} --from http://{}/{path}",
        server::serve_folder(node.path(""), "")
    ));
    wait_until(&format!("the end of {name}"), || node.named(name)["feed"]["state"] == "ended");
    node.replay(name)
}

fn package(node: &Node, file: &Path, options: &str) {
    Outcome::of(
        command("ffmpeg", &format!("-v error -i {} {options}", file.display()))
            .current_dir(node.path("")),
    )
    .ok();
}

#[test]
fn dash_is_read_in_each_of_its_ways_to_name_segments() {
    let (node, file) = (Node::started(""), feed::clip(6));
    let forms = [
        ("timeline", "-media_seg_name t$RepresentationID$-$Time$.m4s"),
        ("numbers", "-use_timeline 0"),
        ("list", "-use_template 0"),
        ("ranges", "-single_file 1"),
        ("index", "-single_file 1 -global_sidx 1"),
    ];
    for (name, options) in forms {
        fs::create_dir(node.path(name)).unwrap();
        package(&node, &file, &format!("-c copy -f dash -seg_duration 2 {options} {name}/a.mpd"));
        let path = node.path(&format!("{name}/a.mpd"));
        let text = fs::read_to_string(&path).unwrap();
        let is_listing = |line: &&str| {
            name == "index"
                && ["SegmentList", "SegmentURL", "<Initialization"]
                    .iter()
                    .any(|it| line.contains(it))
        };
        fs::write(path, text.lines().filter(|it| !is_listing(it)).collect::<Vec<_>>().join("\n"))
            .unwrap();
        let replay = recorded(&node, name, &format!("{name}/a.mpd"));
        assert!(judge::pictures(&replay) == judge::pictures(&file), "{name}");
        // ffmpeg gives its first segment of sound another time in its name than in the timeline.
        assert!(
            judge::sound(&replay, 0).len() > if name == "timeline" { 180 } else { 270 },
            "{name}"
        );
    }
}

#[test]
fn fmp4_keeps_hevc_and_every_sound_that_mpeg_ts_carries() {
    let sounds = "-map 1 -map 1 -map 1 -map 1 -map 1 -map 1 -c:a:0 ac3 -c:a:1 eac3 -c:a:2 libopus -c:a:3 libmp3lame \
                  -c:a:4 aac -filter:a:4 aformat=channel_layouts=quad -c:a:5 flac -strict -2";
    let hevc = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25";
    let (node, file) = (
        Node::started(""),
        feed::encode(&format!("{PICTURE} {SOUND} -t 3 -map 0 {hevc} {sounds} -f mp4")),
    );
    package(
        &node,
        &file,
        "-map 0 -c copy -strict -2 -f hls -hls_segment_type fmp4 -hls_playlist_type vod -hls_time 1 a.m3u8",
    );
    let replay = recorded(&node, "news", "a.m3u8");
    assert!(judge::pictures(&replay) == judge::pictures(&file));
    assert_eq!(
        node.channel()["feed"]["codecs"],
        serde_json::json!(["HEVC", "AC-3", "E-AC-3", "Opus", "MPEG audio", "AAC"])
    );
    (0..5).for_each(|track| assert!(judge::sound_s(&replay, track) > 2.7, "sound {track}"));
    assert_eq!(judge::complaints(&replay), [""; 0]);
    node.wait_for_warning("no place for FLAC");
}

#[test]
fn frames_that_are_encrypted_with_an_open_key_are_decrypted() {
    let (node, key, plain) =
        (Node::started(""), [9; 16], format!("{PICTURE} -t 3 {H264} -bf 0 -g 75"));
    let [picture, sound, mp4] = [
        format!("{plain} -f h264"),
        format!("{SOUND} -t 3 {AAC} -f adts"),
        format!("{plain} -movflags frag_keyframe+empty_moov+default_base_moof+skip_trailer -f mp4"),
    ]
    .map(|it| feed::encode(&it));
    let [picture_bytes, sound_bytes, mp4_bytes] =
        [&picture, &sound, &mp4].map(|it| fs::read(it).unwrap());
    fs::write(node.path("open.key"), key).unwrap();
    for (name, bytes) in [
        ("mute.ts", locks::transport(key, 5, &picture_bytes, None)),
        ("both.ts", locks::transport(key, 5, &picture_bytes, Some(&sound_bytes))),
        ("cbcs.mp4", locks::mp4(key, 5, &mp4_bytes)),
    ] {
        fs::write(node.path(name), bytes).unwrap();
        let list = format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"open.key\",IV=0x{:032x}\n#EXTINF:3,\n{name}\n#EXT-X-ENDLIST\n",
            5
        );
        fs::write(node.path(&format!("{name}.m3u8")), list).unwrap();
    }
    // ffmpeg agrees with the test on what such encryption is, though it forgets the last frames.
    let decrypt = format!(
        "-v error -allowed_extensions ALL -i mute.ts.m3u8 -decryption_key {} -i cbcs.mp4 -map 0 -c copy a.ts -map 1 -c copy b.ts",
        "09".repeat(16)
    );
    Outcome::of(command("ffmpeg", &decrypt).current_dir(node.path(""))).ok();
    assert!(judge::pictures(node.path("a.ts"))[..70] == judge::pictures(&picture)[..70]);
    assert!(judge::pictures(node.path("b.ts")) == judge::pictures(&mp4));

    let replay = recorded(&node, "both", "both.ts.m3u8");
    assert!(judge::pictures(&replay) == judge::pictures(&picture));
    assert!(judge::sound(&replay, 0) == judge::sound(&sound, 0)[..141]);
    assert!(judge::pictures(recorded(&node, "cbcs", "cbcs.mp4.m3u8")) == judge::pictures(&mp4));
}

#[test]
fn a_dead_language_or_a_dead_best_variant_stops_nothing_and_is_told_of() {
    let (node, file) = (Node::started(""), feed::tv(6, ""));
    package(&node, &file, "-c copy -f hls -hls_playlist_type vod low.m3u8");
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",LANGUAGE=\"fi\",URI=\"dead.m3u8\"\n\
                  #EXT-X-STREAM-INF:BANDWIDTH=2\nbest.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO=\"a\"\nlow.m3u8\n";
    fs::write(node.path("master.m3u8"), master).unwrap();
    judge::assert_same(&file, recorded(&node, "news", "master.m3u8"));
    for it in [
        "a lesser one is recorded",
        "its sound in `fin` cannot be recorded: the server answers 404",
    ] {
        node.wait_for_warning(it);
    }
}

#[test]
fn a_segment_that_is_cut_short_is_fetched_again_and_told_of_if_it_stays_so() {
    let (node, file, visits) = (Node::started(""), feed::tv(6, ""), AtomicUsize::new(0));
    package(&node, &file, "-c copy -f hls -hls_time 2 -hls_playlist_type vod a.m3u8");
    let folder = node.path("");
    let address = server::serve(move |path, _, stream| {
        let mut bytes = fs::read(folder.join(path.rsplit('/').next().unwrap()))?;
        if path == "/always/a1.ts" || path == "/once/a1.ts" && visits.fetch_add(1, SeqCst) == 0 {
            bytes.truncate(50 * 188 + 9);
        }
        reply(stream, &format!("200 OK\nContent-Length: {}", bytes.len()), &bytes)
    });
    for name in ["once", "always"] {
        node.json(&format!("publish {name} --from http://{address}/{name}/a.m3u8"));
    }
    for (name, is_told) in [("once", false), ("always", true)] {
        wait_until(&format!("the end of {name}"), || node.named(name)["feed"]["state"] == "ended");
        assert_eq!(node.named(name)["warnings"].to_string().contains("segments short"), is_told);
    }
    judge::assert_same(&file, node.replay("once"));
}

#[test]
fn what_cannot_be_recorded_is_refused_by_name() {
    let hls = |tags: &str, segment: &str| {
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{tags}#EXTINF:2,\n{segment}\n")
    };
    let dash = |set: &str| {
        format!(
            "<MPD type=\"dynamic\"><Period><AdaptationSet {set}<Representation id=\"1\"/></AdaptationSet></Period></MPD>"
        )
    };
    let cases = [
        (
            hls(
                "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"skd://a\",KEYFORMAT=\"com.apple.streamingkeydelivery\"\n",
                "a.ts",
            ),
            "FairPlay",
        ),
        (hls("#EXT-X-KEY:METHOD=AES-128,URI=\"6\"\n", "a.ts"), "key is not 16 bytes"),
        (hls("", "file:///etc/hostname"), "neither http nor https"),
        (hls("", "6"), "a segment cannot be read"),
        (
            dash(
                "mimeType=\"video/mp4\"><ContentProtection schemeIdUri=\"urn:uuid:EDEF8BA9-79D6-4ACE-A3C8-27DCD51D21ED\"/>",
            ),
            "Widevine",
        ),
        (dash("mimeType=\"video/webm\" codecs=\"vp9\">"), "no place for DASH with vp9"),
        ("<!DOCTYPE html><p>Your account has expired.".into(), "a web page"),
        (
            "#EXTM3U\n#EXTINF:-1,One\nhttp://a/1\n#EXTINF:-1,Two\nhttp://a/2\n".into(),
            "a list of channels",
        ),
        ("[playlist]\nFile1=file:///etc/hostname\n".into(), "something other than an HTTP"),
    ];
    let (node, bodies) = (Node::started(""), cases.clone());
    let address = server::serve(move |path, _, stream| {
        reply(stream, "200 OK", bodies[path[1..].parse().unwrap_or(6)].0.as_bytes())
    });
    (0..cases.len()).for_each(|number| {
        drop(node.json(&format!("publish c{number} --from http://{address}/{number}")))
    });
    for (number, (_, words)) in cases.iter().enumerate() {
        node.wait_for_problem(&format!("c{number}"), words);
        assert_eq!(node.named(&format!("c{number}"))["feed"]["state"], "waiting");
    }
}

#[test]
fn remuxed_hls_goes_on_with_no_frame_twice_after_a_restart_and_under_a_new_url() {
    let ((origin, url), mut node) =
        (Origin::start(&[Habit::Fmp4, Habit::SoundApart], 1), Node::started(""));
    node.json(&format!("publish news --from {url}"));
    wait_until("a few segments", || node.recorded_ms() > 7000);
    node.kill();
    node.start();
    wait_until("more of them", || node.recorded_ms() > 11_000);
    node.json(&format!("publish news --from {url}?again"));
    let sent = origin.reel.pictures();
    wait_until("the end", || {
        judge::pictures(node.replay("news")).contains(&sent[sent.len() - FRAMES / 2])
    });
    // The server now has nothing that is not recorded.
    node.json(&format!("publish news --from {url}?once=more"));
    node.wait_for_problem("news", "gets no new segments");
    node.json("unpublish news");
    node.replay("news");
    let places = judge::pictures(node.path("replay.ts"))
        .into_iter()
        .map(|it| sent.iter().position(|sent| *sent == it));
    let places: Vec<_> = places.collect();
    assert!(places.iter().enumerate().all(|(at, it)| *it == Some(at)), "{places:?}");
    assert_eq!(judge::complaints(node.path("replay.ts")), [""; 0]);
}
