//! What is handed to a store.

use bytes::Bytes;
use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::header::Header,
};

/// A verified segment, or a piece of an item or of a shard, to be stored.
#[derive(Clone)]
pub struct Video {
    pub(crate) hash: Hash,
    pub(crate) bytes: Bytes,
    pub(crate) header: Option<Signed<Header>>,
    pub(crate) is_sealed: bool,
}

impl Video {
    /// Bytes that something else describes.
    pub fn piece(hash: Hash, bytes: Bytes) -> Self {
        Self { hash, bytes, header: None, is_sealed: false }
    }

    /// A segment, which is stored with its header.
    pub fn segment(header: &Signed<Header>, bytes: Bytes) -> Self {
        Self { header: Some(header.clone()), ..Self::piece(header.hash, bytes) }
    }

    /// Has old video go straight into the pack. Its header is then in the slice's folder alone.
    pub fn sealed_if(self, is_old: bool) -> Self {
        Self { is_sealed: self.is_sealed || is_old, ..self }
    }
}
