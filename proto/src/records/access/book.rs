//! What the members of a subject share about access to it, and the checks that rest on that.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    grant::Revocation,
    pass::{Invitation, Pass, Refusal, Right, STEPS},
};
use crate::basics::{
    id::{ChannelId, NodeId},
    latest::{Latest, Revision, Sealed},
    limits::{COVERS, GRANTS, REVOCATIONS, TIME_MS},
    signed::{PublicKey, Record, SecretKey, Signed},
};

/// What a subject is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    Channel,
    Item,
    Lineup,
    /// All that one node publishes.
    Publisher,
}

impl Kind {
    /// The id that follows from a key. A channel's takes its name too.
    pub fn id(self, key: &PublicKey) -> Option<ChannelId> {
        match self {
            Self::Channel => None,
            Self::Item => Some(ChannelId::of_item(key)),
            Self::Lineup => Some(ChannelId::of_lineup(key)),
            Self::Publisher => Some(ChannelId::of_publisher(key)),
        }
    }
}

/// A wider subject's word that another is a part of it. It is signed for the part's id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Consent {
    pub key: PublicKey,
    pub whole: Kind,
    pub part: Kind,
}

impl Record for Consent {
    const KIND: &'static str = "hindcast consent";

    fn is_sound(&self) -> bool {
        self.whole != Kind::Channel
    }
}

impl Signed<Consent> {
    /// The wider subject, if that has signed this for the part.
    pub fn whole_of(&self, part: &ChannelId) -> Option<ChannelId> {
        self.whole.id(&self.key).filter(|_| self.is_from(&self.key, part))
    }
}

/// A subject's word that the invitations and revocations of a wider one hold for it too. Both sign,
/// so that neither can be pulled into the other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Cover(Signed<Consent>);

impl Record for Cover {
    const KIND: &'static str = "hindcast cover";

    fn is_sound(&self) -> bool {
        self.0.is_sound()
    }
}

/// Whether anybody may watch. A subject that has no policy is closed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Policy {
    revision: u64,
    is_public: bool,
}

impl Record for Policy {
    const KIND: &'static str = "hindcast policy";

    fn is_sound(&self) -> bool {
        self.revision <= TIME_MS
    }
}

impl Revision for Signed<Policy> {
    type Place = ();

    fn place(&self) -> Self::Place {}

    fn rank(&self) -> impl Ord {
        (self.revision, !self.is_public)
    }
}

impl Revision for Signed<Cover> {
    type Place = Option<ChannelId>;

    fn place(&self) -> Self::Place {
        self.0.whole.id(&self.0.key)
    }

    fn rank(&self) -> impl Ord {}
}

impl Revision for Signed<Revocation> {
    type Place = NodeId;

    fn place(&self) -> Self::Place {
        self.node
    }

    fn rank(&self) -> impl Ord {
        self.at_ms
    }
}

/// Its place is its peer, and what that came by.
impl Revision for Pass {
    type Place = (NodeId, NodeId);

    fn place(&self) -> Self::Place {
        (self.grant.node, self.invitation().map_or(self.grant.node, Invitation::holder))
    }

    fn rank(&self) -> impl Ord {
        self.issued_ms()
    }
}

impl Sealed for Pass {
    fn seal(&self) -> u64 {
        self.grant.fingerprint()
    }
}

/// It keeps the latest record of each kind, so books merge to the same in any order. Passes to watch
/// are not in it, as there can be very many: viewers show their own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Book {
    pub id: ChannelId,
    pub key: PublicKey,
    policy: Latest<Signed<Policy>>,
    covers: Latest<Signed<Cover>>,
    /// Invitations that count though their guests cannot show the signature.
    vouched: BTreeMap<NodeId, Signed<Invitation>>,
    revoked: Latest<Signed<Revocation>>,
    passes: Latest<Pass>,
}

impl Book {
    pub fn new(id: ChannelId, key: PublicKey) -> Self {
        let (policy, covers, vouched, revoked, passes) = Default::default();
        Self { id, key, policy, covers, vouched, revoked, passes }
    }

    /// Equal books have equal digests.
    pub fn digest(&self) -> u64 {
        [self.policy.digest(), self.covers.digest(), self.revoked.digest(), self.passes.digest()]
            .into_iter()
            .chain(self.vouched.values().map(Signed::fingerprint))
            .fold(0, u64::wrapping_add)
    }

    /// Whether anybody may watch, if the publisher has said.
    pub fn is_public(&self) -> Option<bool> {
        self.policy.get(&()).map(|it| it.is_public)
    }

    pub fn set_public(&mut self, key: &SecretKey, is_public: bool, now_ms: u64) {
        let revision =
            self.policy.get(&()).map_or(0, |it| it.revision + 1).max(now_ms).min(TIME_MS);
        self.policy.put(key.sign(&self.id, Policy { revision, is_public }));
    }

    /// The wider subjects whose invitations hold here.
    pub fn covers(&self) -> impl Iterator<Item = (ChannelId, &Signed<Consent>)> {
        self.covers.iter().filter_map(|(id, it)| Some(((*id)?, &it.0)))
    }

    /// Makes this a part of a wider subject, given the keys of both. Returns whether there was room.
    pub fn cover(
        &mut self,
        (part, own): (Kind, &SecretKey),
        (whole, key): (Kind, &SecretKey),
    ) -> bool {
        let consent = key.sign(&self.id, Consent { key: key.public(), whole, part });
        consent.whole_of(&self.id).is_some()
            && self.covers.put_within(own.sign(&self.id, Cover(consent)), COVERS)
    }

