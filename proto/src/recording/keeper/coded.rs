//! Keeps old units as shards. The rule is that for copies: a node makes its own part of the form that is wanted, and drops
//! anything else only when every part of that form is with its owner, is kept there and has been proven.

use std::collections::BTreeMap;

use super::{
    Action, Chore, Claim, Keeper, Pace, Stripe, Task, Unit, View, chores::Test, stripe::assign,
};
use crate::{
    basics::id::NodeId,
    recording::{
        roster::Misfit,
        shards::{Code, Shard},
    },
    records::parity::Parity,
};

/// A unit that is to have shards.
#[derive(Clone)]
struct Wish {
    generation: u64,
    parity: Parity,
    owners: Box<[NodeId]>,
    /// There are too few zones. Shards that exist are kept up, as copies of all might not fit, and no copy goes.
    is_crowded: bool,
}

#[derive(Default)]
pub(super) struct Coded {
    /// The parity, and the first unit that is too new for it.
    sharding: Option<(Parity, u64)>,
    places: BTreeMap<u64, (Box<[NodeId]>, Option<Misfit>)>,
    /// Grows whenever a unit may have got other owners, or another form.
    pub revision: u64,
    /// This node's shards, each with whether it is whole.
    own: BTreeMap<u64, Vec<(Shard, bool)>>,
}

impl Coded {
    pub(super) fn replace(&mut self) {
        self.places.clear();
        self.revision += 1;
    }

    pub(super) fn forget(&mut self, units: &std::ops::Range<u64>) {
        self.places.extract_if(units.clone(), |_, _| true).for_each(drop);
    }
}

impl Keeper {
    /// Has the units before one kept with a parity. Returns whether that is a change.
    pub fn set_sharding(&mut self, sharding: Option<(Parity, u64)>) -> bool {
        let old = std::mem::replace(&mut self.coded.sharding, sharding);
        match (old, sharding) {
            _ if old == sharding => return false,
            (Some((was, from)), Some((is, to))) if was == is && from < to => {
                self.agenda.recount(from..to)
            }
            _ => {
                self.replace();
                self.recount();
            }
        }
        true
    }

    /// Notes the shards that this node has of a unit.
    pub fn set_shards(&mut self, unit: u64, shards: Vec<(Shard, bool)>) {
        if self.shards(unit) != shards {
            self.coded.own.remove(&unit);
            self.coded.own.extend((!shards.is_empty()).then_some((unit, shards)));
            self.agenda.recount(unit..unit + 1);
        }
    }

    pub fn shards(&self, unit: u64) -> &[(Shard, bool)] {
        self.coded.own.get(&unit).map_or(&[], |it| it)
    }

    /// For a unit that is old enough: the owners of its shards, and why it cannot have those.
    pub fn place(&mut self, unit: u64) -> Option<(&[NodeId], Option<Misfit>)> {
        let (parity, _) = self.coded.sharding.filter(|(_, before)| unit < *before)?;
        let place = || {
            (
                self.roster.placement().owners(unit, parity.total()).into(),
                self.roster.misfit(unit, parity),
            )
        };
        let (owners, misfit) = self.coded.places.entry(unit).or_insert_with(place);
        Some((owners, *misfit))
    }

    fn wish(&mut self, unit: &Unit) -> Option<Wish> {
        let (generation, (parity, _)) = (unit.generation?, self.coded.sharding?);
        let (owners, misfit) =
            self.place(unit.number).filter(|it| it.1 != Some(Misfit::Recorders))?;
        Some(Wish { generation, parity, owners: owners.into(), is_crowded: misfit.is_some() })
    }

    /// Whether a unit's copies are to give way to shards.
    pub fn is_for_shards(&mut self, unit: &Unit) -> bool {
        self.wish(unit).is_some_and(|it| !it.is_crowded)
    }

