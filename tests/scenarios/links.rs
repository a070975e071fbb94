//! Slow lines, and members that gossip passes by.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
};

use hindcast_proto::exchange::{
    transfer::Tree,
    wire::{Answer, Chunk, Denial, Notice, Request, ask},
};
use hindcast_tests::{
    Process,
    cluster::{Node, text},
    feed, http, judge,
    namespaces::{Lan, Line},
    peer::Peer,
    player, wait_until,
};

use crate::ownership::{headers, id};

/// Three recorders that hold a file, and a viewer's node at the end of a line.
fn network(lan: &mut Lan, file: &std::path::Path, line: Line) -> ([Node; 3], Node) {
    let holders = [(); 3].map(|()| lan.started(""));
    let link = holders[0].import(file, "--ago 5m");
    holders[1..].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    holders[0].wait_until_settled(3);
    let viewer = lan.started_behind(line, "");
    viewer.json(&format!("join {link} --no-record"));
    (holders, viewer)
}

#[test]
fn a_slow_line_carries_each_byte_once_and_draws_on_every_holder() {
    let Some(mut lan) = Lan::new("wasted bytes") else { return };
    let (file, line) = (feed::heavy(22, 2000), Line { kbit: 4800, round_trip_ms: 20, loss: 0.0 });
    let (holders, viewer) = network(&mut lan, &file, line);
    let uploaded = || holders.each_ref().map(|node| node.count("uploaded_bytes"));
    let (sent, carried) = (uploaded(), Lan::traffic(&viewer)[1]);
    let replay = viewer.replay("news");
    let carried = Lan::traffic(&viewer)[1] - carried;
    judge::assert_same(&file, &replay);
    let played = replay.metadata().unwrap().len();
    assert!(played * 100 > carried * 80, "{played} bytes played of {carried}");
    assert!(uploaded().iter().zip(sent).all(|(after, before)| *after > before));
}

#[test]
fn on_a_slow_line_a_segment_plays_while_its_end_is_still_on_the_way() {
    let Some(mut lan) = Lan::new("segments as they come") else { return };
    let (file, line) = (feed::heavy(6, 2000), Line { kbit: 2400, ..Line::default() });
    let (_holders, viewer) = network(&mut lan, &file, line);
    let token = std::fs::read_to_string(viewer.path("data/token")).unwrap();
    let url = format!("{}/api/v1/channels/news/replay?from_start=true&early=true", viewer.http);
    let body = Lan::within(&viewer, || {
        http::send(http::client().get(&url).bearer_auth(token.trim()), usize::MAX).ok()
    });
    let (mut rest, mut video, mut passages) = (&body[..], Vec::new(), BTreeMap::new());
    while let Some(end) = rest.iter().position(|it| *it == b'\n') {
        let event: serde_json::Value = serde_json::from_slice(&rest[..end]).unwrap();
        let bytes;
        (bytes, rest) = rest[end + 1..].split_at(event["bytes"].as_u64().unwrap_or(0) as usize);
        video.extend_from_slice(bytes);
        if !bytes.is_empty() {
            *passages.entry(event["start_ms"].as_u64()).or_insert(0) += 1;
        }
    }
    assert!(video == std::fs::read(viewer.replay("news")).unwrap());
    // One that comes while the one before it is held up is whole by its turn.
    let in_pieces = passages.values().filter(|it| **it > 1).count();
    assert!(passages.len() == 3 && in_pieces >= 2, "{passages:?}");
}

#[test]
fn a_player_that_closes_takes_its_read_ahead_with_it() {
    let Some(mut lan) = Lan::new("a closed player") else { return };
    let (file, line) = (feed::heavy(20, 2000), Line { kbit: 1500, ..Line::default() });
    let (holders, viewer) = network(&mut lan, &file, line);
    let uploaded = || holders.iter().map(|node| node.count("uploaded_bytes")).sum::<u64>();
    let (before, start_s) = (uploaded(), viewer.channel()["oldest_ms"].as_u64().unwrap() / 1000);
    let (mut played, stream) = (0, format!("timeshift_abs-{start_s}.ts"));
    Lan::within(&viewer, || {
        player::play(&viewer, &stream, |_| {
            played += 188;
            played < 700_000
        })
    });
    // The last segments come only after all that was still on its way.
    viewer.json(&format!("replay news --at {} -o end.ts", start_s + 18));
    let ahead = uploaded() - before - played - viewer.path("end.ts").metadata().unwrap().len();
    assert!(ahead < 1_500_000, "{ahead} bytes were sent for nobody");
}

