//! One channel on one node: its state, and the tasks that keep that state in step with peers.

mod announced;
mod archive;
mod circle;
mod clock_report;
pub(crate) mod clocks;
mod compare;
mod demand;
mod diary;
mod disk;
mod erase;
mod fold;
mod gossip;

mod members;
mod papers;
mod policy;
mod relay;
mod reveal;
mod rounds;
mod state;
mod sync;
mod tenure;
mod unwritten;

use std::{
    collections::BTreeSet,
    sync::{Arc, OnceLock},
};

use circle::Circle;
pub(crate) use clock_report::{report_clock, reset_clock};
pub(crate) use demand::{HOLD_MS, Player, RENEWAL, ask_to_tune, pass_wish, tune};
pub(crate) use diary::{Purpose, answer_notes};
pub(crate) use disk::{Origin, dispensable};
pub(crate) use gossip::{announce, hear, pulse};
use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        link::Link,
        signed::Signed,
    },
    recording::budget::{Tuning, Wish},
    records::{
        channel::Descriptor,
        header::{Header, Terms},
    },
};
use hindcast_storage::ChannelStore;
use libp2p::PeerId;

pub(crate) use papers::Programmes;
use parking_lot::{Mutex, MutexGuard, RwLock};
pub(crate) use policy::Policy;
use relay::Live;
pub(crate) use relay::{Upstream, is_recent, note_played, reach};
use reveal::Turns;
pub(crate) use reveal::answer_headers;
pub(crate) use state::State;
pub(crate) use sync::{absorb, greet, refresh};
use tokio::sync::{mpsc, watch};

use crate::{
    access::{Gate, Links},
    base::tasks::{Alarm, Tasks},
    net::{Net, peer_id},
};

/// What takes a channel's feed in, on a node that is a source of it.
pub(crate) trait Intake: Send + Sync {
    /// Whether this node signs the feed, and does not stand by.
    fn is_leading(&self) -> bool;
    fn has_ended(&self) -> bool;
    fn terms(&self) -> Option<Terms>;
    /// It has the feed from the channel's supply, and not from this node's user.
    fn is_inherited(&self) -> bool;
    /// This node's place among the channel's sources, unless it cannot bring the feed.
    fn seniority(&self) -> Option<u64>;
    /// Notes what a member needs the channel for, as a peer or this node says. `None` if it does not bring the feed.
    fn tune(&self, wish: Wish, via: NodeId) -> Option<Tuning>;
    /// Its picture has been black or frozen for a while.
    fn note_blank(&self);

    /// Another source brings the feed.
    fn forget_wishes(&self);
}

pub(crate) struct Channel {
    pub id: ChannelId,
    pub name: String,
    /// They end when the node leaves the channel.
    pub tasks: Tasks,
    pub live: Live,
    pub gate: Arc<Gate>,
    net: Net,
    pub policy: Arc<Policy>,
    circle: Mutex<Circle>,
    demand: Mutex<demand::Demand>,
    bookings: diary::Bookings,
    state: Mutex<State>,
    /// No other lock is taken while one of these two is held.
    tenure: Mutex<tenure::Tenure>,
    papers: Mutex<papers::Held>,
    /// Set when the channel is joined. One that is only played lives in memory.
    store: OnceLock<Arc<ChannelStore>>,
    /// Shared by writers of video, and taken whole by whatever deletes video.
    writing: RwLock<()>,
    unwritten: Mutex<unwritten::Unwritten>,
    /// Headers that have been added, each time with those that they displaced.
    unindexed: Mutex<Vec<[Vec<Signed<Header>>; 2]>>,
    /// Keeps writes of the membership, and of the papers, in order.
    saving: Mutex<()>,
    /// The digest of the rulings that are on disk.
    saved_rulings: Mutex<u64>,
    /// The slices that are announced in the DHT.
    announced: Mutex<BTreeSet<u64>>,
    turns: Turns,
    /// Held while a viewer that has just begun asks about a span.
    learning: tokio::sync::Mutex<()>,
    intake: Mutex<Option<Arc<dyn Intake>>>,
    changed: watch::Sender<()>,
    rounds: Mutex<rounds::Rounds>,
    /// Peers to compare timelines with soon.
    nudges: mpsc::Sender<PeerId>,
    inbox: Mutex<Option<mpsc::Receiver<PeerId>>>,
}

