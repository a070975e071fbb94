//! The form of a recorder.

use serde::{Deserialize, Serialize};

use super::forms;

forms! {
    /// A node that records something with this one, or did until it went away. Its facts are those that it last gave.
    pub struct Member {
        /// What it calls itself.
        pub name: String,
        /// Its peer id.
        pub peer_id: String,
        /// `present`, `maintenance`, `away` or `retired`.
        pub state: String,
        /// It is the node that was asked.
        pub is_own: bool,
        /// That of its Hindcast.
        pub version: String,
        /// What may fail together with it.
        pub zone: Option<String>,
        /// How many it keeps video on.
        pub disks: u16,
        /// Its video.
        pub stored_bytes: u64,
        /// What it still has room for.
        pub room_bytes: u64,
        /// How far its clock is ahead of this machine's, if it has just answered.
        pub clock_ahead_ms: Option<i64>,
        /// When one that does not answer was last heard.
        pub seen_ms: Option<u64>,
        /// Until when its old slices wait for it, before they are copied.
        pub awaited_until_ms: Option<u64>,
        /// What it warns of.
        pub warnings: Vec<String>,
    }
}
