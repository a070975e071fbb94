//! A live feed goes in at one node and comes out at another.

use std::fs::{self, File};

use hindcast_tests::{
    Process,
    cluster::{Node, recorders, text},
    feed::{self, Sender},
    http,
    judge::{self, Playlist},
    wait_until,
};

#[test]
fn a_udp_feed_comes_back_unchanged_from_another_node() {
    let (file, source) = (feed::tv(20, ""), Node::started(""));
    let (port, link) = source.publish("--slice 4s --replicas 2");
    let recorders = recorders(3, &link, "");
    let viewer = Node::started("");
    viewer.json(&format!("join {link} --no-record"));
    let base = format!("{}/channels/news", viewer.http);

    let followed = std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&file).at_speed(2.0).send(&[port]));
        wait_until("the channel to be live", || viewer.channel()["live"] == true);
        http::request(reqwest::Method::GET, &format!("{base}/mpegts"), &[], 250_000).ok()
    });
    // The last segment is closed by silence alone.
    wait_until("all of the feed", || viewer.recorded_ms() > 19_900);

    let replay = viewer.replay("news");
    judge::assert_same(&file, &replay);
    assert_eq!(judge::complaints(&replay), [""; 0]);
    fs::write(viewer.path("live.ts"), followed).unwrap();
    let live = judge::video(viewer.path("live.ts"));
    assert!(
        live.len() >= 100
            && judge::position(&live[..live.len() - 1], &judge::video(&file)).is_some()
    );

    let start_s = viewer.channel()["oldest_ms"].as_u64().unwrap() / 1000;
    wait_until("the channel to go off air", || viewer.channel()["live"] == false);
    judge::assert_same(&file, format!("{base}/archive-{start_s}-60.m3u8"));
    assert!(
        http::get(&format!("{base}/archive-{start_s}-20.ts")).ok() == fs::read(&replay).unwrap()
    );

    let (playlist, mut joined) = (Playlist::fetch(&format!("{base}/index.m3u8")), Vec::new());
    assert_eq!(
        playlist,
        Playlist::fetch(&format!("{}/channels/news/index.m3u8", recorders[0].http))
    );
    for entry in &playlist.entries {
        let url = format!("{base}/{}", entry.url);
        assert_eq!(judge::complaints(&url), [""; 0], "{url} on its own");
        joined.extend(http::get(&url).ok());
    }
    assert!(!playlist.is_finite && joined == fs::read(&replay).unwrap());

    assert_eq!(viewer.count("stored_bytes"), 0);
    assert!(source.log().contains("recorded") && source.log().contains("served to"));
    assert!(["received from", "following"].iter().any(|words| viewer.log().contains(words)));
}

#[test]
fn standard_input_and_a_file_are_feeds_too() {
    let (file, node) = (feed::tv(6, ""), Node::started(""));
    let mut piped = node.command("publish piped --from -");
    hindcast_tests::Outcome::of(piped.stdin(File::open(&file).unwrap())).ok();
    judge::assert_same(&file, node.replay("piped"));

    node.json(&format!("publish played --from {}", file.display()));
    wait_until("the file to end", || node.status()["channels"][1]["feed"]["state"] == "ended");
    judge::assert_same(&file, node.replay("played"));
}

#[test]
fn with_no_node_running_publish_and_join_become_one_and_replay_needs_only_the_link() {
    let (file, mut source, mut recorder) = (feed::tv(6, ""), Node::new(""), Node::new(""));
    let link = text(
        &source.start_with(&format!(
            "publish news --from {} {}",
            file.display(),
            source.listen_options()
        ))["link"],
    );
    recorder.start_with(&format!("join {link} {}", recorder.listen_options()));
    wait_until("the file to end", || recorder.recorded_ms() > 5900);
    judge::assert_same(&file, Node::new("").replay(&link));
}

#[test]
fn a_replay_to_standard_output_follows_live_across_a_time_off_air() {
    let (file, node) = (feed::tv(6, ""), Node::started(""));
    node.import(&file, "--ago 1m");
    let mut follow = node.command("replay news --at start -o -");
    let _follower = Process::spawn(
        follow
            .stdout(File::create(node.path("a.ts")).unwrap())
            .stderr(File::create(node.path("notes")).unwrap()),
    );
    let (port, _) = node.publish("");
    Sender::new(&file).at_speed(4.0).send(&[port]);
    let twice = [judge::video(&file), judge::video(&file)].concat();
    wait_until("both parts", || judge::video(node.path("a.ts")) == twice);
    assert!(
        fs::read_to_string(node.path("notes")).unwrap().contains("The source was off air from")
    );
    assert!(!judge::complaints(node.path("a.ts")).iter().any(|line| line.contains("Continuity")));

    node.json("unpublish news");
    assert!(node.channel()["feed"].is_null());
    let summary = node.run("replay news --at start -o b.ts --json").says(0, &["off air"]).json();
    assert_eq!(
        (summary["off_air"].as_array().unwrap().len(), judge::video(node.path("b.ts"))),
        (1, twice)
    );
}

#[test]
fn many_clients_of_one_node_share_each_fetch() {
    let (file, source, viewer) = (feed::tv(20, ""), Node::started(""), Node::started(""));
    viewer.json(&format!("join {} --no-record", source.import(&file, "--ago 1m")));
    let url = format!("{}/channels/news/archive-0-9999999999.ts", viewer.http);
    let bodies: Vec<Vec<u8>> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..40).map(|_| scope.spawn(|| http::get(&url).ok())).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    let whole = fs::read(source.replay("news")).unwrap();
    assert!(bodies.iter().all(|body| *body == whole));
    assert_eq!(viewer.count("downloaded_bytes"), whole.len() as u64);
}
