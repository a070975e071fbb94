//! Takes erased video off this node's disks and out of its bucket.

use std::sync::Arc;

use hindcast_proto::{basics::spans::Span, records::summary::REACH_MS};
use hindcast_storage::{Erased, Error as StoreError, Priority, Video};

use super::Channel;
use crate::base::disk::Work;

impl Channel {
    /// The slices that may have video of an erased span here, each with what it takes on disk and with its shards.
    pub(crate) fn stored_near(&self, span: &Span) -> Vec<(u64, u64, Vec<u64>)> {
        let Some(store) = self.store() else { return Vec::new() };
        let span = self.state().slice_of(span.start.saturating_sub(REACH_MS))..span.end;
        let mut slices = std::collections::BTreeMap::from_iter(store.slices(span.clone()));
        store.shards(span).into_iter().for_each(|(unit, _)| _ = slices.entry(unit).or_default());
        slices.into_iter().map(|(at, bytes)| (at, bytes, store.shard_keys(at))).collect()
    }

    /// Returns whether nothing erased is left of a slice. A shard with other video too stays until the keeper has
    /// replaced it.
    pub(crate) async fn purge(self: &Arc<Self>, slice_ms: u64) -> Result<bool, StoreError> {
        let Some(store) = self.store() else { return Ok(true) };
        let rulings = Arc::new(self.state().rulings.clone());
        let (mut is_clean, mut is_all_erased) = (true, true);
        for key in store.shard_keys(slice_ms) {
            let headers = self.on_store(Work::Read, move |_, store| store.headers(key)).await?;
            is_clean &= !headers.iter().any(|it| rulings.is_erased(it));
            is_all_erased &= headers.iter().all(|it| rulings.is_erased(it));
        }
        if !is_clean && is_all_erased {
            self.state().keeper_mut().set_shards(slice_ms, Vec::new());
            self.with_store(move |_, store| store.drop_shards(slice_ms, None)).await?;
        }
        let headers = self.on_store(Work::Read, move |_, store| store.headers(slice_ms)).await?;
        if !headers.iter().any(|it| rulings.is_erased(it)) {
            return Ok(is_clean || is_all_erased);
        }
        let drop_whole = {
            let rulings = rulings.clone();
            // Under the lock, so that no new video comes in between.
            self.with_store(move |channel, store| {
                let _sole = channel.writing.write();
                let is_whole = store.headers(slice_ms)?.iter().all(|it| rulings.is_erased(it));
                is_whole.then(|| store.drop_slice(slice_ms)).transpose().map(|it| it.is_some())
            })
        };
        let is_done = drop_whole.await? || {
            self.take_stock(slice_ms).await;
            let erase = || {
                let (own, rulings) = (store.clone(), rulings.clone());
                self.policy
                    .disk
                    .run(Work::Long, move || own.erase(slice_ms, |it| rulings.is_erased(it)))
            };
            let mut outcome = erase().await?;
            if let Erased::Stowed(hashes) = outcome {
                for hash in hashes {
                    let video = self.policy.read(&store, slice_ms, hash).await?;
                    let videos =
                        Vec::from_iter(video.map(|it| Video::piece(hash, it).sealed_if(true)));
                    self.with_store(move |_, store| {
                        store.put_all(slice_ms, videos, Priority::Original)
                    })
                    .await?;
                }
                outcome = erase().await?;
            }
            outcome == Erased::Done
        };
        self.take_stock(slice_ms).await;
        if store.slice_from(slice_ms) != Some(slice_ms) {
            self.withdraw(slice_ms).await;
        }
        Ok(is_done && (is_clean || is_all_erased))
    }
}
