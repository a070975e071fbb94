//! Keeps the copies of one *collection* of *units*: a channel's slices, or an item's blocks.
//!
//! A keeper has no IO. It takes an [`Event`] and the time, and gives an [`Action`], whose outcome is the next
//! event. When it gives none, its driver waits for [`Keeper::deadline`]. Such a run of actions is a *round*:
//! the keeper asks who holds the units that are unsettled, has the copies proven that let it drop its
//! own, drops those, and fetches what it lacks. An old unit may be kept as shards in place of copies, by the same steps.

mod agenda;
mod bucket;
mod census;
mod chores;
mod coded;
mod members;
mod round;
mod rules;
mod stripe;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use agenda::Agenda;
pub use bucket::{Stowage, Stowing};
use census::Census;
pub use chores::{Chore, Task};
use coded::Coded;
pub use members::Following;
use round::Round;
pub use rules::{Pace, Plan, Replica, Rules, View};
use serde::{Deserialize, Serialize};
pub use stripe::{Holding, Stripe};

use super::{placement::Offer, roster::Roster, shards::Shard};
use crate::basics::{
    clock::Uptime,
    id::{ChannelId, NodeId},
};

/// What this node has of one unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unit {
    /// When a slice starts, or the number of a block.
    pub number: u64,
    /// Of all that it has, and of what this node holds of that, if anything.
    pub digest: u64,
    pub held: Option<u64>,
    /// What is held cannot be read just now.
    pub is_unreadable: bool,
    /// It may still grow, or is in use, so it is not dropped.
    pub is_open: bool,
    /// It is so new that another lane fetches it.
    pub is_live: bool,
    /// It does not wait for an owner that is away, unless that is planned.
    pub is_recent: bool,
    /// It stays even if others have all its copies.
    pub is_pinned: bool,
    /// Names its contents, once they are final. Only then can it become shards.
    pub generation: Option<u64>,
}

impl Unit {
    pub fn is_whole(&self) -> bool {
        self.held == Some(self.digest)
    }
}

/// What a member says that it holds of one unit: a copy, or one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub unit: u64,
    /// [`Unit::held`], for a copy.
    pub digest: u64,
    /// It is not about to drop that.
    pub keeping: bool,
    /// For a copy, if the member has a bucket.
    pub stowage: Option<Stowage>,
    /// The shard, and whether it has all of that.
    pub shard: Option<(Shard, bool)>,
}

impl Claim {
    /// Those of one unit, among some that are in order.
    pub fn of(claims: &[Self], unit: u64) -> impl Iterator<Item = &Self> {
        claims[claims.partition_point(|it| it.unit < unit)..]
            .iter()
            .take_while(move |it| it.unit == unit)
    }

    pub fn copy_of(claims: &[Self], unit: u64) -> Option<Self> {
        Self::of(claims, unit).find(|it| it.shard.is_none()).copied()
    }
}

/// The members that have answered a survey, each with its claims in order.
pub type Answers = Vec<(NodeId, Vec<Claim>)>;

/// How a holder has done when asked for a part of its copy that it could not know in advance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    Given,
    Failed,
    /// It did not answer, or could not be asked.
    Open,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job {
    pub unit: u64,
    pub pace: Pace,
    /// With none, it may be with a member that only others can reach.
    pub holders: Vec<NodeId>,
    /// Shards have video of it too.
    pub is_coded: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Ask these members for their claims.
    Survey {
        nodes: Vec<NodeId>,
        units: Range<u64>,
    },
    /// Have each of these prove its copy.
    Test {
        unit: u64,
        nodes: Vec<NodeId>,
    },
    /// Delete it, unless it has changed or has become this node's own again.
    Release(Unit),
    /// Fetch from the first on, for a few seconds. Unless it is hurried, that lasts until something has come.
    Pull {
        jobs: Vec<Job>,
        is_hurried: bool,
    },
    Shards(Chore),
}

