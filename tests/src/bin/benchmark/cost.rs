//! What Hindcast costs beside the tools of a single server, in one run.

use std::{fs, path::PathBuf};

use hindcast_tests::{
    Outcome, Process,
    cluster::{self, Node},
    command, feed, http, wait_until,
};

use crate::report;

/// This many times 20 s at 6 Mbit/s.
fn film(times: u32) -> PathBuf {
    let picture = "-f lavfi -i testsrc2=s=640x360:r=25,noise=alls=30:allf=t";
    let (sound, video, aac) =
        (feed::SOUND, "-c:v libx264 -preset ultrafast -b:v 5800k -g 50", feed::AAC);
    let once = feed::encode(&format!("{picture} {sound} -t 20 {video} {aac} -f mpegts"));
    feed::encode(&format!("-stream_loop {} -i {} -c copy -f mpegts", times - 1, once.display()))
}

/// Two fields of `/proc/PID/stat` together, counted from the third, in seconds.
fn cpu_s(pid: u32, field: usize) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ').skip(field).take(2);
    fields.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// The CPU time of the children that end meanwhile.
fn children_s(work: impl FnOnce()) -> f64 {
    let before = cpu_s(std::process::id(), 13);
    work();
    cpu_s(std::process::id(), 13) - before
}

/// The command's CPU time counts as well as the node's.
pub(crate) fn record() {
    let (file, folder) = (film(66), tempfile::tempdir().unwrap());
    let gigabytes = file.metadata().unwrap().len() as f64 / 1e9;
    let cut = format!(
        "-v error -i {} -c copy -f hls -hls_time 2 -hls_list_size 0 index.m3u8",
        file.display()
    );
    let ffmpeg_s =
        children_s(|| drop(Outcome::of(command("ffmpeg", &cut).current_dir(&folder)).ok()));
    drop(folder);
    for (kind, target) in [("files", 1.0), ("sled", 2.5)] {
        let node = Node::started(&format!("--payloads {kind}"));
        let own_s = children_s(|| drop(node.import(&file, "--ago 1h"))) + cpu_s(node.pid(), 11);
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
    let (node, address) = (Node::started("--payloads files"), cluster::free_address());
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
    let what = format!(
        "nginx's rate of one hot segment to 64 connections ({nginx:.2} GB/s) over ours ({own:.2} GB/s)"
    );
    report(&what, nginx / own, 1.11, "");
}
