//! Which units a keeper looks at next, and when. A collection that is settled costs nothing.

use std::{collections::BTreeMap, ops::Range};

use crate::{basics::clock::Uptime, recording::roster::HEARTBEAT_MS};

/// Between rounds: after one that has moved video, and after any other.
const PAUSES_MS: [u64; 2] = [50, 500];
/// Recorders often join and leave in groups. Waiting this long spares copies for the in-between.
const GATHERING_MS: u64 = 1000;
/// A unit that stays unsettled is asked about again after this part of the time for which it has been.
const PATIENCE: u64 = 4;
/// The longest such wait: while others of its round change, and otherwise.
const LONGEST_MS: [u64; 2] = [4000, 120_000];
const RECOUNTED: usize = 256;

#[derive(Clone, Copy)]
struct Retry {
    since: Uptime,
    at: Uptime,
}

pub(super) struct Agenda {
    /// Until then, the others may be yet to be heard of.
    begins_at: Uptime,
    not_before: Uptime,
    changed_from: u64,
    /// These are counted, whether or not they seem settled.
    doubted: Range<u64>,
    unsettled: BTreeMap<u64, Retry>,
    /// When some are next counted again, the first of those, and how often that is done.
    recount: (Uptime, u64, u64),
}

impl Agenda {
    pub(super) fn new(now: Uptime, recount_ms: u64, luck: u64) -> Self {
        Self {
            begins_at: Uptime(now.0 + 2 * HEARTBEAT_MS),
            not_before: now,
            changed_from: 0,
            doubted: 0..0,
            unsettled: BTreeMap::new(),
            recount: (Uptime(now.0 + recount_ms / 2 + luck % recount_ms.max(1)), 0, recount_ms),
        }
    }

    pub(super) fn begin(&mut self) {
        self.begins_at = Uptime(0);
    }

    pub(super) fn has_begun(&self, now: Uptime) -> bool {
        now >= self.begins_at
    }

    pub(super) fn gather(&mut self, now: Uptime) {
        self.not_before = self.not_before.max(Uptime(now.0 + GATHERING_MS));
    }

    pub(super) fn is_gathering(&self, now: Uptime) -> bool {
        now < self.not_before
    }

    pub(super) fn note_change(&mut self, from: u64) {
        self.changed_from = self.changed_from.min(from);
    }

    pub(super) fn recount(&mut self, units: Range<u64>) {
        self.doubted = match self.doubted.is_empty() {
            true => units,
            false => self.doubted.start.min(units.start)..self.doubted.end.max(units.end),
        };
    }

    pub(super) fn forget(&mut self, units: &std::ops::Range<u64>) {
        self.unsettled.extract_if(units.clone(), |_, _| true).for_each(drop);
    }

    pub(super) fn deadline(&self, test: Option<Uptime>) -> Uptime {
        let has_news = self.changed_from < u64::MAX || !self.doubted.is_empty();
        let retries = self.unsettled.values().map(|it| it.at).take_while(|_| !has_news);
        let next = retries
            .chain(test)
            .fold(if has_news { Uptime(0) } else { self.recount.0 }, Uptime::min);
        next.max(self.not_before).max(self.begins_at)
    }

    pub(super) fn first_due(&self, now: Uptime) -> u64 {
        let retried = self.unsettled.iter().find(|(_, it)| it.at <= now).map(|(unit, _)| *unit);
        let recounted = (self.recount.0 <= now).then_some(self.recount.1);
        retried
            .into_iter()
            .chain(recounted)
            .chain(self.doubted.clone().next())
            .fold(self.changed_from, u64::min)
    }

    /// Begins a round over these units. Returns those that it is to look at, by their place, and for each
    /// whether it is to be counted in any case.
    pub(super) fn take(&mut self, units: &[u64], now: Uptime) -> Vec<(usize, bool)> {
        let mut recounted = 0..0;
        if let (at, from, period_ms) = self.recount
            && at <= now
        {
            let end = units.iter().filter(|it| **it >= from).nth(RECOUNTED).copied();
            (recounted, self.recount) = (
                from..end.unwrap_or(u64::MAX),
                (Uptime(now.0 + period_ms), end.unwrap_or(0), period_ms),
            );
        }
        let (from, doubted) = (
            std::mem::replace(&mut self.changed_from, u64::MAX),
            std::mem::take(&mut self.doubted),
        );
        self.unsettled.retain(|unit, it| it.at > now || units.binary_search(unit).is_ok());
        let chosen = |(place, unit): (usize, &u64)| {
            let is_doubted = doubted.contains(unit) || recounted.contains(unit);
            let is_due = self.unsettled.get(unit).is_some_and(|it| it.at <= now);
            (is_doubted || is_due || *unit >= from).then_some((place, is_doubted))
        };
        let chosen = Vec::from_iter(units.iter().enumerate().filter_map(chosen));
        // What has changed is no longer stale.
        self.unsettled.range_mut(from..).for_each(|(_, it)| it.since = now);
        chosen
    }

    pub(super) fn settle(&mut self, unit: u64) {
        self.unsettled.remove(&unit);
    }

    /// Has a unit looked at again: at once after a round that has moved video, and else the later the
    /// longer it has been unsettled.
    pub(super) fn retry(&mut self, unit: u64, (has_moved, has_news): (bool, bool), now: Uptime) {
        let retry = self.unsettled.entry(unit).or_insert(Retry { since: now, at: now });
        retry.since = if has_moved { now } else { retry.since };
        retry.at = Uptime(
            now.0 + (now.since(retry.since) / PATIENCE).min(LONGEST_MS[usize::from(!has_news)]),
        );
    }

    pub(super) fn pause(&mut self, has_moved: bool, now: Uptime) {
        self.not_before = self.not_before.max(Uptime(now.0 + PAUSES_MS[usize::from(!has_moved)]));
    }
}
