//! Gives live video to a few members, and sends the others on to those.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use hindcast_proto::exchange::live::Part;
use hindcast_proto::{
    basics::id::{Hash, NodeId},
    exchange::{live::Mark, transfer::Urgency, wire::Denial},
};
use hindcast_storage::Role;
use libp2p::PeerId;
use rand::seq::SliceRandom;
use tokio::time::{Instant, timeout, timeout_at};

use super::LiveTree;
use crate::{
    base::clock::uptime,
    channel::{Channel, Upstream},
    net,
};

/// How long a request for parts waits for one.
pub(super) const HOLD: Duration = Duration::from_secs(1);
/// The copies of new video that each kind of member gives out. One of the source's is never a
/// follower's, so that a recorder can always have a segment at first hand.
const SOURCE_COPIES: usize = 3;
const RECORDER_COPIES: usize = 16;
const VIEWER_COPIES: usize = 3;
/// The members that one referral names.
const REFERRED: usize = 3;

impl LiveTree {
    /// Notes how long a live part took to reach a follower, which tells of the room on the uplink.
    pub(crate) fn note_delivery(&self, (peer, node): (PeerId, NodeId), took: Duration) {
        let round_trip = self.net.peers().round_trip(&peer);
        self.traffic.uplink.lock().note_live_delivery(node, took, round_trip, uptime());
    }

    /// Under `--max-upload`, no more copies than the rate has room for.
    fn copies(&self, channel: &Channel) -> usize {
        let is_source = channel.is_leading();
        let state = channel.state();
        let usual = match state.role() {
            _ if is_source => SOURCE_COPIES,
            Some(Role::Recorder) => RECORDER_COPIES,
            _ => VIEWER_COPIES,
        };
        let stream_rate = state
            .timeline()
            .newest()
            .map(|it| u64::from(it.size) * 8000 / u64::from(it.duration_ms));
        let affordable =
            self.traffic.upload.rate().zip(stream_rate).map(|(limit, rate)| limit / rate.max(1));
        affordable.map_or(usual, |count| count.min(usual as u64) as usize)
    }

    fn elsewhere(&self, mut nodes: Vec<NodeId>) -> Denial {
        nodes.shuffle(&mut rand::rng());
        let peers = self.net.peers();
        let whereabouts = |node: NodeId| {
            let addresses = peers.whereabouts(&net::peer_id(&node));
            (node, addresses.iter().map(|it| Bytes::from(it.to_vec())).collect())
        };
        Denial::Elsewhere(nodes.into_iter().take(REFERRED).map(whereabouts).collect())
    }

    /// Where a peer is to fetch a new segment, if not here.
    pub(crate) fn refer(&self, channel: &Channel, peer: PeerId, hash: Hash) -> Option<Denial> {
        let (node, copies) = (net::node_id(&peer)?, self.copies(channel));
        let takers = channel.live.relay().audience.take(hash, node, copies, uptime()).err()?;
        Some(self.elsewhere(takers))
    }

    /// Answers a request for parts. A node that gets none itself has none.
    pub(crate) async fn answer(
        &self,
        channel: &Channel,
        peer: PeerId,
        after: Option<Mark>,
        (wake, insist): (bool, bool),
    ) -> Result<(u8, Vec<Part>), Denial> {
        let (live, node) = (&channel.live, net::node_id(&peer).ok_or(Denial::NotFound)?);
        let is_source = channel.is_leading();
        if is_source {
            live.set_upstream(Upstream::At(0));
        } else if wake
            && channel.state().role() == Some(Role::Recorder)
            && live.relay().upstream == Upstream::Idle
        {
            live.want();
        }
        let places = (!insist).then(|| self.copies(channel).saturating_sub(is_source.into()));
        let is_new = !live.relay().audience.followers(uptime()).contains(&node);
        let admitted = {
            let mut relay = live.relay();
            if matches!(relay.upstream, Upstream::Idle | Upstream::Lost) {
                return Err(Denial::NotFound);
            }
            relay.audience.follow(node, places, uptime())
        };
        if let Err(followers) = admitted {
            return Err(self.elsewhere(followers));
        }
        let ready = || {
            let relay = live.relay();
            let Upstream::At(hops) = relay.upstream else { return None };
            Some((hops, relay.log.answer(after)))
        };
        // A newcomer does not wait for parts that come only at the end of a segment.
        let hold =
            if is_source && is_new && !live.relay().is_steady { Duration::ZERO } else { HOLD };
        let (mut changes, deadline) = (live.watch(), Instant::now() + hold);
        while ready().is_none_or(|(_, parts)| parts.is_empty())
            && timeout_at(deadline, changes.changed()).await.is_ok()
        {}
        let Some((hops, mut parts)) = ready() else {
            live.relay().audience.dismiss(&node);
            return Err(Denial::NotFound);
        };
        // The next answer follows at once, and the first part can play while that is on its way.
        parts.truncate(1);
        let size: usize = parts.iter().map(|part| part.bytes.len()).sum();
        if timeout(HOLD, self.traffic.upload.pass(size as u32, Urgency::Live)).await.is_err() {
            return Err(Denial::Busy);
        }
        self.traffic.uplink.lock().note_sent(Urgency::Live, uptime());
        self.traffic.uploaded_bytes.fetch_add(size as u64, Relaxed);
        self.usage.shared(channel, size);
        Ok((hops, parts))
    }
}
