//! What may be deleted, and when.
//!
//! Copies do not guard against a wrong decision that every recorder makes at once. So the window
//! decides only what plays. A node deletes behind its horizon, which follows the window's start no
//! faster than the node's own running time passes. What a jump leaves between the two is set aside.

#[cfg(test)]
mod tests;

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::rulings::Rulings;
use crate::{basics::signed::Signed, records::channel::Descriptor};

/// How long a node runs before it deletes what it has set aside.
pub const SET_ASIDE_MS: u64 = 24 * 3_600_000;
/// The horizon gains one part in this many on running time. That is twice what the channel's clock
/// can gain by slewing, so in normal running the horizon is at the window's start.
const GAIN_PARTS: u64 = 500;
/// The gain makes up for a jump as short as this within the hour.
const LEAST_JUMP_MS: u64 = 5000;
const JUMPS: usize = 64;

/// A time that takes effect once the node has run for [`SET_ASIDE_MS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Wait {
    time_ms: u64,
    waited_ms: u64,
}

impl Wait {
    fn new(time_ms: u64) -> Self {
        Self { time_ms, waited_ms: 0 }
    }

    fn is_over_after(&mut self, ran_ms: u64) -> bool {
        self.waited_ms = self.waited_ms.saturating_add(ran_ms);
        self.waited_ms >= SET_ASIDE_MS
    }
}

/// What a node believes of a channel just now. Any of it may be a mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Belief {
    /// The channel's time.
    pub now_ms: u64,
    /// The length of its window.
    pub window_ms: u64,
    /// The copies that it asks for.
    pub replicas: u8,
    /// [`Rulings::epoch`].
    pub epoch: u64,
}

impl Belief {
    fn start_ms(&self) -> u64 {
        self.now_ms.saturating_sub(self.window_ms)
    }
}

/// What one node keeps of one channel, whatever it has come to believe of late.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    time_ms: u64,
    belief: Belief,
    /// Where the horizon would be, had it followed each jump.
    jumps: Vec<Wait>,
    /// The channel asked for more copies until this time.
    spares: Option<Wait>,
    /// The channel's time was corrected, and some video may still have wrong stamps.
    misdated: Option<Wait>,
    /// The serial number of the last order to prune that was obeyed.
    pruned: u64,
}

/// How far the video with wrong stamps in a slice has got on its way to its right time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Misdated {
    /// Some is nowhere else.
    Waiting,
    /// A source has stored all of it under new headers.
    Moved,
    /// Recorders hold all the copies of that which the channel can have.
    Confirmed,
}

/// What other nodes have just said that they hold of a slice, durably.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Elsewhere {
    /// Nothing that this node may rely on.
    Unknown,
    /// A copy that will stay: [`Keeper::can_spare`](crate::recording::repair::Keeper::can_spare).
    OneCopy,
    /// All the copies: [`Plan::release`](crate::recording::repair::Plan::release).
    AllCopies,
}

/// How badly a node needs space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Need {
    /// It has room.
    None,
    /// It has none for video that it should store.
    Space,
    /// It has none for new video that no other node has room for.
    NewVideo,
}

/// A slice on a node's disk.
#[derive(Clone, Debug)]
pub struct Stored {
    /// The time that it covers.
    pub span: Range<u64>,
    /// The timeline has segments in it.
    pub is_in_timeline: bool,
    /// It has video with wrong stamps.
    pub misdated: Option<Misdated>,
    /// Its other copies.
    pub elsewhere: Elsewhere,
}

/// What becomes of a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It is needed.
    Keep,
    /// It would go, were the node sure of what it believes.
    SetAside,
    /// It may be deleted, for this reason.
    Go(&'static str),
}

impl Horizon {
    /// For a node that has none stored. `recorded` spans the video that it finds on its disk. If that
    /// is longer than the window, something has jumped, and all of it gets the full wait.
    pub fn new(belief: Belief, recorded: Option<Range<u64>>) -> Self {
        let time_ms = match recorded {
            None => belief.start_ms(),
            Some(span) if span.end.saturating_sub(span.start) > belief.window_ms => 0,
            Some(span) => belief.start_ms().min(span.end.saturating_sub(belief.window_ms)),
        };
        let misdated = (belief.epoch > 0).then(|| Wait::new(0));
        Self { time_ms, belief, jumps: Vec::new(), spares: None, misdated, pruned: 0 }
    }

