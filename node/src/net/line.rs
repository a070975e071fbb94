//! What lasts as long as one peer is connected, and hears all that this node says to it.

use std::collections::HashMap;

use bytes::Bytes;
use hindcast_proto::basics::{
    clock::Uptime,
    id::{ChannelId, NodeId},
};
use tokio::sync::mpsc;

/// A framed word, and the time after which it is not worth sending.
pub(super) type Saying = (Bytes, Option<Uptime>);

pub(super) struct Line {
    pub node: NodeId,
    /// Differs from that of every earlier line.
    pub session: u64,
    pub outbox: Option<mpsc::Sender<Saying>>,
    /// The subjects for which the peer has this node's passes, as of a revision of the wallet.
    pub shown: HashMap<ChannelId, u64>,
}
