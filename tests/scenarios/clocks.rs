//! System clocks that are wrong, or that step. libfaketime shifts them for one process.

use std::{fs, path::PathBuf};

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, list, recorders},
    command,
    faults::{Fault, Faults},
    feed::{self, Sender},
    judge, now_s, wait_until,
};

fn set_clock(node: &Node, offset: &str) {
    fs::write(node.path("offset.new"), offset).unwrap();
    fs::rename(node.path("offset.new"), node.path("offset")).unwrap();
}

fn with_clock(offset: &str) -> Node {
    let mut node = Node::new("");
    shift(&mut node, offset);
    node.start();
    node
}

/// For the node once it starts, and for its commands.
pub(crate) fn shift(node: &mut Node, offset: &str) {
    // The wrapper fails if a killed process with its id has left a semaphore behind.
    let ask = || Outcome::of(&mut command("faketime", "-m -f +0 printenv LD_PRELOAD"));
    let library =
        hindcast_tests::wait_for("faketime", || Some(ask()).filter(|it| it.code == Some(0))).stdout;
    set_clock(node, offset);
    let file = node.path("offset").display().to_string();
    let variables = [
        ("LD_PRELOAD", library.trim()),
        ("FAKETIME_TIMESTAMP_FILE", &file),
        ("FAKETIME_NO_CACHE", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    node.environment = variables.map(|(name, value)| (name.into(), value.into())).into();
}

fn warns_of(node: &Node, words: &str) -> bool {
    node.channel()["warnings"].to_string().contains(words)
}

#[test]
fn a_machine_whose_clock_says_1970_can_dial_and_be_dialled() {
    let (file, source) = (feed::tv(6, ""), Node::started(""));
    let link = source.import(&file, "--ago 1m");
    let lost = with_clock(&format!("-{}", now_s() - 86_400));
    lost.json(&format!("join {link} --no-record"));
    judge::assert_same(&file, lost.replay("news"));
    let other = Node::started(&format!("--peer {} --allow-peer {}", lost.multiaddr(), lost.id));
    other.wait_for_log(&format!(" connected peer={}", lost.id));
}

#[test]
fn steps_in_the_clock_of_the_source_lose_and_reorder_nothing() {
    let (file, source) = (feed::tv(20, ""), with_clock("+0"));
    let ((port, _), sender) = (source.publish("--window 5m"), Sender::new(&file));
    std::thread::scope(|scope| {
        scope.spawn(|| sender.send(&[port]));
        for (after_ms, offset, warning) in [(3000, "-1h", "ahead of"), (9000, "+1h", "behind")] {
            wait_until("more of the feed", || source.recorded_ms() > after_ms);
            set_clock(&source, offset);
            wait_until("the step to be noticed", || warns_of(&source, warning));
        }
    });
    wait_until("all of the feed", || source.recorded_ms() > 19_900);
    judge::assert_same(&file, source.replay("news"));
    assert_eq!(source.playlist().breaks(), 0);
    assert!(source.channel()["newest_ms"].as_u64().unwrap() / 1000 <= now_s() + 1);
}

#[test]
fn nodes_whose_clocks_are_ten_minutes_off_record_keep_and_replay() {
    let (file, source) = (feed::long(120), Node::started(""));
    let link = source.import(&file, "--ago 150s --window 8m --slice 10s");
    let mut nodes = ["+10m", "-10m"].map(with_clock);
    nodes.iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    source.wait_until_settled(3);
    drop(source);
    for (node, warning) in nodes.iter_mut().zip(["behind", "ahead of"]) {
        assert!(warns_of(node, warning));
        node.kill();
    }
    for node in &mut nodes {
        node.start();
        judge::assert_same(&file, node.replay("news"));
        node.json("replay news --ago 140s -o part.ts");
    }
}

/// How far a node's idea of the channel's time is ahead of the true time, in seconds.
fn error_s(node: &Node) -> i64 {
    node.channel()["now_ms"].as_i64().unwrap() / 1000 - now_s() as i64
}

/// Waits until a node has the right time, and plays all of some files from the past, in order.
#[track_caller]
fn wait_until_right(node: &Node, files: &[PathBuf]) {
    let all: Vec<String> = files.iter().flat_map(judge::video).collect();
    wait_until("the right time, and all the video before it", || {
        let is_past =
            node.channel()["newest_ms"].as_u64().is_some_and(|it| it / 1000 <= now_s() + 5);
        error_s(node).abs() <= 3 && is_past && node.pictures() == all
    });
}

/// Sends a file in real time, and waits until the source has recorded its last picture.
fn record(source: &Node, file: &PathBuf) {
    Sender::new(file).send(&[source.feed_address()]);
    let last = judge::video(file).pop();
    wait_until("the end of the feed", || source.pictures().pop() == last);
}

#[test]
fn a_source_that_boots_years_ahead_before_its_recorders_is_put_right_by_them() {
    let (files, mut source) =
        ([feed::long(20), feed::tv(6, ""), feed::tv(6, "-vf hflip")], with_clock("+0"));
    let mut others = recorders(2, &source.import(&files[0], "--ago 10m --slice 4s"), "");
    source.publish("");
    source.wait_until_settled(3);
    others.iter_mut().chain([&mut source]).for_each(Node::kill);
    set_clock(&source, "+3y");
    source.start();
    record(&source, &files[1]);
    assert!(error_s(&source) > 90_000_000 && source.count("set_aside_bytes") > 0);

    others.iter_mut().for_each(Node::start);
    wait_until_right(&others[0], &files[..2]);
    record(&source, &files[2]);
    others.iter().chain([&source]).for_each(|node| wait_until_right(node, &files));
    wait_until("the misdated copy to go", || source.count("set_aside_bytes") == 0);
}

#[test]
fn a_lone_source_that_booted_ahead_follows_its_clock_once_that_is_right() {
    for is_restarted in [false, true] {
        let (files, mut source) = ([feed::long(20), feed::tv(6, "")], with_clock("+0"));
        source.import(&files[0], "--ago 10m --slice 4s");
        source.publish("");
        source.kill();
        set_clock(&source, "+3h");
        source.start();
        record(&source, &files[1]);
        if is_restarted {
            source.kill();
        }
        set_clock(&source, "+0");
        if is_restarted {
            source.start();
        }
        wait_until_right(&source, &files);
    }
}

#[test]
fn a_channel_that_was_made_at_a_wrong_time_is_mended_by_a_reset() {
    for (offset, way) in [("+3h", "back"), ("-5y", "forward")] {
        let (files, source) = ([feed::tv(6, ""), feed::tv(6, "-vf hflip")], with_clock(offset));
        let (recorder, standby) =
            (recorders(1, &source.publish("--slice 4s").1, "").remove(0), Node::started(""));
        record(&source, &files[0]);
        recorder.wait_until_settled(2);
        let members = list(&recorder.json("clock news")["members"]);
        let agreeing: Vec<_> = members.iter().filter(|it| it["agrees"] == true).collect();
        assert!(
            members.len() == 2 && agreeing.len() == 1 && agreeing[0]["peer_id"] == source.id,
            "{members:?}"
        );
        recorder.run("clock news --reset").says(1, &["no source"]);

        // On a standby, whose clock is right while that of the leader stays wrong.
        source.json(&format!("key export news -o {}", standby.path("key").display()));
        standby.publish("--key key");
        assert!(standby.run("clock news --reset").ok().stdout.contains(way));
        wait_until_right(&source, &files[..1]);
        record(&source, &files[1]);
        [&recorder, &standby].iter().for_each(|node| wait_until_right(node, &files));
    }
}

#[test]
fn a_live_viewer_gets_each_frame_once_across_a_reset() {
    let (file, mut source) = (feed::tv(16, ""), Node::new(""));
    let faults = Faults::new(&source.path(""));
    faults.set(Fault::Clock, 3 * 3600);
    source.start_faulty(&faults);
    let (port, seen) = (source.publish("").0, source.path("seen.ts"));
    let has = |bytes: u64| std::fs::metadata(&seen).is_ok_and(|it| it.len() > bytes);
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| Sender::new(&file).send(&[port]));
        wait_until("some video", || source.recorded_ms() > 1000);
        let mut replay = source.command("replay news --at start -o -");
        let _viewer = Process::spawn(replay.stdout(std::fs::File::create(&seen).unwrap()));
        wait_until("the viewer", || has(0) && source.recorded_ms() > 5000);
        faults.set(Fault::Clock, 0);
        source.json("clock news --reset");
        sender.join().unwrap();
        let all = judge::video(&file);
        wait_until("the last frame", || judge::video(&seen).last() == all.last());
        assert_eq!(judge::video(&seen), all);
    });
}

