//! What a large list and a week's guide cost.

use std::fs;

use hindcast_tests::{
    cluster::{free_address, list, text},
    http, now_s,
    studio::programme,
};

use crate::{
    gauges::{memory, quantile, quiet, timed},
    report,
};

const CHANNELS: usize = 200;

fn entry(number: usize, source: &str) -> String {
    let attributes = format!(
        "tvg-id=\"c{number}\" tvg-logo=\"http://127.0.0.1/{number}.png\" group-title=\"Group {}\"",
        number % 20
    );
    format!("#EXTINF:-1 {attributes},Channel {number}\n{source}\n")
}

/// Programmes of half an hour, each with an episode and a description of 200 letters.
fn week() -> String {
    let start_s = now_s() - 3600;
    let one = |(channel, slot): (usize, u64)| {
        let inside = format!(
            "<sub-title>Part {slot}</sub-title><desc>{}</desc><category>News</category><episode-num system='xmltv_ns'>1.{slot}.</episode-num>",
            "Some text ".repeat(20)
        );
        let at_s = start_s + 1800 * slot;
        programme(
            &format!("c{channel}"),
            at_s..at_s + 1800,
            &format!("Show {}", slot % 40),
            &inside,
        )
    };
    let slots = (0..CHANNELS).flat_map(|channel| (0..7 * 48).map(move |slot| (channel, slot)));
    format!("<tv>{}</tv>", slots.map(one).collect::<String>())
}

pub(crate) fn lineup() {
    let (node, other) = (quiet(""), quiet(""));
    let long: String =
        (0..100_000).map(|it| entry(it, &format!("http://127.0.0.1/{it:0>200}.ts"))).collect();
    fs::write(node.path("long.m3u"), &long).unwrap();
    let before = memory(&node, "VmHWM");
    assert_eq!(list(&node.json("lineup import long.m3u --only c1234? --dry-run")).len(), 10);
    let what = format!(
        "Peak memory added by a list of 100,000 entries ({} MB), over its size",
        long.len() / 1_000_000
    );
    report(&what, (memory(&node, "VmHWM") - before) as f64 / long.len() as f64, 0.25, "");

    let entries: String =
        (0..CHANNELS).map(|it| entry(it, &format!("udp://{}", free_address()))).collect();
    fs::write(node.path("tv.m3u"), entries).unwrap();
    fs::write(node.path("tv.xml"), week()).unwrap();
    let import = || {
        assert!(
            list(&node.json("lineup import tv.m3u --guide tv.xml"))
                .iter()
                .all(|it| it["programmes"] == 7 * 48)
        )
    };
    report("Importing 200 channels with a guide of 7 days", timed(import), 30.0, " s");
    report("Importing them again", timed(import), 30.0, " s");
    let join = format!("join {}", text(&node.json("lineup list")[0]["link"]));
    report(
        "Joining them on another node",
        timed(|| assert_eq!(list(&other.json(&join)["channels"]).len(), CHANNELS)),
        30.0,
        " s",
    );
    let (base, token) = (&node.http, text(&node.json("token")["token"]));
    for (what, path) in [
        ("The tuner's list", format!("hdhr/{token}/lineup.json")),
        ("Xtream's list", format!("player_api.php?password={token}&action=get_live_streams")),
        ("Xtream's M3U", format!("get.php?password={token}")),
    ] {
        let ask = |_| {
            1000.0
                * timed(|| assert!(http::get(&format!("{base}/{path}")).ok().len() > 50 * CHANNELS))
        };
        report(
            &format!("{what}, the slowest of 20"),
            quantile(&mut (0..20).map(ask).collect::<Vec<_>>(), 1.0),
            100.0,
            " ms",
        );
    }
}
