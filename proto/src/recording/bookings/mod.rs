//! What is to be kept of a channel for good, and what has been.
//!
//! Every member keeps the channel's *diary*, and any two diaries merge into the same one. A *booking*
//! names a time, a programme or a series. With the guide it gives *recordings*. A *take* is an item that
//! some recorder made for a recording; where there are several, all members agree on the best.
//! A *removal* cancels or deletes, and can be undone until its countdown has run out.

mod broadcast;
mod countdown;
mod diary;
mod erasure;
mod notes;
mod plan;
mod series;
mod surplus;
#[cfg(test)]
mod tests;

pub use countdown::Countdowns;
pub use diary::{Diary, Full, PAGES};
pub use notes::{
    Amendment, Booking, LEAST_HOLE_MS, Line, Note, Removal, Slot, Stage, Step, Take, What,
};
pub use plan::{Airing, Recording, Removed, State, plan};
pub use surplus::surplus;
