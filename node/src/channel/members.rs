//! Keeps a channel's roster true. Members that are connected say their offers once, and their beats keep
//! those alive. Any other is heard of through them.

use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    exchange::wire::Heartbeat,
    recording::roster::Profile,
};
use hindcast_storage::Role;
use libp2p::Multiaddr;

use super::{Channel, circle::Standing};
use crate::{base::clock::uptime, net};

/// A viewer keeps connections to all recorders only while they are this few.
const VIEWER_CONNECTIONS: usize = 16;

pub(super) fn hear_member(channel: &Channel, node: NodeId, heartbeat: Heartbeat, at: Uptime) {
    if node == channel.net.node {
        return;
    }
    let mut state = channel.state();
    state.hear_member(node, (heartbeat.offer, heartbeat.profile), at);
    if state.roster().placement().offer(&node).is_none() {
        return;
    }
    let is_wanted = state.role == Some(Role::Recorder)
        || state.roster().members().nth(VIEWER_CONNECTIONS).is_none();
    drop(state);
    let (peer, mut peers) = (net::peer_id(&node), channel.net.peers());
    peers.learn(
        peer,
        heartbeat.addresses.iter().filter_map(|bytes| Multiaddr::try_from(bytes.to_vec()).ok()),
    );
    if is_wanted {
        peers.want(peer);
    }
}

impl Channel {
    /// Takes in a peer's beat. Returns whether both have joined the channel.
    pub(crate) fn hear_beat(&self, node: NodeId, profile: &Profile) -> bool {
        let Some(Standing { is_joined, offer, .. }) = self.said_by(&node) else { return false };
        if let Some(offer) = offer {
            hear_member(
                self,
                node,
                Heartbeat { offer, profile: profile.clone(), addresses: Vec::new() },
                uptime(),
            );
        }
        is_joined && self.is_stored()
    }
}
