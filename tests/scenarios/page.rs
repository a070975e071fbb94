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
    studio.source.json(&format!("import <b>old {} --ago 1m", mpeg2.display()));
    Outcome::of(&mut browser(
        "fallbacks.js",
        &format!("{} {}", studio.source.http, studio.start_s),
    ))
    .ok();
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
    Outcome::of(&mut browser("months.js", &format!("{} {start_s}", node.http))).ok();
}
