//! The options of a channel, and of all the channels of a list.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use hindcast_node::api;
use hindcast_proto::{
    basics::{
        limits,
        units::{Length, ParseError},
    },
    records::{
        channel::{self, KeyFile},
        lineup::LineupKey,
        parity::Choice,
    },
};

use super::files::{locate, read_key, source_in};

fn name(text: &str) -> Result<String, channel::Invalid> {
    channel::check_name(text).map(|()| text.into())
}

/// A bare number is seconds, but one that could be the days of a window is more likely a slip.
fn window(text: &str) -> Result<Length, String> {
    let length = text.parse().map_err(|error: ParseError| error.to_string())?;
    match text.trim().parse::<f64>() {
        Ok(number) if number <= (limits::WINDOW_MS / 86_400_000) as f64 => Err(format!(
            "give it a unit: {number}d for days, {number}h for hours, {number}m for minutes or {number}s for seconds"
        )),
        _ => Ok(length),
    }
}

#[derive(Args)]
pub(crate) struct ChannelOptions {
    /// The channel's name
    #[arg(value_parser = name)]
    pub name: String,
    #[command(flatten)]
    pub keeping: Keeping,
    /// The channel's key from `hindcast key export`, to be a standby source or to restore one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

/// Where a channel's video comes from.
#[derive(Args)]
pub(crate) struct FeedOptions {
    /// The feed: a URL (udp, rtp, srt, http, https, rtmp, rtsp), a file (played in real time), push (RTMP from an encoder), or - for standard input; a further one is a backup
    #[arg(long, value_name = "SOURCE", required = true)]
    pub from: Vec<String>,
    /// Read the feed only while the channel is watched or booked
    #[arg(long)]
    on_demand: bool,
}

impl FeedOptions {
    /// `locate` makes a source absolute.
    pub(crate) fn add_to(
        &self,
        request: &mut api::Publish,
        locate: impl Fn(&str) -> Result<String>,
    ) -> Result<()> {
        let mut all = self.from.iter().map(|it| locate(it));
        request.source = all.next().transpose()?;
        (request.backups, request.on_demand) = (all.collect::<Result<_>>()?, self.on_demand);
        Ok(())
    }
}

/// What to take of an M3U list, and how to keep it.
#[derive(Args)]
pub(crate) struct ListOptions {
    /// Take only the channels with this in their name, group or guide id; a pattern with * or ?, or that begins with =, must fit all of one; may be repeated
    #[arg(long, value_name = "PATTERN")]
    only: Vec<String>,
    /// How many connections the account allows; 0 forgets it [default: the last one given, or what the account says]
    #[arg(long, value_name = "N")]
    connections: Option<u16>,
    /// Record these channels all day, where not all fit the account and the rest are on demand; as --only
    #[arg(long, value_name = "PATTERN")]
    always: Vec<String>,
    /// XMLTV with the channels' programmes [default: the guide that the list names]
    #[arg(long, value_name = "FILE|URL")]
    guide: Option<String>,
    /// The line-up to make or change [default: the one that has this list, or else a new one]
    #[arg(long, value_parser = name)]
    name: Option<String>,
    /// Let a list or a guide at a public address lead to private ones [default: as it last was for this list]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    allow_local: Option<bool>,
    #[command(flatten)]
    pub keeping: Keeping,
    /// The line-up's key from `hindcast lineup key`, to be a standby source of all its channels
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

/// How a channel is cut and kept, and who may have it.
#[derive(Args)]
pub(crate) struct Keeping {
    /// How far back video is kept [default for a new channel: 2h]
    #[arg(long, value_name = "LENGTH", value_parser = window)]
    window: Option<Length>,
    /// How many recorders hold each slice [default for a new channel: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Keep old video as K data and M parity shards on different recorders, in place of copies, such as 4+2; or off [default for a new channel: off]
    #[arg(long, value_name = "K+M")]
    parity: Option<Choice>,
    /// The age at which video becomes shards [default: 1d]
    #[arg(long, value_name = "LENGTH")]
    parity_after: Option<Length>,
    /// Also log black, frozen, silent and loudness, which takes ffmpeg on each recorder [default for a new channel: false]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    monitor: Option<bool>,
    /// The span of a slice [default: follows the window, from 30s for a day to 30m for 90d]
    #[arg(long, value_name = "LENGTH")]
    slice: Option<Length>,
    /// The programme to record, where the stream has several
    #[arg(long, value_name = "N")]
    program: Option<u16>,
    /// The longest GOP that a new channel keeps in one segment [default: judged from the video]
    #[arg(long, value_name = "LENGTH")]
    max_gop: Option<Length>,
    #[command(flatten)]
    audience: Audience,
}

/// Who can watch.
#[derive(Args, Clone, Copy, Default, PartialEq)]
pub(crate) struct Audience {
    /// Let anybody watch; recording still takes a link
    #[arg(long, alias = "invited", conflicts_with = "closed")]
    pub public: bool,
    /// Let only those with a link watch [default for what is new]
    #[arg(long)]
    pub closed: bool,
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

impl Keeping {
    pub(crate) fn request(&self) -> api::Publish {
        api::Publish {
            window_ms: self.window.map(|length| length.0),
            replicas: self.replicas,
            parity: self.parity,
            parity_after_ms: self.parity_after.map(|length| length.0),
            monitor: self.monitor,
            slice_ms: self.slice.map(|length| length.0),
            program: self.program,
            closed: self.audience.closed,
            public: self.audience.public,
            // A segment is up to 2 s of short GOPs, and then one more.
            longest_ms: self.max_gop.map(|length| length.0 + 2000),
            ..Default::default()
        }
    }
}

impl ChannelOptions {
    /// Paths start from `folder`.
    pub(crate) fn request(&self, folder: &Path) -> Result<api::Publish> {
        let mut request = self.keeping.request();
        request.name = self.name.clone();
        request.key =
            self.key.as_ref().map(|it| read_key::<KeyFile>(&locate(folder, it))).transpose()?;
        Ok(request)
    }
}

impl ListOptions {
    /// Paths start from `folder`.
    pub(crate) fn request(&self, lists: &[String], folder: &Path) -> Result<api::NewLineup> {
        let mut all = lists.iter().map(|it| source_in(folder, it, "the list"));
        Ok(api::NewLineup {
            source: all.next().transpose()?.unwrap_or_default(),
            backups: all.collect::<Result<_>>()?,
            guide: self.guide.as_ref().map(|it| source_in(folder, it, "--guide")).transpose()?,
            key: self
                .key
                .as_ref()
                .map(|it| read_key::<LineupKey>(&locate(folder, it)))
                .transpose()?,
            allow_local: self.allow_local,
            only: self.only.clone(),
            connections: self.connections,
            always: Some(self.always.clone()).filter(|it| !it.is_empty()),
            name: self.name.clone(),
            options: self.keeping.request(),
            dry_run: false,
        })
    }
}
