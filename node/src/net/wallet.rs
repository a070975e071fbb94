//! This node's own grants, which it shows to a peer that turns it away.

use std::{collections::HashMap, sync::Arc};

use hindcast_proto::{basics::id::ChannelId, records::access::GrantFile};
use parking_lot::RwLock;

/// Only the operator adds to it.
#[derive(Clone, Default)]
pub(crate) struct Wallet(Arc<RwLock<HashMap<ChannelId, GrantFile>>>);

impl Wallet {
    pub(crate) fn get(&self, id: &ChannelId) -> Option<GrantFile> {
        self.0.read().get(id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<GrantFile> {
        self.0.read().values().cloned().collect()
    }

    pub(crate) fn put(&self, file: GrantFile) {
        self.0.write().insert(file.id, file);
    }
}
