//! The forms of line-ups and recordings.

use serde::{Deserialize, Serialize};

super::forms! {
    /// Has a node publish the channels of an M3U list.
    #[serde(deny_unknown_fields)]
    pub struct NewLineup {
        /// The list, at a URL or an absolute path on the node's machine.
        pub source: String,
        /// Further lists, such as that of a second account. An entry that is the same channel as one before it is a backup.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub backups: Vec<String>,
        /// Which channels to add: parts of names, groups or guide ids, or whole ones with `*` and `?`.
        pub only: Vec<String>,
        /// How many connections the account allows. By default it is the last one given, or what the account says. 0 forgets it.
        pub connections: Option<u16>,
        /// The channels that are recorded all day even if not all fit, in the same form. By default they are the last ones given.
        pub always: Option<Vec<String>>,
        /// XMLTV, in the same forms. By default it is the last one given, or the one that the list names.
        pub guide: Option<String>,
        /// The line-up to change or to make. By default it is the one that has this list or most of its channels.
        pub name: Option<String>,
        /// The text of a line-up's exported key, for a standby source.
        pub key: Option<String>,
        /// The window, the copies and the like, as for one channel. It has no name, source or key.
        pub options: super::Publish,
        /// Let a list or a guide at a public address lead to private ones. By default it is as it last was for this list.
        pub allow_local: Option<bool>,
        /// Say what would be done, and do none of it.
        pub dry_run: bool,
    }

    /// Channels that are recorded together.
    pub struct Lineup {
        /// Its id.
        pub id: String,
        /// Its name.
        pub name: String,
        /// Whoever joins this link joins all of its channels, and those that are added later. Keep it secret.
        pub link: String,
        /// One that only watches them, if this node can make one.
        pub watch_link: Option<String>,
        /// Whether anybody may watch it.
        pub public: bool,
        /// The shortest window of its channels.
        pub window_ms: u64,
        /// Where this node read its list, if it did, without anything that could be a password.
        pub source: Option<String>,
        /// Its channels, by number.
        pub channels: Vec<LineupChannel>,
        /// In the answer to an import: the accounts whose connections are shared out.
        pub accounts: Vec<Account>,
        /// In the answer to an import or a joining: what was left out, and what has failed.
        pub notices: Vec<String>,
    }

    /// A server and a user, and the channels of a list that come from those.
    pub struct Account {
        /// The host and the port.
        pub server: String,
        /// How many connections it allows, if that is known.
        pub connections: Option<u16>,
        /// How that was found: `given`, `xtream`, `tuners` or `earlier`, or else `unknown`.
        pub found: String,
        /// When it ends, if it has said.
        pub expires_ms: Option<u64>,
        /// The names of the channels that are always on.
        pub always: Vec<String>,
        /// How many are on demand.
        pub on_demand: usize,
    }

    /// A channel in a line-up.
    pub struct LineupChannel {
        /// Its id. In a dry run, a new channel has none.
        pub id: String,
        /// Its name in commands and URLs.
        pub name: String,
        /// Its own link. One that is asleep has none.
        pub link: String,
        /// One that only watches it.
        pub watch_link: Option<String>,
        /// The link of its line-up.
        pub lineup_link: String,
        /// Its number.
        pub number: u32,
        /// The 1 of a number such as 7.1.
        pub subnumber: Option<u16>,
        /// Its name in the list, which TVs show.
        pub title: String,
        /// Its group in the list.
        pub group: String,
        /// The URL of its logo.
        pub logo: String,
        /// Its id in the guide.
        pub guide_id: String,
        /// Whether it is tuned only while it is watched or booked.
        pub on_demand: bool,
        /// How many programmes its guide has.
        pub programmes: usize,
        /// In the answer to an import: `added`, `changed`, `unchanged`, `stopped` or `failed`.
        pub change: Option<String>,
        /// Why it has failed.
        pub problem: Option<String>,
    }

    /// Books a time, a programme or a series.
    #[serde(deny_unknown_fields)]
    pub struct NewRecording {
        /// A name, an id or a link. A node that has not joined the channel does so as a viewer.
        pub channel: String,
        /// The start. With a programme, it says which broadcast is meant. By default it is the present.
        pub at_ms: Option<u64>,
        /// In place of that, how long before the channel's present.
        pub ago_ms: Option<u64>,
        /// The length of a time.
        pub for_ms: Option<u64>,
        /// A title in the guide. It means the broadcast that is on, or else the next, or else the last.
        pub programme: Option<String>,
        /// Every episode of that title, once each.
        pub series: bool,
        /// How many of those to keep.
        pub keep: Option<u16>,
        /// How much to keep before the start.
        pub before_ms: u64,
        /// And after the end.
        pub after_ms: u64,
        /// The item's title.
        pub title: Option<String>,
    }

    /// What is booked, or was.
    pub struct Recording {
        /// Its id. An episode of a series has one of its own.
        pub id: String,
        /// The id of its booking.
        pub booking: String,
        /// Its title.
        pub title: String,
        /// The numbers and the title of its episode.
        pub episode: String,
        /// The channel's name.
        pub channel: String,
        /// The channel's id.
        pub channel_id: String,
        /// When it starts, with the padding. It is 0 for a series of which no episode is listed.
        pub start_ms: u64,
        /// When it ends.
        pub end_ms: u64,
        /// `waiting`, `recording`, `done`, `partial`, `failed`, `cancelled` or `deleted`.
        pub state: String,
        /// Its series goes on.
        pub series: bool,
        /// How many episodes of that are kept.
        pub keep: Option<u16>,
        /// Its padding at the start.
        pub before_ms: u64,
        /// That at the end.
        pub after_ms: u64,
        /// The id of its item, once there is one.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub item: Option<String>,
        /// Whether the item has as many copies as the channel.
        pub safe: bool,
        /// Where the programme is missing.
        pub gaps: Vec<Gap>,
        /// Why it has failed.
        pub problem: Option<String>,
        /// The peer id of the node that cancelled or deleted it.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub removed_by: Option<String>,
        /// Until when that can be undone, at least.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub restorable_until_ms: Option<u64>,
        /// What its maker should know, such as that a repeat is skipped.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub notices: Vec<String>,
    }

    /// A stretch that a recording lacks.
    pub struct Gap {
        /// Its start.
        pub start_ms: u64,
        /// Its end.
        pub end_ms: u64,
    }
}

impl NewLineup {
    pub(crate) fn lists(&self) -> impl Iterator<Item = &str> {
        [&self.source].into_iter().chain(&self.backups).map(String::as_str)
    }
}
