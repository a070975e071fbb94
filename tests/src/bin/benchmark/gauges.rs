//! What several benchmarks measure with.

use std::{
    fs,
    path::{Path, PathBuf},
};

use hindcast_tests::{Outcome, cluster::Node, command, feed};

/// A node that logs as it does for operators. The scenarios' nodes log every segment.
pub(crate) fn quiet(options: &str) -> Node {
    let mut node = Node::new(options);
    node.environment.push(("HINDCAST_LOG".into(), "info".into()));
    node.start();
    node
}

/// This many times 20 s at 6 Mbit/s.
pub(crate) fn film(times: u32) -> PathBuf {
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
pub(crate) fn children_s(work: impl FnOnce()) -> f64 {
    let before = cpu_s(std::process::id(), 13);
    work();
    cpu_s(std::process::id(), 13) - before
}

pub(crate) fn node_cpu_s(node: &Node) -> f64 {
    process_cpu_s(node.pid())
}

/// With that of its children that have ended.
pub(crate) fn family_cpu_s(pid: u32) -> f64 {
    process_cpu_s(pid) + cpu_s(pid, 13)
}

pub(crate) fn process_cpu_s(pid: u32) -> f64 {
    cpu_s(pid, 11)
}

pub(crate) fn timed(work: impl FnOnce()) -> f64 {
    let started = std::time::Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// A line of `/proc/PID/status`, in bytes: `VmRSS` is resident memory, and `VmHWM` its peak.
pub(crate) fn memory(node: &Node, name: &str) -> u64 {
    process_memory(node.pid(), name)
}

pub(crate) fn process_memory(pid: u32, name: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(name)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
}

/// The sample that this share of them does not exceed.
pub(crate) fn quantile(samples: &mut [f64], share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() as f64 * share).ceil() as usize).max(1) - 1]
}

/// What `du` counts with these options.
pub(crate) fn bytes_in(folder: &Path, du: &str) -> f64 {
    Outcome::of(command("du", du).arg(folder))
        .stdout
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}
