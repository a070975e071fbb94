//! Links that are cut, lossy, or not there at first.

use hindcast_tests::{
    cluster::Node,
    feed::{self, Sender},
    judge,
    namespaces::Lan,
    wait_until,
};

#[test]
fn each_side_of_a_partition_serves_what_it_has_and_catches_up() {
    let Some(mut lan) = Lan::new("a partition") else { return };
    let [source, near, far, farther] = [(); 4].map(|()| lan.started("--grace 6s"));
    let (past, live) = (feed::long(120), feed::tv(6, ""));
    let link = source.import(&past, "--ago 5m --slice 10s");
    [&near, &far, &farther].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    source.wait_until_settled(4);

    Lan::partition(&[&source, &near], &[&far, &farther]);
    let (port, _) = source.publish("");
    Lan::within(&source, || Sender::new(&live).send(&[port]));
    for node in [&near, &far] {
        node.wait_until_settled(2);
    }
    judge::assert_same(&past, farther.replay("news"));

    lan.heal();
    far.wait_until_settled(4);
    let all = [past, live].map(judge::video).concat();
    wait_until("the far side to catch up", || judge::video(far.replay("news")) == all);
    assert!(far.holders().iter().all(|holders| holders.len() == 3));
}

#[test]
fn video_crosses_links_that_lose_one_packet_in_twenty() {
    let Some(mut lan) = Lan::new("lossy links") else { return };
    let [source, one, other, viewer] = [(); 4].map(|()| lan.started(""));
    let ((port, link), file) = (source.publish("--slice 4s --replicas 2"), feed::tv(20, ""));
    for (node, options) in [(&one, ""), (&other, ""), (&viewer, "--no-record")] {
        node.json(&format!("join {link} {options}"));
    }
    for node in [&source, &one, &other, &viewer] {
        Lan::drop_at(node, "numgen random mod 20 0");
    }
    Lan::within(&source, || Sender::new(&file).send(&[port]));
    wait_until("all of the feed", || viewer.recorded_ms() > 19_900);
    source.wait_until_settled(3);
    judge::assert_same(&file, viewer.replay("news"));
}

#[test]
fn a_node_whose_only_peer_is_down_keeps_trying() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    let link = source.import(&file, "--ago 1m");
    source.stop();
    let early = Node::started(&format!("--peer {} --join {link}", source.multiaddr()));
    early.wait_for_log("cannot reach the peer");
    source.start();
    wait_until("it to join", || early.recorded_ms() > 0);
    early.wait_until_settled(2);
    drop(source);
    judge::assert_same(&file, early.replay("news"));
}
