//! What nodes say to each other. `docs/formats.md` describes the framing.
//!
//! Variants and fields are encoded by position: add variants at the end, and change none.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    live::{Mark, Part},
    proof::Proof,
    transfer::{Siblings, Urgency},
};
use crate::{
    basics::{
        codec,
        id::{ChannelId, DhtKey, Hash, NodeId},
        signed::Signed,
    },
    recording::{
        bookings::{Note, Slot},
        placement::Offer,
        roster::Profile,
        rulings::Rulings,
    },
    records::{
        access::{Book, Grant, Refusal},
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

/// The libp2p protocol of [`Request`] and [`Response`].
pub const PROTOCOL: &str = "/hindcast/1";
/// The word in a node's identify agent by which it says that it knows [`Request::Range`],
/// [`Request::FollowOn`], [`Request::Listen`] and [`Request::Tell`].
pub const RANGES: &str = "wire/2";
/// The word by which it says that it knows [`Request::Outline`], [`Request::Headers`],
/// [`Request::Prove`], and [long](Descriptor::is_long) channels.
pub const ARCHIVE: &str = "wire/3";
/// The word by which it says that it knows [`Request::Papers`], [`Request::Note`] and [`Request::Lineup`].
pub const BOOKINGS: &str = "wire/4";
/// The libp2p protocol of the DHT.
pub const DHT_PROTOCOL: &str = "/hindcast/kad/1";

/// The gossipsub topic of a channel's [`Notice`]s.
pub fn topic(channel: &ChannelId) -> String {
    format!("/hindcast/1/{channel}")
}

/// The channel that a topic belongs to.
pub fn channel_of_topic(topic: &str) -> Option<ChannelId> {
    topic.strip_prefix("/hindcast/1/")?.parse().ok()
}

/// A question to one peer. None makes the peer store video.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Which channels have you joined?
    Channels,
    /// What is this channel, and who records it?
    Hello(ChannelId),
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
    /// Send me a segment.
    Segment {
        /// The channel.
        channel: ChannelId,
        /// When it starts.
        start_ms: u64,
        /// Its hash.
        hash: Hash,
        /// Its size. The asker reads no more than this.
        size: u32,
    },
    /// Forget my provider records under these keys. Kademlia has no message for that.
    Withdraw(Vec<DhtKey>),
    /// Send me the programme guide, if yours is later than mine.
    Guide {
        /// The channel.
        channel: ChannelId,
        /// The asker's revision, or 0.
        revision: u64,
    },
    /// Which items do you hold any of?
    Items,
    /// What is this item? Its manifest and its pieces are then asked for as segments: a piece
    /// with its number for `start_ms`, and the manifest with `u64::MAX`.
    Card(ItemId),
    /// This is what I have of an item; what have you?
    Swarm(ItemId, Box<Standing>),
    /// Send me a segment, with leave to answer in other ways. A peer that closes the stream
    /// instead may know only [`Request::Segment`].
    Fetch {
        /// The channel.
        channel: ChannelId,
        /// When it starts.
        start_ms: u64,
        /// Its hash and size.
        piece: Piece,
        /// It is new, so [`Response::Elsewhere`] will do.
        may_refer: bool,
        /// A player is waiting for it, so [`Response::Proven`] would help. Only a node that does not
        /// know ranges asks for that.
        wants_proof: bool,
    },
    /// Send me the next live parts, as soon as there are any, or none after a second.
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
    /// This is my grant for a channel or an item. The answer is [`Response::Done`] or a refusal.
    Show(ChannelId, Signed<Grant>),
    /// Send me your [`Book`] of a channel or an item, unless it has this digest.
    Book(ChannelId, u64),
    /// What does your system clock say?
    Time,
    /// Send me the entries that are later than mine.
    Entries {
        /// Items, each with the asker's revision or 0.
        known: Vec<(ItemId, u64)>,
        /// The mark of your last answer, or 0, to get all endings that you have heard of since.
        endings_after: Option<u64>,
    },
    /// I have a new entry; ask me.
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
        /// As in [`Request::Segment`].
        start_ms: u64,
        /// The hash and size of the whole.
        piece: Piece,
        /// The bytes that are wanted: [`is_sound_span`](crate::exchange::transfer::is_sound_span).
        span: Range<u32>,
        /// What it is for.
        urgency: Urgency,
        /// As in [`Request::Fetch`].
        may_refer: bool,
    },
    /// As [`Request::Follow`], but go on answering with [`Response::Parts`] until I close the
    /// stream. The asker confirms each answer with one byte.
    FollowOn {
        /// The channel.
        channel: ChannelId,
        /// The last part that the asker has.
        after: Option<Mark>,
        /// If you record the channel and follow nobody, start to.
        wake: bool,
        /// The asker found no place elsewhere.
        insist: bool,
    },
    /// For the next 12 s, tell me of each header and pulse, as gossip reaches me poorly.
    Listen(ChannelId),
    /// This is for one who listens.
    Tell(ChannelId, Box<Notice>),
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
    /// Send me this line-up, if yours is of a later revision than this.
    Lineup(ChannelId, u64),
}

