//! An account with few connections and many channels.

use std::{
    path::PathBuf,
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use hindcast_tests::{
    Outcome,
    cluster::{Node, list, text},
    command, feed, judge, now_s,
    provider::{Manner, Provider, watch},
    wait_for, wait_until,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    gauges::{memory, node_cpu_s, quantile, quiet, timed},
    report,
};

const ZAPPING: Duration = Duration::from_secs(600);
const CHANNELS: usize = 300;

/// 25 pictures a second, each unlike the others, with a keyframe every 2 s.
fn video() -> PathBuf {
    feed::encode(&format!(
        "-f lavfi -i color=gray:s=64x48:r=25,noise=alls=30:allf=t {} -t 900 {} -g 50 {} -f mpegts",
        feed::SOUND,
        feed::H264,
        feed::AAC
    ))
}

/// A node that has imported the account, and others that have joined it as sources.
fn network(provider: &Provider, count: usize) -> Vec<Node> {
    let mut nodes = Vec::from_iter((0..count).map(|_| quiet("")));
    nodes[0].json(&format!("lineup import {}", provider.account("player_api.php")));
    let link = text(&nodes[0].json("invite --source")["link"]);
    nodes[1..].iter_mut().for_each(|it| drop(it.json(&format!("join {link}"))));
    nodes
}

/// Two people zap on any node, and a minute is booked in every two. Halfway the first source is killed, and it comes
/// back after a minute. Returns how many of the bookings that it did not meet lack anything.
fn zap(provider: &Provider, seed: u64) -> usize {
    let (mut nodes, mut rng, began) =
        (network(provider, 3), StdRng::seed_from_u64(seed), (Instant::now(), now_s()));
    for (number, at_s) in (30..ZAPPING.as_secs() - 90).step_by(120).enumerate() {
        nodes[1].json(&format!("record TV{} --at {} --for 1m", CHANNELS - number, began.1 + at_s));
    }
    let (mut viewers, mut deaths) =
        ([None, None], [ZAPPING / 2, ZAPPING / 2 + Duration::from_secs(60)].map(Some));
    while began.0.elapsed() < ZAPPING {
        if deaths[0].take_if(|it| began.0.elapsed() > *it).is_some() {
            nodes[0].kill();
        } else if deaths[1].take_if(|it| began.0.elapsed() > *it).is_some() {
            nodes[0].start();
        }
        let (viewer, node) = (&mut viewers[rng.random_range(0..2)], &nodes[rng.random_range(1..3)]);
        *viewer = None;
        *viewer = watch(node, &format!("TV{}", rng.random_range(1..CHANNELS - 10))).ok();
        sleep(Duration::from_millis(rng.random_range(200..6000)));
    }
    let death_ms = (began.1 + ZAPPING.as_secs() / 2) * 1000;
    let is_short = |it: &&serde_json::Value| {
        it["state"] != "done"
            && !(it["start_ms"].as_u64()..it["end_ms"].as_u64()).contains(&Some(death_ms))
    };
    list(&nodes[1].json("recordings")).iter().filter(is_short).count()
}

pub(crate) fn zapping() {
    let video = video();
    let run = |(seed, manner)| {
        let provider = Provider::playing(&video, CHANNELS, 2, manner);
        let short = zap(&provider, seed) as f64;
        let past_limit = provider.books().past_limit as f64;
        if manner == Manner::Tells {
            report(
                "Connections past a known limit in 10 min of zapping, bookings and a killed source",
                past_limit,
                0.0,
                "",
            );
            report("Bookings beside the zapping that lack video", short, 0.0, "");
        } else {
            report(
                &format!(
                    "Requests past the limit in 10 min of the same, where the account {manner:?}"
                ),
                past_limit,
                20.0,
                "",
            );
        }
    };
    scope(|scope| {
        for it in (1..).zip([Manner::Tells, Manner::Refuses, Manner::CutsOff, Manner::Lies]) {
            scope.spawn(move || run(it));
        }
    });
}

/// Both players begin at the same moment of the stream, so they wait for the same keyframe. One that first studies the
/// stream can do that meanwhile at the account, but a node sends nothing before the keyframe.
pub(crate) fn first_frame() {
    let provider = Provider::playing(&video(), 40, 8, Manner::Tells);
    let nodes = network(&provider, 2);
    let wait_s = |url: String, study_ms: u32| {
        let arguments = format!(
            "-v fatal -max_error_rate 1 -analyzeduration {study_ms}k -i {url} -an -frames:v 1 -f null -"
        );
        timed(|| drop(Outcome::of(&mut command("ffmpeg", &arguments)).ok()))
    };
    for (study_ms, (place, what)) in
        [1, 500].into_iter().flat_map(|it| [(it, (0, "the source")), (it, (1, "another node"))])
    {
        let more_s = |number: usize| {
            sleep(Duration::from_millis(1300 + 170 * number as u64 % 2000));
            scope(|scope| {
                let direct = scope.spawn(|| wait_s(provider.url(40), study_ms));
                wait_s(format!("{}/channels/TV{number}/mpegts", nodes[place].http), study_ms)
                    - direct.join().unwrap()
            })
        };
        let mut all = Vec::from_iter((1..16).map(|it| more_s(it + 16 * place)));
        report(
            &format!(
                "From tuning to the first frame on {what}, more than from the account itself, with {study_ms} ms of analysis; the median of 15"
            ),
            quantile(&mut all, 0.5),
            0.3,
            " s",
        );
    }
}

/// The seconds of the stream that are missing between the first and the last picture that a node has.
fn lost_s(node: &Node, channel: &str, whole: &[String]) -> f64 {
    let own = judge::video(node.replay(channel));
    let place = |it: &String| whole.iter().position(|other| other == it);
    let mut places = Vec::from_iter(own.iter().filter_map(place));
    places.dedup();
    assert!(places.is_sorted() && places.len() + 2 >= own.len());
    (places[places.len() - 1] + 1 - places[0] - places.len()) as f64 / 25.0
}

pub(crate) fn backups() {
    let (video, mut losses) = (video(), [Vec::new(), Vec::new()]);
    let whole = judge::video(&video);
    let record_more = |node: &Node, channel: &str| {
        let from_ms = now_s() * 1000;
        wait_until("more video", || {
            node.named(channel)["newest_ms"].as_u64() > Some(from_ms + 8000)
        });
    };
    for run in 0..5 {
        let provider = Provider::playing(&video, 9, 4, Manner::Tells);
        let mut nodes = network(&provider, 2);
        nodes[1].json("record TV3 --for 1h");
        let alone = quiet("");
        alone.json(&format!("publish news --from {} --from {}", provider.url(1), provider.url(2)));
        record_more(&nodes[1], "TV3");
        sleep(Duration::from_millis(400 * run));
        provider.books().dead.insert(1);
        nodes[0].kill();
        record_more(&nodes[1], "TV3");
        record_more(&alone, "news");
        losses[0].push(lost_s(&alone, "news", &whole));
        losses[1].push(lost_s(&nodes[1], "TV3", &whole));
    }
    report("Video lost when a URL dies; the most of 5", quantile(&mut losses[0], 1.0), 3.0, " s");
    report(
        "Video lost when the source's machine dies; the most of 5",
        quantile(&mut losses[1], 1.0),
        6.0,
        " s",
    );
}

pub(crate) fn asleep() {
    let providers = [50, 5000].map(|it| Provider::start(it, 2, Manner::Tells));
    let mut nodes = providers.each_ref().map(|it| network(it, 1).remove(0));
    let imported = nodes.each_ref().map(|it| memory(it, "VmRSS") as f64);
    for node in &mut nodes {
        node.stop();
        node.start();
        drop(wait_for("a channel to play", || watch(node, "TV7").ok()));
    }
    wait_until("all to be closed", || providers.iter().all(|it| it.tuned().is_empty()));
    sleep(Duration::from_secs(15));
    let before = nodes.each_ref().map(node_cpu_s);
    sleep(Duration::from_secs(120));
    let cpu_s = [0, 1].map(|it| node_cpu_s(&nodes[it]) - before[it]);
    let bytes = nodes.each_ref().map(|it| memory(it, "VmRSS") as f64);
    report(
        "Memory with 5,000 channels on demand over that with 50, just after the import",
        imported[1] / imported[0],
        2.0,
        "",
    );
    report("The same after a restart", bytes[1] / bytes[0], 2.0, "");
    report("Idle CPU with 5,000 over that with 50", cpu_s[1] / cpu_s[0], 2.0, "");
}
