//! Bytes, as their hash and their size name them.

use serde::{Deserialize, Serialize};

use super::id::Hash;

/// Bytes that are fetched and checked as one.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, std::hash::Hash, Serialize, Deserialize,
)]
pub struct Piece {
    /// Their hash.
    pub hash: Hash,
    /// Their size.
    pub size: u32,
}

impl Piece {
    /// Describes bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Self { hash: Hash::of(bytes), size: bytes.len() as u32 }
    }
}
