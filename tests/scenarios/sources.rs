//! Feeds over HTTP, HLS, SRT and RTMP, and files that are left to ffmpeg.

use std::{
    fs,
    net::TcpStream,
    path::Path,
    process::Stdio,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, free_address, recorders},
    command,
    feed::{self, Sender},
    judge,
    namespaces::Lan,
    server::{self, reply},
    wait_until,
};

fn ffmpeg(file: &Path, output: &str) -> std::process::Command {
    command("ffmpeg", &format!("-v error -readrate 4 -i {} -c copy {output}", file.display()))
}

#[test]
fn an_http_feed_is_followed_through_a_redirect_an_error_and_a_cut_connection() {
    let (files, node) = ([feed::tv(6, ""), feed::tv(6, "-vf hflip")], Node::started(""));
    let ([first, second], visits) =
        (files.clone().map(|it| fs::read(it).unwrap()), AtomicUsize::new(0));
    let address = server::serve(move |path, head, stream| match path {
        _ if !head.contains("authorization: basic dxnlcjpodw50zxiy") => {
            reply(stream, "401 No", &[])
        }
        "/old" => reply(stream, "301 Moved\nLocation: /live", &[]),
        _ => match visits.fetch_add(1, SeqCst) {
            0 => reply(stream, "200 OK", &[&first[..], &first[..99]].concat()),
            2 => reply(stream, "200 OK", &second),
            _ => reply(stream, "503 Busy", &[]),
        },
    });
    node.json(&format!("publish news --from http://user:hunter2@{address}/old"));
    assert!(judge::video(node.replay_once_it_has("news", 12)) == files.map(judge::video).concat());
    node.wait_for_problem("news", "503");
}

#[test]
fn a_file_on_a_server_is_taken_up_where_its_download_broke() {
    let (file, node) = (feed::tv(20, ""), Node::started(""));
    let bytes = fs::read(&file).unwrap();
    let address = server::serve(move |_, head, stream| {
        let range = head.split("range: bytes=").nth(1).and_then(|it| it.split('-').next());
        let (status, from) = range.map_or(("200 OK", 0), |it| ("206 Part", it.parse().unwrap()));
        let head =
            format!("{status}\nAccept-Ranges: bytes\nContent-Length: {}", bytes.len() - from);
        reply(stream, &head, &bytes[from..bytes.len().min(from + 200_001)])
    });
    node.json(&format!("publish news --from http://{address}/film.ts"));
    judge::assert_same(&file, node.replay_once_it_has("news", 20));
}

#[test]
fn tls_takes_a_trusted_certificate_alone() {
    let (file, mut node, address) = (feed::tv(6, ""), Node::new(""), free_address());
    let openssl = |arguments: &str| {
        let mut openssl = command("openssl", arguments);
        openssl.current_dir(node.path("")).stdout(Stdio::null());
        openssl
    };
    let request = format!(
        "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
         -addext subjectAltName=IP:{} -addext basicConstraints=critical,CA:TRUE",
        address.ip()
    );
    Outcome::of(&mut openssl(&request)).ok();
    fs::copy(&file, node.path("feed.ts")).unwrap();
    let serve = format!("s_server -quiet -WWW -accept {address} -cert cert.pem -key key.pem");
    let _server = Process::spawn(openssl(&serve).stderr(Stdio::null()));
    wait_until("the server", || TcpStream::connect(address).is_ok());

    node.start();
    for (name, scheme) in [("pulled", "rtmps"), ("camera", "rtsps"), ("news", "https")] {
        node.json(&format!("publish {name} --from {scheme}://{address}/feed.ts"));
        node.wait_for_problem(name, "certificate");
        if name != "news" {
            node.json(&format!("unpublish {name}"));
        }
    }
    node.stop();
    node.environment = vec![("SSL_CERT_FILE".into(), node.path("cert.pem").display().to_string())];
    node.start();
    assert!(judge::video(node.replay_once_it_has("news", 8)).starts_with(&judge::video(&file)));

    let elsewhere = free_address().to_string();
    let _other = Process::spawn(
        command("openssl", &serve.replace(&address.to_string(), &elsewhere))
            .current_dir(node.path(""))
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    );
    node.json(&format!("publish other --from https://{elsewhere}/feed.ts"));
    node.wait_for_problem("other", "not valid for name");
}

