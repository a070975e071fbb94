//! Forms about keeping video: clocks, and what is set aside.

use serde::{Deserialize, Serialize};

use super::forms;

forms! {
    /// A channel's time beside its members' clocks.
    pub struct Clock {
        /// The channel's id.
        pub id: String,
        /// Its name.
        pub name: String,
        /// Its time.
        pub now_ms: u64,
        /// Whether that rests on more than this machine's clock when the node started.
        pub confirmed: bool,
        /// The length of the video that is still to be moved to its right time.
        pub misdated_ms: u64,
        /// This node, and the others that it knows.
        pub members: Vec<MemberClock>,
        /// In the answer to a reset: what that has done to the video.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub notices: Vec<String>,
    }

    /// One member's clocks. A member that does not answer has no times.
    pub struct MemberClock {
        /// The member.
        pub peer_id: String,
        /// It is the node that was asked.
        pub here: bool,
        /// It keeps the channel's time.
        pub source: bool,
        /// Its machine's time.
        pub system_ms: Option<u64>,
        /// How far that is ahead of the channel's time.
        pub lead_ms: Option<i64>,
        /// Whether that is 5 s or less, either way.
        pub agrees: Option<bool>,
        /// How far its idea of the channel's time is ahead of this node's.
        pub channel_lead_ms: Option<i64>,
    }

    /// What `hindcast prune` has done.
    pub struct Pruned {
        /// The channel's id.
        pub id: String,
        /// Its name.
        pub name: String,
        /// The video that was deleted on this node.
        pub pruned_bytes: u64,
        /// What is still set aside here, as no other copy of it is confirmed yet.
        pub set_aside_bytes: u64,
        /// This node is a source, and has told every recorder to do the same.
        pub everywhere: bool,
    }
}
