//! The members that hold video of a channel, kept by heartbeat, and those that may come back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::placement::{Offer, Placement};
use crate::basics::{
    clock::Uptime,
    codec,
    id::{ChannelId, NodeId},
    limits::{MAINTENANCE_MS, ROSTER, ZONE_CHARS},
    text::Invalid,
};
use crate::records::parity::Parity;

/// How often a recorder says that it is there.
pub const HEARTBEAT_MS: u64 = 3_000;

/// How long a silent recorder keeps its slices, by default. Long enough for a restart, and short
/// enough to have its copies made again within half a minute.
pub const GRACE_MS: u64 = 15_000;

/// How long its old slices wait for it, by default. Long enough for a server to boot.
pub const SETTLE_MS: u64 = 600_000;

/// What a member says of itself besides its offer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// What may fail together with it.
    pub zone: Option<String>,
    /// For this much longer, its silence is planned.
    pub away_ms: u64,
}

/// Checks the name of a zone, which appears in other nodes' terminals and logs.
pub fn check_zone(name: &str) -> Result<(), Invalid> {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || "-_.:/ ".contains(c));
    (is_plain && name.trim() == name && (1..=ZONE_CHARS).contains(&name.chars().count()))
        .then_some(())
        .ok_or_else(|| {
            Invalid(format!(
                "a zone has 1 to {ZONE_CHARS} letters, digits and `-_.:/`, like `rack-1`"
            ))
        })
}

/// A recorder that is silent, and is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Absence {
    /// It said that it would be away.
    pub is_planned: bool,
    /// When the wait ends.
    pub until: Uptime,
}

/// What there are too few of, for a parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Misfit {
    Recorders,
    Zones,
}

/// What is remembered of a recorder, so that a node which restarts can wait for it too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acquaintance {
    /// Who.
    pub node: NodeId,
    weight: u16,
    zone: Option<String>,
}

/// Who is recording, and when each was last heard of.
#[derive(Clone, Debug)]
pub struct Roster {
    placement: Placement,
    heard: BTreeMap<NodeId, Uptime>,
    /// Each member's zone, and the end of its maintenance.
    profiles: BTreeMap<NodeId, (Option<String>, Uptime)>,
    absent: BTreeMap<NodeId, (Acquaintance, Absence)>,
    /// The placement with those back, while there are any.
    expected: Option<Placement>,
    revision: u64,
}

impl Roster {
    /// An empty roster.
    pub fn new(channel: ChannelId) -> Self {
        let (heard, profiles, absent, expected) = Default::default();
        Self { placement: Placement::new(channel), heard, profiles, absent, expected, revision: 0 }
    }

    /// The same members, zones and absences for another collection. Each has the offer that it makes for
    /// that, or is left out.
    pub(super) fn project(
        &self,
        id: ChannelId,
        offer_of: impl Fn(&NodeId, &Offer) -> Option<Offer>,
    ) -> Self {
        let mut roster = Self { placement: self.placement.project(id, &offer_of), ..self.clone() };
        roster.heard.retain(|node, _| roster.placement.offer(node).is_some());
        roster.absent.retain(|node, (known, _)| {
            known.weight = offer_of(node, &Offer::default().with_weight(known.weight))
                .map_or(0, |it| it.weight);
            known.weight > 0
        });
        roster.replace();
        roster
    }

    /// Grows with every change but that of when a member was last heard.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// A digest of who is there or waited for, with what weight and in which zone, and of who is full.
    pub fn shape(&self) -> u64 {
        let present =
            self.members().map(|(node, it, _)| (node, it.weight, it.is_full(), self.zone(&node)));
        let absent = self.absent().map(|(node, it)| (node, it.is_planned));
        codec::digest(&(Vec::from_iter(present), Vec::from_iter(absent)))
    }

    /// A digest of all that decides who owns what.
    pub fn digest(&self) -> u64 {
        codec::digest(&Vec::from_iter(
            self.members().map(|(node, offer, _)| (node, offer, self.zone(&node))),
        ))
    }

    /// The members that offer to record.
    pub fn recorders(&self) -> impl Iterator<Item = NodeId> {
        self.members().filter(|(_, offer, _)| offer.weight > 0).map(|(node, ..)| node)
    }

    /// Notes a heartbeat, or a peer's report of one. Returns whether placement changed.
    pub fn hear(&mut self, node: NodeId, offer: Offer, at: Uptime) -> bool {
        self.hear_with(node, offer, self.profile(&node, at), at)
    }

