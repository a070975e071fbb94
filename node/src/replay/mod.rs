//! From a time to video: finding segments, fetching them, and reading them in order.

mod fetch;
mod reader;

pub(crate) use fetch::{Fetcher, from_holders, segment};
pub(crate) use reader::{End, Piece, locate, read, window};
