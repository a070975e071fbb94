//! Real `hindcast` processes.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU16, Ordering},
};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    Outcome, Process, built, command, faults::Faults, http, judge::Playlist, wait_for, wait_until,
};

/// The `hindcast` to run: the one that `UNDER_TEST` names, or else the one that was built.
pub fn binary() -> PathBuf {
    std::env::var_os("UNDER_TEST").map_or_else(|| built("hindcast"), PathBuf::from)
}

/// A loopback address and port that nothing else uses, and that stays free across restarts.
pub fn free_address() -> SocketAddr {
    static COUNT: AtomicU16 = AtomicU16::new(1);
    let (number, [_, _, high, low]) =
        (COUNT.fetch_add(1, Ordering::Relaxed), std::process::id().to_be_bytes());
    SocketAddr::new(
        Ipv4Addr::new(127, high | 1, low, (number % 250) as u8 + 1).into(),
        20_000 + number,
    )
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).into()
}

pub fn list(value: &Value) -> Vec<Value> {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list")).clone()
}

/// A data folder, and the node on it when one runs.
pub struct Node {
    pub address: SocketAddr,
    /// More arguments for `hindcast node`.
    pub options: String,
    /// Set for the node and for every command.
    pub environment: Vec<(String, String)>,
    pub namespace: Option<String>,
    /// The build that runs.
    pub program: PathBuf,
    pub id: String,
    pub http: String,
    process: Option<Process>,
    folder: TempDir,
}

