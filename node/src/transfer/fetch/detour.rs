//! Gets a segment by way of another recorder, where a firewall or a broken link hides its holders.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    exchange::{transfer::Urgency, wire::ask},
    records::header::Header,
    vod::item::Piece,
};
use libp2p::PeerId;
use rand::seq::SliceRandom;

use super::Fetcher;
use crate::{
    channel::Channel,
    net::{self, Progress, Prospect},
};

/// The recorders that are tried at once while none is known to reach the holders.
const ASKED: usize = 6;

impl Fetcher {
    /// The one that is asked fetches the segment as a viewer would, so it takes no detour of its own.
    pub(crate) async fn by_way_of_others(
        self: &Arc<Self>,
        channel: &Channel,
        header: &Header,
        urgency: Urgency,
    ) -> Option<Bytes> {
        let piece = Piece { hash: header.hash, size: header.size };
        let ask = |peer: PeerId| async move {
            let request = ask::Forward { channel: channel.id, start_ms: header.start_ms, piece };
            Some((
                peer,
                self.asker.obtain((peer, None), request, piece, &Progress::default()).await.ok()?,
            ))
        };
        self.traffic.download.pass(header.size, urgency).await;
        let known = channel.live.relay().gateway;
        let mut others = Vec::from_iter(
            channel.state().roster().members().map(|(node, ..)| net::peer_id(&node)),
        );
        others.retain(|peer| Some(*peer) != known);
        if let Some(peer) = known
            && let Some((_, video)) = ask(peer).await
        {
            return Some(video);
        }
        let connected = self.net.peers().connected();
        others.retain(|peer| connected.contains(peer));
        others.shuffle(&mut rand::rng());
        others.sort_by_key(|peer| self.net.peers().prospect(peer) != Prospect::Connected);
        let mut asked: FuturesUnordered<_> = others.into_iter().take(ASKED).map(ask).collect();
        while let Some(answer) = asked.next().await {
            if let Some((peer, video)) = answer {
                channel.live.relay().gateway = Some(peer);
                return Some(video);
            }
        }
        None
    }
}
