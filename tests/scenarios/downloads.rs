//! Streams and files over HTTP, as servers and accounts really hand them out.

use std::{
    fs,
    io::Write,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use hindcast_tests::{
    Outcome,
    cluster::Node,
    command,
    feed::{self, AAC, H264, PICTURE, SOUND},
    judge,
    origin::locks::adts_frames,
    server::{self, reply},
    wait_until,
};

fn md5(text: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    Outcome::of(command("md5sum", "").arg(file.path())).ok().stdout[..32].into()
}

fn wait_for_end(node: &Node, name: &str) {
    wait_until(&format!("the end of {name}"), || node.named(name)["feed"]["state"] == "ended");
}

#[test]
fn digest_cookies_and_given_headers_reach_their_server_and_its_secrets_no_other() {
    let (file, node, heads) =
        (feed::tv(6, ""), Node::started(""), Arc::new(Mutex::new(String::new())));
    let (path, heard) = (file.clone(), heads.clone());
    let other = server::serve(move |_, head, stream| {
        *heard.lock().unwrap() += head;
        server::reply_with_file(stream, &path)
    });
    let first = server::serve(move |path, head, stream| {
        let field = |name: &str| {
            head.split(&format!(" {name}="))
                .nth(1)
                .and_then(|it| it.split([',', '\n']).next())
                .unwrap_or("")
                .trim_matches('"')
        };
        let (login, request) = (md5("viewer:tv:a/b"), md5(&format!("GET:{path}")));
        match path {
            _ if !head.contains("user-agent: box 1") || !head.contains("cookie: given=1") => {
                reply(stream, "403 No", &[])
            }
            _ if field("response")
                != md5(&format!(
                    "{login}:n1:{}:{}:auth:{request}",
                    field("nc"),
                    field("cnonce")
                )) =>
            {
                reply(
                    stream,
                    "401 Who\nWWW-Authenticate: Digest realm=\"tv\", qop=\"auth\", nonce=\"n1\"",
                    &[],
                )
            }
            "/door" => reply(stream, "302 On\nSet-Cookie: visit=7\nLocation: /hall", &[]),
            _ if !head.contains("visit=7") => reply(stream, "403 No", &[]),
            _ => reply(stream, &format!("302 On\nLocation: http://{other}/tv"), &[]),
        }
    });
    node.json(&format!(
        "publish news --from http://viewer:a%2Fb@{first}/door|User-Agent=Box%201&Cookie=given=1"
    ));
    wait_for_end(&node, "news");
    judge::assert_same(&file, node.replay("news"));
    let heads = heads.lock().unwrap();
    assert!(
        heads.contains("user-agent: box 1")
            && !heads.contains("cookie")
            && !heads.contains("authorization"),
        "{heads}"
    );
}

#[test]
fn a_proxy_in_the_environment_is_used() {
    let (file, mut node) = (feed::tv(6, ""), Node::new(""));
    let path = file.clone();
    let proxy = server::serve(move |target, _, stream| match target {
        "http://tv.invalid/a.ts" => server::reply_with_file(stream, &path),
        _ => reply(stream, if target == "tv.invalid:443" { "407 Who" } else { "404 No" }, &[]),
    });
    node.environment = ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"]
        .map(|it| (it.into(), format!("http://{proxy}")))
        .into();
    node.start();
    node.environment.clear();
    node.json("publish news --from http://tv.invalid/a.ts");
    judge::assert_same(&file, node.replay_once_it_has("news", 6));
    node.json("publish shut --from https://tv.invalid/a.ts");
    node.wait_for_problem("shut", "the proxy fails: it answers 407");
}

#[test]
fn a_radio_behind_a_list_speaks_icy_and_what_it_repeats_is_recorded_once() {
    let (file, node, visits) = (
        feed::encode(&format!("{SOUND} -t 12 {AAC} -f adts")),
        Node::started(""),
        AtomicUsize::new(0),
    );
    let frames: Vec<Vec<u8>> = adts_frames(&fs::read(&file).unwrap()).map(Vec::from).collect();
    let address = server::serve(move |path, _, stream| match path {
        "/a.m3u" => reply(stream, "200 OK", b"#EXTM3U\r\n#EXTINF:-1,Radio\r\nb.pls\r\n"),
        "/b.pls" => reply(
            stream,
            "200 OK",
            b"[playlist]\nFile1=/dead\nTitle1=One\nFile2=/;\nNumberOfEntries=2\n",
        ),
        "/;" if let Some(part) =
            [&frames[..300], &frames[200..]].get(visits.fetch_add(1, SeqCst)) =>
        {
            let bytes = part.concat();
            stream.write_all(
                &[b"ICY 200 OK\r\nicy-name:Radio\r\n\r\n", &[7; 90][..], &bytes].concat(),
            )
        }
        _ => reply(stream, "503 Full", &[]),
    });
    node.json(&format!("publish news --from http://{address}/a.m3u"));
    assert!(judge::sound(node.replay_once_it_has("news", 12), 0) == judge::sound(&file, 0));
}

#[test]
fn a_reply_with_a_length_is_live_if_the_next_goes_on_and_a_file_if_that_is_the_same() {
    let (file, node, visits) = (feed::tv(20, ""), Node::started(""), AtomicUsize::new(0));
    let bytes = fs::read(&file).unwrap();
    let address = server::serve(move |path, _, stream| {
        let part = if path == "/file" {
            Some(&bytes[..])
        } else {
            bytes.chunks(188_000).nth(visits.fetch_add(1, SeqCst))
        };
        let part = part.unwrap_or_default();
        reply(
            stream,
            &format!("200 OK\nCache-Control: no-cache\nContent-Length: {}", part.len()),
            part,
        )
    });
    for name in ["live", "file"] {
        node.json(&format!("publish {name} --from http://{address}/{name}"));
    }
    judge::assert_same(&file, node.replay_once_it_has("live", 20));
    wait_for_end(&node, "file");
    judge::assert_same(&file, node.replay("file"));
}

#[test]
fn a_broken_download_goes_on_without_ranges_and_starts_anew_if_the_file_has_changed() {
    let (files, node) = ([feed::tv(6, ""), feed::tv(6, "-vf hflip")], Node::started(""));
    let mut bytes = files.clone().map(|it| fs::read(it).unwrap());
    // Only the bytes themselves show the change.
    let size = bytes[0].len().max(bytes[1].len());
    bytes.iter_mut().for_each(|it| {
        it.extend(
            [&[0x47, 0x1f, 0xff, 0x10][..], &[0; 184]].concat().repeat((size - it.len()) / 188),
        )
    });
    let visits = [0, 0].map(AtomicUsize::new);
    let address = server::serve(move |path, head, stream| {
        let changes = path == "/changed";
        let is_first = visits[usize::from(changes)].fetch_add(1, SeqCst) == 0;
        let from = head
            .split("range: bytes=")
            .nth(1)
            .filter(|_| changes)
            .map(|it| it.split('-').next().unwrap().parse().unwrap());
        let status = if from.is_some() { "206 Part" } else { "200 OK" };
        let rest = &bytes[usize::from(changes && !is_first)][from.unwrap_or(0)..];
        reply(
            stream,
            &format!("{status}\nContent-Length: {}", rest.len()),
            &rest[..if is_first { size / 2 } else { rest.len() }],
        )
    });
    for name in ["same", "changed"] {
        node.json(&format!("publish {name} --from http://{address}/{name}"));
    }
    for name in ["same", "changed"] {
        wait_for_end(&node, name);
    }
    judge::assert_same(&files[0], node.replay("same"));
    let (replay, [first, second]) = (judge::video(node.replay("changed")), files.map(judge::video));
    assert!(replay.starts_with(&first[..50]) && replay.ends_with(&second) && replay.len() < 250);
}

#[test]
fn other_containers_are_read_over_the_one_connection_that_found_them() {
    let tv = format!("{PICTURE} {SOUND} -t 6 {H264} -g 50");
    let cases = [
        ("flv", format!("{tv} {AAC} -f flv"), 1),
        ("g711", format!("{tv} -c:a pcm_alaw -ar 8000 -f flv"), 1),
        ("mkv", format!("{tv} -c:a libvorbis -f matroska"), 1),
        ("ogg", format!("{SOUND} -t 6 -c:a flac -f ogg"), 1),
        ("mp3", format!("{SOUND} -t 6 -f mp3"), 1),
        // Its index is at its end, which takes two more requests.
        ("mp4", format!("{tv} {AAC} -f mp4"), 3),
    ];
    let node = Node::started("");
    let start = |(name, arguments, requests): (&'static str, String, usize)| {
        let (file, visits) = (feed::encode(&arguments), Arc::new(AtomicUsize::new(0)));
        let (path, count) = (file.clone(), visits.clone());
        let address = server::serve(move |_, _, stream| {
            count.fetch_add(1, SeqCst);
            server::reply_with_file(stream, &path)
        });
        node.json(&format!("publish {name} --from http://{address}/stream"));
        (name, file, visits, requests)
    };
    for (name, file, visits, requests) in cases.map(start) {
        wait_for_end(&node, name);
        let replay = node.replay(name);
        assert!(judge::sound_s(&replay, 0) > 5.7, "{name}");
        assert!(
            ["ogg", "mp3"].contains(&name) || judge::pictures(&replay) == judge::pictures(&file),
            "{name}"
        );
        assert_eq!(visits.load(SeqCst), requests, "{name}");
    }
}

fn import(node: &Node, name: &str, file: &Path) -> (String, std::path::PathBuf) {
    (node.run(&format!("import {name} {} --ago 5m", file.display())).ok().stderr, node.replay(name))
}

#[test]
fn an_import_plays_as_its_file_did_or_says_what_is_changed() {
    let node = Node::started("");
    for (name, codec, container) in
        [("part2", "mpeg4 -flags +global_header", "mp4"), ("mpeg2", "mpeg2video", "matroska")]
    {
        let file = feed::encode(&format!("{PICTURE} -t 4 -c:v {codec} -g 25 -f {container}"));
        let (said, replay) = import(&node, name, &file);
        assert!(
            said.is_empty() && judge::pictures(replay) == judge::pictures(&file),
            "{name}: {said}"
        );
    }
    let clip = feed::clip(6).display().to_string();
    let (said, replay) = import(
        &node,
        "wide",
        &feed::encode(&format!("-i {clip} -c copy -aspect 16:9 -f matroska")),
    );
    assert_eq!((&*said, judge::fact(&replay, "v", "display_aspect_ratio")), ("", "16:9".into()));
    let (said, replay) = import(
        &node,
        "upright",
        &feed::encode(&format!("-i {clip} -c copy -metadata:s:v rotate=90 -f mp4")),
    );
    assert!(
        said.contains("rotation")
            && judge::fact(&replay, "v", "height") == "160"
            && judge::pictures(&replay).len() == 150,
        "{said}"
    );

    fs::write(node.path("words.srt"), "1\n00:00:01,000 --> 00:00:02,000\nHello\n").unwrap();
    let odd = format!(
        "-v error -i {clip} -i words.srt -map 0 -map 1 -c:v mjpeg -c:a pcm_s16le -c:s copy odd.mkv"
    );
    Outcome::of(command("ffmpeg", &odd).current_dir(node.path(""))).ok();
    let (said, replay) = import(&node, "odd", &node.path("odd.mkv"));
    assert!(["mjpeg", "pcm_s16le"].iter().all(|it| said.contains(it)), "{said}");
    assert_eq!(judge::subtitles(&replay), ["Hello"]);
    assert!(judge::pictures(&replay).len() == 150 && judge::sound_s(&replay, 0) > 5.7);
}

#[test]
fn an_import_has_its_late_tracks_and_its_frames_in_order_though_they_had_no_times() {
    let node = Node::started("");
    let late = format!("{PICTURE} -itsoffset 12 {SOUND} -t 16 -c:v mpeg2video -c:a mp2 -f vob");
    let (said, replay) = import(&node, "late", &feed::encode(&late));
    assert!(said.is_empty() && judge::sound_s(replay, 0) > 3.5, "{said}");
    for (name, codec) in
        [("bare", format!("{H264} -f h264")), ("xvid", "-c:v libxvid -f avi".into())]
    {
        let (said, replay) =
            import(&node, name, &feed::encode(&format!("{PICTURE} -t 4 {codec} -bf 2")));
        assert!(said.contains("no times") && judge::pictures(&replay).len() > 95, "{name}: {said}");
        assert_eq!(judge::complaints(replay), [""; 0], "{name}");
    }
}

#[test]
fn motion_jpeg_is_timed_as_it_comes() {
    let (frame, node) = (
        fs::read(feed::encode(&format!("{PICTURE} -frames 1 -f mjpeg"))).unwrap(),
        Node::started(""),
    );
    let address = server::serve(move |_, _, stream| {
        reply(stream, "200 OK", &[])?;
        loop {
            write!(
                stream,
                "--f\r\nContent-Type: image/jpeg\r\nContent-Length: {}\r\n\r\n",
                frame.len()
            )?;
            stream.write_all(&[&frame[..], b"\r\n"].concat())?;
            std::thread::sleep(std::time::Duration::from_millis(250));
        }
    });
    node.json(&format!("publish news --from http://{address}/"));
    let count = judge::video(node.replay_once_it_has("news", 6)).len();
    let playlist = judge::Playlist::fetch(&format!("{}/channels/news/index.m3u8", node.http));
    let seconds: f32 = playlist.entries.iter().map(|it| it.seconds).sum();
    assert!((count as f32) < 12.0 * seconds, "{count} frames in {seconds} s");
}

#[test]
fn sound_that_is_added_to_a_programme_stream_is_recorded_from_then_on() {
    let noisy = format!("{PICTURE},noise=alls=40:allf=t -itsoffset 8 {SOUND} -t 24");
    let file = feed::encode(&format!("{noisy} -c:v mpeg2video -q 2 -c:a mp2 -f vob"));
    let (node, path) = (Node::started(""), file.clone());
    let address = server::serve(move |_, _, stream| server::reply_with_file(stream, &path));
    node.json(&format!("publish news --from http://{address}/"));
    wait_for_end(&node, "news");
    assert_eq!(node.channel()["feed"]["codecs"], serde_json::json!(["MPEG-2 video", "MPEG audio"]));
    let count = judge::video(node.replay("news")).len();
    assert!((575..=600).contains(&count), "{count} pictures");
}
