//! The web page in headless Chromium. The steps are in `node/web/tests`.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, list, recorders},
    feed, now_s,
    studio::{Studio, browser, xmltv},
    subtitled, wait_until,
};

#[test]
fn a_viewer_rewinds_pauses_and_returns_to_live_while_a_recorder_dies() {
    let (studio, viewer) = (Studio::new("", "--replicas 2"), Node::started(""));
    studio.attach_guide(&[(0, "Weather"), (120, "&lt;img src=x&gt;Evening News")]);
    let others = recorders(3, &studio.source.link(), "");
    viewer.json(&format!("join {} --no-record", studio.source.link()));
    viewer.wait_until_settled(4);
    let arguments = format!("{} {} {}", viewer.http, studio.start_s, others[0].pid());
    Outcome::of(&mut browser("rewind.js", &arguments)).ok();
}

#[test]
fn the_page_works_on_a_phone_without_hls_js_and_plays_mpeg_2() {
    let studio = Studio::new("", "");
    let mpeg2 = feed::counting(300, 20, "-c:v mpeg2video");
    for (file, ago_s) in [(&feed::counting(260, 40, ""), 100), (&mpeg2, 59)] {
        studio.source.json(&format!(
            "import <b>old {} --at {}",
            file.display(),
            studio.start_s - ago_s
        ));
    }
    studio.source.json(&format!("vod keep news --at {} --for 40s --title Kept", studio.start_s));
    let busy = Node::started("--conversions 0");
    busy.import(&mpeg2, "--ago 1m");
    let arguments = format!("{} {} {}", studio.source.http, studio.start_s, busy.http);
    Outcome::of(&mut browser("fallbacks.js", &arguments)).ok();
}

#[test]
fn a_viewer_finds_a_moment_weeks_ago_in_a_broadcast_and_chooses_its_language() {
    let (node, start_s) = (Node::started(""), (now_s() - 20 * 86_400) / 60 * 60);
    let broadcast = "-map 0 -map 1 -map 1 -metadata:s:a:0 language=eng -metadata:s:a:1 language=deu \
                     -c:v mpeg2video -c:a ac3";
    node.import(&feed::counting(0, 120, broadcast), &format!("--at {start_s} --window 30d"));
    node.import(&feed::counting(300, 60, ""), "--ago 5m");
    let guide = xmltv(start_s, &[(0, "Weather"), (90, "&lt;i&gt;Late Film")]);
    std::fs::write(node.path("guide.xml"), guide).unwrap();
    node.json("guide news --from guide.xml");
    node.json(&format!("vod keep news --at {start_s} --for 30s --title Kept"));
    // Conversions yield to the other tests, so all steps can take over two minutes. Each has its own deadline.
    let output = browser("months.js", &format!("{} {start_s}", node.http)).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn a_viewer_jumps_between_days_whose_tracks_differ() {
    let (node, start_s) = (Node::started(""), (now_s() - 20 * 86_400) / 60 * 60);
    node.import(&feed::counting(0, 240, ""), &format!("--at {start_s} --window 30d"));
    for (day, options) in (1..).zip(["", "-an", "-ar 22050 -ac 1", "-c:v mpeg2video"]) {
        let at_s = start_s + u64::from(day) * 86_400;
        node.import(&feed::counting(200 + 100 * day, 20, options), &format!("--at {at_s}"));
    }
    Outcome::of(&mut browser("far.js", &format!("{} {start_s}", node.http))).ok();
}

/// Runs a script, whose steps have deadlines of their own, and hands on each line that it prints.
fn converse(script: &str, arguments: &str, mut hear: impl FnMut(&str)) {
    let mut running =
        Process::spawn(browser(script, arguments).stdout(Stdio::piped()).stderr(Stdio::piped()));
    BufReader::new(running.0.stdout.take().unwrap()).lines().for_each(|it| hear(&it.unwrap()));
    let complaint = std::io::read_to_string(running.0.stderr.take().unwrap()).unwrap();
    assert_eq!(running.wait(), Some(0), "{complaint}");
}

#[test]
fn the_player_says_what_its_picture_shows() {
    let studio = Studio::new("", "");
    converse("truth.js", &format!("{} {}", studio.source.http, studio.start_s), |_| ());
}

#[test]
fn the_picture_goes_on_where_it_was_when_its_node_is_back() {
    let (mut node, start_s) = (Node::new(""), now_s() - 600);
    let options =
        format!("node --listen {} --http {}", node.multiaddr(), free_address_on_localhost());
    node.start_with(&options);
    node.import(&feed::counting(0, 200, ""), &format!("--at {start_s}"));
    converse("outage.js", &format!("{} {start_s}", node.http), |line| match line {
        "stop" => node.kill(),
        _ => drop(node.start_with(&options)),
    });
}

#[test]
fn the_page_says_so_when_the_only_copy_is_lost() {
    let (mut source, viewer) = (Node::started(""), Node::started(""));
    viewer.json(&format!(
        "join {} --no-record",
        source.import(&feed::counting(0, 20, ""), "--ago 5m --replicas 1")
    ));
    converse("loss.js", &viewer.http, |_| source.kill());
}

/// The browser reaches no other address, and the port must outlast a restart. The system hands out none that is so low.
fn free_address_on_localhost() -> String {
    let mut addresses =
        (30_000..32_000).map(|port| format!("127.0.0.1:{}", port + std::process::id() % 700));
    addresses.find(|it| std::net::TcpListener::bind(it).is_ok()).unwrap()
}

#[test]
fn a_phone_searches_reads_along_skips_a_break_and_rewinds_a_wall() {
    let (node, start_s) = (Node::started(""), (now_s() - 180) / 60 * 60);
    let lines = Vec::from_iter((1..=40).map(|it| format!("&lt;b&gt;Harbour {it}")));
    let cues = Vec::from_iter((1..).map(|it| it * 2000).zip(lines.iter().map(|it| &**it)));
    node.import(&subtitled::film(&feed::counting(0, 120, ""), &cues), &format!("--at {start_s}"));
    let late = subtitled::with_break(&feed::counting(300, 120, ""), 6..40);
    node.json(&format!("import late {} --at {start_s}", late.display()));
    std::fs::write(
        node.path("guide.xml"),
        xmltv(start_s, &[(0, "Weather"), (1800, "Film"), (9000, "End")]),
    )
    .unwrap();
    node.json("guide news --from guide.xml");
    wait_until("the index", || list(&node.json("search harbour")).len() == 40);
    converse("views.js", &format!("{} {start_s}", node.http), |_| ());
}

#[test]
fn an_operator_sets_an_empty_node_up_and_looks_after_it() {
    let (node, mut other) = (Node::started("--name <b>cellar"), Node::started("--name attic"));
    let _encoder = feed::broadcast(&feed::counting(500, 300, ""), node.feed_address());
    let token = std::fs::read_to_string(node.path("data/token")).unwrap();
    converse(
        "operator.js",
        &format!("{} {token} udp://{}", node.http, node.feed_address()),
        |line| match line {
            "die" => other.kill(),
            link => drop(other.json(&format!("join {link}"))),
        },
    );
    assert_eq!(node.channel()["window_ms"], 3 * 3_600_000);
}
