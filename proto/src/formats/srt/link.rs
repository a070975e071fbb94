//! A connected sender: puts its packets in order, confirms them, and asks again for lost ones.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
};

use super::{
    Output, bytes, control,
    handshake::{KEYS_REQUEST, KEYS_RESPONSE, WINDOW},
    keys::Keys,
    words,
};
use crate::basics::clock::Uptime;

const KEEP_ALIVE: u16 = 1;
const CONFIRM: u16 = 2;
const LOSS_REPORT: u16 = 3;
const SHUTDOWN: u16 = 5;
const CONFIRM_ECHO: u16 = 6;
const DROP_REQUEST: u16 = 7;
const EXTENDED: u16 = 0x7fff;

/// Sequence numbers have 31 bits.
const MASK: u64 = (1 << 31) - 1;
const PAYLOAD_BYTES: usize = 1500;
const CONFIRM_MS: u64 = 10;
const KEEP_ALIVE_MS: u64 = 1000;
/// A sender says something every second, also when it has no data.
const SILENCE_MS: u64 = 5000;
/// Confirmations whose echo is awaited, which is enough for a round trip of 10 s.
const UNECHOED: usize = 1024;
/// Runs of lost packets in one report, which then fits a datagram.
const REPORTED_RUNS: usize = 150;

pub(super) struct Link {
    pub peer: SocketAddr,
    pub peer_id: u32,
    pub heard_at: Uptime,
    latency_ms: u64,
    keys: Option<Keys>,
    /// The next packet to pass on. Unlike on the wire, numbers here do not wrap.
    due: u64,
    /// Packets that wait for earlier ones. Those that the sender has dropped are there with no bytes.
    ahead: BTreeMap<u64, (Uptime, Vec<u8>)>,
    /// The last confirmation: its number and time. The sender echoes the number.
    confirmation: (u32, Uptime),
    unechoed: VecDeque<(u32, Uptime)>,
    has_news: bool,
    reported_at: Uptime,
    /// The smoothed round trip and its variation in microseconds, once it has been measured.
    round_trip: Option<(u64, u64)>,
    is_shut: bool,
}

impl Link {
    pub(super) fn new(
        peer: SocketAddr,
        peer_id: u32,
        sequence: u32,
        latency_ms: u16,
        keys: Option<Keys>,
        now: Uptime,
    ) -> Self {
        Self {
            peer,
            peer_id,
            heard_at: now,
            latency_ms: latency_ms.into(),
            keys,
            due: sequence.into(),
            ahead: BTreeMap::new(),
            confirmation: (0, now),
            unechoed: VecDeque::new(),
            has_news: false,
            reported_at: now,
            round_trip: None,
            is_shut: false,
        }
    }

    /// Takes a packet, given as the first two words of its header and its body.
    pub(super) fn push(&mut self, head: [u32; 2], body: &[u8], now: Uptime, out: &mut Output) {
        let [first, second] = head;
        self.heard_at = now;
        if first >> 31 == 0 {
            return self.take_data(first, second >> 27 & 3, body, now, out);
        }
        match ((first >> 16) as u16 & 0x7fff, first as u16) {
            (SHUTDOWN, _) => self.is_shut = true,
            (CONFIRM_ECHO, _) => self.measure(second, now),
            (DROP_REQUEST, _) if body.len() >= 8 => self.give_up(words(body), now, out),
            (EXTENDED, KEYS_REQUEST) if self.keys.as_mut().is_some_and(|it| it.refresh(body)) => {
                let response = control(EXTENDED, KEYS_RESPONSE, 0, self.peer_id, body);
                out.replies.push((self.peer, response));
            }
            _ => {}
        }
    }

    /// Returns whether the sender is still there.
    pub(super) fn tick(&mut self, now: Uptime, out: &mut Output) -> bool {
        if self.is_shut || now.since(self.heard_at) > SILENCE_MS {
            self.drain(out);
            return false;
        }
        self.release(out, |came_at, latency_ms| now.since(came_at) > latency_ms);
        let (round_trip_us, variation_us) = self.round_trip.unwrap_or((100_000, 50_000));
        // As often as libsrt, whose sender counts on that and passes over reports that are too early.
        if now.since(self.reported_at) > ((round_trip_us + 4 * variation_us) / 2000).max(20) {
            self.reported_at = now;
            let starts = [self.due].into_iter().chain(self.ahead.keys().map(|number| number + 1));
            self.report(starts.zip(self.ahead.keys().copied()), out);
        }
        let quiet_ms = now.since(self.confirmation.1);
        if self.has_news && quiet_ms >= CONFIRM_MS {
            (self.confirmation, self.has_news) =
                ((self.confirmation.0 % (1 << 30) + 1, now), false);
            self.unechoed.drain(..self.unechoed.len().saturating_sub(UNECHOED - 1));
            self.unechoed.push_back(self.confirmation);
            let state =
                [(self.due & MASK) as u32, round_trip_us as u32, variation_us as u32, WINDOW];
            self.send(CONFIRM, self.confirmation.0, &state, out);
        } else if quiet_ms >= KEEP_ALIVE_MS {
            self.confirmation.1 = now;
            self.send(KEEP_ALIVE, 0, &[0], out);
        }
        true
    }

