//! Bookings, and the items that come of them.

use std::{collections::BTreeMap, fs, ops::Range};

use hindcast_proto::basics::codec;
use hindcast_tests::{
    Outcome,
    cluster::{Node, list, recorders, text},
    feed, judge, now_s,
    studio::{browser, programme},
    wait_for, wait_until,
};
use serde_json::{Value, json};

/// Gives `news` a guide. Each programme has its seconds from `start_s`, its title and its episode's.
fn attach(node: &Node, start_s: u64, programmes: &[(Range<u64>, &str, &str)]) {
    let one = |(span, title, episode): &(Range<u64>, &str, &str)| {
        programme(
            "a",
            start_s + span.start..start_s + span.end,
            title,
            &format!("<sub-title>{episode}</sub-title>"),
        )
    };
    fs::write(
        node.path("tv.xml"),
        format!("<tv>{}</tv>", programmes.iter().map(one).collect::<String>()),
    )
    .unwrap();
    node.json("guide news --from tv.xml");
}

#[track_caller]
fn once(node: &Node, booked: &Value, state: &str) -> Value {
    wait_for(&format!("{booked} to be {state}"), || {
        list(&node.json("recordings"))
            .into_iter()
            .find(|it| it["id"] == booked["id"] && it["state"] == state)
    })
}

fn pictures(node: &Node, recording: &Value) -> Vec<String> {
    judge::video(format!("{}/vod/{}/video.ts", node.http, text(&recording["item"])))
}

#[test]
fn a_booking_is_made_once_at_its_new_time_though_the_node_that_took_it_has_died() {
    let (file, source) = (feed::counting(500, 300, ""), Node::started("--grace 6s"));
    // A source also holds the open slice, so it is settled only while it owns that. Short ones give many chances.
    let (port, link) = source.publish("--replicas 2 --slice 4s");
    let _encoder = feed::broadcast(&file, port);
    let mut others = recorders(3, &link, "--grace 6s");
    source.wait_until_settled(4);
    attach(&source, now_s(), &[(600..606, "Quiz", "Final")]);
    let booked = wait_for("the guide", || {
        Some(others[0].run("record news --programme quiz --after 2s --json"))
            .filter(|it| it.code == Some(0))
    })
    .json();
    others[0].kill();
    assert_eq!(once(&others[1], &booked, "waiting")["end_ms"], booked["end_ms"]);
    let start_s = now_s() + 2;
    attach(&source, start_s, &[(0..6, "Quiz", "Final")]);

    let done = once(&others[1], &booked, "done");
    assert_eq!(
        (&done["start_ms"], &done["end_ms"]),
        (&json!(start_s * 1000), &json!(start_s * 1000 + 8000))
    );
    source.json(&format!("replay news --at {start_s} --for 8s -o due.ts"));
    let due = judge::video(source.path("due.ts"));
    drop(source);
    others[0].start();
    for node in &others {
        assert_eq!(once(node, &booked, "done")["item"], done["item"]);
        assert!(due.len() >= 200 && pictures(node, &done) == due);
        assert_eq!(node.titles(""), ["Quiz"]);
    }
}

#[test]
fn a_booking_tells_a_feed_that_has_yet_to_begin_from_a_channel_with_no_source() {
    let (new, old) = (Node::started(""), Node::started(""));
    new.publish("");
    old.import(&feed::counting(0, 10, ""), &format!("--at {}", now_s() - 300));
    for (node, words) in [(&new, "first video from its feed"), (&old, "needs a source")] {
        let booked = node.json(&format!("record news --at {} --for 1m", now_s() + 600));
        assert!(booked["notices"].to_string().contains(words), "{booked}");
    }
}

#[test]
fn a_series_skips_repeats_and_keeps_an_old_episode_until_the_new_one_is_safe() {
    let (file, source, start_s) =
        (feed::counting(0, 200, ""), Node::started("--grace 6s"), now_s() - 300);
    let mut other =
        recorders(1, &source.import(&file, &format!("--at {start_s} --replicas 2")), "--grace 6s")
            .remove(0);
    source.wait_until_settled(2);
    let mut guide = vec![(10..20, "Quiz", "One"), (40..50, "Quiz", "One"), (50..60, "Weather", "")];
    attach(&source, start_s, &guide);
    let series = source.json("record news --programme Quiz --series --keep 1");
    assert_eq!(source.json("record news --programme Quiz --series --keep 1")["id"], series["id"]);
    let episodes = |node: &Node| {
        list(&node.json("recordings"))
            .iter()
            .map(|it| format!("{} {}", text(&it["episode"]), it["safe"]))
            .collect::<Vec<_>>()
    };
    wait_until("the first episode", || episodes(&source) == ["One true"]);

    other.kill();
    guide.push((100..110, "Quiz", "Two"));
    attach(&source, start_s, &guide);
    wait_until("the second", || source.json("recordings")[1]["state"] == "done");
    assert_eq!(
        (episodes(&source), source.titles("")),
        (vec!["One false".into(), "Two false".into()], vec!["Quiz One".into(), "Quiz Two".into()])
    );
    other.start();
    wait_until("the first to go", || {
        [&source, &other]
            .iter()
            .all(|it| episodes(it) == ["Two true"] && it.titles("") == ["Quiz Two"])
    });
    assert!(
        pictures(&other, &other.json("recordings")[0]) == judge::video(&file)[100 * 25..110 * 25]
    );

    other.json(&format!("recordings --cancel {}", text(&series["id"])));
    wait_until("the series to end", || source.json("recordings")[0]["series"] == false);
    assert_eq!(source.titles(""), ["Quiz Two"]);
    other.json(&format!("recordings --delete {}", text(&series["id"])));
    wait_until("its item to go", || source.titles("").is_empty());
}

