//! The forms of metadata, feeds, reports and the PPSP tracker.

use hindcast_proto::vod::catalogue::{Metadata, Role};
use serde::{Deserialize, Serialize};

super::forms! {
    /// What a publisher says of an item. It takes the place of all that was said before.
    #[derive(Debug, PartialEq)]
    #[serde(deny_unknown_fields)]
    pub struct Description {
        /// Its core metadata. With no title, the title stays.
        #[schema(value_type = Object)]
        pub metadata: Metadata,
        /// When it becomes available.
        pub available_from_ms: Option<u64>,
        /// When it stops being so.
        pub available_until_ms: Option<u64>,
    }

    /// A file that goes with an item.
    pub struct Attachment {
        /// Its name.
        pub name: String,
        /// `image`, `payment`, `advertising`, `scalability` or `file`.
        #[schema(value_type = String)]
        pub role: Role,
        /// Its size.
        pub bytes: u32,
        /// Its BLAKE3 hash.
        pub hash: String,
    }

    /// Has another item take the place of one.
    #[serde(deny_unknown_fields)]
    pub struct Replacement {
        /// The other's title, id or link.
        pub with: String,
    }

    /// Has a node follow a feed. For one that it follows, what is left out stays as it is.
    #[serde(deny_unknown_fields)]
    pub struct NewFeed {
        /// The URL of RSS or Atom, or the absolute path of such a file or of a folder of media.
        pub source: String,
        /// The name of its collection; by default made of its title.
        pub name: Option<String>,
        /// How many items to keep; 10 by default.
        pub window: Option<usize>,
        /// How often to read it; 15 minutes by default.
        pub every_ms: Option<u64>,
        /// How many seeders are to hold each part of an item.
        pub replicas: Option<u8>,
        /// Take enclosures from local files and private addresses too.
        pub allow_local: Option<bool>,
        /// Whether its new items take a link, as they do by default. `false` makes them public.
        pub closed: Option<bool>,
    }

    /// A feed that a node follows, and its items.
    pub struct Collection {
        /// The name of its collection.
        pub name: String,
        /// Its own title.
        pub title: String,
        /// Where it is read from, without any password or query.
        pub source: String,
        /// How many items it keeps.
        pub window: usize,
        /// How often it is read.
        pub every_ms: u64,
        /// Whether enclosures may be local.
        pub allow_local: bool,
        /// Whether its new items take a link.
        pub closed: bool,
        /// When it was last read, or tried.
        pub checked_ms: u64,
        /// The ids of its items, newest first.
        pub items: Vec<String>,
        /// The ids of its items that are outside the window, and are not removed yet.
        pub set_aside: Vec<String>,
        /// Why it could not be read then.
        pub error: Option<String>,
        /// The entries that could not be published then, and why.
        pub problems: Vec<String>,
    }

    /// What one node gave out of one item or channel on one day.
    pub struct Use {
        /// The day in UTC, as `2026-12-21`.
        pub day: String,
        /// `item` or `channel`.
        pub kind: String,
        /// Its id.
        pub id: String,
        /// Its title or name.
        pub title: String,
        /// The players and downloads that began.
        pub plays: u64,
        /// What went out over HTTP.
        pub bytes: u64,
        /// What went to peers.
        pub peer_bytes: u64,
        /// How many units went out with one layer, with two, and so on.
        pub layers: Vec<u64>,
    }

    /// Somebody who may use the PPSP tracker.
    #[serde(deny_unknown_fields)]
    pub struct TrackerUser {
        /// Its `UserID`.
        pub user: String,
        /// Its `AuthToken`, which is shown only when it is made.
        pub token: Option<String>,
    }
}

impl Use {
    /// Adds the counts of another.
    pub fn add(&mut self, other: &Self) {
        self.layers.resize(self.layers.len().max(other.layers.len()), 0);
        let own = [&mut self.plays, &mut self.bytes, &mut self.peer_bytes]
            .into_iter()
            .chain(&mut self.layers);
        for (sum, more) in own
            .zip([&other.plays, &other.bytes, &other.peer_bytes].into_iter().chain(&other.layers))
        {
            *sum = sum.saturating_add(*more);
        }
    }
}

impl Collection {
    /// Says what is set aside, and how to keep or remove that.
    pub fn notice(&self) -> Option<String> {
        let (count, name) = (self.set_aside.len(), &self.name);
        (count > 0).then(|| {
            format!(
                "items outside its window are set aside: {count}. To keep them, add the feed again \
                 with --window {}. They are removed after 24h, or with `hindcast prune {name}`",
                self.items.len() + count
            )
        })
    }
}
