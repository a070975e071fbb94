//! The notices of a channel: hearing others', and sending this node's heartbeats and pulses.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    basics::{clock::Uptime, signed::Signed},
    exchange::wire::{Heartbeat, Notice, Response},
    recording::{roster::HEARTBEAT_MS, trust::AGREEMENT_MS},
    records::header::{Header, Pulse},
};
use hindcast_storage::Role;
use libp2p::PeerId;

use super::{Channel, listeners, members::hear_member, sync};
use crate::{
    base::{
        clock::{self, since, uptime},
        tasks::every,
    },
    net::{self, Hearsay, Prospect},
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

/// Handles a notice, and says whether gossipsub should pass it on.
pub(crate) async fn hear(channel: &Arc<Channel>, author: PeerId, notice: Notice, hearsay: Hearsay) {
    if notice == Notice::Grown {
        return pull(channel, hearsay).await;
    }
    let via = hearsay.via;
    let Some(is_news) = weigh(channel, via, &notice).await else {
        return channel.net.judge(hearsay, false).await;
    };
    let is_secret = matches!(notice, Notice::Header(_)) && channel.gate.is_closed();
    channel.net.judge(hearsay, is_news && !is_secret).await;
    match notice {
        Notice::Header(header) => take_header(channel, via, header).await,
        Notice::Heartbeat(heartbeat) => {
            if let Some(node) = net::node_id(&author) {
                hear_member(channel, node, heartbeat, uptime(), false);
            }
        }
        Notice::Changed => {
            channel.state().expect_news();
            let is_in_reach = channel.net.peers().prospect(&author) != Prospect::Down;
            channel.nudge(if is_in_reach { author } else { via });
        }
        _ => {}
    }
}

/// Handles a notice from a member that this node listens to.
pub(crate) async fn hear_told(channel: &Arc<Channel>, via: PeerId, notice: Notice) -> Response {
    if let (Some(true), Notice::Header(header)) = (weigh(channel, via, &notice).await, notice) {
        take_header(channel, via, header).await;
    }
    Response::Done
}

/// Whether a notice is news, unless it is forged. Takes a pulse in, and tells the listeners.
async fn weigh(channel: &Channel, via: PeerId, notice: &Notice) -> Option<bool> {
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
        channel.net.ban(via, "a forged header").await;
        return None;
    }
    let is_news = match notice {
        Notice::Pulse(pulse) => take_pulse(channel, via, pulse),
        Notice::Header(header) => header.start_ms >= channel.state().window_start_ms,
        _ => false,
    };
    if is_news {
        listeners::tell(channel, notice, via);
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
pub(crate) async fn announce(channel: &Channel, header: Signed<Header>) {
    let notice = Notice::Header(header);
    listeners::tell(channel, &notice, channel.net.local);
    let notice = if channel.gate.is_closed() { Notice::Grown } else { notice };
    channel.net.publish(channel.id, &notice).await;
}

/// Fetches a closed channel's new headers, and only then passes the news on to those who will ask
/// for them here.
async fn pull(channel: &Arc<Channel>, hearsay: Hearsay) {
    let Ok(room) = channel.pulls.clone().try_acquire_owned() else {
        return channel.net.judge(hearsay, false).await;
    };
    let task_channel = channel.clone();
    channel.tasks.spawn(async move {
        let is_here = sync::newest(&task_channel, hearsay.via).await;
        let newest = task_channel.state().timeline().newest().cloned();
        if let Some(header) = newest {
            listeners::tell(&task_channel, &Notice::Header(header), hearsay.via);
        }
        task_channel.net.judge(hearsay, is_here).await;
        drop(room);
    });
}

/// Tells the members the channel's time, and whether this node has its feed.
pub(crate) async fn pulse(channel: &Channel, term: u64, feeding: bool) {
    let signed = {
        let mut state = channel.state();
        let toward_ms = if state.trust.is_outlier() { state.time_ms() } else { clock::system_ms() };
        state.clock.lead(toward_ms, uptime());
        let pulse = Pulse { term, node: channel.net.node, now_ms: state.time_ms(), feeding };
        state.hear_pulse(&pulse);
        state.key.as_ref().map(|key| key.sign(&channel.id, pulse))
    };
    if let Some(signed) = signed {
        let notice = Notice::Pulse(signed);
        listeners::tell(channel, &notice, channel.net.local);
        channel.net.publish(channel.id, &notice).await;
    }
}

/// Keeps this node on the roster, and the silent off it.
pub(super) async fn run(channel: Arc<Channel>) {
    let (mut tick, mut sent, mut count) = (every(TICK), None, 0u64);
    loop {
        tick.tick().await;
        let away_until = *channel.policy.away_until.lock();
        let (offer, gone, idle_term) = {
            let mut state = channel.state();
            // Whoever holds video stays on the roster, where others look for it.
            let is_member =
                state.role == Some(Role::Recorder) || state.ledger.held_slices().next().is_some();
            let offer = state.offer.clone();
            let is_due = sent.as_ref().map_or(is_member, |(last, at, until)| {
                *last != offer || is_member && (since(*at) >= HEARTBEAT_MS || *until != away_until)
            });
            let offer = is_due.then_some(offer);
            if offer
                .clone()
                .is_some_and(|offer| state.hear_member(channel.net.node, offer, uptime()))
            {
                channel.notify();
            }
            let is_idle = match &state.pulse {
                Some((pulse, at)) if pulse.node == channel.net.node => since(*at) > IDLE_PULSE_MS,
                Some((_, at)) => since(*at) > NO_PULSE_MS,
                None => since(state.opened_at) > NO_PULSE_MS,
            };
            let idle_term = (is_idle && state.key.is_some()).then(|| state.highest_term());
            (offer, state.expire_members(), idle_term)
        };
        for node in gone.iter().filter(|node| **node != channel.net.node) {
            tracing::info!(channel = channel.name, peer = %net::peer_id(node), "a recorder is gone");
            channel.notify();
        }
        if let Some(offer) = offer {
            let addresses = if count % ADDRESS_PERIOD == 0 {
                channel.net.peers().advertised()
            } else {
                Vec::new()
            };
            let addresses = addresses.iter().map(|address| Bytes::from(address.to_vec())).collect();
            (sent, count) = (Some((offer.clone(), uptime(), away_until)), count + 1);
            channel
                .net
                .publish(
                    channel.id,
                    &Notice::Heartbeat(
                        Heartbeat { offer, addresses }.with(Some(&channel.policy.profile())),
                    ),
                )
                .await;
        }
        if let Some(term) = idle_term {
            pulse(&channel, term, false).await;
        }
    }
}
