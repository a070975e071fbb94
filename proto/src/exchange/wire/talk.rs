//! What a node says to a peer unasked.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    basics::{
        id::{ChannelId, NodeId},
        signed::{PublicKey, Record, SecretKey, Signed},
    },
    recording::{placement::Offer, roster::Profile},
    records::{
        access::Pass,
        header::{Header, Pulse},
    },
};

/// News for all members of a channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// A new live segment.
    Header(Signed<Header>),
    /// The source is there.
    Pulse(Signed<Pulse>),

    /// The author has imported video, changed the settings or made a ruling; compare timelines with it.
    Changed,
}

/// A notice on its way from member to member, signed with its author's node key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rumour {
    pub author: NodeId,
    /// Tells it from an earlier one that says the same.
    pub serial: u64,
    pub notice: Notice,
}

impl Record for Rumour {
    const KIND: &'static str = "hindcast rumour";

    fn is_sound(&self) -> bool {
        true
    }
}

impl Rumour {
    /// The key is that of the node.
    pub fn sign(key: &SecretKey, channel: &ChannelId, serial: u64, notice: Notice) -> Signed<Self> {
        key.sign(channel, Self { author: NodeId(key.public().0), serial, notice })
    }
}

impl Signed<Rumour> {
    pub fn is_authentic(&self, channel: &ChannelId) -> bool {
        self.is_from(&PublicKey(self.author.0), channel)
    }
}

/// What a node says to a peer every few seconds, for all that the two share.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beat {
    pub profile: Profile,
    /// Its disk has failed for too long to be waited for.
    pub is_disabled: bool,
    /// Of the channels that both have joined, summed by the first six bits of their ids.
    pub digests: BTreeMap<u8, u64>,
}

/// What follows [`Talk`](super::ask::Talk).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Remark {
    Beat(Beat),
    Word(ChannelId, Word),
}

/// What one member of a channel says to another. None goes to a peer that may not watch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Word {
    /// I am a member. It is said again when any of this changes.
    Here {
        /// I have not heard that you are one, so answer.
        is_asking: bool,
        /// I have [chosen](crate::exchange::mesh::Mesh) you.
        has_chosen: bool,
        /// Of my books.
        digest: u64,
        passes: Vec<Pass>,
        /// I have joined it, so my beats have its digest.
        is_joined: bool,
        /// If I am on its roster. That holds for as long as my beats come.
        offer: Option<(Offer, Profile)>,
        /// If I am a source of it: my place among those. The lowest brings the feed.
        seniority: Option<u64>,
    },
    /// I am a member no more.
    Gone,
    News(Box<Signed<Rumour>>),
}
