//! What a channel's key signs, and the timeline that its headers make.

pub mod access;
pub mod channel;
pub mod grid;
pub(crate) mod guide;
pub mod header;
pub mod ledger;
pub mod summary;
pub mod timeline;