    /// The same, with the profile that the member has now.
    pub fn hear_with(
        &mut self,
        node: NodeId,
        offer: Offer,
        Profile { zone, away_ms }: Profile,
        at: Uptime,
    ) -> bool {
        let acceptable = match self.heard.get(&node) {
            Some(last) => at >= *last,
            None => self.heard.len() < ROSTER,
        };
        if !acceptable || !offer.is_sound() {
            return false;
        }
        self.heard.insert(node, at);
        let zone = zone.filter(|it| check_zone(it).is_ok());
        let until = Uptime(at.0.saturating_add(away_ms.min(MAINTENANCE_MS)));
        let old =
            self.profiles.insert(node, (zone.clone(), if away_ms > 0 { until } else { Uptime(0) }));
        self.absent.remove(&node);
        let has_changed =
            self.placement.set(node, offer) | (old.map(|(zone, _)| zone) != Some(zone));
        if has_changed {
            self.replace();
        }
        has_changed
    }

    /// Drops the members that were silent for the grace period, and returns them.
    pub fn expire(&mut self, now: Uptime, grace_ms: u64) -> Vec<NodeId> {
        self.expire_and_wait(now, grace_ms, 0)
    }

    /// The same, and waits for each recorder until it has been silent for `settle_ms`, or to the end
    /// of its maintenance.
    pub fn expire_and_wait(&mut self, now: Uptime, grace_ms: u64, settle_ms: u64) -> Vec<NodeId> {
        let gone: Vec<_> = self.heard.extract_if(.., |_, at| now.since(*at) > grace_ms).collect();
        for (node, at) in &gone {
            let known = self.acquaintance(node);
            let away_until = self.profiles.remove(node).map_or(Uptime(0), |(_, until)| until);
            let until = away_until.max(Uptime(at.0.saturating_add(settle_ms)));
            let absence = Absence { until, is_planned: away_until > now };
            let known = known.filter(|_| self.absent.len() < ROSTER);
            self.absent.extend(known.map(|it| (*node, (it, absence))));
            self.placement.remove(node);
        }
        let given_up = self.absent.extract_if(.., |_, (_, it)| it.until <= now).count();
        if gone.len() + given_up > 0 {
            self.replace();
        }
        gone.into_iter().map(|(node, _)| node).collect()
    }

    /// Waits until a time for recorders that were known before a restart.
    pub fn expect(&mut self, known: Vec<Acquaintance>, until: Uptime) {
        let silent = known.into_iter().filter(|it| !self.heard.contains_key(&it.node)).take(ROSTER);
        self.absent.extend(silent.map(|it| (it.node, (it, Absence { until, is_planned: false }))));
        self.replace();
    }

    /// Takes members off at once, and waits for none of those. Returns whether there was one.
    pub fn dismiss(&mut self, nodes: &[NodeId]) -> bool {
        for node in nodes {
            self.heard.remove(node);
            self.profiles.remove(node);
            self.absent.remove(node);
            self.placement.remove(node);
        }
        !nodes.is_empty() && {
            self.replace();
            true
        }
    }

    /// Waits for an absent recorder until a time at least, as for one that is away for maintenance.
    pub fn excuse(&mut self, node: &NodeId, until: Uptime) {
        if let Some((_, absence)) = self.absent.get_mut(node) {
            self.revision += u64::from(!absence.is_planned);
            *absence = Absence { is_planned: true, until: until.max(absence.until) };
        }
    }

    /// Works the placements out again.
    fn replace(&mut self) {
        self.revision += 1;
        for node in self.heard.keys() {
            let zone = self.profiles.get(node).and_then(|(zone, _)| zone.as_deref());
            self.placement.set_zone(node, zone);
        }
        self.expected = (!self.absent.is_empty()).then(|| self.placement.clone());
        let Some(expected) = &mut self.expected else { return };
        for (Acquaintance { node, weight, zone }, _) in self.absent.values() {
            expected.set(*node, Offer::default().with_weight(*weight));
            expected.set_zone(node, zone.as_deref());
        }
    }

    fn acquaintance(&self, node: &NodeId) -> Option<Acquaintance> {
        let weight = self.placement.offer(node).map(|it| it.weight).filter(|it| *it > 0)?;
        Some(Acquaintance { node: *node, weight, zone: self.zone(node).map(String::from) })
    }

    /// The recorders, and those that are waited for.
    pub fn acquaintances(&self) -> Vec<Acquaintance> {
        let present = self.heard.keys().filter_map(|node| self.acquaintance(node));
        let mut all: Vec<_> = present.chain(self.absent.values().map(|it| it.0.clone())).collect();
        all.sort_by_key(|it| it.node);
        all
    }

