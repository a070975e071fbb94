//! A node's place in the tree that carries a channel's live parts, and the parts that it has.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::clock::Uptime,
    exchange::live::{Audience, Label, Log, Part},
    records::header::Header,
};
use parking_lot::{Mutex, MutexGuard};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout_at},
};

use super::Channel;
use crate::{
    api,
    base::clock::{since, uptime},
    net::Progress,
};

/// A segment counts as live for this long. HLS players keep three target durations behind.
const RECENT_MS: u64 = 30_000;
/// Parts are fetched for this long after a player last showed that it wants them.
const LINGER_MS: u64 = 15_000;
/// Or for this long, if that player was a stream and has closed.
const CLOSED_MS: u64 = 1000;
/// How long a player waits for a place in the tree before it starts with whole segments, and how
/// long if the first part is on its way by then.
const JOIN_PATIENCE: [Duration; 2] = [Duration::from_millis(700), Duration::from_secs(3)];
/// A segment is left to come in parts while bytes come this often, besides some round trips for a
/// packet that is lost, and for this long in all.
const PART_PATIENCE: Duration = Duration::from_millis(600);
const SEGMENT_PATIENCE: Duration = Duration::from_secs(10);
/// With no part for this long, the newest is not the present.
const STALE_MS: u64 = 2500;

/// Where a node gets parts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Upstream {
    /// Nowhere, as nobody wants them.
    #[default]
    Idle,
    Seeking,
    /// From the member that is one hop nearer the source. The source itself is at 0.
    At(u8),
    /// Nobody would give any. It will look again.
    Lost,
}

#[derive(Default)]
pub(crate) struct Relay {
    pub log: Log,
    pub audience: Audience,
    pub upstream: Upstream,
    /// When a player last showed that it wants parts: one that polls for them, one that takes whole
    /// segments, and one that streams.
    polled_at: Option<Uptime>,
    played_at: Option<Uptime>,
    streamed_at: Option<Uptime>,
    /// When parts last took a link that was too slow from a segment that was awaited.
    crowded_at: Option<Uptime>,
    pushed_at: Option<Uptime>,
    /// On a source: its feed gives parts before a segment ends, so a newcomer will soon have some.
    pub is_steady: bool,
    /// To the member that is followed.
    pub round_trip: Duration,
    /// The member that last fetched video for this node from holders that are out of its reach.
    pub gateway: Option<libp2p::PeerId>,
    /// When a segment was last fetched for a player or as live video, and its start.
    pub fetched: Option<(Uptime, u64)>,
}

#[derive(Default)]
pub(crate) struct Live {
    relay: Mutex<Relay>,
    changed: watch::Sender<()>,
    pub wanted: Notify,
    /// Of the parts that are on their way.
    pub arriving: Progress,
    /// Each stream that has been at the live edge holds a clone.
    streams: Arc<()>,
    /// So does each fetch of a whole segment near that edge.
    pub fetches: Arc<()>,
}

