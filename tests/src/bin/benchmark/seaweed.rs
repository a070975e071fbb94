//! SeaweedFS on loopback, to compare with.

use std::{fs, io::Write, net::TcpStream, path::Path, process::Stdio};

use hindcast_tests::{Outcome, Process, command, http, wait_until};

use crate::gauges::process_cpu_s;

const HOST: &str = "127.0.53.2";

/// The CPU that a master and so many volume servers take to turn a file's volume into shards, and to spread those.
pub(crate) fn encode_cpu_s(file: &Path, servers: usize) -> f64 {
    let (folder, master) = (tempfile::tempdir().unwrap(), format!("{HOST}:9333"));
    let program = std::env::var_os("WEED").unwrap_or("weed".into());
    let weed = |arguments: String| {
        let mut weed = command(&program, &arguments);
        weed.current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
        weed
    };
    let volume = |it: usize| {
        fs::create_dir(folder.path().join(it.to_string())).unwrap();
        format!("volume -port {} -dir {it} -max 8 -master {master}", 8080 + it)
    };
    let roles =
        [String::from("master -mdir . -peers none")].into_iter().chain((0..servers).map(volume));
    let all = Vec::from_iter(
        roles.map(|it| Process::spawn(&mut weed(format!("{it} -ip {HOST} -ip.bind {HOST}")))),
    );
    wait_until("SeaweedFS", || {
        TcpStream::connect(&master).is_ok()
            && http::get(&format!("http://{master}/dir/status")).text().matches("\"Url\"").count()
                == servers
    });
    http::get(&format!("http://{master}/vol/grow?count=1")).ok();
    Outcome::of(&mut weed(format!("upload -master {master} {}", file.display()))).ok();

    let cpu_s = || all.iter().map(|it| process_cpu_s(it.0.id())).sum::<f64>();
    let before_s = cpu_s();
    let mut shell = weed(format!("shell -master {master}")).stdin(Stdio::piped()).spawn().unwrap();
    shell.stdin.take().unwrap().write_all(b"lock; ec.encode -volumeId 1; unlock\n").unwrap();
    shell.wait().unwrap();
    let files = (0..servers)
        .flat_map(|it| fs::read_dir(folder.path().join(it.to_string())).unwrap())
        .map(Result::unwrap);
    let is_shard = |it: &fs::DirEntry| it.file_name().to_string_lossy().starts_with("1.ec");
    let bytes: u64 = files.filter(is_shard).map(|it| it.metadata().unwrap().len()).sum();
    assert!(
        bytes >= file.metadata().unwrap().len() * 14 / 10,
        "SeaweedFS has only {bytes} bytes in shards"
    );
    cpu_s() - before_s
}
