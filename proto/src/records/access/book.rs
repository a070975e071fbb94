//! The grants to record, and the revocations, that all members of a channel or an item share.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Grant, Refusal, Revocation};
use crate::basics::{
    id::{ChannelId, NodeId},
    limits::{GRANTS, REVOCATIONS},
    signed::{PublicKey, Signed},
};

/// It keeps the latest record of each kind for each peer, so books merge to the same in any order.
/// Grants to watch are not in it, as there can be very many: viewers show their own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Book {
    recorders: BTreeMap<NodeId, Signed<Grant>>,
    revoked: BTreeMap<NodeId, Signed<Revocation>>,
}

impl Book {
    /// Equal books have equal digests.
    pub fn digest(&self) -> u64 {
        let grants = self.recorders.values().map(Signed::fingerprint);
        grants.chain(self.revoked.values().map(Signed::fingerprint)).fold(0, u64::wrapping_add)
    }

    /// Takes a verified grant to record. Returns whether the book now has it, and did not before.
    pub fn add_grant(&mut self, grant: Signed<Grant>) -> bool {
        let (node, order) = (grant.node, |it: &Signed<Grant>| (it.issued_ms, it.fingerprint()));
        if !grant.may_record
            || self.recorders.get(&node).is_some_and(|old| order(old) >= order(&grant))
        {
            return false;
        }
        self.recorders.insert(node, grant);
        if self.recorders.len() > GRANTS {
            let first_to_end = self.recorders.values().map(|it| (it.expires_ms, it.node)).min();
            first_to_end.map(|(_, node)| self.recorders.remove(&node));
        }
        self.recorders.contains_key(&node)
    }

    /// Takes a verified revocation. Returns whether it was news, and there was room for it.
    pub fn add_revocation(&mut self, revocation: Signed<Revocation>) -> bool {
        let is_taken = match self.revoked.get(&revocation.node) {
            Some(old) => old.at_ms < revocation.at_ms,
            None => self.revoked.len() < REVOCATIONS,
        };
        is_taken && {
            self.revoked.insert(revocation.node, revocation);
            true
        }
    }

    /// Takes in a verified book. Returns whether it had any news.
    pub fn merge(&mut self, other: Self) -> bool {
        let grants = other.recorders.into_values().filter(|it| self.add_grant(it.clone())).count();
        grants + other.revoked.into_values().filter(|it| self.add_revocation(it.clone())).count()
            > 0
    }

    /// Whether all that is here and not in `known` is signed by the key of a channel or an item.
    pub fn is_from(&self, key: &PublicKey, id: &ChannelId, known: &Self) -> bool {
        self.recorders
            .iter()
            .all(|(node, it)| known.recorders.get(node) == Some(it) || it.is_from(key, id))
            && self
                .revoked
                .iter()
                .all(|(node, it)| known.revoked.get(node) == Some(it) || it.is_from(key, id))
    }

    /// The earliest time at which a new grant or revocation outranks all that a peer has here.
    pub fn next_ms(&self, node: &NodeId) -> u64 {
        let granted = self.recorders.get(node).map(|it| it.issued_ms);
        granted.max(self.revoked.get(node).map(|it| it.at_ms)).map_or(0, |latest| latest + 1)
    }

    /// When a peer's grant to record ends, if it has one.
    pub fn expiry(&self, node: &NodeId) -> Option<u64> {
        self.recorders.get(node).map(|it| it.expires_ms)
    }

    /// Whether the publisher has said anything of a peer as a recorder.
    pub fn knows(&self, node: &NodeId) -> bool {
        self.next_ms(node) > 0
    }

    /// Checks a grant that a peer shows.
    pub fn check_shown(
        &self,
        (key, id): (&PublicKey, &ChannelId),
        node: &NodeId,
        grant: &Signed<Grant>,
        now_ms: u64,
    ) -> Result<(), Refusal> {
        match () {
            () if !grant.is_from(key, id) => Err(Refusal::Forged),
            () if grant.node != *node => Err(Refusal::OtherPeer),
            () => self.check(grant, now_ms),
        }
    }

    /// Whether a peer may watch, by its grant here or by a verified one that it has shown.
    pub fn may_watch(
        &self,
        node: &NodeId,
        shown: Option<&Grant>,
        now_ms: u64,
    ) -> Result<(), Refusal> {
        self.may_record(node, now_ms)
            .or_else(|refusal| shown.map_or(Err(refusal), |it| self.check(it, now_ms)))
    }

    /// Whether a peer may record.
    pub fn may_record(&self, node: &NodeId, now_ms: u64) -> Result<(), Refusal> {
        self.check(self.recorders.get(node).ok_or(Refusal::NoGrant)?, now_ms)
    }

    fn check(&self, grant: &Grant, now_ms: u64) -> Result<(), Refusal> {
        match self.revoked.get(&grant.node).filter(|it| it.at_ms >= grant.issued_ms) {
            Some(revocation) => Err(Refusal::Revoked(revocation.clone())),
            None if now_ms >= grant.expires_ms => Err(Refusal::Expired(grant.expires_ms)),
            None => Ok(()),
        }
    }
}
