//! Recordings are kept as the window is, and a disk that hangs is a disk that has failed.

use hindcast_tests::{
    cluster::{Node, list, recorders, text},
    faults::{Fault, Faults},
    feed::{self, Sender},
    judge, wait_for, wait_until,
};
use serde_json::Value;

/// Books all that `news` has, and returns its item once that is safe.
fn record_all(node: &Node, length_s: u32) -> String {
    let start_s = node.channel()["oldest_ms"].as_u64().unwrap() / 1000 + 1;
    node.json(&format!("record news --at {start_s} --for {}s --title Kept", length_s - 2));
    wait_for("a safe recording", || {
        is_safe(node).then(|| text(&node.json("recordings")[0]["item"]))
    })
}

fn is_safe(node: &Node) -> bool {
    node.json("recordings")[0]["safe"] == true
}

fn held(node: &Node, item: &str) -> u64 {
    node.json(&format!("vod show {item}"))["stored_bytes"].as_u64().unwrap()
}

fn frames(node: &Node, item: &str) -> Vec<String> {
    node.json(&format!("vod get {item} -o kept.ts"));
    judge::video(node.path("kept.ts"))
}

fn faulty(options: &str) -> (Node, Faults) {
    let mut node = Node::new(options);
    let faults = Faults::new(&node.path(""));
    node.start_faulty(&faults);
    (node, faults)
}

#[test]
fn a_recording_has_one_copy_in_each_zone_and_is_safe_only_while_it_does() {
    let source = Node::started("--zone a");
    let link = source.import(&feed::long(600), "--ago 20m --replicas 2");
    let mut nodes = vec![source];
    nodes.extend(
        ["a", "b", "b"].map(|zone| recorders(1, &link, &format!("--zone {zone}")).remove(0)),
    );
    let viewer = Node::started("");
    viewer.json(&format!("join {link} --no-record"));
    nodes[0].wait_until_settled(4);
    let item = record_all(&nodes[0], 600);
    let whole: u64 = list(&nodes[0].json(&format!("vod show {item}"))["layers"])
        .iter()
        .map(|it| it["bytes"].as_u64().unwrap())
        .sum();
    wait_until("one copy in each zone", || {
        nodes.chunks(2).all(|zone| zone.iter().map(|it| held(it, &item)).sum::<u64>() == whole)
    });
    wait_until("a member that records nothing to see that", || is_safe(&viewer));

    let all = frames(&viewer, &item);
    nodes.drain(..2);
    wait_until("it to be no longer safe", || !is_safe(&nodes[0]) && !is_safe(&viewer));
    assert_eq!(frames(&nodes[1], &item), all);
    wait_until("its copies to be made again", || is_safe(&nodes[0]));
}

#[test]
fn servers_that_leave_one_after_another_pass_on_their_recordings_and_bookings() {
    let (file, mut old) = (feed::long(300), Node::started(""));
    let link = old.import(&file, "--ago 100m --replicas 1");
    let item = record_all(&old, 300);
    old.import(&feed::tv(6, ""), "--ago 1m --window 30m");
    old.json("prune news");
    let (all, mut link) = (frames(&old, &item), link);
    for round in 0..2 {
        let new = recorders(1, &link, "--max-download 2Mbit").remove(0);
        wait_until("two recorders", || old.channel()["recorders"] == 2);
        old.json(&format!("record news --at 20:15 --for {}m --title Later", 1 + round));
        old.json("leave news");
        assert_eq!(
            old.json("vod list")
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it["stored_bytes"] != 0)
                .count(),
            0
        );
        (link, old) = (new.link(), new);
        assert_eq!(list(&old.json("recordings")).len(), 2 + round);
        assert_eq!(frames(&old, &item), all);
    }
}

#[test]
fn a_lone_recorder_does_not_leave_its_bookings_behind() {
    let node = Node::started("");
    node.publish("");
    node.json("record news --at now --for 1h --title Long");
    node.json("unpublish news");
    node.run("leave news").says(1, &["its bookings", "--force"]);
}

#[test]
fn a_recording_waits_for_a_recorder_in_maintenance() {
    let source = Node::started("--grace 6s");
    let link = source.import(&feed::long(600), "--ago 20m");
    let mut nodes = recorders(3, &link, "--grace 6s");
    nodes.push(source);
    nodes[0].wait_until_settled(4);
    let item = record_all(&nodes[3], 600);
    let shares = |nodes: &[Node]| Vec::from_iter(nodes.iter().map(|it| held(it, &item)));
    let whole: u64 = list(&nodes[0].json(&format!("vod show {item}"))["layers"])
        .iter()
        .map(|it| it["bytes"].as_u64().unwrap())
        .sum();
    wait_until("three copies", || shares(&nodes).iter().sum::<u64>() == 3 * whole);
    nodes.sort_by_key(|it| std::cmp::Reverse(held(it, &item)));
    let before = shares(&nodes);
    nodes[0].json("maintenance --for 1h");
    nodes[0].stop();
    let lacks = |node: &Node| node.json(&format!("vod show {item}"))["backlog_bytes"] != 0;
    wait_until("a stand-in that waits", || {
        nodes[1..].iter().any(|it| lacks(it) && it.channel()["waiting_bytes"] != 0)
    });
    nodes[0].start();
    nodes[0].wait_until_settled(4);
    wait_until("it to be safe again", || is_safe(&nodes[1]));
    assert_eq!(shares(&nodes), before);
}

