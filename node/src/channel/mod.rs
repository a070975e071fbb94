//! One channel on one node: its state, and the tasks that keep that state in step with peers.

pub(crate) mod clocks;
mod disk;
mod gossip;
mod guide;
mod health;
pub(crate) mod listeners;
mod state;
mod sync;
mod time;
mod window;

use std::sync::{Arc, OnceLock};

pub(crate) use disk::Origin;
pub(crate) use gossip::{announce, hear, hear_told, pulse};
use health::Health;
use hindcast_proto::{channel::Descriptor, id::ChannelId, signed::Signed};
use hindcast_storage::ChannelStore;
use libp2p::PeerId;
use parking_lot::{Mutex, MutexGuard, RwLock};
pub(crate) use state::State;
pub(crate) use sync::{absorb, greet, refresh};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_util::sync::CancellationToken;
use window::Aside;

use crate::{
    access::{self, Gate},
    hub::Hub,
    ingest::Running,
    listings,
    live::{self, Live},
    record,
};

pub(crate) struct Channel {
    pub id: ChannelId,
    pub name: String,
    pub stop: CancellationToken,
    pub live: Live,
    pub gate: Arc<Gate>,
    listeners: listeners::Listeners,
    /// Bounds the fetches of a closed channel's new headers.
    pulls: Arc<Semaphore>,
    state: Mutex<State>,
    /// Set when the channel is joined. One that is only played lives in memory.
    store: OnceLock<Arc<ChannelStore>>,
    /// Shared by writers of video, and taken whole by whatever deletes video.
    writing: RwLock<()>,
    /// Keeps writes of the membership, and of the guide, in order.
    saving: Mutex<()>,
    /// The digest of the rulings that are on disk.
    saved_rulings: Mutex<u64>,
    feed: Mutex<Option<Arc<Running>>>,
    changed: watch::Sender<()>,
    /// Peers to compare timelines with soon.
    nudges: mpsc::Sender<PeerId>,
    inbox: Mutex<Option<mpsc::Receiver<PeerId>>>,
}

impl Channel {
    /// `clock_lead_ms` is what the node remembers of the channel's clock, if anything.
    pub(crate) fn new(
        hub: &Hub,
        descriptor: Signed<Descriptor>,
        clock_lead_ms: Option<i64>,
    ) -> Arc<Self> {
        let (nudges, inbox) = mpsc::channel(16);
        let gate = Gate::new(descriptor.id(), descriptor.key(), descriptor.access());
        gate.show_own(hub);
        Arc::new(Self {
            id: descriptor.id(),
            name: descriptor.name().into(),
            stop: hub.stop.child_token(),
            live: Live::default(),
            state: Mutex::new(State::new(hub.node, descriptor, gate.clone(), clock_lead_ms)),
            gate,
            listeners: Default::default(),
            pulls: Arc::new(Semaphore::new(8)),
            store: OnceLock::new(),
            writing: RwLock::new(()),
            saving: Mutex::new(()),
            saved_rulings: Mutex::new(0),
            feed: Mutex::new(None),
            changed: watch::Sender::new(()),
            nudges,
            inbox: Mutex::new(Some(inbox)),
        })
    }

    /// Makes the channel known on this node and starts its tasks. If another of the same id got
    /// there first, that one is returned.
    pub(crate) async fn activate(self: Arc<Self>, hub: &Arc<Hub>) -> Arc<Self> {
        let current = hub.channels.write().entry(self.id).or_insert_with(|| self.clone()).clone();
        let inbox = self.inbox.lock().take().filter(|_| Arc::ptr_eq(&current, &self));
        if let Some(inbox) = inbox {
            hub.spawn(&self.stop, sync::run(hub.clone(), self.clone(), inbox));
            hub.spawn(&self.stop, gossip::run(hub.clone(), self.clone()));
            hub.spawn(&self.stop, listeners::run(hub.clone(), self.clone()));
            hub.spawn(&self.stop, clocks::run(hub.clone(), self.clone()));
            hub.spawn(&self.stop, listings::run(hub.clone(), self.clone()));
            hub.spawn(&self.stop, live::run(hub.clone(), self.clone()));
            hub.spawn(&self.stop, access::run(hub.clone(), self.gate.clone()));
            record::start(hub, &self);
            hub.net.subscribe(self.id).await;
        }
        current
    }

    /// Never hold it across an `await`.
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// False once the node has left it, or has lost its grant.
    pub(crate) fn is_playable(&self, hub: &Hub) -> bool {
        !self.stop.is_cancelled() && self.gate.check_own(hub, &self.name).is_ok()
    }

    pub(crate) fn feed(&self) -> Option<Arc<Running>> {
        self.feed.lock().clone()
    }

    pub(crate) fn set_feed(&self, feed: Option<Arc<Running>>) {
        *self.feed.lock() = feed;
    }

    /// Wakes when the timeline or the roster changes.
    pub(crate) fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub(crate) fn notify(&self) {
        self.changed.send_replace(());
    }

    /// Asks for timelines to be compared with a peer.
    pub(crate) fn nudge(&self, peer: PeerId) {
        let _ = self.nudges.try_send(peer);
    }
}
