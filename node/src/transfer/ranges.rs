//! Keeps a segment at hand while peers ask for its ranges, so that it is read and hashed once.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    basics::id::{ChannelId, Hash},
    exchange::transfer::{Siblings, Tree, is_sound_span},
};
use quick_cache::{Weighter, sync::Cache};

use super::{ask::Order, cache};
use crate::base::tasks::blocking;

const BYTES: u64 = 128 << 20;
const LIFE: Duration = Duration::from_secs(4);

type Key = (ChannelId, Hash);
type Opened = Arc<(Bytes, Tree)>;

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Opened> for BySize {
    fn weight(&self, _: &Key, opened: &Opened) -> u64 {
        opened.0.len() as u64
    }
}

pub(crate) struct Ranges(Arc<Cache<Key, Opened, BySize>>);

impl Default for Ranges {
    fn default() -> Self {
        Self(Arc::new(cache::segment_cache(BYTES, BySize)))
    }
}

impl Ranges {
    /// A range of the segment that `read` gives, and what proves it.
    pub(crate) async fn cut(
        &self,
        order: Order,
        span: &Range<u32>,
        read: impl Future<Output = Option<Bytes>>,
    ) -> Option<(Bytes, Siblings)> {
        if *span == (0..order.piece.size) {
            return Some((read.await?, Siblings::default()));
        }
        is_sound_span(span, order.piece.size).then_some(())?;
        let key = (order.channel, order.piece.hash);
        let open = async {
            let video = read.await.ok_or(())?;
            let opened = blocking(move || Arc::new((video.clone(), Tree::of(&video)))).await;
            let cache = Arc::downgrade(&self.0);
            tokio::spawn(async move {
                tokio::time::sleep(LIFE).await;
                drop(cache.upgrade().map(|cache| cache.remove(&key)));
            });
            Ok::<_, ()>(opened)
        };
        let (video, tree) = &*self.0.get_or_insert_async(&key, open).await.ok()?;
        let siblings = tree.siblings(span)?;
        Some((video.slice(span.start as usize..span.end as usize), siblings))
    }
}
