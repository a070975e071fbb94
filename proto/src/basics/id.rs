//! Fixed-size identifiers.

use std::{fmt, str::FromStr};

use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Serialize};

/// Text that is not 64 hexadecimal digits.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("an id is 64 hexadecimal digits")]
pub struct ParseError;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 32]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&HEXLOWER_PERMISSIVE.encode(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self:.8}")
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).map_err(|_| ParseError)?;
                bytes.try_into().map(Self).map_err(|_| ParseError)
            }
        }
    };
}

id! {
    /// BLAKE3 of a channel's public key and name.
    ChannelId
}
id! {
    /// BLAKE3 of a segment's bytes.
    Hash
}
id! {
    /// A node's Ed25519 public key, which its libp2p peer id spells out.
    NodeId
}
id! {
    /// A key in the DHT.
    DhtKey
}

impl Hash {
    /// Hashes a segment.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

impl ChannelId {
    /// The key that the recorders or seeders of a public subject also provide, for those who have only its id.
    pub fn roster_key(&self) -> DhtKey {
        DhtKey(self.0)
    }

    /// The key that decides who owns the slice.
    pub fn slice_key(&self, slice_ms: u64) -> DhtKey {
        let mut hasher = blake3::Hasher::new();
        DhtKey(hasher.update(&self.0).update(&slice_ms.to_be_bytes()).finalize().into())
    }
}

/// The first 64 bits of a hash.
pub(crate) fn prefix(bytes: &[u8]) -> u64 {
    bytes.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

/// Whether what a user has typed is the start of an id, and enough of it to be meant so.
pub fn abbreviates(text: &str, id: impl fmt::Display) -> bool {
    text.len() >= 4
        && text.bytes().all(|it| it.is_ascii_hexdigit())
        && id.to_string().starts_with(&text.to_lowercase())
}
