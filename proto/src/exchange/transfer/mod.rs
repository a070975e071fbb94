//! Fetching video in ranges, so that the asker decides what its link carries next.
//!
//! A node keeps only a little video on its way from each holder. What is most urgent takes each
//! place that comes free, and nothing large is ever lost to a cancelled request.

mod assembly;
mod gauge;
pub(crate) mod moves;
mod path;
#[cfg(test)]
mod tests;
mod tree;
pub(crate) mod unconfirmed;
pub(crate) mod uplink;

pub use assembly::Assembly;
pub use gauge::Gauge;
pub use path::{Delivery, Path, Share};
use serde::{Deserialize, Serialize};
pub use tree::{BLOCK_BYTES, Siblings, Tree, is_sound_span};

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
