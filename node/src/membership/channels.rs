//! The channels that this node has joined or is playing.

use super::sleepers::{Sleeper, Sleepers};
use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use derive_new::new;
use hindcast_proto::{
    basics::{id::ChannelId, signed::Signed},
    records::{access::Kind, channel::Descriptor},
};
use parking_lot::RwLock;
use tokio::sync::mpsc;

use crate::{
    access::Gates,
    base::tasks::Tasks,
    channel::{Channel, Policy},
    net::Net,
};

#[derive(new)]
pub(crate) struct Channels {
    net: Net,
    tasks: Tasks,
    gates: Arc<Gates>,
    pub policy: Arc<Policy>,
    pub sleepers: Arc<Sleepers>,
    /// Gets each channel that is opened, so that the floors above can start their work on it.
    opened: mpsc::Sender<Arc<Channel>>,
    #[new(default)]
    open: RwLock<HashMap<ChannelId, Arc<Channel>>>,
    /// Held while a channel is created, joined or forgotten, or its feed changes.
    #[new(default)]
    pub admin: tokio::sync::Mutex<()>,
}

impl Channels {
    /// A channel that is not yet known on this node. `clock_lead_ms` is what the node remembers of
    /// the channel's clock, if anything.
    pub(crate) fn create(
        &self,
        descriptor: Signed<Descriptor>,
        clock_lead_ms: Option<i64>,
    ) -> Arc<Channel> {
        let gate = self.gates.gate(descriptor.id(), descriptor.key());
        Channel::new(
            &self.net,
            self.tasks.child(),
            self.policy.clone(),
            (descriptor, gate),
            clock_lead_ms,
        )
    }

    /// Makes a channel known on this node and starts its tasks. If another of the same id got there
    /// first, that one is returned.
    pub(crate) async fn activate(&self, channel: Arc<Channel>) -> Arc<Channel> {
        match self.open.write().entry(channel.id) {
            Entry::Occupied(first) => return first.get().clone(),
            Entry::Vacant(place) => {
                self.gates.open(Kind::Channel, &place.insert(channel.clone()).gate)
            }
        }
        let _ = self.opened.send(channel.clone()).await;
        channel.start();
        channel
    }

    /// The caller holds `admin`. The gate closes first, so that it is never that of a later opening.
    pub(super) async fn remove(&self, id: &ChannelId) {
        self.gates.close(id).await;
        self.open.write().remove(id);
    }

    pub(crate) fn get(&self, id: &ChannelId) -> Option<Arc<Channel>> {
        self.open.read().get(id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Channel>> {
        self.open.read().values().cloned().collect()
    }

    /// Those of line-ups' sheets that are not joined.
    pub(crate) fn asleep(&self) -> impl Iterator<Item = Sleeper> {
        self.sleepers.all().filter(|it| self.get(&it.id).is_none_or(|it| !it.is_stored()))
    }

    /// The joined channels, in the order that they were joined.
    pub(crate) fn joined(&self) -> Vec<Arc<Channel>> {
        self.memberships().into_iter().filter(|it| !it.state().is_deleted()).collect()
    }

    /// With those that are deleted. The node stays a member of those, to tell the members that were off.
    pub(crate) fn memberships(&self) -> Vec<Arc<Channel>> {
        let mut channels = self.all();
        channels.retain(|channel| channel.state().role().is_some());
        channels.sort_by_cached_key(|channel| (channel.joined_ms(), channel.id));
        channels
    }
}
