//! Which peers are no strangers. Only they take part in the DHT with this node, and only they are asked
//! for something on the chance that they have it.

use std::collections::HashSet;

use hindcast_proto::basics::id::NodeId;

#[derive(Default)]
pub(crate) struct Company {
    /// The node has nothing that is closed, and so nothing to keep from anybody.
    pub is_open: bool,
    /// Those with a pass to something that is here.
    pub invited: HashSet<NodeId>,
    /// Those that the operator has named.
    pub(super) named: HashSet<NodeId>,
}

impl Company {
    pub(crate) fn is_named(&self, node: &NodeId) -> bool {
        self.named.contains(node)
    }

    pub(crate) fn has(&self, node: &NodeId) -> bool {
        self.is_open || self.invited.contains(node) || self.is_named(node)
    }
}
