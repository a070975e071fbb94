//! What pushed and pulled channels cost beside MediaMTX, and whether real senders are recorded.

use std::{
    fs,
    net::SocketAddr,
    path::Path,
    process::Stdio,
    thread::sleep,
    time::{Duration, Instant},
};

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, free_address, text},
    command, feed, judge,
    namespaces::Lan,
    server::{self, reply},
};

use crate::{
    gauges::{self, bytes_in, film, quiet},
    mediamtx, report, report_floor,
};

const CHANNELS: usize = 16;
const FILM: Duration = Duration::from_secs(40);

fn push(file: &Path, url: &str) -> Process {
    Process::spawn(&mut command(
        "ffmpeg",
        &format!("-v error -re -i {} -c copy -f flv {url}", file.display()),
    ))
}

/// Serves a folder's segments as live HLS that begins now, with a window of four.
fn live(folder: &Path) -> String {
    let (folder, began) = (folder.to_owned(), Instant::now());
    let whole = fs::read_to_string(folder.join("a.m3u8")).unwrap();
    let head: String = whole
        .lines()
        .filter(|it| it.contains("VERSION") || it.contains("MAP"))
        .map(|it| format!("{it}\n"))
        .collect();
    let names: Vec<String> =
        whole.lines().filter(|it| !it.starts_with('#')).map(String::from).collect();
    let address = server::serve(move |path, _, stream| {
        let end = names.len().min(3 + began.elapsed().as_secs() as usize / 2);
        let entries: String = names[end.saturating_sub(4)..end]
            .iter()
            .map(|it| format!("#EXTINF:2.000,\n{it}\n"))
            .collect();
        let list = format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{}\n{head}{entries}",
            end.saturating_sub(4)
        );
        match path {
            "/live.m3u8" => {
                reply(stream, &format!("200 OK\nContent-Length: {}", list.len()), list.as_bytes())
            }
            _ => server::reply_with_file(stream, &folder.join(&path[1..])),
        }
    });
    format!("http://{address}/live.m3u8")
}

/// The CPU time of a process so far, and its peak memory.
fn cost(pid: u32) -> [f64; 2] {
    [gauges::process_cpu_s(pid), gauges::process_memory(pid, "VmHWM") as f64 / 1e6]
}

/// Each channel gets 40 s at 6 Mbit/s, from an encoder or from a server with segments of 2 s.
/// MediaMTX and both kinds of node record side by side, so that all meet the same load.
pub(crate) fn ingest() {
    let file = film(2);
    let sent = (CHANNELS as u64 * file.metadata().unwrap().len()) as f64;
    for (name, segments) in
        [("RTMP", None), ("HLS in MPEG-TS", Some("mpegts")), ("HLS in fMP4", Some("fmp4"))]
    {
        let (origin, folder, port) =
            (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), free_address());
        if let Some(kind) = segments {
            let sound = if kind == "fmp4" { "-bsf:a aac_adtstoasc" } else { "" };
            let package = format!(
                "-v error -i {} -c copy {sound} -f hls -hls_time 2 -hls_list_size 0 -hls_segment_type {kind} a.m3u8",
                file.display()
            );
            Outcome::of(command("ffmpeg", &package).current_dir(&origin)).ok();
        }
        let nodes = ["files", "sled"]
            .map(|kind| (kind, quiet(&format!("--payloads {kind} --rtmp {}", free_address()))));
        let url = segments.map(|_| live(origin.path()));
        let paths: String = (0..CHANNELS)
            .map(|it| format!("  c{it}:\n    source: {}\n", url.as_deref().unwrap_or("publisher")))
            .collect();
        let rival = mediamtx::start(
            folder.path(),
            &format!("rtmp: yes\nrtmpAddress: {port}\n{}paths:\n{paths}", mediamtx::RECORDING),
        );
        let mut senders = Vec::new();
        for number in 0..CHANNELS {
            let publish = format!("publish c{number} --from {}", url.as_deref().unwrap_or("push"));
            let doors = nodes
                .each_ref()
                .map(|(_, node)| node.json(&publish)["push_url"].as_str().map(String::from));
            let rival = url.is_none().then(|| format!("rtmp://{port}/c{number}"));
            senders.extend(doors.into_iter().chain([rival]).flatten().map(|it| push(&file, &it)));
        }
        sleep(FILM + Duration::from_secs(5));
        let (theirs, share) = (cost(rival.0.id()), 100.0 * bytes_in(folder.path(), "-sb") / sent);
        assert!(share > 80.0, "MediaMTX recorded {share:.0}%");
        for (kind, node) in &nodes {
            let own = cost(node.pid());
            assert!(node.count("stored_bytes") as f64 > 0.94 * sent, "not all was recorded");
            let what = format!(
                "CPU for {CHANNELS} channels of {name} in {kind} ({:.1} s) over MediaMTX's ({:.1} s, for {share:.0}% of the bytes)",
                own[0], theirs[0]
            );
            report(&what, own[0] / theirs[0], 1.0, "");
            report(
                &format!(
                    "Their peak memory ({:.0} MB) over MediaMTX's ({:.0} MB)",
                    own[1], theirs[1]
                ),
                own[1] / theirs[1],
                1.0,
                "",
            );
        }
    }
}

