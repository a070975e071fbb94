//! Works the recordings out from a diary and a guide: what is still to be made, and which video must
//! stay for that.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::{
    broadcast::{Broadcast, Identity},
    diary::Diary,
    notes::{Booking, LEAST_GAP_MS, Line, Removal, Slot, Stage, Step, Take, What, short},
    series::Titles,
};
use crate::{
    basics::{
        id::NodeId,
        signed::{PublicKey, Signed},
    },
    records::{
        episodes::{Episode, Episodes},
        guide::{Guide, REACH_MS},
    },
};

/// Video stays for no longer than this for a take that gets no copies, and than this for the gaps of
/// one that has them. All newer video stays with it, which in the end would fill the disks.
const LONGEST_HOLD_MS: [u64; 2] = [7 * 86_400_000, 86_400_000];
/// A programme that turns out to have aired this near to its take is made again, with that take in it.
const NEAR_MS: u64 = 3_600_000;
/// A recording begins at the keyframe before its start.
const KEYFRAME_MS: u64 = 10_000;

/// One broadcast of what is to be recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Airing {
    pub aired: Range<u64>,
    /// With the padding.
    pub span: Range<u64>,
    pub episode: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Waiting,
    Recording,
    Done,
    Partial,
    Failed,
    Cancelled,
    Deleted,
}

/// A removal that can still be undone.
#[derive(Clone, Debug)]
pub struct Removed {
    /// Its own removal, or that of its series.
    pub removal: Removal,
    pub by: NodeId,
    /// What it showed as its times.
    pub airing: Option<Airing>,
}

#[derive(Clone, Debug)]
pub struct Recording {
    pub slot: Slot,
    pub title: String,
    /// How many episodes of its series are kept.
    pub keep: Option<u16>,
    /// Before and after.
    pub padding_ms: [u64; 2],
    /// Its booking stands.
    pub is_booked: bool,
    /// Its series still takes new episodes.
    pub is_series_open: bool,
    /// The guide no longer has its programme.
    pub is_unlisted: bool,
    /// What hides it.
    pub removed: Option<Removed>,
    /// What has ended it while it was on. It keeps what had been on.
    pub stopped: Option<Removed>,
    /// It was ended so, now or for good.
    pub(super) is_stump: bool,
    /// Broadcasts that start before this are passed over, as they clash with other bookings.
    pub not_before_ms: u64,
    /// In order. A deletion leaves those that had begun, until it is final.
    airings: Vec<Airing>,
    /// The best first.
    takes: Vec<(Signed<Take>, Stage)>,
    pub(super) is_deleted: bool,
    /// The guide has since said that its episode aired at another time than it was taken.
    pub(super) is_mistaken: bool,
}

/// Whether two spans are mostly one.
fn is_same(one: &Range<u64>, other: &Range<u64>) -> bool {
    let shared_ms = one.end.min(other.end).saturating_sub(one.start.max(other.start));
    2 * shared_ms > (one.end - one.start).min(other.end - other.start)
}

impl Recording {
    fn new(slot: Slot, title: &str) -> Self {
        let (airings, takes) = Default::default();
        Self {
            slot,
            title: title.into(),
            keep: None,
            padding_ms: [0; 2],
            is_booked: false,
            is_series_open: false,
            removed: None,
            stopped: None,
            is_stump: false,
            is_unlisted: false,
            not_before_ms: 0,
            airings,
            takes,
            is_deleted: false,
            is_mistaken: false,
        }
    }

    /// The takes that are not dropped, the best first.
    pub fn takes(&self) -> impl Iterator<Item = (&Signed<Take>, Stage)> {
        self.takes
            .iter()
            .filter(|(_, stage)| *stage != Stage::Dropped)
            .map(|(take, stage)| (take, *stage))
    }

    pub fn dropped(&self) -> impl Iterator<Item = &Signed<Take>> {
        self.takes.iter().filter(|(_, stage)| *stage == Stage::Dropped).map(|(take, _)| take)
    }

