//! What a node does alike for all its channels.

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use bytes::Bytes;
use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::{ChannelId, Hash},
    },
    media::text::Trace,
    recording::{placement::Offer, roster::Profile},
};
use hindcast_storage::{ChannelStore, Error as StoreError};
use parking_lot::Mutex;
use quick_cache::{Weighter, sync::Cache};
use tokio::sync::Notify;

use crate::base::{
    bucket::{Bucket, Failure},
    cache::weighed_cache,
    clock::{since, uptime},
    config::Config,
    disk::{Disk, Work},
};

const TRACES_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub(crate) struct BySize;

impl<K> Weighter<K, Arc<Trace>> for BySize {
    fn weight(&self, _: &K, trace: &Arc<Trace>) -> u64 {
        trace.bytes() as u64
    }
}

pub(crate) struct Policy {
    /// How long a silent recorder stays on the roster, and how long its old slices wait for it.
    pub grace: Duration,
    pub settle: Duration,
    pub seal_after: Duration,
    pub zone: Option<String>,
    pub(super) started_at: Uptime,
    /// When this node's maintenance ends.
    pub away_until: Mutex<Option<Uptime>>,
    /// The headers of summaries that are in memory, in all channels.
    pub(super) shown: AtomicUsize,
    /// The bytes of new video that wait for the disk, in all channels.
    pub(super) unwritten: AtomicUsize,
    /// That of the data folder. The store guards any others.
    pub disk: Arc<Disk>,
    pub bucket: Option<Arc<Bucket>>,
    quota_bytes: Option<u64>,
    /// Of segments that have been stored, and are not yet logged.
    pub traces: Cache<(ChannelId, Hash), Arc<Trace>, BySize>,
    /// This node has something new to tell the members of some channel.
    pub stirred: Notify,
}

impl Policy {
    pub(crate) fn new(config: &Config, bucket: Option<Arc<Bucket>>) -> Self {
        let Config { grace, settle, seal_after, zone, quota_bytes, .. } = config.clone();
        let sizes: Option<u64> = config.disks.iter().map(|it| it.size_bytes).sum();
        let quota_bytes = quota_bytes.into_iter().chain(sizes.filter(|it| *it > 0)).min();
        let seal_after = bucket.as_ref().map_or(seal_after, |it| it.after.min(seal_after));
        let (away_until, shown, unwritten, stirred) = Default::default();
        let disk = Arc::new(Disk::new(config.data.clone()));
        Self {
            grace,
            settle,
            seal_after,
            zone,
            started_at: uptime(),
            away_until,
            shown,
            unwritten,
            disk,
            bucket,
            quota_bytes,
            traces: weighed_cache(TRACES_BYTES, 1024, BySize),
            stirred,
        }
    }

    /// Reads stored video, from a disk or from the bucket. [`StoreError::Stowed`] means that the bucket did not give it.
    pub(crate) async fn read(
        &self,
        store: &Arc<ChannelStore>,
        key: u64,
        hash: Hash,
    ) -> Result<Option<Bytes>, StoreError> {
        let own = store.clone();
        let read = self.disk.run(Work::Read, move || own.segment(key, &hash)).await;
        let (Err(StoreError::Stowed(extent)), Some(bucket)) = (&read, &self.bucket) else {
            return read;
        };
        match bucket.segment(extent, &hash).await {
            Ok(video) => Ok(Some(video)),
            Err(Failure::Wrong) => {
                let (store, object) = (store.clone(), extent.object);
                tracing::warn!(
                    "segment {hash:.8} of the object {object} fails its hash; fetching it again"
                );
                let lose = move || store.lose(key, |it, id| *it == hash && id == Some(object.id));
                self.disk.run(Work::Write, lose).await.map(|()| None)
            }
            Err(_) => read,
        }
    }

    /// The grace and the settle time.
    pub(crate) fn patience_ms(&self) -> [u64; 2] {
        [self.grace, self.settle].map(|it| it.as_millis() as u64)
    }

    /// Whether the disk has failed for longer than the others would wait for a node that is off.
    pub(crate) fn is_disabled(&self) -> bool {
        self.disk.fault().is_some_and(|it| since(it.since) > self.patience_ms()[1])
    }

    /// What this node offers as a recorder or a seeder.
    pub(crate) fn offer(&self) -> Offer {
        Offer::for_quota(self.quota_bytes)
    }

    pub(crate) fn profile(&self) -> Profile {
        let away_ms = self.away_until.lock().map_or(0, |until| until.since(uptime()));
        Profile { zone: self.zone.clone(), away_ms }
    }
}
