//! What nodes say to each other. `docs/formats.md` describes the framing.
//!
//! Variants and fields are encoded by position, so any change here is a new [`PROTOCOL`].

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    live::{Mark, Part},
    transfer::{Siblings, Urgency},
};
use crate::{
    basics::{
        id::{ChannelId, DhtKey, NodeId},
        signed::{PublicKey, Record, SecretKey, Signed},
    },
    recording::{
        bookings::{Note, Slot},
        placement::Offer,
        roster::Profile,
        rulings::Rulings,
    },
    records::{
        access::{Book, Consent, Pass, Refusal, Right},
        channel::Descriptor,
        episodes::Episodes,
        guide::Guide,
        header::{Header, Pulse},
        ledger::Outline,
        lineup::{Lineup, Station},
        timeline::{Difference, Digest},
    },
    vod::{
        catalogue::Entry,
        item::{Card, ItemId, Piece},
        swarm::Have,
    },
};

/// The libp2p protocol of [`Ask`] and [`Response`]. A node also names it when it identifies itself.
pub const PROTOCOL: &str = "/hindcast/2";
/// The libp2p protocol of the DHT.
pub const DHT_PROTOCOL: &str = "/hindcast/kad/2";

/// A request, and the passes that its asker has not yet shown for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask<R = Request>(pub R, pub Vec<Pass>);

/// A question to one peer. None makes the peer store video. A *digest* in one is that of the asker's
/// books, and the answer has the books only if they differ.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Which of the channels that you have joined may I watch?
    Channels,
    /// What is this channel, and who records it? With a digest.
    Hello(ChannelId, u64),
    /// How does your timeline differ from mine?
    Compare {
        /// The channel.
        channel: ChannelId,
        /// Headers that start within this span count.
        span: Range<u64>,
        /// The asker's digest of them.
        digest: Digest,
    },
    /// Which slices do you hold?
    Holdings {
        /// The channel.
        channel: ChannelId,
        /// Slices that start within this span count.
        span: Range<u64>,
    },
    /// Forget my provider records under these keys. Kademlia has no message for that.
    Withdraw(Vec<DhtKey>),
    /// Which of the items that you hold any of may I watch?
    Items,
    /// What is this item?
    Card(ItemId),
    /// This is what I have of an item; what have you?
    Swarm(ItemId, Box<Standing>),
    /// What does your system clock say?
    Time,
    /// Send me the entries that are later than mine.
    Entries {
        /// Items, each with the asker's revision or 0, and its digest if it has the item.
        known: Vec<(ItemId, u64, Option<u64>)>,
        /// The mark of your last answer, or 0, to get all endings that you have heard of since.
        endings_after: Option<u64>,
    },
    /// I have a new entry, or an item's book has changed; ask me.
    Revised,
    /// What do your clocks say, and what has the channel's key ruled?
    Clock {
        /// The channel.
        channel: ChannelId,
        /// [`Rulings::digest`](crate::recording::rulings::Rulings::digest) of the asker's rulings.
        rulings: u64,
    },
    /// Fetch me a segment, as I can reach none of its holders. You need not store it.
    Forward {
        /// The channel.
        channel: ChannelId,
        /// When it starts.
        start_ms: u64,
        /// Its hash and size.
        piece: Piece,
    },
    /// Send me a range of a segment or a piece. The asker cancels it by closing the stream.
    Range {
        /// The channel or item.
        channel: ChannelId,
        /// When the segment starts, or the number of the piece. An item's manifest and its attached
        /// files have `u64::MAX`.
        start_ms: u64,
        /// The hash and size of the whole.
        piece: Piece,
        /// The bytes that are wanted: [`is_sound_span`](crate::exchange::transfer::is_sound_span).
        span: Range<u32>,
        /// What it is for.
        urgency: Urgency,
        /// It is new, so [`Response::Elsewhere`] will do.
        may_refer: bool,
    },
    /// Send me live parts as they come, or none after each second, until I close the stream. The asker
    /// confirms each answer with one byte.
    Follow {
        /// The channel.
        channel: ChannelId,
        /// The last part that the asker has.
        after: Option<Mark>,
        /// If you record the channel and follow nobody, start to.
        wake: bool,
        /// The asker found no place elsewhere.
        insist: bool,
    },
    /// The rest of this stream is [`Word`]s, each with the id of its channel. There is no answer.
    Talk,
    /// How do your summaries differ from mine?
    Outline {
        /// The channel.
        channel: ChannelId,
        /// Slices that start within this span count.
        span: Range<u64>,
        /// The asker's digest of their summaries.
        digest: Digest,
    },
    /// Send me the headers that you have of a slice.
    Headers {
        /// The channel.
        channel: ChannelId,
        /// When the slice starts.
        slice_ms: u64,
        /// If you lack them, ask its holders, as I can reach none.
        may_ask: bool,
    },
    /// Read a range of a segment from your disk, to show that you hold it.
    Prove {
        /// The channel.
        channel: ChannelId,
        /// When it starts.
        start_ms: u64,
        /// Its hash and size.
        piece: Piece,
        /// One block of it.
        span: Range<u32>,
    },
    /// Send me those of a channel's papers that are later than mine.
    Papers {
        /// The channel.
        channel: ChannelId,
        /// The asker's revisions of the guide, its episodes and the station, or 0.
        revisions: [u64; 3],
        /// The digest of its diary, if it keeps one.
        diary: Option<u64>,
    },
    /// Put these into the channel's diary. [`Response::Done`] says that they are on disk.
    Note(ChannelId, Vec<Signed<Note>>),
    /// Send me this line-up, if yours is of a later revision than the first number. With a digest.
    Lineup(ChannelId, u64, u64),
    /// What do you have of this publisher's, unless its list has the first digest? With a digest.
    Contents(ChannelId, u64, u64),
    /// Send me this channel's secret key.
    Key(ChannelId),
}

