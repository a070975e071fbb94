//! Which members of a channel pass its notices on to each other.
//!
//! Each member chooses a few others, and two members are *neighbours* if either has chosen the other.
//! So one that can reach a single member still hears all. Each notice also goes to one member by
//! chance, and a member that brings news which no neighbour brings is chosen too.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::basics::{
    clock::Uptime,
    id::{self, Hash, NodeId},
};

/// With three, a network of four needs no notice passed on, and a random graph is all but surely connected.
const CHOSEN: usize = 3;
const RESCUERS: usize = 2;
/// A neighbour has this long to bring a notice too.
const PATIENCE_MS: u64 = 1000;
/// A notice is remembered for longer than any queue holds one.
const SEEN_MS: u64 = 30_000;
const SEEN: usize = 16_384;

#[derive(Debug)]
pub struct Mesh {
    node: NodeId,
    /// Each with its place in this node's order, and whether it has chosen this node.
    members: BTreeMap<NodeId, (u64, bool)>,
    chosen: Vec<NodeId>,
    rescuers: VecDeque<NodeId>,
    seen: BTreeSet<u64>,
    order: VecDeque<(u64, Uptime)>,
    /// Notices that only a member which is no neighbour has brought so far.
    unechoed: BTreeMap<u64, (NodeId, Uptime)>,
}

impl Mesh {
    pub fn new(node: NodeId) -> Self {
        let (members, chosen, rescuers, seen, order, unechoed) = Default::default();
        Self { node, members, chosen, rescuers, seen, order, unechoed }
    }

    pub fn members(&self) -> impl Iterator<Item = NodeId> {
        self.members.keys().copied()
    }

    pub fn is_member(&self, node: &NodeId) -> bool {
        self.members.contains_key(node)
    }

    /// Notes a member, and whether it has chosen this node. Returns whether it is new.
    pub fn meet(&mut self, node: NodeId, has_chosen: bool) -> bool {
        let place = id::prefix(&Hash::of(&[self.node.0, node.0].concat()).0);
        let is_new = self.members.insert(node, (place, has_chosen)).is_none();
        if is_new {
            self.choose();
        }
        is_new
    }

    pub fn retain(&mut self, stays: impl Fn(&NodeId) -> bool) {
        self.members.retain(|node, _| stays(node));
        self.rescuers.retain(|node| self.members.contains_key(node));
        self.choose();
    }

    fn choose(&mut self) {
        self.chosen = self.members().collect();
        self.chosen.sort_by_key(|node| self.members[node].0);
        self.chosen.truncate(CHOSEN);
    }

    pub fn has_chosen(&self, node: &NodeId) -> bool {
        self.chosen.contains(node) || self.rescuers.contains(node)
    }

    pub fn is_neighbour(&self, node: &NodeId) -> bool {
        self.has_chosen(node) || self.members.get(node).is_some_and(|(_, has_chosen)| *has_chosen)
    }

    /// Whether a notice has come before. `via` has just brought it.
    pub fn is_repeat(&mut self, notice: u64, via: &NodeId) -> bool {
        if self.is_neighbour(via) {
            self.unechoed.remove(&notice);
        }
        self.seen.contains(&notice)
    }

    /// Notes an authentic notice, which this node has made or `via` has brought. Returns whether it is news.
    pub fn hear(&mut self, notice: u64, via: NodeId, now: Uptime) -> bool {
        if !self.seen.insert(notice) {
            return false;
        }
        self.order.push_back((notice, now));
        while let Some(&(oldest, at)) = self.order.front()
            && (self.order.len() > SEEN || now.since(at) > SEEN_MS)
        {
            self.order.pop_front();
            self.seen.remove(&oldest);
            self.unechoed.remove(&oldest);
        }
        if self.is_member(&via) && !self.is_neighbour(&via) {
            self.unechoed.insert(notice, (via, now));
        }
        true
    }

    /// Whom to pass a notice on to, other than those that have it. `luck` is a random number.
    pub fn targets(&self, informed: [NodeId; 2], luck: u64) -> Vec<NodeId> {
        let (mut near, far): (Vec<_>, Vec<_>) = self
            .members()
            .filter(|it| !informed.contains(it))
            .partition(|it| self.is_neighbour(it));
        near.extend(luck.checked_rem(far.len() as u64).map(|at| far[at as usize]));
        near
    }

    /// Chooses the members that were alone in bringing a notice. Returns whether there was one.
    pub fn mend(&mut self, now: Uptime) -> bool {
        let overdue = self.unechoed.extract_if(.., |_, (_, at)| now.since(*at) > PATIENCE_MS);
        let mut rescuers: BTreeSet<NodeId> = overdue.map(|(_, (via, _))| via).collect();
        rescuers.retain(|it| self.is_member(it) && !self.is_neighbour(it));
        rescuers.iter().for_each(|node| self.rescuers.push_front(*node));
        self.rescuers.truncate(RESCUERS);
        !rescuers.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    struct Network(BTreeMap<NodeId, Mesh>);

    impl Network {
        fn new(count: u64, is_linked: impl Fn(u64, u64) -> bool) -> Self {
            let mesh = |own| {
                let mut mesh = Mesh::new(node(own));
                for other in (0..count).filter(|it| *it != own && is_linked(own, *it)) {
                    mesh.meet(node(other), false);
                }
                (node(own), mesh)
            };
            Self((0..count).map(mesh).collect())
        }

        /// Returns how many have a notice of the first member's, and how often it was sent.
        fn spread(&mut self, notice: u64) -> (usize, usize) {
            let now = Uptime(notice * 2000);
            self.0.values_mut().for_each(|it| _ = it.mend(now));
            for own in Vec::from_iter(self.0.keys().copied()) {
                for other in Vec::from_iter(self.0[&own].members()) {
                    let has_chosen = self.0[&other].has_chosen(&own);
                    self.0.get_mut(&own).unwrap().meet(other, has_chosen);
                }
            }
            let (mut queue, mut reached, mut sent) = (VecDeque::from([(node(0), node(0))]), 0, 0);
            while let Some((via, to)) = queue.pop_front() {
                let mesh = self.0.get_mut(&to).unwrap();
                if !mesh.is_repeat(notice, &via) && mesh.hear(notice, via, now) {
                    let luck =
                        id::prefix(&Hash::of(&[&to.0[..], &notice.to_be_bytes()].concat()).0);
                    let targets = mesh.targets([via, node(0)], luck);
                    (reached, sent) = (reached + 1, sent + targets.len());
                    queue.extend(targets.into_iter().map(|it| (to, it)));
                }
            }
            (reached, sent)
        }
    }

    #[test]
    fn a_notice_reaches_all_for_a_few_copies_each() {
        let (reached, sent) = Network::new(200, |_, _| true).spread(1);
        assert!(reached == 200 && sent < 7 * 200, "{reached} {sent}");
        assert_eq!(Network::new(40, |one, other| one == 1 || other == 1).spread(1), (40, 39));
    }

    #[test]
    fn the_one_link_between_two_sites_becomes_a_part_of_the_mesh() {
        let linked = |end| {
            let mut network = Network::new(40, |one, other| {
                one / 20 == other / 20 || one.min(other) == end && one.max(other) == end + 20
            });
            (network.spread(1).0 == 20).then_some(network)
        };
        let mut network = (1..20).find_map(linked).expect("a link that neither end has chosen");
        let first = (2..100).find(|notice| network.spread(*notice).0 == 40).unwrap();
        assert!((first + 1..first + 20).all(|notice| network.spread(notice).0 == 40));
    }
}
