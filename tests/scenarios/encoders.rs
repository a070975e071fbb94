//! Encoders that push RTMP, cameras that are pulled, and the secrets of both.

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::Stdio,
};

use hindcast_tests::{
    Outcome, PATIENCE, Process,
    camera::Camera,
    cluster::{Node, free_address, text},
    command,
    feed::{self, AAC, PICTURE, SOUND},
    judge, server, wait_for, wait_until,
};
use rustix::process::Signal;

fn push(file: &Path, speed: u32, url: &str) -> std::process::Command {
    command(
        "ffmpeg",
        &format!("-v error -readrate {speed} -i {} -c copy -f flv {url}", file.display()),
    )
}

fn push_url(node: &Node, options: &str) -> String {
    text(&node.json(&format!("publish {options} --from push"))["push_url"])
}

#[test]
fn a_stream_key_outlives_a_restart_and_a_reconnection_until_it_is_changed() {
    let (mut node, files) =
        (Node::started(""), [feed::tv(6, ""), feed::tv(6, "-vf hflip"), feed::tv(6, "-vf vflip")]);
    node.run("publish news --from push").says(1, &["--rtmp"]);
    node.stop();
    node.options = format!("--rtmp {}", free_address());
    node.start();
    let (url, other) = (push_url(&node, "news"), push_url(&node, "other"));
    let mut beside = Process::spawn(&mut push(&files[2], 4, &other));
    Outcome::of(&mut push(&files[0], 4, &url)).ok();
    // Its clock passes what RTMP's short headers can hold.
    Outcome::of(push(&files[1], 4, "-output_ts_offset 16775").arg(&url)).ok();
    assert_eq!(beside.wait(), Some(0));
    let replay = node.replay_once_it_has("other", 6);
    assert!(
        judge::pictures(&replay) == judge::pictures(&files[2]) && judge::sound_s(&replay, 0) > 5.8
    );
    wait_until("both runs", || node.pictures().len() == 300);

    node.kill();
    node.start();
    assert_eq!(push_url(&node, "news"), url);
    let new = push_url(&node, "news --new-key");
    Outcome::of(&mut push(&files[0], 4, &url)).says(1, &["No channel has this stream key"]);
    node.wait_for_problem("news", "refused for its stream key");
    Outcome::of(&mut push(&files[2], 4, &new)).ok();
    wait_until("the third run", || node.pictures().len() == 450);
    assert!(judge::pictures(node.replay("news")) == files.map(judge::pictures).concat());
    let (key, seen) =
        (new.rsplit('/').next().unwrap(), format!("{} {}", node.log(), node.status()));
    assert!(!seen.contains(key) && !seen.contains(url.rsplit('/').next().unwrap()), "{seen}");
    node.run(&format!("publish other --from push:{key}"))
        .says(1, &["another channel has this stream key"]);
}

#[test]
fn a_second_encoder_and_a_stalled_handshake_are_refused_and_a_frozen_encoder_gives_way() {
    let (address, files) = (free_address(), [feed::long(600), feed::tv(6, "")]);
    let node = Node::started(&format!("--rtmp {address}"));
    let (url, mut stalled) = (push_url(&node, "news"), TcpStream::connect(address).unwrap());
    stalled.write_all(&[3; 100]).unwrap();
    let first = Process::spawn(push(&files[0], 4, &url).stderr(Stdio::null()));
    wait_until("the first encoder", || node.recorded_ms() > 0);
    Outcome::of(&mut push(&files[1], 4, &url)).says(1, &["Another encoder is sending"]);
    stalled.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(stalled.read(&mut [0]).unwrap(), 0);

    first.signal(Signal::STOP);
    Outcome::of(&mut push(&files[1], 4, &url)).ok();
    wait_until("the new encoder", || {
        node.pictures().len() > 150
            && judge::pictures(node.path("all.ts")).ends_with(&judge::pictures(&files[1]))
    });
}

/// The ffmpeg at hand knows no enhanced RTMP, so an MP4's frames are put into its tags here.
#[test]
fn hevc_comes_in_by_enhanced_rtmp() {
    let hevc = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25";
    let (file, node) = (
        feed::encode(&format!("{PICTURE} -t 4 {hevc} -f mp4")),
        Node::started(&format!("--rtmp {}", free_address())),
    );
    let (bytes, mut flv) = (fs::read(&file).unwrap(), b"FLV\x01\x01\0\0\0\x09\0\0\0\0".to_vec());
    let mut tag = |time_ms: u32, parts: &[&[u8]]| {
        let size = parts.concat().len() as u32;
        flv.extend(
            [
                &(9 << 24 | size).to_be_bytes()[..],
                &time_ms.rotate_left(8).to_be_bytes(),
                &[0; 3],
                &parts.concat(),
                &(size + 11).to_be_bytes(),
            ]
            .concat(),
        );
    };
    let record = bytes.windows(4).rposition(|it| it == b"hvcC").unwrap();
    tag(
        0,
        &[
            b"\x90hvc1",
            &bytes[record + 4
                ..record - 4
                    + u32::from_be_bytes(*bytes[record - 4..].first_chunk().unwrap()) as usize],
        ],
    );
    let packets = Outcome::of(
        command("ffprobe", "-v error -of csv=p=0 -show_entries packet=pts_time,dts_time,size,pos")
            .arg(&file),
    )
    .stdout;
    for line in packets.lines() {
        let [pts, dts, size, at] =
            line.split(',').map(|it| it.parse().unwrap()).collect::<Vec<f64>>()[..]
        else {
            panic!("{line}")
        };
        let delay = (((pts - dts) * 1000.0).round() as u32).to_be_bytes();
        tag(
            (1000.0 + dts * 1000.0).round() as u32,
            &[b"\xa1hvc1", &delay[1..], &bytes[at as usize..][..size as usize]],
        );
    }
    fs::write(node.path("hevc.flv"), flv).unwrap();
    let send =
        format!("-v error -f data -i hevc.flv -map 0 -c copy -f data {}", push_url(&node, "news"));
    Outcome::of(command("ffmpeg", &send).current_dir(node.path(""))).ok();
    assert!(judge::pictures(node.replay_once_it_has("news", 4)) == judge::pictures(&file));
}