impl Request {
    /// The subject that it is about, and the right to that which it takes. The answer to any other
    /// request has only what its asker may know.
    pub fn needs(&self) -> Option<(ChannelId, Right)> {
        match self {
            Self::Hello(channel, _)
            | Self::Card(channel)
            | Self::Swarm(channel, _)
            | Self::Lineup(channel, ..)
            | Self::Contents(channel, ..)
            | Self::Compare { channel, .. }
            | Self::Holdings { channel, .. }
            | Self::Clock { channel, .. }
            | Self::Forward { channel, .. }
            | Self::Range { channel, .. }
            | Self::Outline { channel, .. }
            | Self::Headers { channel, .. }
            | Self::Papers { channel, .. }
            | Self::Follow { channel, .. } => Some((*channel, Right::Watch)),
            Self::Note(channel, _) | Self::Prove { channel, .. } => Some((*channel, Right::Record)),
            Self::Key(channel) => Some((*channel, Right::Source)),
            Self::Channels
            | Self::Items
            | Self::Withdraw(_)
            | Self::Time
            | Self::Entries { .. }
            | Self::Revised
            | Self::Talk => None,
        }
    }
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]

pub enum Response {
    /// I do not have that channel or segment.
    NotFound,
    /// I have too many requests; ask again later, or ask another.
    Busy,
    /// Done.
    Done,
    /// Answers [`Request::Channels`].
    Channels(Vec<Listing>),
    /// Answers [`Request::Hello`].
    Hello(Box<Hello>),
    /// Answers [`Request::Compare`].
    Compare(Difference),
    /// Answers [`Request::Holdings`].
    Holdings(Vec<Holding>),
    /// Answers [`Request::Forward`].
    Segment {
        /// The segment. It follows the encoded message on the stream, to spare a copy.
        #[serde(skip)]
        video: Bytes,
    },
    /// Answers [`Request::Items`], with whether each is public.
    Items(Vec<(Signed<Card>, bool)>),
    /// Answers [`Request::Card`].
    Card(Box<Signed<Card>>, Vec<Book>),
    /// Answers [`Request::Swarm`].
    Swarm(Box<Standing>),
    /// Ask one of these, each with its binary multiaddresses. They have it from me.
    Elsewhere(Vec<(NodeId, Vec<Bytes>)>),
    /// Answers [`Request::Follow`].
    Parts {
        /// How far I am from the source.
        hops: u8,
        /// In order.
        parts: Vec<Part>,
    },
    /// You lack the right, with the [evidence](crate::records::access::Lineage::evidence).
    Refused(Refusal, Vec<Book>),
    /// Answers [`Request::Time`], in Unix milliseconds.
    Time(u64),
    /// Answers [`Request::Entries`], with a mark for the next time, and the books of items.
    Entries(Vec<Signed<Entry>>, u64, Vec<(ItemId, Vec<Book>)>),
    /// Answers [`Request::Clock`].
    Clock(Box<Reading>),
    /// Answers [`Request::Range`] and [`Request::Prove`].
    Range {
        /// What proves it. All of a segment needs none.
        siblings: Siblings,
        /// How long it took me to read, which says nothing of the link.
        held_ms: u32,
        /// My link has more urgent video to carry, so ask for less if you see it queue.
        give_way: bool,
        /// As in [`Response::Segment`].
        #[serde(skip)]
        video: Bytes,
    },
    /// Answers [`Request::Outline`].
    Outline(Outline),
    /// Answers [`Request::Headers`], in order.
    Headers(Vec<Signed<Header>>),
    /// Answers [`Request::Papers`].
    Papers(Box<Papers>),
    /// Answers [`Request::Lineup`].
    Lineup(Option<Signed<Lineup>>, Vec<Book>),
    /// Answers [`Request::Contents`].
    Contents(Vec<(ChannelId, Signed<Consent>)>, Vec<Book>),
    /// Answers [`Request::Key`], with the key's seed.
    Key([u8; 32]),
}

/// What members keep of a channel besides its video.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Papers {
    pub guide: Option<Signed<Guide>>,
    pub episodes: Option<Signed<Episodes>>,
    pub station: Option<Signed<Station>>,
    /// A diary that differs. There is no room for it beside a guide or episodes, so it is asked for again.
    pub notes: Vec<Signed<Note>>,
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
    /// If it seeds a share: what it offers, and the blocks that it counts as its own.
    pub seeding: Option<(Offer, Have)>,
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

/// A recorder saying that it is there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// What it offers.
    pub offer: Offer,
    pub profile: Profile,
    /// Its binary multiaddresses. Most heartbeats leave them out.
    pub addresses: Vec<Bytes>,
}

/// What a peer holds of one slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// When the slice starts.
    pub slice_ms: u64,
    /// [`Tally::held_digest`](crate::records::ledger::Tally::held_digest).
    pub digest: u64,
    /// Whether the peer counts itself an owner.
    pub keeping: bool,
}

/// News for all members of a channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]

pub enum Notice {
    /// A new live segment.
    Header(Signed<Header>),
    /// The source is there.
    Pulse(Signed<Pulse>),
    /// The author is recording.
    Heartbeat(Heartbeat),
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

/// What one member of a channel says to another. None goes to a peer that may not watch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Word {
    /// I am a member. It is said again when any of this changes.
    Here {
        /// I have not heard that you are one, so answer.
        is_asking: bool,
        /// I have [chosen](super::mesh::Mesh) you.
        has_chosen: bool,
        /// Of my books.
        digest: u64,
        passes: Vec<Pass>,
    },
    /// I am a member no more.
    Gone,
    News(Box<Signed<Rumour>>),
}
