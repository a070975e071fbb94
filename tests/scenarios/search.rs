//! Finding what was said, saving it, and being told of it.

use std::fs;

use hindcast_tests::{
    Outcome,
    cluster::{Node, list, recorders, text},
    feed, http, judge, now_s,
    server::Inbox,
    studio::programme,
    subtitled::{self, Cue},
    wait_for, wait_until,
};
use serde_json::{Value, json};

const NEWS: [Cue; 5] = [
    (2000, "Good evening from Zürich"),
    (8000, "Police say the harbour"),
    (10_000, "bridge is closed tonight"),
    (16_000, "The harbour master resigns"),
    (24_000, "Rain on the bridge"),
];

pub(crate) fn search(node: &Node, query: &str) -> Vec<Value> {
    list(&Outcome::of(node.command("search --json").arg(query)).ok().json())
}

/// The second of each hit, counted from `start_s`.
fn seconds(node: &Node, query: &str, start_s: u64) -> Vec<u64> {
    let second = |it: &Value| (it["time_ms"].as_u64().unwrap() + 500) / 1000 - start_s;
    search(node, query).iter().map(second).collect()
}

#[test]
fn words_and_phrases_are_found_over_cues_slices_and_holders_and_in_the_guide() {
    let (mut source, start_s) = (Node::started(""), (now_s() - 300) / 10 * 10);
    let film = subtitled::film(&feed::long(30), &NEWS);
    let link = source.import(&film, &format!("--at {start_s} --slice 10s --replicas 2"));
    let guide =
        programme("a", start_s + 4..start_s + 9, "Lighthouses", "<desc>Granite towers</desc>");
    fs::write(source.path("tv.xml"), format!("<tv>{guide}</tv>")).unwrap();
    source.json("guide news --from tv.xml");
    let others = recorders(3, &link, "");
    source.wait_until_settled(4);
    source.kill();
    for (query, expected) in [
        ("harbour", &[8, 16][..]),
        ("ZURICH", &[2]),
        ("\"harbour bridge\"", &[8]),
        ("\"bridge harbour\"", &[]),
        ("harbour AND master", &[16]),
        ("harbour NOT master", &[8]),
        ("zürich OR rain", &[2, 24]),
        ("granite", &[4]),
    ] {
        for node in &others {
            wait_until(query, || seconds(node, query, start_s) == expected);
        }
    }
    let hit = &search(&others[0], "master")[0];
    assert_eq!((&hit["channel"], &hit["text"]), (&json!("news"), &json!(NEWS[3].1)));
    let (page, moment) =
        text(&hit["link"]).split_once('#').map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap();
    assert_eq!(http::get(&page).status, 200);
    assert!(
        [14, 15].iter().any(|it| moment.ends_with(&format!("&at={}", start_s + it))),
        "{moment}"
    );
    assert_eq!(
        list(&others[1].json(&format!("search harbour --at {} --for 10s", start_s + 12))).len(),
        1
    );
    others[0].run("search \"harbour").says(1, &["quot"]);
    others[0].run("search NOT harbour").says(1, &["NOT"]);
    others[0].run("search harbour --channel sport").says(1, &["sport"]);
}

#[test]
fn what_no_holder_can_speak_for_is_named_and_a_lost_index_is_made_again() {
    let (mut source, viewer) = (Node::started(""), Node::started(""));
    let link = source.import(&subtitled::film(&feed::long(30), &NEWS), "--ago 5m");
    viewer.json(&format!("join {link} --no-record"));
    wait_until("the hits", || search(&viewer, "harbour").len() == 2);
    source.stop();
    viewer.run("search harbour").says(0, &["news"]);
    fs::remove_dir_all(source.path("data/logbook")).unwrap();
    source.start();
    wait_until("the hits", || search(&viewer, "harbour").len() == 2);
}

#[test]
fn roll_up_captions_give_one_hit() {
    let (node, start_s) = (Node::started(""), now_s() - 300);
    let cues = [
        (1000, "POLICE SAY THE HARBOUR"),
        (3000, "BRIDGE IS CLOSED"),
        (5000, "UNTIL MORNING"),
        (7000, "MORE AT TEN"),
    ];
    node.import(&subtitled::roll_up(12, &cues), &format!("--at {start_s} --slice 4s"));
    wait_until("the index", || node.run("search ten").ok().stderr.is_empty());
    assert_eq!(seconds(&node, "\"harbour bridge\"", start_s), [1]);
    assert_eq!(
        search(&node, "closed").iter().map(|it| text(&it["text"])).collect::<Vec<_>>(),
        [cues[1].1]
    );
}

