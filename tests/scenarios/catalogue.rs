//! Items' metadata, files, windows and endings, from one node to another.

use std::fs;

use hindcast_proto::{
    basics::signed::SecretKey,
    exchange::wire::{Answer, Denial, Request, ask},
    vod::catalogue::{Ending, Entry},
};
use hindcast_tests::{
    Outcome,
    cluster::{Node, list, text},
    feed,
    judge::{self, xpath},
    now_s,
    peer::Peer,
    studio::browser,
    wait_until,
};
use serde_json::{Value, json};

const TITLE: &str = "Tom & <b>\"Jörg\"</b>";

fn described(node: &Node) -> Value {
    fs::copy(feed::png(), node.path("poster.png")).unwrap();
    fs::write(node.path("price.xml"), "<Price currency='EUR'>3</Price>").unwrap();
    fs::write(node.path("extra.html"), "<script>alert(1)</script>").unwrap();
    let options = "--series Lighthouses --episode One --genre Documentary --language de-AT --originator Coastline --produced 2025-06 \
        --released 2026-01-31 --minimum-age 12 --collection sea --image poster.png --payment price.xml --attach extra.html --public";
    let mut add = node.command(&format!("vod add --json {} {options}", feed::clip(4).display()));
    Outcome::of(add.args([
        "--title",
        TITLE,
        "--synopsis",
        "A keeper's ]]> night\non the Adriatic.",
    ]))
    .ok()
    .json()
}

fn beside(other: &Node) -> Node {
    Node::started(&format!("--peer {}", other.multiaddr()))
}

fn kept(node: &Node) -> Vec<String> {
    list(&node.json("vod list"))
        .iter()
        .filter(|it| !it["role"].is_null() && it["role"] != "viewer")
        .map(|it| text(&it["id"]))
        .collect()
}

#[test]
fn metadata_reaches_a_peer_is_searched_and_its_files_are_fetched_on_demand() {
    let publisher = Node::started("");
    let (item, viewer) = (described(&publisher), beside(&publisher));
    let (id, _) = (text(&item["id"]), publisher.keep("--title Weather --public"));
    assert_eq!(
        item["facts"],
        json!({ "video": "VP9", "width": 160, "height": 120, "frames_per_ks": 25000, "audio": "Opus", "channels": 2 })
    );
    wait_until("the listing", || viewer.titles("").len() == 2);
    assert_eq!(
        (viewer.titles("ADRIATIC jörg"), viewer.titles("adriatic weather")),
        (vec![TITLE.into()], Vec::new())
    );
    assert_eq!(
        viewer.json("vod show Weather")["facts"],
        json!({ "video": "H.264", "width": 160, "height": 120, "frames_per_ks": 25000, "audio": "AAC", "channels": 1 })
    );
    assert_eq!(viewer.json(&format!("vod show {id}"))["metadata"], item["metadata"]);

    let before = viewer.count("downloaded_bytes");
    let (poster, page) = (
        viewer.get(&format!("/vod/{id}/files/poster.png")),
        viewer.get(&format!("/vod/{id}/files/extra.html")),
    );
    assert_eq!(
        viewer.count("downloaded_bytes") - before,
        (poster.body.len() + page.body.len()) as u64
    );
    assert!(
        poster.headers["content-type"] == "image/png"
            && poster.body == fs::read(feed::png()).unwrap()
    );
    assert!(
        page.headers["content-type"] == "application/octet-stream"
            && page.headers["x-content-type-options"] == "nosniff"
    );
    assert!(page.headers["content-disposition"].as_bytes().starts_with(b"attachment"));
    Outcome::of(&mut browser("catalogue.js", &viewer.http)).ok();

    viewer.run(&format!("vod edit {id} --genre Spam")).says(1, &["only the node that published"]);
    publisher.run(&format!("vod edit {id} --image extra.html")).says(1, &["extra.html", "PNG"]);
    publisher.run(&format!("vod edit {id} --released 31.1.2026")).says(2, &["no date"]);
    publisher.json(&format!("vod edit {id} --title Beacon --detach extra.html"));
    wait_until("the edit", || {
        viewer.titles("lighthouses") == ["Beacon"]
            && viewer.get(&format!("/vod/{id}/files/extra.html")).status == 404
    });

    // A seeder has the files too, so they outlive the publisher.
    viewer.json(&format!("vod seed {}", text(&item["link"])));
    viewer.wait_for_log("fetched price.xml");
    drop(publisher);
    assert_eq!(viewer.export("Beacon --file price.xml"), b"<Price currency='EUR'>3</Price>");
}

