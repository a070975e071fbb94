//! The members of a channel that this node is connected to, and the notices that they pass round.
//!
//! This node says that it is a member only to a peer that may watch, that has recorded the channel or
//! described it, or that the operator has named.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use hindcast_proto::{
    basics::{clock::Uptime, codec, id::NodeId, signed::Signed},
    exchange::{
        mesh::Mesh,
        wire::{Notice, Remark, Rumour, Word},
    },
    recording::{placement::Offer, roster::Profile},
    records::access::Pass,
};
use libp2p::PeerId;

use super::Channel;
use crate::base::clock::{since, uptime};

/// Passes run out with no event, so all members are checked this often.
const REVIEW_MS: u64 = 3000;

/// What a peer has last been told.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Told {
    peer: PeerId,
    session: u64,
    may_watch: bool,
    has_chosen: bool,
    /// Only a neighbour hears of each change.
    digest: Option<u64>,
    /// A digest of this node's.
    standing: u64,
}

/// What a member says of itself.
#[derive(Clone, serde::Serialize)]
pub(super) struct Standing {
    pub is_joined: bool,
    pub offer: Option<Offer>,
    pub seniority: Option<u64>,
}

pub(super) struct Circle {
    mesh: Mesh,
    told: BTreeMap<NodeId, Told>,
    said: BTreeMap<NodeId, Standing>,
    /// Those that have described the channel or recorded it, and so know of it whatever their rights.
    informants: BTreeSet<NodeId>,
    /// The revisions of the connections, the rights and this node's standing when it was last reviewed, and when that was.
    reviewed: Option<([u64; 3], Uptime)>,
}

impl Circle {
    pub(super) fn new(node: NodeId) -> Self {
        let (told, said, informants, reviewed) = Default::default();
        Self { mesh: Mesh::new(node), told, said, informants, reviewed }
    }

    fn peers(&self, nodes: impl IntoIterator<Item = NodeId>) -> Vec<PeerId> {
        nodes.into_iter().filter_map(|node| Some(self.told.get(&node)?.peer)).collect()
    }
}

impl Channel {
    /// The connected members, viewers included.
    pub(crate) fn members(&self) -> Vec<PeerId> {
        let circle = self.circle.lock();
        circle.peers(circle.mesh.members())
    }

    /// Notes that a peer has described the channel.
    pub(super) fn note_informant(&self, node: NodeId) {
        let mut circle = self.circle.lock();
        if !circle.mesh.is_member(&node) && circle.informants.insert(node) {
            circle.reviewed = None;
        }
    }

    /// Greets new peers, drops members that are gone or shut out, and tells the rest what has changed.
    pub(super) fn review_circle(&self) {
        let connections = self.net.peers().revision();
        let revisions = [connections, self.gate.revision(), codec::digest(&self.standing())];
        let mut circle = self.circle.lock();
        let is_fresh =
            circle.reviewed.is_some_and(|(old, at)| old == revisions && since(at) < REVIEW_MS);
        if circle.mesh.mend(uptime()) || !is_fresh {
            circle.reviewed = Some((revisions, uptime()));
            let mut state = self.state();
            circle.informants.extend(state.roster().absent().map(|(node, _)| node));
            state.dismiss_shut_out();
            drop(state);
            self.tell_circle(&mut circle, None);
        }
    }

    /// `asker` wants an answer, whatever it has been told.
    fn tell_circle(
        &self,
        Circle { mesh, told, said, informants, .. }: &mut Circle,
        asker: Option<NodeId>,
    ) {
        let (sessions, digest) = (self.net.peers().sessions(), self.gate.digest());
        let admitted = BTreeSet::from_iter(sessions.keys().filter(|it| self.gate.may_watch(it)));
        mesh.retain(|node| admitted.contains(node));
        told.retain(|node, _| sessions.contains_key(node));
        said.retain(|node, _| mesh.is_member(node));
        let own = self.standing();
        let standing = codec::digest(&own);
        informants.retain(|node| sessions.contains_key(node));
        for (node, &(peer, session)) in &sessions {
            let may_watch = admitted.contains(node);
            if !may_watch && !informants.contains(node) && !self.net.peers().company.is_named(node)
            {
                told.remove(node);
                continue;
            }
            let (has_chosen, is_neighbour) = (mesh.has_chosen(node), mesh.is_neighbour(node));
            let now = Told {
                peer,
                session,
                may_watch,
                has_chosen,
                digest: is_neighbour.then_some(digest),
                standing,
            };
            let old = told.insert(*node, now);
            let is_new =
                old.is_none_or(|old| old.session != session || may_watch && !old.may_watch);
            let is_first = is_new || asker == Some(*node);
            if is_first || mesh.is_member(node) && old != Some(now) {
                let passes =
                    self.net.wallet().passes(self.id).filter(|_| is_first).cloned().collect();
                let is_asking = is_new && asker != Some(*node);
                let offer =
                    own.offer.clone().filter(|_| may_watch).map(|it| (it, self.policy.profile()));
                self.net.say(
                    &[peer],
                    &Remark::Word(
                        self.id,
                        Word::Here {
                            is_asking,
                            has_chosen,
                            digest,
                            passes,
                            is_joined: own.is_joined,
                            offer,
                            seniority: own.seniority.filter(|_| may_watch),
                        },
                    ),
                );
            }
        }
    }

