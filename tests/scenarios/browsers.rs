//! What a node makes of a recording for browsers: renditions, stills, clips, live parts and HTTPS.

use std::{fs, path::PathBuf, time::Duration};

use hindcast_tests::{
    Outcome,
    cluster::Node,
    command,
    feed::{self, PICTURE},
    http, judge, now_s,
    origin::{Habit, Origin, Reel},
    wait_for, wait_until,
};
use reqwest::Method;

fn text(node: &Node, path: &str) -> String {
    String::from_utf8(node.get(&format!("/channels/news/{path}")).ok()).unwrap()
}

fn saved(node: &Node, name: &str, bytes: Vec<u8>) -> PathBuf {
    fs::write(node.path(name), bytes).unwrap();
    node.path(name)
}

/// All segments of a rendition, one after the other.
fn rendition(node: &Node, track: &str) -> PathBuf {
    let folder = format!("{}/channels/news/browser/{track}", node.http);
    let entries = judge::Playlist::fetch(&format!("{folder}/index.m3u8")).entries;
    let segments = entries.iter().flat_map(|it| http::get(&format!("{folder}/{}", it.url)).ok());
    saved(node, track, segments.collect())
}

fn broadcast(options: &str) -> PathBuf {
    let tones = "-f lavfi -i sine=440:r=48000 -f lavfi -i sine=880:r=48000";
    let tracks = "-map 0 -map 1 -map 2 -metadata:s:a:0 language=eng -metadata:s:a:1 language=deu";
    feed::encode(&format!("{PICTURE} {tones} {tracks} -t 8 {options} -f mpegts"))
}

#[test]
fn mpeg_2_with_any_sound_is_converted_with_every_frame_and_no_click_at_the_joins() {
    let node = Node::started("");
    let codecs = "-c:v mpeg2video -flags +ildct+ilme -bf 2 -g 12 -c:a:0 ac3 -c:a:1 mp2";
    node.import(&broadcast(codecs), "--ago 1m");
    let master = text(&node, "browser.m3u8?list=index");
    assert!(master.contains("LANGUAGE=\"en\"") && master.contains("LANGUAGE=\"de\""), "{master}");

    for track in ["video", "low"] {
        let picture = rendition(&node, track);
        assert_eq!(judge::fact(&picture, "v", "codec_name"), "h264");
        assert_eq!((judge::pictures(&picture).len(), judge::disorder(&picture)), (200, 0));
    }
    for (track, hertz) in [("sound0", 440.0), ("sound1", 880.0)] {
        let sound = rendition(&node, track);
        assert_eq!(judge::fact(&sound, "a", "codec_name"), "aac");
        let decode = format!("-v error -y -i {track} -af pan=1c|c0=c0 -f f32le samples");
        Outcome::of(command("ffmpeg", &decode).current_dir(node.path(""))).ok();
        let bytes = fs::read(node.path("samples")).unwrap();
        let samples = Vec::from_iter(bytes.as_chunks().0.iter().map(|it| f32::from_le_bytes(*it)));
        assert!(samples.len() > 48_000 * 77 / 10, "{track}: {}", samples.len());
        // Each sample of a tone follows from the two before it.
        let factor = 2.0 * (std::f32::consts::TAU * hertz / 48_000.0).cos();
        let steady = &samples[4800..samples.len() - 4800];
        let errors = steady.windows(3).map(|it| (it[2] - factor * it[1] + it[0]).abs());
        let (worst, peak) =
            (errors.fold(0.0, f32::max), steady.iter().copied().fold(0.0, f32::max));
        assert!(peak > 0.05 && worst < peak / 20.0, "{track}: {worst} of {peak}");
    }
}

#[test]
fn what_a_browser_plays_is_copied_and_a_viewer_too_many_is_told_why() {
    let (node, file) = (Node::started("--conversions 0"), feed::tv(6, ""));
    node.import(&file, "--ago 1m");
    assert!(judge::pictures(rendition(&node, "video")) == judge::pictures(&file));
    assert!(judge::sound(rendition(&node, "sound0"), 0) == judge::sound(&file, 0));
    let segment = node.playlist().entries.remove(0).url;
    let refusal = node.get(&format!("/channels/news/browser/low/{segment}"));
    assert!(
        refusal.status == 503 && refusal.text().contains("--conversions"),
        "{}",
        refusal.text()
    );
}