    /// The take that stands for it: the best of those that have been copied.
    pub fn result(&self) -> Option<&Signed<Take>> {
        self.takes().find(|(_, stage)| *stage >= Stage::Copied).map(|(take, _)| take)
    }

    pub(super) fn safe(&self) -> Option<&Signed<Take>> {
        self.takes().find(|(_, stage)| *stage == Stage::Safe).map(|(take, _)| take)
    }

    /// Whether it was removed for good, or has made way for newer episodes.
    pub fn is_gone(&self) -> bool {
        self.is_deleted || self.takes().next().is_none() && !self.takes.is_empty()
    }

    /// Whether it is still to be recorded, or has an item.
    pub fn is_open_or_kept(&self) -> bool {
        self.is_series_open
            || self.next().is_some()
            || self.takes().any(|(it, _)| it.failure.is_none())
    }

    fn has_tried(&self, airing: &Airing) -> bool {
        self.takes.iter().any(|(take, _)| {
            is_same(&take.aired, &airing.aired)
                && take.span.start < airing.aired.start + LEAST_GAP_MS
                && airing.aired.end < take.span.end + LEAST_GAP_MS
        })
    }

    /// The best take, if it is of that broadcast and lacks some of what the guide now lists.
    fn cut_short(&self, airing: &Airing) -> Option<&Signed<Take>> {
        let best = self.takes().next().map(|(take, _)| take);
        best.filter(|it| is_same(&it.aired, &airing.aired) && !self.has_tried(airing))
    }

    /// A take that replaces one which was cut short holds all of that, in case the guide is wrong.
    fn add(&mut self, mut airing: Airing) {
        let is_near = |take: &&Signed<Take>| {
            let reach_ms = if self.is_mistaken { NEAR_MS } else { 0 };
            self.slot.episode == 0
                && !is_same(&take.aired, &airing.aired)
                && take.aired.start.max(airing.aired.start)
                    < take.aired.end.min(airing.aired.end) + reach_ms
        };
        let best = self.takes().next().map(|(take, _)| take).filter(|_| !self.is_unlisted);
        if let Some(take) = self.cut_short(&airing).or(best.filter(is_near)) {
            for (new, old) in [(&mut airing.aired, &take.aired), (&mut airing.span, &take.span)] {
                *new = new.start.min(old.start)..new.end.max(old.end);
            }
        }
        self.airings.push(airing);
    }

    /// Its booking has ended.
    fn close(&mut self) {
        (self.keep, self.is_booked, self.is_series_open) = (None, false, false);
    }

    /// A cancellation ends a broadcast that is on. One that is deleted is still recorded to its end, so that
    /// all of it can be restored.
    fn remove(&mut self, removal: Removal, by: NodeId) {
        let airing = self.airing().or(self.removed.as_ref().and_then(|it| it.airing.clone()));
        let (is_final, at_ms) = (removal.step == Step::Final, removal.at_ms);
        let removed = (!is_final).then_some(Removed { removal, by, airing });
        if removal.slot.episode == 0 {
            self.close();
        }
        self.airings.retain(|it| match removal.deletes {
            true => !is_final && it.span.start <= at_ms,
            false => removal.follows(&it.aired),
        });
        if !removal.deletes {
            let is_cut = |aired: &Range<u64>| removal.follows(aired) && at_ms < aired.end;
            // A take is all that is left once the guide has forgotten its broadcast.
            self.is_stump |= self.airings.iter().any(|it| is_cut(&it.aired))
                || self.takes().any(|(take, _)| take.aired.end == at_ms);
            for Airing { aired, span, .. } in &mut self.airings {
                (aired.end, span.end) = (aired.end.min(at_ms), span.end.min(at_ms));
            }
            if !self.airings.is_empty()
                || self.takes.iter().any(|(take, _)| !removal.takes_away(take))
            {
                self.stopped = removed.filter(|_| self.is_stump);
                return;
            }
        }
        if self.is_gone() {
            return;
        }
        self.removed = removed;
        if is_final {
            self.is_deleted = true;
            self.takes.iter_mut().for_each(|(_, stage)| *stage = Stage::Dropped);
        }
    }

