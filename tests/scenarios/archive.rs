//! Long windows: summaries in place of headers, packs, and short playlists.

use std::{fs, path::PathBuf};

use hindcast_proto::{
    basics::id::{ChannelId, Hash},
    exchange::wire::{Answer, Request, ask},
    records::{
        ledger::Outline,
        timeline::{Difference, Digest},
    },
};
use hindcast_tests::{
    cluster::{Node, list, recorders, text},
    feed::{self, Sender},
    judge::{self, Playlist},
    now_s,
    peer::Peer,
    wait_until,
};

const DAY_S: u64 = 86_400;

/// Ten minutes of video on each of three days, the last of them just now, in slices of two minutes.
/// Returns the file, and the start of each.
fn three_days(source: &Node, options: &str) -> (PathBuf, [u64; 3]) {
    let (file, now_s) = (feed::long(600), now_s() / 120 * 120);
    let starts = [now_s - 10 * DAY_S, now_s - 5 * DAY_S, now_s - 720];
    for start_s in starts {
        source.import(&file, &format!("--at {start_s} --slice 2m {options}"));
    }
    (file, starts)
}

fn stretch(node: &Node, channel: &str, start_s: u64) -> PathBuf {
    node.json(&format!("replay {channel} --at {start_s} --for 10m -o {start_s}.ts"));
    node.path(&format!("{start_s}.ts"))
}

fn playlist(node: &Node, file: &str) -> Playlist {
    Playlist::fetch(&format!("{}/channels/news/{file}", node.http))
}

fn id(node: &Node) -> ChannelId {
    text(&node.channel()["id"]).parse().unwrap()
}

#[test]
fn old_slices_rest_and_play_from_a_link_after_a_restart_and_once_their_source_is_gone() {
    let mut source = Node::started("");
    let (file, starts) = three_days(&source, "--window 30d --replicas 2");
    source.wait_until_resting(10);
    source.kill();
    source.start();
    judge::assert_same(&file, stretch(&Node::new(""), &source.link(), starts[1]));

    let others = recorders(3, &source.link(), "--payloads files --grace 6s --settle 0s");
    others[0].wait_until_settled(4);
    drop(source);
    let viewer = Node::started("");
    viewer.json(&format!("join {} --no-record", others[0].link()));
    assert_eq!(viewer.channel()["oldest_ms"], starts[0] * 1000);
    assert!(judge::video(viewer.replay("news")) == [&file; 3].map(judge::video).concat());
    let archive = playlist(&viewer, &format!("archive-{}-600.m3u8", starts[0]));
    assert_eq!(archive.entries.len(), 300);
    viewer.get(&format!("/channels/news/{}", archive.entries[200].url)).ok();
    others[0].wait_until_settled(3);
}

#[test]
fn a_channel_of_old_video_alone_restarts_with_no_word_of_damage() {
    let mut source = Node::started("");
    source.import(&feed::long(60), "--ago 10d --window 30d --replicas 1");
    source.kill();
    source.start();
    assert_eq!(source.status()["warnings"], serde_json::json!([]));
}

#[test]
fn a_peer_gets_summaries_of_old_slices_and_their_headers_only_on_request() {
    let source = Node::started("");
    let (_, starts) = three_days(&source, "--window 14d");
    source.wait_until_resting(10);
    let (channel, span, digest) =
        (id(&source), starts[0] * 1000..(starts[0] + 120) * 1000, Digest::default());
    let new = Peer::start();
    new.enter(&source);
    let none = new.ask(&source.id, &Request::Compare(ask::Compare { channel, span, digest }));
    assert_eq!(none, Some(Ok(Answer::Compare(Difference::Headers(Vec::new())))));
    let request =
        Request::Headers(ask::Headers { channel, slice_ms: starts[0] * 1000, may_ask: false });
    let Some(Ok(Answer::Headers(all))) = new.ask(&source.id, &request) else {
        panic!("no headers")
    };
    assert_eq!(all.len(), 60);
    let Some(Ok(Answer::Outline(Outline::Summaries(summaries)))) =
        new.ask(&source.id, &Request::Outline(ask::Outline { channel, span: 0..u64::MAX, digest }))
    else {
        panic!("no summaries")
    };
    assert!(summaries.len() == 10 && summaries[0].is_of(all.iter()));
}

#[test]
fn a_widened_channel_keeps_its_slices_and_takes_video_of_months_ago() {
    let (file, source) = (feed::long(600), Node::started(""));
    let recorder = recorders(1, &source.import(&file, "--ago 20m"), "").remove(0);
    recorder.wait_until_settled(2);
    let (before, old_s) = (list(&source.json("slices news")), now_s() - 300 * DAY_S);
    source.import(&file, &format!("--at {old_s} --window 400d"));
    wait_until("the wider window", || recorder.channel()["slice_ms"] == 3_600_000);
    wait_until("both copies", || recorder.count("stored_bytes") == source.count("stored_bytes"));
    assert!(list(&recorder.json("slices news")).ends_with(&before));
    // A configuration still names the length that the channel began with.
    source.publish("--window 400d --slice 30s");
    source.run("publish news --from udp://127.0.0.1:1 --window 401d").says(1, &["400d"]);
    drop(source);
    judge::assert_same(&file, stretch(&recorder, "news", old_s));
}