#[test]
fn a_line_that_is_slower_than_the_channel_is_named_and_a_download_still_ends() {
    let Some(mut lan) = Lan::new("a line too slow") else { return };
    let (file, line) = (feed::heavy(8, 2000), Line { kbit: 900, round_trip_ms: 150, loss: 0.005 });
    let (holders, viewer) = network(&mut lan, &file, line);
    let said = viewer.run("replay news --at start -o all.ts").ok().stderr;
    judge::assert_same(&file, viewer.path("all.ts"));
    let kbit = |before: &str| {
        let (_, rest) = said.split_once(before).unwrap_or_else(|| panic!("{said}"));
        rest.split(' ').next().unwrap().parse::<u32>().unwrap()
    };
    assert!(kbit("the link brings ") <= 1000 && kbit("the channel needs ") > 1500, "{said}");

    let other =
        holders[0].json(&format!("import other {} --ago 5m", feed::heavy(20, 2000).display()));
    let watch = format!("watch {} --at start --udp 127.0.0.1:9", other["link"].as_str().unwrap());
    let _watching = Process::spawn(viewer.command(&watch).stderr(std::process::Stdio::null()));
    Lan::within(&viewer, || {
        wait_until("`watch` to say so", || {
            viewer.api("watches", None).to_string().contains("the link brings")
        });
        wait_until("`status` to say so", || {
            viewer.json("status")["warnings"].to_string().contains("`other` comes more slowly")
        });
        let page = format!("/page/channels/{}", other["id"].as_str().unwrap());
        wait_until("the page to be told", || {
            String::from_utf8_lossy(&viewer.get(&page).ok()).contains("link_bit_rate")
        });
    });
}

/// A source of 2 Mbit/s, its feed, and a viewer's node at the end of a line.
fn on_air(lan: &mut Lan, kbit: u32) -> (Node, Process, Node) {
    let (source, line) = (lan.started(""), Line { kbit, ..Line::default() });
    let (viewer, file) = (lan.started_behind(line, ""), feed::heavy(100, 2000));
    viewer.json(&format!("join {} --no-record", source.publish("").1));
    let feed = Lan::broadcast(&source, &file);
    wait_until("video", || viewer.channel()["newest_ms"].is_u64());
    (source, feed, viewer)
}

/// Runs `play`, which returns the bytes that it played, on a line slower than the channel.
fn assert_spends_the_line_well(viewer: &Node, play: impl FnOnce() -> u64 + Send) {
    let before = Lan::traffic(viewer)[1];
    let played = Lan::within(viewer, play);
    let carried = Lan::traffic(viewer)[1] - before;
    assert!(played * 100 > carried * 60, "{played} bytes played of {carried}");
}

/// Fetches the first segment of a playlist that is not among `played`, and returns its size.
fn play_next(viewer: &Node, list: &str, played: &mut BTreeSet<String>) -> u64 {
    let get = |file: &str| viewer.get(&format!("/channels/news/{file}")).ok();
    let playlist = String::from_utf8(get(list)).unwrap();
    let next = playlist.lines().find(|it| !it.starts_with('#') && played.insert(it.to_string()));
    next.map_or(0, |file| get(file).len() as u64)
}

fn play_hls(viewer: &Node, list: &str, played: &mut BTreeSet<String>) -> u64 {
    let mut bytes = 0;
    wait_until("the video", || {
        bytes += play_next(viewer, list, played);
        bytes > 4_000_000
    });
    bytes
}

#[test]
fn a_live_viewer_who_falls_behind_spends_the_line_on_what_plays_next() {
    let Some(mut lan) = Lan::new("live on a line too slow") else { return };
    let (_source, _feed, viewer) = on_air(&mut lan, 1200);
    assert_spends_the_line_well(&viewer, || {
        let mut played = 0;
        player::play(&viewer, "mpegts", |_| {
            played += 188;
            played < 4_000_000
        });
        played
    });
}

#[test]
fn an_hls_player_that_falls_behind_spends_the_line_on_what_plays_next() {
    let Some(mut lan) = Lan::new("HLS on a line too slow") else { return };
    let (_source, _feed, viewer) = on_air(&mut lan, 1200);
    assert_spends_the_line_well(&viewer, || play_hls(&viewer, "live.m3u8", &mut BTreeSet::new()));
}

