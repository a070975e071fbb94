//! How a node answers many players, and a distant one.

use std::time::{Duration, Instant};

use futures::future::join_all;
use hindcast_tests::{
    cluster::Node,
    feed,
    http::{self, RUNTIME},
    namespaces::{Lan, Line},
    now_s, wait_until,
};
use reqwest::Client;
use tokio::time::{sleep, sleep_until};

use crate::{
    gauges::{self, quantile, quiet},
    report,
};

const VIEWERS: usize = 1000;
const SEGMENT: Duration = Duration::from_secs(2);

/// Plays a sliding playlist for a minute. Returns how long after its due time each segment was in.
async fn view(client: Client, base: String, behind_s: u32) -> Vec<f64> {
    sleep(SEGMENT.mul_f64(rand::random())).await;
    let (mut due, mut last, mut times) = (tokio::time::Instant::now(), String::new(), Vec::new());
    for _ in 0..30 {
        let get = async |path: &str| {
            let response = client.get(format!("{base}/{path}")).send().await.unwrap();
            response.error_for_status().unwrap().bytes().await.unwrap()
        };
        let playlist =
            String::from_utf8(get(&format!("timeshift_rel-{behind_s}.m3u8")).await.into()).unwrap();
        let paths: Vec<&str> = playlist.lines().filter(|line| !line.starts_with('#')).collect();
        let next = paths.iter().position(|path| *path == last).map_or(paths.len() - 3, |at| at + 1);
        last = paths[next].into();
        assert!(get(&last).await.len() > 200_000);
        times.push(due.elapsed().as_secs_f64());
        due += SEGMENT;
        sleep_until(due).await;
    }
    times
}

/// Two hours at 1 Mbit/s, which is fourteen times the cache. The players share the node's cores.
pub(crate) fn crowd() {
    let once = feed::heavy(60, 1000);
    let file = feed::encode(&format!("-stream_loop 119 -i {} -c copy -f mpegts", once.display()));
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
    for kind in ["files", "sled"] {
        let node = quiet(&format!("--payloads {kind}"));
        node.import(&file, "--ago 2h --window 3h");
        let (base, before_s) = (format!("{}/channels/news", node.http), gauges::node_cpu_s(&node));
        let viewers = (0..VIEWERS).map(|_| {
            RUNTIME.spawn(view(http::client(), base.clone(), rand::random_range(120..7000)))
        });
        let mut times: Vec<f64> =
            RUNTIME.block_on(join_all(viewers)).into_iter().flat_map(Result::unwrap).collect();
        let late = times.iter().filter(|time| **time > SEGMENT.as_secs_f64()).count();
        let what = format!(
            "Late segments of {}, for {VIEWERS} HLS viewers in {kind} (slowest {:.2} s, {:.2} cores, {:.0} MB)",
            times.len(),
            quantile(&mut times, 1.0),
            (gauges::node_cpu_s(&node) - before_s) / 60.0,
            gauges::memory(&node, "VmHWM") as f64 / 1e6,
        );
        report(&what, late as f64, 0.0, "");
    }
}

/// How long the first byte of a stretch takes, and all of it.
pub(crate) fn seek_s(node: &Node, channel: &str, at_s: u64) -> (f64, f64) {
    let (client, url) =
        (http::client(), format!("{}/channels/{channel}/archive-{at_s}-1.ts", node.http));
    // A runtime of this thread's own, so that its sockets are on this thread's host.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let started = Instant::now();
        let mut response = client.get(url).send().await.unwrap().error_for_status().unwrap();
        response.chunk().await.unwrap().unwrap();
        let first_s = started.elapsed().as_secs_f64();
        response.bytes().await.unwrap();
        (first_s, started.elapsed().as_secs_f64())
    })
}

/// A viewer 50 ms from three recorders of 4 Mbit/s. The link is idle before each seek.
pub(crate) fn distant() {
    let Some(mut lan) = Lan::new("distant") else { return };
    let (recorders, start_s) = ([(); 3].map(|()| lan.started("")), now_s() - 660);
    let link = recorders[0].import(&feed::heavy(600, 4000), &format!("--at {start_s}"));
    let viewer = lan.started_behind(Line { round_trip_ms: 50, ..Line::default() }, "");
    recorders[1..].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    recorders[0].wait_until_settled(3);
    viewer.json(&format!("join {link} --no-record"));
    wait_until("connections", || viewer.status()["peers"].as_array().unwrap().len() == 3);
    let seek = |number: u64| {
        std::thread::sleep(Duration::from_millis(600));
        let (first_s, whole_s) =
            Lan::within(&viewer, || seek_s(&viewer, "news", start_s + number * 37 % 60 * 10));
        (first_s * 1000.0, whole_s * 1000.0)
    };
    let (mut first, mut whole): (Vec<f64>, Vec<f64>) = (0..60).map(seek).unzip();
    let what = format!(
        "First byte after a seek, 50 ms round trip; p95 of 60 (the whole segment: {:.0} ms)",
        quantile(&mut whole, 0.95)
    );
    report(&what, quantile(&mut first, 0.95), 170.0, " ms");
}