#[test]
fn hls_is_pulled_from_a_master_playlist_byte_ranges_and_fmp4() {
    let (file, node) = (feed::tv(20, ""), Node::started(""));
    let kinds =
        [("ts", ""), ("ranges", "-hls_flags single_file"), ("fmp4", "-hls_segment_type fmp4")];
    for (name, options) in kinds {
        let folder = node.path(name);
        fs::create_dir_all(folder.join("deep")).unwrap();
        let package = format!(
            "-v error -i {} -c copy -bsf:a aac_adtstoasc -f hls -hls_playlist_type vod {options} deep/v.m3u8",
            file.display()
        );
        Outcome::of(command("ffmpeg", &package).current_dir(&folder)).ok();
        let master = "\u{feff}#EXTM3U\r\n#EXT-X-STREAM-INF:BANDWIDTH=1\r\nabsent.m3u8\r\n\
                      #EXT-X-STREAM-INF:BANDWIDTH=2\r\nv.m3u8";
        fs::write(folder.join("deep/master.m3u8"), master).unwrap();
        let address = server::serve_folder(folder, "/deep/master.m3u8");
        node.json(&format!("publish {name} --from http://{address}/moved"));
        wait_until("the end", || node.named(name)["feed"]["state"] == "ended");
        assert!(judge::pictures(node.replay(name)) == judge::pictures(&file), "{name}");
        assert_eq!(node.named(name)["feed"]["continuity_errors"], 0);
    }
}

#[test]
fn live_hls_is_followed_through_a_restart_of_the_node() {
    let (file, origin, mut node) = (feed::tv(20, ""), Node::started(""), Node::started(""));
    let (port, _) = origin.publish("");
    node.json(&format!("publish news --from {}/channels/news/index.m3u8", origin.http));
    std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&file).send(&[port]));
        wait_until("a few segments", || node.recorded_ms() > 5000);
        node.kill();
        node.start();
    });
    judge::assert_same(&file, node.replay_once_it_has("news", 20));
    assert_eq!(node.playlist().breaks(), 0);
}

#[test]
fn fmp4_hls_is_taken_up_again_when_its_numbers_start_anew() {
    let (node, second) = (Node::started(""), feed::tv(20, "-vf hflip"));
    let package = |file: &Path, first: u32| {
        let options = format!(
            "-f hls -hls_segment_type fmp4 -hls_flags omit_endlist -hls_list_size 0 -start_number {first} v.m3u8"
        );
        let package =
            format!("-v error -y -i {} -c copy -bsf:a aac_adtstoasc {options}", file.display());
        Outcome::of(command("ffmpeg", &package).current_dir(node.path(""))).ok();
    };
    package(&feed::tv(20, ""), 5000);
    node.json(&format!(
        "publish news --from http://{}/v.m3u8",
        server::serve_folder(node.path(""), "")
    ));
    wait_until("the first run", || node.recorded_ms() > 3000);
    package(&second, 0);
    let picture = &judge::pictures(&second)[400];
    wait_until("the second run", || judge::pictures(node.replay("news")).contains(picture));
}

/// Checks for all of a file's video but its last frames, which ffmpeg's SRT drops as it hangs up.
#[track_caller]
fn assert_has_most_of(file: &Path, node: &Node, name: &str) {
    let (replay, whole) = (judge::video(node.replay_once_it_has(name, 16)), judge::video(file));
    assert!(replay.starts_with(&whole[..375]), "{name}");
}

#[test]
fn srt_works_as_listener_and_caller_with_and_without_a_passphrase() {
    let (file, node) = (feed::tv(20, ""), Node::started(""));
    let cases = [
        ("listener", "caller", "streamid=cam1"),
        ("listener", "caller", "passphrase=opensesame&pbkeylen=32"),
        ("caller", "listener", ""),
        ("caller", "listener", "passphrase=opensesame"),
    ];
    let start = |(number, (ours, theirs, options))| {
        let address = free_address();
        node.json(&format!("publish srt{number} --from srt://{address}?mode={ours}&{options}"));
        let output = format!("-f mpegts srt://{address}?mode={theirs}&{options}");
        Process::spawn(&mut ffmpeg(&file, &output))
    };
    let _senders: Vec<Process> = cases.into_iter().enumerate().map(start).collect();
    (0..cases.len()).for_each(|number| assert_has_most_of(&file, &node, &format!("srt{number}")));

    let address = free_address();
    node.json(&format!("publish shut --from srt://{address}?mode=listener&passphrase=opensesame"));
    let wrong = format!("-f mpegts srt://{address}?passphrase=openbarley");
    assert_ne!(Outcome::of(&mut ffmpeg(&file, &wrong)).code, Some(0));
    node.wait_for_problem("shut", "passphrases differ");
}

