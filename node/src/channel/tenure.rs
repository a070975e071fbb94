//! This node's own part in a channel: since when it is a member, the feed that it takes, and its use.

use hindcast_proto::basics::{clock::Uptime, signed::SecretKey};
use hindcast_storage::{Error as StoreError, Feed, Membership};
use std::sync::Arc;

use super::Channel;
use crate::base::clock::{since, uptime};

pub(super) struct Tenure {
    joined_ms: u64,
    /// The feed to resume after a restart.
    feed: Option<Feed>,
    /// What the disk says of the channel's clock.
    saved_lead_ms: i64,
    used_at: Uptime,
}

impl Tenure {
    pub(super) fn new(saved_lead_ms: i64) -> Self {
        Self { joined_ms: 0, feed: None, saved_lead_ms, used_at: uptime() }
    }
}

impl Channel {
    pub(crate) fn joined_ms(&self) -> u64 {
        self.tenure.lock().joined_ms
    }

    pub(crate) fn set_joined(&self, joined_ms: u64) {
        self.tenure.lock().joined_ms = joined_ms;
    }

    pub(crate) fn feed(&self) -> Option<Feed> {
        self.tenure.lock().feed.clone()
    }

    pub(crate) fn set_feed(&self, feed: Option<Feed>) {
        self.tenure.lock().feed = feed;
    }

    /// Makes this node one that may sign for the channel.
    pub(crate) fn hold_key(&self, key: &SecretKey) {
        self.state().key = Some(key.clone());
        self.gate.hold_key(key);
    }

    pub(crate) fn note_use(&self) {
        self.tenure.lock().used_at = uptime();
    }

    pub(crate) fn idle_ms(&self) -> u64 {
        since(self.tenure.lock().used_at)
    }

    /// How far the channel's clock is from what a restart would take it to be.
    pub(crate) fn drift_ms(&self) -> u64 {
        let state = self.state();
        state.role.map_or(0, |_| state.clock_lead_ms().abs_diff(self.tenure.lock().saved_lead_ms))
    }

    /// Writes the membership as it now is.
    pub(crate) async fn save(self: &Arc<Self>) -> Result<(), StoreError> {
        self.with_store(|channel, store| {
            let _in_order = channel.saving.lock();
            let (state, mut tenure) = (channel.state(), channel.tenure.lock());
            let Some(role) = state.role else { return Ok(()) };
            tenure.saved_lead_ms = state.clock_lead_ms();
            let membership = Membership {
                descriptor: state.descriptor.clone(),
                role,
                feed: tenure.feed.clone(),
                joined_ms: tenure.joined_ms,
                clock_lead_ms: tenure.saved_lead_ms,
            };
            drop((state, tenure));
            store.save_membership(&membership)
        })
        .await
    }

    pub(crate) async fn save_or_complain(self: &Arc<Self>) {
        self.complain(self.save().await);
    }
}
