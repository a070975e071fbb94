//! The notices of a channel: hearing others', and sending this node's heartbeats and pulses.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    clock::Uptime,
    header::{Header, Pulse},
    id::NodeId,
    roster::HEARTBEAT_MS,
    signed::Signed,
    trust::AGREEMENT_MS,
    wire::{Heartbeat, Notice, Response},
};
use hindcast_storage::Role;
use libp2p::{Multiaddr, PeerId};

use super::{Channel, listeners};
use crate::{
    clock::{self, since, uptime},
    hub::Hub,
    net::{self, Standing, Ticket},
};

const TICK: Duration = Duration::from_millis(200);
/// One heartbeat in this many carries addresses.
const ADDRESS_PERIOD: u64 = 10;
/// With no feed, a node that has the key keeps the channel's time with a pulse this often.
const IDLE_PULSE_MS: u64 = 5000;
/// Another does so once it has heard none for this long.
const NO_PULSE_MS: u64 = 12_000;
/// A source that has its feed sends three pulses in this long.
const MISSED_PULSE_MS: u64 = 2000;
/// A viewer keeps connections to all recorders only while they are this few.
const VIEWER_CONNECTIONS: usize = 16;

/// Handles a notice, and says whether gossipsub should pass it on.
pub(crate) async fn hear(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    author: PeerId,
    notice: Notice,
    ticket: Ticket,
) {
    if notice == Notice::Grown {
        return pull(hub, channel, ticket).await;
    }
    let via = ticket.via;
    let Some(is_news) = weigh(hub, channel, via, &notice).await else {
        return hub.net.judge(ticket, false).await;
    };
    let is_secret = matches!(notice, Notice::Header(_)) && channel.gate.is_closed();
    hub.net.judge(ticket, is_news && !is_secret).await;
    match notice {
        Notice::Header(header) => take_header(channel, via, header).await,
        Notice::Heartbeat(heartbeat) => {
            if let Some(node) = net::node_id(&author) {
                hear_member(hub, channel, node, heartbeat, uptime());
            }
        }
        Notice::Changed => {
            channel.state().expect_news();
            let is_in_reach = hub.net.peers().standing(&author) != Standing::Down;
            channel.nudge(if is_in_reach { author } else { via });
        }
        _ => {}
    }
}

/// Handles a notice from a member that this node listens to.
pub(crate) async fn hear_told(
    hub: &Hub,
    channel: &Arc<Channel>,
    via: PeerId,
    notice: Notice,
) -> Response {
    if let (Some(true), Notice::Header(header)) = (weigh(hub, channel, via, &notice).await, notice)
    {
        take_header(channel, via, header).await;
    }
    Response::Done
}

/// Whether a notice is news, unless it is forged. Takes a pulse in, and tells the listeners.
async fn weigh(hub: &Hub, channel: &Channel, via: PeerId, notice: &Notice) -> Option<bool> {
    if channel.listeners.has_told(notice) {
        return Some(true);
    }
    let descriptor = channel.state().descriptor.clone();
    let is_authentic = match notice {
        Notice::Header(header) => descriptor.vouches_for(header),
        Notice::Pulse(pulse) => descriptor.vouches_for(pulse),
        _ => return Some(true),
    };
    if !is_authentic {
        // Honest peers check before they pass anything on.
        hub.net.ban(via, "a forged header").await;
        return None;
    }
    let is_news = match notice {
        Notice::Pulse(pulse) => take_pulse(channel, via, pulse),
        Notice::Header(header) => header.start_ms >= channel.state().window_start_ms,
        _ => false,
    };
    if is_news {
        listeners::tell(hub, channel, notice, via);
    }
    Some(is_news)
}

fn take_pulse(channel: &Channel, via: PeerId, pulse: &Pulse) -> bool {
    let mut state = channel.state();
    // The time may have been set while this node was not listening.
    if pulse.now_ms.abs_diff(state.time_ms()) > AGREEMENT_MS {
        state.expect_news();
        channel.nudge(via);
    }
    let was_long_ago = |(last, at): &(Pulse, Uptime)| {
        last.feeding && last.term == pulse.term && since(*at) > MISSED_PULSE_MS
    };
    if state.pulse.as_ref().is_some_and(was_long_ago) {
        channel.listeners.note_miss();
    }
    state.hear_pulse(pulse)
}

async fn take_header(channel: &Arc<Channel>, via: PeerId, header: Signed<Header>) {
    let before = channel.state().timeline().before(header.start_ms).map(|it| it.seq + 1);
    if before != Some(header.seq) {
        channel.nudge(via);
    }
    channel.add_headers(vec![header]).await;
}

/// Tells the members of a new header. Anybody can hear gossip, so a closed channel's is left out.
pub(crate) async fn announce(hub: &Hub, channel: &Channel, header: Signed<Header>) {
    let notice = Notice::Header(header);
    listeners::tell(hub, channel, &notice, hub.net.local);
    let notice = if channel.gate.is_closed() { Notice::Grown } else { notice };
    hub.net.publish(channel.id, &notice).await;
}

