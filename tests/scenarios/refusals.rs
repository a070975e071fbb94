//! Bad input gets a clear error, and loses nothing.

use std::{fs, net::UdpSocket};

use hindcast_tests::{
    cluster::{self, Node, recorders, text},
    feed, http, wait_until,
};
use reqwest::Method;

#[test]
fn a_wrong_time_or_channel_says_what_there_is() {
    let node = Node::started("");
    node.import(&feed::tv(6, ""), "--ago 10m --window 1h");
    fs::write(node.path("kept.ts"), "precious").unwrap();
    for time in ["--ago 3h", "--ago 20m", "--ago 1m", "--at 4000000000"] {
        node.run(&format!("replay news {time} -o kept.ts"))
            .says(1, &["outside the window", "is 1h", "holds video from"]);
    }
    node.run("replay nwes --ago 10m -o kept.ts")
        .says(1, &["no channel `nwes`", "`hindcast channels` lists"]);
    node.run("replay news --ago soon").says(2, &["1h30m"]);
    node.run("replay news --at start --to 1 -o kept.ts").says(1, &["not after its start"]);
    node.run("join hindcast://12ab").says(1, &["link is damaged"]);
    node.run("leave sport").says(1, &["has not joined `sport`", "news"]);
    node.run("leave news").says(1, &["no other recorder", "--force"]);
    node.run("publish news --from - --slice 5s").says(1, &["only to a multiple"]);
    node.run(&format!("import news {} --ago 2h", feed::tv(6, "").display()))
        .says(1, &["outside the window"]);
    node.run(&format!("import news {} --ago 1s", feed::tv(20, "").display()))
        .says(1, &["in the future"]);
    assert_eq!(
        (fs::read(node.path("kept.ts")).unwrap(), node.recorded_ms()),
        (b"precious".into(), 6000)
    );
    let reply = http::get(&format!("{}/channels/news/archive-1000-60.ts", node.http));
    assert!(reply.status == 404 && reply.text().contains("holds video from"));
}

#[test]
fn a_taken_port_a_used_folder_and_an_absent_peer_say_so() {
    let (node, second, nowhere) = (Node::started(""), Node::new(""), Node::new("").multiaddr());
    let (ip, port) = (node.address.ip(), node.address.port());
    for taken in [node.multiaddr(), format!("/ip4/{ip}/udp/{port}/quic-v1")] {
        second
            .run(&format!("node --listen {taken} --http 127.0.0.1:0"))
            .says(1, &[&taken, "already in use", "--listen"]);
    }
    let http = node.http.trim_start_matches("http://");
    second
        .run(&format!("node --listen {} --http {http}", second.multiaddr()))
        .says(1, &["already in use", "--http"]);
    node.run(&format!("node {}", second.listen_options())).says(1, &["in use by another node"]);
    second.run("status").says(1, &["no node is running"]);

    let link = format!("hindcast://{}{nowhere}", "ab".repeat(32));
    node.run(&format!("join {link}")).says(1, &["cannot reach", &nowhere, "refused"]);
    second.run(&format!("replay {link} --ago 1m -o a.ts")).says(1, &["cannot reach", &nowhere]);
    Node::started(&format!("--peer {nowhere}")).wait_for_log("cannot reach the peer");
}

#[test]
fn a_feed_that_is_not_mpeg_ts_or_never_comes_says_so() {
    let node = Node::started("");
    fs::write(node.path("page.ts"), "<html>".repeat(9999)).unwrap();
    node.run("import news page.ts --ago 1m").says(1, &["not MPEG-TS"]);
    node.run("publish news --from page.ts").says(1, &["not MPEG-TS"]);
    node.run("publish news --from absent.ts").says(1, &["cannot read", "absent.ts"]);
    let taken = UdpSocket::bind(cluster::free_address()).unwrap();
    node.run(&format!("publish news --from udp://{}", taken.local_addr().unwrap()))
        .says(1, &["already in use"]);
    assert_eq!(node.json("channels"), serde_json::json!([]));

    let (port, _) = node.publish("");
    let problem = || node.channel()["feed"]["problem"].to_string();
    wait_until("the feed to be missed", || problem().contains("no data has arrived"));
    taken.send_to(&[b'x'; 9000], port).unwrap();
    wait_until("the feed to be refused", || problem().contains("not MPEG-TS"));
    assert!(node.run("status").stdout.contains("not MPEG-TS"));
    node.wait_for_log("not MPEG-TS");
}

