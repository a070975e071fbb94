//! When the feeds of one server may try it again. They back off together, so that a server which refuses
//! 300 channels is asked no more often than one which refuses one.

use crate::basics::clock::Uptime;

pub const SOONEST_MS: u64 = 250;
/// A feed that has flowed tries so often by itself, at doubling waits, before it takes turns with the others.
const OWN_TRIES: u32 = 4;
/// One that takes no turns doubles its wait so often.
const LONE_DOUBLINGS: u32 = 5;
/// The wait between turns is the time for which they have failed, divided by this.
const PATIENCE: u64 = 4;
/// A connection that ends this soon after another feed's has opened may have been cut off by that.
const CUT_MS: u64 = 2000;
/// That is taken as sure once a feed has had so many of those in a row, each shorter than this.
const CUTS: (u32, u64) = (3, 5000);
/// Each try then costs another channel its stream, so the waits begin at this.
const AFTER_CUT_MS: u64 = 30_000;
/// For so long after that, the server is known to cut connections off.
const REMEMBERED_MS: u64 = 600_000;

/// Why a connection has given nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Failure {
    /// The server is off or out of reach, so asking costs it nothing.
    #[default]
    Unreachable,
    /// It does not have the stream now.
    Absent,
    /// It will not have this client, or not so often.
    Refused,
}

impl Failure {
    pub fn of_status(status: u16) -> Self {
        if matches!(status, 401..=403 | 406 | 429 | 453 | 456..=458 | 509 | 513) {
            Self::Refused
        } else {
            Self::Absent
        }
    }

    fn longest_ms(self) -> u64 {
        match self {
            Self::Unreachable => 4000,
            Self::Absent => 30_000,
            Self::Refused => 240_000,
        }
    }
}

/// One feed's dealings with its server.
#[derive(Default)]
pub struct Conduct {
    has_flowed: bool,
    /// Since it last flowed.
    failures: u32,
    /// Connections in a row that may have been cut off.
    cuts: u32,
    /// Its place among those that have opened, and when it did.
    opened: (u64, Uptime),
}

impl Conduct {
    /// The queue that it waits in. Feeds that have worked do not wait behind those that never have.
    pub fn queue(&self) -> usize {
        self.has_flowed.into()
    }

    /// How long a feed that takes no turns waits before its next try.
    pub fn lone_wait_ms(&self) -> u64 {
        SOONEST_MS << self.failures.min(LONE_DOUBLINGS)
    }

    /// How long it waits by itself before its next try, unless it has to take a turn.
    pub fn own_wait_ms(&self) -> Option<u64> {
        (self.has_flowed && self.failures < OWN_TRIES).then(|| SOONEST_MS << self.failures)
    }
}

#[derive(Clone, Copy, Default)]
struct Queue {
    failing_since: Option<Uptime>,
    next_turn: Uptime,
    wait_ms: u64,
}

#[derive(Default)]
pub struct Server {
    queues: [Queue; 2],
    /// What its `Retry-After` has asked for.
    pub closed_until: Uptime,
    /// How many connections have opened, and when the last did.
    opened: (u64, Uptime),
    cut_at: Option<Uptime>,
}

impl Server {
    /// Whether its streams cut each other off, as on an account that has fewer connections than channels.
    pub fn cuts_off(&self, now: Uptime) -> bool {
        self.cut_at.is_some_and(|at| now.since(at) < REMEMBERED_MS)
    }

    /// Gives the first feed of a queue its turn, or says how long it still has to wait.
    pub fn take_turn(&mut self, feed: &Conduct, now: Uptime) -> Result<(), u64> {
        let queue = &mut self.queues[feed.queue()];
        match queue.next_turn.max(self.closed_until).since(now) {
            0 => {
                queue.next_turn = Uptime(now.0 + queue.wait_ms);
                Ok(())
            }
            wait_ms => Err(wait_ms),
        }
    }

    pub fn note_opening(&mut self, feed: &mut Conduct, now: Uptime) {
        self.opened = (self.opened.0 + 1, now);
        feed.opened = self.opened;
    }

