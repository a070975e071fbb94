//! The HTTP-based PPSP tracker protocol, as the Internet-Draft of June 2011 has it.

mod manifest;
mod message;
#[cfg(test)]
mod tests;
mod tracker;

pub use manifest::{Chunk, channel_manifest, item_manifest};
pub use message::{Envelope, PeerInfo, Request, Status};
pub use tracker::Tracker;

/// A request's body, packed or unpacked.
pub const BODY_BYTES: usize = 128 << 10;
/// The peers in one answer.
pub const PEERS_LISTED: usize = 50;
