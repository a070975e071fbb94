//! What a node does for a channel or an item, remembered across restarts.

use hindcast_proto::{
    basics::signed::{SecretKey, Signed},
    records::channel::Descriptor,
    vod::{catalogue::Entry, item::Card},
};
use serde::{Deserialize, Serialize};

/// A node's part in a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Stores its share of slices.
    Recorder,
    /// Stores no share.
    Viewer,
    /// Hands its slices over, then forgets the channel.
    Leaving,
    /// Lets others copy its slices, then sets them aside. A configuration has dropped the channel.
    Retiring,
}

/// The feed of a channel that this node publishes.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Feed {
    /// A URL, which may hold a password, or an absolute path.
    pub source: String,
    /// The programme to record, where the feed has several.
    pub programme: Option<u16>,
    /// It has a file of its own.
    #[serde(skip)]
    pub plan: Plan,
}

/// When a feed is read, and what is read in its place.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// Sources that are tried in turn while the first fails.
    pub backups: Vec<String>,
    /// That of each source. With none, it is always on and has a connection of its own.
    pub accounts: Vec<Account>,
    pub is_on_demand: bool,
}

/// What a source's connection counts against.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    /// The server and the user.
    pub name: String,
    pub connections: Option<u16>,
}

/// Where a source reads a channel's programme guide from.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listings {
    /// XMLTV, at a URL that may hold a password, or at an absolute path.
    pub source: String,
    /// Which of its channels is meant, where the name does not say.
    pub id: Option<String>,
}

/// How much of an item a node fetches and keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Interest {
    /// What is played, until the node has no more use for it.
    Passing,
    /// This many of the lowest layers, and whatever else is played.
    Layers(u8),
    /// Its share among the seeders.
    Share,
}

/// One item on a node.
#[derive(Clone, Serialize, Deserialize)]
pub struct Custody {
    /// The item.
    pub card: Signed<Card>,
    /// What the node does about it.
    pub interest: Interest,
    /// Its secret key, if it was published here.
    pub key: Option<SecretKey>,
}

/// What is left of an item that its publisher removed or replaced.
#[derive(Clone, Serialize, Deserialize)]
pub struct Epitaph {
    /// The publisher's last word.
    pub entry: Signed<Entry>,
    /// Whether this node had the item.
    pub was_here: bool,
    /// What the node is to keep of the replacement, until it has found that.
    pub bequest: Option<Interest>,
}

/// One joined channel.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// The channel.
    pub descriptor: Signed<Descriptor>,
    /// This node's part in it.
    pub role: Role,
    /// Its feed, if this node is a source.
    pub feed: Option<Feed>,
    /// When it was joined. Of two channels with one name, the earlier keeps the name.
    pub joined_ms: u64,
    /// How far the channel's clock was ahead of this machine's.
    pub clock_lead_ms: i64,
}
