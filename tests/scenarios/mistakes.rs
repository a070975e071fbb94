//! Settings that are mistyped or out of date, on every node at once.

use std::fs;

use hindcast_tests::{
    cluster::{self, Node, recorders},
    feed, judge, now_s, wait_until,
};
use rustix::process::Signal;

/// Three recorders with three copies of 40 s. The first is the source.
fn network() -> Vec<Node> {
    let source = Node::started("");
    let link = source.import(&feed::long(40), "--ago 10m --slice 10s");
    let nodes: Vec<Node> = [source].into_iter().chain(recorders(2, &link, "")).collect();
    nodes[0].wait_until_settled(3);
    nodes
}

fn wait_for_bytes(nodes: &[Node], field: &str, bytes: u64) {
    wait_until(&format!("{field} to be {bytes}"), || {
        nodes.iter().all(|it| it.count(field) == bytes)
    });
}

#[test]
fn a_mistyped_window_sets_video_aside_across_restarts_until_it_is_put_right() {
    let mut nodes = network();
    let (whole, port) = (nodes[0].count("stored_bytes"), nodes[0].feed_address());
    nodes[0].run(&format!("publish news --from udp://{port} --window 6")).says(2, &["unit", "6h"]);
    nodes[0]
        .run(&format!("publish news --from udp://{port} --window 6s"))
        .says(0, &["sets aside 40s", "--window 2h"]);
    wait_for_bytes(&nodes, "set_aside_bytes", whole);
    nodes[1].run("replay news --at start -o none.ts").says(1, &["no video"]);
    nodes.iter_mut().for_each(Node::kill);
    nodes.iter_mut().for_each(Node::start);
    wait_for_bytes(&nodes, "set_aside_bytes", whole);

    let output = nodes[0].run(&format!("publish news --from udp://{port} --window 21600")).ok();
    assert!(!output.stderr.contains("warning"), "{output:?}");
    wait_for_bytes(&nodes, "set_aside_bytes", 0);
    nodes.drain(..2);
    judge::assert_same(feed::long(40), nodes[0].replay("news"));
}

#[test]
fn prune_deletes_on_one_recorder_or_from_a_source_on_all_even_one_that_was_off() {
    let mut nodes = network();
    let old = nodes[0].count("stored_bytes");
    nodes[0].import(&feed::tv(6, ""), "--ago 10s --window 5m");
    wait_for_bytes(&nodes, "set_aside_bytes", old);
    nodes[0].wait_until_settled(3);
    let pruned = nodes[1].json("prune news");
    assert!(pruned["pruned_bytes"] == old && pruned["everywhere"] == false, "{pruned}");
    assert_eq!([0, 1, 2].map(|at| nodes[at].count("set_aside_bytes")), [old, 0, old]);

    nodes[2].stop();
    assert_eq!(nodes[0].json("prune news")["everywhere"], true);
    nodes[2].start();
    wait_for_bytes(&nodes, "stored_bytes", nodes[0].count("stored_bytes"));
    wait_for_bytes(&nodes, "set_aside_bytes", 0);
    judge::assert_same(feed::tv(6, ""), nodes[2].replay("news"));
}

#[test]
fn pruned_video_stays_out_of_a_window_that_is_widened_at_once() {
    let (node, file) = (Node::started(""), feed::long(20));
    node.import(&file, "--ago 20m");
    let source = format!("udp://{}", node.feed_address());
    let window = |ms: u64| serde_json::json!({ "name": "news", "source": source, "window_ms": ms });
    node.api("publish", Some(window(300_000)));
    node.api("channels/news/prune", Some(serde_json::json!({})));
    node.api("publish", Some(window(7_200_000)));
    assert_eq!(node.recorded_ms(), 0);
    node.import(&file, "--ago 20m");
    judge::assert_same(&file, node.replay("news"));
}

#[test]
fn video_that_is_set_aside_makes_room_when_the_quota_needs_it() {
    let (node, file) = (Node::started("--quota 10MB"), feed::heavy(20, 2000));
    node.import(&file, "--ago 10m --slice 4s");
    let old = node.count("stored_bytes");
    node.import(&file, "--ago 1m --window 5m");
    assert!((1..old).contains(&node.count("set_aside_bytes")));
    judge::assert_same(&file, node.replay("news"));
}

#[test]
fn an_import_with_a_wider_window_is_kept_whole_on_every_recorder() {
    let (mut nodes, file) = (network(), feed::tv(20, ""));
    nodes[0].import(&file, "--ago 5h --window 6h");
    let all = [file, feed::long(40)].map(judge::video).concat();
    wait_until("the import", || nodes[2].pictures() == all);
    nodes[2].wait_until_settled(3);
    nodes.drain(..2);
    nodes[0].kill();
    nodes[0].start();
    assert_eq!(nodes[0].pictures(), all);
}

