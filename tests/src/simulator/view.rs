//! What the nodes on one side of a partition believe: who records, and so who owns what.

use std::collections::{BTreeMap, BTreeSet};

use hindcast_proto::{
    basics::id::{ChannelId, NodeId},
    recording::{
        placement::{Offer, Placement},
        roster::GRACE_MS,
    },
};

#[derive(Clone)]
pub(super) struct View {
    replicas: u8,
    placement: Placement,
    /// When each recorder that has fallen silent was last heard of.
    silent: BTreeMap<NodeId, u64>,
    pub owners: BTreeMap<u64, Vec<NodeId>>,
}

/// Slices that someone may have to act on.
pub(super) type Unsettled = BTreeSet<u64>;

impl View {
    pub(super) fn new(channel: ChannelId, replicas: u8) -> Self {
        let placement = Placement::new(channel);
        Self { replicas, placement, silent: BTreeMap::new(), owners: BTreeMap::new() }
    }

    pub(super) fn place(&mut self, slice_ms: u64) -> &[NodeId] {
        self.owners.entry(slice_ms).or_insert(self.placement.owners(slice_ms, self.replicas))
    }

    pub(super) fn hear(&mut self, node: NodeId, unsettled: &mut Unsettled) {
        self.silent.remove(&node);
        let is_new = self.placement.set(node, Offer::for_quota(None));
        for (slice_ms, owners) in &mut self.owners {
            if is_new {
                owners.push(node);
                *owners = self.placement.owners_among(*slice_ms, self.replicas, owners);
            }
            unsettled.extend(owners.contains(&node).then_some(slice_ms));
        }
    }

    pub(super) fn miss(&mut self, node: NodeId, now_ms: u64) {
        self.silent.entry(node).or_insert(now_ms);
    }

    pub(super) fn expire(&mut self, now_ms: u64, unsettled: &mut Unsettled) {
        let gone = self.silent.extract_if(.., |_, at_ms| now_ms - *at_ms > GRACE_MS);
        let gone: BTreeSet<NodeId> = gone.map(|(node, _)| node).collect();
        gone.iter().for_each(|node| self.placement.remove(node));
        for (slice_ms, owners) in self.owners.iter_mut().take_while(|_| !gone.is_empty()) {
            if owners.iter().any(|owner| gone.contains(owner)) {
                *owners = self.placement.owners(*slice_ms, self.replicas);
                unsettled.insert(*slice_ms);
            }
        }
    }
}
