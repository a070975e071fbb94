//! What nodes say to each other. `docs/formats.md` describes the framing.
//!
//! Variants and fields are encoded by position, so any change here is a new version of the protocols.

mod answers;
pub mod ask;
mod talk;

pub use answers::{Chunk, Heartbeat, Hello, Listing, Member, Papers, Reading, Standing};
pub use ask::{Answer, Request};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
pub use talk::{Beat, Notice, Remark, Rumour, Word};

use crate::{
    basics::id::NodeId,
    records::access::{Book, Pass, Refusal},
};

/// What a node calls its version when it identifies itself.
pub const PROTOCOL: &str = "/hindcast/2";
/// The libp2p protocol of the DHT.
pub const DHT_PROTOCOL: &str = "/hindcast/kad/2";

/// Each is a libp2p protocol, which its text names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Video,
    Timeline,
    Records,
    Keeping,
}

impl Service {
    pub const ALL: [Self; 4] = [Self::Video, Self::Timeline, Self::Records, Self::Keeping];

    pub fn protocol(self) -> &'static str {
        match self {
            Self::Video => "/hindcast/video/2",
            Self::Timeline => "/hindcast/timeline/2",
            Self::Records => "/hindcast/records/2",
            Self::Keeping => "/hindcast/keeping/2",
        }
    }
}

impl AsRef<str> for Service {
    fn as_ref(&self) -> &str {
        self.protocol()
    }
}

/// A request, and the passes that its asker has not yet shown for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ask<R = Request>(pub R, pub Vec<Pass>);

/// One kind of request.
pub trait Question: Into<Request> {
    type Answer;

    /// `None` for the answer to another kind.
    fn read(answer: Answer) -> Option<Self::Answer>;
}

/// What any request may get in place of its answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Denial {
    NotFound,
    /// I have too many requests; ask again later, or ask another.
    Busy,
    /// Ask one of these, each with its binary multiaddresses. They have it from me.
    Elsewhere(Vec<(NodeId, Vec<Bytes>)>),
    /// You lack the right, with the [evidence](crate::records::access::Lineage::evidence).
    Refused(Refusal, Vec<Book>),
}

pub type Response = Result<Answer, Denial>;

impl Request {
    /// How many bytes of video follow its answer.
    pub fn video_bytes(&self) -> Option<u32> {
        match self {
            Self::Forward(it) => Some(it.piece.size),
            Self::Cell(it) => Some(it.span.len() as u32),
            Self::Range(ask::Range { span, .. }) | Self::Prove(ask::Prove { span, .. }) => {
                Some(span.len() as u32)
            }
            _ => None,
        }
    }
}

impl Answer {
    pub fn video_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Range(it) | Self::Forward(it) | Self::Prove(it) | Self::Cell(it) => {
                Some(&mut it.video)
            }
            _ => None,
        }
    }
}
