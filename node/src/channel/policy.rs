//! What a node does alike for all its channels.

use std::{sync::atomic::AtomicUsize, time::Duration};

use hindcast_proto::{basics::clock::Uptime, recording::roster::Profile};
use parking_lot::Mutex;

use crate::base::{clock::uptime, config::Config};

#[derive(Default)]
pub(crate) struct Policy {
    /// How long a silent recorder stays on the roster, and how long its old slices wait for it.
    pub grace: Duration,
    pub settle: Duration,
    pub seal_after: Duration,
    pub zone: Option<String>,
    /// When this node's maintenance ends.
    pub away_until: Mutex<Option<Uptime>>,
    /// The headers of summaries that are in memory, in all channels.
    pub(super) shown: AtomicUsize,
}

impl Policy {
    pub(crate) fn new(config: &Config) -> Self {
        let Config { grace, settle, seal_after, zone, .. } = config.clone();
        Self { grace, settle, seal_after, zone, ..Self::default() }
    }

    pub(crate) fn profile(&self) -> Profile {
        let away_ms = self.away_until.lock().map_or(0, |until| until.since(uptime()));
        Profile { zone: self.zone.clone(), away_ms }
    }
}