impl Node {
    /// A node that is not running yet.
    pub fn new(options: &str) -> Self {
        Self {
            address: free_address(),
            options: options.into(),
            environment: Vec::new(),
            namespace: None,
            program: binary(),
            id: String::new(),
            http: String::new(),
            process: None,
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub fn started(options: &str) -> Self {
        Self::running(&binary(), options)
    }

    /// A started node of some build.
    pub fn running(program: &Path, options: &str) -> Self {
        let mut node = Self::new(options);
        node.program = program.into();
        node.start();
        node
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn multiaddr(&self) -> String {
        format!("/ip4/{}/tcp/{}", self.address.ip(), self.address.port())
    }

    pub fn listen_options(&self) -> String {
        let (ip, port) = (self.address.ip(), self.address.port());
        format!(
            "--listen {} --listen /ip4/{ip}/udp/{port}/quic-v1 --http 127.0.0.1:0",
            self.multiaddr()
        )
    }

    /// `hindcast` on this node's data folder, in a working folder of its own.
    pub fn command(&self, arguments: &str) -> Command {
        let mut hindcast = match &self.namespace {
            Some(name) => {
                command("ip", &format!("netns exec {name} {} {arguments}", self.program.display()))
            }
            None => command(&self.program, arguments),
        };
        hindcast
            .current_dir(self.path(""))
            .env("HINDCAST_DATA", self.path("data"))
            .env("TZ", "UTC")
            .env("TMPDIR", self.path(""));
        if let (Ok(first), Ok(rest)) = (std::env::var("TESTED_FFMPEG"), std::env::var("PATH")) {
            hindcast.env("PATH", format!("{first}:{rest}"));
        }
        hindcast.env_remove("HINDCAST_NODE").envs(self.environment.clone());
        hindcast
    }

    pub fn start(&mut self) {
        self.start_with(&format!("node {} {}", self.listen_options(), self.options));
    }

    /// Starts the node with faults that can be set while it runs. Its commands have none.
    pub fn start_faulty(&mut self, faults: &Faults) {
        let usual = self.environment.clone();
        self.environment.extend(faults.environment());
        self.start();
        self.environment = usual;
    }

    /// Runs a command that becomes the node, and returns its JSON.
    pub fn start_with(&mut self, arguments: &str) -> Value {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut node = self.command(&format!("{arguments} --json -v"));
        let mut process =
            Process::spawn(node.stdout(File::create(self.path("out")).unwrap()).stderr(log));
        let greeting = wait_for("the node to start", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the node ended: {}", self.log());
            serde_json::from_slice(&fs::read(self.path("out")).unwrap()).ok()
        });
        self.process = Some(process);
        let status = self.status();
        (self.id, self.http) = (text(&status["peer_id"]), text(&status["http"]));
        greeting
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Sends SIGTERM, and checks that the node ends well.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.process.take().unwrap().wait(), Some(0));
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        Outcome::of(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        self.run(&format!("{arguments} --json")).ok().json()
    }

    pub fn status(&self) -> Value {
        self.json("status")
    }

    pub fn count(&self, field: &str) -> u64 {
        self.status()[field].as_u64().unwrap()
    }

    /// The first joined channel, as `status` has it.
    pub fn channel(&self) -> Value {
        self.status()["channels"][0].clone()
    }

    /// A joined channel, as `status` has it.
    pub fn named(&self, name: &str) -> Value {
        list(&self.status()["channels"]).into_iter().find(|it| it["name"] == name).unwrap()
    }

    /// Waits until a channel has nearly this much video, and replays it.
    #[track_caller]
    pub fn replay_once_it_has(&self, name: &str, seconds: u64) -> PathBuf {
        wait_until(&format!("{seconds} s of `{name}`"), || {
            let channel = self.named(name);
            let span = channel["newest_ms"].as_u64().zip(channel["oldest_ms"].as_u64());
            span.is_some_and(|(newest, oldest)| newest - oldest + 100 > seconds * 1000)
        });
        self.replay(name)
    }

    /// Waits until a channel's feed has a problem with these words.
    #[track_caller]
    pub fn wait_for_problem(&self, name: &str, words: &str) {
        wait_until(words, || self.named(name)["feed"]["problem"].to_string().contains(words));
    }

    /// All that `status` warns of.
    pub fn warnings(&self) -> String {
        let status = self.status();
        let of_channels =
            list(&status["channels"]).into_iter().flat_map(|it| list(&it["warnings"]));
        list(&status["warnings"])
            .into_iter()
            .chain(of_channels)
            .map(|it| text(&it) + "\n")
            .collect()
    }

    #[track_caller]
    pub fn wait_for_warning(&self, words: &str) {
        wait_until(words, || self.warnings().contains(words));
    }

    /// The pictures of `news`, or as many as replay just now.
    pub fn pictures(&self) -> Vec<String> {
        let _ = fs::remove_file(self.path("all.ts"));
        self.run("replay news --at start -o all.ts");
        crate::judge::video(self.path("all.ts"))
    }

    /// From the oldest video to the newest, in milliseconds.
    pub fn recorded_ms(&self) -> u64 {
        let channel = self.channel();
        channel["newest_ms"].as_u64().unwrap_or(0) - channel["oldest_ms"].as_u64().unwrap_or(0)
    }

    pub fn link(&self) -> String {
        text(&self.channel()["link"])
    }

    /// A link to the first channel through this node, with no secret.
    pub fn bare_link(&self) -> String {
        self.bare_link_to(&text(&self.channel()["id"]))
    }

    pub fn bare_link_to(&self, id: &str) -> String {
        format!("hindcast://{id}{}", self.multiaddr())
    }

    /// The same link, with this node's address alone.
    pub fn through(&self, link: &str) -> String {
        self.bare_link_to(link.split('/').nth(2).unwrap())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into()
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(words, || self.log().contains(words));
    }

    pub fn feed_address(&self) -> SocketAddr {
        SocketAddr::new(self.address.ip(), self.address.port() + 10_000)
    }

    /// Publishes `news` from UDP. Returns where to send, and the link.
    pub fn publish(&self, options: &str) -> (SocketAddr, String) {
        let port = self.feed_address();
        (port, text(&self.json(&format!("publish news --from udp://{port} {options}"))["link"]))
    }

    /// Imports a file into `news`, and returns the link.
    pub fn import(&self, file: &Path, options: &str) -> String {
        text(&self.json(&format!("import news {} {options}", file.display()))["link"])
    }

    /// Replays all of a channel into a file.
    #[track_caller]
    pub fn replay(&self, channel: &str) -> PathBuf {
        self.json(&format!("replay {channel} --at start -o replay.ts"));
        self.path("replay.ts")
    }

    /// Calls the control API, with a POST if there is a body.
    #[track_caller]
    pub fn api(&self, path: &str, body: Option<Value>) -> Value {
        let token = fs::read_to_string(self.path("data/token")).unwrap();
        let url = format!("{}/api/v1/{path}", self.http);
        let request = match body {
            Some(body) => http::client().post(url).json(&body),
            None => http::client().get(url),
        };
        serde_json::from_slice(&http::send(request.bearer_auth(token.trim()), usize::MAX).ok())
            .unwrap()
    }

    /// The titles in `vod list`, in order.
    pub fn titles(&self, words: &str) -> Vec<String> {
        let mut titles: Vec<String> = list(&self.json(&format!("vod list {words}")))
            .iter()
            .map(|it| text(&it["title"]))
            .collect();
        titles.sort();
        titles
    }

    /// Publishes 6 s of TV with no encoding, and returns the item.
    pub fn keep(&self, options: &str) -> Value {
        if !list(&self.status()["channels"]).iter().any(|it| it["name"] == "stock") {
            self.json(&format!("import stock {} --ago 1m", crate::feed::tv(6, "").display()));
        }
        self.json(&format!("vod keep stock --at start {options}"))
    }

    pub fn get(&self, path: &str) -> http::Reply {
        http::get(&format!("{}{path}", self.http))
    }

    /// What `vod export` writes.
    pub fn export(&self, arguments: &str) -> Vec<u8> {
        self.json(&format!("vod export {arguments} -o exported"));
        fs::read(self.path("exported")).unwrap()
    }

    /// The live playlist of `news`.
    pub fn playlist(&self) -> Playlist {
        Playlist::fetch(&format!("{}/channels/news/index.m3u8", self.http))
    }

    /// The holders of each slice of `news`.
    pub fn holders(&self) -> Vec<BTreeSet<String>> {
        list(&self.json("slices news"))
            .iter()
            .map(|slice| list(&slice["holders"]).iter().map(text).collect())
            .collect()
    }

    /// Waits until the roster has this many recorders, and each slice is held by its owners alone.
    #[track_caller]
    pub fn wait_until_settled(&self, recorders: usize) {
        wait_until("every slice to be with its owners", || {
            let is_roster_right = self.channel()["recorders"] == recorders;
            let slices = list(&self.json("slices news"));
            is_roster_right
                && !slices.is_empty()
                && slices.iter().all(|slice| slice["holders"] == slice["owners"])
        });
    }

    /// The folders of the slices of the first channel.
    pub fn slice_folders(&self) -> Vec<PathBuf> {
        let root = self.path(&format!("data/channels/{}/slices", text(&self.channel()["id"])));
        let mut all: Vec<_> = fs::read_dir(root).unwrap().map(|it| it.unwrap().path()).collect();
        all.sort();
        all
    }

    /// Waits until this many slices are at rest, which shows in the names of their folders.
    #[track_caller]
    pub fn wait_until_resting(&self, slices: usize) {
        let is_resting = |path: &&PathBuf| path.extension().is_some_and(|it| it.len() == 16);
        wait_until("old slices to rest", || {
            self.slice_folders().iter().filter(is_resting).count() >= slices
        });
    }

    /// What the data folder takes on disk.
    pub fn disk_bytes(&self) -> u64 {
        let du = Outcome::of(command("du", "-sB1").arg(self.path("data")));
        du.stdout.split_whitespace().next().unwrap().parse().unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let log = self.log();
        if std::thread::panicking() {
            let is_routine = |line: &&str| {
                ["served to", "received from", "recorded", "handed over"]
                    .iter()
                    .any(|it| line.contains(it))
            };
            let lines: Vec<&str> = log.lines().filter(|line| !is_routine(line)).collect();
            eprintln!(
                "--- {} {}\n{}",
                self.id,
                self.address,
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

/// Starts recorders of a channel.
pub fn recorders(count: usize, link: &str, options: &str) -> Vec<Node> {
    let join = |_| {
        let node = Node::started(options);
        node.json(&format!("join {link}"));
        node
    };
    (0..count).map(join).collect()
}

/// The files of one name below a folder, in order.
pub fn files_named(folder: &Path, name: &str) -> Vec<PathBuf> {
    let found = Outcome::of(command("find", "").arg(folder).args(["-type", "f", "-name", name]));
    Vec::from_iter(BTreeSet::from_iter(found.stdout.lines().map(PathBuf::from)))
}

/// What the packs below a folder take.
pub fn pack_bytes(folder: &Path) -> u64 {
    files_named(folder, "pack").iter().filter_map(|it| Some(it.metadata().ok()?.len())).sum()
}
