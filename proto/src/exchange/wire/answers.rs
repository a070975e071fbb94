//! What answers are made of.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    basics::{id::NodeId, signed::Signed},
    exchange::transfer::Siblings,
    recording::{
        bookings::{Note, Slot},
        placement::Offer,
        roster::Profile,
        rulings::Rulings,
    },
    records::{
        access::Book, channel::Descriptor, episodes::Episodes, guide::Guide, header::Terms,
        lineup::Station, supply::Supply,
    },
    vod::swarm::Have,
};

/// A range of a segment or a piece.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    /// What proves it. All of a segment needs none.
    pub siblings: Siblings,
    /// How long it took to read, which says nothing of the link.
    pub held_ms: u32,
    /// The link has more urgent video to carry, so the asker is to ask for less if it sees a queue.
    pub give_way: bool,
    /// It follows the encoded message on the stream, to spare a copy.
    #[serde(skip)]
    pub video: Bytes,
}

/// What members keep of a channel besides its video.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Papers {
    pub guide: Option<Signed<Guide>>,
    pub episodes: Option<Signed<Episodes>>,
    pub station: Option<Signed<Station>>,
    pub supply: Option<Signed<Supply>>,
    /// Pages of the diary that differ.
    pub notes: Vec<Signed<Note>>,
    /// The first page for which there was no room.
    pub next_page: Option<usize>,
    /// The digest of the diary that the answerer has on disk.
    pub stored: u64,
    /// The recordings that the answerer is making just now.
    pub making: Vec<Slot>,
}

/// A member's clocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// Its machine's time.
    pub system_ms: u64,
    /// Its idea of the channel's time.
    pub channel_ms: u64,
    /// If that is more than a guess: the number of the last correction that it follows, or 0.
    pub epoch: Option<u64>,
    /// Its rulings, unless the asker has the same.
    pub rulings: Option<Rulings>,
    /// It has met two running nodes with the asker's identity.
    pub sees_twin: bool,
}

/// A peer's part in an item's swarm.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// Its pieces.
    pub have: Have,
    /// Who has given it how many bytes of late.
    pub givers: Vec<(NodeId, u32)>,
    /// Others in the swarm, each with a binary multiaddress. Most messages name none.
    pub peers: Vec<(NodeId, Bytes)>,
}

/// A channel that a peer has joined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// The channel.
    pub descriptor: Signed<Descriptor>,
    /// Whether anybody may watch it.
    pub is_public: bool,
    /// Whether its feed is arriving.
    pub live: bool,
    pub terms: Option<Terms>,
    /// From the start of its oldest segment to the end of its newest.
    pub recorded: Option<Range<u64>>,
}

/// What a member knows of a channel besides its timeline.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// The channel.
    pub listing: Listing,
    /// The time on the channel's clock.
    pub now_ms: u64,
    /// Whether any slice has a summary. If none has, the asker spares itself comparing those.
    pub has_summaries: bool,
    /// The digest of its rulings, which the asker needs before the timeline.
    pub rulings: u64,
    /// Whether the channel has cues for breaks. If not, the asker spares itself asking for those.
    pub has_splices: bool,
    /// The node that last led as source.
    pub source: Option<NodeId>,
    /// The roster.
    pub members: Vec<Member>,
    /// Its book and those of all that it is a part of, unless the asker has the same.
    pub books: Vec<Book>,
}

/// One line of a roster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Who.
    pub node: NodeId,
    /// Its last heartbeat.
    pub heartbeat: Heartbeat,
    /// How long ago that was.
    pub age_ms: u32,
}

/// What a member was last heard to say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// What it offers.
    pub offer: Offer,
    pub profile: Profile,
    /// Its binary multiaddresses.
    pub addresses: Vec<Bytes>,
}
