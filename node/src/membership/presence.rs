//! Tells each peer that this node is there, once for all that the two share, and hears the same of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use hindcast_proto::{
    basics::{
        clock::Uptime,
        codec,
        id::{ChannelId, NodeId},
    },
    exchange::wire::{Beat, Remark},
    recording::{
        placement::Offer,
        roster::{HEARTBEAT_MS, Roster},
    },
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};

use super::Channels;
use crate::{
    access::Gates,
    base::{
        clock::{since, uptime},
        tasks::nap,
    },
    net::{self, Net},
};

/// How often changes of connections and rights are looked for, and the least time between two rounds.
const PAUSES: [Duration; 2] = [Duration::from_millis(150), Duration::from_millis(50)];
const ROUND_MS: u64 = 1000;

pub(crate) struct Presence {
    net: Net,
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    /// This node and those that have a pass to something here. Only whether a weight is 0 counts.
    partners: Mutex<Roster>,
    reshaped: watch::Sender<()>,
}

fn bucket(id: &ChannelId) -> u8 {
    id.0[0] >> 2
}

impl Presence {
    pub(crate) fn new(net: Net, gates: Arc<Gates>, channels: Arc<Channels>) -> Self {
        let partners = Mutex::new(Roster::new(ChannelId([0; 32])));
        let this = Self { net, gates, channels, partners, reshaped: watch::Sender::new(()) };
        this.note(this.net.node, &this.own_beat());
        this
    }

    pub(crate) fn partners(&self) -> Roster {
        self.partners.lock().clone()
    }

    pub(crate) fn dismiss(&self, node: NodeId) {
        self.partners.lock().dismiss(&[node]);
    }

    /// Wakes when they change, or the roster of some channel does, or a connection or a right.
    pub(crate) fn watch(&self) -> watch::Receiver<()> {
        self.reshaped.subscribe()
    }

    fn own_beat(&self) -> Beat {
        let policy = &self.channels.policy;
        Beat {
            profile: policy.profile(),
            is_disabled: policy.is_disabled(),
            digests: BTreeMap::new(),
        }
    }

    fn note(&self, node: NodeId, beat: &Beat) {
        let offer = Offer::default().with_weight((!beat.is_disabled).into());
        if self.partners.lock().hear_with(node, offer, beat.profile.clone(), uptime()) {
            self.channels.policy.stirred.notify_one();
        }
    }

    pub(crate) fn hear(&self, (peer, node): (PeerId, NodeId), beat: &Beat) {
        if self.net.peers().company.invited.contains(&node) {
            self.note(node, beat);
        }
        let (mut shared, mut digests) = (self.channels.all(), BTreeMap::<u8, u64>::new());
        shared.retain(|it| it.hear_beat(node, &beat.profile));
        shared.iter().for_each(|it| *digests.entry(bucket(&it.id)).or_default() ^= it.digest());
        shared.retain(|it| {
            beat.digests
                .get(&bucket(&it.id))
                .is_some_and(|theirs| digests[&bucket(&it.id)] != *theirs)
        });
        shared.iter().for_each(|it| it.note_difference(peer));
    }

    /// Beats for the partners and for the members of all channels, or for those of them that have had none in this session.
    fn beat(&self, greeted: &mut BTreeSet<(NodeId, u64)>, is_for_all: bool) {
        let (sessions, invited) = {
            let peers = self.net.peers();
            (peers.sessions(), peers.company.invited.clone())
        };
        let mut beats = BTreeMap::from_iter(
            sessions.keys().filter(|it| invited.contains(it)).map(|it| (*it, self.own_beat())),
        );
        for channel in self.channels.memberships().into_iter().filter(|_| is_for_all) {
            let digest = std::cell::LazyCell::new(|| channel.digest());
            for (node, is_joined) in channel.listeners() {
                let beat = beats.entry(node).or_insert_with(|| self.own_beat());
                if is_joined {
                    *beat.digests.entry(bucket(&channel.id)).or_default() ^= *digest;
                }
            }
        }
        greeted.retain(|(node, session)| sessions.get(node).is_some_and(|it| it.1 == *session));
        for (node, beat) in beats {
            if let Some(&(peer, session)) = sessions.get(&node)
                && (invited.contains(&node) && greeted.insert((node, session))) | is_for_all
            {
                self.net.say(&[peer], &Remark::Beat(beat));
            }
        }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let policy = &self.channels.policy;
        let (mut seen, mut shape, mut greeted) = (None, 0, BTreeSet::new());
        let (mut round_at, mut beaten) = (Uptime(0), None::<(Uptime, _)>);
        loop {
            nap(PAUSES[1]).await;
            let is_stirred = timeout(PAUSES[0], policy.stirred.notified()).await.is_ok();
            let own = (*policy.away_until.lock(), policy.is_disabled());
            let connections = {
                let peers = self.net.peers();
                (peers.revision(), peers.company.invited.len())
            };
            let now = Some((connections, self.gates.revision(), own));
            if !is_stirred && seen == now && since(round_at) < ROUND_MS {
                continue;
            }
            (seen, round_at) = (now, uptime());
            self.note(self.net.node, &self.own_beat());
            let others =
                Vec::from_iter(self.net.peers().other_versions().iter().filter_map(net::node_id));
            let [grace_ms, settle_ms] = policy.patience_ms();
            let partners = {
                let mut partners = self.partners.lock();
                others.iter().for_each(|it| partners.excuse(it, Uptime(uptime().0 + settle_ms)));
                partners.expire_and_wait(uptime(), grace_ms, settle_ms);
                partners.shape()
            };
            let shapes = self
                .channels
                .all()
                .into_iter()
                .map(|it| it.attend(&others) ^ u64::from(it.id.0[0]));
            let new = codec::digest(&(
                shapes.fold(partners, u64::wrapping_add),
                connections,
                self.gates.revision(),
            ));
            if std::mem::replace(&mut shape, new) != new {
                self.reshaped.send_replace(());
            }
            // A little early, as rounds are a second apart.
            let is_due = beaten
                .is_none_or(|(at, old)| since(at) + ROUND_MS / 2 >= HEARTBEAT_MS || old != own);
            beaten = if is_due { Some((uptime(), own)) } else { beaten };
            self.beat(&mut greeted, is_due);
        }
    }
}