    /// Whether it is of another broadcast than this one.
    fn is_of_another(&self, airing: &Airing) -> bool {
        let mut times = self
            .takes
            .iter()
            .map(|(it, _)| &it.aired)
            .chain(self.airings.iter().map(|it| &it.aired));
        times.any(|it| !is_same(it, &airing.aired))
    }

    /// The broadcast to record next. A repeat counts only while there is no whole take.
    pub fn next(&self) -> Option<&Airing> {
        let lacks_video = self.takes().all(|(take, _)| take.missing_ms > 0);
        let is_wanted =
            |it: &&Airing| lacks_video && !self.has_tried(it) || self.cut_short(it).is_some();
        let mut open = self.airings.iter().filter(|it| it.span.start >= self.not_before_ms);
        open.find(is_wanted).filter(|_| !self.is_gone())
    }

    /// The spans of which it takes one: all its broadcasts, or the one that has been recorded.
    pub fn choices(&self) -> Vec<Range<u64>> {
        match self.takes.is_empty() && !self.is_gone() {
            true => self.airings.iter().map(|it| it.span.clone()).collect(),
            false => Vec::from_iter(self.airing().map(|it| it.span)),
        }
    }

    /// When the other broadcasts of its episode start.
    pub fn repeats(&self) -> impl Iterator<Item = u64> {
        let shown = self.airing();
        let others = self
            .airings
            .iter()
            .filter(move |it| shown.as_ref().is_some_and(|own| !is_same(&own.aired, &it.aired)));
        others.map(|it| it.aired.start)
    }

    /// What it shows as its times: those of its result, or of what is to come.
    pub fn airing(&self) -> Option<Airing> {
        let result = self.result().filter(|it| it.failure.is_none());
        let unfinished =
            self.takes().find(|(_, stage)| *stage == Stage::Made).map(|(take, _)| take);
        let shown = result.or(unfinished).map(|it| it.airing()).or_else(|| self.next().cloned());
        shown.or_else(|| self.result().map(|it| it.airing())).filter(|_| !self.is_gone())
    }

    pub fn state(&self, now_ms: u64) -> State {
        if let Some(Removed { removal, .. }) = self.removed {
            return if removal.deletes { State::Deleted } else { State::Cancelled };
        }
        let shown = self.airing();
        let result =
            self.result().filter(|take| shown.as_ref().is_some_and(|it| it.aired == take.aired));
        // A node whose clock was ahead may have given up on what is still to come.
        match result.filter(|it| it.missing_ms == 0 || it.aired.end <= now_ms) {
            Some(take) if take.failure.is_some() => State::Failed,
            Some(take) if take.missing_ms > 0 => State::Partial,
            Some(_) => State::Done,
            None if shown.is_some_and(|it| it.span.start <= now_ms) => State::Recording,
            None => State::Waiting,
        }
    }

    /// The number of the next attempt.
    pub fn attempt(&self) -> u32 {
        self.takes.iter().map(|(it, _)| it.attempt.saturating_add(1)).max().unwrap_or(0)
    }

    /// A take of a broadcast, with nothing in it yet.
    pub fn begin(&self, airing: &Airing, key: PublicKey, now_ms: u64) -> Take {
        let attempt = self.attempt();
        let (Airing { aired, span, episode }, title) = (airing.clone(), self.title.clone());
        Take {
            key,
            slot: self.slot,
            attempt,
            made_ms: now_ms,
            title,
            episode,
            aired,
            span,
            gaps: Vec::new(),
            missing_ms: 0,
            failure: None,
        }
    }