#[test]
fn cameras_are_recorded_with_any_sound_or_none() {
    let (file, node) = (feed::clip(6), Node::started(""));
    let hevc = feed::encode(&format!(
        "{PICTURE} {SOUND} -t 6 -c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=50 {AAC} -f mp4"
    ));
    let cases = [
        ("aac", &file, "-c copy", "-c copy"),
        ("mute", &file, "-c copy", "-c copy"),
        ("g711", &file, "-c copy", "-c:a pcm_mulaw -ar 8000"),
        ("g722", &hevc, "-c copy", "-c:a g722 -ar 16000"),
        // These are left to ffmpeg.
        ("mp2", &file, "-c copy", "-c:a mp2"),
        (
            "jpeg",
            &file,
            "-c:v mjpeg -huffman default -pix_fmt yuvj420p -force_duplicated_matrix 1",
            "-c:a pcm_alaw -ar 8000",
        ),
    ];
    for (name, file, picture, sound) in cases {
        let camera = Camera::start(file, picture, sound, name == "mute");
        node.json(&format!("publish {name} --from rtsp://admin:pw@{camera}/stream"));
    }
    for (name, file, ..) in cases {
        let replay = node.replay_once_it_has(name, 5);
        let pictures = judge::pictures(&replay);
        assert!(
            pictures.len() > 120
                && (name == "jpeg" || pictures[..120] == judge::pictures(file)[..120]),
            "{name}"
        );
        assert!(name == "mute" || judge::sound_s(&replay, 0) > 4.0, "{name}");
        assert_eq!(judge::disorder(&replay), 0, "{name}");
    }
    let camera = Camera::start(&file, "-c copy", "-c copy", false);
    node.json(&format!("publish shut --from rtsp://{camera}/stream"));
    node.wait_for_problem("shut", "check the user and the password");
}

/// The ids and the arguments of a process and its children.
fn family(pid: u32) -> Vec<(u32, String)> {
    let listed =
        Outcome::of(&mut command("ps", &format!("-ww -o pid=,stat=,args= -p {pid} --ppid {pid}")))
            .stdout;
    let living = listed
        .lines()
        .filter_map(|it| it.trim().split_once(' '))
        .filter(|(_, rest)| !rest.trim().starts_with('Z'));
    living.map(|(pid, rest)| (pid.parse().unwrap(), rest.into())).collect()
}

#[test]
fn other_users_see_no_secret_in_any_arguments_and_no_ffmpeg_outlives_its_node() {
    let (mut node, silent) = (Node::new(""), TcpListener::bind(free_address()).unwrap());
    let source = format!("mmsh://{}/SECRET", silent.local_addr().unwrap());
    node.start_with(&format!("publish news --from {source} {}", node.listen_options()));
    // ffmpeg then waits on the network, where the end of its pipes does not reach it.
    let _connection = silent.accept().unwrap();
    let all = wait_for("ffmpeg", || {
        Some(family(node.pid())).filter(|it| it.iter().any(|(_, it)| it.contains("concat")))
    });
    assert!(all.iter().all(|(_, arguments)| !arguments.contains("SECRET")), "{all:?}");
    let ffmpeg = all.iter().find(|(_, it)| it.contains("concat")).unwrap().0;
    rustix::process::kill_process(
        rustix::process::Pid::from_raw(ffmpeg as i32).unwrap(),
        Signal::STOP,
    )
    .unwrap();
    node.kill();
    wait_until("ffmpeg to end", || family(ffmpeg).is_empty());
}

#[test]
fn a_mistyped_url_and_the_path_of_a_podcast_are_shown_nowhere() {
    let (node, mut seen) = (Node::started(""), String::new());
    for source in [
        "http:/tv.example/u/SECRET/1.ts",
        "http//tv.example/u/SECRET",
        "tv.example:8080/u/SECRET/1.ts",
        "tv.example/SECRET",
        "htp://a/SECRET",
        "push:SECRET",
    ] {
        for words in ["publish news --from", "feed add"] {
            seen += &node.run(&format!("{words} {source}")).says(1, &[]).stderr;
        }
    }
    let address = server::serve(|path, _, stream| {
        match path {
        "/SECRET/feed" => server::reply(stream, "200 OK", b"<rss><channel><title>Talk</title><item><title>One</title><enclosure url='one.mp3'/></item></channel></rss>"),
        _ => server::reply(stream, "404 No", &[]),
    }
    });
    seen += &node.run(&format!("feed add http://{address}/SECRET/gone")).says(1, &["404"]).stderr;
    seen +=
        &format!("{:?}", node.run(&format!("feed add http://{address}/SECRET/feed --allow-local")));
    node.wait_for_log("404");
    seen += &format!("{} {} {}", node.json("feed list"), node.status(), node.log());
    assert!(!seen.contains("SECRET"), "{seen}");
}
