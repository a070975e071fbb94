//! Accounts with fewer connections than channels, and feeds with backups.

use std::fs;

use hindcast_tests::{
    cluster::{Node, list, text},
    feed, judge, now_s,
    provider::{Manner, Provider, watch},
    studio::programme,
    wait_for, wait_until,
};

pub(crate) fn import(node: &Node, provider: &Provider, options: &str) -> String {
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
    wait_until("the account's line", || {
        other.run("status").stdout.contains("2 of 2 connections in use, for 12 channels: TV1, TV2")
    });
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
fn a_short_list_that_does_not_fit_after_all_gives_its_connections_to_bookings_and_viewers() {
    for manner in [Manner::Refuses, Manner::CutsOff] {
        let (provider, node) = (Provider::start(4, 2, manner), Node::started(""));
        let said = node.run(&format!("lineup import {}", provider.account("get.php"))).stdout;
        assert!(said.contains("has named no limit") && said.contains("Always on: TV1"), "{said}");
        wait_until("the server to be full", || provider.books().past_limit >= 2);
        let shut_out = || (1..=4).find(|it| !provider.tuned().contains(it)).unwrap();
        node.json(&format!("record TV{} --at {} --for 10s", shut_out(), now_s() + 20));
        wait_until("the recording", || node.json("recordings")[0]["item"].is_string());
        assert_eq!(node.json("recordings")[0]["state"], "done", "{manner:?}");
        let wanted = shut_out();
        let _viewer = wait_for("it to play", || watch(&node, &format!("TV{wanted}")).ok());
        wait_until("it to be tuned", || provider.tuned().contains(&wanted));
    }
}

#[test]
fn a_channel_that_is_refused_for_its_own_reasons_takes_no_other_off_the_air() {
    let (provider, node) = (Provider::start(3, 9, Manner::Refuses), Node::started(""));
    provider.books().unpaid.insert(3);
    node.json(&format!("lineup import {}", provider.account("get.php")));
    wait_until("video", || ["TV1", "TV2"].iter().all(|it| node.named(it)["newest_ms"].is_u64()));
    assert!(watch(&node, "TV3").is_err());
    node.json("record TV3 --at now --for 6s");
    wait_until("it to fail", || node.json("recordings")[0]["state"] == "failed");
    for name in ["TV1", "TV2"] {
        let replay = node.json(&format!("replay {name} --at start -o all.ts"));
        assert_eq!(replay["off_air"], serde_json::json!([]));
    }
}

#[test]
fn a_viewer_learns_of_a_booking_that_takes_the_connection_and_status_of_a_feed_that_failed() {
    let (provider, node) = (Provider::start(12, 1, Manner::Tells), Node::started(""));
    import(&node, &provider, "");
    provider.books().dead.insert(3);
    assert!(watch(&node, "TV3").err().unwrap().contains("`hindcast status`"));
    node.wait_for_warning("failed when it was last tuned");
    let viewer = wait_for("a channel to play", || watch(&node, "TV1").ok());
    node.json("record TV2 --for 10m");
    wait_until("the stream to end", || viewer.has_ended());
    assert!(watch(&node, "TV1").err().unwrap().contains("`TV2` is being recorded"));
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
    assert!(node.json("recordings")[0]["notices"].to_string().contains("clashes"));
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

/// A node that has joined all that another publishes, as a source.
pub(crate) fn standby(first: &Node) -> Node {
    let node = Node::started("");
    node.json(&format!("join {}", text(&first.json("invite --source")["link"])));
    node
}

#[test]
fn a_source_link_makes_a_standby_that_opens_no_connection_until_the_first_source_is_gone() {
    let (provider, mut first) = (Provider::start(9, 2, Manner::Tells), Node::started(""));
    import(&first, &provider, "");
    let said = first.json("record TV1 --at now --for 1h")["notices"].to_string();
    assert!(said.contains("`TV1` has one source"), "{said}");
    assert!(first.run("doctor").stdout.contains("with one source: TV"));
    let second = standby(&first);
    wait_until("two sources", || {
        [&first, &second].iter().all(|it| it.named("TV9")["sources"] == 2)
    });
    assert!(!first.json("record TV2 --at now --for 1h")["notices"].to_string().contains("source"));
    wait_until("video", || ["TV1", "TV2"].iter().all(|it| second.named(it)["newest_ms"].is_u64()));
    assert_eq!(provider.books().requests, 2);
    second.run("unpublish TV1").says(1, &["stands by"]);

    first.kill();
    let is_recording = |name: &&str| second.named(name)["feed"]["state"] == "recording";
    wait_until("the other to record", || ["TV1", "TV2"].iter().all(is_recording));
    first.start();
    wait_until("two sources again", || first.named("TV1")["sources"] == 2);
    let before_ms = first.named("TV1")["newest_ms"].as_u64();
    wait_until("more video", || {
        first.named("TV1")["newest_ms"].as_u64() > before_ms.map(|it| it + 6000)
    });
    assert_eq!(provider.tuned(), [1, 2]);
    let requests = provider.books().requests;
    assert_eq!(requests, 4);

    first.json("unpublish TV2");
    wait_until("the standby to stop too", || {
        provider.tuned() == [1] && second.named("TV2")["sources"] == 0
    });
    assert_eq!(provider.books().past_limit, 0);
}

#[test]
fn a_standby_takes_the_feed_of_one_channel_but_no_file() {
    let (provider, mut first) = (Provider::start(1, 9, Manner::Tells), Node::started(""));
    first.json(&format!("publish news --from {}", provider.url(1)));
    first.json(&format!("publish film --from {}", feed::long(300).display()));
    let second = standby(&first);
    wait_until("video", || {
        second.named("news")["newest_ms"].is_u64() && second.named("news")["sources"] == 2
    });
    assert!(provider.books().requests == 1 && second.named("film")["feed"].is_null());
    first.kill();
    wait_until("the other to record", || second.named("news")["feed"]["state"] == "recording");
    first.start();
    wait_until("the first to be back", || {
        first.named("news")["feed"]["state"] == "recording" && provider.tuned() == [1]
    });
    let pictures = first.pictures();
    assert_eq!(std::collections::BTreeSet::from_iter(&pictures).len(), pictures.len());
}

#[test]
fn two_accounts_serve_one_line_up_and_an_entry_of_the_same_channel_is_a_backup() {
    let ([one, other], node) =
        ([(); 2].map(|()| Provider::start(4, 1, Manner::Tells)), Node::started(""));
    let lists = format!("{} {}", one.account("player_api.php"), other.account("get.php"));
    let rows = list(&node.json(&format!("lineup import {lists}")));
    assert_eq!(
        Vec::from_iter(rows.iter().map(|it| text(&it["group"]))),
        ["Odd", "Even", "Odd", "Even"]
    );
    let viewers = ["TV1", "TV2"].map(|it| watch(&node, it).unwrap());
    assert!(watch(&node, "TV3").err().unwrap().contains("no connection free"));
    assert_eq!((one.tuned(), other.tuned()), (vec![1], vec![2]));
    drop(viewers);
    one.books().dead.insert(4);
    let _viewer = wait_for("the backup", || watch(&node, "TV4").ok());
    assert!(other.tuned() == [4] && one.books().past_limit + other.books().past_limit == 0);
    one.books().dead.clear();
    wait_until("the first to be back", || one.tuned() == [4] && other.tuned().is_empty());

    let entry = |title, number| format!("#EXTINF:-1 tvg-id=\"a\",{title}\n{}\n", other.url(number));
    fs::write(
        node.path("more.m3u"),
        [entry("News", 1), entry("News (Backup)", 2), entry("News HD", 3)].concat(),
    )
    .unwrap();
    let rows = list(&node.json("lineup import more.m3u --dry-run"));
    assert_eq!(Vec::from_iter(rows.iter().map(|it| text(&it["title"]))), ["News", "News HD"]);
}

#[test]
fn a_tuner_is_imported_with_its_tuners_as_the_limit() {
    for path in ["", "discover.json", "playlist/channels.m3u"] {
        let (provider, node) = (Provider::start(3, 2, Manner::Refuses), Node::started(""));
        let said = node
            .run(&format!("lineup import http://me:word@{}/{path}", provider.address))
            .ok()
            .stdout;
        assert!(said.contains("allows 2 at a time, as it has that many tuners"), "{said}");
        drop(watch(&node, "TV3").unwrap());
    }
}

#[test]
fn a_series_takes_a_repeat_in_place_of_a_broadcast_that_clashes() {
    let (provider, node, at_s) =
        (Provider::start(3, 1, Manner::Tells), Node::started(""), now_s() + 3600);
    let episode = "<sub-title>Final</sub-title><episode-num system='xmltv_ns'>0.4.</episode-num>";
    let shows = [at_s, at_s + 7200].map(|it| programme("tv1", it..it + 1800, "Quiz", episode));
    provider.books().xmltv = format!("<tv>{}</tv>", shows.concat());
    import(&node, &provider, "");
    assert_eq!(node.json("record TV1 --programme Quiz --series")["start_ms"], at_s * 1000);
    let film = node.json(&format!("record TV2 --at {at_s} --for 1h"));
    assert!(!film["notices"].to_string().contains("clashes"), "{film}");
    let quiz =
        || list(&node.json("recordings")).into_iter().find(|it| it["title"] == "Quiz").unwrap();
    assert!(
        quiz()["start_ms"] == (at_s + 7200) * 1000
            && quiz()["notices"].to_string().contains("this repeat"),
        "{}",
        quiz()
    );
    node.json(&format!("recordings --cancel {}", text(&film["id"])));
    wait_until("the first broadcast", || quiz()["start_ms"] == at_s * 1000);
}

#[test]
fn the_gap_of_a_booking_is_filled_from_the_catch_up() {
    let (provider, node) = (Provider::start(3, 1, Manner::Tells), Node::started(""));
    provider.books().archived.insert(1);
    import(&node, &provider, "");
    let start_s = now_s() + 8;
    node.json(&format!("record TV1 --at {start_s} --for 24s"));
    wait_until("its start", || {
        node.named("TV1")["newest_ms"].as_u64() > Some(start_s * 1000 + 2000)
    });
    provider.books().dead.insert(1);
    wait_until("a gap", || now_s() > start_s + 12);
    provider.books().dead.clear();
    wait_until("all of it", || node.json("recordings")[0]["state"] == "done");
    node.json(&format!("vod get {} -o all.ts", text(&node.json("recordings")[0]["item"])));
    let pictures = judge::video(node.path("all.ts"));
    assert!(
        pictures.len() >= 48
            && judge::position(&pictures, &judge::video(feed::long(600))).is_some(),
        "{}",
        pictures.len()
    );
    assert_eq!(provider.books().past_limit, 0);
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