/// A source and another recorder, and a recording that has its copies on both.
fn recorded() -> ([Node; 2], Value) {
    let (source, start_s) = (Node::started(""), now_s() - 600);
    let link = source.import(&feed::counting(0, 20, ""), &format!("--at {start_s} --replicas 2"));
    let other = recorders(1, &link, "").remove(0);
    source.wait_until_settled(2);
    let booked = source.json(&format!("record news --at {start_s} --for 8s --title Kept"));
    wait_until("its copies", || other.json("recordings")[0]["safe"] == true);
    let done = once(&other, &booked, "done");
    ([source, other], done)
}

fn has_item(node: &Node, recording: &Value) -> bool {
    node.path("data/items").join(text(&recording["item"])).exists()
}

#[test]
fn a_deleted_recording_is_hidden_and_comes_back_after_restarts_with_clocks_a_year_ahead() {
    let (mut nodes, done) = recorded();
    let (id, item, due) = (text(&done["id"]), text(&done["item"]), pictures(&nodes[0], &done));
    for node in &nodes {
        node.run(&format!("vod remove {item}")).says(1, &["recordings --delete", &id]);
    }
    nodes[0].run(&format!("recordings --purge {id}")).says(1, &["first use --delete"]);
    nodes[0].run(&format!("recordings --restore {id}")).says(1, &["not deleted"]);
    assert!(nodes[1].run(&format!("recordings --delete {id}")).ok().stdout.contains("--restore"));
    nodes[1].run(&format!("recordings --purge {id}")).says(1, &["key"]);
    let words = format!("was deleted by {}", nodes[1].id);
    for node in &nodes {
        let row = once(node, &done, "deleted");
        let left_s = row["restorable_until_ms"].as_u64().unwrap() / 1000 - now_s();
        assert!(row["removed_by"] == nodes[1].id && left_s.abs_diff(7 * 86_400) < 60, "{row}");
        assert!(node.titles("").is_empty() && node.get("/page/recordings").ok() == b"[]");
        node.run(&format!("vod get {item} -o no.ts")).says(1, &["--restore", &id]);
        node.run("vod get Kept -o no.ts").says(1, &["--restore", &id]);
        node.wait_for_log(&words);
    }
    nodes.iter_mut().for_each(Node::stop);
    for node in &mut nodes {
        crate::clocks::shift(node, "+365d");
        node.start();
    }
    once(&nodes[0], &done, "deleted");
    nodes[0].json(&format!("recordings --restore {id}"));
    for node in &nodes {
        assert!(pictures(node, &once(node, &done, "done")) == due && node.titles("") == ["Kept"]);
        node.wait_for_log("was restored by");
        assert!(node.log().matches(&words).count() <= 1);
    }
}

#[test]
fn a_deleted_recording_leaves_every_disk_on_purge_or_after_7_days_of_running() {
    for is_purged in [true, false] {
        let (mut nodes, done) = recorded();
        let id = text(&done["id"]);
        nodes[1].json(&format!("recordings --delete {id}"));
        if is_purged {
            nodes[0].json(&format!("recordings --purge {id}"));
        } else {
            let file = format!("data/channels/{}/countdowns", text(&done["channel_id"]));
            let file = nodes[1].path(&file);
            wait_until("the countdown", || file.exists());
            nodes[1].stop();
            let mut all: BTreeMap<u64, u64> = codec::decode(&fs::read(&file).unwrap()).unwrap();
            all.values_mut().for_each(|ran_ms| *ran_ms = 7 * 86_400_000 - 1000);
            fs::write(file, codec::encode(&all)).unwrap();
            nodes[1].start();
        }
        wait_until("the item to go", || nodes.iter().all(|it| !has_item(it, &done)));
        assert_eq!(nodes[1].json("recordings"), json!([]));
        nodes[1].run(&format!("recordings --restore {id}")).says(1, &["no recording"]);
    }
}

