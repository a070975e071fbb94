//! Who keeps a collection, and so who owns each unit.
//!
//! A channel's members are heard one by one. An item's roster follows another, so that a library costs
//! no heartbeats: a recording's follows its channel's, and any other item's that of all the node's partners.

use std::sync::Arc;

use super::Keeper;
use crate::{
    basics::{clock::Uptime, id::NodeId, limits::ROSTER},
    recording::{
        placement::Offer,
        roster::{Profile, Roster},
    },
};

/// Which members of the roster that it follows an item has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Following {
    All,
    /// Those that have made an offer for it.
    Seeders,
}

impl Keeper {
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// This node's own.
    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    pub fn following(&self) -> Option<Following> {
        self.parent.as_ref().map(|(_, it)| *it)
    }

    /// The closest first.
    pub fn owners(&mut self, unit: u64) -> &[NodeId] {
        let place = || self.roster.placement().owners(unit, self.rules.replicas).into();
        self.owners.entry(unit).or_insert_with(place)
    }

    pub fn owns(&mut self, unit: u64) -> bool {
        let node = self.rules.node;
        self.owners(unit).contains(&node)
    }

    /// Has every unit placed anew.
    pub fn replace(&mut self) {
        self.owners.clear();
        self.coded.replace();
        self.agenda.note_change(0);
    }

    /// Until it has heard of the others, a node would think that every unit is its own.
    pub fn knows_roster(&self, now: Uptime) -> bool {
        self.agenda.has_begun(now)
    }

    /// Notes that a member has named the others, or that there are none.
    pub fn note_greeting(&mut self) {
        self.agenda.begin();
    }

    fn shares(&self) -> Vec<(NodeId, u16)> {
        self.roster.members().map(|(node, offer, _)| (node, offer.weight)).collect()
    }

    fn note_roster(&mut self, old_shares: &[(NodeId, u16)], now: Uptime) {
        self.replace();
        if self.shares() != old_shares {
            self.agenda.gather(now);
        }
    }

    /// Returns what the change does, and whether any unit may have new owners.
    pub fn change_roster<T>(
        &mut self,
        now: Uptime,
        change: impl FnOnce(&mut Roster) -> T,
    ) -> (T, bool) {
        let (revision, shares) = (self.roster.revision(), self.shares());
        let (outcome, has_changed) = (change(&mut self.roster), self.roster.revision() != revision);
        if has_changed {
            self.note_roster(&shares, now);
        }
        (outcome, has_changed)
    }

    /// A member that is discredited owns nothing, but what it holds can still be fetched from it.
    fn weigh(&self, node: &NodeId, offer: Offer) -> Offer {
        if self.is_discredited(node) { offer.with_weight(0) } else { offer }
    }

    /// Notes a heartbeat, or a report of one. Returns whether any unit may have new owners.
    pub fn hear(&mut self, node: NodeId, (offer, profile): (Offer, Profile), at: Uptime) -> bool {
        let offer = self.weigh(&node, offer);
        let is_same = self.roster.placement().offer(&node) == Some(&offer)
            && self.roster.zone(&node) == profile.zone.as_deref();
        match is_same {
            true => self.roster.hear_with(node, offer, profile, at),
            false => self.change_roster(at, |it| it.hear_with(node, offer, profile, at)).1,
        }
    }

    /// Returns whether this node's offer has changed. Its driver tells the others.
    pub fn change_offer(&mut self, now: Uptime, change: impl FnOnce(&mut Offer)) -> bool {
        let (old, node) = (self.offer.clone(), self.rules.node);
        change(&mut self.offer);
        if self.offer != old && self.parent.is_some() {
            self.project(now);
            self.recount();
        } else if self.offer != old && self.roster.placement().offer(&node).is_some() {
            self.hear(node, (self.offer.clone(), self.roster.profile(&node, now)), now);
        }
        self.offer != old
    }

    pub fn follow(&mut self, parent: Arc<Roster>, which: Following, now: Uptime) {
        self.parent = Some((parent, which));
        self.agenda.begin();
        self.project(now);
    }

    /// Notes what a member offers for an item, or that it keeps none of it. Returns whether that is news.
    pub fn hear_offer(&mut self, node: NodeId, offer: Option<Offer>, now: Uptime) -> bool {
        let offer = offer.filter(|it| {
            it.is_sound() && (self.offers.len() < ROSTER || self.offers.contains_key(&node))
        });
        let is_news = self.offers.get(&node) != offer.as_ref();
        if is_news {
            self.offers.remove(&node);
            self.offers.extend(offer.map(|it| (node, it)));
            self.project(now);
            self.agenda.gather(now);
            self.recount();
        }
        is_news
    }

    /// Those that have said that they keep some of an item.
    pub fn offerers(&self) -> impl Iterator<Item = NodeId> {
        self.offers.keys().copied()
    }

    pub(super) fn project(&mut self, now: Uptime) {
        let Some((parent, which)) = &self.parent else { return };
        let offer_of = |node: &NodeId, theirs: &Offer| {
            let said =
                if *node == self.rules.node { Some(&self.offer) } else { self.offers.get(node) };
            let offer = match (which, said) {
                (Following::All, Some(said)) => said.clone().with_weight(theirs.weight),
                // It may have no room even for the manifest.
                (Following::All, None) => {
                    Offer::default().with_weight(if theirs.is_full() { 0 } else { theirs.weight })
                }
                (Following::Seeders, said) => said.map(|it| {
                    it.clone().with_weight(if theirs.weight == 0 { 0 } else { it.weight })
                })?,
            };
            Some(self.weigh(node, offer))
        };
        let (roster, shares) = (parent.project(self.id, offer_of), self.shares());
        let old = std::mem::replace(&mut self.roster, roster);
        if (old.shape(), old.digest()) != (self.roster.shape(), self.roster.digest()) {
            self.note_roster(&shares, now);
        }
    }
}