/// Fetches a closed channel's new headers, and only then passes the news on to those who will ask
/// for them here.
async fn pull(hub: &Arc<Hub>, channel: &Arc<Channel>, ticket: Ticket) {
    let Ok(room) = channel.pulls.clone().try_acquire_owned() else {
        return hub.net.judge(ticket, false).await;
    };
    let (task_hub, task_channel) = (hub.clone(), channel.clone());
    hub.spawn(&channel.stop, async move {
        let is_here = super::sync::newest(&task_hub, &task_channel, ticket.via).await;
        let newest = task_channel.state().timeline().newest().cloned();
        if let Some(header) = newest {
            listeners::tell(&task_hub, &task_channel, &Notice::Header(header), ticket.via);
        }
        task_hub.net.judge(ticket, is_here).await;
        drop(room);
    });
}

pub(super) fn hear_member(
    hub: &Hub,
    channel: &Channel,
    node: NodeId,
    heartbeat: Heartbeat,
    at: Uptime,
) {
    if node == hub.node {
        return;
    }
    let mut state = channel.state();
    if state.hear_member(node, heartbeat.offer, at) {
        channel.notify();
    }
    if state.roster().placement().offer(&node).is_none() {
        return;
    }
    let is_wanted = state.role == Some(Role::Recorder)
        || state.roster().members().nth(VIEWER_CONNECTIONS).is_none();
    drop(state);
    let (peer, mut peers) = (net::peer_id(&node), hub.net.peers());
    peers.learn(
        peer,
        heartbeat.addresses.iter().filter_map(|bytes| Multiaddr::try_from(bytes.to_vec()).ok()),
    );
    if is_wanted {
        peers.want(peer);
    }
}

/// Tells the members the channel's time, and whether this node has its feed.
pub(crate) async fn pulse(hub: &Hub, channel: &Channel, term: u64, feeding: bool) {
    let signed = {
        let mut state = channel.state();
        let toward_ms = if state.trust.is_outlier() { state.time_ms() } else { clock::system_ms() };
        state.clock.lead(toward_ms, uptime());
        let pulse = Pulse { term, node: hub.node, now_ms: state.time_ms(), feeding };
        state.hear_pulse(&pulse);
        state.key.as_ref().map(|key| key.sign(&channel.id, pulse))
    };
    if let Some(signed) = signed {
        let notice = Notice::Pulse(signed);
        listeners::tell(hub, channel, &notice, hub.net.local);
        hub.net.publish(channel.id, &notice).await;
    }
}

/// Keeps this node on the roster, and the silent off it.
pub(super) async fn run(hub: Arc<Hub>, channel: Arc<Channel>) {
    let (mut tick, mut sent, mut count) = (crate::every(TICK), None, 0u64);
    let grace_ms = hub.config.grace.as_millis() as u64;
    loop {
        tick.tick().await;
        let (offer, gone, idle_term) = {
            let mut state = channel.state();
            // Whoever holds video stays on the roster, where others look for it.
            let is_member =
                state.role == Some(Role::Recorder) || state.ledger.held_slices().next().is_some();
            let offer = state.offer.clone();
            let is_due = sent.as_ref().map_or(is_member, |(last, at)| {
                *last != offer || is_member && since(*at) >= HEARTBEAT_MS
            });
            let offer = is_due.then_some(offer);
            if offer.clone().is_some_and(|offer| state.hear_member(hub.node, offer, uptime())) {
                channel.notify();
            }
            let is_idle = match &state.pulse {
                Some((pulse, at)) if pulse.node == hub.node => since(*at) > IDLE_PULSE_MS,
                Some((_, at)) => since(*at) > NO_PULSE_MS,
                None => since(state.opened_at) > NO_PULSE_MS,
            };
            let idle_term = (is_idle && state.key.is_some()).then(|| state.highest_term());
            (offer, state.expire_members(grace_ms), idle_term)
        };
        for node in gone.iter().filter(|node| **node != hub.node) {
            tracing::info!(channel = channel.name, peer = %net::peer_id(node), "a recorder is gone");
            channel.notify();
        }
        if let Some(offer) = offer {
            let addresses =
                if count % ADDRESS_PERIOD == 0 { hub.net.peers().advertised() } else { Vec::new() };
            let addresses = addresses.iter().map(|address| Bytes::from(address.to_vec())).collect();
            (sent, count) = (Some((offer.clone(), uptime())), count + 1);
            hub.net.publish(channel.id, &Notice::Heartbeat(Heartbeat { offer, addresses })).await;
        }
        if let Some(term) = idle_term {
            pulse(&hub, &channel, term, false).await;
        }
    }
}