#[test]
fn a_burst_that_comes_while_a_restarted_source_listens_is_kept_whole() {
    let (files, mut source) = ([feed::tv(4, ""), feed::long(100)], Node::started(""));
    let port = source.publish("").0;
    record(&source, &files[0]);
    source.stop();
    source.start();
    Sender::new(&files[1]).at_speed(100.0).send(&[port]);
    let all = files.map(judge::video).concat();
    wait_until("all of it", || source.pictures() == all);
}

#[test]
fn a_burst_that_comes_after_another_source_has_stopped_is_kept_whole() {
    let files = [feed::tv(4, ""), feed::long(100)];
    let (mut leader, standby) = (Node::started(""), Node::started(""));
    leader.publish("");
    leader.json(&format!("key export news -o {}", standby.path("key").display()));
    let port = standby.publish("--key key").0;
    record(&leader, &files[0]);
    standby.wait_until_settled(2);
    leader.kill();
    let stopped_s = now_s();
    wait_until("the channel to be off air", || now_s() > stopped_s + 7);
    Sender::new(&files[1]).at_speed(100.0).send(&[port]);
    let all = files.map(judge::video).concat();
    wait_until("all of it", || standby.pictures() == all);
}

#[test]
fn a_standby_that_boots_behind_and_cut_off_overwrites_nothing() {
    let (file, leader, mut standby) = (feed::tv(40, ""), Node::started(""), with_clock("+0"));
    let (port, link) = leader.publish("--slice 4s");
    leader.json(&format!("key export news -o {}", standby.path("key").display()));
    let ports = [port, standby.publish("--key key").0];
    std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&file).send(&ports));
        wait_until("some video", || standby.recorded_ms() > 1000);
        standby.stop();
        let stopped_ms = leader.recorded_ms();
        wait_until("more video", || leader.recorded_ms() > stopped_ms + 12_000);
        set_clock(&standby, "-12");
        fs::remove_file(standby.path("data/peers")).unwrap();
        // At another address, so that the leader does not find it either.
        standby.address = hindcast_tests::cluster::free_address();
        standby.start();
        wait_until("it to record alone", || standby.recorded_ms() > stopped_ms + 5000);
        standby.json(&format!("join {link}"));
    });
    [&leader, &standby].iter().for_each(|node| wait_until_right(node, std::slice::from_ref(&file)));
}

#[test]
fn a_film_that_is_sent_all_at_once_is_kept_and_does_not_move_the_time() {
    let (files, source) = ([feed::long(20), feed::long(600)], Node::started(""));
    let recorder = recorders(1, &source.import(&files[0], "--ago 1m --window 5m"), "").remove(0);
    Sender::new(&files[1]).at_speed(150.0).send(&[source.publish("").0]);
    let all = files.map(judge::video).concat();
    wait_until("all of both", || recorder.pictures() == all);
    assert!(error_s(&source).abs() <= 3 && error_s(&recorder).abs() <= 3);
    assert!(warns_of(&source, "much faster than it plays"));
}
