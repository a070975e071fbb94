//! Sets a node's idea of a channel's time, and with it the stamps that the old time has spoilt.
//! `hindcast_proto::recording::trust` says whose word counts, and `correction` what has to move.

use hindcast_proto::{
    basics::{
        clock::{Clock, Uptime},
        limits,
        units::Length,
    },
    recording::{
        correction::Shift,
        takeover::{self, is_provisional},
        trust::{AGREEMENT_MS, Sample, Vote},
    },
    records::header::Header,
};

use super::State;
use crate::base::clock::{self, since, uptime};

/// Stamps that are off by more than this are moved, if they were signed this recently.
const EXACT_MS: u64 = 1000;
const RECENT_MS: u64 = 3_600_000;
/// Video that is older than its stamps say is moved if that would cost this part of its window.
const WINDOW_PARTS: u64 = 10;
/// A machine whose clock is this near to the channel's time bears that out. `status` warns beyond it.
const WITNESS_MS: u64 = 60_000;

/// Headers that one node has signed under a guess.
pub(crate) struct Run {
    shift: Shift,
    began_at: Uptime,
}

/// Why the time is set.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// Another node has it, and it is firm there if that has an epoch.
    Member(Option<u64>),
    /// Most machines agree on it.
    Majority,
    /// No machine but this one has a say.
    Machine,
    /// `hindcast clock --reset`.
    Order,
}

impl State {
    /// Makes the first guess after a restart.
    pub(crate) fn guess_time(&mut self, lead_ms: i64, last_ms: u64) {
        let (system_ms, newest_ms) = (clock::system_ms(), self.recorded().map_or(0, |it| it.end));
        let time_ms = self.trust.guess(system_ms, lead_ms, last_ms, newest_ms);
        self.clock = Clock::new(system_ms, Some(time_ms as i64 - system_ms as i64), uptime());
    }

    /// The term for headers that are signed from now on, by a source whose own term is `term`.
    pub(crate) fn stamping_term(&self, term: u64) -> u64 {
        self.trust.epoch().map_or_else(|| self.rulings.unused_term(rand::random()), |_| term)
    }

    /// The next term of a source on this node.
    pub(crate) fn next_term(&self) -> u64 {
        let highest = self.highest_term().max(self.rival.map_or(0, |(term, _)| term));
        takeover::next_term(highest, self.time_ms(), rand::random())
    }

    /// Whether a source has to take a new term for its headers, as the time has been settled.
    pub(crate) fn has_outlived(&self, term: u64) -> bool {
        is_provisional(term) && self.trust.epoch().is_some()
            || self.rulings.corrected(term, limits::TIME_MS).is_some()
    }

    /// Notes a header that this node has stamped by its clock.
    pub(crate) fn note_stamp(&mut self, header: &Header) {
        if is_provisional(header.term) && self.trust.epoch().is_none() {
            let run = self.run.get_or_insert(Run { shift: Shift::default(), began_at: uptime() });
            run.shift.include(header.term, header.start_ms);
        }
    }

    /// Whether this node stamped a header by a time that is still not settled.
    pub(crate) fn is_guess(&self, header: &Header) -> bool {
        self.run.as_ref().is_some_and(|run| run.shift.terms.contains(&header.term))
    }

    /// Whether video may yet get another time: a correction is under way, or other members could
    /// still outvote a guess of this node's or of the source's.
    pub(crate) fn may_move(&self) -> bool {
        let roster = self.roster();
        let has_company =
            roster.members().any(|(it, ..)| it != self.node) || roster.absent().next().is_some();
        let is_guessed = self.trust.epoch().is_none()
            || self.timeline().newest().is_some_and(|it| is_provisional(it.term));
        self.misdated_ms() > 0 || has_company && is_guessed
    }

    pub(crate) fn follow_pulse(&mut self, lead_ms: i64) {
        match lead_ms.unsigned_abs() > EXACT_MS && self.run.is_some() {
            true => self.set_time(lead_ms, Cause::Member(None)),
            false => self.turn_clock(lead_ms),
        }
    }

    pub(crate) fn hear_member_time(&mut self, sample: &Sample) {
        // Video that was stamped by a firm time proves that its time has come.
        let later_ms =
            self.time_ms().saturating_add_signed(sample.channel_lead_ms) + 2 * limits::LEAD_MS;
        let is_refuted = self.key.is_some()
            && self.trust.epoch().is_none()
            && self.timeline().starting(later_ms..u64::MAX).any(|it| !is_provisional(it.term));
        if !is_refuted && self.trust.heeds_member(sample, self.rulings.epoch()) {
            self.set_time(sample.channel_lead_ms, Cause::Member(sample.epoch));
        } else if [sample.system_lead_ms, self.clock_lead_ms()]
            .iter()
            .all(|it| it.unsigned_abs() <= WITNESS_MS)
        {
            // It takes two machines, as members repeat the time of a source whose clock is wrong.
            self.horizon.confirm_time();
        }
    }

    pub(crate) fn hold_vote(&mut self, members: &[Sample]) {
        // Where a member has the right time already, only this node was wrong, as after a pause.
        let is_right = |by_ms: i64| {
            let has_it = |it: &&Sample| it.channel_lead_ms.abs_diff(by_ms) <= AGREEMENT_MS;
            members.iter().filter(has_it).any(|it| it.epoch.is_some())
        };
        match self.trust.vote(-self.clock_lead_ms(), members, uptime()) {
            Vote::Confirm => self.set_time(0, Cause::Majority),
            Vote::Correct(by_ms) if is_right(by_ms) => {
                self.set_time(by_ms, Cause::Member(Some(self.rulings.epoch())));
            }
            Vote::Correct(by_ms) => self.set_time(by_ms, Cause::Majority),
            Vote::Suggest(by_ms) => self.set_time(by_ms, Cause::Machine),
            _ => {}
        }
    }

