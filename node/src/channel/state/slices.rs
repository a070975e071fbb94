//! A channel's slices as its keeper sees them, and those that this node turns down.

use std::ops::Range;

use hindcast_proto::{
    basics::limits,
    recording::{
        keeper::Unit,
        retention::{Elsewhere, Need, Verdict},
    },
    records::{ledger::Tally, summary::RECENT_MS},
};
use hindcast_storage::{Error as StoreError, Role};

use super::State;

/// Slices that reach into this much of the newest video belong to the live lane.
const LIVE_SPAN_MS: u64 = 10_000;
/// A slice may still grow for this long after its end, and its last video is on its way to the owners.
const LATE_MS: u64 = 5000;

impl State {
    /// The first slice of the live lane.
    pub(crate) fn live_from(&self) -> u64 {
        self.slice_of(self.now_ms().saturating_sub(LIVE_SPAN_MS))
    }

    pub(crate) fn held_unit(&self, (slice_ms, tally): (u64, Tally)) -> Unit {
        Unit {
            number: slice_ms,
            digest: tally.digest,
            held: (tally.held_segments > 0).then_some(tally.held_digest),
            is_unreadable: !self.health.can_read(slice_ms),
            generation: self.ledger.generation(slice_ms),
            ..Unit::default()
        }
    }

    /// The slices that start within a span, with no more than what is held of each.
    pub(crate) fn held_units(&self, span: Range<u64>) -> Vec<Unit> {
        self.ledger.slices(span).map(|it| self.held_unit(it)).collect()
    }

    /// The slices from one on that are this node's business.
    pub(crate) fn units(&mut self, from_ms: u64) -> Vec<Unit> {
        let is_concerned = self.role.is_some_and(|it| it != Role::Viewer)
            || self.key.is_some()
            || self.aside.has_misdated();
        let mut units = self.held_units(from_ms..u64::MAX);
        units.retain(|it| is_concerned || it.held.is_some() || self.has_shards(it.number));
        let (now_ms, time_ms, live_from) = (self.now_ms(), self.time_ms(), self.live_from());
        let is_fed = self.was_fed_within(LATE_MS);
        for unit in &mut units {
            let end_ms = self.span_of(unit.number).end;
            (unit.is_open, unit.is_live) =
                (is_fed && end_ms + LATE_MS > now_ms, unit.number >= live_from);
            unit.is_recent = end_ms + RECENT_MS > time_ms;
            unit.is_pinned = unit.held.is_some()
                && !self.keeper.keeps_copy(unit)
                && match self.keeps_spare(unit.number) {
                    true => self.relieved.get(&unit.number) == unit.held.as_ref(),
                    false => !matches!(
                        self.judge(unit.number, Elsewhere::AllCopies, Need::None),
                        Verdict::Go(_)
                    ),
                };
        }
        units
    }

    /// Whether a slice is as it was when its copies were counted.
    pub(crate) fn is_unchanged(&self, unit: &Unit) -> bool {
        let now = self.ledger.tally(unit.number).map(|it| self.held_unit((unit.number, it)));
        now.is_some_and(|it| {
            (it.digest, it.held, it.generation) == (unit.digest, unit.held, unit.generation)
        })
    }

    fn has_shards(&self, slice_ms: u64) -> bool {
        !self.keeper.shards(slice_ms).is_empty()
    }

    /// What this node is to have of a slice, and has yet to fetch.
    pub(crate) fn lacking_bytes(&mut self, slice: (u64, Tally)) -> u64 {
        let (unit, tally, data) = (
            self.held_unit(slice),
            slice.1,
            self.settings().sharding.map_or(1, |it| it.parity.data),
        );
        let keeper = self.keeper_mut();
        match keeper.is_in_shards(&unit) {
            true => u64::from(keeper.lacks_shard(&unit)) * tally.bytes / u64::from(data),
            false => {
                u64::from(keeper.owns(unit.number)) * tally.bytes.saturating_sub(tally.held_bytes)
            }
        }
    }

    /// Whether a slice that is handed over is set aside, and not deleted: on a node that retires, and
    /// where it has video that no other node is given.
    pub(crate) fn keeps_spare(&self, slice_ms: u64) -> bool {
        self.role == Some(Role::Retiring) || self.displaced(self.span_of(slice_ms)).next().is_some()
    }

    pub(crate) fn note_relief(&mut self, unit: &Unit) {
        self.relieved.extend(unit.held.map(|it| (unit.number, it)));
    }

    /// Whether others have proven all that this node holds.
    pub(crate) fn is_relieved(&self) -> bool {
        let mut slices = self.ledger.slices(0..u64::MAX);
        slices.all(|(at, it)| {
            !self.has_shards(at)
                && (it.held_segments == 0 || self.relieved.get(&at) == Some(&it.held_digest))
        })
    }

    /// The whole copies of a slice that are known, unless nobody was asked since it last grew.
    pub(crate) fn copies_of(&self, slice_ms: u64) -> Option<usize> {
        self.keeper.copies(&self.held_unit((slice_ms, self.ledger.tally(slice_ms)?)))
    }

    pub(crate) fn decline(&mut self, slice_ms: u64) {
        let span = self.span_of(slice_ms);
        self.change_offer(|offer| offer.decline(span));
    }

    /// Turns down what would fail in the same way: the past that is not here yet, and if the disk takes
    /// no writes at all, the future too.
    pub(crate) fn note_refusal(&mut self, error: &StoreError) {
        let (name, why) = (self.descriptor.name(), error.to_string());
        if !error.is_full() {
            return self.note_write_fault(why);
        } else if self.health.full.replace((why, matches!(error, StoreError::Quota))).is_none() {
            tracing::warn!(channel = name, "this node is full and passes its share on: {error}");
        }
        // That span is not empty, so the others know that this node has no room.
        self.decline_from(limits::TIME_MS, |it| it.held_segments == 0);
    }

    pub(crate) fn note_write_fault(&mut self, why: String) {
        if self.health.write_fault.is_none() {
            tracing::error!(
                channel = self.descriptor.name(),
                "this node cannot write and passes its share on: {why}"
            );
        }
        self.health.write_fault = Some(why);
        self.decline_from(self.live_from(), |it| !it.is_whole());
    }

    /// Notes that no room could be made for a slice of new video.
    pub(crate) fn note_crowded_out(&mut self, slice_ms: u64) {
        self.health.crowded_out = Some(slice_ms).max(self.health.crowded_out);
    }

    /// Notes that the disk takes writes again. With room, the node takes all its share back, and
    /// without, it may make room for new video again.
    pub(crate) fn note_recovery(&mut self, has_room: bool) {
        self.health.write_fault = None;
        let future = self.now_ms()..limits::TIME_MS;
        if has_room {
            let share = self.share();
            self.health.full = None;
            self.change_offer(|offer| *offer = share);
        } else {
            self.change_offer(|offer| offer.accept(future));
        }
    }

    /// Whether an error is worth a line in the log.
    pub(crate) fn is_news(&mut self, error: &str) -> bool {
        self.health.is_news(error)
    }

    fn decline_from(&mut self, future_ms: u64, is_wanting: impl Fn(&Tally) -> bool) {
        let past = self
            .ledger
            .slices(0..self.live_from())
            .filter(|(at, tally)| is_wanting(tally) && !self.has_shards(*at));
        let mut spans = Vec::from_iter(past.map(|(at, _)| self.span_of(at)));
        spans.push(future_ms..u64::MAX);
        self.change_offer(|offer| spans.into_iter().for_each(|span| offer.decline(span)));
    }
}
