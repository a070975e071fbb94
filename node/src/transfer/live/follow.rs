//! Finds a member with a free place, and takes live parts from it for as long as it keeps up.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    exchange::{
        live::{Log, Part},
        transfer::Urgency,
        wire::{Denial, ask},
    },
    media,
};
use hindcast_storage::Role;
use libp2p::PeerId;
use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep};

use super::{LiveTree, give::HOLD};
use crate::net::Failure;
use crate::{
    base::{clock::uptime, tasks::blocking},
    channel::{Channel, Upstream},
    net::{self, Call, Prospect},
};

const TICK: Duration = Duration::from_millis(500);
/// A member may send nothing for this long besides the time for which it is held.
const TRAVEL: Duration = Duration::from_millis(1500);
/// A member is left when its parts are this much later than the headers that gossip brings, and
/// are not catching up.
const LAG: Duration = Duration::from_secs(2);
/// A tree is never this deep, so members that count this far follow each other in a ring.
const MOST_HOPS: u8 = 24;
/// Members asked in one search.
const MOST_ASKED: usize = 32;
/// Where the source is out of reach, this many others are asked.
const SIDE_ENTRANCES: usize = 3;
/// After a stay this long, the next search starts at once. Otherwise the wait doubles.
const LONG_STAY: Duration = Duration::from_secs(10);
const SHORTEST_WAIT: Duration = Duration::from_millis(125);
const LONGEST_WAIT: Duration = Duration::from_secs(16);

#[derive(Clone, Copy, PartialEq)]
struct Door {
    peer: PeerId,
    wake: bool,
    insist: bool,
}

struct Follower<'a> {
    live_tree: &'a LiveTree,
    channel: &'a Arc<Channel>,
    /// The request on which parts keep coming.
    call: Option<Call>,
}

impl LiveTree {
    pub(crate) async fn follow(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut follower, live) =
            (Follower { live_tree: &self, channel: &channel, call: None }, &channel.live);
        let (mut wait, mut alarm) = (SHORTEST_WAIT, channel.alarm());
        loop {
            if channel.is_leading() {
                live.set_upstream(Upstream::At(0));
            } else if !follower.is_wanted() {
                live.set_upstream(Upstream::Idle);
                (live.relay().log, wait) = (Log::default(), SHORTEST_WAIT);
            } else {
                live.set_upstream(Upstream::Seeking);
                let started = Instant::now();
                if let Some((door, first)) = follower.seek().await {
                    follower.stay(door, first).await;
                }
                follower.call = None;
                if started.elapsed() > LONG_STAY {
                    wait = SHORTEST_WAIT;
                } else {
                    live.set_upstream(Upstream::Lost);
                    sleep(wait).await;
                    wait = (wait * 2).min(LONGEST_WAIT);
                }
                continue;
            }
            let pause = channel.state().is_on_air().then_some(TICK);
            tokio::select! {
                () = alarm.wait(pause.unwrap_or_default(), pause) => {}
                () = live.wanted.notified() => {}
            }
        }
    }
}

