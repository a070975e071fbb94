//! Caches of segments, which are bounded by their bytes.

use std::sync::Arc;

use bytes::Bytes;
use hindcast_proto::{
    basics::id::{ChannelId, Hash},
    exchange::transfer::Assembly,
};
use quick_cache::{Weighter, sync::Cache};

use crate::base::cache::weighed_cache;

pub(super) type Key = (ChannelId, Hash);

#[derive(Clone)]
pub(super) struct BySize;

impl Weighter<Key, Bytes> for BySize {
    fn weight(&self, _: &Key, video: &Bytes) -> u64 {
        video.len() as u64
    }
}

impl Weighter<Key, Assembly> for BySize {
    fn weight(&self, _: &Key, ranges: &Assembly) -> u64 {
        ranges.bytes_within(&(0..u32::MAX)) as u64
    }
}

pub(super) fn segment_cache<V: Clone, W: Weighter<Key, V> + Clone>(
    bytes: u64,
    weighter: W,
) -> Cache<Key, V, W> {
    weighed_cache(bytes, (bytes >> 18).clamp(64, 1 << 20) as usize, weighter)
}

/// Verified segments, shared by all readers. Readers that miss share one fetch.
#[derive(Clone)]
pub(crate) struct SharedCache(pub(super) Arc<Cache<Key, Bytes, BySize>>);

impl SharedCache {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(Arc::new(segment_cache(bytes, BySize)))
    }
}
