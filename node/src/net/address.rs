//! Peer ids and multiaddresses.

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use hindcast_proto::{id::NodeId, limits};
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use crate::error::{Error, Result};

/// An identity multihash of a protobuf-encoded Ed25519 key starts with these bytes.
const ED25519_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

pub(crate) fn peer_id(node: &NodeId) -> PeerId {
    PeerId::from_bytes(&[&ED25519_PREFIX[..], &node.0].concat())
        .expect("any 32 bytes make an identity multihash")
}

/// `None` for a peer whose key is of another kind, which no Hindcast node has.
pub(crate) fn node_id(peer: &PeerId) -> Option<NodeId> {
    peer.to_bytes().strip_prefix(&ED25519_PREFIX)?.try_into().ok().map(NodeId)
}

fn ip(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

pub(super) fn is_loopback(address: &Multiaddr) -> bool {
    ip(address).is_some_and(|ip| ip.is_loopback())
}

pub(crate) fn is_tcp(address: &Multiaddr) -> bool {
    address.iter().any(|part| matches!(part, Protocol::Tcp(_)))
}

/// Whether another node could dial it.
pub(super) fn is_usable(address: &Multiaddr) -> bool {
    let is_local = |ip| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    address.len() <= limits::ADDRESS_BYTES
        && !ip(address).is_some_and(|ip| ip.is_unspecified() || ip.is_multicast() || is_local(ip))
}

/// Takes a closing `/p2p/…` off.
pub(super) fn split_peer(mut address: Multiaddr) -> (Multiaddr, Option<PeerId>) {
    let Some(Protocol::P2p(peer)) = address.iter().last() else { return (address, None) };
    address.pop();
    (address, Some(peer))
}

/// Fails if an address cannot be listened on. libp2p would not: it shares TCP ports with
/// `SO_REUSEPORT`, so that a second node silently takes half of the first one's connections.
pub(super) fn check_free(address: &Multiaddr) -> Result<()> {
    let parts: Vec<Protocol<'_>> = address.iter().skip(1).collect();
    let bound = match (ip(address), &parts[..]) {
        (Some(ip), [Protocol::Tcp(port)]) => {
            TcpListener::bind(SocketAddr::new(ip, *port)).map(drop)
        }
        (Some(ip), [Protocol::Udp(port), Protocol::QuicV1]) => {
            UdpSocket::bind(SocketAddr::new(ip, *port)).map(drop)
        }
        _ => {
            return Err(Error::Invalid(format!(
                "cannot listen on {address}; write /ip4/0.0.0.0/tcp/4747 or /ip4/0.0.0.0/udp/4747/quic-v1"
            )));
        }
    };
    bound.map_err(|error| Error::bind(address, &error, "--listen"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_ids_and_peer_ids_convert_both_ways() {
        let peer = libp2p::identity::Keypair::generate_ed25519().public().to_peer_id();
        assert_eq!(peer_id(&node_id(&peer).unwrap()), peer);
        assert_eq!(node_id(&peer_id(&NodeId([0xff; 32]))), Some(NodeId([0xff; 32])));
    }
}
