//! `hindcast watch`, with real players.

use std::{
    fs::{self, File},
    io::Write,
    net::UdpSocket,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::Stdio,
    time::Duration,
};

use hindcast_tests::{
    Outcome, Process,
    cluster::{self, Node, list},
    command, feed, judge,
    studio::{LIVE_S, PAST_S, Studio},
    wait_for, wait_until,
};
use serde_json::json;

/// VLC and mpv, each listening on a port and writing what it shows to a file in `folder`.
fn players(folder: &Path, [for_vlc, for_mpv]: [std::net::SocketAddr; 2]) -> [Process; 2] {
    let mut vlc = command(
        "cvlc",
        &format!(
            "-q --aout dummy --vout yuv --yuv-yuv4mpeg2 --yuv-file vlc.y4m --no-osd udp://@{for_vlc}"
        ),
    );
    // VLC refuses to run as root.
    if rustix::process::geteuid().is_root() {
        fs::set_permissions(folder, fs::Permissions::from_mode(0o777)).unwrap();
        vlc.uid(65534);
    }
    let mpv = command(
        "mpv",
        &format!(
            "--no-config --really-quiet --no-audio --o=mpv.y4m udp://{for_mpv}?localaddr={}",
            for_mpv.ip()
        ),
    );
    [vlc, mpv].map(|mut it| {
        Process::spawn(it.current_dir(folder).env("HOME", folder).stderr(Stdio::null()))
    })
}

#[test]
fn vlc_and_mpv_play_one_stream_through_pause_rewind_and_live() {
    let (studio, folder) = (Studio::new("", ""), tempfile::tempdir().unwrap());
    let (node, ports) = (&studio.source, [(); 2].map(|()| cluster::free_address()));
    let mut players = players(folder.path(), ports);
    let tap = UdpSocket::bind(cluster::free_address()).unwrap();
    let mut watch = node.command(&format!("watch news --udp {}", tap.local_addr().unwrap()));
    let mut watch = Process::spawn(watch.stdin(Stdio::piped()).stderr(Stdio::null()));
    let mut captured = File::create(node.path("sent.ts")).unwrap();
    let relay = std::thread::spawn(move || {
        let mut datagram = [0; 2000];
        tap.peek(&mut datagram).unwrap();
        tap.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        while let Ok(size) = tap.recv(&mut datagram) {
            assert_eq!(size, 1316);
            captured.write_all(&datagram[..size]).unwrap();
            ports.iter().for_each(|port| drop(tap.send_to(&datagram[..size], port)));
        }
    });
    let shown =
        |name| judge::seconds_shown(&fs::read(folder.path().join(name)).unwrap_or_default());
    let both_play = |what, seconds: std::ops::Range<u32>| {
        for name in ["vlc.y4m", "mpv.y4m"] {
            wait_until(&format!("{name} to show {what}"), || {
                shown(name)
                    .last_chunk()
                    .is_some_and(|[a, b, c]| seconds.contains(a) && [a + 1, a + 2] == [*b, *c])
            });
        }
    };
    let mut keys = watch.0.stdin.take().unwrap();
    let state = || node.api("watches/1", None);

    both_play("live", LIVE_S..999);
    writeln!(keys, "pause").unwrap();
    let paused = wait_for("the pause", || Some(state()).filter(|it| it["state"] == "paused"));
    wait_until("time to pass", || {
        state()["now_ms"].as_u64() > paused["now_ms"].as_u64().map(|it| it + 4000)
    });
    assert_eq!(state()["position_ms"], paused["position_ms"]);
    let held = shown("vlc.y4m").pop().unwrap();
    writeln!(keys, "resume").unwrap();
    both_play("what follows", held..999);
    writeln!(keys, "back 3m").unwrap();
    both_play("the past", 60..PAST_S);
    node.api("watches/1", Some(json!({ "action": "seek", "at_ms": (studio.start_s + 10) * 1000 })));
    both_play("the time asked for", 10..60);
    writeln!(keys, "live").unwrap();
    both_play("live again", held + 6..999);
    assert!(players.iter_mut().all(|player| player.0.try_wait().unwrap().is_none()));
    writeln!(keys, "quit").unwrap();
    assert_eq!(watch.wait(), Some(0));

    relay.join().unwrap();
    assert_smooth(&node.path("sent.ts"));
    let seconds = shown("mpv.y4m");
    let runs: Vec<&[u32]> = seconds.chunk_by(|a, b| (a + 1..a + 4).contains(b)).collect();
    // Live play can skip ahead once, at the first keyframe after its start.
    let is_steady = |(run, skipped): (&&[u32], usize)| {
        run[skipped..].windows(2).all(|pair| pair[0] + 1 == pair[1])
    };
    assert!(runs.len() == 4 && runs.iter().zip([2, 0, 0, 2]).all(is_steady), "{seconds:?}");
}

