//! What a round has lined up: the tests that let something go, and work on shards.

use super::{Action, Pace, Stripe};
use crate::{basics::id::NodeId, recording::shards::Shard, records::parity::Parity};

/// A shard for this node to make.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    pub unit: u64,
    pub generation: u64,
    pub parity: Parity,
    pub number: u8,
    pub pace: Pace,
    /// With none, this node is the first, and works the table out.
    pub stripe: Option<Stripe>,
    /// The members that have a whole copy, which this node may be among.
    pub copies: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chore {
    /// Have each of these holders prove its shard.
    Test(u64, Stripe),
    /// Make shards from the first on, for a few seconds.
    Make(Vec<Task>),
    /// Delete one of this node's.
    Discard(u64, Shard),
}

/// Some holders of a unit, and what goes if all give their proofs.
pub(super) struct Test {
    pub unit: u64,
    pub nodes: Vec<NodeId>,
    /// With none, their copies are tested.
    pub stripe: Option<Stripe>,
    pub surplus: Vec<Action>,
}

impl Test {
    pub(super) fn of_copies(unit: u64, nodes: Vec<NodeId>, surplus: Vec<Action>) -> Self {
        Self { unit, nodes, stripe: None, surplus }
    }

    pub(super) fn of_shards(unit: u64, stripe: Stripe, surplus: Vec<Action>) -> Self {
        Self {
            unit,
            nodes: stripe.holders.iter().map(|it| it.0).collect(),
            stripe: Some(stripe),
            surplus,
        }
    }

    pub(super) fn action(&self) -> Action {
        match self.stripe.clone() {
            Some(stripe) => Action::Shards(Chore::Test(self.unit, stripe)),
            None => Action::Test { unit: self.unit, nodes: self.nodes.clone() },
        }
    }
}
