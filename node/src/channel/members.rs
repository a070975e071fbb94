//! Takes in the heartbeats of members, however they come.

use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    exchange::wire::Heartbeat,
};
use hindcast_storage::Role;
use libp2p::Multiaddr;

use super::Channel;
use crate::net;

/// A viewer keeps connections to all recorders only while they are this few.
const VIEWER_CONNECTIONS: usize = 16;

pub(super) fn hear_member(channel: &Channel, node: NodeId, heartbeat: Heartbeat, at: Uptime) {
    if node == channel.net.node {
        return;
    }
    let mut state = channel.state();
    if state.hear_heartbeat(node, heartbeat.offer, heartbeat.profile, at) {
        channel.notify();
    }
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
