//! Who records a channel, who owns each slice, and how many copies it has.

use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    recording::{
        placement::Offer,
        roster::{Acquaintance, Profile, Roster},
    },
};

use super::State;
use crate::base::clock::{since, uptime};

/// A recorder that cannot prove this many copies that it claims is given no slices by this node.
const DISCREDITING: usize = 3;
/// Failed proofs that are remembered, and for how long after the last try.
const UNPROVEN: usize = 4096;
const UNPROVEN_MS: u64 = 3_600_000;

impl State {
    pub(crate) fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Notes an offer of this node's, or of one whose profile has not changed.
    pub(crate) fn hear_member(&mut self, node: NodeId, offer: Offer, at: Uptime) -> bool {
        let own = (node == self.node).then(|| self.policy.profile());
        self.hear_heartbeat(node, offer, own.unwrap_or_else(|| self.roster.profile(&node, at)), at)
    }

    /// Returns whether any slice may have new owners.
    pub(crate) fn hear_heartbeat(
        &mut self,
        node: NodeId,
        mut offer: Offer,
        profile: Profile,
        at: Uptime,
    ) -> bool {
        if !self.gate.may_record(&node) {
            return false;
        }
        // What they hold can still be fetched from them.
        if self.is_discredited(&node) {
            offer.weight = 0;
        }
        let is_same_share =
            self.roster.placement().offer(&node).is_some_and(|old| old.weight == offer.weight);
        let changed = self.roster.hear_with(node, offer, profile, at);
        if changed {
            self.forget_owners(!is_same_share);
        }
        changed
    }

    pub(crate) fn expire_members(&mut self) -> Vec<NodeId> {
        let [grace_ms, settle_ms] =
            [self.policy.grace, self.policy.settle].map(|it| it.as_millis() as u64);
        let absent = self.roster.absent().count();
        let gone = self.roster.expire_and_wait(uptime(), grace_ms, settle_ms);
        if !gone.is_empty() {
            self.forget_owners(true);
        } else if self.roster.absent().count() != absent {
            self.ledger.changes.note(0);
        }
        gone
    }

    /// Takes the recorders off the roster that have lost their right. Returns whether there was one.
    pub(crate) fn dismiss_shut_out(&mut self) -> bool {
        let present =
            self.roster.members().map(|(node, ..)| node).filter(|it| !self.gate.may_record(it));
        let absent =
            self.roster.absent().map(|(node, _)| node).filter(|it| self.gate.is_revoked(it));
        let nodes = Vec::from_iter(present.chain(absent));
        self.roster.dismiss(&nodes) && {
            self.forget_owners(true);
            true
        }
    }

    /// Waits for an absent recorder as for one in maintenance.
    pub(crate) fn excuse(&mut self, node: &NodeId) {
        self.roster.excuse(node, Uptime(uptime().0 + self.policy.settle.as_millis() as u64));
    }

    /// Waits for the recorders that this node knew before it restarted, as it would have had it run on.
    pub(crate) fn expect_members(&mut self, mut known: Vec<Acquaintance>) {
        known.retain(|it| it.node != self.node);
        self.roster.expect(known, Uptime(uptime().0 + self.policy.settle.as_millis() as u64));
    }

    /// The whole copies of a slice that are known, unless nobody was asked since it last grew.
    pub(crate) fn copies_of(&self, slice_ms: u64) -> Option<usize> {
        let tally = self.ledger.tally(slice_ms)?;
        let counts = |node: &&NodeId| {
            self.roster.placement().offer(node).is_some() && !self.is_unproven(node, slice_ms)
        };
        let others = match self.copies.get(&slice_ms).filter(|(digest, _)| *digest == tally.digest)
        {
            Some((_, nodes)) => nodes.iter().filter(counts).count(),
            None => self.roster.members().all(|(node, ..)| node == self.node).then_some(0)?,
        };
        Some(others + usize::from(tally.is_whole() && self.health.can_read(slice_ms)))
    }

    /// Notes how a test of a holder's copy went.
    pub(crate) fn note_proof(&mut self, node: NodeId, slice_ms: u64, is_given: bool) {
        self.unproven.retain(|_, (at, _)| since(*at) < UNPROVEN_MS);
        let old = self.unproven.remove(&(node, slice_ms));
        if !is_given && self.unproven.len() < UNPROVEN {
            self.unproven.insert((node, slice_ms), (uptime(), old.is_some_and(|it| it.1)));
        }
        if old.is_some() == is_given {
            self.ledger.changes.note(slice_ms);
        }
    }

    pub(crate) fn is_unproven(&self, node: &NodeId, slice_ms: u64) -> bool {
        self.unproven.contains_key(&(*node, slice_ms))
    }

    /// A holder that has lost a copy and says so is not discredited. It fetches the copy again.
    pub(crate) fn is_discredited(&self, node: &NodeId) -> bool {
        let failures = self.unproven.range((*node, 0)..=(*node, u64::MAX));
        failures.filter(|(_, (_, is_claimed))| *is_claimed).nth(DISCREDITING - 1).is_some()
    }

    /// The copies that the channel can have with the recorders that there are.
    pub(crate) fn possible_copies(&self) -> usize {
        self.recorders().count().clamp(1, self.settings().replicas.into())
    }

    /// Tells this node's own roster of a change to its offer. Gossip tells the others.
    pub(crate) fn change_offer(&mut self, change: impl FnOnce(&mut Offer)) {
        change(&mut self.offer);
        self.hear_member(self.node, self.offer.clone(), uptime());
    }

    pub(crate) fn owners(&mut self, slice_ms: u64) -> &[NodeId] {
        let replicas = self.settings().replicas;
        let place = || self.roster.placement().owners(slice_ms, replicas).into();
        self.owners.entry(slice_ms).or_insert_with(place)
    }

    pub(crate) fn owns(&mut self, slice_ms: u64) -> bool {
        let node = self.node;
        self.owners(slice_ms).contains(&node)
    }

    /// The members that offer to record.
    pub(crate) fn recorders(&self) -> impl Iterator<Item = NodeId> {
        self.roster.members().filter(|(_, offer, _)| offer.weight > 0).map(|(node, ..)| node)
    }

    /// Whether some other recorder has room, as far as is known.
    pub(crate) fn has_help(&self) -> bool {
        let mut members = self.roster.members();
        members.any(|(node, offer, _)| node != self.node && offer.weight > 0 && !offer.is_full())
    }

    /// One recorder turning a slice down is no change of the roster.
    pub(super) fn forget_owners(&mut self, has_roster_changed: bool) {
        self.owners.clear();
        self.ledger.changes.note(0);
        if has_roster_changed {
            self.roster_changed_at = uptime();
        }
    }
}