    pub fn vouched(&self) -> impl Iterator<Item = &Invitation> {
        self.vouched.values().map(|it| &**it)
    }

    /// Lets an invitation count here. Other members take it over only if the subject's key has signed it.
    pub fn vouch(&mut self, invitation: Signed<Invitation>) {
        if self.vouched.len() < COVERS || self.vouched.contains_key(&invitation.holder()) {
            self.vouched.insert(invitation.holder(), invitation);
        }
    }

    /// When a peer or an invitation was last revoked.
    pub fn revoked_ms(&self, holder: &NodeId) -> Option<u64> {
        self.revoked.get(holder).map(|it| it.at_ms)
    }

    /// Takes a verified revocation. Returns whether there was room for it.
    pub fn revoke(&mut self, revocation: Signed<Revocation>) -> bool {
        self.revoked.put_within(revocation, REVOCATIONS)
    }

    pub fn passes(&self) -> impl Iterator<Item = &Pass> {
        self.passes.values()
    }

    pub fn passes_of(&self, node: NodeId) -> impl Iterator<Item = &Pass> {
        self.passes.range((node, NodeId([0; 32]))..=(node, NodeId([255; 32]))).map(|(_, it)| it)
    }

    /// Whether a pass is one to record, and later than what its peer has here.
    pub fn wants(&self, pass: &Pass) -> bool {
        pass.right() > Right::Watch && self.passes.is_news(pass)
    }

    /// Takes a verified pass, if it is wanted. A full book drops those that are revoked, and then the first to end.
    pub fn add(&mut self, pass: Pass) {
        if self.wants(&pass) {
            self.passes.put(pass);
        }
        if self.passes.len() > GRANTS {
            let order = |(place, it): (&(NodeId, NodeId), &Pass)| {
                (self.revocation(it).is_none(), it.expires_ms(), *place)
            };
            self.passes.iter().map(order).min().map(|(.., place)| self.passes.remove(&place));
        }
    }

    fn revocation(&self, pass: &Pass) -> Option<&Signed<Revocation>> {
        let mut all = pass.holders().filter_map(|it| self.revoked.get(&it));
        all.find(|it| it.at_ms >= pass.issued_ms())
    }

    /// Takes in the records of another book: if that is a peer's, only those that the subject's key has
    /// signed. Passes go by [`Lineage::is_sound`], as they can rest on other books.
    pub fn merge(&mut self, theirs: &Self, is_peers: bool) {
        let (key, id) = (self.key, self.id);
        self.policy.merge(&theirs.policy, 1, |it| !is_peers || it.is_from(&key, &id));
        self.revoked.merge(&theirs.revoked, REVOCATIONS, |it| !is_peers || it.is_from(&key, &id));
        self.covers.merge(&theirs.covers, COVERS, |it| {
            (!is_peers || it.is_from(&key, &id)) && it.0.whole_of(&id).is_some()
        });
        for it in theirs.vouched.values().take(COVERS) {
            if self.vouched.get(&it.holder()) != Some(it) && (!is_peers || it.is_from(&key, &id)) {
                self.vouch(it.clone());
            }
        }
    }
}

/// The book of a subject, and after it those of all that the subject is a part of.
pub struct Lineage(pub Vec<Arc<Book>>);

impl Lineage {
    fn book(&self, id: &ChannelId) -> Option<&Book> {
        self.0.iter().map(|it| &**it).find(|it| it.id == *id)
    }

    pub fn has(&self, id: &ChannelId) -> bool {
        self.book(id).is_some()
    }

    /// Whether a pass is for the first subject, and signed all the way from one of the keys.
    pub fn is_sound(&self, pass: &Pass) -> bool {
        let Some(root) = self.book(&pass.issuer()) else { return false };
        let is_vouched = pass.invitation().is_some_and(|it| root.vouched().any(|own| own == it));
        let signers = [root.key].into_iter().chain(pass.steps.iter().map(|(_, it)| it.guest));
        let mut steps = pass.steps.iter().zip(signers.clone()).skip(is_vouched.into());
        self.0[0].id == pass.subject
            && pass.steps.len() <= STEPS
            && steps.all(|((id, it), key)| self.has(id) && it.is_from(&key, id))
            && signers.last().is_some_and(|key| pass.grant.is_from(&key, &pass.subject))
    }

    /// What a sound pass allows.
    pub fn judge(&self, pass: &Pass, now_ms: u64) -> Result<Right, Refusal> {
        match self.0.iter().find_map(|book| book.revocation(pass)) {
            Some(revocation) => Err(Refusal::Revoked(revocation.at_ms)),
            None if now_ms >= pass.expires_ms() => Err(Refusal::Expired(pass.expires_ms())),
            None => Ok(pass.right()),
        }
    }

    /// The earliest time at which a new invitation or grant outranks every revocation.
    pub fn next_ms(&self) -> u64 {
        let all = self.0.iter().flat_map(|book| book.revoked.values());
        all.map(|it| it.at_ms + 1).max().unwrap_or(0)
    }

    /// What a peer that is turned away may know of the books: the revocations of its own passes, and
    /// that a subject which was public is so no more.
    pub fn evidence(&self, passes: &[Pass]) -> Vec<Book> {
        let excerpt = |book: &Arc<Book>| {
            let mut excerpt = Book::new(book.id, book.key);
            if book.id == self.0[0].id {
                excerpt.policy = book.policy.clone();
            }
            for revocation in passes.iter().filter_map(|it| book.revocation(it)) {
                excerpt.revoke(revocation.clone());
            }
            Some(excerpt).filter(|it| it.digest() != 0)
        };
        self.0.iter().filter_map(excerpt).collect()
    }
}