    /// Those that are waited for.
    pub fn absent(&self) -> impl Iterator<Item = (NodeId, Absence)> {
        self.absent.iter().map(|(node, (_, absence))| (*node, *absence))
    }

    /// If a recorder owns a slice only while others are away: the absence that matters most to it,
    /// which is one that is not planned, or else the first to end.
    pub fn stands_in(&self, node: &NodeId, slice_ms: u64, replicas: u8) -> Option<Absence> {
        let owners = self.expected.as_ref()?.owners(slice_ms, replicas);
        let absences = owners.iter().filter_map(|it| Some(self.absent.get(it)?.1));
        absences.min().filter(|_| !owners.contains(node))
    }

    /// Why the recorders, with those back that are waited for, cannot take a unit's shards. No zone may have
    /// more of them than can be spared.
    pub fn misfit(&self, unit: u64, parity: Parity) -> Option<Misfit> {
        let placement = self.expected.as_ref().unwrap_or(&self.placement);
        let owners = placement.owners(unit, parity.total());
        let zones = Vec::from_iter(owners.iter().filter_map(|it| placement.zone(it)));
        let is_crowded = |zone| zones.iter().filter(|it| *it == zone).count() > parity.spare.into();
        match owners.len() < parity.total().into() {
            true => Some(Misfit::Recorders),
            false => zones.iter().any(is_crowded).then_some(Misfit::Zones),
        }
    }

    /// A member's profile, as it would give it at a time.
    pub fn profile(&self, node: &NodeId, at: Uptime) -> Profile {
        let (zone, until) = self.profiles.get(node).cloned().unwrap_or((None, at));
        Profile { zone, away_ms: until.since(at) }
    }

    /// A member's zone.
    pub fn zone(&self, node: &NodeId) -> Option<&str> {
        self.profiles.get(node)?.0.as_deref()
    }

    /// In how many zones some members are. Each that is in none counts as one.
    pub fn zones_of(&self, nodes: impl IntoIterator<Item = NodeId>) -> usize {
        let zones = nodes.into_iter().map(|node| self.zone(&node).ok_or(node));
        std::collections::BTreeSet::from_iter(zones).len()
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
    use crate::basics::limits;
    use crate::fixtures::node;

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

    fn zoned(count: u64) -> Roster {
        let mut roster = Roster::new(ChannelId([0; 32]));
        for number in 0..count {
            let profile = Profile { zone: Some((number % 2).to_string()), away_ms: number * 1000 };
            roster.hear_with(node(number), Offer::for_quota(None), profile, Uptime(0));
        }
        roster
    }

    #[test]
    fn a_recorder_in_no_zone_leaves_the_zones_of_the_others_in_force() {
        let mut roster = zoned(6);
        roster.hear_with(node(0), Offer::for_quota(None), Profile::default(), Uptime(0));
        assert!((0..50).all(|at| roster.zones_of(roster.placement().owners(at * 30_000, 2)) == 2));
    }

    #[test]
    fn a_silent_recorder_is_waited_for_until_it_has_settled_or_its_maintenance_ends() {
        for (silent, until_ms, is_planned) in [(0, 3000, false), (5, 5000, true)] {
            let mut roster = zoned(6);
            let before = roster.placement().clone();
            for number in (0..6).filter(|it| *it != silent) {
                roster.hear(node(number), Offer::for_quota(None), Uptime(until_ms));
            }
            assert_eq!(roster.expire_and_wait(Uptime(2000), 1000, 3000), [node(silent)]);
            for slice_ms in (0..50).map(|at| at * 30_000) {
                for owner in roster.placement().owners(slice_ms, 2) {
                    let is_new = !before.owners(slice_ms, 2).contains(&owner);
                    let absence = is_new.then_some(Absence { until: Uptime(until_ms), is_planned });
                    assert_eq!(roster.stands_in(&owner, slice_ms, 2), absence);
                }
            }
            roster.expire_and_wait(Uptime(until_ms), 1000, 3000);
            assert_eq!(roster.absent().count(), 0);
        }
    }

    #[test]
    fn the_roster_is_bounded() {
        let mut roster = Roster::new(ChannelId([0; 32]));
        let taken =
            (0..1100).filter(|i| roster.hear(node(*i), Offer::default(), Uptime(0))).count();
        assert_eq!(taken, limits::ROSTER);
    }
}
