//! The members that hold video of a channel, kept by heartbeat.

use std::collections::BTreeMap;

use super::placement::{Offer, Placement};
use crate::basics::{
    clock::Uptime,
    id::{ChannelId, NodeId},
    limits::ROSTER,
};

/// How often a recorder says that it is there.
pub const HEARTBEAT_MS: u64 = 3_000;

/// How long a silent recorder keeps its slices, by default. Long enough for a restart, and short
/// enough to have its copies made again within half a minute.
pub const GRACE_MS: u64 = 15_000;

/// Who is recording, and when each was last heard of.
#[derive(Debug)]
pub struct Roster {
    placement: Placement,
    heard: BTreeMap<NodeId, Uptime>,
}

impl Roster {
    /// An empty roster.
    pub fn new(channel: ChannelId) -> Self {
        Self { placement: Placement::new(channel), heard: BTreeMap::new() }
    }

    /// Notes a heartbeat, or a peer's report of one. Returns whether placement changed.
    pub fn hear(&mut self, node: NodeId, offer: Offer, at: Uptime) -> bool {
        let acceptable = match self.heard.get(&node) {
            Some(last) => at >= *last,
            None => self.heard.len() < ROSTER,
        };
        if !acceptable || !offer.is_sound() {
            return false;
        }
        self.heard.insert(node, at);
        self.placement.set(node, offer)
    }

    /// Drops the members that were silent for the grace period, and returns them.
    pub fn expire(&mut self, now: Uptime, grace_ms: u64) -> Vec<NodeId> {
        let silent = self.heard.extract_if(.., |_, at| now.since(*at) > grace_ms);
        let gone: Vec<NodeId> = silent.map(|(node, _)| node).collect();
        gone.iter().for_each(|node| self.placement.remove(node));
        gone
    }

    /// Every member, with its offer and when it was last heard of.
    pub fn members(&self) -> impl Iterator<Item = (NodeId, &Offer, Uptime)> {
        self.heard.iter().filter_map(|(node, at)| Some((*node, self.placement.offer(node)?, *at)))
    }

    /// Who owns what.
    pub fn placement(&self) -> &Placement {
        &self.placement
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;
    use crate::limits;

    #[test]
    fn a_recorder_back_within_the_grace_period_changes_nothing() {
        let mut roster = Roster::new(ChannelId([0; 32]));
        assert!(roster.hear(node(1), Offer::for_quota(None), Uptime(0)));
        assert_eq!(roster.expire(Uptime(GRACE_MS), GRACE_MS), []);
        assert!(!roster.hear(node(1), Offer::for_quota(None), Uptime(GRACE_MS)));
        assert!(!roster.hear(node(1), Offer::default(), Uptime(5)), "old news is ignored");
        assert_eq!(roster.expire(Uptime(2 * GRACE_MS + 1), GRACE_MS), [node(1)]);
        assert_eq!(roster.placement().owners(0, 3), []);
    }

    #[test]
    fn the_roster_is_bounded() {
        let mut roster = Roster::new(ChannelId([0; 32]));
        let taken =
            (0..1100).filter(|i| roster.hear(node(*i), Offer::default(), Uptime(0))).count();
        assert_eq!(taken, limits::ROSTER);
    }
}
