//! A running Hindcast node. Start one with [`Node::start`], and drive it over its HTTP API,
//! whose JSON forms are in [`api`].

mod access;
pub mod api;
mod channel;
mod checkup;
mod clock;
mod config;
mod declared;
mod directory;
mod download;
mod error;
mod feeds;
mod folder;
mod http;
mod hub;
mod ingest;
mod listings;
mod live;
mod membership;
mod metrics;
mod net;
mod node;
mod record;
mod replay;
mod report;
mod resume;
mod serve;
mod shelf;
mod throttle;
mod tracker;
mod transfer;
mod usage;
mod vod;
mod watch;

pub use config::{Config, DEFAULT_PORT};
pub use declared::Declared;
pub use error::Error;
pub use folder::{Endpoint, peer_id};
pub use hindcast_storage::Payloads;
pub use ingest::VideoFile;
pub use libp2p::{Multiaddr, PeerId};
pub use node::Node;

/// A timer that ticks at once, and does not make up for ticks that it missed.
fn every(period: std::time::Duration) -> tokio::time::Interval {
    let mut interval = tokio::time::interval(period);
    interval.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    interval
}
