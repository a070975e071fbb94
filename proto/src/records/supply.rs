//! Where a channel's feed comes from. All members pass that on, and only those with the channel's key can read it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::basics::{id::NodeId, signed::Record};

/// A source and its backups, each with the longest URL, and a guide's.
pub(super) const SECRET_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Supply {
    pub revision: u64,
    /// The node on which it was published, unless it comes from a line-up's sheets.
    pub author: Option<NodeId>,
    /// Encrypted. It is empty once the feed has been stopped.
    pub secret: Bytes,
}

impl Record for Supply {
    const KIND: &'static str = "hindcast supply";

    fn is_sound(&self) -> bool {
        self.secret.len() <= SECRET_BYTES
    }
}
