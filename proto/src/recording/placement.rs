//! Who records which slice. Every node works this out for itself, and all get the same answer.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::basics::{
    id::{self, ChannelId, NodeId},
    limits::DECLINED_SPANS,
};

/// Positions per recorder in the key space. With one, the busiest of ten recorders carries half
/// as much again as the mean. With this many, what is left is the luck of which slices exist.
const POSITIONS: usize = 256;

/// What a member offers to record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Offer {
    /// Its share, relative to the others'. 0 owns nothing: the member is handing over.
    pub weight: u16,
    /// Stretches of time for which it has no room, in order.
    declined: Vec<Range<u64>>,
}

impl Offer {
    /// The offer of a recorder with this quota: one unit per GiB, within bounds so that no
    /// recorder is left idle or swamps the rest. A recorder without a quota counts as 64 GiB.
    pub fn for_quota(quota_bytes: Option<u64>) -> Self {
        let weight = quota_bytes.map_or(64, |bytes| (bytes >> 30).clamp(16, 4096) as u16);
        Self { weight, declined: Vec::new() }
    }

    pub fn with_weight(mut self, weight: u16) -> Self {
        self.weight = weight;
        self
    }

    /// Whether the recorder has turned a slice down.
    pub fn declines(&self, slice_ms: u64) -> bool {
        self.declined.iter().any(|span| span.contains(&slice_ms))
    }

    /// Whether the recorder has turned any slice down.
    pub fn is_full(&self) -> bool {
        !self.declined.is_empty()
    }

    /// Turns a stretch down. Past the limit, the two closest stretches become one.
    pub fn decline(&mut self, span: Range<u64>) {
        self.declined.push(span);
        self.declined.sort_by_key(|span| span.start);
        loop {
            let gaps =
                self.declined.windows(2).map(|pair| pair[1].start.saturating_sub(pair[0].end));
            match gaps.zip(0..).min() {
                Some((gap, at)) if gap == 0 || self.declined.len() > DECLINED_SPANS => {
                    let next = self.declined.remove(at + 1);
                    self.declined[at].end = self.declined[at].end.max(next.end);
                }
                _ => return,
            }
        }
    }

    /// Takes back the refusal of a stretch.
    pub fn accept(&mut self, span: Range<u64>) {
        let around: Vec<_> =
            self.declined.extract_if(.., |it| it.start < span.end && span.start < it.end).collect();
        for old in around {
            let ends = [old.start..span.start, span.end..old.end];
            ends.into_iter().filter(|it| !it.is_empty()).for_each(|it| self.decline(it));
        }
    }

    /// Forgets the refusals that end by this time.
    pub fn accept_until(&mut self, time_ms: u64) {
        self.declined.retain(|span| span.end > time_ms);
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.declined.len() <= DECLINED_SPANS
    }
}

#[derive(Clone, Debug)]
struct Recorder {
    positions: Arc<[u64]>,
    offer: Offer,
    zone: Option<Arc<str>>,
}

/// The recorders of one channel, placed in the key space.
#[derive(Clone, Debug)]
pub struct Placement {
    channel: ChannelId,
    recorders: BTreeMap<NodeId, Recorder>,
}

impl Placement {
    /// A channel with no recorders.
    pub fn new(channel: ChannelId) -> Self {
        Self { channel, recorders: BTreeMap::new() }
    }

    /// The same recorders for another collection, each with the offer that it makes for that, if any.
    pub(super) fn project(
        &self,
        id: ChannelId,
        offer_of: impl Fn(&NodeId, &Offer) -> Option<Offer>,
    ) -> Self {
        let project = |(node, it): (&NodeId, &Recorder)| {
            Some((*node, Recorder { offer: offer_of(node, &it.offer)?, ..it.clone() }))
        };
        Self { channel: id, recorders: self.recorders.iter().filter_map(project).collect() }
    }

