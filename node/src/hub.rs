//! What all of a node's tasks share.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicU64},
};

use hindcast_proto::id::{ChannelId, NodeId};
use hindcast_storage::Store;
use parking_lot::RwLock;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Endpoint,
    access::Gate,
    channel::Channel,
    declared::Declarations,
    directory::Directory,
    feeds::Feeds,
    http::Playlists,
    metrics::Metrics,
    net::Net,
    replay::Fetcher,
    shelf::Shelf,
    throttle::Throttle,
    tracker::Tracker,
    transfer::{Lanes, Ranges, Uplink},
    usage::Usage,
    vod::Library,
    watch::Watches,
};

pub(crate) struct Hub {
    pub config: Config,
    pub endpoint: Endpoint,
    pub viewing_token: String,
    pub declarations: Declarations,
    /// The keys that a reload changed, and that take a restart.
    pub unapplied: parking_lot::Mutex<Vec<&'static str>>,
    pub metrics: Metrics,
    /// Whether HTTP listens on a loopback address.
    pub is_loopback: bool,
    pub node: NodeId,
    pub net: Net,
    pub store: Arc<Store>,
    /// The channels that this node has joined or is playing.
    pub channels: RwLock<HashMap<ChannelId, Arc<Channel>>>,
    /// Held while a channel is created, joined or forgotten, or its feed changes.
    pub admin: tokio::sync::Mutex<()>,
    /// Held while video is deleted to make room.
    pub making_room: tokio::sync::Mutex<()>,
    pub shelf: Shelf,
    pub directory: Directory,
    pub fetcher: Fetcher,
    pub lanes: Lanes,
    pub ranges: Ranges,
    pub uplink: Uplink,
    pub playlists: Playlists,
    pub watches: Watches,
    pub library: Library,
    pub feeds: Feeds,
    pub tracker: Tracker,
    pub usage: Arc<Usage>,
    pub upload: Throttle,
    pub download: Throttle,
    pub uploaded_bytes: AtomicU64,
    pub downloaded_bytes: AtomicU64,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

impl Hub {
    /// Whether HTTP requests come from this machine's own users.
    pub(crate) fn is_private(&self) -> bool {
        self.is_loopback && self.config.allowed_hosts.is_empty()
    }

    pub(crate) fn channel(&self, id: &ChannelId) -> Option<Arc<Channel>> {
        self.channels.read().get(id).cloned()
    }

    /// The gate of a channel or an item that this node has open.
    pub(crate) fn gate(&self, id: &ChannelId) -> Option<Arc<Gate>> {
        self.channel(id)
            .map(|it| it.gate.clone())
            .or_else(|| Some(self.library.get(id)?.gate.clone()))
    }

    /// Asks the DHT for members. They are dialled as they are found, and then show up by gossip.
    pub(crate) async fn discover(&self, id: ChannelId) {
        let mut found = self.net.find_providers(id.roster_key()).await;
        self.spawn(&self.stop, async move { while found.recv().await.is_some() {} });
    }

    pub(crate) fn all_channels(&self) -> Vec<Arc<Channel>> {
        self.channels.read().values().cloned().collect()
    }

    /// The joined channels, in the order that they were joined.
    pub(crate) fn joined(&self) -> Vec<Arc<Channel>> {
        let mut channels = self.all_channels();
        channels.retain(|channel| channel.state().role.is_some());
        channels.sort_by_cached_key(|channel| (channel.state().joined_ms, channel.id));
        channels
    }

    /// Runs a task until it ends or `stop` is cancelled.
    pub(crate) fn spawn(
        &self,
        stop: &CancellationToken,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        self.tasks.spawn(stop.clone().run_until_cancelled_owned(task));
    }
}
