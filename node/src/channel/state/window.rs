//! Which headers play and which are set aside, as the window moves either way.

use std::{collections::BTreeMap, ops::Range};

use hindcast_proto::{
    basics::signed::Signed,
    recording::{
        correction::{self, Joint, Landing},
        retention::{Belief, Elsewhere, Horizon, Misdated, Need, Stored, Verdict},
        rulings::Rulings,
        takeover::is_provisional,
        trust::AGREEMENT_MS,
    },
    records::{
        header::Header,
        summary::{REACH_MS, Summary},
        timeline::Timeline,
    },
};
use hindcast_storage::Contents;

use super::State;
use crate::base::clock::since;

/// A node that starts with a wrong system clock gets this long to hear the channel's.
const CLOCK_PATIENCE_MS: u64 = 3000;
/// The headers of void summaries are taken in while there are fewer misdated ones than this.
const MISDATED_HEADERS: usize = 200_000;

/// That is over two days of video.
const DISPLACED_HEADERS: usize = 100_000;

/// The headers and the summaries that are not in the timeline.
#[derive(Default)]
pub(crate) struct Aside {
    /// Those between the horizon and the window.
    pub(super) hidden: Timeline,
    pub(super) summaries: BTreeMap<u64, Signed<Summary>>,
    /// Summaries with wrong stamps, or of slices that there no longer are, by start and tag.
    pub void: BTreeMap<(u64, u64), Signed<Summary>>,
    /// Headers with wrong stamps, by start and term.
    misdated: BTreeMap<(u64, u64), Signed<Header>>,
    /// Headers whose time another source's video has taken, by start and term.
    displaced: BTreeMap<(u64, u64), Signed<Header>>,
    /// How far the misdated have got, by slice, when that was last worked out.
    progress: BTreeMap<u64, Misdated>,
}

impl Aside {
    fn add_misdated(&mut self, header: Signed<Header>) -> bool {
        let is_new = self.misdated.len() < hindcast_proto::basics::limits::TIMELINE_HEADERS
            && self.misdated.insert((header.start_ms, header.term), header).is_none();
        self.progress.retain(|_, _| !is_new);
        is_new
    }

    fn misdated_in(&self, span: Range<u64>) -> impl Iterator<Item = &Signed<Header>> {
        self.misdated.range((span.start, 0)..(span.end, 0)).map(|(_, header)| header)
    }

    pub(super) fn add_void(&mut self, summary: Signed<Summary>) {
        self.void.insert((summary.span.start, summary.tag()), summary);
    }

    fn has_void_in(&self, span: &Range<u64>) -> bool {
        self.void.range((span.start, 0)..(span.end, 0)).next().is_some()
    }

    pub(crate) fn has_misdated_in(&self, span: Range<u64>) -> bool {
        self.has_void_in(&span) || self.misdated_in(span).next().is_some()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.misdated.len() < MISDATED_HEADERS
    }

    pub(crate) fn has_hidden(&self) -> bool {
        self.hidden.newest().is_some() || !self.summaries.is_empty()
    }

    pub(crate) fn has_misdated(&self) -> bool {
        !self.misdated.is_empty()
    }
}

impl State {
    fn belief(&self) -> Belief {
        let (settings, mut now_ms) = (self.settings(), self.time_ms());
        if !self.clock.is_confirmed() && since(self.opened_at) < CLOCK_PATIENCE_MS {
            now_ms = now_ms.min(self.horizon.belief.now_ms);
        }
        let (window_ms, replicas) = (settings.window_ms, settings.replicas);
        Belief { now_ms, window_ms, hold_ms: self.hold_ms, replicas, epoch: self.rulings.epoch() }
    }

    /// The start of the oldest slice that is not behind the horizon.
    pub(crate) fn kept_from_ms(&self) -> u64 {
        self.slice_of(self.horizon.time_ms())
    }