#[test]
fn metadata_goes_out_and_comes_back_in_each_format() {
    let node = Node::started("");
    let item = described(&node);
    let id = text(&item["id"]);
    let [tva, mpeg7, did] =
        ["tva", "mpeg7", "did"].map(|format| node.export(&format!("{id} --{format}")));
    assert_eq!(
        xpath(
            &tva,
            "concat(namespace-uri(/*), //_:Title[@type='main'], //_:MinimumAge, //_:HorizontalSize, //_:Duration)"
        ),
        format!("urn:tva:metadata:2007{TITLE}12160PT0H0M4S")
    );
    assert_eq!(
        xpath(&mpeg7, "concat(//_:Creation/_:Title, //_:Release/@date, //_:Frame/@rate)"),
        format!("{TITLE}2026-01-3125")
    );
    assert_eq!(
        xpath(&did, "/_:DIDL/_:Item/_:Descriptor[1]//_:Identifier"),
        format!("urn:p2p-next:item:{id}")
    );
    assert_eq!(
        xpath(&did, "//_:Descriptor[_:Statement/_:TVAMain]//_:Type"),
        "urn:p2p-next:type:rm:core:2009"
    );
    let hash = hindcast_proto::basics::id::Hash::of(&fs::read(node.path("price.xml")).unwrap());
    assert_eq!(
        xpath(&did, "//_:Descriptor[@id='rm.payment']/_:Statement/@ref"),
        format!("urn:hindcast:blake3:{hash}")
    );
    for document in [tva, mpeg7, did] {
        fs::write(node.path("in.xml"), document).unwrap();
        assert_eq!(node.keep("--metadata in.xml --collection sea")["metadata"], item["metadata"]);
    }
    fs::write(node.path("in.xml"), "<TVAMain>\n<Title></TVAMain>").unwrap();
    node.run("vod keep stock --at start --metadata in.xml").says(1, &["in.xml", "at 2:8"]);
    assert_eq!(node.titles("").len(), 4);
}

#[test]
fn a_viewer_keeps_to_its_ued_and_ucd() {
    let node = Node::started("");
    hindcast_tests::film::publish(&node, 1, 1);
    let ued = "<DIA><Description><UsageEnvironmentProperty><Resolution horizontal='1024' vertical='768'/>\
        <NetworkCharacteristic><AvailableBandwidth average='1600000'/></NetworkCharacteristic></UsageEnvironmentProperty></Description></DIA>";
    let ucd = "<DIA><AdaptationUnitConstraints><LimitConstraint><Argument semantics=':MEI:17'/>\
        <Argument><Constant><Value>352</Value></Constant></Argument><Operation operator=':SFO:38'/></LimitConstraint></AdaptationUnitConstraints></DIA>";
    [("ued.xml", ued), ("ucd.xml", ucd), ("player", "echo \"$@\" > url")]
        .iter()
        .for_each(|(name, text)| fs::write(node.path(name), text).unwrap());
    for (options, layers) in [("", 4), ("--ued ued.xml", 3), ("--ued ued.xml --ucd ucd.xml", 2)] {
        Outcome::of(
            node.command(&format!("vod watch film {options}")).args(["--player", "sh player"]),
        )
        .ok();
        assert!(
            fs::read_to_string(node.path("url")).unwrap().contains(&format!("layers={layers}&")),
            "{options}"
        );
    }
    node.run("vod watch film --player echo --ued ucd.xml").says(1, &["ucd.xml", "no MPEG-21 UED"]);
}

