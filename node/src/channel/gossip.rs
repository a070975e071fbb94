//! The notices of a channel: hearing others', and sending this node's headers and pulses.

use std::sync::Arc;

use hindcast_proto::{
    basics::{id::NodeId, signed::Signed},
    exchange::wire::{Notice, Rumour, Word},
    recording::trust::AGREEMENT_MS,
    records::header::{Header, Pulse},
};
use libp2p::PeerId;

use super::Channel;
use crate::{
    base::clock::{self, since, uptime},
    net::{self, Prospect},
};

const IDLE_PULSE_MS: [u64; 2] = [5000, 120_000];

/// Handles a word of a peer's.
pub(crate) async fn hear(channel: &Arc<Channel>, via: (PeerId, NodeId), word: Word) {
    match word {
        Word::Here { is_asking, has_chosen, digest, passes, is_joined, offer, seniority } => {
            channel.meet(via, (is_asking, has_chosen), digest, passes);
            channel.note_said(via.1, is_joined, offer, seniority);
        }
        Word::Gone => channel.part_with(via.1),
        Word::News(rumour) => {
            if channel.is_fresh(via, &rumour).await && weigh(channel, via.0, &rumour).await {
                let Rumour { author, notice, .. } = (**rumour).clone();
                channel.pass_on(rumour, via.1);
                take(channel, via.0, author, notice);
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
        Notice::Changed => {
            let may_speak = channel.gate.may_record(author);
            if !may_speak && net::node_id(&via) != Some(*author) {
                // That member's book may have a pass that this node's lacks.
                channel.nudge(via);
            }
            may_speak
        }
    }
}

fn take(channel: &Arc<Channel>, via: PeerId, author: NodeId, notice: Notice) {
    match notice {
        Notice::Header(header) => take_header(channel, via, header),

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

fn take_header(channel: &Arc<Channel>, via: PeerId, header: Signed<Header>) {
    let before = channel.state().timeline().before(header.start_ms).map(|it| it.seq + 1);
    if before != Some(header.seq) {
        channel.nudge(via);
    }
    channel.note_headers(vec![header]);
}

/// Tells the members of a new header.
pub(crate) fn announce(channel: &Channel, header: Signed<Header>) {
    channel.publish(Notice::Header(header));
}

/// Tells the members the channel's time, and whether this node has its feed.
pub(crate) fn pulse(channel: &Channel, term: u64, feeding: bool) {
    let terms = channel.intake().and_then(|it| it.terms());
    let signed = {
        let mut state = channel.state();
        let toward_ms = if state.trust.is_outlier() { state.time_ms() } else { clock::system_ms() };
        state.clock.lead(toward_ms, uptime());
        let pulse = Pulse { term, node: channel.net.node, now_ms: state.time_ms(), feeding, terms };
        state.hear_pulse(&pulse);
        state.key.as_ref().map(|key| key.sign(&channel.id, pulse))
    };
    if let Some(signed) = signed {
        channel.publish(Notice::Pulse(signed));
    }
}

/// How often the channel's time is told while it has no feed: ever more seldom, as all are in step by then.
pub(super) fn idle_pulse_ms(channel: &Channel) -> u64 {
    (since(channel.rounds.lock().stirred_at) / 2).clamp(IDLE_PULSE_MS[0], IDLE_PULSE_MS[1])
}

/// With no feed, a node that has the key keeps the channel's time. Another does so once it has missed two pulses.
pub(super) fn keep_time(channel: &Channel) {
    let terms = channel.intake().and_then(|it| it.terms());
    let (period_ms, state) = (idle_pulse_ms(channel), channel.state());
    let is_due = match &state.pulse {
        // The node that has last spoken has no such feed, and the members are to know that there is one.
        Some((_, at)) if terms.is_some() && state.terms.is_none() && !state.is_on_air() => {
            since(*at) > IDLE_PULSE_MS[0]
        }
        Some((pulse, at)) if pulse.node == channel.net.node => since(*at) > period_ms,
        last => since(last.as_ref().map_or(state.opened_at, |(_, at)| *at)) > period_ms * 12 / 5,
    };
    let is_stirred =
        state.is_on_air() || state.trust.epoch().is_none() || uptime() < state.consult_until;
    let term = (is_due && state.key.is_some()).then(|| state.highest_term());
    drop(state);
    if is_stirred {
        channel.rounds.lock().stirred_at = uptime();
    }
    term.into_iter().for_each(|term| pulse(channel, term, false));
}