    /// Passes on all that has come, whatever is missing.
    pub(super) fn drain(&mut self, out: &mut Output) {
        self.release(out, |_, _| true);
    }

    /// Tells the sender that nobody listens any more.
    pub(super) fn shut(&mut self, out: &mut Output) {
        self.drain(out);
        self.send(SHUTDOWN, 0, &[0], out);
    }

    /// On a long path many confirmations are on their way at once, so an echo is seldom of the last.
    fn measure(&mut self, number: u32, now: Uptime) {
        let Some(at) = self.unechoed.iter().position(|(sent, _)| *sent == number) else { return };
        let sample_us = 1000 * now.since(self.unechoed[at].1).clamp(1, 10_000);
        self.unechoed.drain(..=at);
        self.round_trip =
            Some(self.round_trip.map_or((sample_us, sample_us / 2), |(mean, variation)| {
                ((7 * mean + sample_us) / 8, (3 * variation + mean.abs_diff(sample_us)) / 4)
            }));
    }

    /// Stops waiting for packets that the sender no longer has.
    fn give_up(&mut self, [first, last]: [u32; 2], now: Uptime, out: &mut Output) {
        let step = |sequence: u32| {
            Some(u64::from(sequence).wrapping_sub(self.due) & MASK).filter(|it| *it <= MASK / 2)
        };
        let Some(last) = step(last) else { return };
        for number in step(first).unwrap_or(0)..=last.min(u64::from(WINDOW) - 1) {
            self.ahead.entry(self.due + number).or_insert((now, Vec::new()));
        }
        self.release(out, |_, _| false);
    }

    fn take_data(&mut self, sequence: u32, key: u32, body: &[u8], now: Uptime, out: &mut Output) {
        self.has_news = true;
        let (step, mut payload) =
            (u64::from(sequence).wrapping_sub(self.due) & MASK, body.to_vec());
        let is_readable = match &self.keys {
            Some(keys) => keys.decrypt(key, sequence, &mut payload).is_some(),
            None => key == 0,
        };
        if step > MASK / 2 || !is_readable || payload.len() > PAYLOAD_BYTES {
            return;
        }
        let number = self.due + step;
        if step >= WINDOW.into() {
            // The sender has given up on all that lies between.
            self.drain(out);
            out.lost += number.saturating_sub(self.due);
            self.due = self.due.max(number);
        }
        let expected = self.ahead.last_key_value().map_or(self.due, |(last, _)| last + 1);
        self.report([(expected, number)].into_iter(), out);
        if number >= self.due {
            self.ahead.entry(number).or_insert((now, payload));
        }
        self.release(out, |_, _| false);
    }

    /// Passes on what is in order, or has waited enough for what is missing before it.
    fn release(&mut self, out: &mut Output, has_waited: impl Fn(Uptime, u64) -> bool) {
        while let Some(next) = self.ahead.first_entry()
            && (*next.key() == self.due || has_waited(next.get().0, self.latency_ms))
        {
            let (number, (_, payload)) = next.remove_entry();
            out.lost += number - self.due + u64::from(payload.is_empty());
            out.stream.extend(payload);
            (self.due, self.has_news) = (number + 1, true);
        }
    }

    /// Reports runs of lost packets, each given as its first and the one after its last.
    fn report(&self, runs: impl Iterator<Item = (u64, u64)>, out: &mut Output) {
        let mut list = Vec::new();
        for (first, end) in runs.filter(|(first, end)| first < end).take(REPORTED_RUNS) {
            list.extend((end - first > 1).then_some(1 << 31 | (first & MASK) as u32));
            list.push(((end - 1) & MASK) as u32);
        }
        if !list.is_empty() {
            self.send(LOSS_REPORT, 0, &list, out);
        }
    }

    fn send(&self, kind: u16, info: u32, body: &[u32], out: &mut Output) {
        out.replies.push((self.peer, control(kind, 0, info, self.peer_id, &bytes(body))));
    }
}
