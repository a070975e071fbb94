//! Takes MPEG-TS out of UDP datagrams: bare, in RTP, or behind an 8-byte timestamp.
//!
//! Bare datagrams of odd sizes start with any byte, so one datagram proves nothing. A wrapping is
//! believed when two in a row agree on it.

use std::collections::BTreeMap;

use super::packet::{SIZE, SYNC};
use crate::basics::clock::Uptime;

const RTP_MPEG_TS: u8 = 33;
/// How long, and for how many datagrams, a missing one is awaited.
const REORDER_MS: u64 = 300;
const REORDER_DATAGRAMS: usize = 512;
/// Steps in the RTP sequence beyond these are a sender's restart.
const RTP_STEP: std::ops::Range<i16> = -512..2048;
/// Unix milliseconds from 2001 to 2128.
const PLAUSIBLE_STAMP: std::ops::Range<u64> = 1_000_000_000_000..5_000_000_000_000;
/// After this many datagrams that fit no wrapping, the feed is bare.
const MAX_MISFITS: u8 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wrapping {
    Rtp { source: [u8; 4] },
    Stamp,
}

struct Wrapped<'a> {
    wrapping: Wrapping,
    sequence: u16,
    payload: &'a [u8],
}

/// One UDP feed.
#[derive(Default)]
pub struct Unwrapper {
    wrapping: Option<Wrapping>,
    /// A datagram that looks wrapped in a new way, until the next one settles it.
    doubtful: Option<Vec<u8>>,
    misfits: u8,
    previous: Vec<u8>,
    /// The next RTP sequence number, extended so that it does not wrap.
    due: Option<i64>,
    ahead: BTreeMap<i64, (Uptime, Vec<u8>)>,
    last_at: Option<Uptime>,
    lost: u64,
}

impl Unwrapper {
    /// RTP datagrams that never came.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// Takes a datagram, and appends to `out` the stream bytes that are now in order.
    pub fn push(&mut self, datagram: &[u8], now: Uptime, out: &mut Vec<u8>) {
        if self.last_at.replace(now).is_some_and(|last| now.since(last) > 1000) {
            self.restart(out);
        }
        let wrapped = unwrap(datagram);
        if let Some(doubtful) = self.doubtful.take() {
            match (unwrap(&doubtful), &wrapped) {
                (Some(first), Some(second)) if first.wrapping == second.wrapping => {
                    self.restart(out);
                    self.wrapping = Some(first.wrapping);
                    let step = second.sequence.wrapping_sub(first.sequence) as i16;
                    self.due = Some(i64::from(first.sequence) + i64::from(step.clamp(-8, 0)));
                    self.accept(&first, now, out);
                }
                _ => self.misfit(&doubtful, out),
            }
        }
        match wrapped {
            Some(wrapped) if Some(wrapped.wrapping) == self.wrapping => {
                self.accept(&wrapped, now, out)
            }
            Some(_) => self.doubtful = Some(datagram.to_vec()),
            None => self.misfit(datagram, out),
        }
    }

    /// Gives up waiting for what has not come by now. Call it when the feed pauses.
    pub fn expire(&mut self, now: Uptime, out: &mut Vec<u8>) {
        if let Some(doubtful) = self.doubtful.take() {
            self.misfit(&doubtful, out);
        }
        self.release(Some(now), out);
    }

    fn misfit(&mut self, datagram: &[u8], out: &mut Vec<u8>) {
        self.misfits = self.misfits.saturating_add(1);
        if self.wrapping.is_some()
            && (self.misfits > MAX_MISFITS || datagram.first() == Some(&SYNC))
        {
            self.restart(out);
            self.wrapping = None;
        }
        if self.wrapping.is_none() {
            self.pass(datagram, out);
        }
    }

    /// Passes on a payload that has no sequence number, unless the network sent it twice.
    fn pass(&mut self, payload: &[u8], out: &mut Vec<u8>) {
        // Fewer than 16 whole packets cannot repeat by right, as their counters move on.
        if !(is_aligned(payload) && payload.len() < 16 * SIZE && payload == self.previous) {
            out.extend_from_slice(payload);
            payload.clone_into(&mut self.previous);
        }
    }

    fn accept(&mut self, wrapped: &Wrapped<'_>, now: Uptime, out: &mut Vec<u8>) {
        self.misfits = 0;
        if wrapped.wrapping == Wrapping::Stamp {
            return self.pass(wrapped.payload, out);
        }
        let step = |due: i64| wrapped.sequence.wrapping_sub(due as u16) as i16;
        if self.due.is_some_and(|due| !RTP_STEP.contains(&step(due))) {
            self.restart(out);
        }
        let due = *self.due.get_or_insert(wrapped.sequence.into());
        if step(due) >= 0 {
            self.ahead.insert(due + i64::from(step(due)), (now, wrapped.payload.to_vec()));
            self.release(Some(now), out);
        }
    }

    /// Passes on what is in order or has waited long enough; with no time given, everything.
    fn release(&mut self, now: Option<Uptime>, out: &mut Vec<u8>) {
        while let (Some(due), Some((&number, (at, payload)))) =
            (self.due, self.ahead.first_key_value())
        {
            let may_wait = now.is_some_and(|now| now.since(*at) < REORDER_MS);
            if number > due && may_wait && self.ahead.len() < REORDER_DATAGRAMS {
                return;
            }
            out.extend_from_slice(payload);
            self.lost += number.abs_diff(due);
            self.due = Some(number + 1);
            self.ahead.remove(&number);
        }
    }

    fn restart(&mut self, out: &mut Vec<u8>) {
        self.release(None, out);
        self.due = None;
    }
}

fn is_aligned(bytes: &[u8]) -> bool {
    let (packets, rest) = bytes.as_chunks::<SIZE>();
    rest.is_empty() && !packets.is_empty() && packets.iter().all(|packet| packet[0] == SYNC)
}

/// How a datagram seems to be wrapped.
fn unwrap(datagram: &[u8]) -> Option<Wrapped<'_>> {
    let (stamp, payload) = datagram.split_first_chunk::<8>()?;
    if is_aligned(payload) || PLAUSIBLE_STAMP.contains(&u64::from_be_bytes(*stamp)) {
        return Some(Wrapped { wrapping: Wrapping::Stamp, sequence: 0, payload });
    }
    let (&[flags, kind, high, low, _, _, _, _, a, b, c, d], rest) =
        datagram.split_first_chunk::<12>()?;
    let mut payload = rest.get(usize::from(flags & 0x0f) * 4..)?;
    if flags & 0x10 != 0 {
        let (&[_, _, high, low], rest) = payload.split_first_chunk::<4>()?;
        payload = rest.get(usize::from(u16::from_be_bytes([high, low])) * 4..)?;
    }
    if flags & 0x20 != 0 {
        payload = &payload[..payload.len().checked_sub((*payload.last()?).into())?];
    }
    let (wrapping, sequence) =
        (Wrapping::Rtp { source: [a, b, c, d] }, u16::from_be_bytes([high, low]));
    (flags >> 6 == 2 && (kind & 0x7f == RTP_MPEG_TS || is_aligned(payload))).then_some(Wrapped {
        wrapping,
        sequence,
        payload,
    })
}