#[test]
fn subtitles_are_shown_found_and_saved_in_their_own_letters() {
    let lines = [
        "Καλημέρα Αθήνα",
        "Доброе утро, Москва",
        "مساء الخير يا قاهرة",
        "東京は今日も雨です",
        "1 < 2 & so on",
        "뉴스입니다",
    ];
    let cues = Vec::from_iter((1..).map(|it| it * 2000).zip(lines));
    let node = Node::started("");
    node.import(&subtitled::film(&feed::tv(16, ""), &cues), "--ago 5m --slice 4s");
    for (query, line) in ["αθηνα", "МОСКВА", "الخير", "今日", "so", "뉴스"].into_iter().zip(lines)
    {
        assert_eq!(wait_for(query, || search(&node, query).pop())["text"], line);
    }
    let shown = judge::subtitles(node.replay("news"));
    assert_eq!(shown[..2], lines[..2]);
    for name in ["words.srt", "words.vtt"] {
        node.json(&format!("replay news --at start -o {name}"));
        let mut read = hindcast_tests::command("ffmpeg", "-v error -i");
        let srt = Outcome::of(read.arg(node.path(name)).args(["-f", "srt", "-"])).ok().stdout;

        let texts = Vec::from_iter(srt.lines().skip(2).step_by(4).map(str::trim));
        assert!(texts == lines && srt.contains("\n00:00:0"), "{srt}");
        let start: f64 = srt.lines().nth(1).unwrap()[6..12].replace(',', ".").parse().unwrap();
        assert!((1.8..2.2).contains(&start), "{srt}");
    }
    node.run("replay news --at start -o words.vtt --language fr").says(1, &["en"]);
}

#[test]
fn a_recording_is_found_after_the_window_has_passed() {
    let (node, start_s) = (Node::started(""), now_s() - 300);
    node.import(&subtitled::film(&feed::long(30), &NEWS), &format!("--at {start_s} --slice 10s"));
    node.import(&feed::long(4), "--ago 20s");
    node.json(&format!("record news --at {start_s} --for 30s --title Late"));
    wait_until("the recording", || node.json("recordings")[0]["state"] == "done");
    wait_until("one hit for both", || search(&node, "master").len() == 1);
    node.json("channel news --window 1m");
    let hit = wait_for("the recording's hit", || {
        node.run("prune news");
        search(&node, "master").pop().filter(|it| it["source"] == "recording")
    });
    assert!(hit["offset_ms"].as_u64().unwrap().abs_diff(16_000) < 500, "{hit}");
    assert!(
        text(&hit["link"])
            .contains(&format!("#item={}", text(&node.json("recordings")[0]["item"])))
    );
}

#[test]
fn a_viewer_finds_only_what_they_may_watch() {
    let (node, film) = (Node::started(""), subtitled::film(&feed::long(30), &NEWS));
    for name in ["news", "late"] {
        node.json(&format!("import {name} {} --ago 5m", film.display()));
    }
    wait_until("both hits", || search(&node, "master").len() == 2);
    let token = text(&node.json("viewer add child --only news")["token"]);
    let ask = |channels: &[&str]| {
        let post = http::client().post(format!("{}/page/search?token={token}", node.http));
        http::send(post.json(&json!({ "query": "master", "channels": channels })), usize::MAX)
    };
    let hits = |channels: &[&str]| {
        list(&serde_json::from_slice::<Value>(&ask(channels).ok()).unwrap()["hits"])
    };
    assert_eq!(Vec::from_iter(hits(&[]).iter().map(|it| text(&it["channel"]))), ["news"]);
    assert!(hits(&["late"]).is_empty());
}

#[test]
fn an_alert_comes_once_from_three_nodes_with_a_link_to_its_moment() {
    let cues = [
        (8000, "A storm is coming"),
        (12_000, "Other news"),
        (16_000, "The STORM has passed"),
        (24_000, "Good night"),
    ];
    let (file, inbox) = (subtitled::teletext(&feed::long(200), &cues), Inbox::open());
    let options = format!("--webhook {} --alert storm --alert night", inbox.url);
    let source = Node::started(&options);
    let (port, link) = source.publish("--slice 6s");
    let _others = recorders(2, &link, &options);
    wait_until("three recorders", || source.channel()["recorders"] == 3);
    let sender = feed::Sender::new(&file);
    sender.send_part(0.0..30.0, &[port]);
    wait_until("the last alert", || {
        inbox.of("text.matched").iter().any(|it| it["phrase"] == "night")
    });
    let mut alerts = inbox.of("text.matched");
    alerts.sort_by_key(|it| it["at_ms"].as_u64());
    assert_eq!(
        Vec::from_iter(alerts.iter().map(|it| text(&it["text"]))),
        [0, 2, 3].map(|it| cues[it].1)
    );
    let hit = &search(&source, "coming")[0];
    assert!(alerts[0]["at_ms"] == hit["time_ms"] && text(&alerts[0]["link"]).contains("#channel="));
    Node::new("").run("node --alert storm --listen /ip4/127.0.0.1/tcp/0").says(2, &["--webhook"]);
}
