//! The accident test: real nodes with a live feed, and a run of accidents that a seed picks.
//!
//! Each run is a process in namespaces of its own, so its mounts, its firewall and its nodes end
//! with it. `docs/testing.md` says what is checked.

mod bookings;
mod machine;
mod plan;
mod run;
mod witness;

use std::{path::PathBuf, process::Output, sync::Mutex};

pub use run::run;

use crate::{built, command, faults, feed};

/// Five tiny pictures a second, in the order that they are shown.
fn film() -> PathBuf {
    let picture = "-f lavfi -i color=gray:s=32x32:r=5,noise=alls=30:allf=t";
    feed::encode(&format!("{picture} -t 240 {} -b:v 16k -g 5 -bf 0 -f mpegts", feed::H264))
}

/// Whether this process may make namespaces and mount images.
pub fn can_run() -> bool {
    let unshare = command("unshare", "--net --mount --pid --fork losetup --find").output();
    unshare.is_ok_and(|output| output.status.success())
}

fn start(seed: u64, payloads: &str) -> Output {
    let mut unshare = command("unshare", "--net --mount --pid --mount-proc --fork --kill-child");
    unshare.arg(built("accident")).args([&seed.to_string(), payloads, "--inside"]).output().unwrap()
}

/// Runs seeds, some at a time. Returns what each run that failed has printed, which names its seed.
pub fn failures(runs: &[(u64, &str)], at_once: usize) -> Vec<String> {
    let _ = (film(), faults::library());
    let (waiting, failures) = (Mutex::new(runs.iter()), Mutex::new(Vec::new()));
    let work = || {
        let next = || waiting.lock().unwrap().next();
        while let Some((seed, payloads)) = next() {
            let output = start(*seed, payloads);
            let said =
                String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            let verdict = if output.status.success() { "clean" } else { "FAILED" };
            eprintln!(
                "seed {seed} in {payloads}: {verdict}: {}",
                said.lines().last().unwrap_or("")
            );
            let failure = format!(
                "seed {seed} in {payloads} failed; `accident {seed} {payloads}` runs it again\n{said}"
            );
            failures.lock().unwrap().extend((!output.status.success()).then_some(failure));
        }
    };
    std::thread::scope(|scope| (0..at_once).for_each(|_| drop(scope.spawn(work))));
    failures.into_inner().unwrap()
}
