//! Bookings, and the items that come of them.

use std::{fs, ops::Range};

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
    source.run("record news --programme Quiz --series").says(1, &["other options", "--cancel"]);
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
        (vec!["One true".into(), "Two false".into()], vec!["Quiz One".into(), "Quiz Two".into()])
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

#[test]
fn gaps_are_named_and_filled_when_their_video_comes_and_mistakes_are_refused() {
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
    assert_eq!(pictures(&node, &once(&node, &booked, "done")).len(), 30 * 25);
    wait_until("one item", || node.titles("") == ["Film"]);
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
    stranger
        .run(&format!("vod get {} -o taken.ts", text(&source.json("vod list")[0]["link"])))
        .says(1, &["grant"]);
    stranger.run(&format!("record {} --for 1m", source.link())).says(1, &["grant"]);
}

#[test]
fn a_viewer_books_from_the_pages_guide_and_plays_the_recording() {
    let (node, start_s) = (Node::started(""), now_s() - 300);
    node.import(&feed::counting(0, 200, ""), &format!("--at {start_s}"));
    attach(&node, start_s, &[(60..80, "&lt;i&gt;Quiz", "Final"), (900..1800, "Late", "")]);
    Outcome::of(&mut browser("bookings.js", &node.http)).ok();
    assert_eq!(list(&node.json("recordings")).len(), 1);
}