    /// Puts a header where it belongs. Returns those that it displaced, or `None` if it is no news.
    pub(crate) fn file(&mut self, header: Signed<Header>) -> Option<Vec<Signed<Header>>> {
        if self.rulings.is_erased(&header) {
            None
        } else if self.rulings.redated(&header).is_some() {
            self.aside.add_misdated(header).then(Vec::new)
        } else if self.plays(header.start_ms) {
            if self.timeline().contains(&header) || self.ledger.covers(&header) {
                return None;
            }
            let displaced = self.ledger.insert(header.clone());
            self.revision = self.revision.wrapping_add(displaced.is_some().into());
            displaced
                .clone()
                .unwrap_or_else(|| vec![header])
                .into_iter()
                .for_each(|it| self.console(it));
            displaced
        } else {
            (header.start_ms >= self.kept_from_ms()).then(|| self.aside.hidden.insert(header))?
        }
    }

    /// Two sources that led at once stamp a little differently, so a header can lose to one that takes
    /// only the edge of its time. Its video is then signed again, trimmed.
    pub(super) fn console(&mut self, loser: Signed<Header>) {
        let may_move = matches!(self.destination(&loser), Ok(_) | Err(Misdated::Waiting))
            || self.is_guess(&loser)
            || is_provisional(loser.term) && !self.joints(&loser).is_empty();
        if !may_move
            && self.aside.displaced.len() < DISPLACED_HEADERS
            && self.is_crowded_out(&loser)
        {
            self.aside.displaced.insert((loser.start_ms, loser.term), loser);
        } else if may_move && self.aside.add_misdated(loser) {
            self.horizon.expect_moves();
            self.notify();
        }
    }

    fn is_crowded_out(&self, loser: &Header) -> bool {
        matches!(self.landing(loser), Some(Landing::Crowded(_) | Landing::Covered(_)))
    }

    /// The video on this node's disk that has lost its time to other video, in order.
    pub(crate) fn displaced(&self, span: Range<u64>) -> impl Iterator<Item = &Signed<Header>> {
        let within = self
            .aside
            .displaced
            .range((span.start, 0)..(span.end.max(span.start), 0))
            .map(|(_, it)| it);
        within.filter(|it| self.ledger.holds(it.start_ms, &it.hash) && self.is_crowded_out(it))
    }

    /// Takes in what a store has. `lead_ms` is as for [`crate::channel::Channel::attach`].
    pub(crate) fn take_up(
        &mut self,
        contents: Contents,
        (horizon, rulings): (Option<Horizon>, Rulings),
        lead_ms: Option<i64>,
    ) {
        self.hear_rulings(rulings);
        // No header is turned away until it is known where the horizon is.
        self.horizon = Horizon::new(Belief { now_ms: 0, ..self.belief() }, None);
        contents.summaries.into_iter().for_each(|summary| _ = self.file_summary(summary));
        contents
            .resting
            .into_iter()
            .for_each(|(slice_ms, tag)| self.ledger.set_resting(slice_ms, tag));
        let (covered, loose): (Vec<_>, Vec<_>) =
            contents.headers.into_iter().partition(|it| self.ledger.covers(it));
        let grid = self.ledger.grid().clone();
        for headers in
            covered.chunk_by(|a, b| grid.slice_of(a.start_ms) == grid.slice_of(b.start_ms))
        {
            self.show(grid.slice_of(headers[0].start_ms), headers.to_vec());
        }
        loose.into_iter().for_each(|header| drop(self.file(header)));
        contents.held.into_iter().for_each(|(slice_ms, held)| self.ledger.set_held(slice_ms, held));
        if let Some(lead_ms) = lead_ms {
            self.guess_time(lead_ms, horizon.as_ref().map_or(0, |it| it.belief.now_ms));
        }
        self.horizon = horizon.unwrap_or_else(|| self.first_horizon());
        self.slide(0);
    }

    /// The horizon of a folder that has none, behind the oldest slice that it holds.
    fn first_horizon(&self) -> Horizon {
        let hidden_ms = self.aside.hidden.newest().map(|it| it.end_ms());
        let end_ms = self.recorded().map(|span| span.end).or(hidden_ms);
        let oldest = self.ledger.held_slices().next().map(|at| self.span_of(at).end + AGREEMENT_MS);
        let (belief, now_ms) = (self.belief(), self.time_ms());
        // Video with no headers may be of any age.
        let recorded = oldest.map(|start_ms| start_ms..end_ms.unwrap_or(now_ms));
        Horizon::new(Belief { now_ms, ..belief }, recorded)
    }

