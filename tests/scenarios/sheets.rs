//! Line-ups of hundreds and thousands of channels.

use std::fs;

use hindcast_tests::{
    cluster::{Node, list, text},
    now_s,
    provider::{Manner, Provider, Viewer, watch},
    studio::programme,
    wait_for, wait_until,
};

use crate::accounts::{import, standby};

fn listed(node: &Node) -> usize {
    String::from_utf8(node.get("/playlist.m3u").ok()).unwrap().matches("#EXTINF").count()
}

fn awake(node: &Node) -> Vec<String> {
    list(&node.status()["channels"]).iter().map(|it| text(&it["name"])).collect()
}

#[test]
fn ten_thousand_channels_are_listed_everywhere_and_made_when_they_are_wanted() {
    let (provider, mut first, at_s) =
        (Provider::start(10_000, 2, Manner::Tells), Node::started(""), now_s() + 3600);
    provider.books().xmltv =
        format!("<tv>{}</tv>", programme("tv9000", at_s..at_s + 60, "Quiz", ""));
    let (link, other) = (import(&first, &provider, ""), Node::started(""));
    other.json(&format!("join {link}"));
    let second = standby(&first);
    assert_eq!([&first, &other, &second].map(listed), [10_000; 3]);
    assert!(String::from_utf8(other.get("/guide.xml").ok()).unwrap().contains("<title>Quiz"));
    assert_eq!(other.get("/channels/TV7/preview.jpg").status, 404);
    assert!(
        awake(&first).is_empty()
            && first.run("status").ok().stdout.starts_with("Channels    10000: 0 live")
    );

    let token = text(&other.json("token")["token"]);
    drop(Viewer::of(&other, &format!("/hdhr/{token}/auto/v7777")).unwrap());
    let booked = other.json("record TV9000 --programme Quiz");
    assert!(
        booked["start_ms"] == at_s * 1000
            && !booked["notices"].to_string().contains("only this node"),
        "{booked}"
    );
    wait_until("all to have both", || {
        [&first, &other, &second].iter().all(|it| awake(it).len() == 2)
    });
    let rows = list(&first.json(&format!("lineup import {}", provider.account("player_api.php"))));
    assert!(rows.len() == 10_000 && rows.iter().all(|it| it["change"] == "unchanged"));

    first.kill();
    drop(wait_for("the standby to make one", || watch(&other, "TV42").ok()));
    first.start();
    wait_until("the first to follow", || awake(&first).len() == 3 && listed(&first) == 10_000);
    assert_eq!(provider.books().past_limit, 0);
    first.json("lineup remove tv --off-tv");
    wait_until("the lists to be empty", || {
        [&first, &other, &second].iter().all(|it| listed(it) == 0)
    });
    assert!(other.named("TV7777")["newest_ms"].is_u64());
}

#[test]
fn many_channels_are_summed_up_and_doctor_fails_with_their_feeds() {
    let (provider, node) = (Provider::start(0, 99, Manner::Tells), Node::started(""));
    provider.books().dead.extend(1..=30);
    let entries =
        String::from_iter((1..=30).map(|it| format!("#EXTINF:-1,TV{it}\n{}\n", provider.url(it))));
    fs::write(node.path("tv.m3u"), entries).unwrap();
    let rows = list(&node.json("lineup import tv.m3u"));
    wait_until("all to fail", || node.run("doctor").stdout.contains("30 of 30 fail"));
    let (doctor, status) = (node.run("doctor"), node.run("status").ok().stdout);
    assert!(doctor.code == Some(1) && doctor.stdout.lines().count() < 30, "{doctor:?}");
    assert!(
        status.lines().count() < 20 && status.contains("and 22 more: the feed from"),
        "{status}"
    );
    let one = node.run(&format!("status {:.10}", text(&rows[6]["id"]))).ok().stdout;
    assert!(one.contains("\nTV7 (") && !one.contains("TV8"), "{one}");
    node.json(&format!("lineup remove {:.6} --off-tv", text(&node.json("lineup list")[0]["id"])));
    assert_eq!((listed(&node), awake(&node).len()), (0, 30));
    node.json("lineup import tv.m3u");
    assert_eq!(listed(&node), 30);
}