#[test]
fn a_recorder_whose_disk_hangs_says_so_passes_its_share_on_and_still_gives_what_it_has() {
    let ((sick, faults), source, old) = (faulty(""), Node::started(""), feed::tv(6, ""));
    let own = text(&sick.json(&format!("import old {} --ago 5m", old.display()))["link"]);
    let (port, link) = source.publish("--replicas 2 --slice 2s");
    sick.json(&format!("join {link}"));
    let other = recorders(1, &link, "").remove(0);
    let _encoder = feed::broadcast(&feed::counting(500, 300, ""), port);
    wait_until("video", || source.channel()["recorders"] == 3 && source.recorded_ms() > 4000);
    assert_eq!(sick.get("/healthz").status, 200);

    faults.set(Fault::Hangs, 1);
    let hung_ms = source.channel()["newest_ms"].as_u64().unwrap();
    wait_until("the probe to fail", || sick.get("/healthz").status == 503);
    sick.wait_for_warning("the disk has not answered");
    wait_until("its share to be with the others", || {
        let slices = list(&other.json("slices news"));
        let since = Vec::from_iter(
            slices.iter().filter(|it| it["start_ms"].as_u64() > Some(hung_ms)).take(8),
        );
        since.len() == 8 && since.iter().all(|it| list(&it["holders"]).len() == 2)
    });
    assert_eq!(sick.named("news")["recorders"], 3);
    [&sick, &other].iter().for_each(|it| judge::assert_same(&old, it.replay(&own)));

    faults.set(Fault::Hangs, 0);
    wait_until("the probe to pass", || sick.get("/healthz").status == 200);
    let is_its = |it: &Value| {
        it["start_ms"].as_u64() > Some(hung_ms) && it["holders"].to_string().contains(&sick.id)
    };
    wait_until("its share to be back", || list(&other.json("slices news")).iter().any(is_its));
}

#[test]
fn a_source_whose_disk_hangs_loses_nothing_alone_or_with_a_recorder() {
    let (file, (source, faults)) = (feed::tv(40, ""), faulty(""));
    let ((port, link), sender) = (source.publish("--slice 4s"), Sender::new(&file));
    let recorder = std::thread::scope(|scope| {
        scope.spawn(|| sender.send(&[port]));
        wait_until("video", || source.recorded_ms() > 0);
        faults.set(Fault::Hangs, 1);
        source.wait_for_warning("waits in memory");
        recorders(1, &link, "").remove(0)
    });
    wait_until("all of the feed", || recorder.recorded_ms() > 39_900);
    // The slice that was being written when the disk hung cannot be read until it is back.
    let size = std::fs::metadata(&file).unwrap().len();
    wait_until("the recorder to hold the rest", || recorder.count("stored_bytes") > size * 2 / 3);

    faults.set(Fault::Hangs, 0);
    recorder.wait_until_settled(2);
    source.wait_until_settled(2);
    wait_until("the disk to take it", || {
        source.count("stored_bytes") == recorder.count("stored_bytes")
    });
    judge::assert_same(&file, recorder.replay("news"));
    drop(recorder);
    let mut source = source;
    source.stop();
    source.start();
    judge::assert_same(&file, source.replay("news"));
}

#[test]
fn a_lone_source_whose_disk_hangs_lists_no_booking_that_it_refused_and_says_what_a_stop_loses() {
    let (mut node, faults) = faulty("");
    let _encoder = feed::broadcast(&feed::counting(500, 300, ""), node.publish("").0);
    wait_until("video", || node.recorded_ms() > 0);
    faults.set(Fault::Hangs, 1);
    node.wait_for_warning("waits in memory");
    node.run("record news --at 20:15 --for 1m").says(1, &["disk has failed"]);
    assert!(list(&node.json("recordings")).is_empty());
    node.signal(rustix::process::Signal::TERM);
    node.wait_for_log("was in memory alone");
    faults.set(Fault::Hangs, 0);
    node.kill();
}

#[test]
fn a_disk_that_fails_every_write_fails_the_probe_of_an_idle_node() {
    let (node, faults) = faulty("");
    faults.set(Fault::Writes, 100);
    wait_until("the probe to fail", || node.get("/healthz").status == 503);
    faults.set(Fault::Writes, 0);
    wait_until("the probe to pass", || node.get("/healthz").status == 200);
}

#[test]
fn video_that_loses_its_time_to_another_sources_is_set_aside_and_can_be_saved() {
    let (mut one, other, at_s) =
        (Node::started(""), Node::started(""), hindcast_tests::now_s() - 300);
    let films = [feed::counting(0, 20, ""), feed::counting(100, 20, "")];
    one.import(&feed::tv(6, ""), "--ago 20m --replicas 1 --slice 4s");
    one.json(&format!("key export news -o {}", other.path("news.key").display()));
    one.import(&films[0], &format!("--at {at_s}"));
    one.stop();
    other.import(&films[1], &format!("--at {at_s} --key news.key"));
    one.start();
    let mut nodes = [(one, &films[0]), (other, &films[1])];
    wait_until("one to lose", || nodes.iter().any(|it| it.0.count("set_aside_bytes") > 0));
    nodes.sort_by_key(|it| it.0.count("set_aside_bytes"));
    let [(winner, won), (mut loser, lost)] = nodes;
    loser.wait_for_warning("two sources recorded different video");
    wait_until("the other to hold its share", || {
        winner.channel()["recorders"] == 2 && winner.channel()["backlog_bytes"] == 0
    });
    loser.stop();
    loser.start();
    wait_until("the other video to play", || loser.pictures().ends_with(&judge::video(won)));
    loser.json("replay news --set-aside --at start -o lost.ts");
    judge::assert_same(lost, loser.path("lost.ts"));
    loser.json("prune news");
    loser.wait_until_settled(2);
    assert_eq!(loser.count("set_aside_bytes"), 0);
}
