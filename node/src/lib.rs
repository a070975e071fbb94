//! A running Hindcast node. Start one with [`Node::start`], and drive it over its HTTP API,
//! whose JSON forms are in [`api`].

// The floors, from the top. A module uses only those in the groups below its own, and
// `tests/structure` holds it to that.

mod node;

mod http;
mod serve;

mod operate;

mod catalogue;
mod convert;
mod dvr;
mod logbook;
mod upkeep;

mod ingest;
mod record;
mod replay;
mod vod;

mod keeping;
mod transfer;

mod membership;

mod channel;

mod access;

pub mod ffmpeg;
mod net;

mod base;

pub mod api;

#[cfg(test)]
mod rig;

pub use base::{
    config::{Config, DEFAULT_PORT, Declared, Webhooks},
    error::Error,
    folder::{Endpoint, peer_id},
};
pub use convert::Clip;
pub use hindcast_storage::{DiskSpec, Payloads};
pub use http::Shortcut;
pub use ingest::VideoFile;
pub use libp2p::{Multiaddr, PeerId};
pub use node::Node;
