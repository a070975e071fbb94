//! Who was last found to hold each unit, and who could not prove that.

use std::collections::BTreeMap;

use super::{Answers, Claim, Holding, Proof, Replica, Stowage, Stripe, Unit};
use crate::basics::{clock::Uptime, id::NodeId};

/// A member that cannot prove this many copies that it claims is given no units by this node.
const DISCREDITING: usize = 3;
const UNPROVEN: usize = 4096;
/// A copy that has failed is tested again after this long.
const AGAIN_MS: u64 = 5000;
/// After a failure, so many more copies of that holder are tested, this far apart.
const PROBATION: (u32, u64) = (8, 250);

struct Count {
    digest: u64,
    /// The others that hold all of it.
    holders: Box<[NodeId]>,
    /// Some of those are about to drop it.
    has_spares: bool,
    /// A holder that has it in a bucket, where each audit would be paid for.
    stowed: Option<Box<NodeId>>,
    /// The strongest of its present generation.
    stripe: Option<Box<Stripe>>,
}

pub(super) struct Census {
    counts: BTreeMap<u64, Count>,
    /// When each was last tried, and whether its holder claims it all the same.
    unproven: BTreeMap<(NodeId, u64), (Uptime, bool)>,
    audit: Option<(Uptime, NodeId, u64)>,
    probation: u32,
    luck: u64,
}

impl Census {
    pub(super) fn new(luck: u64) -> Self {
        Self { counts: BTreeMap::new(), unproven: BTreeMap::new(), audit: None, probation: 0, luck }
    }

