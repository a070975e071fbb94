//! What the scenarios and benchmarks are built from: real `hindcast` processes on loopback,
//! feeds made by ffmpeg, ffmpeg as the judge of what comes back, and a simulator.

#![allow(clippy::unwrap_used, missing_docs)]

pub mod accidents;
pub mod camera;
pub mod cluster;
pub mod faults;
pub mod feed;
pub mod film;
pub mod http;
pub mod judge;
pub mod namespaces;
pub mod origin;
pub mod peer;
pub mod player;
pub mod provider;
pub mod s3;
pub mod server;
pub mod simulator;
pub mod studio;
pub mod subtitled;

use std::{
    process::{Child, Command, Stdio},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

/// Far longer than anything should take, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `check` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(250)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}

/// Says that a scenario cannot run on this machine. In CI that is a failure.
pub fn skip(why: &str) {
    assert!(std::env::var_os("CI").is_none(), "in CI no scenario may skip itself: {why}");
    // Written directly, as the test harness hides what passing tests print.
    let _ =
        std::io::Write::write_all(&mut std::io::stderr(), format!("SKIPPED {why}\n").as_bytes());
}

pub fn now_s() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A process that ends when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
    }

    /// Its exit status; `None` if a signal ended it.
    pub fn wait(&mut self) -> Option<i32> {
        wait_for("a process to end", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// How a command ended.
#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Runs a command, with a deadline.
    pub fn of(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let code = Process::spawn(command).wait();
        let [stdout, stderr] = [stdout, stderr]
            .map(|file| String::from_utf8_lossy(&std::fs::read(file).unwrap()).into());
        Self { code, stdout, stderr }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:?}");
        self
    }

    /// Checks the exit status, and that standard error has all of these words.
    #[track_caller]
    pub fn says(self, code: i32, words: &[&str]) -> Self {
        assert!(
            self.code == Some(code) && words.iter().all(|it| self.stderr.contains(it)),
            "expected {code} {words:?}: {self:?}"
        );
        self
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// A program with arguments that are split at spaces.
pub fn command(program: impl AsRef<std::ffi::OsStr>, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace()).stdin(Stdio::null());
    command
}

/// A file of the repository.
pub fn source(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// A script in `tests/tools`, run by the Python that Debian's packages are for.
pub fn tool(name: &str) -> String {
    format!("/usr/bin/python3 {}/tools/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// A program that was built beside the running test or benchmark.
pub fn built(name: &str) -> std::path::PathBuf {
    let own = std::env::current_exe().unwrap();
    let found =
        own.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.expect("build hindcast first, as tests/run does")
}
