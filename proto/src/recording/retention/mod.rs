//! What may be deleted, and when.
//!
//! Copies do not guard against a wrong decision that every recorder makes at once. So the window
//! decides only what plays. A node deletes behind its horizon, which follows the window's start no
//! faster than the node's own running time passes. What a jump leaves between the two is set aside.
//! The horizon catches up once the wait of that jump is over, and that of every jump before it.

#[cfg(test)]
mod tests;

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::rulings::Rulings;
use crate::{
    basics::{limits::WINDOW_MS, signed::Signed},
    records::channel::Descriptor,
};

/// How long a node runs at least before it gives up what it has set aside.
pub const SET_ASIDE_MS: u64 = 24 * 3_600_000;
/// The horizon gains one part in this many on running time. That is twice what the channel's clock
/// can gain by slewing, so in normal running the horizon is at the window's start.
const GAIN_PARTS: u64 = 500;
/// The gain makes up for a jump as short as this within the hour.
const LEAST_JUMP_MS: u64 = 5000;
const JUMPS: usize = 64;

/// A time that takes effect once the node has run for [`SET_ASIDE_MS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wait {
    pub time_ms: u64,
    pub waited_ms: u64,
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

/// The window as it was before a jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Former {
    /// Where it would start now, had only running time passed.
    pub start_ms: u64,
    pub window_ms: u64,
    /// The running time since the jump.
    pub waited_ms: u64,
    /// The time jumped, and no other member has confirmed the new one.
    pub is_time_in_doubt: bool,
    /// The window became shorter, and nobody has pruned since.
    pub is_shortened: bool,
}

impl Former {
    /// While the jump may be a mistake, that is once this window has passed all that it had.
    fn is_over(&self) -> bool {
        let is_in_doubt = self.is_time_in_doubt || self.is_shortened;
        let doubt_ms = if is_in_doubt { self.window_ms.min(WINDOW_MS) } else { 0 };
        self.waited_ms >= doubt_ms.max(SET_ASIDE_MS)
    }

    /// One that keeps all that either would.
    fn and(self, other: Self) -> Self {
        Self {
            start_ms: self.start_ms.min(other.start_ms),
            window_ms: self.window_ms.max(other.window_ms),
            waited_ms: self.waited_ms.min(other.waited_ms),
            is_time_in_doubt: self.is_time_in_doubt || other.is_time_in_doubt,
            is_shortened: self.is_shortened || other.is_shortened,
        }
    }
}

/// What a node believes of a channel just now. Any of it may be a mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Belief {
    /// The channel's time.
    pub now_ms: u64,
    /// The length of its window.
    pub window_ms: u64,
    /// A recording needs the video from this time on.
    pub hold_ms: Option<u64>,
    /// The copies that it asks for.
    pub replicas: u8,
    /// [`Rulings::epoch`].
    pub epoch: u64,
}

impl Belief {
    /// The time from which video plays.
    pub fn start_ms(&self) -> u64 {
        self.now_ms.saturating_sub(self.window_ms).min(self.hold_ms.unwrap_or(u64::MAX))
    }
}

/// What one node keeps of one channel, whatever it has come to believe of late.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    /// Where the horizon would be, had it followed each jump.
    pub edge_ms: u64,
    /// What the node last believed.
    pub belief: Belief,
    /// The horizon stays behind each of these.
    pub formers: Vec<Former>,
    /// The channel asked for more copies until this time.
    pub spares: Option<Wait>,
    /// The channel's time was corrected, and some video may still have wrong stamps.
    pub misdated: Option<Wait>,
    /// The serial number of the last order to prune that was obeyed.
    pub pruned: u64,
}

/// How far the video with wrong stamps in a slice has got on its way to its right time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
pub enum Elsewhere {
    /// Nothing that this node may rely on.
    Unknown,
    /// A copy that will stay: [`Rules::can_spare`](crate::recording::keeper::Rules::can_spare).
    OneCopy,
    /// All the copies: [`Plan::release`](crate::recording::keeper::Plan::release).
    AllCopies,
}