    /// Adds a recorder or changes its offer. Returns whether anything changed.
    pub fn set(&mut self, node: NodeId, offer: Offer) -> bool {
        if let Some(recorder) = self.recorders.get_mut(&node) {
            return std::mem::replace(&mut recorder.offer, offer) != recorder.offer;
        }
        let mut bytes = [0; POSITIONS * 8];
        blake3::Hasher::new().update(&node.0).finalize_xof().fill(&mut bytes);
        let mut positions: Vec<u64> = bytes.chunks(8).map(id::prefix).collect();
        positions.sort_unstable();
        self.recorders.insert(node, Recorder { positions: positions.into(), offer, zone: None });
        true
    }

    /// Puts a recorder in a zone, or in none. Returns whether anything changed.
    pub(crate) fn set_zone(&mut self, node: &NodeId, zone: Option<&str>) -> bool {
        let moving = self.recorders.get_mut(node).filter(|it| it.zone.as_deref() != zone);
        moving.map(|recorder| recorder.zone = zone.map(Arc::from)).is_some()
    }

    pub(super) fn zone(&self, node: &NodeId) -> Option<&str> {
        self.recorders.get(node)?.zone.as_deref()
    }

    /// Takes a recorder out. Only its slices get new owners.
    pub fn remove(&mut self, node: &NodeId) {
        self.recorders.remove(node);
    }

    /// A member's offer.
    pub fn offer(&self, node: &NodeId) -> Option<&Offer> {
        self.recorders.get(node).map(|recorder| &recorder.offer)
    }

    /// The `replicas` willing recorders closest to a slice's key, closest first.
    ///
    /// A recorder's distance is the XOR distance of its nearest position, divided by its weight.
    /// That distance is close to exponentially distributed, so shares follow weights.
    ///
    /// The closest of each zone come before the second closest of any, and so on. A recorder that is
    /// in no zone counts as a zone of its own.
    pub fn owners(&self, slice_ms: u64, replicas: u8) -> Vec<NodeId> {
        self.closest(slice_ms, replicas, self.recorders.iter())
    }

    /// As [`Self::owners`], of some recorders only. After a join, the old owners and the joiner
    /// are all that need comparing.
    pub fn owners_among(&self, slice_ms: u64, replicas: u8, nodes: &[NodeId]) -> Vec<NodeId> {
        self.closest(
            slice_ms,
            replicas,
            nodes.iter().filter_map(|it| self.recorders.get_key_value(it)),
        )
    }

    fn closest<'a>(
        &self,
        slice_ms: u64,
        replicas: u8,
        recorders: impl Iterator<Item = (&'a NodeId, &'a Recorder)>,
    ) -> Vec<NodeId> {
        let key = id::prefix(&self.channel.slice_key(slice_ms).0);
        let mut ranked: Vec<(u64, &NodeId, Option<&str>)> = recorders
            .filter(|(_, recorder)| recorder.offer.weight > 0 && !recorder.offer.declines(slice_ms))
            .map(|(node, it)| {
                (nearest(&it.positions, key) / u64::from(it.offer.weight), node, it.zone.as_deref())
            })
            .collect();
        if ranked.len() > replicas.into() && ranked.iter().all(|(.., zone)| zone.is_none()) {
            ranked.select_nth_unstable(replicas.into());
            ranked.truncate(replicas.into());
        }
        ranked.sort_unstable();
        let mut closer = BTreeMap::<&str, u32>::new();
        let tier = |(_, node, zone): (u64, &'a NodeId, Option<&'a str>)| {
            let count = zone.map(|zone| closer.entry(zone).or_default());
            (count.map_or(0, |count| std::mem::replace(count, *count + 1)), node)
        };
        let mut tiers: Vec<(u32, &NodeId)> = ranked.into_iter().map(tier).collect();
        tiers.sort_by_key(|(tier, _)| *tier);
        tiers.iter().take(replicas.into()).map(|(_, node)| **node).collect()
    }
}

