//! Grants, which are for one peer id, and revocations.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::basics::{
    codec,
    id::{ChannelId, NodeId},
    limits::TIME_MS,
    link::Link,
    signed::{PublicKey, Record, Signed},
    text::Invalid,
};

/// Leave for one peer, from a publisher or from whoever has an invitation's secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The peer.
    pub node: NodeId,
    /// It may record or seed, besides watching.
    pub may_record: bool,
    /// When it was given.
    pub issued_ms: u64,
    /// When it ends.
    pub expires_ms: u64,
}

impl Record for Grant {
    const KIND: &'static str = "hindcast grant";

    fn is_sound(&self) -> bool {
        self.issued_ms <= self.expires_ms && self.expires_ms <= TIME_MS
    }
}

/// Ends all that a peer was given up to some time, or an invitation and all that came by it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// The peer, or [`Invitation::holder`](super::Invitation::holder).
    pub node: NodeId,
    /// The time.
    pub at_ms: u64,
}

impl Record for Revocation {
    const KIND: &'static str = "hindcast revocation";

    fn is_sound(&self) -> bool {
        self.at_ms <= TIME_MS
    }
}

/// What `hindcast grant` writes, as one line of text. It is no secret: only its peer can use it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GrantFile {
    /// The channel or the item.
    pub id: ChannelId,
    /// Its public key.
    pub key: PublicKey,
    /// Its name or title.
    pub name: String,
    /// Multiaddresses of members, to find it by.
    pub addresses: Vec<String>,
    /// The grant.
    pub grant: Signed<Grant>,
}

const GRANT_PREFIX: &str = "hindcast-grant:";

impl GrantFile {
    /// Where to find what it is for.
    pub fn link(&self) -> Link {
        Link { addresses: self.addresses.clone(), ..Link::to(self.id) }
    }
}

impl fmt::Display for GrantFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{GRANT_PREFIX}{}", codec::encode_as_text(self))
    }
}

impl FromStr for GrantFile {
    type Err = Invalid;

    /// White space does not count.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid =
            |why: &str| Invalid(format!("{why}; the publisher makes one with `hindcast grant`"));
        let body =
            text.trim_start().strip_prefix(GRANT_PREFIX).ok_or(invalid("this is not a grant"))?;
        codec::decode_from_text::<Self>(body)
            .filter(|file| {
                file.grant.is_from(&file.key, &file.id) && !file.name.contains(char::is_control)
            })
            .ok_or(invalid("this grant is damaged"))
    }
}
