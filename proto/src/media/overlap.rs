//! Leaves out what a server sends twice. Many begin each connection with up to a minute of the past.

use std::{
    collections::VecDeque,
    hash::{DefaultHasher, Hash, Hasher},
};

use super::packet::{self, Packet, ticks_between};

/// A longer step back is taken for a restart.
const LONGEST_TICKS: i64 = 90 * 90_000;
const MOST_FRAMES: usize = 5400;
const HELD_BYTES: usize = 8 << 20;

#[derive(Default)]
enum State {
    #[default]
    Passing,
    /// Holds a new connection's packets until its first frame shows whether they are new.
    Holding(Vec<u8>),
    /// Drops packets until the last frame that was passed.
    Dropping,
    /// Drops as many more as followed the start of that frame.
    Counting(usize),
}

#[derive(Default)]
pub(super) struct Overlap {
    state: State,
    /// The time of recent frames, and the hash of their first packet. A run's first frame is not among them, as a
    /// stream that begins with it again is starting over.
    frames: VecDeque<(u64, u64)>,
    has_begun: bool,
    /// Packets since the start of the last frame.
    since: usize,
}

/// The same for packets that differ in their continuity counter alone.
fn likeness(packet: Packet<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    (&packet.0[..3], &packet.0[4..]).hash(&mut hasher);
    hasher.finish()
}

impl Overlap {
    pub(super) fn reconnect(&mut self) {
        if !self.frames.is_empty() {
            self.state = State::Holding(Vec::new());
        }
    }

    /// Takes a packet, and passes on those that are new. `main` is the PID of the main track.
    pub(super) fn push(
        &mut self,
        packet: Packet<'_>,
        main: Option<u16>,
        mut each: impl FnMut(Packet<'_>),
    ) {
        let time =
            packet.pes().filter(|_| Some(packet.pid()) == main).and_then(|it| it.decode_time());
        let known = || {
            let own = likeness(packet);
            self.frames.iter().rposition(|(_, first)| *first == own)
        };
        match (&mut self.state, time) {
            (State::Passing | State::Counting(0), _) => self.state = State::Passing,
            (State::Counting(left), _) => return *left -= 1,
            (State::Dropping, None) => return,
            (State::Holding(held), None) if held.len() < HELD_BYTES => {
                return held.extend(packet.0);
            }
            (state, _) => match known() {
                Some(at) if at + 1 == self.frames.len() => {
                    return *state = State::Counting(self.since);
                }
                Some(_) => return *state = State::Dropping,
                None => {
                    if let State::Holding(held) = std::mem::take(state) {
                        packet::packets(&held).for_each(&mut each);
                    }
                    self.frames.clear();
                    self.has_begun = false;
                }
            },
        }
        self.since += 1;
        if let Some(time) = time.filter(|_| std::mem::replace(&mut self.has_begun, true)) {
            let is_old = |(at, _): &(u64, _)| {
                !(-LONGEST_TICKS..=LONGEST_TICKS).contains(&ticks_between(*at, time))
            };
            while self.frames.len() >= MOST_FRAMES || self.frames.front().is_some_and(is_old) {
                self.frames.pop_front();
            }
            self.frames.push_back((time, likeness(packet)));
            self.since = 0;
        }
        each(packet);
    }
}