impl Channel {
    /// `clock_lead_ms` is what the node remembers of the channel's clock, if anything.
    pub(crate) fn new(
        net: &Net,
        tasks: Tasks,
        policy: Arc<Policy>,
        (descriptor, gate): (Signed<Descriptor>, Arc<Gate>),
        clock_lead_ms: Option<i64>,
    ) -> Arc<Self> {
        let ((nudges, inbox), changed) = (mpsc::channel(16), watch::Sender::new(()));
        gate.presume_public(descriptor.is_public());
        Arc::new(Self {
            id: descriptor.id(),
            name: descriptor.name().into(),
            tasks,
            net: net.clone(),
            live: Live::default(),
            state: Mutex::new(State::new(
                net.node,
                descriptor,
                gate.clone(),
                (policy.clone(), changed.clone()),
                clock_lead_ms,
            )),
            policy,
            gate,
            circle: Mutex::new(Circle::new(net.node)),
            bookings: Default::default(),
            tenure: Mutex::new(tenure::Tenure::new(clock_lead_ms.unwrap_or(0))),
            papers: Mutex::default(),
            demand: Mutex::default(),
            store: OnceLock::new(),
            writing: RwLock::new(()),
            unwritten: Mutex::default(),
            unindexed: Mutex::default(),
            saving: Mutex::new(()),
            saved_rulings: Mutex::new(0),
            announced: Mutex::default(),
            turns: Turns::default(),
            learning: Default::default(),
            intake: Mutex::new(None),
            changed,
            rounds: Mutex::default(),
            nudges,
            inbox: Mutex::new(Some(inbox)),
        })
    }

    /// Starts the tasks that keep the state in step with peers.
    pub(crate) fn start(self: &Arc<Self>) {
        let Some(inbox) = self.inbox.lock().take() else { return };
        self.tasks.spawn(sync::run(self.clone(), inbox));
        self.tasks.spawn(fold::run(self.clone()));
        self.review_circle();
    }

    /// The links that this node can hand on.
    pub(crate) fn links(&self) -> Links {
        self.gate.links(self.link())
    }

    /// A link with no secret, through this node and the recorders.
    pub(crate) fn link(&self) -> Link {
        let others = |node: NodeId| (node != self.net.node).then(|| peer_id(&node));
        let mut members = Vec::from_iter(self.state().recorders().filter_map(others));
        let unheard =
            Vec::from_iter(self.gate.fellows().into_iter().filter(|it| !members.contains(it)));
        members.extend(unheard);
        self.net.link(self.id, members)
    }

    pub(crate) fn net(&self) -> &Net {
        &self.net
    }

    /// Never hold it across an `await`.
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// False once the node has left it, or has been shut out.
    pub(crate) fn is_playable(&self) -> bool {
        !self.tasks.is_stopped() && self.gate.check_own(&self.name).is_ok()
    }

    pub(crate) fn intake(&self) -> Option<Arc<dyn Intake>> {
        self.intake.lock().clone()
    }

    pub(crate) fn set_intake(&self, intake: Option<Arc<dyn Intake>>) {
        let terms = intake.as_ref().and_then(|it| it.terms());
        *self.intake.lock() = intake;
        self.policy.stirred.notify_one();
        if self.state().terms != terms {
            let term = self.state().highest_term();
            pulse(self, term, false);
            self.state().terms = terms;
        }
    }

    /// Whether this node is the source that signs new video.
    pub(crate) fn is_leading(&self) -> bool {
        self.intake().is_some_and(|it| it.is_leading())
    }

    /// Whether this node has a feed for it, which may be silent.
    pub(crate) fn has_feed(&self) -> bool {
        self.intake().is_some_and(|it| !it.has_ended())
    }

    /// Wakes when the timeline or the roster changes.
    pub(crate) fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// What a task of this channel sleeps on.
    pub(crate) fn alarm(&self) -> Alarm {
        Alarm::on(self.watch())
    }

    pub(crate) fn notify(&self) {
        self.changed.send_replace(());
    }

    /// Asks for timelines to be compared with a peer.
    pub(crate) fn nudge(&self, peer: PeerId) {
        let _ = self.nudges.try_send(peer);
    }
}
