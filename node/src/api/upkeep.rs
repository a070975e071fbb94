//! Forms about looking after an archive: repair, sealing, disks, the bucket, capacity and maintenance.

use serde::{Deserialize, Serialize};

use super::forms;

forms! {
    /// The copying of past video to a node.
    pub struct Repair {
        /// What it has copied since it last paused for a minute.
        pub done_bytes: u64,
        /// What it has yet to copy.
        pub left_bytes: u64,
        /// The part of that which waits for a recorder that may come back.
        pub waiting_bytes: u64,
        /// How long that wait lasts at most.
        pub wait_ms: u64,
        /// How fast it copies, in bits a second.
        pub bit_rate: u64,
        /// How long the rest takes, the wait included.
        pub left_ms: u64,
    }

    /// The moving of old video into packs, which is also how a data folder of format 1 is migrated.
    pub struct Sealing {
        /// What is moved of the video that was due.
        pub done_bytes: u64,
        /// What is left of that.
        pub left_bytes: u64,
    }

    /// A disk that video is kept on.
    pub struct Disk {
        /// Where it is, or last was.
        pub path: String,
        /// `in_use`, `draining`, `drained`, `read_only` or `away`.
        pub state: String,
        /// What is wrong with it, or why it cannot be emptied.
        pub problem: Option<String>,
        /// What video takes there.
        pub used_bytes: u64,
        /// What it can still take.
        pub room_bytes: u64,
        /// The bound that it was given.
        pub size_bytes: Option<u64>,
    }

    /// Takes a disk into use, or has it emptied.
    #[serde(deny_unknown_fields)]
    pub struct DiskChange {
        /// An absolute path on the node's machine.
        pub path: String,
        /// The most that video may take there.
        pub size_bytes: Option<u64>,
        /// Move its video to the other disks.
        pub drain: bool,
    }

    /// The bucket that a node's old video moves to.
    pub struct Bucket {
        /// As `--s3` names it.
        pub url: String,
        /// The age at which video moves there.
        pub after_ms: u64,
        /// The node's video in it.
        pub stored_bytes: u64,
        /// In how many objects.
        pub objects: usize,
        /// The node's requests to it in the last 24 hours.
        pub requests_per_day: u64,
        /// Why the last request failed.
        pub problem: Option<String>,
    }

    /// One shard of a slice.
    pub struct Shard {
        /// From 1. The data shards come first.
        pub number: u8,
        /// The peer that holds it.
        pub holder: String,
    }

    /// How much video a node has room for, at the present rates of its channels.
    pub struct Capacity {
        /// Its share of a day's video.
        pub bytes_per_day: u64,
        /// What its channels may take on disk, within the quota and the reserve.
        pub room_bytes: u64,
        /// How many days of its share fit in that.
        pub days: f64,
        /// What its share takes once all windows are full.
        pub needed_bytes: u64,
        /// If that is more than there is room for: how long until the room is used up.
        pub full_in_ms: Option<u64>,
    }

    /// Begins or ends a node's maintenance.
    #[serde(deny_unknown_fields)]
    pub struct Absence {
        /// For how long from now its slices need not be copied while it is away.
        pub for_ms: Option<u64>,
        /// End it now.
        pub end: bool,
    }

    /// A node's maintenance.
    pub struct Maintenance {
        /// When it ends, on the machine's clock, if there is one.
        pub until_ms: Option<u64>,
        /// What its operator should know before the node stops.
        pub notices: Vec<String>,
    }
}
