//! Every request, with its service, its answer and the right that it needs.
//!
//! None makes the peer store video. A *digest* in one is that of the asker's books, and the answer has the
//! books only if they differ.

use std::ops;

use serde::{Deserialize, Serialize};

use super::{Chunk, Listing, Question, Reading, Service, Standing, answers};
use crate::{
    basics::{
        id::{ChannelId, DhtKey, NodeId},
        signed::Signed,
    },
    exchange::{
        live::{Mark, Part},
        transfer::Urgency,
    },
    logbook::{Findings, Inquiry},
    recording::{
        bookings,
        budget::{Tuning, Wish},
        census::Portrait,
        keeper::Claim,
        placement::Offer,
    },
    records::{
        access::{Book, Consent, Right, Viewer},
        header::Header,
        ledger, lineup, sheet,
        timeline::{Difference, Digest},
    },
    vod::{
        catalogue::Entry,
        item::{self, ItemId, Piece},
    },
};

/// Each line is `Service Name(fields) -> Answer`, and then `where Right of field` if it is about one subject.
macro_rules! requests {
    ($(
        $(#[$doc:meta])* $service:ident $name:ident
        $(($($part:ty),*))? $({ $($(#[$note:meta])* $field:ident: $kind:ty),* $(,)? })?
        -> $answer:ty $(where $right:ident of $subject:tt)?;
    )*) => {
        $(
            requests!(@define $(#[$doc])* $name $(($(pub $part),*))? $({ $($(#[$note])* pub $field: $kind),* })?);

            impl From<$name> for Request {
                fn from(it: $name) -> Self {
                    Self::$name(it)
                }
            }

            impl Question for $name {
                type Answer = $answer;

                fn read(answer: Answer) -> Option<$answer> {
                    if let Answer::$name(it) = answer { Some(it) } else { None }
                }
            }
        )*

        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Request { $($name($name)),* }

        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Answer { $($name($answer)),* }

        impl Request {
            pub fn service(&self) -> Service {
                match self { $(Self::$name(_) => Service::$service),* }
            }

            /// The subject that it is about, and the right to that which it takes. The answer to any
            /// other request has only what its asker may know.
            pub fn needs(&self) -> Option<(ChannelId, Right)> {
                match self { $(Self::$name(_it) => None$(.or(Some((_it.$subject, Right::$right))))?),* }
            }
        }
    };
    (@define $(#[$doc:meta])* $name:ident { $($fields:tt)* }) => {
        $(#[$doc])* #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub struct $name { $($fields)* }
    };
    (@define $(#[$doc:meta])* $name:ident $($parts:tt)?) => {
        $(#[$doc])* #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub struct $name $($parts)?;
    };
}

requests! {
    /// Send me a range of a segment or a piece. The asker cancels it by closing the stream.
    Video Range {
        /// The channel or item.
        channel: ChannelId,
        /// When the segment starts, or the number of the piece. An item's manifest and its attached
        /// files have `u64::MAX`.
        start_ms: u64,
        /// The hash and size of the whole.
        piece: Piece,
        /// See [`is_sound_span`](crate::exchange::transfer::is_sound_span).
        span: ops::Range<u32>,
        urgency: Urgency,
        /// It is new, so [`Elsewhere`](super::Denial::Elsewhere) will do.
        may_refer: bool,
    } -> Chunk where Watch of channel;
    /// Fetch me a segment, as I can reach none of its holders. You need not store it.
    Video Forward { channel: ChannelId, start_ms: u64, piece: Piece } -> Chunk where Watch of channel;
    /// Send me live parts as they come, or none after each second, until I close the stream. Each answer
    /// says how many hops you are from the source, and the asker confirms it with one byte.
    Video Follow {
        channel: ChannelId,
        /// The last part that the asker has.
        after: Option<Mark>,
        /// If you record the channel and follow nobody, start to.
        wake: bool,
        /// The asker found no place elsewhere.
        insist: bool,
    } -> (u8, Vec<Part>) where Watch of channel;
    /// Have this channel tuned by the first of its sources. A node that reaches none says `NotFound`. Any need but
    /// a viewer's, and a wish in another's name, take the right to record.
    Video Tune { channel: ChannelId, wish: Wish } -> Tuning where Watch of channel;
    /// Read me a range of a cell or of a table from your disk, of any shard that you have of a unit.
    Video Cell { id: ChannelId, unit: u64, piece: Piece, span: ops::Range<u32>, urgency: Urgency }
        -> Chunk where Watch of id;
    /// This is what I have of an item; what have you?
    Video Swarm(ItemId, Box<Standing>) -> Box<Standing> where Watch of 0;

    /// Which of the channels that you have joined may I watch?
    Timeline Channels -> Vec<Listing>;
    /// What is this channel, and who records it? With a digest.
    Timeline Hello(ChannelId, u64) -> Box<answers::Hello> where Watch of 0;
    /// How do your headers that start within a span differ from mine?
    Timeline Compare { channel: ChannelId, span: ops::Range<u64>, digest: Digest }
        -> Difference where Watch of channel;
    /// The same, of summaries.
    Timeline Outline { channel: ChannelId, span: ops::Range<u64>, digest: Digest }
        -> ledger::Outline where Watch of channel;
    /// Send me the headers that you have of a slice, in order.
    Timeline Headers {
        channel: ChannelId,
        slice_ms: u64,
        /// If you lack them, ask its holders, as I can reach none.
        may_ask: bool,
    } -> Vec<Signed<Header>> where Watch of channel;
    /// What does your system clock say, in Unix milliseconds?
    Timeline Time -> u64;
    /// What do your clocks say, and what has the channel's key ruled? With the digest of my rulings.
    Timeline Clock { channel: ChannelId, rulings: u64 } -> Box<Reading> where Watch of channel;
    /// The rest of this stream is [`Remark`](super::Remark)s. There is no answer.
    Timeline Talk -> ();

    /// Which of the items that you hold any of may I watch, and is each public?
    Records Items -> Vec<(Signed<item::Card>, bool)>;
    /// What is this item?
    Records Card(ItemId) -> (Box<Signed<item::Card>>, Vec<Book>) where Watch of 0;
    /// Send me the entries that are later than mine, a mark for the next time, and the books of items.
    Records Entries {
        /// Items, each with the asker's revision or 0, and its digest if it has the item.
        known: Vec<(ItemId, u64, Option<u64>)>,
        /// The mark of your last answer, or 0, to get all endings that you have heard of since.
        endings_after: Option<u64>,
    } -> (Vec<Signed<Entry>>, u64, Vec<(ItemId, Vec<Book>)>);
    /// I have a new entry, or an item's book has changed; ask me.
    Records Revised -> ();
    /// Send me those of a channel's papers that are later than mine.
    Records Papers {
        channel: ChannelId,
        /// The asker's revisions of the guide, its episodes, the station and the supply, or 0.
        revisions: [u64; 4],
        /// If it keeps a diary: the first page that it asks about, and the digests of all.
        diary: Option<(usize, Vec<u64>)>,
    } -> Box<answers::Papers> where Watch of channel;
    /// Put these into the channel's diary. The answer says that they are on disk.
    Records Note(ChannelId, Vec<Signed<bookings::Note>>) -> () where Record of 0;
    /// Send me this line-up, if yours is of a later revision than the first number. With a digest.
    Records Lineup(ChannelId, u64, u64) -> (Option<Signed<lineup::Lineup>>, Vec<Book>) where Watch of 0;
    /// Which revision of this line-up's sheets have you, and which of their channels are in use?
    Records Roll(ChannelId) -> (u64, Vec<ChannelId>) where Watch of 0;
    Records Sheet { lineup: ChannelId, revision: u64, number: u16 } -> Signed<sheet::Sheet> where Watch of lineup;
    /// Make this channel of a line-up's sheets. If I have made it, join it.
    Records Wake { lineup: ChannelId, channel: ChannelId, is_made: bool } -> () where Watch of lineup;
    /// Take these viewers in. With none: which of yours concern me, unless they have this digest?
    Records Viewers(Vec<Signed<Viewer>>, u64) -> Vec<Signed<Viewer>>;
    /// What do you have of this publisher's, unless its list has the first digest? With a digest.
    Records Contents(ChannelId, u64, u64) -> (Vec<(ChannelId, Signed<Consent>)>, Vec<Book>) where Watch of 0;
    /// Send me the seed of this channel's or line-up's secret key.
    Records Key(ChannelId) -> [u8; 32] where Source of 0;

    /// What do your pages of this channel say?
    Records Inquire(ChannelId, Box<Inquiry>) -> Box<Findings> where Watch of 0;
    /// Have you posted this alert for a time within a span? With no such alert, say `NotFound`.
    Records Posted { channel: ChannelId, alert: u64, span: ops::Range<u64> } -> bool where Watch of channel;
    /// Which of this channel's holds and erasures have you on disk, and carried out? By their fingerprints.
    Records Obeyed(ChannelId) -> Vec<u64> where Watch of 0;

    /// Which units of a channel or an item do you hold, and what do you offer for the item?
    Keeping Holdings {
        id: ChannelId,
        units: ops::Range<u64>,
        /// What the asker offers for an item, if it keeps any of that.
        offer: Option<Offer>,
    } -> (Vec<Claim>, Option<Offer>) where Watch of id;
    /// Read one block of a segment or a piece from your disk, to show that you hold it.
    Keeping Prove { channel: ChannelId, start_ms: u64, piece: Piece, span: ops::Range<u32> }
        -> Chunk where Record of channel;
    /// Which of a channel's recordings lack copies, as you count them?
    Keeping Shortfall(ChannelId) -> Vec<ItemId> where Watch of 0;
    /// Who are you, and how are you? These recorders were retired so long ago. If you do not record the channel, say
    /// `NotFound`.
    Keeping Describe(ChannelId, Vec<(NodeId, u64)>) -> Box<Portrait> where Record of 0;
    /// Forget my provider records under these keys. Kademlia has no message for that.
    Keeping Withdraw(Vec<DhtKey>) -> ();
}