    /// A feed whose turn has worked shows that the server is back, so the others of its queue try at once.
    pub fn note_flow(&mut self, feed: &mut Conduct, now: Uptime) {
        let has_waited = feed.failures > 0 && feed.own_wait_ms().is_none();
        if has_waited && !self.cuts_off(now) {
            self.queues[feed.queue()] = Queue::default();
        }
        (feed.has_flowed, feed.failures) = (true, 0);
    }

    /// Notes that an endless stream has ended. Returns whether another feed has cut it off.
    pub fn note_end(&mut self, feed: &mut Conduct, now: Uptime) -> bool {
        let is_suspect = self.opened.0 > feed.opened.0 && now.since(self.opened.1) < CUT_MS;
        feed.cuts = if is_suspect && now.since(feed.opened.1) < CUTS.1 { feed.cuts + 1 } else { 0 };
        let is_cut = is_suspect && (feed.cuts >= CUTS.0 || self.cuts_off(now));
        if is_cut {
            (self.cut_at, feed.failures) = (Some(now), OWN_TRIES);
            self.note_failure(feed, Failure::Refused, None, now);
        }
        is_cut
    }

    pub fn note_failure(
        &mut self,
        feed: &mut Conduct,
        why: Failure,
        closed_until: Option<Uptime>,
        now: Uptime,
    ) {
        feed.failures = feed.failures.saturating_add(1);
        self.closed_until = self.closed_until.max(closed_until.unwrap_or_default());
        if feed.own_wait_ms().is_none() {
            let queue = &mut self.queues[feed.queue()];
            let failing_ms = now.since(*queue.failing_since.get_or_insert(now));
            let least_ms = if self.cut_at == Some(now) { AFTER_CUT_MS } else { SOONEST_MS };
            queue.wait_ms = (failing_ms / PATIENCE).min(why.longest_ms()).max(least_ms);
            queue.next_turn = Uptime(now.0 + queue.wait_ms);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The turns that a queue gets in each minute of an hour, if all of them fail.
    fn turns(why: Failure) -> Vec<usize> {
        let (mut server, mut feed, mut turns) =
            (Server::default(), Conduct::default(), vec![0; 60]);
        for now in (0..3_600_000).step_by(50).map(Uptime) {
            if server.take_turn(&feed, now).is_ok() {
                turns[now.0 as usize / 60_000] += 1;
                server.note_failure(&mut feed, why, None, now);
            }
        }
        turns
    }

    #[test]
    fn a_server_that_refuses_is_asked_every_few_minutes_and_one_that_is_off_every_few_seconds() {
        let refused = turns(Failure::Refused);
        assert!(refused[0] < 30 && refused[20..].iter().sum::<usize>() == 10, "{refused:?}");
        assert_eq!(turns(Failure::Unreachable)[59], 15);
    }

    #[test]
    fn a_feed_that_has_worked_waits_for_no_other_and_a_turn_that_works_frees_the_rest() {
        let (mut server, [mut dead, mut well]) = (Server::default(), <[Conduct; 2]>::default());
        server.note_flow(&mut well, Uptime(0));
        for at_ms in [0, 900_000] {
            server.note_failure(&mut dead, Failure::Refused, None, Uptime(at_ms));
        }
        server.note_flow(&mut well, Uptime(900_000));
        assert_eq!(
            (well.own_wait_ms(), server.take_turn(&dead, Uptime(900_000))),
            (Some(250), Err(225_000))
        );
        server.note_flow(&mut dead, Uptime(900_001));
        assert_eq!(server.take_turn(&Conduct::default(), Uptime(900_001)), Ok(()));
    }

    #[test]
    fn streams_that_end_by_themselves_are_not_taken_to_cut_each_other_off() {
        for (life_ms, is_cut) in [(600, true), (12_000, false)] {
            let (mut server, mut feeds) = (Server::default(), <[Conduct; 2]>::default());
            for turn in 0..10 {
                let now = Uptime(turn as u64 * life_ms / 2);
                server.note_opening(&mut feeds[turn % 2], now);
                server.note_end(&mut feeds[1 - turn % 2], now);
            }
            assert_eq!(server.cuts_off(Uptime(5 * life_ms)), is_cut);
        }
    }
}