    /// Whether this node's copy of a unit is one of those that are to stay.
    pub fn keeps_copy(&mut self, unit: &Unit) -> bool {
        self.owns(unit.number) && !self.is_for_shards(unit)
    }

    /// The shards that were last counted on some members, and that have failed no test.
    pub fn stripe(&self, unit: &Unit, counts: impl Fn(&NodeId) -> bool) -> Option<Stripe> {
        let mut stripe = self.census.stripe(unit)?.clone();
        stripe.holders.retain(|(node, _)| {
            *node == self.rules.node || counts(node) && self.census.is_trusted(node, unit.number)
        });
        Some(stripe)
    }

    /// The copies that those count as.
    pub fn worth(&self, unit: &Unit, counts: impl Fn(&NodeId) -> bool) -> usize {
        self.stripe(unit, counts).map_or(0, |it| it.worth(self.rules.replicas))
    }

    /// Whether shards have taken the place of a unit's copies, so that a missing copy is not made again.
    pub fn is_in_shards(&mut self, unit: &Unit) -> bool {
        let stripe = self.stripe(unit, |_| true).filter(|it| it.strength() > 0);
        stripe.is_some_and(|stripe| {
            self.wish(unit).is_some_and(|it| !it.is_crowded || it.parity == stripe.code.parity)
        })
    }

    /// The members that are to have a unit's shards.
    pub fn shard_owners(&mut self, unit: &Unit) -> Vec<NodeId> {
        self.wish(unit).map_or_else(Vec::new, |it| it.owners.into())
    }

    /// Whether this node is to have a shard of a unit, and has none.
    pub fn lacks_shard(&mut self, unit: &Unit) -> bool {
        let node = self.rules.node;
        self.wish(unit).is_some_and(|wish| {
            wish.owners.contains(&node)
                && (!wish.is_crowded || self.is_in_shards(unit))
                && !self
                    .shards(unit.number)
                    .iter()
                    .any(|(it, is_whole)| *is_whole && wish.fits(&it.code))
        })
    }

    pub(super) fn shard_claims(&mut self, unit: &Unit) -> Vec<Claim> {
        let (node, own) = (self.rules.node, self.shards(unit.number).to_vec());
        let wish = own.first().and_then(|_| self.wish(unit));
        let wish = wish.filter(|it| !self.rules.leaving && it.owners.contains(&node));
        let claim = |shard: (Shard, bool)| Claim {
            unit: unit.number,
            keeping: wish.as_ref().is_some_and(|it| it.fits(&shard.0.code)),
            shard: Some(shard),
            ..Claim::default()
        };
        own.into_iter().map(claim).collect()
    }

    /// Whether nobody has anything to do about a unit's shards, or `None` if it goes by its copies.
    pub(super) fn are_shards_settled(&mut self, unit: &Unit) -> Option<bool> {
        let own = self.shards(unit.number).len();
        let Some(wish) = self.wish(unit) else { return (own > 0).then_some(false) };
        if wish.is_crowded && !self.is_in_shards(unit) {
            return (own > 0).then_some(false);
        }
        let Some(stripe) = self.stripe(unit, |_| true) else { return Some(false) };
        let places = assign(wish.parity, &wish.owners, &stripe.holders);
        Some(
            wish.fits(&stripe.code)
                && self.census.is_tidy(unit)
                && places.iter().all(|it| stripe.holders.contains(it))
                && own == usize::from(wish.owners.contains(&self.rules.node))
                && (wish.is_crowded || unit.held.is_none() || unit.is_pinned),
        )
    }

