//! How a node's costs grow with what it holds.

use hindcast_tests::{
    cluster::text,
    feed::{self, Sender},
    now_s, wait_until,
};

use crate::{
    gauges::{self, film, quantile, quiet, timed},
    load::seek_s,
    report,
};

const CACHE_MB: f64 = (64 << 20) as f64 / 1e6;

/// A recorder fetches 5 GB from the source, and replays a fifth of it, which fills its cache.
pub(crate) fn memory() {
    let (file, source) = (film(66), quiet("--payloads files"));
    for part in 0..5 {
        source.import(&file, &format!("--ago {} --window 3h", 7000 - 1400 * part));
    }
    for (kind, target_mb) in [("files", 64.0), ("sled", 250.0)] {
        let recorder = quiet(&format!("--payloads {kind}"));
        recorder.json(&format!("join {}", source.link()));
        for part in 1..=5 {
            let share = source.count("stored_bytes") * part / 5;
            wait_until("the copies", || recorder.count("stored_bytes") >= share);
        }
        recorder.json("replay news --at start --for 22m -o /dev/null");
        let peak_mb = gauges::memory(&recorder, "VmHWM") as f64 / 1e6;
        let what = format!(
            "Peak memory of a recorder with {:.1} GB in {kind} ({peak_mb:.0} MB), less its cache",
            recorder.count("stored_bytes") as f64 / 1e9
        );
        report(&what, peak_mb - CACHE_MB, target_mb, " MB");
    }
}

/// In milliseconds: a viewer's seek, a recorder's start, a viewer's joining, and the recorder's CPU
/// time for each second of live video.
fn costs(channels: u16, hours: u64) -> [f64; 4] {
    let (file, start_s) = (feed::long(3600), now_s() - hours * 3600 - 60);
    let (mut source, viewer) = (quiet("--payloads files"), quiet(""));
    for (channel, hour) in (0..channels).flat_map(|it| (0..hours).map(move |hour| (it, hour))) {
        source.json(&format!(
            "import c{channel} {} --at {} --window 24h",
            file.display(),
            start_s + 3601 * hour
        ));
    }
    source.stop();
    let start = timed(|| source.start());
    let links: Vec<String> =
        (0..channels).map(|it| text(&source.named(&format!("c{it}"))["link"])).collect();
    let join = timed(|| {
        links.iter().for_each(|link| drop(viewer.json(&format!("join {link} --no-record"))))
    });
    let seek = |_| {
        let (channel, offset_s) = (
            rand::random_range(0..channels),
            rand::random_range(0..hours) * 3601 + rand::random_range(5..3590),
        );
        seek_s(&viewer, &format!("c{channel}"), start_s + offset_s).0
    };
    let seek = quantile(&mut (0..500).map(seek).collect::<Vec<_>>(), 0.5);
    let ports: Vec<_> = (0..channels).map(|_| hindcast_tests::cluster::free_address()).collect();
    for (channel, port) in ports.iter().enumerate() {
        source.json(&format!("publish c{channel} --from udp://{port}"));
    }
    let (sender, before_s) = (Sender::new(&feed::tv(30, "")), gauges::node_cpu_s(&source));
    sender.send(&ports);
    [seek, start, join, (gauges::node_cpu_s(&source) - before_s) / 30.0].map(|it| it * 1000.0)
}

/// The video is tiny, so what is measured is what each segment and each slice costs.
pub(crate) fn scale() {
    let small = costs(2, 2);
    for (what, large) in [("20 h over 2 h", costs(2, 20)), ("20 channels over 2", costs(20, 2))] {
        // Two medians of the same seeks differ by a tenth or two on a shared machine.
        let figures =
            [("Seek", 1.25), ("Start-up", 10.0), ("Joining", 10.0), ("CPU for a second", 10.0)];
        for ((name, target), (large, small)) in figures.into_iter().zip(large.iter().zip(small)) {
            report(
                &format!("{name}, {what} ({large:.1} ms, {small:.1} ms)"),
                large / small,
                target,
                "",
            );
        }
    }
}
