//! Copies in buckets. A bucket can fail as a whole, so it takes one copy of a unit, however many owners use it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Answers, Claim, Keeper, Unit};

/// A member's bucket, and whether its copy of a unit is in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stowage {
    pub bucket: u64,
    pub is_there: bool,
}

/// Where this node's copy belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stowing {
    Bucket,
    Disk,
    /// Where it is, until more is known.
    Open,
}

#[derive(PartialEq)]
pub(super) struct Bucket {
    id: u64,
    is_working: bool,
    units: BTreeSet<u64>,
}

impl Keeper {
    /// Notes which bucket this node has, whether that answers, and the units that are in it.
    pub fn set_bucket(&mut self, id: u64, is_working: bool, units: BTreeSet<u64>) {
        self.bucket = Some(Bucket { id, is_working, units });
    }

    pub fn stowage(&self, unit: u64) -> Option<Stowage> {
        self.bucket.as_ref().map(|it| Stowage { bucket: it.id, is_there: it.units.contains(&unit) })
    }

    pub(super) fn can_read(&self, unit: &Unit) -> bool {
        let is_cut_off = |it: &Bucket| !it.is_working && it.units.contains(&unit.number);
        !unit.is_unreadable && !self.bucket.as_ref().is_some_and(is_cut_off)
    }

    /// By the answers of a unit's other owners. The copy that is in the bucket stays there, and among equals the
    /// closest owner's goes.
    pub fn stowing(&mut self, unit: &Unit, answers: &Answers) -> Stowing {
        let (node, owners) = (self.rules.node, self.owners(unit.number).to_vec());
        let Some(own) = self.stowage(unit.number) else { return Stowing::Open };
        // One that takes no share, such as an item's publisher, comes last.
        let rank = owners.iter().position(|it| *it == node).unwrap_or(owners.len());
        let mut stowing = match unit.is_whole() && (self.keeps_copy(unit) || unit.is_pinned) {
            true => Stowing::Bucket,
            false => Stowing::Open,
        };
        for (place, owner) in owners.iter().enumerate().filter(|it| *it.1 != node) {
            let claims = answers.iter().find(|it| it.0 == *owner);
            match claims.and_then(|it| Claim::copy_of(&it.1, unit.number)).map(|it| it.stowage) {
                None => stowing = Stowing::Open,
                Some(Some(other))
                    if other.bucket == own.bucket
                        && (other.is_there, rank) > (own.is_there, place) =>
                {
                    return Stowing::Disk;
                }
                Some(_) => {}
            }
        }
        stowing
    }
}