#[derive(Clone, Debug)]
pub enum Event {
    /// The deadline has come, and these are the units from [`Keeper::first_due`] on.
    Due(Vec<Unit>),
    Surveyed(Answers),
    /// In the order in which the holders were named.
    Tested(Vec<Proof>),
    /// Whether anything was released, or has come.
    Moved(bool),
}

/// How well a unit is kept, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Safety {
    /// No whole copy is known.
    Lost,
    Short,
    /// It has the copies that the members which are there can give it.
    Placed,
    /// It would have no more with those back that are away.
    Safe,
}

pub struct Keeper {
    id: ChannelId,
    rules: Rules,
    roster: Roster,
    offer: Offer,
    /// For an item: the roster that its own follows, and what each member offers for the item.
    parent: Option<(Arc<Roster>, Following)>,
    offers: BTreeMap<NodeId, Offer>,
    owners: BTreeMap<u64, Box<[NodeId]>>,
    census: Census,
    /// The units that this node owns and does not copy, as their owner may come back.
    waiting: BTreeSet<u64>,
    agenda: Agenda,
    round: Option<Round>,
    coded: Coded,
    bucket: Option<bucket::Bucket>,
}

impl Keeper {
    /// Some units are counted again every `recount_ms`, as a holder may have lost one. `luck` is random.
    pub fn new(
        (node, id): (NodeId, ChannelId),
        replicas: u8,
        recount_ms: u64,
        (now, luck): (Uptime, u64),
    ) -> Self {
        let (offer, parent, offers, owners, waiting, round) = Default::default();
        Self {
            id,
            rules: Rules { node, replicas, leaving: false },
            roster: Roster::new(id),
            offer,
            parent,
            offers,
            owners,
            census: Census::new(luck),
            waiting,
            agenda: Agenda::new(now, recount_ms, luck),
            round,
            coded: Coded::default(),
            bucket: None,
        }
    }

    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// A node that is leaving makes do with fewer copies than `replicas`.
    pub fn set_rules(&mut self, replicas: u8, leaving: bool) {
        if (replicas, leaving) != (self.rules.replicas, self.rules.leaving) {
            self.rules = Rules { replicas, leaving, ..self.rules };
            self.replace();
        }
    }

    /// Notes that units from this one on may have changed.
    pub fn note_change(&mut self, from: u64) {
        self.agenda.note_change(from);
    }

    /// Has every unit counted again, as when a member is back that may have lost its disk.
    pub fn recount(&mut self) {
        self.agenda.recount(0..u64::MAX);
    }

    /// Forgets the units before this one, which have expired.
    pub fn forget(&mut self, units: &std::ops::Range<u64>) {
        self.owners.extract_if(units.clone(), |_, _| true).for_each(drop);
        self.waiting.extract_if(units.clone(), |_| true).for_each(drop);
        self.coded.forget(units);
        self.census.forget(units);
        self.agenda.forget(units);
    }

    /// When it next wants [`Event::Due`].
    pub fn deadline(&self) -> Uptime {
        self.agenda.deadline(self.census.next_test().map(|(at, ..)| at))
    }

    pub fn first_due(&self, now: Uptime) -> u64 {
        let tested = self.census.next_test().filter(|(at, ..)| *at <= now);
        self.agenda.first_due(now).min(tested.map_or(u64::MAX, |(.., unit)| unit))
    }

    pub fn waiting(&self) -> &BTreeSet<u64> {
        &self.waiting
    }

    /// What this node answers a survey with. With `keeps_all` it drops nothing, whoever owns it.
    pub fn claims(&mut self, units: impl IntoIterator<Item = Unit>, keeps_all: bool) -> Vec<Claim> {
        let mut claims = Vec::new();
        for it in units {
            if let Some(digest) = it.held.filter(|_| self.can_read(&it)) {
                let keeping = keeps_all || !self.rules.leaving && self.keeps_copy(&it);
                let (unit, stowage) = (it.number, self.stowage(it.number));
                claims.push(Claim { unit, digest, keeping, stowage, shard: None });
            }
            claims.extend(self.shard_claims(&it));
        }
        claims
    }

