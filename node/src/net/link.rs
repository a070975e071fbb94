//! Links: reading one, dialling its addresses, and making one of the peers within reach.

use hindcast_proto::basics::{id::ChannelId, link::Link};
use libp2p::{Multiaddr, PeerId};

use super::{Net, address, peers::Prospect};
use crate::base::error::{Error, Result};

/// Peers that are asked for their channels, or for one channel.
const PEERS_ASKED: usize = 32;
/// Other members in a link. Any one that is still running is enough.
const LINK_PEERS: usize = 5;
const OWN_LINK_ADDRESSES: usize = 4;

/// A link, or an id as a link with no addresses. `None` for a name.
pub(crate) fn as_link(text: &str) -> Result<Option<Link>> {
    if Link::is_meant(text) {
        return text.parse().map(Some).map_err(
            |error: hindcast_proto::basics::link::ParseError| Error::Invalid(error.to_string()),
        );
    }
    Ok(text.parse().ok().map(Link::to))
}

pub(crate) fn addresses(link: &Link) -> Result<Vec<Multiaddr>> {
    let damaged = |_| Error::Invalid(hindcast_proto::basics::link::ParseError.to_string());
    link.addresses.iter().map(|text| text.parse().map_err(damaged)).collect()
}

impl Net {
    /// Connects to addresses in the background.
    pub(crate) fn dial_all(&self, addresses: Vec<Multiaddr>) {
        for address in addresses {
            let net = self.clone();
            self.tasks.spawn(async move { drop(net.dial(address).await) });
        }
    }

    /// The connected peers that are no strangers, the best behaved first.
    pub(crate) fn nearby(&self) -> Vec<PeerId> {
        let peers = self.peers();
        let mut connected = peers.acquaintances();
        connected.sort_by_key(|peer| peers.prospect(peer));
        connected.truncate(PEERS_ASKED);
        connected
    }

    /// A link with no secret, through this node, these members, and the peers that the operator has named,
    /// which can lead to a node behind a router. Other peers are no business of those who get it.
    pub(crate) fn link(&self, channel: ChannelId, mut members: Vec<PeerId>) -> Link {
        let peers = self.peers();
        members.retain(|peer| peers.prospect(peer) != Prospect::Down);
        let mut named = peers.acquaintances();
        named.retain(|it| {
            address::node_id(it).is_some_and(|it| peers.company.is_named(&it))
                && !members.contains(it)
        });
        let own = peers.advertised().into_iter().take(if self.is_temporary {
            0
        } else {
            OWN_LINK_ADDRESSES
        });
        let own = own.map(|address| address::in_link(address, self.local));
        let theirs = members
            .iter()
            .chain(&named)
            .filter_map(|peer| Some(address::in_link(peers.best_address(peer)?, *peer)))
            .take(LINK_PEERS);
        Link {
            addresses: own.chain(theirs).map(|it| it.to_string()).collect(),
            ..Link::to(channel)
        }
    }
}
