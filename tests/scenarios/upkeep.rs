//! Zones, repair that waits, proofs of copies, capacity, and a node that has nothing to do.

use std::{collections::BTreeSet, fs, time::Duration};

use hindcast_proto::{
    basics::id::ChannelId,
    exchange::wire::{Denial, Request, ask},
};
use hindcast_tests::{
    cluster::{Node, list, recorders, text},
    feed::{self, Sender},
    peer::Peer,
    wait_until,
};
use serde_json::Value;

/// Five recorders with three copies of video that is a day old, and of one new slice.
fn five(options: &str) -> Vec<Node> {
    let source = Node::started(options);
    source.import(&feed::long(300), "--ago 1d --window 2d --slice 10s");
    let mut nodes = recorders(4, &source.import(&feed::long(4), "--ago 1m"), options);
    nodes.insert(0, source);
    nodes[0].wait_until_settled(5);
    nodes
}

/// The holders of the video that is a day old.
fn old_holders(node: &Node) -> Vec<BTreeSet<String>> {
    node.holders()[..30].to_vec()
}

fn waits(nodes: &[Node]) -> bool {
    let is_waiting = |it: &Value| it["repair"]["waiting_bytes"] == it["repair"]["left_bytes"];
    let all: Vec<Value> = nodes.iter().map(Node::status).collect();
    all.iter().all(|it| it["channels"][0]["recorders"] == nodes.len() && is_waiting(it))
        && all.iter().any(|it| it["repair"].is_object())
}

fn without(mut holders: Vec<BTreeSet<String>>, node: &Node) -> Vec<BTreeSet<String>> {
    holders.iter_mut().for_each(|it| _ = it.remove(&node.id));
    holders
}

#[test]
fn copies_are_in_different_zones_and_status_says_when_there_are_too_few() {
    let source = Node::started("--zone a --grace 6s");
    let link = source.import(&feed::long(300), "--ago 10m --slice 10s");
    let mut others: Vec<Node> = ["A", "a", "b", "c"]
        .iter()
        .flat_map(|it| recorders(1, &link, &format!("--zone {it} --grace 6s")))
        .collect();
    source.wait_until_settled(5);
    assert!(
        source.holders().iter().all(|it| it.contains(&others[2].id) && it.contains(&others[3].id))
    );
    assert_eq!((&source.status()["zone"], &source.channel()["zones"]), (&"a".into(), &3.into()));
    assert!(!source.warnings().contains("zone"));

    others.pop();
    source.wait_for_warning(
        "short of zones: its 3 copies are in 2 zones (of the recorders, a has 3, b has 1)",
    );
    source.wait_until_settled(4);
    assert!(source.holders().iter().all(|it| it.len() == 3 && it.contains(&others[2].id)));
    Node::new("").run("node --zone <b>").says(2, &["a zone has"]);
}

#[test]
fn old_video_waits_for_a_recorder_that_reboots_unless_it_is_down_to_its_last_copy() {
    let mut nodes = five("--grace 6s");
    let (before, mut away) = (old_holders(&nodes[0]), nodes.pop().unwrap());
    away.kill();
    wait_until("repair to wait", || waits(&nodes));
    assert_eq!(old_holders(&nodes[0]), without(before.clone(), &away));
    assert!(nodes.iter().any(|it| it.run("status").stdout.contains("for a recorder to come back")));

    let second = nodes.pop().unwrap();
    let left = without(without(before, &away), &second);
    drop(second);
    wait_until("last copies to be copied", || {
        nodes[0].channel()["recorders"] == 3
            && old_holders(&nodes[0]).iter().all(|it| it.len() >= 2)
    });
    let now = old_holders(&nodes[0]);
    assert!(left.iter().any(|it| it.len() == 1));
    assert!(left.iter().zip(&now).all(|(left, now)| left.len() == 1 || left == now));
}

