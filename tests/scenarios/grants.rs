//! Grants for one peer id, public channels, and private networks.

use std::path::PathBuf;

use hindcast_tests::{
    cluster::{Node, list, text},
    feed::{self, Sender},
    http, judge, wait_until,
};

fn grant(publisher: &Node, subject: &str, peer: &str, options: &str) -> PathBuf {
    let path = publisher.path(&format!("{peer}.grant"));
    publisher.json(&format!("grant {subject} {peer} {options} -o {}", path.display()));
    path
}

fn joined(publisher: &Node, grant_options: &str, join_options: &str) -> Node {
    let node = Node::started("--grace 6s");
    let file = grant(publisher, "news", &node.id, grant_options);
    node.json(&format!("join news --grant {} {join_options}", file.display()));
    node
}

#[test]
fn a_grant_lets_one_peer_id_in_until_it_ends() {
    let (file, source) = (feed::tv(12, ""), Node::started(""));
    let port = source.publish("").0;
    let (recorder, viewer) = (joined(&source, "--record", ""), joined(&source, "", "--no-record"));
    Sender::new(&file).send(&[port]);
    wait_until("all of the feed", || viewer.recorded_ms() > 11_900);
    recorder.wait_until_settled(2);
    judge::assert_same(&file, viewer.replay("news"));
    viewer.run("join news").says(1, &["may only watch", "--no-record"]);

    // With no node running, the data folder's identity is the one that counts.
    let (user, link) = (Node::new(""), source.bare_link());
    let replay = |options: &str| user.run(&format!("replay {link} --at start -o a.ts {options}"));
    replay("").says(1, &["no channel", "link"]);
    replay(&format!("--grant {}", source.path(&format!("{}.grant", viewer.id)).display()))
        .says(1, &["is for the peer", &viewer.id]);
    let own = text(&user.json("id")["peer_id"]);
    replay(&format!("--grant {}", grant(&source, "news", &own, "--for 1ms").display()))
        .says(1, &["expired"]);
    replay(&format!("--grant {}", grant(&source, "news", &own, "").display())).ok();
    judge::assert_same(&file, user.path("a.ts"));

    source.json(&format!("revoke news {}", viewer.id));
    viewer.wait_for_warning("revoked");
    viewer.run("replay news --at start -o a.ts").says(1, &["was revoked"]);
    assert_eq!(http::get(&format!("{}/channels/news/index.m3u8", viewer.http)).status, 403);
    viewer.json(&format!(
        "join news --no-record --grant {}",
        grant(&source, "news", &viewer.id, "").display()
    ));
    judge::assert_same(&file, viewer.replay("news"));
}

#[test]
fn strangers_watch_a_public_channel_and_own_none_of_it_until_it_closes() {
    let (file, source) = (feed::tv(6, ""), Node::started(""));
    source.import(&file, "--ago 1m --public");
    let (link, stranger) =
        (source.bare_link(), Node::started(&format!("--peer {}", source.multiaddr())));
    assert_eq!(text(&source.channel()["watch_link"]).split('/').nth(2), link.split('/').nth(2));
    wait_until("the listing", || stranger.json("channels")[0]["access"] == "public");
    stranger.run("replay news --at start -o a.ts").says(1, &["no channel `news`"]);
    stranger.run(&format!("join {link}")).says(1, &["may only watch"]);
    judge::assert_same(&file, stranger.replay(&link));
    assert!(!String::from_utf8(stranger.get("/playlist.m3u").ok()).unwrap().contains("news"));
    assert_eq!(stranger.get("/page/channels").ok(), b"[]");

    stranger.json(&format!("join {link} --no-record"));
    let recorder = joined(&source, "--record", "");
    source.wait_until_settled(2);
    assert_eq!(source.json("channel news --closed")["access"], "closed");
    stranger.wait_for_warning("is closed");
    wait_until("the recorder to hear", || recorder.channel()["access"] == "closed");
    let at_recorder = recorder.bare_link();
    Node::new("").run(&format!("replay {at_recorder} --at start -o a.ts")).says(1, &["is closed"]);
    source.json("channel news --public");
    wait_until("it to open again", || stranger.channel()["access"] == "public");
    judge::assert_same(&file, stranger.replay("news"));
}

#[test]
fn a_standby_with_the_key_needs_no_grant() {
    let (file, source, standby) = (feed::tv(6, ""), Node::started(""), Node::started(""));
    source.import(&file, "--ago 1m");
    source.json("key export news -o news.key");
    standby.publish(&format!("--key {}", source.path("news.key").display()));
    source.wait_until_settled(2);
    assert_eq!(standby.channel()["access"], "closed");
    judge::assert_same(&file, standby.replay("news"));
}

#[test]
fn a_grant_opens_an_item_on_its_seeders_too() {
    let (mut source, mut seeder) = (Node::started(""), Node::started(""));
    let item = source.keep("--title film");
    let seed = |options| {
        seeder.run(&format!(
            "vod seed film --grant {}",
            grant(&source, "film", &seeder.id, options).display()
        ))
    };
    seed("").says(1, &["may only watch"]);
    seed("--record").ok();
    wait_until("the copy", || seeder.json("vod show film")["stored_bytes"] == item["stored_bytes"]);
    seeder.stop();
    seeder.start();
    let user = Node::new("");
    let file = grant(&source, "film", &text(&user.json("id")["peer_id"]), "");
    source.kill();
    user.json(&format!("vod get film --grant {} -o a.ts", file.display()));
    judge::assert_same(feed::tv(6, ""), user.path("a.ts"));
}

#[test]
fn a_private_network_takes_no_other_peer() {
    let (file, friend, stranger) = (feed::tv(6, ""), Node::started(""), Node::started(""));
    let source = Node::started(&format!("--allow-peer {}", friend.id));
    let link = source.import(&file, "--ago 1m");
    stranger.run(&format!("replay {link} --at start -o a.ts")).says(1, &[]);
    source
        .run(&format!("join hindcast://{}{}", "ab".repeat(32), stranger.multiaddr()))
        .says(1, &["--allow-peer"]);
    judge::assert_same(&file, friend.replay(&link));
    assert_eq!(list(&source.status()["peers"]), [&*friend.id]);
}
