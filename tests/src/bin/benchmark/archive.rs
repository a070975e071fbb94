//! What dozens of channels cost beside MediaMTX, and what months of video cost beside hours.

use std::{fs, net::SocketAddr, path::PathBuf, thread::sleep, time::Duration};

use hindcast_tests::{
    cluster::{self, Node},
    feed::{self, Sender},
    namespaces::{Lan, Line},
    now_s, wait_until,
};

use crate::{
    gauges::{self, bytes_in, film, quantile, quiet, timed},
    mediamtx, report,
};

const SEGMENT_S: u32 = 6;
const IDLE_S: u64 = 60;

/// The CPU time and the peak memory of a process, while each port is sent the feed.
fn cost(pid: u32, sender: &Sender, ports: &[SocketAddr]) -> [f64; 2] {
    let before_s = gauges::process_cpu_s(pid);
    sender.send(ports);
    sleep(Duration::from_secs(3));
    [gauges::process_cpu_s(pid) - before_s, gauges::process_memory(pid, "VmHWM") as f64 / 1e6]
}

/// With its servers off, it only records. Returns its cost, and the bytes that it has recorded.
fn mediamtx(sender: &Sender, ports: &[SocketAddr]) -> ([f64; 2], f64) {
    let folder = tempfile::tempdir().unwrap();
    let path = |(number, port)| format!("  c{number}:\n    source: udp+mpegts://{port}\n");
    let paths: String = ports.iter().enumerate().map(path).collect();
    let process =
        mediamtx::start(folder.path(), &format!("{}paths:\n{paths}", mediamtx::RECORDING));
    (cost(process.0.id(), sender, ports), bytes_in(folder.path(), "-sb"))
}

/// Each channel gets 40 s at 6 Mbit/s over UDP.
pub(crate) fn headend() {
    let (file, ports) =
        (film(2), |count| Vec::from_iter((0..count).map(|_| cluster::free_address())));
    let sender = Sender::new(&file);
    for count in [16, 48] {
        let sent = (count * file.metadata().unwrap().len()) as f64;
        let (theirs, recorded) = mediamtx(&sender, &ports(count));
        for (kind, targets) in [("files", [0.35, 1.0]), ("sled", [0.75, 1.5])] {
            let (node, ports) = (quiet(&format!("--payloads {kind}")), ports(count));
            for (number, port) in ports.iter().enumerate() {
                node.json(&format!("publish c{number} --from udp://{port}"));
            }
            let own = cost(node.pid(), &sender, &ports);
            assert!(node.count("stored_bytes") as f64 > 0.97 * sent, "not all was recorded");
            let share = 100.0 * recorded / sent;
            let what = format!(
                "CPU for {count} live channels in {kind} ({:.1} s) over MediaMTX's ({:.1} s, for {share:.0}% of the bytes)",
                own[0], theirs[0]
            );
            report(&what, own[0] / theirs[0], targets[0], "");
            report(
                &format!(
                    "Their peak memory ({:.0} MB) over MediaMTX's ({:.0} MB)",
                    own[1], theirs[1]
                ),
                own[1] / theirs[1],
                targets[1],
                "",
            );
        }
    }
}

/// Fills a window with a feed that begins anew each day, a second late. Returns its start.
pub(crate) fn fill(source: &Node, hours: u64, feed: fn(u32, u32) -> PathBuf) -> u64 {
    let (part, start_s) = (hours.min(24), now_s() - hours * 3600 - 300);
    for hour in (0..hours).step_by(part as usize) {
        let (at_s, minutes) = (start_s + hour * 3600 + hour / 24, hours * 60 + 60);
        source.import(&feed(part as u32, SEGMENT_S), &format!("--at {at_s} --window {minutes}m"));
    }
    source.wait_until_resting(
        source.slice_folders().len() * hours.saturating_sub(3) as usize / hours as usize,
    );
    start_s
}

/// How long the long window is.
pub(crate) fn days() -> u64 {
    std::env::var("DAYS").map_or(90, |it| it.parse().unwrap())
}

/// A full window on a source with default settings, and a second member that records none of it.
struct Archive {
    hours: u64,
    start_s: u64,
    source: Node,
    viewer: Node,
}

