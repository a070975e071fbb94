//! Video on its way to and from peers, and which goes first. `hindcast_proto::transfer` has the rules.

mod ask;
mod lanes;
mod ranges;
mod uplink;

pub(crate) use ask::{Order, obtain, piece};
pub(crate) use lanes::{Lanes, Place, Slot, Ticket};
pub(crate) use ranges::Ranges;
pub(crate) use uplink::Uplink;

/// Video counts as using a link for this long after it last did.
const RECENT_MS: u64 = 3000;