    /// Moves the window to the present, and the horizon as far as `ran_ms` of running time allow.
    pub(crate) fn slide(&mut self, ran_ms: u64) {
        let belief = self.belief();
        match self.role {
            // A channel that is only played has nothing to lose.
            None if self.ledger.held_slices().next().is_none() => {
                self.horizon = Horizon::new(belief, None);
            }
            _ => self.horizon.advance(belief, ran_ms),
        }
        let obeyed = self.horizon.pruned();
        self.horizon.obey(&self.rulings, &self.descriptor);
        // Time alone makes a slice old enough for shards.
        self.keeper_mut();
        if self.horizon.pruned() != obeyed {
            self.drop_displaced();
        }
        let start_ms = self.slice_of(belief.start_ms());
        let last_ms = std::mem::replace(&mut self.window_start_ms, start_ms);
        let held = self.slices_under_holds();
        let has_other_holds = std::mem::replace(&mut self.held, held) != self.held;
        let (mut moving, mut summaries) =
            (Vec::<Signed<Header>>::new(), Vec::<Signed<Summary>>::new());
        if start_ms < last_ms || has_other_holds {
            // What still does not play is set aside again.
            moving = self.aside.hidden.extract(|_| true);
            summaries.extend(std::mem::take(&mut self.aside.summaries).into_values());
        }
        if start_ms != last_ms || has_other_holds {
            for span in self.unheld_before(start_ms) {
                let loose =
                    self.timeline().starting(span.clone()).filter(|it| !self.ledger.covers(it));
                moving.extend(loose.cloned());
                summaries.extend(self.ledger.summaries(span.clone()).cloned());
                self.forget(span);
            }
            let floor_ms = self.floor_ms();
            self.change_offer(|offer| offer.accept_until(floor_ms));
            self.revision = self.revision.wrapping_add(1);
            self.notify();
        }
        summaries.into_iter().for_each(|summary| _ = self.file_summary(summary));
        moving.into_iter().for_each(|header| drop(self.file(header)));
        let kept_from_ms = self.kept_from_ms();
        self.aside.hidden.expire(kept_from_ms);
        self.aside.displaced = self.aside.displaced.split_off(&(kept_from_ms, 0));
        self.aside.summaries = self.aside.summaries.split_off(&kept_from_ms);
    }

    /// Takes in authentic rulings. Returns whether any was new.
    pub(crate) fn hear_rulings(&mut self, rulings: Rulings) -> bool {
        let is_news = self.rulings.merge(rulings);
        if is_news {
            self.apply_rulings();
        }
        is_news
    }

    pub(crate) fn apply_rulings(&mut self) {
        let mut void = self.ledger.extract_summaries(|it| self.rulings.voids(it));
        void.extend(
            self.aside.summaries.extract_if(.., |_, it| self.rulings.voids(it)).map(|(_, it)| it),
        );
        void.into_iter().for_each(|summary| self.aside.add_void(summary));
        let is_erased = |it: &Header| self.rulings.is_erased(it);
        self.ledger.extract(is_erased);
        self.aside.hidden.extract(is_erased);
        self.aside.misdated.retain(|_, it| !is_erased(it));
        self.aside.displaced.retain(|_, it| !is_erased(it));
        let is_misdated = |header: &Header| self.rulings.redated(header).is_some();
        let misdated = [self.ledger.extract(is_misdated), self.aside.hidden.extract(is_misdated)];
        for header in misdated.into_iter().flatten() {
            self.aside.add_misdated(header);
        }
        self.revision = self.revision.wrapping_add(1);
        self.ledger.changes.note(0);
        self.slide(0);
        self.notify();
    }

