//! Accounts with fewer connections than channels, and feeds with backups.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread::spawn,
};

use hindcast_tests::{
    cluster::{Node, list, text},
    now_s,
    provider::{Manner, Provider},
    wait_for, wait_until,
};

/// A player of a live stream, which stops when it is dropped.
struct Viewer(TcpStream);

impl Drop for Viewer {
    fn drop(&mut self) {
        let _ = self.0.shutdown(std::net::Shutdown::Both);
    }
}

/// Returns once video has come, or else the answer.
fn watch(node: &Node, channel: &str) -> Result<Viewer, String> {
    let mut stream = TcpStream::connect(node.http.trim_start_matches("http://")).unwrap();
    write!(stream, "GET /channels/{channel}/mpegts HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
    let mut first = Vec::new();
    (&stream).take(2000).read_to_end(&mut first).unwrap();
    if first.len() < 2000 {
        return Err(String::from_utf8_lossy(&first).into());
    }
    let mut rest = stream.try_clone().unwrap();
    spawn(move || std::io::copy(&mut rest, &mut std::io::sink()));
    Ok(Viewer(stream))
}

fn import(node: &Node, provider: &Provider, options: &str) -> String {
    let rows =
        node.json(&format!("lineup import {} {options}", provider.account("player_api.php")));
    text(&rows[0]["lineup_link"])
}

#[test]
fn viewers_and_bookings_on_any_node_share_the_connections_that_the_account_names() {
    let (provider, source, other) =
        (Provider::start(12, 2, Manner::Tells), Node::started(""), Node::started(""));
    let dry_run = source.run(&format!("lineup import {} --dry-run", provider.account("get.php")));
    assert!(dry_run.stdout.contains("allows 2 at a time, as its Xtream API says"), "{dry_run:?}");
    other.json(&format!("join {}", import(&source, &provider, "")));
    wait_until("the other to know", || other.named("TV9")["on_demand"] == true);
    assert_eq!(other.get("/channels/TV1/preview.jpg").status, 404);
    other.get("/playlist.m3u").ok();
    assert_eq!(provider.books().requests, 0);

    let (first, _same) = (watch(&other, "TV1").unwrap(), watch(&source, "TV2").unwrap());
    let _shared = watch(&other, "TV2").unwrap();
    let refusal = watch(&other, "TV3").err().unwrap();
    assert!(refusal.contains(" 503 ") && refusal.contains("`TV1` is being watched"), "{refusal}");
    assert_eq!(provider.tuned(), [1, 2]);
    drop((first, _same, _shared));

    other.json(&format!("record TV9 --at {} --for 10s", now_s() + 10));
    wait_until("the booking to be tuned", || provider.tuned().contains(&9));
    for channel in ["TV4", "TV5", "TV6"] {
        drop(wait_for("a channel to play", || watch(&other, channel).ok()));
    }
    wait_until("the recording", || other.json("recordings")[0]["item"].is_string());
    assert_eq!(other.json("recordings")[0]["state"], "done");
    wait_until("all to be closed", || provider.tuned().is_empty());
    assert_eq!(provider.books().past_limit, 0);
    let channels = list(&source.json("channels"));
    assert!(
        channels.iter().all(|it| it["feed"]["state"] == "idle" && it["feed"]["problem"].is_null())
    );
}

#[test]
fn a_viewer_comes_before_what_is_always_on_and_a_clash_is_told_when_it_is_booked() {
    let (provider, mut node) = (Provider::start(12, 1, Manner::Refuses), Node::started(""));
    let list = provider.account("get.php");
    node.run(&format!("lineup import {list} --connections 1 --always TV1"))
        .says(1, &["4 channels", "="]);
    import(&node, &provider, "--connections 1 --always =TV1");
    wait_until("video", || node.named("TV1")["live"] == true);
    node.stop();
    wait_until("the server to notice", || provider.tuned().is_empty());
    node.start();
    wait_until("it to be on again", || provider.tuned() == [1]);
    let rows = hindcast_tests::cluster::list(&node.json(&format!("lineup import {list}")));
    assert!(
        rows.iter()
            .all(|it| it["change"] == "unchanged" && it["on_demand"] == (it["name"] != "TV1"))
    );

    let playlist = node.get("/channels/TV2/live.m3u8").text();
    assert!(playlist.contains("#EXTINF"), "{playlist}");
    wait_until("the first to be back", || provider.tuned() == [1]);
    let at_s = now_s() + 3600;
    node.json(&format!("record TV3 --at {at_s} --for 30m"));
    let notices =
        |at_s| node.json(&format!("record TV4 --at {at_s} --for 30m"))["notices"].to_string();
    assert!(notices(at_s + 600).contains("clashes") && !notices(at_s + 1800).contains("clashes"));
    assert_eq!(provider.books().past_limit, 0);
}

#[test]
fn a_limit_that_is_not_known_is_learnt() {
    for manner in [Manner::Refuses, Manner::CutsOff] {
        let (provider, node) = (Provider::start(9, 1, manner), Node::started(""));
        import(&node, &provider, "");
        let (_first, _second) = (watch(&node, "TV1").unwrap(), watch(&node, "TV2"));
        let refusal = watch(&node, "TV3").err().unwrap();
        assert!(refusal.contains("no connection free"), "{refusal}");
        assert_eq!((provider.tuned().len(), provider.books().past_limit), (1, 1));
    }
}

#[test]
fn a_standby_opens_no_connection_until_the_first_source_is_gone() {
    let (provider, mut nodes) =
        (Provider::start(9, 2, Manner::Tells), [Node::started(""), Node::started("")]);
    let link = import(&nodes[0], &provider, "--name tv");
    nodes[0].json(&format!("lineup key tv -o {}", nodes[1].path("tv.key").display()));
    nodes[1].json(&format!("join {link}"));
    import(&nodes[1], &provider, "--key tv.key");
    wait_until("two recorders", || nodes.iter().all(|it| it.named("TV1")["recorders"] == 2));
    nodes[0].json("record TV1 --at now --for 1h");
    wait_until("video", || nodes.iter().all(|it| it.named("TV1")["newest_ms"].is_u64()));
    assert_eq!(provider.books().requests, 1);
    nodes.sort_by_key(|it| it.named("TV1")["feed"]["state"] == "idle");
    nodes[0].kill();
    wait_until("the other to record", || nodes[1].named("TV1")["feed"]["state"] == "recording");
    assert_eq!(provider.tuned(), [1]);
    assert_eq!(provider.books().requests, 2);
}

#[test]
fn a_feed_changes_to_its_backup_and_back_and_records_nothing_twice() {
    let (provider, node) = (Provider::start(2, 9, Manner::Tells), Node::started(""));
    node.run("publish news --from push --from udp://127.0.0.1:9").says(1, &["backup"]);
    node.json(&format!("publish news --from {} --from {}", provider.url(1), provider.url(2)));
    let record_more = || {
        let before_ms = node.recorded_ms();
        wait_until("more video", || node.recorded_ms() > before_ms + 3000);
    };
    for is_stall in [false, true] {
        record_more();
        assert!(!provider.tuned().contains(&2));
        match is_stall {
            true => provider.books().stalled.insert(1),
            false => provider.books().dead.insert(1),
        };
        node.wait_for_warning("so its backup");
        record_more();
        provider.books().dead.clear();
        provider.books().stalled.clear();
        wait_until("the first to be back", || provider.tuned() == [1]);
    }
    record_more();
    let pictures = node.pictures();
    assert_eq!(std::collections::BTreeSet::from_iter(&pictures).len(), pictures.len());
}
