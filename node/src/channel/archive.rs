//! Changes to old slices that go to the store and the ledger together: their summaries, and their
//! going to rest and waking. As in `disk`, each runs whole on a blocking thread.

use std::sync::Arc;

use hindcast_proto::{
    basics::signed::Signed,
    records::{header::Header, ledger::Shown, summary::Summary},
};
use hindcast_storage::{ChannelStore, Error as StoreError, shard_unit};

use super::Channel;
use crate::base::disk::Work;

impl Channel {
    /// Takes verified summaries. Returns how many were news.
    pub(crate) async fn add_summaries(
        self: &Arc<Self>,
        mut summaries: Vec<Signed<Summary>>,
    ) -> usize {
        if summaries.is_empty() {
            return 0;
        } else if !self.is_stored() {
            summaries.retain(|summary| self.state().file_summary(summary.clone()));
            self.notify();
            return summaries.len();
        }
        self.index_headers().await;
        let added = self.on_store(Work::Long, move |channel, store| {
            summaries.retain(|summary| channel.swap_summary(store, summary));
            channel.notify();
            channel.complain(store.put_summaries(&summaries, &[]));
            Ok(summaries.len())
        });
        added.await.unwrap_or(0)
    }

    /// A holder first shows the headers that it has. Those that the new summary lacks are then loose,
    /// so the slice cannot be handed over without them.
    fn swap_summary(&self, store: &ChannelStore, summary: &Signed<Summary>) -> bool {
        let slice_ms = summary.span.start;
        let _sole = (store.slice_from(slice_ms) == Some(slice_ms)).then(|| self.writing.write());
        let needs_stock = {
            let state = self.state();
            let (ledger, is_void) = (&state.ledger, state.is_void(summary));
            let is_later = ledger.summary(slice_ms).is_none_or(|old| summary.supersedes(old));
            let is_other = match ledger.resting(slice_ms) {
                Some(tag) => tag != summary.tag(),
                None => ledger.shown(slice_ms) == Shown::No,
            };
            is_later && is_other && !is_void && _sole.is_some()
        };
        match needs_stock.then(|| store.wake(slice_ms)).transpose() {
            Ok(stock) => {
                let mut state = self.state();
                stock.into_iter().for_each(|stock| state.restock(slice_ms, stock));
                state.file_summary(summary.clone())
            }
            Err(error) => {
                self.doubt(slice_ms, error);
                false
            }
        }
    }

    /// Takes void summaries out of the index.
    pub(super) async fn forget_summaries(self: &Arc<Self>, void: Vec<Signed<Summary>>) {
        if !void.is_empty() {
            self.complain(self.with_store(move |_, store| store.put_summaries(&[], &void)).await);
        }
    }

    /// Wakes a slice, and takes in all that its folder has. Returns false if that cannot be read.
    pub(crate) async fn take_stock(self: &Arc<Self>, slice_ms: u64) -> bool {
        let taken = self.with_store(move |channel, store| {
            let _sole = channel.writing.write();
            store.wake(slice_ms).map(|stock| channel.state().restock(slice_ms, stock))
        });
        taken.await.map(|()| self.notify()).map_err(|error| self.doubt(slice_ms, error)).is_ok()
    }

    /// Takes in what a folder has now, which has come or gone with a disk or the bucket.
    pub(crate) async fn resync(self: &Arc<Self>, key: u64) {
        let (Some(store), slice_ms) = (self.store(), shard_unit(key).unwrap_or(key)) else {
            return;
        };
        if store.resting(key).is_some() && self.state().ledger.summary(slice_ms).is_none() {
            let summary = self.on_store(Work::Read, move |_, store| Ok(store.summary(key))).await;
            self.add_summaries(summary.into_iter().flatten().collect()).await;
        }
        if key != slice_ms {
            let shards = store.shards(slice_ms..slice_ms + 1).into_iter().map(|it| it.1).collect();
            self.state().keeper_mut().set_shards(slice_ms, shards);
            return self.notify();
        }
        let is_resting = self.with_store(move |channel, store| {
            let (_sole, mut state) = (channel.writing.write(), channel.state());
            let tag = store
                .resting(slice_ms)
                .filter(|tag| state.ledger.summary(slice_ms).is_some_and(|it| it.tag() == *tag));
            Ok(tag.map(|tag| state.ledger.set_resting(slice_ms, tag)).is_some())
        });
        if is_resting.await.unwrap_or(false) || self.take_stock(slice_ms).await {
            self.state().health.unreadable.remove(&slice_ms);
        }
        self.notify();
    }

    /// The headers that a slice's folder has, and its shards'.
    pub(crate) async fn stored_headers(self: &Arc<Self>, slice_ms: u64) -> Vec<Signed<Header>> {
        let mut headers = self.own_headers(slice_ms).await;
        for key in self.store().iter().flat_map(|it| it.shard_keys(slice_ms)) {
            headers.extend(
                self.on_store(Work::Read, move |_, store| store.headers(key))
                    .await
                    .unwrap_or_default(),
            );
            headers.sort_by_key(|it| (it.start_ms, it.term));
            headers.dedup();
        }
        headers
    }

    async fn own_headers(self: &Arc<Self>, slice_ms: u64) -> Vec<Signed<Header>> {
        let read = || self.on_store(Work::Read, move |_, store| store.headers(slice_ms));
        match read().await {
            Ok(headers) => headers,
            Err(error) => {
                let is_damage = matches!(error, StoreError::Damaged(..));
                self.fault(slice_ms, error).await;
                if is_damage { read().await.unwrap_or_default() } else { Vec::new() }
            }
        }
    }

    /// Puts a slice to rest, if it is sealed and all its video is here. Returns whether it did.
    pub(super) async fn put_to_rest(self: &Arc<Self>, slice_ms: u64) -> bool {
        let ready = move |channel: &Self| {
            let state = channel.state();
            let ledger = &state.ledger;
            let is_ready = ledger.resting(slice_ms).is_none()
                && ledger.shown(slice_ms) == Shown::All
                && ledger.tally(slice_ms).is_some_and(|it| it.is_whole())
                && state.health.can_read(slice_ms)
                && !state.aside.has_misdated_in(state.span_of(slice_ms))
                && state.displaced(state.span_of(slice_ms)).next().is_none()
                && ledger.next_summary(slice_ms).is_none();
            let summary = ledger.summary(slice_ms).filter(|_| is_ready)?;
            Some((summary.clone(), Vec::from_iter(ledger.headers(slice_ms).cloned())))
        };
        let is_sealed = self.store().is_some_and(|it| it.is_sealed(slice_ms));
        let Some((_, headers)) = is_sealed.then(|| ready(self)).flatten() else { return false };
        // With no room for that, it rests as it is, and the scrub wakes it later.
        match self.on_store(Work::Long, move |_, store| store.arrange(slice_ms, &headers)).await {
            Err(error) if !error.is_full() => {
                self.fault(slice_ms, error).await;
                return false;
            }
            _ => {}
        }
        let rested = self.with_store(move |channel, store| {
            let _sole = channel.writing.write();
            let Some((summary, headers)) = ready(channel) else { return Ok(false) };
            let is_resting = store.rest(&summary, &headers)?;
            if is_resting {
                channel.state().ledger.set_resting(slice_ms, summary.tag());
            }
            Ok(is_resting)
        });
        rested.await.map_err(|error| self.complain(Err(error))).unwrap_or(false)
    }
}