#[test]
fn a_recording_that_is_deleted_while_it_is_on_is_restored_whole_after_the_window_has_passed() {
    let (file, source) = (feed::counting(500, 300, ""), Node::started(""));
    let (port, _) = source.publish("--window 6s --slice 2s");
    let _encoder = feed::broadcast(&file, port);
    wait_until("video", || source.recorded_ms() > 0);
    let booked = source.json("record news --for 16s --title Long");
    let id = text(&booked["id"]);
    assert_eq!(source.json(&format!("recordings --delete {id}"))["state"], "deleted");
    wait_until("the window to pass it", || {
        source.channel()["oldest_ms"].as_u64() > booked["end_ms"].as_u64()
    });
    assert!(source.titles("").is_empty());
    source.json(&format!("recordings --restore {id}"));
    assert!(pictures(&source, &once(&source, &booked, "done")).len() >= 16 * 25);
}

#[test]
fn gaps_are_named_no_import_changes_a_finished_recording_and_mistakes_are_refused() {
    let (node, start_s) = (Node::started(""), now_s() - 300);
    let part = |first: u32| {
        node.import(&feed::counting(first, 10, ""), &format!("--at {}", start_s + u64::from(first)))
    };
    let _ = [0, 20, 100].map(part);
    let booked = node.json(&format!("record news --at {start_s} --for 30s --title Film"));
    let gaps = once(&node, &booked, "partial")["gaps"].clone();
    let seconds = |name: &str| (gaps[0][name].as_u64().unwrap() + 500) / 1000 - start_s;
    assert_eq!((list(&gaps).len(), seconds("start_ms"), seconds("end_ms")), (1, 10, 20));
    assert!(node.run("recordings").stdout.contains("Lacks 10s from"));
    part(10);
    let later = node.json(&format!("record news --at {start_s} --for 29s --title Later"));
    assert_eq!(pictures(&node, &once(&node, &later, "done")).len(), 30 * 25);
    assert_eq!(pictures(&node, &once(&node, &booked, "partial")).len(), 20 * 25);
    assert_eq!(
        node.json(&format!("record news --at {start_s} --for 30s --title Film"))["id"],
        booked["id"]
    );

    let nothing = node.json(&format!("record news --at {} --for 10s", start_s + 50));
    assert!(once(&node, &nothing, "failed")["item"].is_null());
    node.run("record news --ago 3h --for 1m").says(1, &["that ended at"]);
    node.run("record news --programme Quiz").says(1, &["no guide"]);
    node.run("record news --at 20:15").says(2, &["--for"]);
    node.run("record news --at 20.15 --for 1m").says(2, &["colon"]);
    node.run("record news --for 1h").says(0, &["off air"]);
    node.run("record news --for 30h").says(1, &["1d at most"]);
    node.run(&format!("recordings --cancel {}", text(&booked["id"]))).says(1, &["--delete"]);
    node.run("recordings --cancel 0000000").says(1, &["no recording"]);
}

#[test]
fn booked_video_outlasts_the_window_and_a_closed_channel_gives_a_closed_item() {
    let (file, mut source, stranger) =
        (feed::counting(500, 300, ""), Node::started(""), Node::started(""));
    let (port, _) = source.publish("--window 6s --slice 2s --closed");
    let _encoder = feed::broadcast(&file, port);
    wait_until("video", || source.recorded_ms() > 0);
    let booked = source.json("record news --for 24s --title Long");
    let done = once(&source, &booked, "done");
    source.kill();
    source.start();
    let kept = pictures(&source, &done);
    assert!(kept.len() >= 24 * 25 && judge::position(&kept, &judge::video(&file)).is_some());
    wait_until("the window to close", || source.recorded_ms() < 14_000);
    let item = source.bare_link_to(&text(&done["item"]));
    stranger.run(&format!("vod get {item} -o taken.ts")).says(1, &["is closed"]);
    stranger.run(&format!("record {} --for 1m", source.bare_link())).says(1, &["no channel"]);
}

#[test]
fn a_viewer_books_from_the_pages_guide_and_plays_the_recording() {
    let (node, start_s) = (Node::started(""), now_s() - 300);
    node.import(&feed::counting(0, 200, ""), &format!("--at {start_s}"));
    node.import(&feed::counting(0, 10, ""), &format!("--at {}", start_s + 270));
    let programmes = [
        (60..80, "&lt;i&gt;Quiz", "Final"),
        (220..240, "Void", ""),
        (900..2700, "Late", ""),
        (2700..3600, "Soap", ""),
        (3600..4000, "Film", ""),
    ];
    attach(&node, start_s, &programmes);
    let token = fs::read_to_string(node.path("data/token")).unwrap();
    Outcome::of(&mut browser("bookings.js", &format!("{} {token}", node.http))).ok();
    let states = list(&node.json("recordings"))
        .into_iter()
        .map(|it| (text(&it["title"]), text(&it["state"])));
    assert_eq!(
        json!(BTreeMap::from_iter(states)),
        json!({ "<i>Quiz": "done", "Void": "failed", "Late": "waiting", "Soap": "cancelled", "Film": "waiting" })
    );
}