#[test]
fn srt_gets_lost_packets_again() {
    let Some(mut lan) = Lan::new("SRT with loss") else { return };
    let ([node, sender], file) = ([(); 2].map(|()| lan.started("")), feed::tv(20, ""));
    node.json("publish news --from srt://:9000?latency=3000");
    Lan::drop_at(&node, "udp dport 9000 numgen inc mod 10 5");
    let mut send = ffmpeg(&file, &format!("-f mpegts srt://{}:9000", node.address.ip()));
    Lan::within(&sender, || Outcome::of(&mut send).ok());
    assert_has_most_of(&file, &node, "news");
}

#[test]
fn rtmp_is_pulled_again_when_it_ends() {
    let (node, address) = (Node::started(""), free_address());
    node.json(&format!("publish news --from rtmp://{address}/live/stream"));
    node.wait_for_problem("news", "refused");
    let mut expected = Vec::new();
    for file in [feed::tv(6, ""), feed::tv(6, "-vf hflip")] {
        Outcome::of(&mut ffmpeg(&file, &format!("-f flv -listen 1 rtmp://{address}/live/stream")))
            .ok();
        expected.extend(judge::pictures(&file));
    }
    wait_until("both runs", || {
        node.run("replay news --at start -o all.ts").code == Some(0)
            && judge::pictures(node.path("all.ts")) == expected
    });
}

#[test]
fn mp4_and_mkv_need_ffmpeg_and_their_names_reach_no_shell() {
    let (file, node, mut bare) = (feed::tv(6, ""), Node::started(""), Node::new(""));
    for (name, odd) in [("mp4", "a:$(id);'b'.mp4"), ("mkv", "concat:b|c.mkv")] {
        Outcome::of(ffmpeg(&file, "").arg(node.path(odd))).ok();
        node.json(&format!("import {name} {odd} --ago 1m"));
        assert!(judge::pictures(node.replay(name)) == judge::pictures(&file));
        fs::copy(node.path(odd), bare.path("film")).unwrap();
    }
    node.json(&format!("publish played --from {}", bare.path("film").display()));
    assert!(judge::pictures(node.replay_once_it_has("played", 6)) == judge::pictures(&file));

    bare.environment = vec![("PATH".into(), String::new())];
    bare.start();
    let foreign = format!("publish a --from mmsh://{}/", free_address());
    for arguments in ["import a film --ago 1m", "publish a --from film", &foreign] {
        bare.run(arguments).says(1, &["needs ffmpeg, which is not installed"]);
    }
}

#[test]
fn passwords_appear_in_no_log_reply_or_peer() {
    let (node, address) = (Node::started(""), free_address());
    let refusing = server::serve(|_, _, stream| reply(stream, "403 Forbidden", &[]));
    let sources = [
        format!("rtsp://admin:SECRET1@{address}/cam?token=SECRET2"),
        format!("rtmp://{address}/live/SECRET3"),
        format!("http://user:SECRET4@{refusing}/SECRET5/a.m3u8?key=SECRET6"),
        format!("srt://{address}?passphrase=SECRET7SECRET"),
    ];
    let mut seen = String::new();
    for (number, source) in sources.iter().enumerate() {
        seen += &format!("{:?}", node.run(&format!("publish c{number} --from {source}")).ok());
        node.wait_for_problem(&format!("c{number}"), "failed");
    }
    for source in ["rtsp://a:SECRET/8@[/", "ftp://a:SECRET9@b/", "srt://a:1?passphrase=a&SECRET"] {
        seen += &format!("{:?}", node.run(&format!("publish bad --from {source}")).says(1, &[]));
    }
    let peer = recorders(1, &node.link(), "").remove(0);
    for node in [&node, &peer] {
        seen += &format!("{} {} {}", node.log(), node.status(), node.json("channels"));
    }
    assert!(!seen.contains("SECRET"), "{seen}");
}
