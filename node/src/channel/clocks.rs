//! Asks members for their clocks and rulings, to keep this node's time right and to report on it.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use hindcast_proto::{
    basics::clock::Uptime,
    exchange::wire::{Reading, ask},
    recording::trust::{AGREEMENT_MS, Sample},
    records::header::Pulse,
};
use libp2p::PeerId;

use super::{Channel, gossip, state::State};
use crate::{
    base::clock::{since, system_ms, uptime},
    net,
};

/// A slower answer says too little about the time.
pub(super) const DEADLINE: Duration = Duration::from_secs(2);
/// How often a member is asked while all is well, and for how long all are after news.
const CONSULT_MS: u64 = 20_000;
const NEWS_MS: u64 = 6000;
/// How often the members vote while something is in doubt: at first, and after a minute.
const VOTE_MS: [u64; 2] = [2000, 5000];
pub(super) const VOTERS: usize = 15;

impl State {
    /// Has the members that are met next asked for their clocks.
    pub(crate) fn expect_news(&mut self) {
        self.consult_until = Uptime(uptime().0 + NEWS_MS);
    }

    pub(super) fn is_due_to_consult(&self) -> bool {
        self.trust.epoch().is_none()
            || uptime() < self.consult_until
            || since(self.consulted_at) > CONSULT_MS
    }
}

pub(crate) fn answer(channel: &Channel, peer: PeerId, digest: u64) -> Reading {
    let sees_twin = channel.net.peers().twins().contains(&peer);
    let state = channel.state();
    Reading {
        system_ms: system_ms(),
        channel_ms: state.time_ms(),
        epoch: state.trust.epoch(),
        rulings: (state.rulings.digest() != digest).then(|| state.rulings.clone()),
        sees_twin,
    }
}

/// How far a time that was read since `asked_at` is ahead of the channel's.
pub(super) fn lead_ms(state: &State, time_ms: u64, asked_at: Uptime) -> i64 {
    let then_ms = state.time_ms().saturating_sub(since(asked_at) / 2);
    time_ms.min(hindcast_proto::basics::limits::TIME_MS) as i64 - then_ms as i64
}

/// Takes in a member's rulings, and returns the rest of its reading.
pub(super) async fn hear_rulings(channel: &Channel, peer: PeerId) -> Option<Reading> {
    let (descriptor, rulings) = {
        let state = channel.state();
        (state.descriptor.clone(), state.rulings.digest())
    };
    let request = ask::Clock { channel: channel.id, rulings };
    let mut reading = channel.net.request(peer, request, DEADLINE).await.ok()?;
    if reading.rulings.as_ref().is_some_and(|it| !it.is_authentic(&descriptor)) {
        channel.net.ban(peer, "a forged ruling").await;
        return None;
    }
    let mut state = channel.state();
    if reading.rulings.take().is_some_and(|rulings| state.hear_rulings(rulings)) {
        state.expect_news();
    }
    Some(*reading)
}

/// The same, and takes its time if that is better. `None` if it does not say.
pub(super) async fn consult(channel: &Channel, peer: PeerId) -> Option<Sample> {
    let asked_at = uptime();
    let (reading, mut state) = (hear_rulings(channel, peer).await?, channel.state());
    // This node may have been frozen while the answer waited.
    (since(asked_at) <= DEADLINE.as_millis() as u64).then_some(())?;
    let sample = |state: &State| Sample {
        system_lead_ms: lead_ms(state, reading.system_ms, asked_at),
        channel_lead_ms: lead_ms(state, reading.channel_ms, asked_at),
        epoch: reading.epoch,
    };
    let before = sample(&state);
    state.hear_member_time(&before);
    state.consulted_at = uptime();
    state.twin_at = reading.sees_twin.then(uptime).or(state.twin_at);
    channel.notify();
    Some(sample(&state))
}

/// The source and the others on the roster, and then the viewers that are connected.
pub(super) async fn members(channel: &Channel, with_viewers: bool) -> Vec<PeerId> {
    let mut peers: Vec<PeerId> = {
        let state = channel.state();
        let roster = state.roster().members().map(|(node, ..)| node);
        state.source.into_iter().chain(roster).map(|node| net::peer_id(&node)).collect()
    };
    // A wrong clock makes grants seem to have ended, which empties the roster.
    if with_viewers || peers.iter().all(|peer| *peer == channel.net.local) {
        peers.extend(channel.members());
    }
    let mut seen = std::collections::HashSet::from([channel.net.local]);
    peers.retain(|peer| seen.insert(*peer));
    peers
}

/// Has the members vote while the time is a guess, or differs from this machine's. While another node's pulses
/// come, the time is that node's business.
pub(super) fn review(channel: &Arc<Channel>) {
    let (pulse_ms, voted_at) =
        (gossip::idle_pulse_ms(channel) * 12 / 5, channel.rounds.lock().voted_at);
    let mut state = channel.state();
    let is_followed =
        |(pulse, at): &(Pulse, Uptime)| pulse.node != channel.net.node && since(*at) < pulse_ms;
    if state.role.is_none() || state.pulse.as_ref().is_some_and(is_followed) {
        return;
    }
    state.recall_strays();
    let differs = state.clock_lead_ms().unsigned_abs() > AGREEMENT_MS;
    let is_due = (state.trust.epoch().is_none() || differs && state.key.is_some())
        && since(voted_at.max(state.opened_at))
            >= VOTE_MS[usize::from(since(state.opened_at) > 60_000)];
    drop(state);
    if is_due {
        channel.rounds.lock().voted_at = uptime();
        channel.tasks.spawn(vote(channel.clone()));
    }
}

async fn vote(channel: Arc<Channel>) {
    let (began, time_ms) = (uptime(), channel.state().time_ms());
    let asked =
        members(&channel, false).await.into_iter().take(VOTERS).map(|peer| consult(&channel, peer));
    let samples: Vec<Sample> = join_all(asked).await.into_iter().flatten().collect();
    let mut state = channel.state();
    // If the time was set meanwhile, the samples count from different times.
    if state.time_ms().abs_diff(time_ms + since(began)) < AGREEMENT_MS / 2 {
        state.hold_vote(&samples);
        state.notify();
    }
}
