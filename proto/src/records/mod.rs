//! What a channel's key signs, and the timeline that its headers make.

pub mod access;
pub mod channel;
pub mod episodes;
pub mod grid;
pub mod guide;
pub mod header;
pub mod ledger;
pub mod lineup;
pub mod order;
pub mod parity;
pub mod proof;
pub mod sheet;
pub mod summary;
pub mod supply;
pub mod timeline;
pub(crate) mod title;
