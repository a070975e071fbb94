//! What a node does alike for all its channels.

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use hindcast_proto::{
    basics::clock::Uptime,
    recording::{placement::Offer, roster::Profile},
};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::base::{
    clock::{since, uptime},
    config::Config,
    disk::Disk,
};

pub(crate) struct Policy {
    /// How long a silent recorder stays on the roster, and how long its old slices wait for it.
    pub grace: Duration,
    pub settle: Duration,
    pub seal_after: Duration,
    pub zone: Option<String>,
    pub(super) started_at: Uptime,
    /// When this node's maintenance ends.
    pub away_until: Mutex<Option<Uptime>>,
    /// The headers of summaries that are in memory, in all channels.
    pub(super) shown: AtomicUsize,
    /// The bytes of new video that wait for the disk, in all channels.
    pub(super) unwritten: AtomicUsize,
    pub disk: Arc<Disk>,
    quota_bytes: Option<u64>,
    /// This node has something new to tell the members of some channel.
    pub stirred: Notify,
}

impl Policy {
    pub(crate) fn new(config: &Config) -> Self {
        let Config { grace, settle, seal_after, zone, quota_bytes, .. } = config.clone();
        let (away_until, shown, unwritten, stirred) = Default::default();
        let disk = Arc::new(Disk::new(config.data.clone()));
        Self {
            grace,
            settle,
            seal_after,
            zone,
            started_at: uptime(),
            away_until,
            shown,
            unwritten,
            disk,
            quota_bytes,
            stirred,
        }
    }

    /// The grace and the settle time.
    pub(crate) fn patience_ms(&self) -> [u64; 2] {
        [self.grace, self.settle].map(|it| it.as_millis() as u64)
    }

    /// Whether the disk has failed for longer than the others would wait for a node that is off.
    pub(crate) fn is_disabled(&self) -> bool {
        self.disk.fault().is_some_and(|it| since(it.since) > self.patience_ms()[1])
    }

    /// What this node offers as a recorder or a seeder.
    pub(crate) fn offer(&self) -> Offer {
        Offer::for_quota(self.quota_bytes)
    }

    pub(crate) fn profile(&self) -> Profile {
        let away_ms = self.away_until.lock().map_or(0, |until| until.since(uptime()));
        Profile { zone: self.zone.clone(), away_ms }
    }
}