/// How badly a node needs space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    /// The channel's key has put a hold on some of it.
    pub is_held: bool,
    /// It has video with wrong stamps.
    pub misdated: Option<Misdated>,
    /// Its other copies.
    pub elsewhere: Elsewhere,
}

/// What becomes of a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// is longer than the window, the window was once as long, and all of it gets the full wait.
    pub fn new(belief: Belief, recorded: Option<Range<u64>>) -> Self {
        let span = recorded.unwrap_or(belief.now_ms..belief.now_ms);
        let length_ms = span.end.saturating_sub(span.start);
        let last = Belief {
            now_ms: span.end.min(belief.now_ms),
            window_ms: length_ms.max(belief.window_ms),
            ..belief
        };
        let mut horizon = Self {
            edge_ms: if length_ms > belief.window_ms { 0 } else { last.start_ms() },
            belief: last,
            formers: Vec::new(),
            spares: None,
            misdated: (belief.epoch > 0).then(|| Wait::new(0)),
            pruned: 0,
        };
        horizon.advance(belief, 0);
        horizon
    }

    /// Video that ends by this time may go.
    pub fn time_ms(&self) -> u64 {
        self.formers.iter().map(|it| it.start_ms).fold(self.edge_ms, u64::min)
    }

    /// Notes that another member has confirmed the time that the node last believed.
    pub fn confirm_time(&mut self) {
        self.formers.iter_mut().for_each(|it| it.is_time_in_doubt = false);
    }

    /// Follows a belief, after the node has run for `ran_ms` more.
    pub fn advance(&mut self, belief: Belief, ran_ms: u64) {
        let (start_ms, step) = (belief.start_ms(), ran_ms.saturating_add(ran_ms / GAIN_PARTS));
        let start_of = |window_ms: u64| belief.now_ms.saturating_sub(window_ms);
        self.edge_ms = self.edge_ms.saturating_add(step).min(start_ms);
        for former in &mut self.formers {
            former.start_ms = former.start_ms.saturating_add(step).min(start_of(former.window_ms));
            former.waited_ms = former.waited_ms.saturating_add(ran_ms);
        }
        // A hold can hide a jump of the time or of the window, so each is looked for by itself.
        let Belief { now_ms: last_ms, window_ms, .. } = self.belief;
        let is_time_in_doubt =
            belief.now_ms.saturating_sub(last_ms) > step.saturating_add(LEAST_JUMP_MS);
        let is_shortened = belief.window_ms < window_ms;
        if is_time_in_doubt || is_shortened || start_ms - self.edge_ms > LEAST_JUMP_MS {
            let former_ms = std::mem::replace(&mut self.edge_ms, start_ms).min(start_of(window_ms));
            let former = Former {
                start_ms: former_ms,
                window_ms,
                waited_ms: 0,
                is_time_in_doubt,
                is_shortened,
            };
            // With no room, the last jump waits anew, which is safe.
            let is_full = self.formers.len() >= JUMPS;
            let last = self.formers.pop_if(|_| is_full);
            self.formers.push(last.map_or(former, |it| it.and(former)));
        }
        self.formers.retain(|it| it.start_ms < start_of(belief.window_ms) && !it.is_over());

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
        let start_ms = before_ms.min(self.belief.start_ms());
        self.edge_ms = self.edge_ms.max(start_ms);
        for former in &mut self.formers {
            // Whoever prunes means the window that there is now.
            former.window_ms = former.window_ms.min(self.belief.window_ms);
            (former.start_ms, former.is_shortened) = (former.start_ms.max(start_ms), false);
        }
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

    /// The number of the last such order.
    pub fn pruned(&self) -> u64 {
        self.pruned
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
        if slice.is_held && slice.elsewhere != Elsewhere::AllCopies {
            return Verdict::Keep;
        } else if slice.span.end <= self.time_ms() && !slice.is_held {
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
        if slice.span.end <= self.belief.start_ms() && !slice.is_held {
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
