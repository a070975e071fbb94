//! Live video passes from member to member, in parts, while its segment is still being cut.

use std::{fs::File, io::Read};

use hindcast_proto::{
    basics::signed::SecretKey,
    exchange::{
        live::Writer,
        wire::{Answer, Denial, Request},
    },
};
use hindcast_tests::{
    Process,
    cluster::Node,
    feed::{self, Sender},
    http, judge,
    peer::Peer,
    wait_for, wait_until,
};
use reqwest::Method;

use crate::ownership::{headers, id};

/// Follows `news` from its start into `live.ts`.
fn follow(viewer: &Node) -> Process {
    wait_until("a first segment", || viewer.recorded_ms() > 0);
    let file = File::create(viewer.path("live.ts")).unwrap();
    Process::spawn(viewer.command("replay news --at start -o -").stdout(file))
}

fn viewer_of(link: &str, options: &str) -> Node {
    let viewer = Node::started(options);
    viewer.json(&format!("join {link} --no-record"));
    viewer
}

fn followed_bytes(viewer: &Node) -> u64 {
    viewer.path("live.ts").metadata().unwrap().len()
}

#[test]
fn the_audience_carries_itself_and_outlives_a_member_in_the_middle() {
    let (file, source) = (feed::tv(40, ""), Node::started(""));
    let (port, link) = source.publish("");
    let mut viewers: Vec<Node> = (0..9).map(|_| viewer_of(&link, "")).collect();
    let _players = std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&file).send(&[port]));
        let players: Vec<Process> = viewers.iter().map(follow).collect();
        let is_middle = |it: &Node| it.channel()["relay"]["followers"].as_u64() > Some(0);
        let middle = wait_for("a viewer with followers", || viewers.iter().position(is_middle));
        viewers.remove(middle).kill();
        players
    });
    wait_until("all of the feed", || source.recorded_ms() > 39_900);
    let (size, uploaded) = (source.count("stored_bytes"), source.count("uploaded_bytes"));
    for viewer in &viewers {
        wait_until("a viewer to have it all", || followed_bytes(viewer) >= size);
        judge::assert_same(&file, viewer.path("live.ts"));
    }
    // It is about three copies. On a busy machine, a viewer whose neighbour is late asks the source.
    assert!(uploaded < 6 * size, "the source sent {uploaded} bytes of {size}");
}

#[test]
fn a_viewer_has_video_that_the_source_has_not_finished_cutting() {
    let (file, source) = (feed::tv(24, "-g 100"), Node::started(""));
    let (port, link) = source.publish("");
    let viewer = viewer_of(&link, "");
    let _player = std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&file).send(&[port]));
        let player = follow(&viewer);
        wait_until("early video", || followed_bytes(&viewer) > source.count("stored_bytes"));
        player
    });
    wait_until("all of the feed", || source.recorded_ms() > 23_900);
    wait_until("the rest", || followed_bytes(&viewer) >= source.count("stored_bytes"));
    judge::assert_same(&file, viewer.path("live.ts"));
    assert_eq!(judge::complaints(viewer.path("live.ts")), [""; 0]);
}

/// Puts a bare peer on a viewer's roster, so that the viewer asks it first for live parts.
fn enlist(peer: &Peer, viewer: &Node) {
    peer.enter(viewer);
    peer.enlist(viewer, id(viewer));
    wait_until("a second recorder", || viewer.channel()["recorders"] == 2);
}

#[test]
fn a_forged_part_reaches_no_player() {
    let (file, source, forger) = (feed::tv(20, ""), Node::started(""), Peer::start());
    let (port, link) = source.publish("");
    let viewer = viewer_of(&link, "--grace 5m");
    enlist(&forger, &viewer);
    let _player = std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&file).send(&[port]));
        wait_until("a first segment", || viewer.recorded_ms() > 0);
        let header = headers(&forger, &viewer).pop().unwrap();
        let mut writer = Writer::new(SecretKey::from_seed([9; 32]), id(&viewer), header.term);
        let parts = writer.close(&header, &vec![0x47; 188].into());
        forger.answer_with(move |request| match request {
            Request::Follow(_) => Some(Ok(Answer::Follow((1, parts.clone())))),
            _ => Some(Err(Denial::NotFound)),
        });
        follow(&viewer)
    });
    viewer.wait_for_log("dropping a peer that sent a forged part");
    wait_until("all of the feed", || source.recorded_ms() > 19_900);
    wait_until("the rest", || followed_bytes(&viewer) >= source.count("stored_bytes"));
    judge::assert_same(&file, viewer.path("live.ts"));
}

#[test]
fn a_playlist_is_compressed_for_those_who_ask_and_follows_its_timeline() {
    let node = Node::started("");
    let url = format!("{}/channels/news/index.m3u8", node.http);
    for (ago, entries) in [("10m", 60), ("5m", 120)] {
        node.import(&feed::long(120), &format!("--ago {ago}"));
        let get =
            |coding| http::request(Method::GET, &url, &[("accept-encoding", coding)], 1 << 30);
        let (plain, packed, mut text) = (get("gzip;q=0").ok(), get("br, gzip"), String::new());
        assert_eq!(packed.headers["content-encoding"], "gzip");
        flate2::read::GzDecoder::new(&packed.body[..]).read_to_string(&mut text).unwrap();
        assert!(text.as_bytes() == plain && packed.body.len() < plain.len() / 2);
        assert_eq!(text.matches("#EXTINF").count(), entries);
    }
}