    /// The shard that this node is to make of a unit, and the test after which it can drop something.
    pub(super) fn plan_shards(&mut self, unit: &Unit, view: &View) -> (Option<Task>, Option<Test>) {
        let Some(wish) = self.wish(unit) else { return (None, self.back_to_copies(unit, view)) };
        let (node, is_in_shards) = (self.rules.node, self.is_in_shards(unit));
        if wish.is_crowded && !is_in_shards {
            return (None, self.back_to_copies(unit, view));
        }
        let stripes = Stripe::all(view.shards.iter().filter(|it| wish.fits(&it.shard.code)));
        let stripe = stripes.into_iter().max_by_key(|it| it.numbers().len());
        let places =
            assign(wish.parity, &wish.owners, stripe.as_ref().map_or(&[], |it| &it.holders));
        let code = stripe.as_ref().map(|it| it.code);
        let holding = |&(node, number): &(NodeId, u8)| {
            let shard = Shard { code: code?, number };
            view.shards.iter().find(|it| (it.node, it.shard) == (node, shard) && it.is_whole)
        };
        let own = places.iter().find(|it| it.0 == node).copied();
        if let Some((_, number)) = own.filter(|it| holding(it).is_none()) {
            let others = self.holders(unit.number, unit.digest).into_iter().flatten().copied();
            let copies = Vec::from_iter(others.chain(self.has_copy(unit).then_some(node)));
            let may_begin =
                wish.owners.first() == Some(&node) && (copies.contains(&node) || is_in_shards);
            let absence = self.roster.stands_in(&node, unit.number, wish.parity.total());
            let pace = match (copies.len().max(view.worth), absence) {
                (..=1, _) => Pace::First,
                (_, Some(_)) => Pace::Wait,
                (_, None) => Pace::Steady,
            };
            let Wish { generation, parity, .. } = wish;
            let task = Task { unit: unit.number, generation, parity, number, pace, stripe, copies };
            return ((code.is_some() || may_begin).then_some(task), None);
        }
        let is_kept = |place: &(NodeId, u8)| {
            holding(place)
                .is_some_and(|it| it.keeping && self.census.is_trusted(&it.node, unit.number))
        };
        let Some(code) = code.filter(|_| {
            places.len() == usize::from(wish.parity.total()) && places.iter().all(is_kept)
        }) else {
            return (None, None);
        };
        let mut surplus = self.discards(unit, own.map(|(_, number)| Shard { code, number }));
        // Nobody makes a copy of what is in shards, so one that leaves cannot wait for zones enough.
        let is_spare =
            (!wish.is_crowded || self.rules.leaving) && view.held && view.closed && !unit.is_pinned;
        surplus.extend(is_spare.then_some(Action::Release(*unit)));
        (
            None,
            (!surplus.is_empty())
                .then(|| Test::of_shards(unit.number, Stripe { code, holders: places }, surplus)),
        )
    }

    fn discards(&self, unit: &Unit, kept: Option<Shard>) -> Vec<Action> {
        let others = self.shards(unit.number).iter().filter(|it| Some(it.0) != kept);
        others.map(|it| Action::Shards(Chore::Discard(unit.number, it.0))).collect()
    }

    /// Shards go once every owner has a whole copy.
    fn back_to_copies(&mut self, unit: &Unit, view: &View) -> Option<Test> {
        let (surplus, rules) = (self.discards(unit, None), self.rules);
        surplus.first()?;
        let holders = Vec::from_iter(self.holders(unit.number, unit.digest)?.copied());
        let is_kept = |node: &NodeId| match *node == rules.node {
            true => self.has_copy(unit),
            false => {
                holders.contains(node)
                    && view.replicas.iter().any(|it| it.node == *node && it.keeping)
            }
        };
        let others = view.owners.iter().copied().filter(|it| *it != rules.node).collect();
        // Where there are fewer recorders than copies, no more can be had.
        let enough = if rules.leaving {
            1
        } else {
            self.roster.acquaintances().len().clamp(1, rules.replicas.into())
        };
        (view.owners.len() >= enough && view.owners.iter().all(is_kept))
            .then(|| Test::of_copies(unit.number, others, surplus))
    }
}

impl Wish {
    fn fits(&self, code: &Code) -> bool {
        (code.generation, code.parity) == (self.generation, self.parity)
    }
}
