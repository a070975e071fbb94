//! The rules of Hindcast. Nothing here opens a socket or a file, or reads a clock: callers pass
//! in bytes and the time, so nodes, tests and the simulator all run the same code.
//!
//! Times named `_ms` are Unix milliseconds on a channel's clock, or lengths.

pub mod access;
pub mod catalogue;
pub mod channel;
pub mod clock;
pub mod codec;
pub mod correction;
pub mod guide;
pub mod header;
pub mod id;
pub mod item;
pub mod ledger;
pub mod limits;
pub mod link;
pub mod live;
pub mod media;
pub mod placement;
pub mod playlist;
pub mod ppsp;
pub mod proof;
pub mod repair;
pub mod retention;
pub mod roster;
pub mod rtp;
pub mod rulings;
pub mod signed;
pub mod srt;
pub mod stamp;
pub mod swarm;
pub mod takeover;
pub mod timeline;
pub mod transfer;
pub mod trust;
pub mod units;
pub mod wire;
mod xml;

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod golden;