#[test]
fn video_that_no_peer_can_supply_is_named_and_the_rest_is_replayed() {
    let source = Node::started("");
    let mut other =
        recorders(1, &source.import(&feed::long(120), "--ago 5m --slice 4s --replicas 1"), "")
            .remove(0);
    source.wait_until_settled(2);
    let slices = cluster::list(&source.json("slices news"));
    other.kill();

    // A third node, whose cache has none of it.
    let viewer = Node::started("");
    let summary = viewer
        .run(&format!("replay {} --at start -o a.ts --json", source.link()))
        .says(3, &["no peer could supply", " to "])
        .json();
    let is_lost = |slice: &serde_json::Value| slice["holders"][0] == other.id;
    let runs =
        slices.chunk_by(|a, b| is_lost(a) == is_lost(b)).filter(|run| is_lost(&run[0])).count();
    assert_eq!(cluster::list(&summary["missing"]).len(), runs);
    assert_eq!(summary["bytes"], source.count("stored_bytes"));
    let download = http::get(&format!("{}/channels/news/archive-0-9999999999.ts", viewer.http));
    assert!(!download.is_whole && !download.body.is_empty());
}

#[test]
fn a_name_of_two_publishers_means_the_channel_that_was_joined_first() {
    let publishers = [Node::started(""), Node::started("")];
    let links = publishers.each_ref().map(|node| node.import(&feed::tv(6, ""), "--ago 1m"));
    let ids = publishers.each_ref().map(|node| text(&node.channel()["id"]));
    let node = Node::started("");
    for link in links.iter().rev() {
        node.json(&format!("join {link}"));
    }
    assert_eq!(node.json("join news")["id"], ids[1]);
    assert!(ids.iter().all(|id| node.status()["warnings"].to_string().contains(id)));
    node.run("publish news --from -").says(1, &["another publisher's"]);
}

#[test]
fn the_api_is_closed_to_web_pages_and_to_all_without_the_token() {
    let node = Node::started("");
    let token = fs::read_to_string(node.path("data/token")).unwrap().trim().to_string();
    let bearer = format!("Bearer {token}");
    let status = |method: Method, path: &str, headers: &[(&str, &str)]| {
        let reply = http::request(method, &format!("{}{path}", node.http), headers, usize::MAX);
        assert!(!reply.headers.contains_key("access-control-allow-origin"));
        reply.status
    };
    assert_eq!(status(Method::GET, "/api/v1/status", &[("authorization", &bearer)]), 200);
    for path in [
        "status",
        "channels",
        "publish",
        "import",
        "join",
        "channels/a/key",
        "channels/a/leave",
        "other",
    ] {
        for method in [Method::GET, Method::POST, Method::OPTIONS] {
            assert_eq!(status(method.clone(), &format!("/api/v1/{path}?token={token}"), &[]), 401);
            assert_eq!(
                status(method, &format!("/api/v1/{path}"), &[("authorization", "Bearer wrong")]),
                401
            );
        }
    }
    for (name, value) in
        [("origin", "https://example.com"), ("origin", "null"), ("host", "rebound.example.com")]
    {
        assert_eq!(
            status(Method::GET, "/api/v1/status", &[("authorization", &bearer), (name, value)]),
            403
        );
    }
    let link =
        format!("hindcast:%2F%2F{}{}", "ab".repeat(32), node.multiaddr().replace('/', "%2F"));
    assert_eq!(status(Method::GET, &format!("/channels/{link}/index.m3u8"), &[]), 400);

    let remote = Node::new("");
    assert_eq!(
        remote.json(&format!("status --node {} --token {token}", node.http))["peer_id"],
        node.id
    );
    remote
        .run(&format!("status --node {} --token wrong", node.http))
        .says(1, &["token is missing or wrong"]);
}