/// Checks that the timestamps of each track go on in small steps, and that all of it decodes.
#[track_caller]
fn assert_smooth(file: &Path) {
    for track in ["v", "a"] {
        let probe = format!(
            "-v quiet -select_streams {track} -show_entries packet=dts -of default=nw=1:nk=1"
        );
        let times = Outcome::of(command("ffprobe", &probe).arg(file)).ok().stdout;
        let times: Vec<i64> = times.lines().map(|time| time.parse().unwrap()).collect();
        let odd: Vec<_> =
            times.windows(2).filter(|pair| !(1..72_000).contains(&(pair[1] - pair[0]))).collect();
        assert!(times.len() > 100 && odd.is_empty(), "{track}: {odd:?}");
    }
    assert!(!judge::complaints(file).iter().any(|line| line.contains("Continuity")));
}

#[test]
fn replay_with_no_output_plays_a_stretch_in_the_player_that_is_there() {
    let (file, mut node) = (feed::tv(6, ""), Node::started(""));
    node.import(&file, "--ago 1m");
    node.import(&file, "--ago 50s");
    node.environment = vec![("PATH".into(), node.path("").display().to_string())];
    node.run("watch news").says(1, &["none of mpv, VLC and ffplay", "--player"]);
    node.run("watch news --player absent").says(1, &["no player `absent`"]);
    fs::write(node.path("ffplay"), "#!/bin/sh\nexec /bin/cat > played.ts\n").unwrap();
    fs::set_permissions(node.path("ffplay"), fs::Permissions::from_mode(0o755)).unwrap();
    node.run("replay news --at start --for 17s").says(0, &["in ffplay", "off air"]);
    assert!(
        judge::video(node.path("played.ts")) == [judge::video(&file), judge::video(&file)].concat()
    );
    assert_smooth(&node.path("played.ts"));
}

#[test]
fn hevc_decodes_without_error_across_jumps_into_open_gops() {
    let node = Node::started("");
    node.import(
        &feed::tv(20, "-c:v libx265 -preset ultrafast -x265-params log-level=none -c:a libopus"),
        "--ago 1m",
    );
    let mut watch = node.command("watch news --at start --player");
    let _watch = Process::spawn(watch.arg("dd of=played.ts bs=188").stderr(Stdio::null()));
    wait_until("the watch", || list(&node.api("watches", None)).len() == 1);
    let oldest_ms = node.channel()["oldest_ms"].as_u64().unwrap();
    for at_ms in [4000, 4000, 2000, 18_000].map(|offset_ms| oldest_ms + offset_ms) {
        node.api("watches/1", Some(json!({ "action": "seek", "at_ms": at_ms })));
        wait_until("a second", || {
            node.api("watches/1", None)["position_ms"].as_u64() > Some(at_ms + 1000)
        });
    }
    node.api("watches/1", Some(json!({ "action": "pause" })));
    wait_until("whole frames", || judge::complaints(node.path("played.ts")).is_empty());
    assert_smooth(&node.path("played.ts"));
}

#[test]
fn a_pause_that_outlasts_the_window_resumes_at_its_oldest_point_and_says_so() {
    let (studio, tap) = (Studio::new("", ""), UdpSocket::bind(cluster::free_address()).unwrap());
    let node = &studio.source;
    let mut watch =
        node.command(&format!("watch news --at start --udp {}", tap.local_addr().unwrap()));
    let _watch = Process::spawn(watch.stderr(File::create(node.path("said")).unwrap()));
    wait_until("the watch", || list(&node.api("watches", None)).len() == 1);
    let paused = node.api("watches/1", Some(json!({ "action": "pause" })));
    node.publish("--window 2m");
    wait_until("expiry", || node.channel()["oldest_ms"].as_u64() > paused["position_ms"].as_u64());
    let oldest_ms = node.channel()["oldest_ms"].as_u64().unwrap();
    let resumed = node.api("watches/1", Some(json!({ "action": "resume" })));
    assert!(
        (oldest_ms..=resumed["oldest_ms"].as_u64().unwrap() + 1000)
            .contains(&resumed["position_ms"].as_u64().unwrap())
    );
    wait_until("the note", || {
        fs::read_to_string(node.path("said")).unwrap().contains("The pause outlasted the window")
    });
}

#[test]
fn a_clip_is_remuxed_by_its_name_and_a_failure_leaves_an_old_one_alone() {
    let (file, mut node) = (feed::tv(6, ""), Node::started(""));
    node.import(&file, "--ago 1m");
    node.import(&file, "--ago 30s");
    node.json("replay news --at start -o clip.mp4");
    let clip = fs::read(node.path("clip.mp4")).unwrap();
    assert_eq!(&clip[4..8], b"ftyp");
    assert!(
        judge::pictures(node.path("clip.mp4"))
            == [judge::pictures(&file), judge::pictures(&file)].concat()
    );
    node.environment = vec![("PATH".into(), String::new())];
    node.run("replay news --at start -o clip.mp4").says(1, &["needs ffmpeg"]);
    assert!(fs::read(node.path("clip.mp4")).unwrap() == clip);
}