#[test]
fn maintenance_outlasts_the_settling_time_and_its_end_does_not() {
    let mut nodes = five("--grace 5s --settle 0s --repair-rate 400kbit");
    let (before, mut away) = (old_holders(&nodes[0]), nodes.pop().unwrap());
    away.run("maintenance --for 8d").says(1, &["7d"]);
    assert!(away.json("maintenance --for 1h")["until_ms"].is_u64());
    away.stop();
    wait_until("repair to wait", || waits(&nodes));
    assert!(nodes[0].warnings().contains(&format!("more: {}", away.id)));
    nodes[0].wait_for_warning("slices have fewer than 3 copies for now");
    assert_eq!(old_holders(&nodes[0]), without(before.clone(), &away));

    away.start();
    assert!(away.status()["maintenance_until_ms"].is_u64());
    nodes[0].wait_until_settled(5);
    assert_eq!((old_holders(&nodes[0]), away.count("downloaded_bytes")), (before, 0));
    away.json("maintenance --end");
    away.kill();
    wait_until("the progress to show", || {
        nodes.iter().any(|it| it.status()["repair"]["bit_rate"].as_u64() > Some(0))
    });
    nodes[0].wait_until_settled(4);
}

#[test]
fn a_holder_that_cannot_prove_its_copies_is_not_left_with_the_only_ones() {
    let source = Node::started("--scrub 1s --grace 5m");
    source.import(&feed::long(300), "--ago 10m --slice 10s --replicas 1");
    let (channel, stored): (ChannelId, _) =
        (text(&source.channel()["id"]).parse().unwrap(), source.count("stored_bytes"));
    let liar = Peer::start();
    liar.enter(&source);
    let claims = liar.ask(
        &source.id,
        &Request::Holdings(ask::Holdings { id: channel, units: 0..u64::MAX, offer: None }),
    );
    liar.answer_with(move |request| match request {
        Request::Holdings(_) => claims.clone(),
        _ => Some(Err(Denial::NotFound)),
    });
    liar.enlist(&source, channel);
    source.wait_for_warning(&format!(
        "cannot prove, which does not count; check the disk of {}",
        liar.id
    ));
    wait_until("it not to count", || {
        source.holders().iter().all(|it| !it.contains(&liar.id.to_string()))
    });
    assert_eq!(source.count("stored_bytes"), stored);
}

#[test]
fn status_and_doctor_say_how_many_days_fit_and_warn_before_the_disk_is_full() {
    let (file, source) = (feed::tv(6, ""), Node::started("--quota 10GB"));
    let (port, _) = source.publish("--window 90d");
    let _feed = feed::broadcast(&feed::tv(60, ""), port);
    source.wait_for_warning("at the present rates this node runs out of room in");
    let days = source.status()["capacity"]["days"].as_f64().unwrap();
    let expected = 8.5e9 / (file.metadata().unwrap().len() as f64 / 6.0 * 86_400.0);
    assert!((0.6..1.4).contains(&(days / expected)), "{days} {expected}");
    assert!(source.run("doctor").stdout.contains("days fit"));
    source.publish("--window 1h");
    assert!(!source.warnings().contains("room"));
}

#[test]
fn a_node_with_nothing_to_do_stops_writing_and_has_no_thread_for_an_item() {
    let (node, count) = (Node::started(""), 24);
    let (port, _) = node.publish("");
    Sender::new(&feed::tv(6, "")).at_speed(3.0).send(&[port]);
    (0..count).for_each(|number| drop(node.keep(&format!("--title {number}"))));
    assert_eq!(list(&node.json("vod list")).len(), count);
    let written = || {
        let io = fs::read_to_string(format!("/proc/{}/io", node.pid())).unwrap();
        io.lines().find(|line| line.starts_with("write_bytes")).map(String::from)
    };
    wait_until("six seconds with no write", || {
        let before = written();
        std::thread::sleep(Duration::from_secs(6));
        before == written()
    });
    wait_until("the threads to end", || {
        fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap().count() < count
    });
}
