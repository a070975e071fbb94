//! Invitations, and the pass that a peer shows.

use serde::{Deserialize, Serialize};

use super::grant::Grant;
use crate::basics::{
    id::{ChannelId, NodeId},
    limits::{NAME_CHARS, TIME_MS},
    signed::{PublicKey, Record, Signed},
    text::one_line,
};

/// A publisher's invitation, narrowed to a line-up, a channel and a lesser right.
pub(super) const STEPS: usize = 4;

/// What a peer may do. Each right has those before it in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    /// List and play.
    Watch,
    /// Hold a share, count as a copy, and book.
    Record,
    /// Have a channel's key.
    Source,
}

impl Right {
    /// What links and users call it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Watch => "watch",
            Self::Record => "record",
            Self::Source => "source",
        }
    }
}

/// Why a peer is turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Refusal {
    /// It has shown no sound pass, or the node does not have the subject. A stranger cannot tell which.
    Stranger,
    /// Its pass ended at this time.
    Expired(u64),
    /// Its pass was revoked at this time.
    Revoked(u64),
    /// It has only this right.
    Lesser(Right),
}

/// Leave for whoever has the secret half of a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    pub guest: PublicKey,
    pub right: Right,
    /// What the publisher calls it. One that only narrows another has none.
    pub name: String,
    pub issued_ms: u64,
    pub expires_ms: u64,
}

impl Record for Invitation {
    const KIND: &'static str = "hindcast invitation";

    fn is_sound(&self) -> bool {
        self.name == one_line(&self.name, NAME_CHARS)
            && self.issued_ms <= self.expires_ms
            && self.expires_ms <= TIME_MS
    }
}

impl Invitation {
    /// What a [`Revocation`](super::Revocation) of it names.
    pub fn holder(&self) -> NodeId {
        NodeId(self.guest.0)
    }

    /// What users call it, if they do not use its name.
    pub fn id(&self) -> String {
        format!("{:.16}", self.holder())
    }
}

/// An invitation, and the subject that it is signed for.
pub(super) type Step = (ChannelId, Signed<Invitation>);

/// A chain of signatures from a subject's key to one peer id. It is no secret, as only that peer can use it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    /// The guest of each signs the next, and that of the last signs the grant. With none, the subject's key does.
    pub(super) steps: Vec<Step>,
    pub subject: ChannelId,
    pub grant: Signed<Grant>,
}

impl Pass {
    /// The pass of a grant that a subject's own key has signed.
    pub fn granted(subject: ChannelId, grant: Signed<Grant>) -> Self {
        Self { steps: Vec::new(), subject, grant }
    }

    /// The publisher's invitation that it goes back to, unless it is a grant.
    pub fn invitation(&self) -> Option<&Invitation> {
        self.steps.first().map(|(_, it)| &**it)
    }

    /// The subject whose key it goes back to.
    pub fn issuer(&self) -> ChannelId {
        self.steps.first().map_or(self.subject, |(id, _)| *id)
    }

    /// The least right in the chain.
    pub fn right(&self) -> Right {
        let invited = self.steps.iter().map(|(_, it)| it.right).min();
        if self.grant.may_record { invited.unwrap_or(Right::Record) } else { Right::Watch }
    }

    /// By the publisher's word, as a guest could give any time.
    pub fn issued_ms(&self) -> u64 {
        self.invitation().map_or(self.grant.issued_ms, |it| it.issued_ms)
    }

    /// The first end in the chain.
    pub fn expires_ms(&self) -> u64 {
        self.steps.iter().map(|(_, it)| it.expires_ms).fold(self.grant.expires_ms, u64::min)
    }

    /// The invitations and the peer, any of which can be revoked. The publisher's word comes first.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.steps.iter().map(|(_, it)| it.holder()).chain([self.grant.node])
    }
}
