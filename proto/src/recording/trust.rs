//! Whose word a node takes for a channel's time.
//!
//! After a start, a node's idea of it is a guess from its own machine's clock. The time is *firm* on
//! the node that made the channel or set its clock, where most members' machines agree with it, and
//! on whoever has it from such a node. No single wrong machine moves a time that is firm.

use crate::basics::{
    clock::Uptime,
    limits::{LEAD_MS, TIME_MS},
};

/// Two clocks that are this close agree. Slewing takes care of the rest.
pub const AGREEMENT_MS: u64 = 5000;
/// A source whose clock disagrees gets this long to learn the time, before members follow it.
const DISPUTE_MS: u64 = 15_000;
/// A peer's unsigned word takes a guess no further forward than this, unless that is surely behind.
const HEARSAY_MS: i64 = 24 * 3_600_000;
/// Time servers put a machine right soon after it starts. A later step is no reason to move.
const SETTLING_MS: u64 = 3_600_000;

/// A member's clocks, each as how far it is ahead of the channel's time here.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// Its machine's clock.
    pub system_lead_ms: i64,
    /// Its idea of the channel's time.
    pub channel_lead_ms: i64,
    /// [`Trust::epoch`] there.
    pub epoch: Option<u64>,
}

/// What the machines' clocks make of a channel's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vote {
    /// It stays as it is.
    Keep,
    /// Most agree with it.
    Confirm,
    /// Most agree that this much has to be added.
    Correct(i64),
    /// No other machine has a say, and this one would add this much, if that harms no video.
    Suggest(i64),
}

/// How sure a node is of a channel's time.
#[derive(Clone, Debug)]
pub struct Trust {
    epoch: Option<u64>,
    started_at: Uptime,
    /// The machine started with a time before video that it has.
    is_behind: bool,
    /// The first and the last of a row of pulses that disagree.
    dispute: Option<(Uptime, Uptime)>,
    /// The last vote went against a firm time too.
    was_outvoted: bool,
    is_outlier: bool,
}

fn agrees(lead_ms: i64) -> bool {
    lead_ms.unsigned_abs() <= AGREEMENT_MS
}

/// The lead on which more than half agree, and two at least. Of those, the first is preferred.
pub(crate) fn majority(leads: &[i64]) -> Option<i64> {
    let count = |lead: &&i64| leads.iter().filter(|it| it.abs_diff(**lead) <= AGREEMENT_MS).count();
    leads.iter().find(|lead| count(lead) >= 2.max(leads.len() / 2 + 1)).copied()
}

impl Trust {
    /// A guess.
    pub fn new(now: Uptime) -> Self {
        let (is_behind, was_outvoted, is_outlier) = Default::default();
        Self { epoch: None, started_at: now, is_behind, dispute: None, was_outvoted, is_outlier }
    }

    /// The first guess after a restart. `lead_ms` is how far the channel was ahead of the machine
    /// when the node last ran, and `last_ms` is the channel's time then. The machine's clock may
    /// have been put right since, so the earliest time that makes sense is taken: it hides least.
    pub fn guess(&mut self, system_ms: u64, lead_ms: i64, last_ms: u64, newest_ms: u64) -> u64 {
        let mut times = [system_ms, system_ms.saturating_add_signed(lead_ms).min(TIME_MS)];
        times.sort_unstable();
        let floor_ms = newest_ms.saturating_sub(LEAD_MS + AGREEMENT_MS);
        let earliest = |least_ms: u64| times.into_iter().find(|it| *it >= least_ms);
        self.is_behind = system_ms < floor_ms;
        (earliest(floor_ms.max(last_ms.saturating_sub(AGREEMENT_MS))).or(earliest(floor_ms)))
            .unwrap_or(newest_ms)
    }

    /// The number of the last correction that the time follows, or `None` while it is a guess.
    pub fn epoch(&self) -> Option<u64> {
        self.epoch
    }

    /// Whether the machine's clock was surely wrong at the start, and has not been followed since.
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// Whether most other machines disagree with this one, so that the time should not lean toward it.
    pub fn is_outlier(&self) -> bool {
        self.is_outlier
    }

    /// Notes that the time was set, and whether it is firm now.
    pub fn settle(&mut self, epoch: Option<u64>) {
        *self = Self { epoch, ..Self::new(self.started_at) };
    }

    /// Whether to heed a source's pulse that is this far ahead.
    pub fn heeds_pulse(&mut self, lead_ms: i64, now: Uptime) -> bool {
        let earlier = self.dispute.take().filter(|(_, last)| now.since(*last) < DISPUTE_MS);
        let since = earlier.map_or(now, |(first, _)| first);
        let heeds = self.epoch.is_none() || agrees(lead_ms) || now.since(since) > DISPUTE_MS;
        self.dispute = (!heeds).then_some((since, now));
        heeds
    }

