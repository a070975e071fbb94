//! A channel's slices, as the collection that its keeper keeps.

use std::sync::Arc;

use futures::{FutureExt, future::BoxFuture};
use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    recording::{
        keeper::{Action, Chore, Claim, Event, Job, Keeper, Unit},
        retention::{Elsewhere, Need},
    },
    vod::item::Piece,
};
use rand::seq::IteratorRandom;
use tokio::sync::watch;

use crate::{
    access::Gate,
    channel::{Channel, State},
    keeping::Collection,
    transfer::Shards,
};

/// Fetches and stores what is missing of some slices. Returns whether any video came.
pub(super) trait Pull: Send + Sync {
    fn pull<'a>(
        &'a self,
        channel: &'a Arc<Channel>,
        jobs: &'a [Job],
        is_hurried: bool,
    ) -> BoxFuture<'a, bool>;

    fn shards(&self) -> &Shards;
}

/// With nothing to pull by, they are only asked about.
pub(super) struct Slices(pub Arc<Channel>, pub Option<Arc<dyn Pull>>);

/// What this node says that it holds. New video that waits for the disk can be fetched, and is no copy.
pub(crate) fn claims(channel: &Channel, span: std::ops::Range<u64>) -> Vec<Claim> {
    let (unwritten, mut state) = (channel.unwritten_starts(), channel.state());
    let units = state.held_units(span.clone());
    let mut claims = state.keeper_mut().claims(units, false);
    for unit in unwritten.into_iter().map(|it| state.slice_of(it)).filter(|it| span.contains(it)) {
        if let Err(at) = claims.binary_search_by_key(&unit, |it| it.unit) {
            claims.insert(at, Claim { unit, ..Claim::default() });
        }
    }
    claims
}

impl Collection for Slices {
    fn gate(&self) -> &Arc<Gate> {
        &self.0.gate
    }

    fn name(&self) -> &str {
        &self.0.name
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.0.watch()
    }

    fn with<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> T {
        work(self.0.state().keeper_mut())
    }

    fn begin(&self, now: Uptime) -> Option<Action> {
        let mut state = self.0.state();
        let from_ms = state.keeper_mut().first_due(now);
        let units = state.units(from_ms);
        state.keeper_mut().handle(Event::Due(units), now)
    }

    fn others(&self) -> Vec<NodeId> {
        Vec::from_iter(self.0.state().source())
    }

    async fn sample(&self, slice_ms: u64) -> Option<(u64, Piece)> {
        let channel = &self.0;
        let header = if channel.state().ledger().resting(slice_ms).is_some() {
            channel.stored_headers(slice_ms).await.into_iter().choose(&mut rand::rng())
        } else {
            channel.show_slice(slice_ms, false).await;
            let state = channel.state();
            let ledger = state.ledger();
            let holds_none = ledger.tally(slice_ms)?.held_segments == 0;
            let held = ledger
                .headers(slice_ms)
                .filter(|it| holds_none || ledger.holds(it.start_ms, &it.hash));
            held.choose(&mut rand::rng()).cloned()
        };
        header.map(|it| (it.start_ms, Piece { hash: it.hash, size: it.size }))
    }

    async fn release(&self, unit: Unit) -> bool {
        if self.0.state().keeps_spare(unit.number) {
            self.0.state().note_relief(&unit);
            return true;
        }
        let elsewhere = move |state: &mut State| match !state.keeper_mut().keeps_copy(&unit)
            && state.is_unchanged(&unit)
        {
            true => Elsewhere::AllCopies,
            false => Elsewhere::Unknown,
        };
        self.0.release(unit.number, Need::None, elsewhere).await
    }

    async fn pull(&self, jobs: Vec<Job>, is_hurried: bool) -> bool {
        let Some(puller) = &self.1 else { return false };
        puller.pull(&self.0, &jobs, is_hurried).await
    }

    async fn carry_out(&self, chore: Chore) -> Event {
        let Some(puller) = &self.1 else { return Event::Moved(false) };
        puller.shards().carry_out(&self.0, chore).boxed().await
    }
}
