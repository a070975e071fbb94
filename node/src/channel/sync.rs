//! Fetches what gossip missed: compares timelines and rosters with other members.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::{ChannelId, NodeId},
        limits,
    },
    exchange::wire::{Denial, Hello, Member, ask},
};
use hindcast_storage::Role;
use libp2p::PeerId;
use rand::seq::{IndexedRandom, SliceRandom};
use tokio::{
    sync::{Semaphore, mpsc},
    time::{Instant, timeout},
};

use super::{Channel, clocks, compare::compare, members::hear_member, papers::fetch_papers};
use crate::net::Failure;
use crate::{
    access,
    base::{
        clock::{since, uptime},
        error::Result,
        tasks::every,
    },
    net::{self, CONTROL_DEADLINE, Net, Prospect},
};

const PERIOD: Duration = Duration::from_secs(5);
/// Beats show when two members differ. So one that has joined and knows the time only looks for groups that have
/// started apart, and checks its clock: this often while the channel is on air, and otherwise.
const ROUNDS: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(600)];
/// A comparison that takes longer goes on beside the next ones.
const HEAD_START: Duration = Duration::from_secs(1);
const COMPARISONS_AT_ONCE: usize = 8;
/// Of a channel that has more video than this, a viewer at first gets only the two ends, and what it
/// plays. It gets the rest if it stays.
const LONG_MS: u64 = 1_200_000;
const ENDS_MS: u64 = 90_000;
const STAY_MS: u64 = 30_000;

/// Asks a peer to describe a channel. Only an authentic answer is returned.
/// `known` is the channel, if this node has it open.
pub(crate) async fn greet(
    net: &Net,
    id: ChannelId,
    known: Option<Arc<Channel>>,
    peer: PeerId,
) -> Option<Result<Hello>> {
    let digest = known.as_ref().map_or(0, |it| it.gate.digest());
    match net.request(peer, ask::Hello(id, digest), CONTROL_DEADLINE).await {
        Ok(hello) => {
            let descriptor = &hello.listing.descriptor;
            if descriptor.id() != id || !descriptor.is_authentic() {
                net.ban(peer, "a forged channel description").await;
                return None;
            }
            Some(Ok(*hello))
        }
        Err(Failure::Denied(Denial::Refused(why, evidence))) => {
            access::heed(known.as_ref().map(|it| &it.gate), "that channel", why, evidence)
                .await
                .map(Err)
        }
        _ => None,
    }
}

/// Takes in a peer's description, then the headers and the papers that this node lacks. Returns
/// whether the peer answered to the end.
pub(crate) async fn absorb(channel: &Arc<Channel>, peer: PeerId, hello: Hello) -> bool {
    // Before the roster, which takes only those that the books allow.
    channel.gate.merge(hello.books).await;
    let node = net::node_id(&peer);
    node.into_iter().for_each(|node| channel.note_informant(node));
    let now = uptime();
    let (is_new, is_due, has_news) = {
        let mut state = channel.state();
        state.has_splices |= hello.has_splices;
        let has_news = ![0, state.rulings.digest()].contains(&hello.rulings);
        (
            state.role.is_none() && !state.is_greeted(),
            has_news || state.is_due_to_consult(),
            has_news,
        )
    };
    if is_new && has_news {
        clocks::hear_rulings(channel, peer).await;
    }
    // Before the headers, which would displace those that this node stamped by a wrong clock.
    let has_told = !is_new && is_due && clocks::consult(channel, peer).await.is_some();
    let recorded = hello.listing.recorded.unwrap_or_default();
    let length_ms = recorded.end.saturating_sub(recorded.start);
    let is_revised = {
        let mut state = channel.state();
        if is_new && length_ms > LONG_MS {
            state.known = Some(Vec::new());
        }
        state.introducer = Some(peer);
        if !has_told && state.trust.epoch().is_none() && state.run.is_none() {
            state.clock.hear_peer(hello.now_ms, now);
            state.slide(0);
        }
        if state.note_greeting() && hello.listing.live {
            state.fed_at = Some(now);
        }
        if state.pulse.is_none() {
            state.terms = state.terms.or(hello.listing.terms);
        }
        state.source = state.source.or(hello.source);
        state.revise(&hello.listing.descriptor)
    };
    hear_roster(channel, node, hello.members);
    if is_revised {
        channel.notify();
        channel.save_or_complain().await;
    }
    let (from_ms, is_hasty) = {
        let state = channel.state();
        (
            state.floor_ms(),
            state.known.is_some() && state.role.is_none() && since(state.opened_at) < STAY_MS,
        )
    };
    let has_old = hello.has_summaries;
    let compared = async {
        if !is_hasty || length_ms <= LONG_MS {
            return compare(channel, peer, from_ms..u64::MAX, has_old).await;
        }
        let start = compare(
            channel,
            peer,
            from_ms..recorded.start.max(from_ms).saturating_add(ENDS_MS),
            has_old,
        );
        let end = compare(channel, peer, (recorded.end - ENDS_MS).max(from_ms)..u64::MAX, has_old);
        tokio::join!(start, end) == (true, true)
    };
    let is_done = tokio::join!(compared, fetch_papers(channel, peer)).0;
    channel.show_end().await;
    is_done
}