    /// Whether this node's copy is whole and within reach.
    pub fn has_copy(&self, unit: &Unit) -> bool {
        unit.is_whole() && self.can_read(unit)
    }

    /// Has one copy tested, of those that were counted.
    pub fn audit(&mut self, now: Uptime) {
        self.census.audit(None, now);
    }

    /// The others that hold all of a unit, unless nobody was asked since it last grew.
    pub fn holders(&self, unit: u64, digest: u64) -> Option<impl Iterator<Item = &NodeId>> {
        self.census.holders(unit, digest)
    }

    /// The whole copies of a unit on this node and on members that are there, as far as is known, or as many as
    /// its shards are worth.
    pub fn copies(&self, unit: &Unit) -> Option<usize> {
        let others = match self.holders(unit.number, unit.digest) {
            Some(nodes) => nodes.filter(|it| self.roster.placement().offer(it).is_some()).count(),
            None => self.roster.members().all(|(node, ..)| node == self.rules.node).then_some(0)?,
        };
        let is_there = |it: &NodeId| self.roster.placement().offer(it).is_some();
        Some((others + usize::from(self.has_copy(unit))).max(self.worth(unit, is_there)))
    }

    /// By the last count, of which only the members count that `is_there` names.
    pub fn safety(&mut self, unit: &Unit, is_there: impl Fn(&NodeId) -> bool) -> Safety {
        let owners = self.owners(unit.number).to_vec();
        let others = self.holders(unit.number, unit.digest).into_iter().flatten().copied();
        let others =
            others.filter(|it| self.roster.placement().offer(it).is_some() && is_there(it));
        let own = self.has_copy(unit).then_some(self.rules.node);
        let holders = Vec::from_iter(others.chain(own));
        let wanted = (owners.len() + self.roster.absent().count()).min(self.rules.replicas.into());
        let is_spread = self.roster.zones_of(holders.iter().copied())
            >= self.roster.zones_of(owners.iter().copied());
        let in_copies = match holders.len() {
            0 => Safety::Lost,
            copies if copies < owners.len() || !is_spread => Safety::Short,
            copies if copies < wanted => Safety::Placed,
            _ => Safety::Safe,
        };
        let stripe =
            self.stripe(unit, |it| self.roster.placement().offer(it).is_some() && is_there(it));
        in_copies.max(stripe.map_or(Safety::Lost, |it| it.safety()))
    }

    /// The copies that there can be with the recorders that there are.
    pub fn possible_copies(&self) -> usize {
        self.roster.recorders().count().clamp(1, self.rules.replicas.into())
    }

    /// The copies that their holders could not prove.
    pub fn unproven(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.census.unproven()
    }

    /// Whether a member has claimed several copies that it could not prove.
    pub fn is_discredited(&self, node: &NodeId) -> bool {
        self.census.is_discredited(node)
    }

    pub fn note_proof(&mut self, node: NodeId, unit: u64, proof: Proof, now: Uptime) {
        let is_member = self.roster.placement().offer(&node).is_some();
        if self.census.note_proof((node, unit), proof, is_member, now) {
            self.agenda.recount(unit..unit + 1);
        }
    }

    /// Counts the copies of some units by the answers to a survey, and says how each stands.
    pub fn count(&mut self, units: &[Unit], answers: &Answers) -> Vec<View> {
        let view = |unit: &Unit| {
            let own = [(self.rules.node, self.shard_claims(unit))];
            let shards = Holding::all(unit.number, answers.iter().chain(&own));
            let stowage = self.stowage(unit.number).filter(|_| self.keeps_copy(unit));
            let replicas = self.census.count(unit, answers, stowage, &shards);
            View { replicas, shards, worth: self.worth(unit, |_| true), ..self.view(unit) }
        };
        units.iter().map(view).collect()
    }

    /// A unit before anybody was asked.
    fn view(&mut self, unit: &Unit) -> View {
        View {
            unit: unit.number,
            owners: self.owners(unit.number).to_vec(),
            held: unit.held.is_some(),
            whole: unit.is_whole(),
            closed: !unit.is_open || self.rules.leaving,
            ..View::default()
        }
    }
}