#[test]
fn fewer_replicas_leave_the_copies_until_they_are_pruned() {
    let nodes = network();
    let (whole, port) = (nodes[0].count("stored_bytes"), nodes[0].feed_address());
    let sum = |field| nodes.iter().map(|it| it.count(field)).sum::<u64>();
    nodes[0]
        .run(&format!("publish news --from udp://{port} --replicas 1"))
        .says(0, &["--replicas 3"]);
    wait_until("the spare copies", || sum("set_aside_bytes") == 2 * whole);
    // A later slice is handed over, so the others would have been too.
    let next_s = now_s() / 10 * 10 + 10;
    wait_until("the next slice", || now_s() >= next_s);
    nodes[0].import(&feed::tv(6, ""), &format!("--at {next_s}"));
    wait_until("the handover", || nodes[0].holders().last().unwrap().len() == 1);
    assert!(nodes[0].holders()[..4].iter().all(|it| it.len() == 3));
    nodes[0].json("prune news");
    nodes[0].wait_until_settled(3);
    nodes[1].wait_for_warning("one copy only");
}

#[test]
fn a_restart_with_an_unchanged_file_signs_nothing_and_a_changed_file_does() {
    let (leader, mut standby) = (Node::started(""), Node::new("--config node.toml"));
    leader.publish("--window 6h");
    leader.json(&format!("key export news -o {}", standby.path("key").display()));
    let configure = |node: &Node, window: &str| {
        let from = node.feed_address();
        let text = format!(
            "[[publish]]\nname = 'news'\nfrom = 'udp://{from}'\nkey = 'key'\nwindow = '{window}'"
        );
        fs::write(node.path("node.toml"), text).unwrap();
    };
    configure(&standby, "6h");
    standby.start();
    wait_until("the standby", || !standby.channel()["feed"].is_null());
    leader.publish("--window 7d");
    for forgets in [false, true] {
        standby.wait_for_warning("window = 6h, but the channel has 7d");
        standby.stop();
        for name in ["declared.json", "declared.json.copy"].into_iter().filter(|_| forgets) {
            fs::remove_file(standby.path("data").join(name)).unwrap();
        }
        standby.start();
    }
    standby.wait_for_warning("window = 6h, but the channel has 7d");
    configure(&standby, "3d");
    standby.signal(Signal::HUP);
    wait_until("the change", || leader.channel()["window_ms"] == 3 * 86_400_000);
    assert!(!standby.warnings().contains("configuration"));
}

#[test]
fn a_configuration_that_is_empty_or_cut_short_deletes_nothing() {
    let (source, mut node) = (Node::started(""), Node::new("--config node.toml"));
    let whole = format!(
        "# Recorder\njoin = ['{}']",
        source.import(&feed::long(40), "--ago 10m --slice 10s")
    );
    let restart = |node: &mut Node, text: &str| {
        node.kill();
        fs::write(node.path("node.toml"), text).unwrap();
        node.start();
    };
    restart(&mut node, &whole);
    source.wait_until_settled(2);
    let stored = node.count("stored_bytes");
    restart(&mut node, "");
    node.wait_for_warning("it stays as it is");
    assert_eq!(node.channel()["role"], "recorder");

    restart(&mut node, &whole[..9]);
    node.wait_for_warning("has left `news`");
    drop(source);
    restart(&mut node, &whole[..9]);
    assert_eq!([node.count("stored_bytes"), node.count("set_aside_bytes")], [stored; 2]);
    restart(&mut node, &whole);
    wait_until("the channel", || node.channel()["role"] == "recorder");
    judge::assert_same(feed::long(40), node.replay("news"));
}

#[test]
fn a_source_that_has_lost_its_key_is_told_of_the_real_channel_and_can_go_back_to_it() {
    let (first, file) = (Node::started(""), feed::tv(6, ""));
    let link = first.import(&file, "--ago 10m --public");
    first.json("key export news -o news.key");
    let second = Node::started(&format!("--peer {}", first.multiaddr()));
    second.import(&file, "--ago 5m");
    let [real, stray] = [&first, &second].map(|node| cluster::text(&node.channel()["id"]));
    let names_both = |text: String| text.contains(&format!("`news`: {stray} and {real}"));
    wait_until("the doctor's warning", || names_both(second.run("doctor --json").stdout));
    second.json(&format!("join {link}"));
    assert!(names_both(second.json("status")["warnings"].to_string()));

    second.json(&format!("unpublish {stray}"));
    second.json(&format!("leave {stray} --force"));
    second.import(&file, &format!("--ago 5m --key {}", first.path("news.key").display()));
    assert_eq!(second.channel()["id"], real);
    assert!(!second.run("doctor --json").stdout.contains("two channels"));
}
