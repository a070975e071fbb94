//! Options that several commands share.

use std::{
    io::Read,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use clap::Args;
use hindcast_node::{Config, Multiaddr, api};
use hindcast_proto::{
    channel::{self, KeyFile},
    units::{self, Length, Moment, ParseError, Rate, Size},
};
use jiff::tz::TimeZone;

/// No key file is anywhere near this long.
const KEY_FILE_BYTES: u64 = 64 << 10;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub(crate) struct Global {
    /// The node's data folder [default: the platform's usual one]
    #[arg(long, global = true, env = "HINDCAST_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// Use the node at this URL, with --token
    #[arg(long, global = true, env = "HINDCAST_NODE", value_name = "URL")]
    pub node: Option<String>,
    /// That node's API token, from the file `token` in its data folder
    #[arg(long, global = true, env = "HINDCAST_TOKEN", hide_env_values = true, value_name = "T")]
    pub token: Option<String>,
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// error, warn, info or debug; debug shows each slice's way
    #[arg(long, global = true, env = "HINDCAST_LOG", value_name = "LEVEL")]
    pub log: Option<String>,
    /// The same as --log debug
    #[arg(short, long, global = true)]
    pub verbose: bool,
}

impl Global {
    pub(crate) fn data(&self) -> Result<PathBuf> {
        let usual =
            || Some(directories::ProjectDirs::from("", "", "hindcast")?.data_local_dir().into());
        self.data
            .clone()
            .or_else(usual)
            .context("there is no home folder to keep data in; name a folder with --data")
    }
}

#[derive(Args, Default, PartialEq)]
pub(crate) struct NodeOptions {
    /// Where peers reach the node; may be repeated [default: QUIC and TCP on port 4747]
    #[arg(long, value_name = "MULTIADDR", value_parser = multiaddr)]
    pub listen: Vec<Multiaddr>,
    /// Where players and commands reach it; port 0 picks a free one [default: 127.0.0.1:4780]
    #[arg(long, value_name = "HOST:PORT")]
    pub http: Option<String>,
    /// A peer to stay connected to; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_parser = peer)]
    pub peer: Vec<Multiaddr>,
    /// The most that the data folder may take on disk, such as 500MB or 20GiB; at least 5MB
    #[arg(long, value_name = "SIZE")]
    quota: Option<Size>,
    /// Where a new data folder keeps video; files are cheaper on a busy server [default: sled]
    #[arg(long, value_name = "sled|files")]
    payloads: Option<hindcast_node::Payloads>,
    /// Free space to leave on the disk [default: 1GiB, or a twentieth of a smaller disk]
    #[arg(long, value_name = "SIZE")]
    reserve: Option<Size>,
    /// Memory for the segments that are being played [default: 64MiB]
    #[arg(long, value_name = "SIZE")]
    cache: Option<Size>,
    /// The most video to send to peers, such as 8Mbit
    #[arg(long, value_name = "RATE")]
    max_upload: Option<Rate>,
    /// The most video to fetch from peers, such as 700kbit
    #[arg(long, value_name = "RATE")]
    max_download: Option<Rate>,
    /// How long a silent recorder keeps its slices before they are copied [default: 15s]
    #[arg(long, value_name = "LENGTH", value_parser = grace)]
    grace: Option<Length>,
    /// How long one check of all stored video takes [default: 1h]
    #[arg(long, value_name = "LENGTH")]
    scrub: Option<Length>,
    /// A host name that a reverse proxy passes on to a loopback --http; may be repeated
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
}

impl NodeOptions {
    pub(crate) fn config(&self, data: PathBuf) -> Config {
        let mut config = Config::new(data);
        if !self.listen.is_empty() {
            config.listen = self.listen.clone();
        }
        config.http = self.http.clone().unwrap_or(config.http);
        config.peers = self.peer.clone();
        config.quota_bytes = self.quota.map(|size| size.0);
        config.reserve_bytes = self.reserve.map(|size| size.0);
        config.grace = self.grace.map_or(config.grace, |length| Duration::from_millis(length.0));
        config.scrub_period = self
            .scrub
            .map_or(config.scrub_period, |length| Duration::from_millis(length.0.max(1000)));
        config.max_upload = self.max_upload.map(|rate| rate.0);
        config.max_download = self.max_download.map(|rate| rate.0);
        config.cache_bytes = self.cache.map_or(config.cache_bytes, |size| size.0);
        config.payloads = self.payloads;
        config.allowed_hosts = self.allow_host.clone();
        config
    }
}

fn multiaddr(text: &str) -> Result<Multiaddr, String> {
    let address = text.parse().ok().filter(|address: &Multiaddr| !address.is_empty());
    address.ok_or(
        "write an address like /ip4/192.0.2.7/tcp/4747; `hindcast status` shows a node's".into(),
    )
}

/// Also takes a plain `IP:PORT`.
pub(crate) fn peer(text: &str) -> Result<Multiaddr, String> {
    match text.parse::<SocketAddr>() {
        Ok(socket) => multiaddr(&format!("{}/tcp/{}", Multiaddr::from(socket.ip()), socket.port())),
        Err(_) => multiaddr(text),
    }
}

fn grace(text: &str) -> Result<Length, String> {
    let length: Length = text.parse().map_err(|error: ParseError| error.to_string())?;
    (length.0 >= 5000)
        .then_some(length)
        .ok_or("it must be at least 5s, to outlast the time between heartbeats".into())
}

fn name(text: &str) -> Result<String, channel::Invalid> {
    channel::check_name(text).map(|()| text.into())
}

pub(crate) fn system_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}