#[test]
fn a_line_that_slows_under_an_hls_player_is_spent_on_what_plays_next_and_named() {
    let Some(mut lan) = Lan::new("a line that slows") else { return };
    let ((_source, _feed, viewer), mut played) = (on_air(&mut lan, 4800), BTreeSet::new());
    Lan::within(&viewer, || {
        wait_until("live parts", || {
            play_next(&viewer, "ll.m3u8", &mut played) == 0
                && played.len() > 3
                && viewer.channel()["relay"].is_object()
        });
    });
    lan.limit_download(&viewer, 1200);
    assert_spends_the_line_well(&viewer, || play_hls(&viewer, "ll.m3u8", &mut played));
    Lan::within(&viewer, || {
        wait_until("the link's rate to be named", || {
            play_next(&viewer, "ll.m3u8", &mut played);
            let rate = viewer.channel()["slow_link"]["link_bit_rate"].as_u64();
            rate.is_some_and(|it| (800_000..1_300_000).contains(&it))
        });
    });
}

#[test]
fn a_slow_download_that_is_interrupted_keeps_what_has_come() {
    let (holder, viewer) = (Node::started("--max-upload 100kbit"), Node::new(""));
    let link = holder.import(&feed::heavy(200, 200), "--ago 10m");
    let mut replay = viewer.command(&format!("replay {link} --at start -o clip.mp4"));
    let mut replay = Process::spawn(replay.stderr(std::process::Stdio::null()));
    wait_until("some of the video", || {
        let mut all = std::fs::read_dir(viewer.path("")).unwrap().map(|it| it.unwrap().path());
        let draft =
            all.find(|it| it.file_name().unwrap().to_string_lossy().starts_with(".hindcast-"));
        draft.is_some_and(|it| it.join("0").metadata().is_ok_and(|it| it.len() > 0))
    });
    replay.signal(rustix::process::Signal::INT);
    assert_eq!(replay.wait(), Some(1));
    assert!(judge::pictures(viewer.path("clip.mp4")).len() >= 10);
}

#[test]
fn a_holder_that_sends_a_wrong_range_is_dropped() {
    let (mut source, viewer) = (Node::started(""), Node::started(""));
    let link = source.import(&feed::heavy(8, 2000), "--ago 5m");
    viewer.json(&format!("join {link} --no-record"));
    let (liar, asked) = (Peer::start(), Arc::new(Mutex::new(0)));
    liar.enter(&source);
    let key = text(&source.json("slices news")[0]["key"]).parse().unwrap();
    let count = asked.clone();
    liar.answer_with(move |request| {
        let Request::Range(ask::Range { piece, span, .. }) = request else {
            return Some(Err(Denial::NotFound));
        };
        let other = vec![0x47; piece.size as usize];
        *count.lock().unwrap() += usize::from(span.len() < other.len());
        let (siblings, video) = (Tree::of(&other).siblings(&span)?, vec![0x47; span.len()].into());
        Some(Ok(Answer::Range(Chunk { siblings, held_ms: 0, give_way: false, video })))
    });
    source.stop();
    liar.enter(&viewer);
    liar.provide(key);
    wait_until("the liar to be dropped", || {
        viewer.run("replay news --at start --for 1s -o some.ts");
        viewer.log().contains("dropping a peer that sent a segment that fails its hash")
    });
    assert!(*asked.lock().unwrap() > 0 && !viewer.path("some.ts").exists());
}

#[test]
fn libp2ps_own_quic_is_understood() {
    let (node, peer) = (Node::started(""), Peer::start());
    node.import(&feed::tv(6, ""), "--ago 1m");
    peer.hold(peer.pass(&node.link()));
    peer.connect_at(
        &node,
        &format!("/ip4/{}/udp/{}/quic-v1", node.address.ip(), node.address.port()),
    );
    assert!(headers(&peer, &node).len() > 2);
}

#[test]
fn a_member_with_one_peer_is_told_of_every_header() {
    let (source, member) = (Node::started(""), Node::started(""));
    let (port, link) = source.publish("");
    member.json(&format!("join {link} --no-record"));
    // It does not reach the source.
    let peer = Peer::start();
    peer.enter(&member);
    peer.publish(&member, id(&source), Vec::new());
    let _sender = feed::broadcast(&feed::tv(50, ""), port);
    wait_until("three headers in a row", || {
        let number = |notice| if let Notice::Header(it) = notice { Some(it.seq) } else { None };
        let numbers: BTreeSet<u64> = peer.notices().into_iter().filter_map(number).collect();
        numbers.iter().any(|it| numbers.contains(&(it + 1)) && numbers.contains(&(it + 2)))
    });
}
