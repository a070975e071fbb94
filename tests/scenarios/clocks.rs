//! System clocks that are wrong, or that step. libfaketime shifts them for one process.

use std::fs;

use hindcast_tests::{
    Outcome,
    cluster::Node,
    command,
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
    let library = Outcome::of(&mut command("faketime", "-m -f +0 printenv LD_PRELOAD")).ok().stdout;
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