/// The least XOR distance from `key` to any of the sorted positions.
fn nearest(mut positions: &[u64], key: u64) -> u64 {
    while let [first, .., last] = positions
        && first != last
    {
        let bit = 1 << (first ^ last).ilog2();
        let (clear, set) = positions.split_at(positions.partition_point(|at| at & bit == 0));
        positions = if key & bit == 0 { clear } else { set };
    }
    positions.first().map_or(u64::MAX, |position| position ^ key)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::{node, seeded};

    fn placement(nodes: Range<u64>) -> Placement {
        let mut placement = Placement::new(ChannelId([3; 32]));
        for number in nodes {
            placement.set(node(number), Offer::for_quota(None));
        }
        placement
    }

    proptest! {
        #![proptest_config(seeded(48))]

        #[test]
        fn nearest_agrees_with_a_full_search(mut all in prop::collection::vec(any::<u64>(), 1..50), key: u64) {
            all.sort_unstable();
            prop_assert_eq!(nearest(&all, key), all.iter().map(|at| at ^ key).min().unwrap());
        }

        /// Read backwards, this also says that a joiner takes only its own share.
        #[test]
        fn only_a_leavers_slices_move(first in 0..1000u64, count in 1..20u64, replicas in 1..5u8) {
            let (before, after) = (placement(first..first + count), placement(first + 1..first + count));
            for slice in (0..60).map(|i| i * 30_000) {
                let mut stayers = before.owners(slice, replicas);
                stayers.retain(|owner| *owner != node(first));
                let owners = after.owners(slice, replicas);
                prop_assert!(owners.starts_with(&stayers));
                let rivals = [&owners[..], &[node(first)]].concat();
                prop_assert_eq!(before.owners_among(slice, replicas, &rivals), before.owners(slice, replicas));
                prop_assert_eq!(owners.len() as u64, (count - 1).min(replicas.into()));
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(48))]

        #[test]
        fn copies_spread_over_the_zones_and_only_a_leavers_move(
            zones in prop::collection::vec(0..4u8, 2..12), replicas in 1..6u8,
        ) {
            let mut all = placement(0..zones.len() as u64);
            (0..).zip(&zones).for_each(|(at, it)| _ = all.set_zone(&node(at), Some(&it.to_string())));
            let mut fewer = all.clone();
            fewer.remove(&node(0));
            let zone = |it: &NodeId| zones[(0..).position(|at| node(at) == *it).unwrap()];
            for slice in (0..40).map(|i| i * 30_000) {
                let owners = all.owners(slice, replicas);
                let used = std::collections::BTreeSet::from_iter(owners.iter().map(zone)).len();
                let there = std::collections::BTreeSet::from_iter(&zones).len();
                prop_assert_eq!(used, there.min(replicas.into()));
                let after = fewer.owners(slice, replicas);
                prop_assert!(owners.iter().all(|it| *it == node(0) || after.contains(it)));
            }
        }
    }

    #[test]
    fn shares_follow_the_space_offered() {
        let mut placement = placement(0..6);
        placement.set(node(0), Offer::for_quota(Some(192 << 30)));
        let share = (0..8000).filter(|i| placement.owners(i * 30_000, 1) == [node(0)]).count();
        assert!((2600..3400).contains(&share), "3 parts in 8 expected, got {share} of 8000");
    }

    #[test]
    fn a_declined_slice_goes_to_the_next_closest() {
        let mut placement = placement(0..6);
        let ranked = placement.owners(60_000, 4);
        let mut offer = Offer::for_quota(None);
        offer.decline(60_000..90_000);
        placement.set(ranked[0], offer);
        assert_eq!(placement.owners(60_000, 3), ranked[1..]);
    }

    #[test]
    fn refusals_stay_bounded_and_none_is_forgotten() {
        let mut offer = Offer::default();
        (0..200).for_each(|i| offer.decline(i * i * 10..i * i * 10 + 5));
        assert!(offer.is_sound());
        assert!((0..200).all(|i| offer.declines(i * i * 10)));
    }
}