#[test]
fn no_node_gives_an_item_out_outside_its_window() {
    let (publisher, peer) = (Node::started(""), Peer::start());
    let (item, viewer) = (
        publisher.keep(&format!("--title Premiere --available-from {}", now_s() + 3600)),
        beside(&publisher),
    );
    let (id, link) = (text(&item["id"]), text(&item["link"]));
    Node::new("").run(&format!("vod get {link} -o early.ts")).says(1, &["not available until"]);
    assert!(
        viewer.titles("").is_empty()
            && publisher.get("/page/items").ok() == b"[]"
            && publisher.get(&format!("/vod/{id}/0.ts")).status == 404
    );
    peer.hold(peer.pass(&link));
    peer.connect(&publisher);
    let Some(Ok(Answer::Card((card, _)))) =
        peer.ask(&publisher.id, &Request::Card(ask::Card(id.parse().unwrap())))
    else {
        panic!()
    };
    let (piece, urgency) = (card.manifest, hindcast_proto::exchange::transfer::Urgency::Past);
    let manifest = Request::Range(ask::Range {
        channel: card.id(),
        start_ms: u64::MAX,
        piece,
        span: 0..piece.size,
        urgency,
        may_refer: false,
    });
    assert_eq!(peer.ask(&publisher.id, &manifest), Some(Err(Denial::NotFound)));

    let from_ms = publisher.json("vod edit Premiere --available-from 00:00")["available_from_ms"]
        .as_u64()
        .unwrap();
    assert!(from_ms % 86_400_000 == 0 && from_ms > item["published_ms"].as_u64().unwrap());
    publisher.json(&format!("vod edit Premiere --available-from {}", now_s() + 3600));
    publisher
        .run("vod edit Premiere --available-until now")
        .says(2, &["must become available before"]);
    publisher.json("vod edit Premiere --available-from now --available-for 1h");
    viewer.json(&format!("vod get {link} -o film.ts"));
    judge::assert_same(feed::tv(6, ""), viewer.path("film.ts"));
    let until_ms =
        publisher.json("vod edit Premiere --available-for 3s")["available_until_ms"].clone();
    wait_until("the new window", || {
        viewer.json("vod show Premiere")["available_until_ms"] == until_ms
    });
    drop(publisher);
    wait_until("the window to close", || {
        viewer.get(&format!("/vod/{id}/index.m3u8")).status == 404
    });
    viewer.run("vod get Premiere -o late.ts").says(1, &["was available until"]);
    assert!(list(&judge::atom(&format!("{}/feeds/items.xml", viewer.http))["entries"]).is_empty());
}

#[test]
fn removals_and_replacements_reach_a_node_that_was_off_through_one_that_never_had_the_items() {
    let publisher = Node::started("");
    let [gone, old, stays] = ["Gone", "Old --genre News", "Stays"]
        .map(|title| publisher.keep(&format!("--title {title}")));
    let bystander = beside(&publisher);
    let [awake, mut asleep] = [(); 2].map(|()| beside(&bystander));
    for (node, item) in [&awake, &asleep]
        .into_iter()
        .flat_map(|node| [&gone, &old, &stays].map(|item| (node, item)))
    {
        node.json(&format!("vod get {} -o copy.ts", text(&item["link"])));
    }
    asleep.kill();
    publisher.json("vod remove Gone");
    publisher.json("vod remove Stays --local");
    let new = publisher.json(&format!("vod replace Old {}", feed::clip(4).display()));
    assert_eq!((&new["title"], &new["metadata"]["genre"]), (&json!("Old"), &json!("News")));
    let expected = [text(&new["id"]), text(&stays["id"])];
    wait_until("the node that is on", || {
        kept(&awake) == expected && awake.json("vod show Old")["backlog_bytes"] == 0
    });

    let ended = |node: &Node, item: &Value| {
        node.run(&format!("vod show {}", text(&item["id"]))).stderr.contains("removed that item")
    };
    wait_until("the bystander", || ended(&bystander, &gone));
    drop(publisher);
    awake.signal(rustix::process::Signal::STOP);
    asleep.start();
    wait_until("the node that was off", || {
        !asleep.path(&format!("data/items/{}", text(&gone["id"]))).exists()
    });
    awake.signal(rustix::process::Signal::CONT);
    wait_until("its replacement", || kept(&asleep) == expected);
    let viewer = Node::new("");
    let old_link = awake.through(&text(&old["link"]));
    assert_eq!(viewer.json(&format!("vod get {old_link} -o new.mp4"))["id"], new["id"]);
    assert_eq!(
        judge::pictures(format!("{}/vod/{}/index.m3u8", asleep.http, text(&old["id"]))).len(),
        100
    );
    asleep.stop();
    drop((awake, bystander));
    asleep.start();
    assert!(ended(&asleep, &gone));
}

