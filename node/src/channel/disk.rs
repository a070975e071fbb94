//! Changes to a channel that go to its store and its ledger together.
//!
//! Each runs whole on a blocking thread, so that a caller that gives up cannot part the two.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use hindcast_proto::{header::Header, id::Hash, signed::Signed};
use hindcast_storage::{ChannelStore, Contents, Error as StoreError, Membership, Priority};

use super::{Channel, State};
use crate::{
    clock::{self, uptime},
    error::blocking,
    hub::Hub,
};

type Result<T> = std::result::Result<T, StoreError>;

impl Channel {
    /// Runs work on the store. A channel that is only played has none, and gives the default.
    pub(super) async fn with_store<T: Default + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &ChannelStore) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let channel = self.clone();
        match self.store.get() {
            Some(_) => {
                blocking(move || {
                    channel.store.get().map_or(Ok(T::default()), |store| work(&channel, store))
                })
                .await
            }
            None => Ok(T::default()),
        }
    }

    pub(super) fn complain(&self, result: Result<()>) {
        if let Err(error) = result
            && !self.stop.is_cancelled()
        {
            tracing::error!(channel = self.name, "{error}");
        }
    }

    pub(crate) fn is_stored(&self) -> bool {
        self.store.get().is_some()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.store.get().map_or(0, |store| store.stored_bytes())
    }

    /// Gives the channel its store, and brings each up to date with the other.
    pub(crate) async fn attach(
        self: &Arc<Self>,
        hub: &Hub,
        store: ChannelStore,
        contents: Contents,
    ) -> Result<()> {
        let (gate, store) = (self.gate.clone(), Arc::new(store));
        let _ = self.store.set(blocking(move || gate.attach(store.clone()).map(|()| store)).await?);
        let slices: Vec<u64> = contents.held.iter().map(|(slice_ms, _)| *slice_ms).collect();
        self.with_store(move |channel, store| {
            let unsaved: Vec<_> = {
                let mut state = channel.state();
                let unsaved = state.timeline().starting(0..u64::MAX).cloned().collect();
                contents.headers.into_iter().for_each(|header| drop(state.ledger.insert(header)));
                contents
                    .held
                    .into_iter()
                    .for_each(|(slice_ms, held)| state.ledger.set_held(slice_ms, held));
                state.revision = state.revision.wrapping_add(1);
                let end_ms = state.recorded().map_or(0, |span| span.end);
                state.clock.raise_to(end_ms, uptime());
                unsaved
            };
            store.put_headers(&unsaved, &[]).and_then(|()| store.flush())
        })
        .await?;
        self.load_guide().await;
        for slice_ms in slices {
            hub.net.provide(self.id.slice_key(slice_ms)).await;
        }
        Ok(())
    }

    /// Writes the membership as it now is.
    pub(crate) async fn save(self: &Arc<Self>) -> Result<()> {
        self.with_store(|channel, store| {
            let _in_order = channel.saving.lock();
            let mut state = channel.state();
            let Some(role) = state.role else { return Ok(()) };
            state.saved_lead_ms = state.clock_lead_ms();
            let (descriptor, feed) = (state.descriptor.clone(), state.feed.clone());
            let membership = Membership {
                descriptor,
                role,
                feed,
                joined_ms: state.joined_ms,
                clock_lead_ms: state.saved_lead_ms,
            };
            drop(state);
            store.save_membership(&membership)
        })
        .await
    }

    pub(crate) async fn save_or_complain(self: &Arc<Self>) {
        self.complain(self.save().await);
    }

    pub(crate) async fn flush(self: &Arc<Self>) {
        self.complain(self.with_store(|_, store| store.flush()).await);
    }

    /// Adds verified headers to the timeline. Returns how many were new.
    pub(crate) async fn add_headers(self: &Arc<Self>, headers: Vec<Signed<Header>>) -> usize {
        let (mut added, mut displaced) = (Vec::new(), Vec::new());
        for header in headers {
            if let Some(old) = self.state().insert(&header) {
                displaced.extend(old);
                added.push(header);
            }
        }
        let count = added.len();
        if count > 0 {
            self.notify();
            self.complain(
                self.with_store(move |_, store| store.put_headers(&added, &displaced)).await,
            );
        }
        count
    }

    /// Adds a header that this node signed. It is on disk before any peer can learn of it, so that
    /// a source that restarts knows every number that it has used.
    fn add_own_header(&self, store: &ChannelStore, header: Signed<Header>) {
        let own = [header];
        self.complain(store.put_headers(&own, &[]).and_then(|()| store.flush()));
        let displaced = self.state().insert(&own[0]).unwrap_or_default();
        if !displaced.is_empty() {
            self.complain(store.put_headers(&own, &displaced));
        }
        self.notify();
    }

    /// Adds a header that this node signed, for video that it has no room to store.
    pub(crate) async fn add_unstored(self: &Arc<Self>, header: Signed<Header>) {
        let added = self.with_store(move |channel, store| {
            channel.add_own_header(store, header);
            Ok(())
        });
        self.complain(added.await);
    }

    /// Stores a segment that this node cut, and then its header.
    pub(crate) async fn store_own(
        self: &Arc<Self>,
        hub: &Hub,
        header: Signed<Header>,
        bytes: Bytes,
    ) -> Result<()> {
        self.store_segment(hub, &header.clone(), bytes, Some(header)).await
    }

    /// Stores a verified copy of a segment.
    pub(crate) async fn store_copy(
        self: &Arc<Self>,
        hub: &Hub,
        header: &Header,
        bytes: Bytes,
    ) -> Result<()> {
        self.store_segment(hub, header, bytes, None).await
    }

    async fn store_segment(
        self: &Arc<Self>,
        hub: &Hub,
        header: &Header,
        bytes: Bytes,
        own: Option<Signed<Header>>,
    ) -> Result<()> {
        let (slice_ms, hash) = (self.state().settings().slice_of(header.start_ms), header.hash);
        let priority = if own.is_some() { Priority::Original } else { Priority::Copy };
        let stored = self.with_store(move |channel, store| {
            // Held until the header is in, or the slice could be dropped as if it had not grown.
            let _writing = channel.writing.read();
            store.put_segment(slice_ms, &hash, &bytes, priority)?;
            channel.state().ledger.hold(slice_ms, hash);
            own.into_iter().for_each(|header| channel.add_own_header(store, header));
            Ok(())
        });
        let stored = stored.await;
        match &stored {
            Ok(()) => hub.net.provide(self.id.slice_key(slice_ms)).await,
            Err(damage @ StoreError::Damaged(..)) => self.salvage(hub, slice_ms, damage).await,
            Err(_) => {}
        }
        stored
    }

    /// A segment from disk, checked against its hash. Damage is thrown out, for repair to replace.
    pub(crate) async fn stored_segment(
        self: &Arc<Self>,
        hub: &Hub,
        start_ms: u64,
        hash: Hash,
    ) -> Option<Bytes> {
        let slice_ms = {
            let state = self.state();
            state.ledger.holds(start_ms, &hash).then(|| state.settings().slice_of(start_ms))?
        };
        match self.with_store(move |_, store| store.segment(slice_ms, &hash)).await {
            Ok(bytes) => return bytes,
            Err(error @ StoreError::Damaged(..)) => self.salvage(hub, slice_ms, &error).await,
            Err(error) => self.complain(Err(error)),
        }
        None
    }

    async fn salvage(self: &Arc<Self>, hub: &Hub, slice_ms: u64, damage: &StoreError) {
        tracing::warn!(channel = self.name, slice = %clock::spell(slice_ms), "{damage}; fetching it again");
        let emptied = self.with_store(move |channel, store| {
            let _sole = channel.writing.write();
            let left = store.salvage(slice_ms)?;
            let emptied = left.is_empty();
            channel.state().ledger.set_held(slice_ms, left);
            Ok(emptied)
        });
        match emptied.await {
            Ok(true) => hub.net.withdraw(self.id.slice_key(slice_ms)).await,
            other => self.complain(other.map(drop)),
        }
    }

    /// Deletes a slice and withdraws its record, if `still` holds once no write is under way.
    pub(crate) async fn drop_slice(
        self: &Arc<Self>,
        hub: &Hub,
        slice_ms: u64,
        why: &str,
        still: impl FnOnce(&mut State) -> bool + Send + 'static,
    ) -> bool {
        let dropped = self.with_store(move |channel, store| {
            let _sole = channel.writing.write();
            if !still(&mut channel.state()) {
                return Ok(false);
            }
            channel.state().ledger.set_held(slice_ms, HashSet::new());
            store.drop_slice(slice_ms).map(|()| true)
        });
        match dropped.await {
            Ok(false) => return false,
            other => self.complain(other.map(drop)),
        }
        tracing::debug!(channel = self.name, slice = %clock::spell(slice_ms), "{why}");
        hub.net.withdraw(self.id.slice_key(slice_ms)).await;
        true
    }

    pub(crate) async fn expire_headers(self: &Arc<Self>, horizon_ms: u64) {
        self.state().expire(horizon_ms);
        self.notify();
        let expired = self.with_store(move |_, store| {
            store.expire_headers(horizon_ms).and_then(|()| store.flush())
        });
        self.complain(expired.await);
    }

    /// Deletes all that is stored of the channel.
    pub(crate) async fn erase(self: &Arc<Self>) -> Result<()> {
        self.with_store(|_, store| store.delete()).await
    }
}
