//! Fetching video in ranges, so that the asker decides what its link carries next.
//!
//! A node keeps only a little video on its way from each holder. What is most urgent takes each
//! place that comes free, and nothing large is ever lost to a cancelled request.

mod assembly;
mod gauge;
mod moves;
mod path;
#[cfg(test)]
mod tests;
mod tree;
mod unconfirmed;
mod uplink;

pub use assembly::Assembly;
pub use gauge::Gauge;
pub use moves::Moves;
pub use path::{Delivery, Path, Share};
use serde::{Deserialize, Serialize};
pub use tree::{BLOCK_BYTES, Siblings, Tree, is_sound_span};
pub use unconfirmed::Unconfirmed;
pub use uplink::{IN_USE_MS, Uplink};

/// What video is for. On a link that they share, each goes before those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Urgency {
    /// It is new, and is being played or recorded.
    Live,
    /// Somebody plays or downloads it.
    Past,
    /// It is another copy.
    Repair,
}
