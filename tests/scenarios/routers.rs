//! Nodes behind masquerading routers, and other ways to find and reach a peer.

use hindcast_tests::{
    Outcome,
    cluster::{Node, list},
    feed::{self, Sender},
    judge,
    namespaces::Lan,
    wait_until,
};

fn at_home(lan: &mut Lan, flags: &str, peer: &Node) -> Node {
    let mut node = lan.behind_router(flags);
    node.start_with(&format!("node --peer {}", peer.address));
    node
}

fn wait_for_reach(node: &Node, reachability: &str) {
    wait_until(reachability, || node.status()["reachability"] == reachability);
}

#[test]
fn a_viewer_behind_a_router_watches_and_replays() {
    let Some(mut lan) = Lan::new("a viewer behind NAT") else { return };
    let (file, source, home) = (feed::tv(12, ""), lan.started(""), lan.behind_router(""));
    let (port, link) = source.publish("");
    std::fs::write(home.path("player"), "head -c 100000 > live.ts").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| Lan::within(&source, || Sender::new(&file).send(&[port])));
        wait_until("video", || source.recorded_ms() > 0);
        Outcome::of(home.command(&format!("watch {link}")).args(["--player", "sh player"])).ok();
    });
    let (live, sent) = (judge::video(home.path("live.ts")), judge::video(&file));
    assert!(
        live.len() > 25 && judge::position(&live[..live.len() - 1], &sent).is_some(),
        "{:?}",
        Vec::from_iter(live.iter().map(|it| sent.iter().position(|all| all == it)))
    );
    wait_until("all of the feed", || source.recorded_ms() > 11_900);
    judge::assert_same(&file, home.replay(&link));
}

#[test]
fn a_source_behind_a_router_gets_its_channel_recorded_with_no_relay() {
    let Some(mut lan) = Lan::new("a source behind NAT") else { return };
    let (file, [one, other]) = (feed::tv(10, ""), [(); 2].map(|()| lan.started("")));
    let source = at_home(&mut lan, "", &one);
    wait_for_reach(&source, "private");
    assert!(source.run("doctor").stdout.contains("--relay"));
    let (port, link) = source.publish("");
    [&one, &other].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    Lan::within(&source, || Sender::new(&file).send(&[port]));
    wait_until("all of the feed", || other.recorded_ms() > 9900);
    other.wait_until_settled(3);
    wait_for_reach(&other, "public");
    drop((source, one));
    judge::assert_same(&file, other.replay("news"));
}

/// Replays 12 MB from one home in another, and returns how much of that the relay carried.
fn between_homes(test: &str, flags: &str, relayed_peers: u64) -> Option<f64> {
    let mut lan = Lan::new(test)?;
    let (file, relay) = (feed::heavy(48, 2000), lan.started("--relay"));
    let [source, viewer] = [(); 2].map(|()| at_home(&mut lan, flags, &relay));
    [&source, &viewer].iter().for_each(|node| wait_for_reach(node, "relayed"));
    viewer.json(&format!("join {} --no-record", source.import(&file, "--ago 5m")));
    if relayed_peers == 0 {
        viewer.wait_for_log("punched a hole");
    }
    wait_until("the way between them", || {
        viewer.count("relayed_peers") == relayed_peers
            && (relay.count("circuits") > 0) == (relayed_peers > 0)
    });
    let before = Lan::traffic(&relay)[0];
    judge::assert_same(&file, viewer.replay("news"));
    Some((Lan::traffic(&relay)[0] - before) as f64 / source.count("stored_bytes") as f64)
}

#[test]
fn two_homes_punch_a_hole_and_leave_the_relay_out() {
    assert!(between_homes("hole punching", "", 0).is_none_or(|share| share < 0.1));
}

#[test]
fn two_homes_that_can_punch_no_hole_exchange_video_through_the_relay() {
    assert!(between_homes("relaying", "fully-random", 1).is_none_or(|share| share > 1.0));
}

#[test]
fn a_link_leads_over_ipv6_to_an_external_address() {
    let Some(mut lan) = Lan::new("IPv6") else { return };
    let (file, mut source, viewer) =
        (feed::tv(6, ""), lan.host(Default::default()), lan.host(Default::default()));
    if !Lan::has_ipv6(&source) {
        return hindcast_tests::skip("IPv6: the kernel has none");
    }
    source.start_with("node --external-address 2001:db8::1");
    Lan::drop_at(&source, "meta nfproto ipv4");
    let link = source.import(&file, "--ago 1m");
    assert!(link.split(',').next().unwrap().ends_with("/ip6/2001:db8::1/tcp/4747"), "{link}");
    judge::assert_same(&file, viewer.replay(&link));
}

#[test]
fn a_peer_is_reached_by_name_and_a_node_may_list_itself() {
    let Some(mut lan) = Lan::new("names") else { return };
    let (file, mut source) = (feed::tv(6, ""), lan.host(Default::default()));
    source.start_with("node --external-address localhost --peer localhost");
    let link = source.import(&file, "--ago 1m");
    let mut viewer = Node::new("");
    viewer.namespace = source.namespace.clone();
    assert!(link.contains("/dns/localhost/tcp/4747,"));
    judge::assert_same(&file, viewer.replay(link.split(',').next().unwrap()));
    source.wait_for_log("leaving out the peer");
    assert!(!source.log().contains("cannot reach"));
}

#[test]
fn nodes_find_each_other_by_mdns_only_if_they_ask_to() {
    let Some(mut lan) = Lan::new("mDNS") else { return };
    let [quiet, one, other] = ["", "--mdns", "--mdns"].map(|options| lan.started(options));
    wait_until("them to meet", || list(&one.status()["peers"]) == [other.id.clone()]);
    assert!(list(&quiet.status()["peers"]).is_empty());
}