pub(crate) fn moment(text: &str) -> Result<Moment, ParseError> {
    Moment::parse(text, system_ms(), &TimeZone::system())
}

/// A URL or `-` as it is, and a path as an absolute one, since the node has another working folder.
pub(crate) fn source(text: &str) -> Result<String> {
    if text == "-" || text.contains("://") {
        return Ok(text.into());
    }
    let has_password = text.split_once('@').is_some_and(|(user, _)| user.contains(':'));
    if has_password && !Path::new(text).exists() {
        anyhow::bail!(
            "--from names no file, and as a URL it needs a scheme, such as http:// or rtsp://"
        );
    }
    let path = std::path::absolute(text).context("--from is empty")?;
    Ok(path.to_str().context("the file's path is not valid UTF-8")?.into())
}

/// A stretch of a channel.
#[derive(Args)]
#[command(group(clap::ArgGroup::new("when").args(["ago", "at", "programme"]).required(true)))]
pub(crate) struct Stretch {
    #[command(flatten)]
    pub start: Viewing,
    /// Stop after this long
    #[arg(long = "for", value_name = "LENGTH", conflicts_with = "to")]
    length: Option<Length>,
    /// Stop at this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    pub to: Option<Moment>,
}

impl Stretch {
    pub(crate) fn request(&self) -> Result<api::Replay> {
        let mut request = self.start.request();
        request.for_ms = self.length.map(|length| length.0);
        request.to_ms = match self.to {
            Some(Moment::At(to_ms)) => Some(to_ms),
            Some(Moment::Start) => {
                anyhow::bail!(crate::Exit::Usage("a stretch cannot end at `start`".into()))
            }
            _ => None,
        };
        Ok(request)
    }
}

/// Where to start viewing.
#[derive(Args)]
pub(crate) struct Viewing {
    #[command(flatten)]
    start: Start,
    /// Start with the latest broadcast of this title in the guide, and stop at its end
    #[arg(long, value_name = "TITLE", conflicts_with_all = ["ago", "at"])]
    programme: Option<String>,
}

impl Viewing {
    pub(crate) fn request(&self) -> api::Replay {
        let mut request = api::Replay::default();
        (request.at_ms, request.ago_ms) = self.start.fields();
        request.from_start = self.start.at == Some(Moment::Start);
        request.programme = self.programme.clone();
        request
    }
}

#[derive(Args)]
#[group(multiple = false)]
pub(crate) struct Start {
    /// Start this long ago: 90, 90s, 15m, 1h30m or 01:30:00
    #[arg(long, value_name = "LENGTH")]
    ago: Option<Length>,
    /// Start at this time: 20:15, "2026-12-21 20:15", RFC 3339, Unix seconds, start or now
    #[arg(long, value_name = "TIME", value_parser = moment)]
    at: Option<Moment>,
}

impl Start {
    /// `at_ms` and `ago_ms`; neither for the channel's start.
    pub(crate) fn fields(&self) -> (Option<u64>, Option<u64>) {
        match self.at.or(self.ago.map(|length| Moment::Ago(length.0))) {
            Some(Moment::At(at_ms)) => (Some(at_ms), None),
            Some(Moment::Ago(ago_ms)) => (None, Some(ago_ms)),
            _ => (None, None),
        }
    }
}

#[derive(Args)]
pub(crate) struct ChannelOptions {
    /// The channel's name
    #[arg(value_parser = name)]
    pub name: String,
    /// How far back video is kept [default for a new channel: 2h]
    #[arg(long, value_name = "LENGTH")]
    window: Option<Length>,
    /// How many recorders hold each slice [default for a new channel: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// The span of a slice, which cannot change later [default: 30s]
    #[arg(long, value_name = "LENGTH")]
    slice: Option<Length>,
    /// The programme to record, where the stream has several
    #[arg(long, value_name = "N")]
    pub program: Option<u16>,
    /// The longest GOP that a new channel keeps in one segment [default: judged from the video]
    #[arg(long, value_name = "LENGTH")]
    max_gop: Option<Length>,
    /// The channel's key from `hindcast key export`, to be a standby source or to restore one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl ChannelOptions {
    pub(crate) fn request(&self) -> Result<api::Publish> {
        let mut request = api::Publish::default();
        request.name = self.name.clone();
        request.window_ms = self.window.map(|length| length.0);
        request.replicas = self.replicas;
        request.slice_ms = self.slice.map(|length| length.0);
        request.program = self.program;
        // A segment is up to 2 s of short GOPs, and then one more.
        request.longest_ms = self.max_gop.map(|length| length.0 + 2000);
        request.key = self.key.as_deref().map(read_key).transpose()?;
        Ok(request)
    }
}

fn read_key(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(KEY_FILE_BYTES).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read the key {}", path.display()))?;
    let key: KeyFile =
        units::decode_text(&bytes).parse().with_context(|| path.display().to_string())?;
    Ok(key.to_string())
}
