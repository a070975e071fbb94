//! What has gone wrong with the disk under one channel.

use std::collections::BTreeMap;

use hindcast_proto::basics::clock::Uptime;

use crate::base::clock::{since, uptime};

/// The same error is logged no more often than this.
const REPEAT_MS: u64 = 30_000;

#[derive(Default)]
pub(crate) struct Health {
    /// Why there is no room, and whether that is the quota.
    pub full: Option<(String, bool)>,
    /// The last slice of new video for which no room could be made.
    pub crowded_out: Option<u64>,
    /// Why writes fail.
    pub write_fault: Option<String>,
    /// The slices that could not be read, since when, and why. Peers are not told of them.
    pub unreadable: BTreeMap<u64, (Uptime, String)>,
    logged: BTreeMap<String, Uptime>,
}

impl Health {
    pub(crate) fn can_read(&self, slice_ms: u64) -> bool {
        !self.unreadable.contains_key(&slice_ms)
    }

    /// Whether an error is worth a line in the log. Those that differ only in numbers count as one.
    pub(crate) fn is_news(&mut self, error: &str) -> bool {
        self.logged.retain(|_, at| since(*at) < REPEAT_MS);
        let kind = error.replace(|c: char| c.is_ascii_hexdigit(), "");
        !self.logged.contains_key(&kind) && self.logged.insert(kind, uptime()).is_none()
    }

    pub(crate) fn warnings(&self, is_declining: bool) -> impl Iterator<Item = String> {
        let full = self.full.as_ref().filter(|_| is_declining);
        let unreadable = self.unreadable.values().next().map(|(_, why)| {
            let count = self.unreadable.len();
            format!(
                "{count} slices cannot be read here, and are tried again; check the disk: {why}"
            )
        });
        [
            full.map(|(why, _)| format!("this node is full and passes its share on: {why}")),
            (self.write_fault.as_ref())
                .map(|why| format!("this node cannot write and passes its share on: {why}")),
            unreadable,
        ]
        .into_iter()
        .flatten()
    }
}
