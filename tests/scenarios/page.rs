//! The web page in headless Chromium. The steps are in `node/web/tests`.

use hindcast_tests::{
    Outcome,
    cluster::{Node, recorders},
    feed,
    studio::{Studio, browser},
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
fn the_page_works_on_a_phone_without_hls_js_and_names_a_codec_that_it_cannot_play() {
    let studio = Studio::new("", "");
    let mpeg2 = feed::tv(6, "-c:v mpeg2video");
    studio.source.json(&format!("import <b>old {} --ago 1m", mpeg2.display()));
    Outcome::of(&mut browser(
        "fallbacks.js",
        &format!("{} {}", studio.source.http, studio.start_s),
    ))
    .ok();
}