/// Waits for 8 s of a channel, which has to decode with no complaint and have its sound.
fn judge_channel(node: &Node, name: &str, what: &str) {
    let replay = node.replay_once_it_has(name, 8);
    assert_eq!((judge::complaints(&replay), judge::disorder(&replay)), (Vec::new(), 0), "{what}");
    let seconds = (judge::pictures(&replay).len() as f64 / 25.0).min(judge::sound_s(&replay, 0));
    report_floor(
        &format!("Picture with sound that decodes of the first 8 s from {what}"),
        seconds,
        7.0,
        " s",
    );
    node.json(&format!("unpublish {name}"));
}

/// OBS asks its makers' servers for news, so it runs where there is no route to them.
fn obs() {
    let Some(mut lan) = Lan::new("OBS") else { return };
    let node = lan.started("--rtmp 127.0.0.1:1935");
    let url = text(&node.json("publish obs --from push")["push_url"]);
    let (server, key) = url.rsplit_once('/').unwrap();
    let files = [
        ("global.ini", "[General]\nFirstRun=true\nLastVersion=999999999\nEnableAutoUpdates=false\n[Basic]\nProfile=Untitled\nProfileDir=Untitled\nSceneCollection=Untitled\nSceneCollectionFile=Untitled\n".into()),
        ("basic/profiles/Untitled/basic.ini", "[General]\nName=Untitled\n[Video]\nBaseCX=320\nBaseCY=180\nOutputCX=320\nOutputCY=180\nFPSType=1\nFPSInt=25\n[SimpleOutput]\nVBitrate=500\n".into()),
        // With no scenes to load, it passes over `--startstreaming`.
        ("basic/scenes/Untitled.json", r#"{"name":"Untitled","current_scene":"Scene","sources":[{"id":"scene","name":"Scene","settings":{"items":[]}}]}"#.into()),
        ("basic/profiles/Untitled/service.json", serde_json::json!({"type": "rtmp_custom", "settings": {"server": server, "key": key}}).to_string()),
    ];
    for (name, text) in files {
        let path = node.path("obs-studio").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let start = |program: &str, arguments: &str| {
        let mut command = command(program, arguments);
        command
            .env("DISPLAY", ":77")
            .env("XDG_CONFIG_HOME", node.path(""))
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Lan::within(&node, || Process::spawn(&mut command))
    };
    let screen = start("Xvfb", ":77 -nolisten tcp -nolock -screen 0 800x600x24");
    sleep(Duration::from_secs(2));
    let obs = start("obs", "--multi --startstreaming");
    judge_channel(&node, "obs", "OBS, by RTMP");
    drop((obs, screen));
}

/// The recipes of the manual, with the real programs.
pub(crate) fn senders() {
    let (file, node) = (feed::tv(40, ""), Node::started(&format!("--rtmp {}", free_address())));
    let gstreamer = |muxer: &str| {
        let pipeline = format!(
            "-q videotestsrc is-live=true ! video/x-raw,width=320,height=180,framerate=25/1 ! x264enc key-int-max=50 tune=zerolatency ! h264parse ! queue ! m. \
             audiotestsrc is-live=true ! audioconvert ! avenc_aac ! aacparse ! queue ! {muxer}"
        );
        Process::spawn(&mut command("gst-launch-1.0", &pipeline))
    };
    for sink in ["rtmp2sink", "rtmpsink"] {
        let url = text(&node.json(&format!("publish {sink} --from push"))["push_url"]);
        let _sender = gstreamer(&format!("flvmux name=m streamable=true ! {sink} location={url}"));
        judge_channel(&node, sink, &format!("GStreamer's `{sink}`"));
    }
    let [srt, relayed, udp]: [SocketAddr; 3] = [(); 3].map(|()| free_address());
    node.json(&format!("publish srt --from srt://{srt}?mode=listener"));
    let sender = gstreamer(&format!(
        "mpegtsmux name=m alignment=7 ! srtsink uri=srt://{srt} localaddress=127.0.0.1"
    ));
    judge_channel(&node, "srt", "GStreamer's `srtsink`");
    drop(sender);

    node.json(&format!("publish relayed --from srt://{relayed}?mode=listener"));
    let relay = format!(
        "-q udp://{udp}?adapter={} srt://{relayed}?adapter=127.0.0.1&mode=caller",
        udp.ip()
    );
    let senders =
        [Process::spawn(&mut command("srt-live-transmit", &relay)), feed::broadcast(&file, udp)];
    judge_channel(&node, "relayed", "`srt-live-transmit`");
    drop(senders);

    let [rtsp, rtmp, hls] = [(); 3].map(|()| free_address());
    let config = format!(
        "rtsp: yes\nrtspAddress: {rtsp}\nrtspTransports: [tcp]\nrtmp: yes\nrtmpAddress: {rtmp}\nhls: yes\nhlsAddress: {hls}\npaths:\n  cam:\n"
    );
    let (_server, _sender) =
        (mediamtx::start(&node.path(""), &config), push(&file, &format!("rtmp://{rtmp}/cam")));
    let urls = [
        ("RTSP", format!("rtsp://{rtsp}/cam")),
        ("RTMP", format!("rtmp://{rtmp}/cam")),
        ("HLS", format!("http://{hls}/cam/index.m3u8")),
    ];
    urls.iter().for_each(|(name, url)| drop(node.json(&format!("publish {name} --from {url}"))));
    urls.iter().for_each(|(name, _)| judge_channel(&node, name, &format!("MediaMTX, by {name}")));
    obs();
}
