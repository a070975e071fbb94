//! Recorders die, come back, join and leave.

use hindcast_tests::{
    cluster::{Node, recorders},
    faults::{Fault, Faults},
    feed::{self, Sender},
    judge, wait_until,
};

fn downloaded(nodes: &[Node]) -> Vec<u64> {
    nodes.iter().map(|node| node.count("downloaded_bytes")).collect()
}

fn has_no_channel(node: &Node) -> bool {
    std::fs::read_dir(node.path("data/channels")).unwrap().next().is_none()
}

#[test]
fn four_of_six_recorders_die_in_pairs_and_every_frame_still_replays() {
    let (file, source) = (feed::long(600), Node::started("--grace 6s"));
    let mut nodes = recorders(5, &source.import(&file, "--ago 15m --slice 10s"), "--grace 6s");
    nodes.push(source);
    nodes[0].wait_until_settled(6);
    for left in [4, 2] {
        nodes.truncate(left);
        judge::assert_same(&file, Node::new("").replay(&nodes[0].link()));
        nodes[0].wait_until_settled(left);
        assert!(nodes[1].holders().iter().all(|holders| holders.len() == left.min(3)));
    }
    assert!(nodes[0].run("status").ok().stdout.contains("short of copies: 2 of the 3"));
    nodes.truncate(1);
    judge::assert_same(&file, nodes[0].replay("news"));
}

#[test]
fn live_video_is_recorded_whole_while_a_dead_recorder_is_repaired() {
    let (past, live, source) = (feed::long(600), feed::tv(20, ""), Node::started("--grace 6s"));
    let link = source.import(&past, "--ago 15m --slice 4s --replicas 2");
    let mut others = recorders(3, &link, "--grace 6s");
    source.wait_until_settled(4);
    let (port, _) = source.publish("");
    others.truncate(2);
    Sender::new(&live).send(&[port]);
    wait_until("the feed to end", || others[0].channel()["live"] == false);
    source.wait_until_settled(3);
    drop(source);
    assert!(judge::video(others[0].replay("news")) == [past, live].map(judge::video).concat());
}

#[test]
fn a_restart_within_the_grace_period_copies_nothing_and_a_joiner_copies_only_its_share() {
    let source = Node::started("--grace 5m");
    let link = source.import(&feed::long(300), "--ago 10m --slice 10s --replicas 2");
    let mut nodes = recorders(3, &link, "--grace 5m");
    source.wait_until_settled(4);
    let mut restarted = nodes.remove(0);
    nodes.push(source);
    let (before, holders) = (downloaded(&nodes), nodes[0].holders());

    restarted.kill();
    wait_until("it to be missed", || nodes[0].holders() != holders);
    restarted.start();
    wait_until("it to be back", || restarted.holders() == holders);
    assert_eq!((downloaded(&nodes), restarted.count("downloaded_bytes")), (before.clone(), 0));

    let joiner = recorders(1, &link, "--grace 5m").remove(0);
    joiner.wait_until_settled(5);
    let share = joiner.count("stored_bytes");
    assert!(share > 0 && joiner.count("downloaded_bytes") == share);
    assert_eq!((downloaded(&nodes), restarted.count("downloaded_bytes")), (before, 0));
}

#[test]
fn a_leaver_hands_over_the_only_copies_before_it_drops_them() {
    let (file, source) = (feed::long(300), Node::started(""));
    let others = recorders(2, &source.import(&file, "--ago 10m --slice 10s --replicas 1"), "");
    source.wait_until_settled(3);
    for leaver in [&source, &others[0]] {
        leaver.json("leave news");
        assert_eq!(leaver.status()["channels"], serde_json::json!([]));
        assert!(has_no_channel(leaver));
    }
    judge::assert_same(&file, others[1].replay("news"));
}

#[test]
fn a_leaver_whose_disk_is_slow_to_delete_leaves_no_folder_behind() {
    let (file, source, mut leaver) = (feed::long(20), Node::started(""), Node::new(""));
    let (link, faults) = (source.import(&file, "--ago 10m"), Faults::new(&leaver.path("")));
    leaver.start_faulty(&faults);
    leaver.json(&format!("join {link}"));
    source.wait_until_settled(2);
    faults.set(Fault::Deletions, 3000);
    let said = leaver.run("leave news").ok().stderr;
    assert!(!said.contains("has left") && has_no_channel(&leaver), "{said}");
    judge::assert_same(&file, source.replay("news"));
}

#[test]
fn a_source_that_is_told_to_stop_stores_its_open_segment() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    let (port, _) = source.publish("");
    Sender::new(&file).at_speed(2.0).send(&[port]);
    let size = file.metadata().unwrap().len();
    wait_until("the feed to be read", || source.channel()["feed"]["received_bytes"] == size);
    source.stop();
    source.start();
    judge::assert_same(&file, source.replay("news"));
}