#[test]
fn a_slow_conversion_is_not_begun_again_for_a_player_that_gives_up_and_asks_again() {
    let mut node = Node::new("");
    let (slow, path) = (node.path("ffmpeg"), std::env::var("PATH").unwrap());
    let script = format!(
        "#!/bin/sh\nPATH='{path}'\ncase $* in *libx264*) echo >>begun; until [ -e go ]; do sleep 0.1; done; esac\nexec ffmpeg \"$@\"\n"
    );
    // Written by another process, as a file that a thread has open for writing cannot be run.
    let install = "printf %s \"$0\" >\"$1\"; chmod +x \"$1\"";
    Outcome::of(command("sh", "-c").args([install, &script]).arg(slow)).ok();
    node.environment = vec![("PATH".into(), format!("{}:{path}", node.path("").display()))];
    node.start();
    node.import(&feed::tv(6, ""), "--ago 1m");
    let segment = node.playlist().entries.remove(0).url;
    let url = format!("{}/channels/news/browser/low/{segment}", node.http);
    let begun = || fs::read(node.path("begun")).unwrap_or_default().len();
    let first = http::RUNTIME.spawn({
        let request = http::client().get(&url);
        async { request.send().await }
    });
    wait_until("the conversion", || begun() == 1);
    // The player's patience.
    std::thread::sleep(Duration::from_secs(4));
    first.abort();
    let impatient = http::client().get(&url).timeout(Duration::from_secs(1));
    assert!(http::RUNTIME.block_on(async { impatient.send().await }).is_err());
    fs::write(node.path("go"), "").unwrap();
    assert_eq!(judge::fact(saved(&node, "low", http::get(&url).ok()), "v", "codec_name"), "h264");
    assert_eq!(begun(), 1);
}

#[test]
fn teletext_becomes_web_vtt() {
    let (node, (_origin, url)) = (Node::started(""), Origin::start(&[Habit::Subtitles], 1));
    node.json(&format!("publish news --from {url}"));
    wait_until("a few lines", || node.recorded_ms() > 6000);
    assert!(text(&node, "browser.m3u8").contains("TYPE=SUBTITLES"));
    let cues = fs::read_to_string(rendition(&node, "text0")).unwrap();
    assert!(
        cues.starts_with("WEBVTT")
            && (0..4).all(|it| cues.contains(&Reel::line(it).replace('&', "&amp;"))),
        "{cues}"
    );
}

/// Blu-ray subtitles, which ffmpeg can make DVB's of: a white box over the left of a picture from second 1 to 5.5.
fn white_box() -> Vec<u8> {
    let packet = |second: f32, kind: u8, body: &[u8]| {
        let head =
            [&b"PG"[..], &((second * 9e4) as u32).to_be_bytes(), &[0, 0, 0, 0, kind]].concat();
        [&head, &(body.len() as u16).to_be_bytes()[..], body].concat()
    };
    let clear = |second| {
        [packet(second, 0x16, &[0, 160, 0, 90, 16, 0, 1, 0, 0, 0, 0]), packet(second, 0x80, &[])]
            .concat()
    };
    let lines = [0, 0x80 | 48, 1, 0, 0].repeat(90);
    [
        clear(0.0),
        packet(1.0, 0x16, &[0, 160, 0, 90, 16, 0, 0, 0x80, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0]),
        packet(1.0, 0x14, &[0, 0, 1, 235, 128, 128, 255]),
        packet(1.0, 0x15, &[&[0, 0, 0, 0xc0, 0, 1, 198, 0, 48, 0, 90], &lines[..]].concat()),
        packet(1.0, 0x80, &[]),
        clear(5.5),
    ]
    .concat()
}

#[test]
fn dvb_subtitles_are_drawn_onto_the_picture_for_as_long_as_they_last() {
    let node = Node::started("");
    let (plain, subtitles) =
        (feed::counting(8, 8, "-aspect 16:9"), saved(&node, "box.sup", white_box()));
    let inputs = format!("-i {} -fix_sub_duration -i {}", plain.display(), subtitles.display());
    let mux = format!(
        "-v error {inputs} -map 0 -map 1 -c copy -c:s dvbsub -max_interleave_delta 0 dvb.ts"
    );
    Outcome::of(command("ffmpeg", &mux).current_dir(node.path(""))).ok();
    node.import(&node.path("dvb.ts"), "--ago 1m");
    assert!(text(&node, "browser.m3u8?text=0").contains("browser/video.burn0/"));
    rendition(&node, "video.burn0");
    Outcome::of(command("ffmpeg", "-v error -i video.burn0 seen.y4m").current_dir(node.path("")))
        .ok();
    assert_eq!(judge::video(node.path("video.burn0")).len(), judge::video(&plain).len());
    // The box covers the three lowest bits of the second.
    assert_eq!(
        judge::seconds_shown(&fs::read(node.path("seen.y4m")).unwrap()),
        [8, 15, 13, 14, 15]
    );
}