#[test]
fn an_import_into_an_old_slice_that_is_at_rest_reaches_every_holder() {
    let (file, source, start_s) =
        (feed::long(60), Node::started(""), (now_s() - DAY_S) / 1800 * 1800);
    source.import(&file, &format!("--at {start_s} --window 90d"));
    let mut recorder = recorders(1, &source.import(&file, "--ago 2m"), "").remove(0);
    recorder.wait_until_resting(1);
    source
        .run(&format!("import news {} --at {}", file.display(), start_s + 30))
        .says(1, &["overlap"]);
    let (first, other) = (recorder.slice_folders().remove(0), feed::long(120));
    source.import(&other, &format!("--at {}", start_s + 600));
    wait_until("the slice to rest under another summary", || {
        let folder = recorder.slice_folders().remove(0);
        folder != first && folder.extension().is_some()
    });
    recorder.wait_until_settled(2);
    drop(source);
    recorder.kill();
    recorder.start();
    assert!(
        judge::video(recorder.replay("news")) == [&file, &other, &file].map(judge::video).concat()
    );
}

#[test]
fn a_mistyped_window_sets_resting_slices_aside_and_the_right_one_brings_them_back() {
    let mut source = Node::started("");
    let (file, starts) = three_days(&source, "--window 30d");
    source.wait_until_resting(10);
    source.publish("--window 30m");
    assert!(source.count("set_aside_bytes") > source.count("stored_bytes") / 2);
    source.stop();
    source.start();
    source.publish("--window 30d");
    judge::assert_same(&file, stretch(&source, "news", starts[0]));
}

#[test]
fn old_video_whose_holders_are_gone_is_missing_and_not_off_air() {
    let source = Node::started("");
    let (_, starts) = three_days(&source, "--window 30d");
    source.wait_until_resting(10);
    let viewer = Node::started("");
    viewer.json(&format!("join {} --no-record", source.link()));
    assert_eq!(viewer.holders().len(), 15);
    drop(source);
    assert_eq!(viewer.get(&format!("/channels/news/archive-{}-60.m3u8", starts[1])).status, 503);
    let replay = viewer.run(&format!("replay news --at {} --for 1m -o lost.ts", starts[1]));
    assert!(replay.code != Some(0) && replay.stderr.contains("no peer"), "{replay:?}");
}

#[test]
fn playlists_and_lists_stay_short_in_a_long_window() {
    let source = Node::started("--payloads files");
    source.import(&feed::hours(6, 10), "--ago 361m --window 15d --slice 30s");
    let [live, rewind, index] =
        ["live.m3u8", "rewind-3600.m3u8", "index.m3u8"].map(|it| playlist(&source, it));
    assert!((3..10).contains(&live.entries.len()), "{}", live.entries.len());
    assert!(
        (340..=360).contains(&rewind.entries.len()) && (700..=720).contains(&index.entries.len())
    );
    for other in [&rewind, &index] {
        assert_eq!(
            live.entries.last().map(|it| (&it.url, it.sequence)),
            other.entries.last().map(|it| (&it.url, it.sequence))
        );
    }
    assert!(playlist(&source, "live-timeshift_rel-20000.m3u8").entries.len() < 10);
    let (rows, all) = (list(&source.json("slices news")), list(&source.json("slices news --all")));
    assert!(rows.len() <= 600 && all.len() >= 720);
    assert_eq!(rows.iter().map(|it| it["count"].as_u64().unwrap()).sum::<u64>(), all.len() as u64);
}

#[test]
fn live_video_is_sealed_into_packs_and_plays_as_before() {
    let (file, mut source) = (feed::tv(6, ""), Node::started("--seal-after 1s"));
    let (port, _) = source.publish("--slice 2s");
    Sender::new(&file).send(&[port]);
    let before = fs::read(source.replay_once_it_has("news", 6)).unwrap();
    let is_sealed = |folder: &PathBuf| folder.join("pack").exists() && !folder.join("db").exists();
    wait_until("the packs", || source.slice_folders().iter().all(is_sealed));
    source.kill();
    source.start();
    assert_eq!(Hash::of(&fs::read(source.replay("news")).unwrap()), Hash::of(&before));
}

#[test]
fn a_damaged_pack_is_found_by_the_scrub_and_mended_from_another_copy() {
    let source = Node::started("");
    let (file, starts) = three_days(&source, "--window 30d");
    let recorder = recorders(1, &source.link(), "--scrub 1s").remove(0);
    recorder.wait_until_settled(2);
    recorder.wait_until_resting(10);
    let pack = recorder.slice_folders()[1].join("pack");
    let mut bytes = fs::read(&pack).unwrap();
    bytes[50_000..60_000].fill(0);
    fs::write(&pack, bytes).unwrap();
    recorder.wait_for_log("fetching it again");
    recorder.wait_until_resting(10);
    drop(source);
    judge::assert_same(&file, stretch(&recorder, "news", starts[0]));
}