    /// The time from which the channel's video must not expire. `has_more` says whether the timeline
    /// has video in a take's gaps.
    pub fn hold_ms(&self, now_ms: u64, has_more: impl Fn(&Take) -> bool) -> Option<u64> {
        let is_within = |take: &Take, bound: usize| now_ms < take.span.end + LONGEST_HOLD_MS[bound];
        let held = self.safe().filter(|it| is_within(it, 1) && has_more(it));
        let unsafe_takes =
            self.takes().take_while(|(_, stage)| *stage != Stage::Safe).map(|(take, _)| take);
        let takes =
            unsafe_takes.filter(|it| is_within(it, 0)).chain(held).filter(|_| !self.is_deleted);
        let is_awaited =
            |it: &&Airing| self.takes.is_empty() || now_ms < it.span.end + LONGEST_HOLD_MS[0];
        let next = self.next().filter(is_awaited);
        let start_ms = takes.map(|it| it.span.start).chain(next.map(|it| it.span.start)).min()?;
        Some(start_ms.saturating_sub(KEYFRAME_MS))
    }
}

impl Take {
    pub fn airing(&self) -> Airing {
        Airing { aired: self.aired.clone(), span: self.span.clone(), episode: self.episode.clone() }
    }
}

fn airing(booking: &Booking, aired: Range<u64>, episode: &str) -> Airing {
    // A guide may have one programme for a week.
    let aired = aired.start..aired.end.min(aired.start + 86_400_000);
    let span = aired.start.saturating_sub(booking.padding_ms[0])..aired.end + booking.padding_ms[1];
    Airing { aired, span, episode: short(episode) }
}

/// A booking's broadcasts, each with what its repeats share. A programme that the guide has dropped has none.
fn airings(
    booking: &Booking,
    options: &Booking,
    titles: &Titles<'_>,
) -> Vec<(Airing, Option<Identity>)> {
    let listed = |it: &Broadcast<'_>| airing(options, it.aired(), &it.label());
    match &booking.what {
        What::Time(aired) => vec![(airing(booking, aired.clone(), ""), None)],
        What::Programme { title, aired, episode, others } => {
            let distance = |it: &&Broadcast<'_>| {
                (it.aired().start.abs_diff(aired.start), it.aired().end.abs_diff(aired.end))
            };
            let is_episode = |it: &&Broadcast<'_>| {
                episode.is_some_and(|own| it.episode().and_then(Episode::key) == Some(own))
                    && it.aired().start + REACH_MS > aired.start
            };
            // Guides fill in the details of an episode late.
            let is_new_nearby = |it: &&Broadcast<'_>| {
                distance(it).0 < REACH_MS && !others.contains(&it.aired().start)
            };
            let all = || titles.of(title).iter();
            let found = (all().filter(is_episode).min_by_key(distance))
                .or_else(|| all().filter(is_new_nearby).min_by_key(distance));
            Vec::from_iter(found.map(|it| (listed(it), None)))
        }
        What::Series { title, from_ms, .. } => {
            let all = titles.of(title).iter().filter(|it| it.aired().end > *from_ms);
            all.map(|it| (listed(it), it.identity())).collect()
        }
    }
}

/// Where an episode is recorded whose own slot has a mistaken take. That take stays, as the guide may be wrong.
pub(super) fn second_try(slot: Slot) -> Slot {
    Slot { episode: slot.episode.wrapping_add(2), ..slot }
}

