//! What is handed to a store.

use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::header::Header,
};

/// A verified segment, or a piece of an item, to be stored.
#[derive(Clone, Copy)]
pub struct Video<'a> {
    pub(crate) hash: Hash,
    pub(crate) bytes: &'a [u8],
    pub(crate) header: Option<&'a Signed<Header>>,
    pub(crate) is_sealed: bool,
}

impl<'a> Video<'a> {
    /// Bytes that something else describes.
    pub fn piece(hash: Hash, bytes: &'a [u8]) -> Self {
        Self { hash, bytes, header: None, is_sealed: false }
    }

    /// A segment, which is stored with its header.
    pub fn segment(header: &'a Signed<Header>, bytes: &'a [u8]) -> Self {
        Self { header: Some(header), ..Self::piece(header.hash, bytes) }
    }

    /// Has old video go straight into the pack. Its header is then in the slice's folder alone.
    pub fn sealed_if(self, is_old: bool) -> Self {
        Self { is_sealed: self.is_sealed || is_old, ..self }
    }
}
