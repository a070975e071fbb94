//! The web page in headless Chromium. The steps are in `node/web/tests`.

use hindcast_tests::{
    Outcome,
    cluster::{Node, recorders},
    feed, now_s,
    studio::{Studio, browser, xmltv},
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