impl Request {
    /// The channel or item that a peer must be allowed to watch for an answer.
    pub fn subject(&self) -> Option<ChannelId> {
        match self {
            Self::Hello(id) | Self::Card(id) | Self::Swarm(id, _) | Self::Book(id, _) => Some(*id),
            Self::Listen(id) | Self::Tell(id, _) | Self::Note(id, _) => Some(*id),
            Self::Compare { channel, .. }
            | Self::Holdings { channel, .. }
            | Self::Segment { channel, .. }
            | Self::Guide { channel, .. }
            | Self::Fetch { channel, .. }
            | Self::Clock { channel, .. }
            | Self::Forward { channel, .. }
            | Self::Range { channel, .. }
            | Self::Outline { channel, .. }
            | Self::Headers { channel, .. }
            | Self::Prove { channel, .. }
            | Self::Papers { channel, .. }
            | Self::FollowOn { channel, .. }
            | Self::Follow { channel, .. } => Some(*channel),
            Self::Channels
            | Self::Items
            | Self::Withdraw(_)
            | Self::Show(..)
            | Self::Time
            | Self::Entries { .. }
            | Self::Lineup(..)
            | Self::Revised => None,
        }
    }
}

/// The answer to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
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
    /// Answers [`Request::Segment`].
    Segment {
        /// The segment. It follows the encoded message on the stream, to spare a copy.
        #[serde(skip)]
        video: Bytes,
    },
    /// Answers [`Request::Guide`].
    Guide(Signed<Guide>),
    /// Answers [`Request::Items`] and [`Request::Card`].
    Cards(Vec<Signed<Card>>),
    /// Answers [`Request::Swarm`].
    Swarm(Box<Standing>),
    /// Ask one of these, each with its binary multiaddresses. They have it from me.
    Elsewhere(Vec<(NodeId, Vec<Bytes>)>),
    /// A segment whose start can be checked before its end has come.
    Proven {
        /// The means to do so.
        proof: Proof,
        /// As in [`Response::Segment`].
        #[serde(skip)]
        video: Bytes,
    },
    /// Answers [`Request::Follow`].
    Parts {
        /// How far I am from the source.
        hops: u8,
        /// In order.
        parts: Vec<Part>,
    },
    /// That is closed to you. A channel comes with its descriptor, which proves that it is closed.
    Refused(Refusal, Option<Box<Signed<Descriptor>>>),
    /// Answers [`Request::Book`].
    Book(Book),
    /// Answers [`Request::Time`], in Unix milliseconds.
    Time(u64),
    /// Answers [`Request::Entries`], with a mark for the next time.
    Entries(Vec<Signed<Entry>>, u64),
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
    Lineup(Signed<Lineup>),
}

/// What members keep of a channel besides its video. Only Hindcast's own node uses it.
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
    /// Its binary multiaddresses. Most heartbeats leave them out.
    pub addresses: Vec<Bytes>,
}

/// A profile travels among the addresses, behind a byte that begins no multiaddress. Nodes of
/// format 1 pass over it there.
const PROFILE: u8 = 0;

impl Heartbeat {
    /// The same heartbeat, with its author's profile.
    pub fn with(mut self, profile: Option<&Profile>) -> Self {
        let marked = |profile| [&[PROFILE][..], &codec::encode(profile)].concat().into();
        self.addresses.extend(profile.map(marked));
        self
    }

    /// Its author's profile, if it has one.
    pub fn profile(&self) -> Option<Profile> {
        codec::decode(self.addresses.last()?.strip_prefix(&[PROFILE])?).ok()
    }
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

/// News for all members of a channel. Gossipsub signs each with its author's node key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Notice {
    /// A new live segment.
    Header(Signed<Header>),
    /// The source is there.
    Pulse(Signed<Pulse>),
    /// The author is recording.
    Heartbeat(Heartbeat),
    /// The author has imported video, changed the settings or made a ruling; compare timelines with it.
    Changed,
    /// A closed channel has a new header. Anybody can hear gossip, so ask whoever passed this on.
    Grown,
    /// The author's [`Book`] has changed. It is not passed on.
    Granted,
}
