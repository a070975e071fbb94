//! Who records a channel, and what this node offers. The keeper has the roster.

use hindcast_proto::records::parity::Sharding;
use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    recording::{
        keeper::Keeper,
        placement::Offer,
        roster::{Acquaintance, Profile, Roster},
    },
};
use hindcast_storage::Role;

use super::State;
use crate::base::clock::uptime;

impl State {
    pub(crate) fn keeper(&self) -> &Keeper {
        &self.keeper
    }

    /// The same, once it has been told of all that has changed.
    pub(crate) fn keeper_mut(&mut self) -> &mut Keeper {
        self.keeper.set_rules(self.settings().replicas, self.is_leaving());
        let before =
            |it: Sharding| (it.parity, self.slice_of(self.time_ms().saturating_sub(it.after_ms)));
        if self.keeper.set_sharding(self.settings().sharding.map(before)) {
            self.notify();
        }
        self.ledger
            .changes
            .since(&mut self.told_of)
            .into_iter()
            .for_each(|it| self.keeper.note_change(it));
        &mut self.keeper
    }

    pub(crate) fn roster(&self) -> &Roster {
        self.keeper.roster()
    }

    /// Whether a peer has described the channel to this node, or this node has made it.
    pub(crate) fn is_greeted(&self) -> bool {
        self.greeted
    }

    /// Returns whether that is news.
    pub(crate) fn note_greeting(&mut self) -> bool {
        self.keeper.note_greeting();
        let is_first = !std::mem::replace(&mut self.greeted, true);
        if is_first {
            self.notify();
        }
        is_first
    }

    fn change_roster<T>(&mut self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let (outcome, has_changed) = self.keeper.change_roster(uptime(), change);
        if has_changed {
            self.notify();
        }
        outcome
    }

    pub(crate) fn hear_member(&mut self, node: NodeId, said: (Offer, Profile), at: Uptime) {
        if self.gate.may_record(&node) && self.keeper.hear(node, said, at) {
            self.notify();
        }
    }

    /// Keeps this node on its own roster.
    pub(crate) fn hear_self(&mut self) {
        self.hear_member(self.node, (self.keeper.offer().clone(), self.policy.profile()), uptime());
    }

    /// What this node tells the members that it offers, if it is on the roster.
    pub(crate) fn own_offer(&self) -> Option<Offer> {
        self.roster().placement().offer(&self.node).cloned()
    }

    pub(crate) fn change_offer(&mut self, change: impl FnOnce(&mut Offer)) {
        if self.keeper.change_offer(uptime(), change) {
            self.policy.stirred.notify_one();
            self.notify();
        }
    }

    /// A recorder offers a share, and any other member nothing.
    pub(super) fn share(&self) -> Offer {
        if self.role == Some(Role::Recorder) { self.policy.offer() } else { Offer::default() }
    }

    pub(crate) fn take_role(&mut self, role: Role) {
        if self.role.replace(role) != Some(role) {
            self.relieved.clear();
            let share = self.share();
            self.change_offer(|offer| *offer = share);
            self.keeper.replace();
            self.policy.stirred.notify_one();
            self.notify();
        }
        if role == Role::Recorder {
            self.hear_self();
        }
    }

    /// Takes the silent off the roster, and returns them.
    pub(crate) fn expire_members(&mut self) -> Vec<NodeId> {
        let [grace_ms, settle_ms] = self.policy.patience_ms();
        self.change_roster(|it| it.expire_and_wait(uptime(), grace_ms, settle_ms))
    }

    /// Takes the recorders off the roster that have lost their right.
    pub(crate) fn dismiss_shut_out(&mut self) {
        let present =
            self.roster().members().map(|(node, ..)| node).filter(|it| !self.gate.may_record(it));
        let absent =
            self.roster().absent().map(|(node, _)| node).filter(|it| self.gate.is_revoked(it));
        let nodes = Vec::from_iter(present.chain(absent));
        self.change_roster(|it| it.dismiss(&nodes));
    }

    /// Waits no longer for a recorder.
    pub(crate) fn dismiss(&mut self, node: NodeId) {
        self.change_roster(|it| it.dismiss(&[node]));
    }

    fn settled_at(&self) -> Uptime {
        Uptime(uptime().0 + self.policy.patience_ms()[1])
    }

    /// Waits for an absent recorder as for one in maintenance.
    pub(crate) fn excuse(&mut self, node: &NodeId) {
        let until = self.settled_at();
        self.change_roster(|it| it.excuse(node, until));
    }

    /// Waits for the recorders that this node knew before it restarted, as it would have had it run on.
    pub(crate) fn expect_members(&mut self, mut known: Vec<Acquaintance>) {
        known.retain(|it| it.node != self.node);
        let until = self.settled_at();
        self.change_roster(|it| it.expect(known, until));
    }

    pub(crate) fn owners(&mut self, slice_ms: u64) -> &[NodeId] {
        self.keeper_mut().owners(slice_ms)
    }

    pub(crate) fn owns(&mut self, slice_ms: u64) -> bool {
        self.keeper_mut().owns(slice_ms)
    }

    pub(crate) fn recorders(&self) -> impl Iterator<Item = NodeId> {
        self.roster().recorders()
    }

    /// Whether some other recorder has room, as far as is known.
    pub(crate) fn has_help(&self) -> bool {
        let mut members = self.roster().members();
        members.any(|(node, offer, _)| node != self.node && offer.weight > 0 && !offer.is_full())
    }
}
