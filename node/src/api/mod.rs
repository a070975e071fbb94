//! The JSON forms of the control API. `docs/http.md` lists the routes.
//!
//! Times named `_ms` are Unix milliseconds on the channel's clock, or lengths.

mod access;
mod catalogue;
mod cluster;
mod dvr;
mod items;
mod keeping;
mod limits;
mod logbook;
mod upkeep;

pub use access::*;
pub use catalogue::*;
pub use cluster::*;
pub use dvr::*;
use hindcast_proto::records::parity::Choice;
pub use items::*;
pub use keeping::*;
pub(crate) use limits::LimitsForm;
pub use logbook::*;
use serde::{Deserialize, Serialize};
pub use upkeep::*;

macro_rules! forms {
    ($($(#[$meta:meta])* pub struct $name:ident $fields:tt)*) => {$(
        #[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
        $(#[$meta])*
        #[serde(default)]
        pub struct $name $fields
    )*};
}
use forms;

forms! {
    /// The body of every error.
    pub struct Failure {
        /// The cause, and what to try.
        pub error: String,
    }

    /// A node.
    pub struct Status {
        /// Its libp2p peer id.
        pub peer_id: String,
        /// Where peers can dial it, each ending in `/p2p/`.
        pub addresses: Vec<String>,
        /// Its base URL.
        pub http: String,
        /// The ids of the peers that it is connected to.
        pub peers: Vec<String>,
        /// The same peers, with what each may do.
        pub connections: Vec<Connection>,
        /// How peers on other networks get to it: `public`, `relayed`, not at all if it is `private`,
        /// or `unknown` until one has tried.
        pub reachability: String,
        /// How many of its peers it reaches through a relay alone.
        pub relayed_peers: usize,
        /// The connections that it carries for others, as a relay.
        pub circuits: usize,
        /// Video that it holds.
        pub stored_bytes: u64,
        /// The part of that which is set aside.
        pub set_aside_bytes: u64,
        /// What all takes on disk, with timelines and sled's overhead.
        pub disk_bytes: u64,
        /// The bound on that.
        pub quota_bytes: Option<u64>,
        /// Video sent to peers since it started.
        pub uploaded_bytes: u64,
        /// Video received from peers since it started.
        pub downloaded_bytes: u64,
        /// The limits on those.
        pub rates: Rates,
        /// Where it keeps video: `sled` or `files`.
        pub payloads: String,
        /// Its zone, if it is in one.
        pub zone: Option<String>,
        /// When its maintenance ends, on the machine's clock.
        pub maintenance_until_ms: Option<u64>,
        /// Set while it has past video to copy.
        pub repair: Option<Repair>,
        /// Set while it has old video to move into packs.
        pub sealing: Option<Sealing>,
        /// Set once it records a channel that has video.
        pub capacity: Option<Capacity>,
        /// The disks that it keeps video on. With none named, that is its data folder.
        pub disks: Vec<Disk>,
        /// Set if it has a bucket.
        pub bucket: Option<Bucket>,
        /// How long one check of all its video takes.
        pub scrub_ms: u64,
        /// What is wrong with its folder, its configuration or its items. Each channel has warnings of its own.
        pub warnings: Vec<String>,
        /// What is worth knowing, and no fault.
        pub notes: Vec<String>,
        /// How many further channels its line-ups list, which are made when they are first wanted.
        pub asleep: usize,
        /// The accounts that its channels come from.
        pub accounts: Vec<AccountUse>,
        /// The channels that it has joined.
        pub channels: Vec<Channel>,
    }

    /// A server with a limit on its connections.
    pub struct AccountUse {
        /// The limit, if it is known.
        pub connections: Option<u16>,
        /// How many of the joined channels come from it.
        pub channels: usize,
        /// The names of those that have a connection.
        pub tuned: Vec<String>,
    }

    /// One thing that `hindcast doctor` looks at.
    pub struct Check {
        /// What it is about.
        pub name: String,
        /// `ok`, `warning` or `failed`.
        pub verdict: String,
        /// What was found.
        pub finding: String,
        /// What to do about it.
        pub advice: Option<String>,
    }

    /// Limits on video traffic with peers, in bits a second. One that is left out is none.
    #[serde(deny_unknown_fields)]
    pub struct Rates {
        /// To them.
        pub max_upload: Option<u64>,
        /// From them.
        pub max_download: Option<u64>,
    }

    /// A channel, as one node knows it.
    pub struct Channel {
        /// Its id.
        pub id: String,
        /// Its name.
        pub name: String,
        /// A link that records and watches, or does as much of that as this node may. Keep it secret.
        pub link: String,
        /// One that only watches, if this node can make one.
        pub watch_link: Option<String>,
        /// Whether its feed is arriving.
        pub live: bool,
        /// Whether it is tuned only while it is watched or booked.
        pub on_demand: bool,
        /// The start of its oldest video.
        pub oldest_ms: Option<u64>,
        /// The end of its newest video.
        pub newest_ms: Option<u64>,
        /// `closed`, or `public` if anybody may watch it.
        pub access: String,
        /// How far back video is kept.
        pub window_ms: u64,
        /// The copies of each slice that it asks for.
        pub replicas: u8,
        /// `K+M`, if its old video is kept as shards.
        pub parity: Option<String>,
        /// From what age.
        pub parity_after_ms: Option<u64>,
        /// Whether black, frozen, silent and loudness are logged.
        pub monitor: bool,
        /// How far this node has got with its log.
        pub log: Option<LogProgress>,
        /// The slices that are in shards, as far as this node has counted.
        pub slices_in_shards: usize,
        /// Those of them that lack a shard.
        pub slices_short_of_shards: usize,
        /// The span of a new slice. Those from before the window was widened may be shorter.
        pub slice_ms: u64,
        /// `recorder`, `viewer` or `leaving`, if the node has joined it.
        pub role: Option<String>,
        /// The recorders on its roster.
        pub recorders: usize,
        /// The running nodes that can bring its feed, as far as this one knows.
        pub sources: usize,
        /// Whether there are fewer of them than `replicas`.
        pub short_of_copies: bool,
        /// Its video on this node.
        pub stored_bytes: u64,
        /// The part of that which is set aside: it is kept only in case a clock or a setting is wrong.
        pub set_aside_bytes: u64,
        /// The part of that which is shards.
        pub shard_bytes: u64,
        /// This node's share of the channel's recordings.
        pub recordings_bytes: u64,
        /// Video that this node owns and has yet to fetch.
        pub backlog_bytes: u64,
        /// The part of that which waits for a recorder that may come back.
        pub waiting_bytes: u64,
        /// In how many zones its recorders are, if any is in one. Each that is in none counts as one.
        pub zones: Option<usize>,
        /// The slices that have two owners in one zone.
        pub short_of_zones: usize,
        /// Its feed, if this node is a source.
        pub feed: Option<Feed>,
        /// What an operator should know.
        pub warnings: Vec<String>,
        /// In the answer to a change of its settings: what that has set aside, and how to get it back.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub notices: Vec<String>,
        /// In the answer to publishing from `push`: where an encoder is to send it. Keep it secret.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub push_url: Option<String>,
        /// The present on its clock, if the node has it open.
        pub now_ms: Option<u64>,
        /// What its guide has for the present.
        pub on_now: Option<Programme>,
        /// The node's place in the tree that carries live video, while it has one.
        pub relay: Option<Relay>,
        /// Set while its video comes from peers more slowly than it plays.
        pub slow_link: Option<SlowLink>,
    }

    /// A link that is slower than a channel. Both rates are in bits a second.
    pub struct SlowLink {
        /// What has come from peers over the last seconds.
        pub link_bit_rate: u64,
        /// What the video that is being fetched needs.
        pub channel_bit_rate: u64,
    }

    /// A place in the tree that carries live video.
    pub struct Relay {
        /// How far from the source it is. The source is at 0.
        pub hops: u8,
        /// The members that get live video from here.
        pub followers: usize,
    }

    /// One broadcast.
    pub struct Programme {
        /// When it starts.
        pub start_ms: u64,
        /// When it ends.
        pub end_ms: u64,
        /// Its title.
        pub title: String,
        /// What it is about. It may be empty.
        pub description: String,
        /// The title of the episode.
        #[serde(skip_serializing_if = "String::is_empty")]
        pub episode_title: String,
        /// Its season, counted from 1.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub season: Option<u32>,
        /// Its number within that, counted from 1.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub episode: Option<u32>,
        /// What kind of programme it is.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub categories: Vec<String>,
        /// The URL of a picture.
        #[serde(skip_serializing_if = "String::is_empty")]
        pub picture: String,
    }

    /// A channel's programme guide.
    pub struct Guide {
        /// Where this node reads it from, if it does, without anything that could be a password.
        pub source: Option<String>,
        /// From the start of the window on.
        pub programmes: Vec<Programme>,
        /// On the node that reads it: what was left out when it was last read, or why that failed.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub notices: Vec<String>,
    }

    /// Gives a channel a guide.
    #[serde(deny_unknown_fields)]
    pub struct Listings {
        /// XMLTV, at a URL or an absolute path on the node's machine.
        pub source: String,
        /// The id or display name of a channel in it. By default the only one, or the channel's name.
        pub id: Option<String>,
        /// Follow a public server to a private address.
        pub allow_local: bool,
    }

    /// A stream that is being watched.
    pub struct Watch {
        /// Names it in the API.
        pub id: u64,
        /// The channel's id.
        pub channel: String,
        /// The channel's name.
        pub name: String,
        /// `playing`, `paused`, `waiting` for video, or `ended`.
        pub state: String,
        /// The time of the picture that was last sent.
        pub position_ms: u64,
        /// Whether that is as near the present as it can be.
        pub live: bool,
        /// The start of the oldest video.
        pub oldest_ms: u64,
        /// The present.
        pub now_ms: u64,
        /// The title of the programme at the position.
        pub programme: Option<String>,
        /// The latest things that the viewer should be told, oldest first.
        pub notes: Vec<String>,
        /// How many there have been.
        pub note_count: usize,
        /// How much recorded video was passed over, as no peer could supply it.
        pub missing_ms: u64,
    }

    /// The health of a feed.
    pub struct Feed {
        /// Where it comes from, without anything that could be a password.
        pub source: String,
        /// `waiting`, `recording`, `standby`, `silent` or `ended`, or `idle` while it is not tuned here.
        pub state: String,
        /// Why it is not being recorded.
        pub problem: Option<String>,
        /// Its rate over the last few seconds, in bits a second.
        pub bit_rate: u64,
        /// The codec of each track.
        pub codecs: Vec<String>,
        /// All that came.
        pub received_bytes: u64,
        /// Times that a continuity counter showed packets to be missing.
        pub continuity_errors: u64,
        /// Times that packet boundaries had to be found again.
        pub sync_losses: u64,
        /// Datagrams that this machine dropped because the receive buffer was full.
        pub dropped_datagrams: u64,
        /// RTP or SRT datagrams that never came.
        pub lost_datagrams: u64,
        /// Segments that had to be closed in the middle of a GOP.
        pub forced_cuts: u64,
        /// Time since the last packet, if any came.
        pub silent_ms: Option<u64>,
    }

    /// One slice, and who holds it. A row of several has the key and the peers of the one that is
    /// worst off.
    pub struct Slice {
        /// How many slices the row stands for.
        pub count: usize,
        /// When it starts.
        pub start_ms: u64,
        /// When it ends.
        pub end_ms: u64,
        /// Its key in the DHT.
        pub key: String,
        /// The size of its video.
        pub bytes: u64,
        /// The reachable peers that hold all of it.
        pub holders: Vec<String>,
        /// The peers that should hold it.
        pub owners: Vec<String>,
        /// The holders whose copy is in a bucket.
        pub in_bucket: Vec<String>,
        /// `K+M`, if it has shards.
        pub parity: Option<String>,
        /// Those that are whole and within reach.
        pub shards: Vec<Shard>,
        /// How many holders would have to fail for it to be lost. With all its shards, that is M + 1.
        pub copies: usize,
        /// Whether it has neither the channel's `replicas` nor all its shards.
        pub is_short: bool,
    }

    /// Makes a node a source of a channel, or records a file into one.
    #[serde(deny_unknown_fields)]
    #[derive(utoipa::IntoParams)]
    #[into_params(parameter_in = Query)]
    pub struct Publish {
        /// The channel's name.
        pub name: String,
        /// A URL, an absolute path on the node's machine, `push` to take RTMP from an encoder, or `-` to
        /// send the feed in a request.
        pub source: Option<String>,
        /// Further sources, which are read in turn while the first fails.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub backups: Vec<String>,
        /// Read the feed only while the channel is watched or booked.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub on_demand: bool,
        /// With `push`: make a new stream key, and refuse the old one from now on.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub new_key: bool,
        /// How far back video is kept. Left out, each setting stays as it is, or is the default.
        pub window_ms: Option<u64>,
        /// The copies of each slice.
        pub replicas: Option<u8>,
        /// `K+M`, to keep old video as shards, or `off`.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schema(value_type = Option<String>)]
        #[param(value_type = Option<String>)]
        pub parity: Option<Choice>,
        /// From what age.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub parity_after_ms: Option<u64>,
        /// Whether to log black, frozen, silent and loudness.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub monitor: Option<bool>,
        /// The span of a slice.
        pub slice_ms: Option<u64>,
        /// The programme to record, where the stream has several.
        pub program: Option<u16>,
        /// The longest segment to expect. It sets a new channel's HLS target duration.
        pub longest_ms: Option<u64>,
        /// Make watching take a link, as it does for a new channel.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub closed: bool,
        /// Let anybody watch.
        #[serde(alias = "invited", skip_serializing_if = "std::ops::Not::not")]
        pub public: bool,
        /// The text of an exported key.
        pub key: Option<String>,
        /// For an import: its start.
        pub at_ms: Option<u64>,
        /// For an import: its start, before the present.
        pub ago_ms: Option<u64>,
        /// For an import: its length. With it, a file that does not fit is refused whole.
        pub duration_ms: Option<u64>,
    }

    /// Joins a channel.
    #[serde(deny_unknown_fields)]
    pub struct Join {
        /// A name, an id or a link.
        pub channel: String,
        /// Join as a viewer.
        pub no_record: bool,
    }

    /// A channel's secret key.
    pub struct Key {
        /// The text of the key file.
        pub key: String,
    }

    /// A stretch to replay or watch. With no start, a replay begins at the oldest video, and a
    /// watch with live video.
    #[serde(deny_unknown_fields)]
    #[derive(utoipa::IntoParams)]
    #[into_params(parameter_in = Query)]
    pub struct Replay {
        /// Its start.
        pub at_ms: Option<u64>,
        /// Its start, before the present.
        pub ago_ms: Option<u64>,
        /// Begin at the oldest video.
        pub from_start: bool,
        /// Its length.
        pub for_ms: Option<u64>,
        /// Its end.
        pub to_ms: Option<u64>,
        /// With no end: go on with live video, where otherwise it stops at the live edge.
        pub follow: bool,
        /// A title in the guide. Its latest broadcast gives the start, and the end if none is given.
        pub programme: Option<String>,
        /// For a replay: send video as soon as it is verified, even if that splits segments.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub early: bool,
        /// For a replay: the video on this node that has lost its time to another source's, in place of the channel's.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub set_aside: bool,
        /// For a replay: the segments exactly as they were signed, with the lines of their proof.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub proof: bool,
    }
}

impl Publish {
    /// Whether anybody is to be able to watch, if it says. Where it says both, it is closed.
    pub fn is_public(&self) -> Option<bool> {
        (self.public || self.closed).then_some(!self.closed)
    }
}

/// The warnings of some channels, with those that differ only in the channel's name and in numbers as one. Each has
/// the names of its channels, and the words of the first. The most common come first.
pub fn alike_warnings(channels: &[Channel]) -> Vec<(Vec<&str>, &str)> {
    let mut all = std::collections::BTreeMap::<String, (Vec<&str>, &str)>::new();
    for (channel, warning) in
        channels.iter().flat_map(|it| it.warnings.iter().map(move |warning| (it, warning)))
    {
        let likeness = warning
            .replace(&format!("`{}`", channel.name), "")
            .replace(|it: char| it.is_ascii_digit(), "");
        all.entry(likeness).or_insert((Vec::new(), warning)).0.push(&channel.name);
    }
    let mut all = Vec::from_iter(all.into_values());
    all.sort_by_key(|(names, _)| std::cmp::Reverse(names.len()));
    all
}

impl Check {
    /// Nothing needs doing.
    pub fn ok(name: &str, finding: impl Into<String>) -> Self {
        Self { name: name.into(), verdict: "ok".into(), finding: finding.into(), advice: None }
    }

    /// Something may go wrong, or is not there to be used.
    pub fn warning(name: &str, finding: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { verdict: "warning".into(), advice: Some(advice.into()), ..Self::ok(name, finding) }
    }

    /// The node cannot do its work.
    pub fn failed(name: &str, finding: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { verdict: "failed".into(), ..Self::warning(name, finding, advice) }
    }
}

/// What a viewer can do to a [`Watch`]. A jump stops at the ends of the window, and plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "action", rename_all = "snake_case", deny_unknown_fields)]
pub enum Control {
    /// Holds the picture.
    Pause,
    /// Goes on from there.
    Resume,
    /// Jumps from the position.
    Skip {
        /// How far; back if it is negative.
        by_ms: i64,
    },
    /// Jumps to a time.
    Seek {
        /// The time.
        at_ms: u64,
    },
    /// Jumps to the present.
    Live,
}

/// One line of a replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ReplayEvent {
    /// What the line says.
    pub event: Happening,
    /// The start of the stretch that it is about.
    pub start_ms: u64,
    /// The end of that stretch.
    pub end_ms: u64,
    /// How many bytes of MPEG-TS follow the line.
    pub bytes: usize,
}

/// The kinds of [`ReplayEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Happening {
    /// The first line: the stretch that is recorded so far.
    Start,
    /// A segment, or with `early` some packets of one.
    Video,
    /// Nothing was recorded in this stretch.
    OffAir,
    /// Video was recorded in this stretch, but no peer can supply it.
    Missing,
    /// The video of this stretch was erased.
    Erased,
    /// This stretch lies between a hold and the window.
    Expired,
    /// A line of the proof follows, in place of video.
    Proof,
    /// The replay is at the live edge, and the channel is off air.
    Waiting,
    /// The last line of a replay that was not cut off.
    End,
    /// A kind that a later version added.
    #[serde(other)]
    Unknown,
}

impl std::fmt::Display for SlowLink {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [link, channel] =
            [self.link_bit_rate, self.channel_bit_rate].map(hindcast_proto::basics::units::Rate);
        write!(formatter, "the link brings {link}, and the channel needs {channel}")
    }
}