    /// A number below a bound, by the multiplier of Knuth's MMIX.
    pub(super) fn draw(&mut self, bound: usize) -> usize {
        self.luck = self.luck.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.luck >> 33) as usize % bound.max(1)
    }

    pub(super) fn forget(&mut self, units: &std::ops::Range<u64>) {
        self.counts.extract_if(units.clone(), |_, _| true).for_each(drop);
        self.unproven.retain(|(_, at), _| !units.contains(at));
    }

    pub(super) fn holders(&self, unit: u64, digest: u64) -> Option<impl Iterator<Item = &NodeId>> {
        let count = self.counts.get(&unit).filter(|it| it.digest == digest)?;
        Some(count.holders.iter().filter(move |it| !self.unproven.contains_key(&(**it, unit))))
    }

    /// With the shards that have failed a test.
    pub(super) fn stripe(&self, unit: &Unit) -> Option<&Stripe> {
        let stripe = self.counts.get(&unit.number)?.stripe.as_deref();
        stripe.filter(|it| Some(it.code.generation) == unit.generation)
    }

    pub(super) fn is_trusted(&self, node: &NodeId, unit: u64) -> bool {
        !self.is_unproven(&(*node, unit)) && !self.is_discredited(node)
    }

    pub(super) fn was_counted(&self, unit: u64) -> bool {
        self.counts.contains_key(&unit)
    }

    /// Whether the last count was of the unit as it is, and found nothing that is about to go.
    pub(super) fn is_tidy(&self, unit: &Unit) -> bool {
        self.counts.get(&unit.number).is_some_and(|it| it.digest == unit.digest && !it.has_spares)
    }

    /// Whether all these have been found to hold it, and no copy is about to go.
    pub(super) fn is_with<'a>(
        &self,
        unit: &Unit,
        mut nodes: impl Iterator<Item = &'a NodeId>,
    ) -> bool {
        let holds = |node| {
            self.holders(unit.number, unit.digest).is_some_and(|mut all| all.any(|it| it == node))
        };
        self.is_tidy(unit) && nodes.all(holds)
    }

    /// What the members that have answered hold of a unit. A copy that has failed a test is not whole.
    /// Nor is one in a bucket that another is kept in, such as this node's `own`.
    pub(super) fn count(
        &mut self,
        unit: &Unit,
        answers: &Answers,
        own: Option<Stowage>,
        shards: &[Holding],
    ) -> Vec<Replica> {
        let (mut buckets, mut stowed) = (Vec::from_iter(own.filter(|it| it.is_there)), None);
        let (mut replicas, mut holders, mut has_spares) = (Vec::new(), Vec::new(), false);
        for (node, claims) in answers {
            let claim = Claim::copy_of(claims, unit.number);
            // Where a part is lost for good, an owner that has all the rest has enough.
            let is_enough =
                claim.is_some_and(|it| it.digest == unit.digest || Some(it.digest) == unit.held);
            let key = (*node, unit.number);
            let has_shard = || shards.iter().any(|it| it.node == *node && it.is_whole);
            match self.unproven.get_mut(&key) {
                Some((_, is_claimed)) if is_enough || has_shard() => *is_claimed = true,
                // It has noticed, and is counted again once it has fetched what it lost.
                _ => drop(self.unproven.remove(&key)),
            }
            let Some(claim) = claim else { continue };
            let bucket = claim.stowage.filter(|it| it.is_there && claim.keeping);
            let whole = is_enough
                && self.is_trusted(node, unit.number)
                && bucket.is_none_or(|it| !buckets.contains(&it));
            buckets.extend(bucket);
            stowed = stowed.or(bucket.map(|_| Box::new(*node)));
            if whole && claim.digest == unit.digest {
                holders.push(*node);
                has_spares |= !claim.keeping;
            }
            replicas.push(Replica { node: *node, whole, keeping: claim.keeping });
        }
        let stripe = Stripe::all(shards.iter().filter(|it| it.is_whole)).into_iter();
        let stripe = stripe.filter(|it| Some(it.code.generation) == unit.generation);
        let stripe = stripe.max_by_key(|it| (it.is_complete(), it.strength())).map(Box::new);
        has_spares |= shards.iter().any(|it| !it.keeping);
        self.counts.insert(
            unit.number,
            Count { digest: unit.digest, holders: holders.into(), has_spares, stowed, stripe },
        );
        replicas
    }

    pub(super) fn unproven(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.unproven.keys().copied()
    }

    pub(super) fn is_discredited(&self, node: &NodeId) -> bool {
        let failures = self.unproven.range((*node, 0)..=(*node, u64::MAX));
        failures.filter(|(_, (_, is_claimed))| *is_claimed).nth(DISCREDITING - 1).is_some()
    }

    /// Chooses a copy to test: any holder's, or a suspect's.
    pub(super) fn audit(&mut self, suspect: Option<NodeId>, at: Uptime) {
        let (skipped, turn) = (self.draw(self.counts.len()), self.draw(usize::MAX));
        let copy = |(unit, count): (&u64, &Count)| {
            let copies = count.holders.iter().filter(|it| count.stowed.as_deref() != Some(it));
            let shards = count.stripe.iter().flat_map(|it| &it.holders).map(|(node, _)| node);
            let all = Vec::from_iter(copies.chain(shards).copied());
            let node = suspect.or_else(|| all.get(turn % all.len().max(1)).copied())?;
            (all.contains(&node) && !self.unproven.contains_key(&(node, *unit)))
                .then_some((at, node, *unit))
        };
        self.audit = self.counts.iter().skip(skipped).chain(&self.counts).find_map(copy);
    }

    pub(super) fn next_test(&self) -> Option<(Uptime, NodeId, u64)> {
        let again = self
            .unproven
            .iter()
            .map(|((node, unit), (at, _))| (Uptime(at.0 + AGAIN_MS), *node, *unit));
        again.chain(self.audit).min()
    }

    /// Gives up a test that makes no sense any more.
    pub(super) fn skip_test(&mut self, key: (NodeId, u64)) {
        self.audit.take_if(|(_, node, unit)| (*node, *unit) == key);
        self.unproven.remove(&key);
    }

    pub(super) fn is_unproven(&self, key: &(NodeId, u64)) -> bool {
        self.unproven.contains_key(key)
    }

    /// Returns whether the copy counts otherwise than it did, or has failed again.
    pub(super) fn note_proof(
        &mut self,
        key: (NodeId, u64),
        proof: Proof,
        is_member: bool,
        now: Uptime,
    ) -> bool {
        let was_audit = self.audit.take_if(|(_, node, unit)| (*node, *unit) == key).is_some();
        let old = self.unproven.remove(&key);
        let is_doubted =
            proof == Proof::Failed || proof == Proof::Open && old.is_some() && is_member;
        if is_doubted && self.unproven.len() < UNPROVEN {
            self.unproven.insert(key, (now, old.is_some_and(|it| it.1)));
        }
        let is_first = is_doubted && old.is_none();
        if is_first || was_audit && self.probation > 0 {
            self.probation = if is_first { PROBATION.0 } else { self.probation - 1 };
            self.audit(Some(key.0), Uptime(now.0 + PROBATION.1));
        }
        old.is_some() != is_doubted || proof == Proof::Failed
    }
}