/// A series is also there as a recording with the episode 0, which has no broadcast.
///
/// A booking whose author `is_ended` records no more, and keeps its takes.
pub fn plan(
    diary: &Diary,
    guide: &Guide,
    episodes: &Episodes,
    is_ended: impl Fn(&NodeId) -> bool,
) -> Vec<Recording> {
    let (mut all, titles) = (BTreeMap::<Slot, Recording>::new(), Titles::new(guide, episodes));
    for note in diary.notes() {
        if let Line::Take(take, stage) = &note.line {
            all.entry(take.slot)
                .or_insert_with(|| Recording::new(take.slot, &take.title))
                .takes
                .push(((**take).clone(), *stage));
        }
    }
    all.values_mut().for_each(|it| it.takes.sort_by_key(|(take, _)| take.rank()));
    let mut booked = BTreeSet::new();
    for note in diary.notes() {
        let Line::Booking(booking) = &note.line else { continue };
        let (whole, own) = (booking.slot(), booking.slot().span());
        if is_ended(&note.author) || !booked.insert(whole) {
            continue;
        }
        let (options, is_series) =
            (diary.options(booking), matches!(booking.what, What::Series { .. }));
        all.entry(whole).or_insert_with(|| Recording::new(whole, &options.title));
        let mut airings = airings(booking, options, &titles);
        // A guide that no longer lists a programme may be wrong, so it is then recorded as it was booked.
        if let (What::Programme { aired, .. }, []) = (&booking.what, &airings[..]) {
            airings.push((airing(booking, aired.clone(), ""), None));
            all.entry(whole).and_modify(|it| it.is_unlisted = true);
        }
        // An episode that was taken where the guide has since put something else is still to come.
        let listed_ms = guide.programmes().first().map_or(u64::MAX, |it| it.start_ms);
        for (slot, it) in all.range_mut(own.clone()) {
            let Some((take, _)) = it.takes.first().filter(|it| listed_ms < it.0.aired.end) else {
                continue;
            };
            // A slot that is named for an episode needs that very one there, if the guide still has it.
            let is_own =
                |identity: &Option<Identity>| identity.is_some_and(|it| it.key == slot.episode);
            let is_listed = airings.iter().any(|(_, it)| is_own(it));
            let is_there = |(airing, identity): &(Airing, Option<Identity>)| {
                is_same(&airing.aired, &take.aired) && (!is_listed || is_own(identity))
            };
            it.is_mistaken = !airings.iter().any(is_there);
        }
        let first_ms = airings.iter().map(|(it, _)| it.aired.start).min().unwrap_or(u64::MAX);
        let takes = all
            .range(own.clone())
            .flat_map(|(_, it)| &it.takes)
            .filter(|it| first_ms < it.0.aired.end);
        let takes = Vec::from_iter(takes.map(|(it, _)| (it.slot.episode, it.aired.clone())));
        for (airing, identity) in airings {
            let slot = identity.map(|it| Slot { episode: it.key, ..whole });
            let is_mistaken = |slot: &Slot| all.get(slot).is_some_and(|it| it.is_mistaken);
            let is_free = |slot: &Slot| {
                identity.is_some_and(|it| it.is_skippable)
                    || all.get(slot).is_none_or(|it| !it.is_of_another(&airing))
            };
            let key = slot
                .filter(is_mistaken)
                .map(second_try)
                .or(slot)
                .filter(is_free)
                .map(|it| it.episode);
            // The guide may have named the episode anew, or moved it a little, since it was taken.
            let taken =
                takes.iter().find(|(_, aired)| is_same(aired, &airing.aired)).map(|it| it.0);
            let episode =
                if is_series { taken.or(key).unwrap_or(2 * airing.aired.start + 2) } else { 0 };
            let slot = Slot { episode, ..whole };
            all.entry(slot).or_insert_with(|| Recording::new(slot, &options.title)).add(airing);
        }
        for (_, it) in all.range_mut(own) {
            (it.is_booked, it.keep, it.is_series_open) = (true, options.keep(), is_series);
            it.padding_ms = options.padding_ms;
        }
    }
    for note in diary.notes() {
        let Line::Cancel { slot, deletes, .. } = note.line else { continue };
        for (_, it) in all.range_mut(slot.span()) {
            (it.airings, it.is_deleted) = (Vec::new(), it.is_deleted || deletes);
            if slot.episode == 0 {
                it.close();
            }
        }
    }
    // The last that covers a recording is shown, and is the first to be undone.
    let mut removals = Vec::from_iter(diary.removals().filter(|(it, _)| it.step != Step::Restored));
    removals.sort_by_key(|(it, _)| (it.deletes, it.slot.episode == 0));
    for (removal, by) in removals {
        all.range_mut(removal.slot.span()).for_each(|(_, it)| it.remove(removal, by));
    }
    all.into_values().collect()
}
