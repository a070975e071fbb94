//! This build beside the last release, which `LAST_RELEASE` names.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use hindcast_tests::{
    cluster::{Node, binary, text},
    feed::{self, Sender},
    judge, wait_until,
};

use crate::{failures::first_byte_s, gauges::quantile, live, report};

/// Longer than the grace after which recorders take a silent one's share.
const STEP_S: u32 = 25;

pub(crate) fn last_release() -> PathBuf {
    std::env::var_os("LAST_RELEASE").expect("tests/bench sets LAST_RELEASE").into()
}

/// Four recorders of a channel with some minutes of past. The first has published it.
fn network(program: &Path, past: &Path) -> [Node; 4] {
    let nodes = [(); 4].map(|()| Node::running(program, ""));
    let link = nodes[0].import(past, "--ago 11m");
    nodes[1..].iter().for_each(|it| drop(it.json(&format!("join {link}"))));
    nodes[0].wait_until_settled(4);
    nodes
}

/// Returns how many frames the worst node lacks, or has out of place, once all are upgraded.
fn frames_lost(order: [usize; 4]) -> usize {
    let (past, live) = (feed::heavy(120, 200), feed::counting(0, 5 * STEP_S, ""));
    let mut nodes = network(&last_release(), &past);
    let item = nodes[0].json("vod keep news --at start --for 20s --title film");
    nodes[2].json(&format!("vod seed {}", text(&item["link"])));
    nodes[0].json("key export news -o news.key");
    let standby = format!("--key {}", nodes[0].path("news.key").display());
    let ports = [nodes[0].publish("").0, nodes[1].publish(&standby).0];
    let (sender, started) = (Sender::new(&live), Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| sender.send(&ports));
        for (step, number) in (1..).zip(order) {
            let due = started + Duration::from_secs((step * STEP_S).into());
            thread::sleep(due.saturating_duration_since(Instant::now()));
            nodes[number].stop();
            nodes[number].program = binary();
            nodes[number].start();
        }
    });
    let all = [judge::video(&past), judge::video(&live)].concat();
    let patience = Instant::now() + Duration::from_secs(60);
    wait_until("the sides to catch up", || nodes[0].pictures() == all || Instant::now() > patience);
    nodes[0].wait_until_settled(4);
    nodes[2].json("vod get film -o film.ts");
    assert!(judge::position(&judge::video(nodes[2].path("film.ts")), &all).is_some());
    let wrong = |node: &Node| {
        let played = node.pictures();
        all.len().max(played.len()) - all.iter().zip(&played).filter(|(a, b)| a == b).count()
    };
    nodes.iter().map(wrong).max().unwrap()
}

/// A source, its standby and two more recorders are upgraded one at a time under a live feed.
pub(crate) fn upgrade() {
    thread::scope(|scope| {
        for (when, order) in [("first", [0, 2, 1, 3]), ("last", [3, 2, 1, 0])] {
            let what = format!("Frames lost in an upgrade of 4 recorders, the source {when}");
            scope.spawn(move || report(&what, frames_lost(order) as f64, 0.0, ""));
        }
    });
}

/// The two builds take turns, so that a busy machine slows both.
pub(crate) fn beside() {
    let programs = [last_release(), binary()];
    let compare = |what: &str, mut times: [Vec<f64>; 2]| {
        let [old, new] = times.each_mut().map(|it| quantile(it, 0.5) * 1000.0);
        let what = format!("{what}, median ({new:.1} ms) over the last release's ({old:.1} ms)");
        report(&what, new / old, 1.1, "");
    };
    let networks = programs.each_ref().map(|it| network(it, &feed::heavy(600, 4000)));
    let (links, mut times) = (networks.each_ref().map(|it| it[0].link()), [vec![], vec![]]);
    for (round, side) in (0..60).flat_map(|it| [(it, 0), (it, 1)]) {
        let mut viewer = Node::new("");
        viewer.program = programs[side].clone();
        times[side].push(first_byte_s(&viewer, &links[side], 150 + 7 * round));
    }
    drop(networks);
    compare("First byte from a link, with no node running", times);
    compare("Live delay two hops away", programs.each_ref().map(|it| live::delays(it)));
}