    /// Takes in a peer's word that it is a member.
    pub(crate) fn meet(
        &self,
        (peer, node): (PeerId, NodeId),
        (is_asking, has_chosen): (bool, bool),
        digest: u64,
        passes: Vec<Pass>,
    ) {
        self.gate.show(node, passes);
        if !self.gate.may_watch(&node) {
            return;
        }
        let mut circle = self.circle.lock();
        let is_new = circle.mesh.meet(node, has_chosen);
        if is_new || is_asking {
            self.rounds.lock().stirred_at = uptime();
            if self.gate.may_record(&node) {
                self.state().keeper_mut().recount();
                self.notify();
            }
            self.tell_circle(&mut circle, is_asking.then_some(node));
        }
        if is_new || is_asking || digest != self.gate.digest() {
            self.nudge(peer);
        }
    }

    fn standing(&self) -> Standing {
        let seniority = self.intake().and_then(|it| it.seniority());
        Standing { is_joined: self.is_stored(), offer: self.state().own_offer(), seniority }
    }

    pub(super) fn note_said(
        &self,
        node: NodeId,
        is_joined: bool,
        offer: Option<(Offer, Profile)>,
        seniority: Option<u64>,
    ) {
        let ((offer, profile), seniority) =
            (offer.unzip(), seniority.filter(|_| self.gate.may_record(&node)));
        let mut circle = self.circle.lock();
        if circle.mesh.is_member(&node) {
            circle.said.insert(node, Standing { is_joined, offer, seniority });
            drop(circle);
            self.hear_beat(node, &profile.unwrap_or_default());
        }
    }

    pub(super) fn said_by(&self, node: &NodeId) -> Option<Standing> {
        self.circle.lock().said.get(node).cloned()
    }

    /// The connected members, each with whether it has joined.
    pub(crate) fn listeners(&self) -> Vec<(NodeId, bool)> {
        self.circle.lock().said.iter().map(|(node, it)| (*node, it.is_joined)).collect()
    }

    /// This node and the connected members, as far as they can bring the feed. The first is to do so.
    pub(crate) fn sources(&self) -> Vec<NodeId> {
        let own = self.intake().and_then(|it| Some((it.seniority()?, self.net.node)));
        let circle = self.circle.lock();
        let others = circle.said.iter().filter_map(|(node, it)| Some((it.seniority?, *node)));
        BTreeSet::from_iter(others.chain(own)).into_iter().map(|(_, node)| node).collect()
    }

    /// How many sources it has, of which one may be out of this node's reach.
    pub(crate) fn source_count(&self) -> usize {
        let count = self.sources().len();
        count.max(self.state().listing().live.into())
    }

    /// Its share passes on at once.
    pub(super) fn part_with(&self, node: NodeId) {
        if self.said_by(&node).is_some_and(|it| it.offer.is_some()) {
            self.state().hear_member(node, Default::default(), uptime());
        }
        let mut circle = self.circle.lock();
        circle.mesh.retain(|it| *it != node);
        circle.said.remove(&node);
        circle.reviewed = None;
    }

    /// Tells the members that this node is one no more.
    pub(crate) fn say_farewell(&self) {
        self.net.say(&self.members(), &Remark::Word(self.id, Word::Gone));
    }

    /// Whether a member has brought an authentic notice that has not come before.
    pub(super) async fn is_fresh(
        self: &Arc<Self>,
        via: (PeerId, NodeId),
        rumour: &Signed<Rumour>,
    ) -> bool {
        let is_void = {
            let mesh = &mut self.circle.lock().mesh;
            !mesh.is_member(&via.1) || mesh.is_repeat(rumour.fingerprint(), &via.1)
        };
        if is_void {
            return false;
        } else if !rumour.is_authentic(&self.id) {
            self.net.ban(via.0, "a forged notice").await;
            return false;
        }
        self.circle.lock().mesh.hear(rumour.fingerprint(), via.1, uptime())
    }

    pub(super) fn pass_on(&self, rumour: Box<Signed<Rumour>>, via: NodeId) {
        let circle = self.circle.lock();
        let peers = circle.peers(circle.mesh.targets([via, rumour.author], rand::random()));
        drop(circle);
        if !peers.is_empty() {
            self.net.say(&peers, &Remark::Word(self.id, Word::News(rumour)));
        }
    }

    /// Tells all members. Whoever comes later compares timelines.
    pub(super) fn publish(&self, notice: Notice) {
        if self.circle.lock().mesh.members().next().is_some() {
            let rumour = Rumour::sign(&self.net.key, &self.id, rand::random(), notice);
            self.circle.lock().mesh.hear(rumour.fingerprint(), self.net.node, uptime());
            self.pass_on(rumour.into(), self.net.node);
        }
    }

    /// Has all members compare their timelines and their papers with this node's.
    pub(crate) fn tell_of_change(&self) {
        self.publish(Notice::Changed);
    }
}