    /// Video that ends by this time may go.
    pub fn time_ms(&self) -> u64 {
        self.time_ms
    }

    /// What the node last believed.
    pub fn belief(&self) -> Belief {
        self.belief
    }

    /// Follows a belief, after the node has run for `ran_ms` more.
    pub fn advance(&mut self, belief: Belief, ran_ms: u64) {
        let start_ms = belief.start_ms();
        let step = ran_ms.saturating_add(ran_ms / GAIN_PARTS);
        let follow = |time_ms: u64| time_ms.saturating_add(step).min(start_ms);
        self.time_ms = follow(self.time_ms);
        let mut last_ms = self.time_ms;
        self.jumps.retain_mut(|jump| {
            jump.time_ms = follow(jump.time_ms);
            let (is_over, is_ahead) = (jump.is_over_after(ran_ms), jump.time_ms > last_ms);
            last_ms = last_ms.max(jump.time_ms);
            if is_over {
                self.time_ms = self.time_ms.max(jump.time_ms);
            }
            is_ahead && !is_over
        });
        if start_ms > last_ms.saturating_add(LEAST_JUMP_MS) {
            // With no room, the last jump waits anew, which is safe.
            self.jumps.truncate(JUMPS - 1);
            self.jumps.push(Wait::new(start_ms));
        }

        self.spares.take_if(|wait| wait.is_over_after(ran_ms));
        self.misdated.take_if(|wait| wait.is_over_after(ran_ms));
        if belief.replicas < self.belief.replicas {
            self.spares = Some(Wait::new(belief.now_ms.max(self.belief.now_ms)));
        }
        if belief.epoch != self.belief.epoch {
            self.expect_moves();
        }
        self.belief = belief;
    }

    /// Lets all go that is set aside, but no video that starts after a time.
    pub fn prune(&mut self, before_ms: u64) {
        self.time_ms = self.time_ms.max(before_ms.min(self.belief.start_ms()));
        self.release_spares();
        self.misdated.iter_mut().for_each(|wait| wait.time_ms = u64::MAX);
    }

    /// Prunes as a source has ordered: once, and only under the window and the clock that it had.
    pub fn obey(&mut self, rulings: &Rulings, descriptor: &Signed<Descriptor>) {
        if let Some((serial, before_ms)) = rulings.order_to_prune(descriptor)
            && serial > self.pruned
        {
            self.pruned = serial;
            self.prune(before_ms);
        }
    }

    /// Begins the wait anew, as more video has turned out to need another place.
    pub fn expect_moves(&mut self) {
        self.misdated = Some(Wait::new(0));
    }

    /// Whether that wait is still on.
    pub fn expects_moves(&self) -> bool {
        self.misdated.is_some_and(|wait| wait.time_ms != u64::MAX)
    }

    /// Lets the copies go that the channel no longer asks for.
    pub fn release_spares(&mut self) {
        self.spares = None;
    }

    /// The one rule for deleting a channel's video.
    pub fn judge(&self, slice: &Stored, need: Need) -> Verdict {
        let unless = |goes: bool, why| if goes { Verdict::Go(why) } else { Verdict::SetAside };
        if slice.span.end <= self.time_ms {
            return Verdict::Go("expired");
        }
        match (slice.misdated, self.misdated) {
            (Some(Misdated::Waiting), Some(_)) if slice.is_in_timeline => return Verdict::Keep,
            (Some(Misdated::Waiting), Some(_)) => return Verdict::SetAside,
            (Some(progress), wait) if !slice.is_in_timeline => {
                let is_pruned = wait.is_none_or(|wait| wait.time_ms == u64::MAX);
                let goes = progress == Misdated::Confirmed || is_pruned || need > Need::None;
                return unless(goes, "had wrong stamps");
            }
            _ => {}
        }
        if slice.span.end <= self.belief.start_ms() {
            return unless(need > Need::None, "was set aside, and makes room");
        }
        match slice.elsewhere {
            Elsewhere::AllCopies => {
                let is_spare = self.spares.is_some_and(|wait| slice.span.start < wait.time_ms);
                unless(!is_spare || need > Need::None, "handed over")
            }
            Elsewhere::OneCopy if need == Need::NewVideo => Verdict::Go("makes room for new video"),
            _ => Verdict::Keep,
        }
    }
}