    /// What a slice is to the rule for deleting.
    pub(crate) fn judge(&self, slice_ms: u64, elsewhere: Elsewhere, need: Need) -> Verdict {
        let span = self.span_of(slice_ms);
        // Nothing is known of its video until the headers are back.
        if self.aside.has_void_in(&span) && span.end > self.horizon.time_ms() {
            return Verdict::Keep;
        }
        let progress = self.aside.progress.get(&slice_ms).copied().unwrap_or(Misdated::Waiting);
        let misdated = self.aside.misdated_in(span.clone()).next().map(|_| progress);
        let is_in_timeline = self.ledger.tally(slice_ms).is_some()
            || self.aside.summaries.contains_key(&slice_ms)
            || self.aside.hidden.starting(span.clone()).next().is_some();
        let is_held = self.is_held(slice_ms);
        self.horizon.judge(&Stored { span, is_in_timeline, is_held, misdated, elsewhere }, need)
    }

    /// Gives up all that is set aside. Returns whether this node has the key, and has ordered that for all.
    pub(crate) fn prune(&mut self) -> bool {
        self.slide(0);
        self.review_misdated();
        self.horizon.prune(u64::MAX);
        self.release_spares();
        self.drop_displaced();
        // Or a wider window would bring back the headers without their video.
        self.slide(0);
        let start_ms = self.horizon.time_ms();
        self.key.as_ref().map(|key| self.rulings.prune(key, &self.descriptor, start_ms)).is_some()
    }

    pub(crate) fn horizon_ms(&self) -> u64 {
        self.horizon.time_ms()
    }

    /// For a header all of whose frames are in the timeline under others.
    pub(crate) fn forget_misdated(&mut self, header: &Header) {
        self.aside.misdated.remove(&(header.start_ms, header.term));
    }

    /// Its bytes go with their slice.
    fn drop_displaced(&mut self) {
        self.aside.displaced.clear();
        self.relieved.clear();
        self.ledger.changes.note(0);
    }

    /// Lets the copies go that the channel no longer asks for.
    pub(crate) fn release_spares(&mut self) {
        self.horizon.release_spares();
        self.ledger.changes.note(0);
        self.notify();
    }

    /// Whether a slice is kept only in case the node is mistaken.
    pub(crate) fn is_set_aside(&mut self, slice_ms: u64) -> bool {
        let replicas = self.settings().replicas.into();
        let is_spare = !self.owns(slice_ms) && self.owners(slice_ms).len() >= replicas;
        let elsewhere = if is_spare { Elsewhere::AllCopies } else { Elsewhere::Unknown };
        self.judge(slice_ms, elsewhere, Need::None) == Verdict::SetAside
    }

    /// The span around misdated video's right time, if not all headers of that are here.
    fn veiled_landing(&self, old: &Header) -> Option<Range<u64>> {
        let start_ms =
            self.rulings.corrected(old.term, old.start_ms).map_or(old.start_ms, |it| it.1);
        let span = start_ms.saturating_sub(REACH_MS)..start_ms.saturating_add(2 * REACH_MS);
        self.is_veiled(span.clone()).then_some(span)
    }

    /// The slices whose headers it takes to find misdated video its place, newest first.
    pub(crate) fn veiled_landings(&self, most: usize) -> Vec<u64> {
        let spans = self.aside.misdated.values().rev().filter_map(|old| self.veiled_landing(old));
        let mut slices = Vec::new();
        for slice_ms in spans.flat_map(|span| self.ledger.veiled(span)) {
            if slices.len() == most {
                break;
            }
            slices.extend((!slices.contains(&slice_ms)).then_some(slice_ms));
        }
        slices
    }

    /// Where misdated video stands at its right time, unless that is behind the horizon.
    fn landing(&self, old: &Header) -> Option<Landing> {
        let trimmed = || Header { term: self.rulings.unused_term(old.term as u16), ..old.clone() };
        let right = self.rulings.redated(old).unwrap_or_else(trimmed);
        let is_hidden = !self.plays(right.start_ms);
        let timeline = if is_hidden { &self.aside.hidden } else { self.timeline() };
        (!is_hidden || right.start_ms >= self.kept_from_ms())
            .then(|| correction::land(timeline, &right))
    }

    /// The gaps that misdated video may belong in, if other video has its time.
    pub(crate) fn joints(&self, old: &Header) -> Vec<Joint> {
        match self.landing(old) {
            Some(Landing::Crowded(joints)) if self.veiled_landing(old).is_none() => joints,
            _ => Vec::new(),
        }
    }