#[test]
fn a_forged_removal_removes_nothing() {
    let (node, peer) = (Node::started(""), Peer::start());
    let item = node.keep("--title Film");
    let id = text(&item["id"]).parse().unwrap();
    peer.hold(peer.pass(&text(&item["link"])));
    peer.connect(&node);
    let Some(Ok(Answer::Card((card, _)))) = peer.ask(&node.id, &Request::Card(ask::Card(id)))
    else {
        panic!()
    };
    let mut entry = Entry::of(&card);
    entry.ending = Some(Ending::Removed);
    let forged = entry.sign(&SecretKey::from_seed([1; 32]), now_s() * 2000).unwrap();
    peer.answer_with(move |request| {
        matches!(request, Request::Entries(_))
            .then(|| Ok(Answer::Entries((vec![forged.clone()], 1, Vec::new()))))
    });
    peer.ask(&node.id, &Request::Revised(ask::Revised));
    node.wait_for_log("a forged entry");
    assert_eq!(node.titles(""), ["Film"]);
}

#[test]
fn a_closed_item_stays_closed_through_every_door() {
    let (node, stranger) = (Node::started("--ppsp"), Node::started("--ppsp"));
    fs::copy(feed::png(), node.path("poster.png")).unwrap();
    let item = node.keep("--title Secret --collection club --image poster.png --closed");
    let id = text(&item["id"]);
    let link = node.bare_link_to(&id);
    for format in ["torrent", "ppsp"] {
        node.run(&format!("vod export {id} --{format} -o out")).says(1, &["closed"]);
    }
    for command in [
        "export --tva -o out",
        "export --did -o out",
        "export --sdp -o out",
        "export --file poster.png -o out",
        "watch --rtp 127.0.0.1:5004",
    ] {
        stranger.run(&format!("vod {command} {link}")).says(1, &["is closed"]);
    }
    assert!(stranger.titles("").is_empty());
    for (at, path) in [&node, &stranger].into_iter().flat_map(|at| {
        [
            format!("/seed/{id}/key/name/layer1.ts"),
            format!("/ppsp/{id}.xml"),
            format!("/ppsp/{id}-L0-00000.ts"),
        ]
        .map(|path| (at, path))
    }) {
        assert!([403, 404].contains(&at.get(&path).status), "{path}");
    }
    assert_eq!(stranger.get("/feeds/club.xml").status, 404);
    assert!(
        !String::from_utf8(stranger.get("/feeds/discovery.xml").ok()).unwrap().contains("club")
    );
    let foreign = [("origin", "http://example.org")];
    assert_eq!(
        hindcast_tests::http::request(
            reqwest::Method::GET,
            &format!("{}/vod/{id}/files/poster.png", node.http),
            &foreign,
            1
        )
        .status,
        403
    );
    for at in [&node, &stranger] {
        let client = crate::ppsp::Client::connected(at, "a");
        let status = client.ask("FIND_PEER", &format!("<SwarmID>{id}</SwarmID>")).0;
        assert_eq!(status, if at.id == node.id { 403 } else { 404 });
    }
    node.json(&format!("grant Secret {} -o grant", stranger.id));
    assert_eq!(
        stranger
            .export(&format!("{link} --file poster.png --grant {}", node.path("grant").display())),
        fs::read(feed::png()).unwrap()
    );
}

#[test]
fn a_seeder_that_is_in_the_book_needs_no_secret_and_knows_that_the_item_is_closed() {
    let (publisher, seeder) = (Node::started(""), Node::started(""));
    let link = publisher.bare_link_to(&text(&publisher.keep("--title Secret")["id"]));
    seeder.run(&format!("vod seed {link} --whole")).says(1, &["is closed"]);
    publisher.json(&format!("grant Secret {} --record -o grant", seeder.id));
    assert_eq!(seeder.json(&format!("vod seed {link} --whole"))["closed"], true);
}
