//! How quick the page feels.

use hindcast_tests::{
    Outcome,
    cluster::{Node, recorders},
    film,
    studio::{Studio, browser},
};

use crate::report;

/// The page is served by a node that holds no video. The pictures are 720p, with 2 Mbit/s of filler.
pub(crate) fn seek() {
    let encoding =
        "-s 1280x720 -preset ultrafast -b:v 2M -minrate 2M -maxrate 2M -bufsize 2M -nal-hrd cbr";
    let (studio, viewer) = (Studio::new(encoding, ""), Node::started(""));
    let _others = recorders(3, &studio.source.link(), "");
    viewer.json(&format!("join {} --no-record", studio.source.link()));
    viewer.wait_until_settled(4);
    let times =
        Outcome::of(&mut browser("seek.js", &format!("{} {}", viewer.http, studio.start_s)))
            .ok()
            .stdout;
    let worst_ms = times.lines().map(|time| time.parse().unwrap()).reduce(f64::max).unwrap();
    report("From a click on the scrub bar to the picture; worst of 10", worst_ms, 500.0, " ms");
}

/// A viewer's link goes from 4 Mbit/s to 700 kbit/s and back, for 20 units each.
pub(crate) fn adapt() {
    let (publisher, viewer) = (Node::started(""), Node::started("--max-download 4Mbit"));
    viewer.json(&format!("vod show {}", film::publish(&publisher, 70, 1)));
    let mut player = film::Player::new(&viewer);
    let phases = [4_000_000, 700_000, 4_000_000].map(|rate| {
        viewer.api("rates", Some(serde_json::json!({ "max_download": rate })));
        player.by_ref().take(20).collect::<Vec<usize>>()
    });
    eprintln!("layers of each unit: {phases:?}");
    assert!(phases[0].contains(&4) && phases[1].contains(&1));
    let below_top = phases[2].iter().rposition(|layers| *layers < 4).map_or(0, |at| at + 1);
    report(
        "Stalled while a link goes from 4 Mbit/s to 700 kbit/s and back",
        player.stalled.as_secs_f64(),
        0.01,
        " s",
    );
    report("Units until the top layer is back for good", below_top as f64, 12.0, "");
}
