//! What Hindcast costs beside the tools of a single server, in one run.

use std::{fs, io::Read, process::Stdio, time::Instant};

use hindcast_tests::{
    Outcome, Process,
    cluster::{self, Node},
    command, http, tool, wait_until,
};

use crate::{
    gauges::{children_s, film, node_cpu_s, quantile, quiet},
    report, report_floor,
};

/// The command's CPU time counts as well as the node's.
pub(crate) fn record() {
    let file = film(66);
    let gigabytes = file.metadata().unwrap().len() as f64 / 1e9;
    let cut = format!(
        "-v error -i {} -c copy -f hls -hls_time 2 -hls_list_size 0 index.m3u8",
        file.display()
    );
    let least = |seconds: &dyn Fn() -> f64| best_of_three(|| seconds().recip()).recip();
    let ffmpeg_s = least(&|| {
        let folder = tempfile::tempdir().unwrap();
        children_s(|| drop(Outcome::of(command("ffmpeg", &cut).current_dir(&folder)).ok()))
    });
    for (kind, target) in [("files", 1.0), ("sled", 2.5)] {
        let own_s = least(&|| {
            let node = quiet(&format!("--payloads {kind}"));
            children_s(|| drop(node.import(&file, "--ago 1h"))) + node_cpu_s(&node)
        });
        let what = format!(
            "CPU to record {gigabytes:.2} GB in {kind} ({own_s:.1} s) over ffmpeg's ({ffmpeg_s:.1} s)"
        );
        report(&what, own_s / ffmpeg_s, target, "");
    }
}

/// Bytes a second to 64 connections from the second core.
fn throughput(url: &str, size: usize) -> f64 {
    assert_eq!(http::get(url).ok().len(), size);
    let output =
        Outcome::of(&mut command("taskset", &format!("-c 1 wrk -t1 -c64 -d10s {url}"))).ok().stdout;
    assert!(!output.contains("Non-2xx"), "{output}");
    let requests = output.split_once("Requests/sec:").unwrap().1.split_whitespace().next().unwrap();
    requests.parse::<f64>().unwrap() * size as f64
}

/// Each server has the first core.
pub(crate) fn serve() {
    let (node, address) = (quiet("--payloads files"), cluster::free_address());
    node.import(&film(1), "--ago 1m");
    Outcome::of(&mut command("taskset", &format!("-a -c -p 0 {}", node.pid()))).ok();
    let url = format!("{}/channels/news/{}", node.http, node.playlist().entries[3].url);
    let segment = http::get(&url).ok();
    fs::write(node.path("segment.ts"), &segment).unwrap();
    let root = node.path("").display().to_string();
    let config = format!(
        "daemon off; master_process off; pid {root}/nginx.pid; events {{}}
         http {{ access_log off; sendfile on; server {{ listen {address}; root {root}; }} }}"
    );
    fs::write(node.path("nginx.conf"), config).unwrap();
    let _nginx = Process::spawn(&mut command(
        "taskset",
        &format!("-c 0 nginx -e stderr -c {root}/nginx.conf"),
    ));
    wait_until("nginx to listen", || std::net::TcpStream::connect(address).is_ok());
    let [nginx, own] = [format!("http://{address}/segment.ts"), url]
        .map(|url| throughput(&url, segment.len()) / 1e9);
    let what =
        format!("One hot segment to 64 connections ({own:.2} GB/s) over nginx ({nginx:.2} GB/s)");
    report_floor(&what, own / nginx, 0.9, "");
}

/// Each side has one peer with the file, and a new process that fetches it to disk.
pub(crate) fn transfer() {
    let (file, folder, address) = (film(66), tempfile::tempdir().unwrap(), cluster::free_address());
    let megabytes = file.metadata().unwrap().len() as f64 / 1e6;
    let torrent = |arguments: String| {
        let mut script = command("env", &format!("{} {arguments}", tool("torrent.py")));
        script.current_dir(&folder);
        script
    };
    let mut seeder = Process::spawn(
        torrent(format!("seed {} a.torrent {address}", file.display())).stdout(Stdio::piped()),
    );
    seeder.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let theirs = || {
        let out = tempfile::tempdir().unwrap();
        let mut get = torrent(format!("get a.torrent {address} {}", out.path().display()));
        megabytes / Outcome::of(&mut get).ok().stdout.trim().parse::<f64>().unwrap()
    };
    for kind in ["files", "sled"] {
        let holder = quiet(&format!("--payloads {kind}"));
        let link = holder.import(&file, "--ago 1h");
        // Neither side is to pay for writing the import to the disk.
        Outcome::of(&mut command("sync", "")).ok();
        let own = || {
            let (viewer, started) = (Node::new(""), Instant::now());
            let bytes = viewer.replay(&link).metadata().unwrap().len();
            bytes as f64 / 1e6 / started.elapsed().as_secs_f64()
        };
        // In turns, as the machine's speed drifts.
        let turns = [(); 9].map(|()| [own(), theirs()]);
        eprintln!("{turns:.0?}");
        let [own, theirs] = [0, 1].map(|side| quantile(&mut turns.map(|it| it[side]), 0.5));
        let what = format!(
            "Replay of {megabytes:.0} MB from a peer in {kind} ({own:.0} MB/s) over libtorrent ({theirs:.0} MB/s); medians of 9"
        );
        report_floor(&what, own / theirs, 1.0, "");
    }
}

fn best_of_three(rate: impl Fn() -> f64) -> f64 {
    (0..3).map(|_| rate()).fold(0.0, f64::max)
}
