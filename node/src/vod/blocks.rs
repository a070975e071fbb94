//! An item's blocks as its keeper sees them, and what follows from that for the item as a whole.

use std::ops::Range;

use hindcast_proto::{
    basics::{codec, id::NodeId},
    recording::{
        keeper::{Claim, Following, Keeper, Safety, Unit},
        placement::Offer,
    },
    records::summary::RECENT_MS,
};
use hindcast_storage::Interest;

use super::item::{Item, State};
use crate::{
    base::clock::{since, system_ms, uptime},
    net::{self, Prospect},
};

/// What a seeder has fetched to play stays for this long.
const PLAYED_MS: u64 = 60_000;
/// The digest of a block that is whole.
pub(super) const WHOLE: u64 = u64::MAX;

impl Item {
    /// Whether this node looks after its copies.
    pub(crate) fn is_counted(&self) -> bool {
        let custody = &self.state().custody;
        custody.key.is_some() || custody.interest == Interest::Share
    }

    /// For work that gives the keeper nothing to do.
    pub(crate) fn lend_keeper<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> T {
        work(&mut self.state().keeper)
    }

    pub(crate) fn with_keeper<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> T {
        let outcome = self.lend_keeper(work);
        self.notify();
        outcome
    }

    /// Whether a piece is on disk. What is only in memory is no copy.
    pub(super) fn has_saved(state: &State, run: Range<u32>) -> bool {
        state.picker.have().covers(run.clone()) && state.unsaved.range(run).next().is_none()
    }

    pub(super) fn units(&self, state: &State, blocks: Range<u64>) -> Vec<Unit> {
        let is_pinned = state.custody.interest != Interest::Share;
        let is_open = !is_pinned && state.played_at.is_some_and(|at| since(at) < PLAYED_MS);
        let is_recent = state.aired_ms.unwrap_or(self.card.published_ms) + RECENT_MS > system_ms();
        let unit = |number: u64| {
            let held = if self.block_runs(number).all(|run| Self::has_saved(state, run)) {
                Some(WHOLE)
            } else {
                let saved = self
                    .block_runs(number)
                    .flatten()
                    .filter(|it| Self::has_saved(state, *it..it + 1));
                saved
                    .filter_map(|it| self.layout.piece(it))
                    .map(|it| codec::digest(&it.0.hash))
                    .reduce(u64::wrapping_add)
            };
            let is_unreadable = state.read_fault.is_some();
            Unit {
                number,
                digest: WHOLE,
                held,
                is_unreadable,
                is_open: is_open && held.is_some(),
                is_live: false,
                is_recent,
                is_pinned,
                generation: Some(WHOLE),
            }
        };
        self.layout
            .blocks()
            .map(|(block, _)| block)
            .filter(|it| blocks.contains(it))
            .map(unit)
            .collect()
    }

    /// Those whose video is from before a time.
    pub(crate) fn units_before(&self, time_ms: u64) -> Vec<Unit> {
        let state = self.state();
        let is_old = state.aired_ms.unwrap_or(self.card.published_ms) < time_ms
            && state.custody.interest != Interest::Passing;
        self.units(&state, 0..if is_old { u64::MAX } else { 0 })
    }

    /// The size of the pieces and the shards that are here.
    pub(crate) fn held_bytes(&self) -> u64 {
        let (state, all) = (self.state(), self.card.layers.iter().map(|it| it.bytes).sum::<u64>());
        let runs =
            (0..self.layout.layers()).map(|layer| self.layout.run(0..self.layout.units(), layer));
        all.saturating_sub(runs.map(|run| state.picker.missing_bytes(run)).sum())
            + self.store.shard_bytes()
    }

    /// What this node offers, if it keeps any of it. One that keeps all takes no share.
    pub(crate) fn offer(&self) -> Option<Offer> {
        let may_seed = self.gate.may_record(&self.net.node);
        let state = self.state();
        (may_seed && state.custody.interest != Interest::Passing)
            .then(|| state.keeper.offer().clone())
    }

    pub(super) fn hear_offer(&self, node: NodeId, offer: Option<Offer>) {
        let offer = offer.filter(|_| self.gate.may_record(&node));
        if offer.is_some() && self.is_counted() {
            self.net.peers().want(net::peer_id(&node));
        }
        if self.state().keeper.hear_offer(node, offer, uptime()) {
            self.notify();
        }
    }

    /// Answers a survey.
    pub(crate) fn claims(
        &self,
        node: NodeId,
        blocks: Range<u64>,
        offer: Option<Offer>,
    ) -> (Vec<Claim>, Option<Offer>) {
        self.hear_offer(node, offer);
        let (offer, mut state) = (self.offer(), self.state());
        let (units, keeps_all) =
            (self.units(&state, blocks), matches!(state.custody.interest, Interest::Layers(_)));
        (state.keeper.claims(units, keeps_all), offer)
    }

    /// The fewest whole copies that any block had at the last count, here and on the peers that `counts` names.
    pub(crate) fn copies(&self, counts: impl Fn(&NodeId) -> bool) -> usize {
        let state = self.state();
        let copies = |unit: Unit| {
            let others = state.keeper.holders(unit.number, unit.digest).into_iter().flatten();
            let counts = |it: &NodeId| counts(it) && self.gate.may_record(it);
            (others.filter(|it| counts(it)).count() + usize::from(unit.is_whole()))
                .max(state.keeper.worth(&unit, counts))
        };
        self.units(&state, 0..u64::MAX).into_iter().map(copies).min().unwrap_or(usize::MAX)
    }

    pub(super) fn is_connected(&self, node: &NodeId) -> bool {
        self.net.peers().prospect(&net::peer_id(node)) == Prospect::Connected
    }

    /// That of its worst block, by the copies on members that are connected now.
    pub(crate) fn safety(&self) -> Safety {
        let members = Vec::from_iter(self.state().keeper.roster().members().map(|(node, ..)| node));
        let there = Vec::from_iter(members.into_iter().filter(|it| self.is_connected(it)));
        let mut state = self.state();
        let units = self.units(&state, 0..u64::MAX);
        units
            .iter()
            .map(|it| state.keeper.safety(it, |node| there.contains(node)))
            .min()
            .unwrap_or(Safety::Safe)
    }

    /// The other nodes that are known to keep some of it.
    pub(super) fn keepers(&self, state: &State) -> Vec<NodeId> {
        let members = state.keeper.roster().members().map(|(node, ..)| node);
        let all = std::collections::BTreeSet::from_iter(members.chain(state.keeper.offerers()));
        all.into_iter().filter(|it| *it != self.net.node).collect()
    }

    /// Its share of a recording, which a maker has like any other recorder.
    pub(super) fn is_recording(state: &State) -> bool {
        state.keeper.following() == Some(Following::All)
    }
}