    /// Sets the channel's time to this machine's. The caller has checked for the key.
    pub(crate) fn reset_time(&mut self) {
        self.set_time(-self.clock_lead_ms(), Cause::Order);
    }

    /// Brings back video that a source with a wrong guess left in the future before it went away.
    pub(crate) fn recall_strays(&mut self) {
        let (shift, _) = self.out_of_the_future((self.time_ms(), 0), true);
        if !shift.terms.is_empty() && self.key.is_some() && self.trust.epoch().is_some() {
            self.sign_correction(shift);
            self.trust.settle(Some(self.rulings.epoch()));
        }
    }

    fn out_of_the_future(&self, set: (u64, i64), spares_confirmed: bool) -> (Shift, bool) {
        let hidden = self.aside.hidden.starting(0..u64::MAX).map(|it| (**it).clone());
        let all = self
            .aside
            .summaries
            .values()
            .flat_map(|it| it.sketch())
            .chain(hidden)
            .chain(self.ledger.sketch(0..u64::MAX));
        Shift::out_of_the_future(all.rev(), set, spares_confirmed)
    }

    /// The video that has to move with the time, and whether that harms nothing.
    fn shift_for(&self, by_ms: i64, cause: Cause) -> (Shift, bool) {
        let (now_ms, settings) = (self.time_ms().saturating_add_signed(by_ms), self.settings());
        let is_ruling = matches!(cause, Cause::Majority | Cause::Order);
        // A node that has signed nothing and takes another's time has only itself to correct.
        let error_ms =
            if matches!(cause, Cause::Member(_)) && self.run.is_none() { 0 } else { by_ms };
        let (mut shift, fits) = self.out_of_the_future((now_ms, error_ms), !is_ruling);
        if shift.terms.is_empty() {
            shift.by_ms = by_ms;
        }
        if let Some(run) = &self.run
            && by_ms.unsigned_abs()
                > if since(run.began_at) < RECENT_MS { EXACT_MS } else { AGREEMENT_MS }
        {
            run.shift.terms.iter().for_each(|term| shift.include(*term, run.shift.from_ms));
        }
        let forward_ms = by_ms.max(0) as u64;
        let was_always_behind = self.trust.epoch().is_some()
            || cause == Cause::Order
                && forward_ms > limits::SHORT_WINDOW_MS.max(settings.window_ms);
        if is_ruling
            && was_always_behind
            && forward_ms > AGREEMENT_MS.max(settings.window_ms / WINDOW_PARTS)
        {
            self.ledger.sketch(0..u64::MAX).for_each(|it| shift.include(it.term, it.start_ms));
        }
        let mut leaving =
            self.ledger.sketch(0..self.slice_of(now_ms.saturating_sub(settings.window_ms)));
        let hides = forward_ms > 0 && leaving.any(|it| !shift.terms.contains(&it.term));
        (shift, fits && (!hides || self.trust.is_behind()))
    }

    fn set_time(&mut self, by_ms: i64, cause: Cause) {
        let (shift, is_harmless) = self.shift_for(by_ms, cause);
        let is_overruling = self.trust.epoch().is_some() && cause == Cause::Majority;
        let needs_signing = !shift.terms.is_empty() || is_overruling || cause == Cause::Order;
        let is_own_idea = !matches!(cause, Cause::Member(_));
        if cause == Cause::Machine && !is_harmless
            || is_own_idea && needs_signing && self.key.is_none()
        {
            return;
        }
        if by_ms.unsigned_abs() > AGREEMENT_MS {
            let way = if by_ms > 0 { "forward" } else { "back" };
            let whose = match cause {
                Cause::Member(_) => "another member's",
                Cause::Majority => "that of most members' machines",
                Cause::Machine | Cause::Order => "this machine's",
            };
            let (name, length) = (self.descriptor.name(), Length(by_ms.unsigned_abs()));
            tracing::warn!(
                channel = name,
                "the channel's time is set {way} by {length}, to {whose}"
            );
        }
        self.turn_clock(by_ms);
        let last_epoch = self.rulings.epoch();
        if needs_signing {
            self.sign_correction(shift);
        }
        self.trust.settle(match cause {
            Cause::Member(epoch) if self.rulings.epoch() == last_epoch => epoch,
            Cause::Member(epoch) => epoch.map(|_| self.rulings.epoch()),
            Cause::Machine => None,
            Cause::Majority | Cause::Order => Some(self.rulings.epoch()),
        });
        self.run = None;
        self.slide(0);
    }

    fn turn_clock(&mut self, by_ms: i64) {
        let time_ms = self.time_ms().saturating_add_signed(by_ms).min(limits::TIME_MS);
        self.clock.hear_source(time_ms, uptime());
        // Or pulses with the right time would seem to be older news than the last.
        self.pulse.iter_mut().for_each(|(pulse, _)| pulse.now_ms = pulse.now_ms.min(time_ms));
    }

    fn sign_correction(&mut self, shift: Shift) {
        if let Some(key) = &self.key {
            self.rulings.correct(key, &self.descriptor, shift, rand::random());
            self.apply_rulings();
        }
    }
}