fn hear_roster(channel: &Channel, node: Option<NodeId>, members: Vec<Member>) {
    let now = uptime();
    // A viewer's word could keep a recorder that is gone among the owners.
    let is_credible = channel.state().role != Some(Role::Recorder)
        || node.is_some_and(|it| channel.gate.may_record(&it));
    let grace_ms = channel.policy.grace.as_millis() as u64;
    for member in members
        .into_iter()
        .take(limits::ROSTER)
        .filter(|it| is_credible && u64::from(it.age_ms) < grace_ms)
    {
        // The answer took time to come, so the heartbeat is a little older than it says.
        let at = Uptime(now.0.saturating_sub(u64::from(member.age_ms) + 500));
        hear_member(channel, member.node, member.heartbeat, at);
    }
}

/// Hears of the recorders that are out of this node's reach, from one that is within it.
pub(super) async fn ask_for_roster(channel: Arc<Channel>) {
    let mut peers = channel.members();
    peers.retain(|it| channel.net.peers().prospect(it) == Prospect::Connected);
    peers.shuffle(&mut rand::rng());
    let Some(peer) = peers
        .into_iter()
        .max_by_key(|it| net::node_id(it).is_some_and(|it| channel.gate.may_record(&it)))
    else {
        return;
    };
    if let Some(Ok(hello)) = greet(&channel.net, channel.id, Some(channel.clone()), peer).await {
        hear_roster(&channel, net::node_id(&peer), hello.members);
    }
}

async fn exchange(channel: &Arc<Channel>, peer: PeerId) -> bool {
    match greet(&channel.net, channel.id, Some(channel.clone()), peer).await {
        Some(Ok(hello)) => absorb(channel, peer, hello).await,
        _ => false,
    }
}

/// Catches up before a decision that a stale timeline would spoil: with the source if it answers
/// promptly, else with other members. Gives up after `patience`.
pub(crate) async fn refresh(channel: &Arc<Channel>, patience: Duration) {
    let source = channel.state().source.map(|node| net::peer_id(&node));
    let mut peers = channel.members();
    peers.extend(channel.state().roster().members().map(|(node, ..)| net::peer_id(&node)));
    peers.sort();
    peers.dedup();
    peers.shuffle(&mut rand::rng());
    peers.retain(|peer| channel.net.peers().prospect(peer) == Prospect::Connected);
    peers.sort_by_key(|peer| Some(*peer) != source);

    let mut exchanges: FuturesUnordered<_> = (0..3)
        .zip(peers)
        .map(|(turn, peer)| async move {
            tokio::time::sleep(Duration::from_millis(200) * turn).await;
            exchange(channel, peer).await
        })
        .collect();
    let _ = timeout(patience, async { while exchanges.next().await == Some(false) {} }).await;
}

/// Asks the DHT for recorders. Those in the book are dialled as they are found, and greeted then. Any other is
/// asked who it is.
async fn discover(channel: Arc<Channel>) {
    let mut found = channel.net.find_providers(channel.gate.key.roster_key()).await;
    while let Some(peer) = found.recv().await {
        if net::node_id(&peer).is_some_and(|it| channel.gate.passes_of(&it).is_empty()) {
            channel.nudge(peer);
        }
    }
}

pub(super) async fn run(channel: Arc<Channel>, mut nudges: mpsc::Receiver<PeerId>) {
    let (mut tick, room) = (every(PERIOD), Arc::new(Semaphore::new(COMPARISONS_AT_ONCE)));
    let (mut discovered, spread) = (Instant::now(), rand::random_range(0.5..1.0));
    loop {
        let peer = tokio::select! {
            Some(peer) = nudges.recv() => peer,
            _ = tick.tick() => {
                let mut members = channel.members();
                let (round, is_sure) = {
                    let state = channel.state();
                    (ROUNDS[usize::from(!state.is_on_air())], state.role.is_some() && state.trust.epoch().is_some())
                };
                if members.is_empty() || discovered.elapsed() > round.mul_f64(spread) {
                    discovered = Instant::now();
                    channel.tasks.spawn(discover(channel.clone()));
                } else if is_sure && channel.listeners().iter().any(|(_, is_joined)| *is_joined) {
                    continue;
                }
                if members.is_empty() {
                    members = channel.gate.fellows();
                }
                let Some(peer) = members.choose(&mut rand::rng()) else { continue };
                *peer
            }
        };
        let Ok(permit) = room.clone().acquire_owned().await else { return };
        let (done, finished) = tokio::sync::oneshot::channel::<()>();
        let task_channel = channel.clone();
        channel.tasks.spawn(async move {
            exchange(&task_channel, peer).await;
            drop((permit, done));
        });
        let _ = timeout(HEAD_START, finished).await;
    }
}
