//! The shards of one unit that members hold, and which each owner is to have.

use std::collections::{BTreeMap, BTreeSet};

use super::{Claim, Safety};
use crate::{
    basics::id::NodeId,
    recording::shards::{Code, Shard},
    records::parity::Parity,
};

/// A shard that a member claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holding {
    pub node: NodeId,
    pub shard: Shard,
    pub is_whole: bool,
    pub keeping: bool,
}

/// A member has so many shards of one unit at most: of the last layout or generation, and of the present one.
const CLAIMED: usize = 8;

impl Holding {
    pub fn all<'a>(
        unit: u64,
        answers: impl IntoIterator<Item = &'a (NodeId, Vec<Claim>)>,
    ) -> Vec<Self> {
        let of_member = |(node, claims): &'a (NodeId, Vec<Claim>)| {
            let holding = |claim: &Claim| {
                let (shard, is_whole) = claim.shard.filter(|it| it.0.is_sound())?;
                Some(Self { node: *node, shard, is_whole, keeping: claim.keeping })
            };
            Claim::of(claims, unit).filter_map(holding).take(CLAIMED)
        };
        answers.into_iter().flat_map(of_member).collect()
    }
}

/// The shards of one code: who has which number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stripe {
    pub code: Code,
    pub holders: Vec<(NodeId, u8)>,
}

impl Stripe {
    pub fn all<'a>(holdings: impl IntoIterator<Item = &'a Holding>) -> Vec<Self> {
        let mut all = BTreeMap::<Code, Vec<_>>::new();
        for Holding { node, shard, .. } in holdings {
            all.entry(shard.code).or_default().push((*node, shard.number));
        }
        all.into_iter().map(|(code, holders)| Self { code, holders }).collect()
    }

    pub fn numbers(&self) -> BTreeSet<u8> {
        self.holders.iter().map(|it| it.1).collect()
    }

    /// How many members would have to fail for it to be lost, as if it were so many copies.
    pub fn strength(&self) -> usize {
        let (numbers, data) = (self.numbers().len(), usize::from(self.code.parity.data));
        let nodes = BTreeSet::from_iter(self.holders.iter().map(|it| it.0)).len();
        if numbers < data { 0 } else { numbers.min(nodes).saturating_sub(data) + 1 }
    }

    /// Whether every shard is there, each on a member of its own.
    pub fn is_complete(&self) -> bool {
        self.strength() > self.code.parity.spare.into()
    }

    /// The copies that it counts as. One that lacks nothing has all that were asked for.
    pub fn worth(&self, replicas: u8) -> usize {
        self.strength().max(if self.is_complete() { replicas.into() } else { 0 })
    }

    pub(super) fn safety(&self) -> Safety {
        match self.strength() {
            0 => Safety::Lost,
            _ if self.is_complete() => Safety::Safe,
            _ => Safety::Short,
        }
    }
}

/// The number that each owner is to have. Each keeps one that it has, unless a closer owner keeps that. The rest go out
/// in order, parity first: the closest owners have the copies, and only parity takes all the video to make.
pub(super) fn assign(
    parity: Parity,
    owners: &[NodeId],
    holders: &[(NodeId, u8)],
) -> Vec<(NodeId, u8)> {
    let mut free = Vec::from_iter((parity.data..parity.total()).chain(0..parity.data));
    let mut take = |is_wanted: &dyn Fn(u8) -> bool| {
        free.iter().position(|it| is_wanted(*it)).map(|at| free.remove(at))
    };
    let kept = Vec::from_iter(owners.iter().map(|node| take(&|it| holders.contains(&(*node, it)))));
    let given =
        |(node, kept): (&NodeId, Option<u8>)| Some((*node, kept.or_else(|| take(&|_| true))?));
    owners.iter().zip(kept).filter_map(given).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn a_number_stays_with_its_holder_and_owners_that_finish_in_any_order_agree() {
        let (parity, owners) = (Parity { data: 3, spare: 2 }, [0, 1, 2, 3, 4].map(node));
        let first = assign(parity, &owners, &[]);
        assert_eq!(Vec::from_iter(first.iter().map(|it| it.1)), [3, 4, 0, 1, 2]);
        for done in 0..32 {
            let held = Vec::from_iter((0..5).filter(|at| done >> at & 1 == 1).map(|at| first[at]));
            assert_eq!(assign(parity, &owners, &held), first);
        }
        let after = assign(parity, &[9, 0, 1, 2, 3].map(node), &first);
        assert_eq!((after[0], &after[1..]), ((node(9), 2), &first[..4]));
        let twice = assign(parity, &owners, &[(node(1), 0), (node(2), 0)]);
        assert_eq!(BTreeSet::from_iter(twice.iter().map(|it| it.1)).len(), 5);
    }
}
