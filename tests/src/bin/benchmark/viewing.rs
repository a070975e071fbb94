//! How quick the page feels.

use hindcast_tests::{
    Outcome,
    cluster::{Node, recorders},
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