impl Live {
    /// Take no other lock meanwhile.
    pub(crate) fn relay(&self) -> MutexGuard<'_, Relay> {
        self.relay.lock()
    }

    /// Wakes when a part comes, or the node's place changes.
    pub(crate) fn watch(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Says that a player which polls, as those of low-latency HLS do, is at the live edge or near it.
    pub(crate) fn want(&self) {
        self.relay().polled_at = Some(uptime());
        self.wake();
    }

    /// The same for a stream. Parts stop soon after it drops what it is given.
    pub(crate) fn want_for_stream(&self) -> Arc<()> {
        self.relay().streamed_at = Some(uptime());
        self.wake();
        self.streams.clone()
    }

    /// Says that the link is slower than the channel. A player that polls is then behind the edge if
    /// it waits for a whole segment, and parts would only delay that.
    pub(crate) fn note_slow_link(&self) {
        if Arc::strong_count(&self.fetches) > 1 {
            self.relay().crowded_at = Some(uptime());
        }
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.relay().crowded_at.is_some_and(|at| since(at) < LINGER_MS)
    }

    pub(crate) fn is_played(&self) -> bool {
        let is_crowded = self.is_crowded();
        let linger_ms = if Arc::strong_count(&self.streams) > 1 { LINGER_MS } else { CLOSED_MS };
        let (relay, within) =
            (self.relay(), |at: Option<Uptime>, ms| at.is_some_and(|at| since(at) < ms));
        within(relay.polled_at.max(relay.played_at), LINGER_MS) && !is_crowded
            || within(relay.streamed_at, linger_ms)
    }

    /// Whether parts are of use, here or to a follower.
    pub(crate) fn is_wanted(&self) -> bool {
        self.is_played() || !self.relay().audience.followers(uptime()).is_empty()
    }

    fn wake(&self) {
        let mut relay = self.relay();
        if relay.upstream == Upstream::Idle {
            relay.upstream = Upstream::Seeking;
            self.wanted.notify_one();
        }
    }

    /// Adds verified parts, or this node's own.
    pub(crate) fn push(&self, parts: impl IntoIterator<Item = Part>) {
        let (mut relay, now) = (self.relay(), uptime());
        for part in parts {
            if relay.log.push(part, now) {
                relay.pushed_at = Some(now);
            }
        }
        self.changed.send_replace(());
    }

    pub(crate) fn set_upstream(&self, upstream: Upstream) {
        if std::mem::replace(&mut self.relay().upstream, upstream) != upstream {
            self.changed.send_replace(());
        }
    }

    /// The latest random-access point, if the video after it comes as it is cut.
    pub(crate) fn edge_ms(&self) -> Option<u64> {
        let relay = self.relay();
        relay.log.edge_ms().filter(|_| relay.pushed_at.is_some_and(|at| since(at) < STALE_MS))
    }

    /// Those of the parts that are at hand, unless no more are coming.
    pub(crate) fn labels(&self) -> Vec<Label> {
        let relay = self.relay();
        let is_fresh = relay.pushed_at.is_some_and(|at| since(at) < STALE_MS);
        relay.log.parts().filter(|_| is_fresh).map(|it| (*it.label).clone()).collect()
    }

    /// Returns once a segment is no longer on its way in parts, which spares fetching it twice.
    pub(crate) async fn settle(&self, header: &Header) {
        self.settle_until(header, |_| false).await;
    }

    /// The same, or as soon as the parts at hand are enough.
    pub(crate) async fn settle_until(&self, header: &Header, is_enough: impl Fn(&Log) -> bool) {
        let (mut changes, deadline) = (self.watch(), Instant::now() + SEGMENT_PATIENCE);
        let is_coming = || {
            let relay = self.relay();
            matches!(relay.upstream, Upstream::At(1..))
                && (1..header.end_ms()).contains(&relay.log.end_ms())
                && !is_enough(&relay.log)
        };
        let patience = PART_PATIENCE + 4 * self.relay().round_trip;
        let is_moving = || u128::from(since(self.arriving.moves().last_at)) < patience.as_millis();
        while is_coming() && is_moving() && Instant::now() < deadline {
            let _ = timeout_at(Instant::now() + patience / 4, changes.changed()).await;
        }
    }

    pub(crate) fn report(&self) -> Option<api::Relay> {
        let mut relay = self.relay();
        let Upstream::At(hops) = relay.upstream else { return None };
        Some(api::Relay { hops, followers: relay.audience.followers(uptime()).len() })
    }
}

/// Joins the tree for a player that is about to start live, and waits a moment for a place.
pub(crate) async fn reach(channel: &Channel) {
    if channel.state().listing().live {
        let (live, mut changes) = (&channel.live, channel.live.watch());
        let _waiting = live.want_for_stream();
        let started = Instant::now();
        // A source makes parts only while they are wanted.
        let is_seeking = || {
            let (has_edge, relay) = (live.edge_ms().is_some(), live.relay());
            relay.upstream == Upstream::Seeking
                || relay.upstream == Upstream::At(0) && relay.is_steady && !has_edge
        };
        let is_moving = || {
            let moves = live.arriving.moves();
            moves.bytes > 0 && u128::from(since(moves.last_at)) < JOIN_PATIENCE[0].as_millis()
        };
        while is_seeking()
            && (started.elapsed() < JOIN_PATIENCE[0]
                || is_moving() && started.elapsed() < JOIN_PATIENCE[1])
        {
            let _ = timeout_at(Instant::now() + JOIN_PATIENCE[0] / 7, changes.changed()).await;
        }
        live.relay().streamed_at = Some(uptime());
    }
}

/// Whether a segment is among those that live players fetch.
pub(crate) fn is_recent(channel: &Channel, header: &Header) -> bool {
    let state = channel.state();
    state.is_on_air() && state.now_ms() < header.end_ms() + RECENT_MS
}

/// Notes that a player has had a whole segment. Parts spare the recorders, but share the link with the
/// segments between that player and the edge. So they are fetched only if there is room, or nothing between.
pub(crate) fn note_played(channel: &Channel, header: &Header, took: Duration) {
    if !is_recent(channel, header) {
        return;
    }
    let length = Duration::from_millis(header.duration_ms.into());
    let is_newest = channel.state().recorded().is_some_and(|it| it.end <= header.end_ms());
    if took > length {
        channel.live.relay().played_at = None;
    } else if is_newest || took < length / 2 {
        channel.live.relay().played_at = Some(uptime());
        channel.live.wake();
    }
}