    /// The misdated video whose time is taken, newest first, with the gaps that it may belong in.
    pub(crate) fn crowded(&self) -> impl Iterator<Item = (&Signed<Header>, Vec<Joint>)> {
        let all = self.aside.misdated.values().rev().map(|old| (old, self.joints(old)));
        all.filter(|(_, joints)| !joints.is_empty())
    }

    /// The header that misdated video is to be signed with, or else how far that video has got.
    pub(crate) fn destination(&self, old: &Header) -> Result<Header, Misdated> {
        match self.landing(old).ok_or(Misdated::Confirmed)? {
            _ if self.veiled_landing(old).is_some() => Err(Misdated::Waiting),
            Landing::Free(header) => Ok(header),
            // Only its frames show whether the timeline lacks it, so it stays set aside.
            Landing::Crowded(_) => Err(Misdated::Moved),
            // Its time may yet be corrected to one that is free.
            Landing::Taken(_) | Landing::Covered(_) if self.is_guess(old) => Err(Misdated::Moved),
            Landing::Taken(at_ms) | Landing::Covered(at_ms) => match self
                .copies_of(self.slice_of(at_ms))
            {
                Some(copies) if copies >= self.keeper.possible_copies() => Err(Misdated::Confirmed),
                _ => Err(Misdated::Moved),
            },
        }
    }

    /// Whether the newest video is yet to be signed at its right time.
    pub(crate) fn is_redating_its_end(&self) -> bool {
        let end_ms = self.recorded().map_or(0, |span| span.end);
        let newest = self.aside.misdated.values().next_back();
        newest.is_some_and(|old| self.destination(old).is_ok_and(|it| it.start_ms >= end_ms))
    }

    /// Works out how far misdated video has got. Returns the headers of what is still waiting, and
    /// those that are of no more use, which it forgets.
    pub(crate) fn review_misdated(&mut self) -> [Vec<Signed<Header>>; 2] {
        let (mut waiting, mut progress) = (Vec::new(), BTreeMap::<u64, Misdated>::new());
        for old in self.aside.misdated.values() {
            let stage = self.destination(old).err().unwrap_or(Misdated::Waiting);
            waiting.extend((stage == Misdated::Waiting).then(|| old.clone()));
            let least = progress.entry(self.slice_of(old.start_ms)).or_insert(stage);
            *least = stage.min(*least);
        }
        self.aside.progress = progress;
        let held: Vec<u64> = self.ledger.held_slices().collect();
        let is_done = |(at, stage): &(&u64, &Misdated)| {
            let is_awaited = held.binary_search(at).is_ok() && self.ledger.tally(**at).is_none();
            let is_given_up =
                matches!(self.judge(**at, Elsewhere::Unknown, Need::None), Verdict::Go(_));
            !is_awaited && (**stage == Misdated::Confirmed || is_given_up)
        };
        let done: Vec<u64> =
            self.aside.progress.iter().filter(is_done).map(|(at, _)| *at).collect();
        let mut forgotten = Vec::new();
        for span in done.into_iter().map(|at| self.span_of(at)).collect::<Vec<_>>() {
            let headers =
                self.aside.misdated.extract_if((span.start, 0)..(span.end, 0), |_, _| true);
            forgotten.extend(headers.map(|(_, header)| header));
        }
        [waiting, forgotten]
    }

    /// The slices in the window of which this node has video but no header.
    pub(crate) fn unlisted_slices(&self) -> usize {
        let is_unlisted = |at: &u64| {
            self.plays(*at)
                && self.rulings.erasures_digest(&self.span_of(*at)) == 0
                && self.ledger.tally(*at).is_none()
                && !self.aside.has_misdated_in(self.span_of(*at))
        };
        self.ledger.held_slices().filter(is_unlisted).count()
    }

    /// The length of the video that is waiting for its right time.
    pub(crate) fn misdated_ms(&self) -> u64 {
        let waiting = self.aside.misdated.values().filter_map(|old| self.destination(old).ok());
        waiting.map(|header| u64::from(header.duration_ms)).sum()
    }
}
