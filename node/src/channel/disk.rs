//! Changes to a channel that go to its store and its ledger together.
//!
//! Each runs whole on a blocking thread, so that a caller that gives up cannot part the two.

use std::{collections::HashSet, ops::Range, sync::Arc};

use bytes::Bytes;
use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    media::text::Trace,
    recording::{
        retention::{Elsewhere, Need, Verdict},
        roster::Acquaintance,
    },
    records::header::Header,
};
use hindcast_storage::{ChannelStore, Contents, Error as StoreError, Priority, Stock, Video};

use parking_lot::RwLockWriteGuard;

use super::{Channel, state::State};
use crate::base::{
    clock::{self, uptime},
    disk::Work,
};

type Result<T> = std::result::Result<T, StoreError>;

/// Changes of the timeline that wait for the index. What a restart loses of the rest comes back from peers.
const UNINDEXED: usize = 1024;

/// Where video that is to be stored comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// This node has just signed it.
    Own,
    /// Others hold it too.
    Copy,
    /// It is new, and no other node has room for it.
    Stray,
}

impl Origin {
    pub(crate) fn priority(self) -> Priority {
        if self == Self::Copy { Priority::Copy } else { Priority::Original }
    }
}

impl Channel {
    /// Runs work on the store. A channel that is only played has none, and gives the default.
    pub(super) async fn on_store<T: Default + Send + 'static>(
        self: &Arc<Self>,
        kind: Work,
        work: impl FnOnce(&Self, &ChannelStore) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (Some(store), channel) = (self.store(), self.clone()) else { return Ok(T::default()) };
        self.policy.disk.run(kind, move || work(&channel, &store)).await
    }

    /// The same for a write.
    pub(super) async fn with_store<T: Default + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &ChannelStore) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.on_store(Work::Write, work).await
    }

    pub(crate) fn complain(&self, result: Result<()>) {
        if let Err(error) = result
            && !self.tasks.is_stopped()
            && self.state().health.is_news(&error.to_string())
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

    pub(crate) fn store(&self) -> Option<Arc<ChannelStore>> {
        self.store.get().cloned()
    }

    /// The slices on disk that start within a span, with their sizes.
    pub(crate) fn stored_slices(&self, span: Range<u64>) -> Vec<(u64, u64)> {
        self.store.get().map(|store| store.slices(span)).unwrap_or_default()
    }

    pub(crate) fn set_aside_bytes(&self) -> u64 {
        let (slices, mut state) = (self.stored_slices(0..u64::MAX), self.state());
        let set_aside = |(at, bytes): (u64, u64)| match state.is_set_aside(at) {
            true => bytes,
            false => state.displaced(state.span_of(at)).map(|it| u64::from(it.size)).sum(),
        };
        slices.into_iter().map(set_aside).sum()
    }

    /// Gives the channel its store, and brings each up to date with the other. `lead_ms` is what a
    /// node that has restarted remembers of the channel's clock.
    pub(crate) async fn attach(
        self: &Arc<Self>,
        (store, contents): (ChannelStore, Contents),
        lead_ms: Option<i64>,
    ) -> Result<()> {
        self.complain(self.gate.save().await);
        let store = Arc::new(store);
        let load = move || -> Result<_> {
            let saved = (store.horizon()?, store.rulings()?, store.roster().unwrap_or_default());
            Ok((store, saved))
        };
        let (store, (horizon, rulings, recorders)) = self.policy.disk.run(Work::Long, load).await?;
        let _ = self.store.set(store);
        *self.saved_rulings.lock() = rulings.digest();
        let merged = self.on_store(Work::Long, move |channel, store| {
            let mut state = channel.state();
            let loose =
                state.timeline().starting(0..u64::MAX).filter(|it| !state.ledger.covers(it));
            let unsaved: Vec<_> = loose.cloned().collect();
            let mut summaries: Vec<_> = state.ledger.summaries(0..u64::MAX).cloned().collect();
            // Those from the disk come first, as a slice that is at rest has to wake for a later one.
            let is_first = contents.resting.is_empty();
            if !is_first {
                state.ledger.extract(|_| true);
                state.ledger.extract_summaries(|_| true);
            }
            state.expect_members(recorders);
            state.take_up(contents, (horizon, rulings), lead_ms);
            for run in store.shards(0..u64::MAX).chunk_by(|a, b| a.0 == b.0) {
                state.keeper_mut().set_shards(run[0].0, run.iter().map(|it| it.1).collect());
            }
            unsaved.iter().for_each(|header| drop(state.file(header.clone())));
            drop(state);
            if !unsaved.is_empty() {
                channel.complain(store.put_headers(&unsaved, &[]));
            }
            if is_first {
                channel.complain(store.put_summaries(&std::mem::take(&mut summaries), &[]));
            }
            Ok(summaries)
        });
        self.add_summaries(merged.await?).await;
        self.load_papers().await;
        self.provide_all().await;
        self.notify();
        Ok(())
    }

    /// Writes the horizon, and the rulings if they have changed. Returns whether they had.
    pub(crate) async fn save_window(self: &Arc<Self>) -> Result<bool> {
        self.with_store(|channel, store| {
            let mut saved = channel.saved_rulings.lock();
            let (horizon, rulings) = {
                let state = channel.state();
                (state.horizon.clone(), state.rulings.clone())
            };
            let has_changed = rulings.digest() != *saved;
            if has_changed {
                store.save_rulings(&rulings)?;
                *saved = rulings.digest();
            }
            store.save_horizon(&horizon).map(|()| has_changed)
        })
        .await
    }

    /// Whether the rulings that it knows are on disk.
    pub(crate) fn has_saved_rulings(&self) -> bool {
        let digest = self.state().rulings.digest();
        self.saved_rulings.try_lock().is_some_and(|it| *it == digest)
    }

    pub(crate) async fn flush(self: &Arc<Self>) {
        self.complain(self.save_window().await.map(drop));
        self.flush_index().await;
    }

    pub(crate) async fn flush_index(self: &Arc<Self>) {
        self.index_headers().await;
        self.complain(self.with_store(|_, store| store.flush()).await);
    }

    pub(super) async fn index_headers(self: &Arc<Self>) {
        if !self.unindexed.lock().is_empty() {
            let index = self.on_store(Work::Long, |channel, store| {
                let changes = std::mem::take(&mut *channel.unindexed.lock());
                changes
                    .iter()
                    .try_for_each(|[added, displaced]| store.put_headers(added, displaced))
            });
            self.complain(index.await);
        }
    }

    /// Writes down the recorders, unless they are as `saved`.
    pub(crate) async fn save_roster(self: &Arc<Self>, saved: &mut Vec<Acquaintance>) {
        let recorders = self.state().roster().acquaintances();
        if self.is_stored() && recorders != *saved {
            saved.clone_from(&recorders);
            self.complain(self.with_store(move |_, store| store.save_roster(&recorders)).await);
        }
    }

    /// Adds verified headers to the timeline, and waits for no disk. Returns how many were new.
    pub(crate) fn note_headers(&self, headers: Vec<Signed<Header>>) -> usize {
        let (mut added, mut displaced) = (Vec::new(), Vec::new());
        for header in headers {
            if let Some(old) = self.state().insert(&header) {
                displaced.extend(old);
                added.push(header);
            }
        }
        let (count, mut unindexed) = (added.len(), self.unindexed.lock());
        if count > 0 {
            self.notify();
            if self.is_stored() && unindexed.len() < UNINDEXED {
                unindexed.push([added, displaced]);
            }
        }
        count
    }

    /// The same, and returns once they are in the index.
    pub(crate) async fn add_headers(self: &Arc<Self>, headers: Vec<Signed<Header>>) -> usize {
        let count = self.note_headers(headers);
        self.index_headers().await;
        count
    }

    /// Adds a header that this node signed, for video that it cannot store. Like every header, it is
    /// on disk before any peer can learn of it, so that a source knows each number that it has used.
    pub(crate) async fn add_unstored(self: &Arc<Self>, header: Signed<Header>) {
        let added = self.with_store(move |channel, store| {
            let own = [header];
            channel.complain(store.put_headers(&own, &[]).and_then(|()| store.flush()));
            let displaced = channel.state().insert(&own[0]).unwrap_or_default();
            channel.notify();
            store.put_headers(&[], &displaced)
        });
        self.complain(added.await);
    }

    /// Stores verified segments of one slice, and returns once they are durable. Only then do peers
    /// hear of them.
    pub(crate) async fn put(
        self: &Arc<Self>,
        segments: &[(Signed<Header>, Bytes)],
        origin: Origin,
    ) -> Result<()> {
        let Some((first, _)) = segments.first() else { return Ok(()) };
        let (slice_ms, is_old) = {
            let state = self.state();
            let span = state.span_of(first.start_ms);
            (span.start, self.is_old(&state, span))
        };
        let segments = segments.to_vec();
        let stored = self.with_store(move |channel, store| {
            // Held until the headers are in, or the slice could be dropped as if it had not grown.
            let mut writing = channel.writing.read();
            if channel.state().ledger.resting(slice_ms).is_some() {
                drop(writing);
                let sole = channel.writing.write();
                store.wake(slice_ms).map(|stock| channel.state().restock(slice_ms, stock))?;
                writing = RwLockWriteGuard::downgrade(sole);
            }
            let videos: Vec<Video> = segments
                .iter()
                .map(|(it, bytes)| Video::segment(it, bytes.clone()).sealed_if(is_old))
                .collect();
            store.put_all(slice_ms, videos, origin.priority())?;
            for (header, video) in &segments {
                channel.policy.traces.insert((channel.id, header.hash), Trace::of(video).into());
            }
            let (mut state, mut displaced) = (channel.state(), Vec::new());
            for (header, _) in &segments {
                state.ledger.hold(slice_ms, header.hash);
                let new = Some(header).filter(|_| origin == Origin::Own);
                displaced.extend(new.and_then(|it| state.insert(it)).into_iter().flatten());
            }
            drop((state, writing));
            channel.notify();
            if !displaced.is_empty() {
                channel.complain(store.put_headers(&[], &displaced));
            }
            Ok(())
        });
        stored.await?;
        self.provide(slice_ms).await;
        Ok(())
    }

    /// Whether a slice is due to be sealed.
    fn is_old(&self, state: &State, slice: Range<u64>) -> bool {
        slice.end + self.policy.seal_after.as_millis() as u64 <= state.time_ms()
    }

    /// A segment that waits for the disk, or is read from there and checked against its hash. Damage is left for repair to replace.
    pub(crate) async fn stored_segment(
        self: &Arc<Self>,
        start_ms: u64,
        hash: Hash,
    ) -> Option<Bytes> {
        if let Some(video) = self.unwritten_segment(hash) {
            return Some(video);
        }
        let slice_ms = {
            let state = self.state();
            let slice_ms = state.slice_of(start_ms);
            // Each read of a slice that hangs would keep another thread.
            let is_stuck = !state.health.can_read(slice_ms) && self.policy.disk.fault().is_some();
            (state.ledger.holds(start_ms, &hash) && !is_stuck).then_some(slice_ms)?
        };
        match self.policy.read(&self.store()?, slice_ms, hash).await {
            Ok(bytes) => return bytes,
            Err(StoreError::Stowed(_)) => {}
            Err(error) => self.fault(slice_ms, error).await,
        }
        None
    }

    /// Deals with a slice that could not be read.
    pub(crate) async fn fault(self: &Arc<Self>, slice_ms: u64, error: StoreError) {
        if !matches!(error, StoreError::Damaged(..)) {
            return self.doubt(slice_ms, error);
        }
        self.check(slice_ms).await;
        tracing::warn!(channel = self.name, slice = %clock::spell(slice_ms), "{error}; fetching it again");
    }

    /// What a folder has, which need not be that of a slice. `None` if it cannot be read.
    pub(crate) async fn stock(self: &Arc<Self>, folder_ms: u64) -> Option<Stock> {
        self.take_stock(folder_ms).await.then_some(())?;
        self.with_store(move |_, store| store.wake(folder_ms)).await.ok()
    }

    /// An IO error says nothing about the video, so that stays, and is read again later.
    pub(super) fn doubt(&self, slice_ms: u64, error: StoreError) {
        self.state().health.unreadable.entry(slice_ms).or_insert((uptime(), error.to_string()));
        self.notify();
        self.complain(Err(error));
    }

    /// Reads all of a slice, and from then on holds what passed its hash.
    pub(crate) async fn check(self: &Arc<Self>, slice_ms: u64) {
        // A slice can take minutes to read, so new video does not wait for that.
        match self.on_store(Work::Long, move |_, store| store.salvage(slice_ms)).await {
            Ok(left) if self.take_stock(slice_ms).await => {
                self.state().health.unreadable.remove(&slice_ms);
                self.state().keeper_mut().note_change(slice_ms);
                self.notify();
                if left.is_empty() {
                    self.withdraw(slice_ms).await;
                }
            }
            Ok(_) => {}
            Err(error) => self.doubt(slice_ms, error),
        }
    }

    /// Deletes a slice and withdraws its record, if the rule for deleting lets it go once no write
    /// is under way. No other code deletes a slice of a channel. Its shards go too, unless it goes for its copies elsewhere.
    pub(crate) async fn release(
        self: &Arc<Self>,
        slice_ms: u64,
        need: Need,
        elsewhere: impl FnOnce(&mut State) -> Elsewhere + Send + 'static,
    ) -> bool {
        let dropped = self.with_store(move |channel, store| {
            let (_sole, mut state) = (channel.writing.write(), channel.state());
            let elsewhere = elsewhere(&mut state);
            let Verdict::Go(why) = state.judge(slice_ms, elsewhere, need) else { return Ok(None) };
            let is_over = matches!(state.judge(slice_ms, Elsewhere::Unknown, need), Verdict::Go(_));
            if is_over {
                state.keeper_mut().set_shards(slice_ms, Vec::new());
            }
            state.ledger.set_held(slice_ms, HashSet::new());
            state.health.unreadable.remove(&slice_ms);
            // The headers of video that went straight into a pack are not in the index yet.
            let is_old = channel.is_old(&state, state.span_of(slice_ms));
            let loose: Vec<_> =
                state.ledger.loose(slice_ms).take_while(|_| is_old).cloned().collect();
            drop(state);
            store.drop_slice(slice_ms)?;
            if is_over {
                store.drop_shards(slice_ms, None)?;
            }
            channel.complain(store.put_headers(&loose, &[]));
            Ok(Some(why))
        });
        let why = dropped.await.unwrap_or_else(|error| {
            self.complain(Err(error));
            None
        });
        if let Some(why) = why {
            tracing::debug!(channel = self.name, slice = %clock::spell(slice_ms), "{why}");
            self.withdraw(slice_ms).await;
            self.notify();
        }
        why.is_some()
    }

    /// Takes headers out of the index: those before a time that are not held, and some others.
    pub(crate) async fn forget_headers(
        self: &Arc<Self>,
        before_ms: u64,
        others: Vec<Signed<Header>>,
    ) {
        self.index_headers().await;
        let spans = self.state().unheld_before(before_ms);
        let forgotten = self.on_store(Work::Long, move |_, store| {
            store.put_headers(&[], &others)?;
            spans.into_iter().try_for_each(|it| store.expire_headers(it))
        });
        self.complain(forgotten.await);
    }

    /// Checks whether the disk takes writes.
    pub(crate) async fn probe(self: &Arc<Self>) -> Result<()> {
        self.with_store(|_, store| store.probe()).await
    }

    /// Waits for the writes and deletions that are under way. While one is, the ledger and the disk differ.
    pub(crate) async fn await_disk(self: &Arc<Self>) {
        let _ = self
            .on_store(Work::Long, |channel, _| {
                drop(channel.writing.write());
                Ok(())
            })
            .await;
    }

    /// Deletes all that is stored of the channel.
    pub(crate) async fn erase(self: &Arc<Self>) -> Result<()> {
        self.on_store(Work::Long, |_, store| store.delete()).await
    }
}

/// The slices that may go whatever other nodes hold, oldest first, with their sizes.
pub(crate) fn dispensable(channel: &Channel, need: Need) -> Vec<(u64, u64)> {
    let end_ms = {
        let state = channel.state();
        match (state.aside.has_misdated(), need) {
            (true, _) => u64::MAX,
            (_, Need::None) => state.kept_from_ms(),
            _ => state.window_start_ms,
        }
    };
    let (mut slices, state) = (channel.stored_slices(0..end_ms), channel.state());
    slices.retain(|(at, _)| matches!(state.judge(*at, Elsewhere::Unknown, need), Verdict::Go(_)));
    slices
}
