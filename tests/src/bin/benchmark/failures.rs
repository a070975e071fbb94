//! How soon the network gets over a failure, and whether it stays even and flat.

use std::{
    io::Read,
    process::Stdio,
    time::{Duration, Instant},
};

use hindcast_tests::{
    Process, accidents,
    cluster::{Node, recorders},
    feed::{self, Sender},
    judge, wait_until,
};
use rustix::process::Signal;

use crate::{gauges, report};

/// Six recorders with three copies of ten minutes at 4 Mbit/s.
fn six_recorders() -> Vec<Node> {
    let source = Node::started("");
    let mut nodes = recorders(5, &source.import(&feed::heavy(600, 4000), "--ago 11m"), "");
    source.wait_until_settled(6);
    nodes.push(source);
    nodes
}

pub(crate) fn repair() {
    let mut nodes = six_recorders();
    nodes.sort_by_cached_key(|node| node.count("stored_bytes"));
    nodes.pop();
    let killed = Instant::now();
    nodes[0].wait_until_settled(5);
    report(
        "Three copies again after the busiest of 6 recorders is killed",
        killed.elapsed().as_secs_f64(),
        30.0,
        " s",
    );
}

pub(crate) fn first_byte_s(node: &Node, channel: &str, ago_s: u32) -> f64 {
    let mut replay = node.command(&format!("replay {channel} --ago {ago_s} -o -"));
    let started = Instant::now();
    let mut replay = Process::spawn(replay.stdout(Stdio::piped()).stderr(Stdio::null()));
    replay.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    started.elapsed().as_secs_f64()
}

pub(crate) fn frozen() {
    let nodes = six_recorders();
    let (link, viewers) = (nodes[5].link(), [(); 10].map(|()| Node::started("")));
    viewers.iter().for_each(|viewer| drop(viewer.json(&format!("join {link} --no-record"))));
    wait_until("connections", || {
        viewers.iter().all(|viewer| viewer.status()["peers"].as_array().unwrap().len() >= 6)
    });
    nodes[4..].iter().for_each(|node| node.signal(Signal::STOP));
    let times = || (0..10).map(|number| (number, 150 + 50 * number as u32));
    let joined = times().map(|(number, ago_s)| first_byte_s(&viewers[number], "news", ago_s));
    report(
        "First byte on a joined node, 2 of 6 recorders frozen; worst of 10",
        joined.fold(0.0, f64::max),
        1.0,
        " s",
    );
    drop(viewers);
    let cold = times().map(|(_, ago_s)| first_byte_s(&Node::new(""), &link, ago_s));
    report("The same from a link alone, with no node running", cold.fold(0.0, f64::max), 1.0, " s");
}

pub(crate) fn takeover() {
    let (file, mut worst_s) = (feed::tv(24, ""), 0f64);
    for kill_s in [8.3, 8.8, 9.3, 9.8] {
        let (mut leader, standby) = (Node::started(""), Node::started(""));
        let (port, link) = leader.publish("");
        leader.json(&format!("key export news -o {}", standby.path("key").display()));
        let (ports, sender) = ([port, standby.publish("--key key").0], Sender::new(&file));
        let recorder = recorders(1, &link, "").remove(0);
        sender.send_part(0.0..kill_s, &ports);
        leader.kill();
        let killed = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| sender.send_part(kill_s..99.0, &ports));
            wait_until("new video", || recorder.recorded_ms() as f64 > kill_s * 1000.0);
            worst_s = worst_s.max(killed.elapsed().as_secs_f64());
        });
        judge::assert_same(&file, recorder.replay_once_it_has("news", 24));
    }
    report("New video after the leader is killed, no frame lost; worst of 4", worst_s, 6.0, " s");
}

pub(crate) fn balance() {
    let (source, start_s) = (Node::started(""), (hindcast_tests::now_s() - 7300) / 30 * 30);
    let link = source.import(&feed::long(7200), &format!("--at {start_s} --window 3h"));
    let others = recorders(9, &link, "");
    source.wait_until_settled(10);
    let holders = source.holders();
    let load = |node: &Node| holders.iter().filter(|holders| holders.contains(&node.id)).count();
    let busiest = others.iter().chain([&source]).map(load).max().unwrap() as f64;
    report(
        "Busiest of 10 recorders over the mean, 240 slices",
        busiest / (240.0 * 3.0 / 10.0),
        1.3,
        "",
    );
}

fn resident_bytes(node: &Node) -> u64 {
    gauges::memory(node, "VmRSS")
}

/// Ten windows of 40 s at 8 Mbit/s. The segment cache is full by the third.
pub(crate) fn soak() {
    let (sender, source) = (Sender::new(&feed::heavy(400, 8000)), Node::started(""));
    let (port, link) = source.publish("--window 40s --slice 4s");
    let mut nodes = recorders(2, &link, "");
    nodes.push(source);
    let sample = |_| {
        std::thread::sleep(Duration::from_secs(1));
        [resident_bytes, Node::disk_bytes].map(|gauge| nodes.iter().map(gauge).max().unwrap())
    };
    let samples: Vec<[u64; 2]> = std::thread::scope(|scope| {
        let sending = scope.spawn(|| sender.send(&[port]));
        (0..).take_while(|_| !sending.is_finished()).map(sample).collect()
    });
    let windows: Vec<_> = samples.chunks(samples.len().div_ceil(10)).collect();
    for (gauge, what) in ["memory", "disk"].into_iter().enumerate() {
        let peak = |window: usize| windows[window].iter().map(|it| it[gauge]).max().unwrap() as f64;
        let what =
            format!("Peak {what} in the tenth window ({:.0} MB) over the fourth", peak(9) / 1e6);
        report(&what, peak(9) / peak(3), 1.1, "");
    }
}

pub(crate) fn accidents() {
    assert!(accidents::can_run(), "the accident test needs root, namespaces and loop devices");
    for payloads in ["sled", "files", "archive"] {
        let runs: Vec<_> = (1..=200).map(|seed| (seed, payloads)).collect();
        let at_once = 7 * std::thread::available_parallelism().map_or(1, usize::from);
        let failures = accidents::failures(&runs, at_once);
        failures.iter().for_each(|failure| eprintln!("{failure}"));
        report(
            &format!("Seeds of 200 whose accidents lose video, in {payloads}"),
            failures.len() as f64,
            0.0,
            "",
        );
    }
}
