//! Each job that a node gives to ffmpeg. `tests/bench ffmpeg` runs these with every version.

use std::{fs, io::Write};

use hindcast_tests::{
    camera::Camera,
    cluster::{Node, text},
    feed::{self, H264, PICTURE, SOUND},
    http, judge, server,
};

fn segments(node: &Node, list: &str) -> Vec<String> {
    let text = String::from_utf8(node.get(list).ok()).unwrap();
    let folder = list.rsplit_once('/').unwrap().0;
    text.lines()
        .filter(|it| !it.starts_with('#'))
        .map(|it| format!("{}{folder}/{it}", node.http))
        .collect()
}

#[test]
fn other_codecs_are_imported_and_reach_browsers() {
    let node = Node::started("");
    assert!(node.run("doctor --json").stdout.contains("\"version "));
    node.import(&feed::tv(6, "-c:v mpeg2video -g 12 -c:a mp2"), "--ago 1m");
    let frames = segments(&node, "/channels/news/browser/video/index.m3u8")
        .iter()
        .map(|it| judge::video(it).len())
        .sum::<usize>();
    assert_eq!(frames, 150);
    let sound = segments(&node, "/channels/news/browser/sound0/index.m3u8");
    assert!(sound.iter().map(|it| judge::sound_s(it, 0)).sum::<f64>() > 5.5);
    assert!(node.get("/channels/news/preview.jpg").ok().starts_with(&[0xff, 0xd8]));

    let webm = feed::encode(&format!(
        "{PICTURE} {SOUND} -t 3 -c:v libvpx -deadline realtime -c:a libvorbis -f webm"
    ));
    node.json(&format!("import web {} --ago 1m", webm.display()));
    assert_eq!(judge::pictures(node.replay("web")).len(), 75);
    let item = text(&node.json(&format!("vod add {}", feed::clip(4).display()))["id"]);
    node.json(&format!("vod get {item} -o film.mkv"));
    assert_eq!(judge::pictures(node.path("film.mkv")).len(), 100);
}

#[test]
fn a_cameras_bare_sound_and_motion_jpeg_are_encoded() {
    let (node, file) = (Node::started(""), feed::tv(60, "-bf 0"));
    for (name, picture) in [
        ("own", "-c copy"),
        ("foreign", "-c:v mjpeg -huffman 0 -pix_fmt yuvj420p -force_duplicated_matrix 1"),
    ] {
        let camera = Camera::start(&file, picture, "-c:a pcm_mulaw -ar 8000", false);
        node.json(&format!("publish {name} --from rtsp://admin:a@{camera}/"));
    }
    for clip in ["own", "foreign"].map(|it| judge::sound_s(node.replay_once_it_has(it, 4), 0)) {
        assert!(clip > 3.0);
    }
}

#[test]
fn frames_that_an_edit_list_hides_stay_hidden() {
    let (node, whole) = (
        Node::started(""),
        feed::encode(&format!("{PICTURE} {SOUND} -t 12 {H264} -g 100 -c:a aac -f mp4")),
    );
    let cut = feed::encode(&format!("-ss 3 -i {} -c copy -f mp4", whole.display()));
    node.import(&cut, "--ago 1m");
    let clip = node.replay("news");
    assert!(judge::pictures(&clip).len() == 225 && (judge::sound_s(&clip, 0) - 9.0).abs() < 0.2);
    node.json(&format!("import whole {} --ago 1m", whole.display()));
    assert_eq!(judge::pictures(node.replay("whole")), judge::pictures(&whole));
}

#[test]
fn chained_ogg_keeps_its_length_from_a_file_and_from_a_server() {
    let (node, links) = (
        Node::started(""),
        ["libvorbis -ar 44100", "libvorbis -ac 2", "libopus", "libvorbis -ar 22050"],
    );
    let chain = links
        .map(|it| fs::read(feed::encode(&format!("{SOUND} -t 3 -c:a {it} -f ogg"))).unwrap())
        .concat();
    fs::write(node.path("chain.ogg"), chain).unwrap();
    node.import(&node.path("chain.ogg"), "--ago 1m");
    assert!(node.recorded_ms().abs_diff(12_000) < 800, "{}", node.recorded_ms());
    node.json(&format!(
        "publish radio --from http://{}/chain.ogg",
        server::serve_folder(node.path(""), "")
    ));
    node.replay_once_it_has("radio", 11);
    node.json("replay news --at start -o all.mp4");
    assert!((judge::sound_s(node.path("all.mp4"), 0) - 12.0).abs() < 0.8);
}

#[test]
fn titles_that_a_radio_sends_unasked_leave_its_sound() {
    let (node, file) = (Node::started(""), feed::encode(&format!("{SOUND} -t 8 -c:a aac -f adts")));
    let sound = fs::read(&file).unwrap();
    let radio = server::serve(move |_, _, stream| {
        stream.write_all(b"ICY 200 OK\r\nicy-metaint: 1000\r\n\r\n")?;
        for (number, part) in sound.chunks(1000).enumerate() {
            stream.write_all(
                &[part, if number % 3 == 0 { b"\x01StreamTitle='a';" } else { b"\0" }].concat(),
            )?;
        }
        Ok(())
    });
    node.json(&format!("publish radio --from http://{radio}/"));
    let recorded = judge::sound(node.replay_once_it_has("radio", 6), 0);
    assert_eq!(recorded[..200], judge::sound(&file, 0)[..200]);
}

#[test]
fn apples_players_get_hevc_in_fragmented_mp4() {
    let (node, file) = (
        Node::started(""),
        feed::tv(6, "-c:v libx265 -x265-params log-level=none:open-gop=0 -s 162x122"),
    );
    node.import(&file, "--ago 1m");
    let item = text(&node.json("vod keep news --at start")["id"]);
    let agent = [("user-agent", "AppleCoreMedia/1.0")];
    let reply = http::request(
        reqwest::Method::GET,
        &format!("{}/channels/news/index.m3u8", node.http),
        &agent,
        usize::MAX,
    );
    let master = reply.headers.get("location").map_or(reply.text(), |it| {
        String::from_utf8(node.get(&format!("/channels/news/{}", it.to_str().unwrap())).ok())
            .unwrap()
    });
    assert!(master.contains("hvc1.") && master.contains("RESOLUTION=162x122"), "{master}");
    let list = master.lines().find(|it| it.starts_with("browser/video")).unwrap();
    for folder in ["/channels/news".into(), format!("/vod/{item}")] {
        let mut pictures = Vec::new();
        for url in segments(&node, &format!("{folder}/{list}")) {
            let parts = [url.replace(".m4s", ".init"), url].map(|it| http::get(&it).ok());
            fs::write(node.path("part.mp4"), parts.concat()).unwrap();
            assert_eq!(judge::fact(node.path("part.mp4"), "v", "codec_tag_string"), "hvc1");
            pictures.extend(judge::pictures(node.path("part.mp4")));
        }
        assert_eq!(pictures, judge::pictures(&file));
        assert_eq!(
            String::from_utf8(node.get(&format!("{folder}/{list}")).ok())
                .unwrap()
                .matches("#EXT-X-MAP")
                .count(),
            3
        );
    }
}