impl Follower<'_> {
    /// A recorder carries on for its followers' sake. A viewer leaves them to find another.
    fn is_wanted(&self) -> bool {
        let (is_on_air, is_recorder) = {
            let state = self.channel.state();
            (state.is_on_air(), state.role() == Some(Role::Recorder))
        };
        if self.live_tree.fetcher.slow_link(self.channel).is_some() {
            self.channel.live.note_slow_link();
        }
        let is_played = self.channel.live.is_played();
        let mut relay = self.channel.live.relay();
        is_on_air && (is_played || is_recorder && !relay.audience.followers(uptime()).is_empty())
    }

    /// Whom to ask, in order. Viewers begin at a recorder, which keeps servers at the top of the
    /// tree and spares the source the whole audience's questions.
    async fn entrances(&mut self) -> Vec<Door> {
        let mut members = self.channel.members();
        members.shuffle(&mut rand::rng());
        let state = self.channel.state();
        let (source, is_recorder) =
            (state.source().map(|it| net::peer_id(&it)), state.role() == Some(Role::Recorder));
        let recorders: Vec<PeerId> = state.recorders().map(|node| net::peer_id(&node)).collect();
        drop(state);
        members.retain(|peer| {
            Some(*peer) != source
                && self.live_tree.net.peers().prospect(peer) == Prospect::Connected
        });
        members.sort_by_key(|peer| !recorders.contains(peer));
        let door = |peer| Door { peer, wake: false, insist: false };
        let mut doors: Vec<Door> = source
            .into_iter()
            .chain(members.iter().copied().take(SIDE_ENTRANCES))
            .map(door)
            .collect();
        if let Some(&peer) = members.first().filter(|peer| recorders.contains(peer)) {
            // Recorders wake each other only as a last resort, or they might wait for each other.
            doors.insert(
                if is_recorder { doors.len() } else { 0 },
                Door { wake: true, ..door(peer) },
            );
        }
        doors
    }

    /// Goes down the tree until a member has a place. If none can be reached, as with an audience
    /// behind routers, the first that was full has to make one.
    async fn seek(&mut self) -> Option<(Door, (u8, Vec<Part>))> {
        let (mut doors, mut asked, mut full) = (self.entrances().await, Vec::new(), None);
        doors.reverse();
        while asked.len() < MOST_ASKED
            && let Some(door) = doors.pop()
        {
            let followers = self.channel.live.relay().audience.followers(uptime());
            if asked.contains(&door) || followers.iter().any(|node| net::peer_id(node) == door.peer)
            {
                continue;
            }
            asked.push(door);
            match self.ask(door).await {
                Ok(parts) => return Some((door, parts)),
                Err(Failure::Denied(Denial::Elsewhere(others))) => {
                    full.get_or_insert(Door { insist: true, ..door });
                    let others = self.live_tree.net.meet(others).into_iter().rev();
                    doors.extend(others.map(|peer| Door { peer, wake: false, insist: false }));
                }
                _ => {}
            }
        }
        Some((full?, self.ask(full?).await.ok()?))
    }

    async fn ask(&mut self, Door { peer, wake, insist }: Door) -> Result<(u8, Vec<Part>), Failure> {
        let (net, live, channel) = (&self.live_tree.net, &self.channel.live, self.channel.id);
        let patience = HOLD + TRAVEL + 4 * net.peers().round_trip(&peer);
        let (parts, call) = match self.call.take().filter(|call| !call.is_outdone()) {
            Some(mut call) => (call.next().await?, call),
            None => {
                let after = live.relay().log.mark();
                net.begin(
                    peer,
                    ask::Follow { channel, after, wake, insist },
                    patience,
                    &live.arriving,
                )
                .await?
            }
        };
        self.call = Some(call);
        Ok(parts)
    }

    async fn stay(&mut self, door: Door, (mut hops, mut parts): (u8, Vec<Part>)) {
        let live = &self.channel.live;
        tracing::debug!(
            channel = self.channel.name,
            hops = hops.saturating_add(1),
            "following {}",
            door.peer
        );
        // The end of the timeline at some moment, which the parts have yet to reach, and where they were.
        let mut owed: Option<(u64, u64, Instant)> = None;
        while hops < MOST_HOPS && self.take(door.peer, parts).await {
            live.set_upstream(Upstream::At(hops + 1));
            let round_trip = self.live_tree.net.peers().round_trip(&door.peer);
            live.relay().round_trip = round_trip;
            let reached_ms = live.relay().log.end_ms();
            let recorded = self.channel.state().recorded();
            let is_unpaid = |(end_ms, ..): &(u64, u64, Instant)| reached_ms < *end_ms;
            let new = recorded.map(|span| (span.end, reached_ms, Instant::now()));
            owed = owed.filter(is_unpaid).or(new.filter(is_unpaid));
            if let Some((_, from_ms, at)) = owed
                && at.elapsed() > LAG + 4 * round_trip
                && Duration::from_millis(reached_ms.saturating_sub(from_ms)) < at.elapsed()
            {
                // If it sends at all, the slow link may be this node's own.
                if reached_ms == from_ms {
                    self.live_tree.net.peers().mark_late(door.peer);
                }
                return;
            }
            if self.channel.is_leading() || !self.is_wanted() {
                return;
            }
            let Ok(next) = self.ask(door).await else { return };
            (hops, parts) = next;
        }
    }

    /// Checks parts and passes them on, and puts each finished segment together for the cache.
    /// Returns false if they are forged.
    async fn take(&mut self, peer: PeerId, parts: Vec<Part>) -> bool {
        let (live_tree, channel) = (self.live_tree, self.channel);
        let (moves, spans) = (channel.live.arriving.moves(), parts.iter().map(|it| &it.label.span));
        let plays_ms =
            spans.map(|span| span.end.saturating_sub(span.start).min(30_000)).take(64).sum();
        let (recorded_ms, descriptor) = {
            let state = channel.state();
            (state.recorded().map_or(0, |it| it.end), state.descriptor().clone())
        };
        let are_late = parts.last().is_some_and(|it| it.label.span.end < recorded_ms);
        live_tree.lanes.note_parts(moves, plays_ms, are_late);
        let verify = move || parts.iter().all(|it| it.is_authentic(&descriptor)).then_some(parts);
        let Some(parts) = blocking(verify).await else {
            live_tree.net.ban(peer, "a forged part").await;
            return false;
        };
        let size: usize = parts.iter().map(|part| part.bytes.len()).sum();
        if let Some(part) = parts.last() {
            channel.live.relay().fetched = Some((uptime(), part.label.span.start));
        }
        for part in parts {
            let Some(header) = part.label.closes.clone() else {
                channel.live.push([part]);
                continue;
            };
            let (all, wanted) = (channel.live.relay().log.segment_with(&part), header.clone());
            if let Some(video) = blocking(move || media::rebuild(&all?, &wanted)).await {
                live_tree.fetcher.remember(channel.id, header.hash, video);
            }
            channel.live.push([part]);
            channel.add_headers(vec![header]).await;
        }
        live_tree
            .traffic
            .downloaded_bytes
            .fetch_add(size as u64, std::sync::atomic::Ordering::Relaxed);
        live_tree.traffic.download.pass(size as u32, Urgency::Live).await;
        true
    }
}