    /// Whether to take a member's time. `last_correction` is the last one that the key has signed.
    pub fn heeds_member(&self, sample: &Sample, last_correction: u64) -> bool {
        match (self.epoch, sample.epoch.filter(|epoch| *epoch <= last_correction)) {
            (_, None) => false,
            (Some(own), Some(theirs)) => theirs > own,
            (None, Some(_)) => self.is_behind || sample.channel_lead_ms <= HEARSAY_MS,
        }
    }

    /// Weighs this machine's clock and the members'. A firm time gives way only to a majority that
    /// this machine is part of, twice in a row, so no number of strangers can move it.
    pub fn vote(&mut self, own_lead_ms: i64, members: &[Sample], now: Uptime) -> Vote {
        let others = members.iter().map(|it| it.system_lead_ms);
        let most = majority(&Vec::from_iter([own_lead_ms].into_iter().chain(others.clone())));
        self.is_outlier = most.is_some_and(|it| it != own_lead_ms);
        let is_outvoted = most.is_some_and(|it| !agrees(it)) && !self.is_outlier;
        let was_outvoted = std::mem::replace(&mut self.was_outvoted, is_outvoted);
        let is_settling = self.is_behind || now.since(self.started_at) < SETTLING_MS;
        match (self.epoch, most) {
            (Some(_), Some(lead_ms)) if is_outvoted && was_outvoted => Vote::Correct(lead_ms),
            (Some(_), _) => Vote::Keep,
            (None, Some(lead_ms)) if agrees(lead_ms) => Vote::Confirm,
            (None, Some(lead_ms)) if is_outvoted || self.is_behind || lead_ms <= HEARSAY_MS => {
                Vote::Correct(lead_ms)
            }
            (None, _) if agrees(own_lead_ms) || !is_settling || others.clone().any(agrees) => {
                Vote::Keep
            }
            (None, _) => Vote::Suggest(own_lead_ms),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    const NOON: u64 = 1_800_000_000_000;
    const HOUR: i64 = 3_600_000;

    fn firm() -> Trust {
        let mut trust = Trust::new(Uptime(0));
        trust.settle(Some(0));
        trust
    }

    fn samples(leads: &[i64]) -> Vec<Sample> {
        leads
            .iter()
            .map(|it| Sample { system_lead_ms: *it, channel_lead_ms: 0, epoch: None })
            .collect()
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn no_one_machine_moves_a_firm_time(count in 1..8usize, wrong in 0..8usize, error_ms: i64) {
            let (mut trust, mut leads) = (firm(), vec![0; count]);
            leads[wrong % count] = error_ms;
            for _ in 0..3 {
                prop_assert_eq!(trust.vote(leads[0], &samples(&leads[1..]), Uptime(0)), Vote::Keep);
            }
        }
    }

    #[test]
    fn a_guess_gives_way_to_a_majority_and_a_firm_time_only_with_this_machine() {
        let (others, mut trust) = (samples(&[-3 * HOUR, -3 * HOUR + 20]), firm());
        assert_eq!(Trust::new(Uptime(0)).vote(0, &others, Uptime(0)), Vote::Correct(-3 * HOUR));
        let votes = [0, 0, -3 * HOUR, -3 * HOUR].map(|own| trust.vote(own, &others, Uptime(0)));
        assert_eq!(votes, [Vote::Keep, Vote::Keep, Vote::Keep, Vote::Correct(-3 * HOUR)]);
    }

    #[test]
    fn alone_a_step_counts_only_soon_after_the_start() {
        let votes =
            [0, 2 * HOUR as u64].map(|at| Trust::new(Uptime(0)).vote(HOUR, &[], Uptime(at)));
        assert_eq!(votes, [Vote::Suggest(HOUR), Vote::Keep]);
    }

    #[test]
    fn a_source_that_disagrees_is_followed_only_if_it_goes_on_so() {
        let mut trust = firm();
        let heeded = (0..5).map(|at| trust.heeds_pulse(HOUR, Uptime(at * 5000)));
        assert_eq!(heeded.collect::<Vec<_>>(), [false, false, false, false, true]);
        assert!(!trust.heeds_pulse(HOUR, Uptime(90_000)) && trust.heeds_pulse(70, Uptime(90_000)));
    }

    #[test]
    fn a_remembered_lead_is_dropped_once_the_machine_is_put_right() {
        let guess = |system_ms, lead_ms| {
            Trust::new(Uptime(0)).guess(system_ms, lead_ms, NOON - 9000, NOON - 9000)
        };
        for error_ms in [-3 * HOUR, 3 * HOUR] {
            assert_eq!(guess(NOON.saturating_add_signed(error_ms), -error_ms), NOON);
            assert_eq!(guess(NOON, -error_ms), NOON);
        }
        assert_eq!(guess(1000, 0), NOON - 9000);
    }
}
