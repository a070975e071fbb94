//! Leaves out what a server sends twice. Many begin each connection with their last few seconds.

use std::collections::VecDeque;

use super::packet::{self, Packet, SIZE, ticks_between};

/// A longer step back is taken for a restart.
const LONGEST_TICKS: i64 = 15 * 90_000;
const MOST_FRAMES: usize = 2000;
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
    /// The time and first packet of recent frames. A run's first frame is not among them, as a
    /// stream that begins with it again is starting over.
    frames: VecDeque<(u64, [u8; SIZE])>,
    has_begun: bool,
    /// Packets since the start of the last frame.
    since: usize,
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
        let known = || self.frames.iter().rposition(|(_, first)| packet.is_like(first));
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
            self.frames.push_back((time, *packet.0));
            self.since = 0;
        }
        each(packet);
    }
}