#[test]
fn a_still_shows_its_second_and_downloads_answer_ranges() {
    let (node, file, start) =
        (Node::started(""), feed::counting(0, 20, "-aspect 16:9"), now_s() - 60);
    node.import(&file, &format!("--at {start}"));
    for (name, second) in [(format!("{}-preview", start + 7), 7), ("preview".into(), 18)] {
        let still = saved(&node, "still.jpg", node.get(&format!("/channels/news/{name}.jpg")).ok());
        assert!((second..second + 2).contains(&judge::first_second(still)), "{name}");
    }
    for kind in ["ts", "mp4"] {
        let url = format!("{}/channels/news/archive-{}-10.{kind}", node.http, start + 4);
        let whole = http::get(&url).ok();
        let part = http::request(Method::GET, &url, &[("range", "bytes=1000-49999")], usize::MAX);
        assert!(part.status == 206 && part.body == whole[1000..50_000], "{kind}");
        let clip = saved(&node, &format!("clip.{kind}"), whole);
        assert!(judge::pictures(&clip) == judge::pictures(&file)[100..350], "{kind}");
        assert!(judge::sound_s(&clip, 0) > 9.5, "{kind}");
    }
}

#[test]
fn low_latency_playlists_wait_for_parts_that_add_up_to_their_segment_on_another_node() {
    let (source, viewer) = (Node::started(""), Node::started(""));
    let (port, link) = source.publish("");
    let _encoder = feed::broadcast(&feed::counting(500, 300, ""), port);
    viewer.json(&format!("join {link} --no-record"));
    let uri = |line: &str| line.split('"').nth(1).unwrap().to_owned();
    let part = |name: &str| viewer.get(&format!("/channels/news/{name}"));
    // A slow machine may miss a part, which is kept for a few seconds.
    let (parts, segment) = wait_for("a whole segment in parts", || {
        let reply = Some(viewer.get("/channels/news/ll.m3u8")).filter(|it| it.status == 200)?;
        let list = String::from_utf8(reply.body).unwrap();
        let hinted = uri(list.lines().find(|it| it.starts_with("#EXT-X-PRELOAD-HINT"))?);
        let first = list.lines().find_map(|it| it.strip_prefix("#EXT-X-MEDIA-SEQUENCE:")).unwrap();
        let next = first.parse::<usize>().unwrap() + list.matches("#EXTINF").count();
        let later =
            Some(part(&format!("ll.m3u8?_HLS_msn={next}"))).filter(|it| it.status == 200)?;
        let later = String::from_utf8(later.body).unwrap();
        let entry = later.split_inclusive(".ts\n").find(|it| it.contains(&hinted))?;
        assert!(entry.contains("#EXTINF"), "it did not wait for the segment: {later}");
        let names = entry.lines().filter(|it| it.starts_with("#EXT-X-PART:")).map(uri);
        let parts = names.map(|it| Some(part(&it)).filter(|it| it.status == 200).map(|it| it.body));
        Some((parts.collect::<Option<Vec<_>>>()?, entry.lines().last()?.to_owned()))
    });
    let (sizes, whole) = (Vec::from_iter(parts.iter().map(Vec::len)), part(&segment).ok());
    assert!(parts.len() > 1 && sizes.iter().sum::<usize>() == whole.len(), "{sizes:?}");
    judge::assert_same(
        saved(&viewer, "whole.ts", whole),
        saved(&viewer, "parts.ts", parts.concat()),
    );
    assert_eq!(part("ll.m3u8?_HLS_msn=99999999").status, 400);
}

#[test]
fn https_follows_its_files_and_keeps_the_old_certificate_while_they_do_not_fit() {
    let mut node = Node::new("--tls-cert cert.pem --tls-key key.pem");
    node.run("node --tls-cert cert.pem --tls-key key.pem").says(1, &["--tls-cert", "cert.pem"]);
    let folder = node.path("");
    let run =
        |program, arguments: &str| Outcome::of(command(program, arguments).current_dir(&folder));
    let install = |from: &str, to: &str| fs::copy(folder.join(from), folder.join(to)).unwrap();
    for name in ["old", "new"] {
        let request = "req -x509 -newkey rsa:2048 -nodes -addext subjectAltName=IP:127.0.0.1";
        run("openssl", &format!("{request} -subj /CN={name} -keyout {name}.key -out {name}.crt"))
            .ok();
    }
    install("old.crt", "cert.pem");
    install("old.key", "key.pem");
    node.start();
    node.import(&feed::tv(6, ""), "--ago 1m");
    let url = node.http.replace("http:", "https:");
    let fetch =
        |name| run("curl", &format!("-s --noproxy * --cacert {name}.crt {url}/playlist.m3u"));
    assert!(fetch("old").ok().stdout.contains(&format!("\n{url}/channels/")));

    install("new.crt", "cert.pem");
    wait_until("a warning", || {
        fetch("old").ok();
        node.log().contains("old certificate")
    });
    install("new.key", "key.pem");
    wait_until("the new certificate", || fetch("new").code == Some(0));
}
