//! The lists of channels that IPTV providers and tuners give out, and what is made of one.
//!
//! Read by hand, as they are no HLS, keep to no standard, and can be too large to be held.

mod choice;
mod lines;
mod plan;
mod read;
#[cfg(test)]
mod tests;

pub use choice::{Choice, Chosen, Member, is_like, is_like_any};
pub use plan::{Placed, place};
pub use read::{Entry, Reader};

pub(super) use read::line;
