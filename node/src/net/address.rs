//! Peer ids and multiaddresses.

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use hindcast_proto::basics::{id::NodeId, limits};
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use crate::base::error::{Error, Result};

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

pub(super) fn ip(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

pub(super) fn is_loopback(address: &Multiaddr) -> bool {
    ip(address).is_some_and(|ip| ip.is_loopback())
}

/// Whether only a local network can reach it.
pub(super) fn is_private(address: &Multiaddr) -> bool {
    ip(address).is_some_and(|ip| match ip {
        // 100.64.0.0/10 is for carriers' NAT.
        IpAddr::V4(ip) => {
            ip.is_private() || ip.is_link_local() || ip.is_loopback() || ip.to_bits() >> 22 == 0x191
        }
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local() || ip.is_loopback(),
    })
}

pub(super) fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// An address as it is dialled with no peer id beside it. A relay has to be told whom to reach.
pub(crate) fn in_link(address: Multiaddr, peer: PeerId) -> Multiaddr {
    if is_relayed(&address) { address.with(Protocol::P2p(peer)) } else { address }
}

/// Leaves out the IPv6 wildcard on a machine that has no IPv6, unless nothing else would be left.
pub(super) fn available(wanted: &[Multiaddr]) -> Vec<Multiaddr> {
    let has_ipv6 = if_addrs::get_if_addrs().is_ok_and(|all| all.iter().any(|it| it.ip().is_ipv6()));
    let is_wildcard = |it: &Multiaddr| ip(it).is_some_and(|ip| ip.is_ipv6() && ip.is_unspecified());
    let keeps_all = has_ipv6 || wanted.iter().all(is_wildcard);
    wanted.iter().filter(|it| keeps_all || !is_wildcard(it)).cloned().collect()
}

pub(crate) fn is_tcp(address: &Multiaddr) -> bool {
    address.iter().any(|part| matches!(part, Protocol::Tcp(_)))
}

/// The IP address and port of a direct address.
pub(crate) fn socket(address: &Multiaddr) -> Option<(IpAddr, u16)> {
    let (Protocol::Tcp(port) | Protocol::Udp(port)) = address.iter().nth(1)? else { return None };
    ip(address).filter(|_| !is_relayed(address)).zip(Some(port))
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