impl Archive {
    fn new(lan: &mut Lan, hours: u64) -> Self {
        let [mut source, mut viewer] = [(); 2].map(|()| lan.host(Line::default()));
        for node in [&mut source, &mut viewer] {
            node.environment.push(("HINDCAST_LOG".into(), "info".into()));
            node.start();
        }
        let start_s = fill(&source, hours, feed::hours);
        Self { hours, start_s, source, viewer }
    }

    /// In milliseconds: a start, a first picture from a link, and a joining.
    fn times(&mut self) -> [f64; 3] {
        self.source.stop();
        let start = timed(|| self.source.start());
        let (link, at_s) =
            (self.source.link(), self.start_s + rand::random_range(60..self.hours * 3600 - 60));
        let replay = format!("replay {link} --data first --at {at_s} --for 1s -o first.ts");
        let picture = timed(|| drop(self.viewer.json(&replay)));
        fs::remove_file(self.viewer.path("first.ts")).unwrap();
        let _ = self.viewer.run("leave news");
        self.viewer.stop();
        self.viewer.start();
        let join = timed(|| drop(self.viewer.json(&format!("join {link} --no-record"))));
        [start, picture, join].map(|it| it * 1000.0)
    }

    /// The source's CPU time in milliseconds, and the kilobytes through its link, so far.
    fn meters(&self) -> [f64; 2] {
        [
            gauges::node_cpu_s(&self.source) * 1000.0,
            Lan::traffic(&self.source).iter().sum::<u64>() as f64 / 1000.0,
        ]
    }
}

/// The video is tiny, so what is measured is what each segment and each slice costs.
pub(crate) fn months() {
    let Some(mut lan) = Lan::new("months") else { return };
    let days = days();
    let mut both = [days * 24, 2].map(|hours| Archive::new(&mut lan, hours));
    let rounds: Vec<_> = (0..9).map(|_| both.each_mut().map(Archive::times)).collect();
    let compare = |name: &str, unit: &str, [long, short]: [f64; 2], target| {
        report(
            &format!("{name}, {days} days over 2 h ({long:.0} {unit}, {short:.0} {unit})"),
            long / short,
            target,
            "",
        );
    };
    for (figure, name) in
        ["Start-up", "First picture from a link", "Joining"].into_iter().enumerate()
    {
        let median = |side: usize| {
            quantile(&mut Vec::from_iter(rounds.iter().map(|it| it[side][figure])), 0.5)
        };
        compare(name, "ms", [0, 1].map(median), 1.5);
    }
    for archive in &both {
        wait_until("the viewer to catch up", || {
            archive.viewer.channel()["oldest_ms"] == archive.source.channel()["oldest_ms"]
        });
    }
    sleep(Duration::from_secs(15));
    let before = both.each_ref().map(Archive::meters);
    sleep(Duration::from_secs(IDLE_S));
    let used = |meter: usize| [0, 1].map(|side| both[side].meters()[meter] - before[side][meter]);
    compare("CPU in an idle minute", "ms", used(0), 1.3);
    compare("Traffic in an idle minute", "kB", used(1), 1.3);
    compare(
        "Peak memory of a recorder",
        "MB",
        both.each_ref().map(|it| gauges::memory(&it.source, "VmHWM") as f64 / 1e6),
        1.3,
    );
    compare(
        "Peak memory of a viewer",
        "MB",
        both.each_ref().map(|it| gauges::memory(&it.viewer, "VmHWM") as f64 / 1e6),
        1.3,
    );
}

/// Video at 6 Mbit/s that was in sled first.
pub(crate) fn packs() {
    let mut node = quiet("--payloads sled");
    node.import(&film(30), "--ago 1h");
    node.stop();
    node.options += " --seal-after 1m";
    node.start();
    wait_until("the packs", || {
        node.slice_folders().iter().all(|it| !it.join("db").exists())
            && node.status()["sealing"].is_null()
    });
    let video = node.count("stored_bytes") as f64;
    report(
        &format!("Data folder over its {:.0} MB of sealed video", video / 1e6),
        bytes_in(&node.path("data"), "-sB1") / video,
        1.03,
        "",
    );
}
