//! The notices of a channel: hearing others', and sending this node's heartbeats and pulses.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    basics::{id::NodeId, signed::Signed},
    exchange::wire::{Heartbeat, Notice, Rumour, Word},
    recording::{roster::HEARTBEAT_MS, trust::AGREEMENT_MS},
    records::header::{Header, Pulse},
};
use hindcast_storage::Role;
use libp2p::PeerId;

use super::{Channel, members::hear_member};
use crate::{
    base::{
        clock::{self, since, uptime},
        tasks::every,
    },
    net::{self, Prospect},
};

const TICK: Duration = Duration::from_millis(200);
/// One heartbeat in this many carries addresses.
const ADDRESS_PERIOD: u64 = 10;
/// With no feed, a node that has the key keeps the channel's time with a pulse this often.
const IDLE_PULSE_MS: u64 = 5000;
/// Another does so once it has heard none for this long.
const NO_PULSE_MS: u64 = 12_000;

/// Handles a word of a peer's.
pub(crate) async fn hear(channel: &Arc<Channel>, via: (PeerId, NodeId), word: Word) {
    match word {
        Word::Here { is_asking, has_chosen, digest, passes } => {
            channel.meet(via, (is_asking, has_chosen), digest, passes);
        }
        Word::Gone => channel.part_with(via.1),
        Word::News(rumour) => {
            if channel.is_fresh(via, &rumour).await && weigh(channel, via.0, &rumour).await {
                let Rumour { author, notice, .. } = (**rumour).clone();
                channel.pass_on(rumour, via.1);
                take(channel, via.0, author, notice).await;
            }
        }
    }
}

/// Whether a notice is worth passing on. It takes a pulse in.
async fn weigh(channel: &Channel, via: PeerId, Rumour { author, notice, .. }: &Rumour) -> bool {
    let descriptor = channel.state().descriptor.clone();
    match notice {
        Notice::Header(header) if descriptor.vouches_for(header) => {
            header.start_ms >= channel.state().window_start_ms
        }
        Notice::Pulse(pulse) if descriptor.vouches_for(pulse) => take_pulse(channel, via, pulse),
        Notice::Header(_) | Notice::Pulse(_) => {
            // Honest peers check before they pass anything on.
            channel.net.ban(via, "a forged header").await;
            false
        }
        Notice::Heartbeat(_) | Notice::Changed => {
            let may_speak = channel.gate.may_record(author);
            if !may_speak && net::node_id(&via) != Some(*author) {
                // That member's book may have a pass that this node's lacks.
                channel.nudge(via);
            }
            may_speak
        }
    }
}

async fn take(channel: &Arc<Channel>, via: PeerId, author: NodeId, notice: Notice) {
    match notice {
        Notice::Header(header) => take_header(channel, via, header).await,
        Notice::Heartbeat(heartbeat) => hear_member(channel, author, heartbeat, uptime()),
        Notice::Changed => {
            channel.state().expect_news();
            let author = net::peer_id(&author);
            let is_in_reach = channel.net.peers().prospect(&author) != Prospect::Down;
            channel.nudge(if is_in_reach { author } else { via });
        }
        Notice::Pulse(_) => {}
    }
}

fn take_pulse(channel: &Channel, via: PeerId, pulse: &Pulse) -> bool {
    let mut state = channel.state();
    // The time may have been set while this node was not listening.
    if pulse.now_ms.abs_diff(state.time_ms()) > AGREEMENT_MS {
        state.expect_news();
        channel.nudge(via);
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

/// Tells the members of a new header.
pub(crate) fn announce(channel: &Channel, header: Signed<Header>) {
    channel.publish(Notice::Header(header));
}

/// Tells the members the channel's time, and whether this node has its feed.
pub(crate) fn pulse(channel: &Channel, term: u64, feeding: bool) {
    let signed = {
        let mut state = channel.state();
        let toward_ms = if state.trust.is_outlier() { state.time_ms() } else { clock::system_ms() };
        state.clock.lead(toward_ms, uptime());
        let pulse = Pulse { term, node: channel.net.node, now_ms: state.time_ms(), feeding };
        state.hear_pulse(&pulse);
        state.key.as_ref().map(|key| key.sign(&channel.id, pulse))
    };
    if let Some(signed) = signed {
        channel.publish(Notice::Pulse(signed));
    }
}

/// A recorder of another version is there, and will be heard again once all are upgraded.
fn excuse_other_versions(channel: &Channel) {
    if channel.state().roster().absent().next().is_some() {
        let peers = channel.net.peers().other_versions();
        peers.iter().filter_map(net::node_id).for_each(|node| channel.state().excuse(&node));
    }
}

/// Keeps this node on the roster, and the silent off it.
pub(super) async fn run(channel: Arc<Channel>) {
    let (mut tick, mut sent, mut count) = (every(TICK), None, 0u64);
    let mut book_digest = None;
    loop {
        tick.tick().await;
        channel.review_circle();
        // A revocation ends its peer's bookings.
        if book_digest.replace(channel.gate.digest()) != book_digest {
            channel.replan();
        }
        excuse_other_versions(&channel);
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
            let profile = channel.policy.profile();
            channel.publish(Notice::Heartbeat(Heartbeat { offer, profile, addresses }));
        }
        if let Some(term) = idle_term {
            pulse(&channel, term, false);
        }
    }
}
