//! Options that several commands share.

use std::{
    io::Read,
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result};
use clap::Args;
use hindcast_node::api;
use hindcast_proto::{
    access::GrantFile,
    channel::{self, KeyFile},
    units::{self, Length, Moment, ParseError},
};
use jiff::tz::TimeZone;

use crate::log;

/// No key, grant or configuration is anywhere near this long.
pub(crate) const TEXT_FILE_BYTES: u64 = 4 << 20;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub(crate) struct Global {
    /// The node's data folder [default: the platform's usual one]
    #[arg(long, global = true, env = "HINDCAST_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The node's settings, in TOML
    #[arg(long, global = true, env = "HINDCAST_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Give the node this grant from `hindcast grant`, which it keeps; may be repeated
    #[arg(long, global = true, value_name = "FILE")]
    pub grant: Vec<PathBuf>,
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
    /// How the log is written [default: text]
    #[arg(long, global = true, env = "HINDCAST_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<log::Format>,
    /// The same as --log debug
    #[arg(short, long, global = true)]
    pub verbose: bool,
}

impl log::Choice {
    /// With what the flags and the environment say on top.
    pub(crate) fn under(self, global: &Global) -> Self {
        let given = global.log.clone().or(global.verbose.then(|| "debug".into()));
        // `RUST_LOG` may be meant for another program.
        let shared = std::env::var("RUST_LOG").ok().filter(|it| log::level(it).is_ok());
        let level = given.filter(|it| !it.is_empty()).or(shared).or(self.level);
        Self { level, format: global.log_format.unwrap_or(self.format) }
    }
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

/// Whether a path that leads nowhere looks like a URL with a slip in its scheme, or with none.
pub(crate) fn is_mistyped_url(text: &str, within: &Path) -> bool {
    let (first, rest) = text.split_once(['/', '\\']).unwrap_or((text, ""));
    let is_host = !rest.is_empty() && first.trim_matches('.').contains('.');
    let has_marks = first.contains([':', ';', '@'])
        || first == "push"
        || text.contains(['?', '|'])
        || rest.starts_with('/');
    let folder = within.join(if rest.is_empty() { text } else { first });
    !first.is_empty() && (is_host || has_marks) && !folder.exists()
}

pub(crate) fn is_path(source: &str) -> bool {
    let is_push = source.trim().eq_ignore_ascii_case("push") || source.starts_with("push:");
    !(source == "-" || is_push || source.contains("://"))
}

/// A URL, `-` or `push` as it is, and a path as an absolute one, since the node has another working
/// folder. A path is shown in errors and logs, so what may be a URL with a password is never taken for one.
pub(crate) fn source(text: &str) -> Result<String> {
    if !is_path(text) {
        return Ok(text.into());
    }
    if is_mistyped_url(text, Path::new("")) {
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
    window: Option<Lasting>,
    /// How many recorders hold each slice [default for a new channel: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// The span of a slice [default: follows the window, from 30s for a day to 30m for 90d]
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
    pub key: Option<PathBuf>,
    /// Make watching and recording take a grant from `hindcast grant`; this cannot be undone
    #[arg(long)]
    closed: bool,
    /// Let anybody watch, and only those with a grant record; this cannot be undone
    #[arg(long)]
    invited: bool,
}

/// A length that is usually hours or days.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Lasting {
    pub length: Length,
    has_unit: bool,
}

impl std::str::FromStr for Lasting {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Ok(Self { length: text.parse()?, has_unit: text.trim().parse::<f64>().is_err() })
    }
}

impl Lasting {
    /// Warns of a bare number that may be meant as minutes, hours or days. Some whole minutes in
    /// seconds, such as 300, are taken to be meant.
    pub(crate) fn slip(self, option: &str) -> Option<String> {
        let (length, number) = (self.length, self.length.0 as f64 / 1000.0);
        let is_odd = length.0 <= 120_000 || length.0 <= 400_000 && !length.0.is_multiple_of(60_000);
        (!self.has_unit && is_odd && length.0 > 0).then(|| {
            format!("{option} {number} has no unit, so it means {length}; for hours write {number}h, and for days {number}d")
        })
    }
}

impl ChannelOptions {
    /// `option` is how the user has named the window.
    pub(crate) fn slip(&self, option: &str) -> Option<String> {
        self.window?.slip(option)
    }

    pub(crate) fn request(&self) -> Result<api::Publish> {
        let mut request = api::Publish::default();
        request.name = self.name.clone();
        request.window_ms = self.window.map(|it| it.length.0);
        request.replicas = self.replicas;
        request.slice_ms = self.slice.map(|length| length.0);
        request.program = self.program;
        (request.closed, request.invited) = (self.closed, self.invited);
        // A segment is up to 2 s of short GOPs, and then one more.
        request.longest_ms = self.max_gop.map(|length| length.0 + 2000);
        request.key = self.key.as_deref().map(read_key).transpose()?;
        Ok(request)
    }
}

/// A file of at most this size.
pub(crate) fn read_bytes(path: &Path, what: &str, most: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes));
    let size = read.with_context(|| format!("cannot read the {what} {}", path.display()))?;
    anyhow::ensure!(
        size as u64 <= most,
        "{} is too large to be a {what}, which has {} at most",
        path.display(),
        units::Size(most)
    );
    Ok(bytes)
}

/// A small text file, in any encoding that an editor may have saved it in.
pub(crate) fn read_text(path: &Path, what: &str) -> Result<String> {
    Ok(units::decode_text(&read_bytes(path, what, TEXT_FILE_BYTES)?))
}

fn read_key(path: &Path) -> Result<String> {
    Ok(read_text(path, "key")?
        .parse::<KeyFile>()
        .with_context(|| path.display().to_string())?
        .to_string())
}

pub(crate) fn read_grant(path: &Path) -> Result<String> {
    Ok(read_text(path, "grant")?
        .parse::<GrantFile>()
        .with_context(|| path.display().to_string())?
        .to_string())
}
