//! Months of many channels on recorders in zones, with reboots, dead disks and the loss of a zone.
//! Rosters, owners, waits and the order of repair are decided by `hindcast_proto`.
//!
//! All nodes share each channel's roster, and a slice or a shard is copied whole or not at all. With parity, a slice becomes
//! shards at once when it is a day old and all their owners are up.

use std::collections::VecDeque;

use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::{ChannelId, NodeId},
    },
    recording::{
        keeper::{Pace, Replica, Rules, View},
        placement::Offer,
        roster::{GRACE_MS, Profile, Roster, SETTLE_MS},
    },
    records::{grid, parity::Parity, summary::RECENT_MS},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

const MINUTE_MS: u64 = 60_000;
const DAY_MS: u64 = 1440 * MINUTE_MS;
const STEP_MS: u64 = 10_000;
/// The default rate of repair over a channel's 4 Mbit/s.
const SPEED: u64 = 100;
const RECORDERS: usize = 21;
const PARITY: Parity = Parity { data: 4, spare: 2 };
const REPLICAS: u8 = 3;

#[derive(Clone, Copy)]
pub struct Scenario {
    pub seed: u64,
    pub channels: usize,
    /// The length of the run, and of the window, which is full from the start.
    pub days: u64,
    /// With 0, no recorder is in a zone. The same third of them is lost half way through.
    pub zones: usize,
    /// Each is replaced by an empty one after 4 h, and a lost zone after 2 days.
    pub dead_disks: usize,
    pub loses_zone: bool,
    pub has_parity: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Report {
    pub slices: usize,
    /// Each recorder reboots every two weeks, which takes 1 to 5 min.
    pub reboots: usize,
    pub lost: usize,
    /// Copies that were made of slices older than 2 h.
    pub old_copies: usize,
    /// The slices that were not with exactly their owners once all had calmed down.
    pub misplaced: usize,
}

struct Machine {
    node: NodeId,
    /// Since when it is silent, and until when.
    away: Option<(u64, u64)>,
    /// What it is to copy, each by its channel and number, and when it is free for the next.
    queue: VecDeque<(usize, usize)>,
    free_at_ms: u64,
}

/// Sets of machines, as bits.
#[derive(Clone, Copy, Default)]
struct Copies {
    owners: u32,
    holders: u32,
    /// Who has each shard, once it is in shards. Those are then its holders.
    shards: Option<[u32; 6]>,
}

impl Copies {
    fn width(&self) -> u8 {
        self.shards.map_or(REPLICAS, |_| PARITY.total())
    }

    /// How many of some machines would have to fail for it to be lost.
    fn strength(&self, up: u32) -> usize {
        let shards = |all: [u32; 6]| {
            all.iter()
                .filter(|it| *it & up != 0)
                .count()
                .saturating_sub(usize::from(PARITY.data) - 1)
        };
        self.shards.map_or((self.holders & up).count_ones() as usize, shards)
    }

    fn take_from(&mut self, machines: u32) {
        self.holders &= !machines;
        self.shards.iter_mut().flatten().for_each(|it| *it &= !machines);
    }

    /// Of two owners that have one number, one is to have another.
    fn renumber(&mut self) {
        for holders in self.shards.into_iter().flatten() {
            let owners = holders & self.owners;
            if let doubles @ 1.. = owners & owners.wrapping_sub(1) {
                self.take_from(doubles);
            }
        }
    }

    /// A new holder takes a number that no owner has.
    fn give_to(&mut self, at: usize) {
        self.holders |= 1 << at;
        let free = self.shards.iter_mut().flatten().filter(|it| **it & self.owners == 0);
        free.min_by_key(|it| it.count_ones()).into_iter().for_each(|it| *it |= 1 << at);
    }
}

struct World {
    scenario: Scenario,
    random: StdRng,
    now_ms: u64,
    slice_ms: u64,
    machines: Vec<Machine>,
    rosters: Vec<Roster>,
    /// By channel and number. Those before `first` have expired.
    slices: Vec<Vec<Copies>>,
    first: usize,
    /// Those before this are in shards, if there is parity.
    coded: usize,
    /// Every machine has to make a new plan.
    is_upset: bool,
    report: Report,
}

fn members(set: u32) -> impl Iterator<Item = usize> {
    (0..RECORDERS).filter(move |at| set >> at & 1 == 1)
}

pub fn run(scenario: Scenario) -> Report {
    let (mut random, length_ms) = (StdRng::seed_from_u64(scenario.seed), scenario.days * DAY_MS);
    let machine = |_| Machine {
        node: NodeId(random.random()),
        away: None,
        queue: VecDeque::new(),
        free_at_ms: 0,
    };
    let machines = (0..RECORDERS).map(machine).collect();
    let rosters = (0..scenario.channels).map(|_| Roster::new(ChannelId(random.random()))).collect();
    let deaths: Vec<u64> = (0..scenario.dead_disks)
        .map(|_| random.random_range(length_ms..2 * length_ms) / STEP_MS)
        .collect();
    let (slice_ms, slices) = (grid::slice_for(length_ms), vec![Vec::new(); scenario.channels]);
    let mut world = World {
        scenario,
        random,
        now_ms: length_ms,
        slice_ms,
        machines,
        rosters,
        slices,
        first: 0,
        coded: 0,
        is_upset: false,
        report: Report::default(),
    };
    world.hear();
    (0..length_ms / slice_ms).for_each(|_| world.record());
    world.encode();
    while world.now_ms < 2 * length_ms || world.is_busy() {
        if world.now_ms < 2 * length_ms {
            if world.now_ms.is_multiple_of(slice_ms) {
                world.record();
                world.first += 1;
                world.encode();
            }
            world.break_things(
                deaths.contains(&(world.now_ms / STEP_MS)),
                world.now_ms == length_ms * 3 / 2,
            );
        }
        world.mend_things();
        world.repair();
        world.now_ms += STEP_MS;
    }
    let is_misplaced = |&(channel, number): &(usize, usize)| {
        let copies = world.slices[channel][number];
        copies.strength(u32::MAX) > 0 && copies.holders != world.owners(channel, number)
    };
    let misplaced = world.all().filter(is_misplaced).count();
    Report { misplaced, slices: world.slices.iter().map(Vec::len).sum(), ..world.report }
}

impl World {
    fn is_waiting(&self) -> bool {
        self.machines.iter().any(|it| it.away.is_some())
            || self.rosters[0].absent().next().is_some()
    }

    fn is_busy(&self) -> bool {
        self.is_waiting() || self.machines.iter().any(|it| !it.queue.is_empty())
    }

    fn up(&self) -> u32 {
        (0..RECORDERS).filter(|at| self.machines[*at].away.is_none()).map(|at| 1 << at).sum()
    }

    /// Returns whether the roster has changed.
    fn hear(&mut self) -> bool {
        let mut has_changed = false;
        for at in members(self.up()) {
            let zone = at.checked_rem(self.scenario.zones).map(|it| it.to_string());
            for roster in &mut self.rosters {
                let profile = Profile { zone: zone.clone(), away_ms: 0 };
                has_changed |= roster.hear_with(
                    self.machines[at].node,
                    Offer::for_quota(None),
                    profile,
                    Uptime(self.now_ms),
                );
            }
        }
        has_changed
    }

    fn owners(&self, channel: usize, number: usize) -> u32 {
        let width = self.slices[channel].get(number).map_or(REPLICAS, Copies::width);
        let owners = self.rosters[channel].placement().owners(number as u64 * self.slice_ms, width);
        (0..RECORDERS)
            .filter(|at| owners.contains(&self.machines[*at].node))
            .map(|at| 1 << at)
            .sum()
    }

    /// After a return, only the old owners and those that are back need comparing.
    fn owners_among(&self, channel: usize, number: usize, set: u32) -> u32 {
        let nodes: Vec<NodeId> = members(set).map(|at| self.machines[at].node).collect();
        let owners = self.rosters[channel].placement().owners_among(
            number as u64 * self.slice_ms,
            self.slices[channel][number].width(),
            &nodes,
        );
        members(set).filter(|at| owners.contains(&self.machines[*at].node)).map(|at| 1 << at).sum()
    }

    fn record(&mut self) {
        for channel in 0..self.scenario.channels {
            let owners = self.owners(channel, self.slices[channel].len());
            let holders = owners & self.up();
            self.report.lost += usize::from(holders == 0);
            self.slices[channel].push(Copies { owners, holders, shards: None });
        }
    }

    fn encode(&mut self) {
        let is_crowded = self.rosters[0].misfit(0, PARITY).is_some();
        if !self.scenario.has_parity
            || is_crowded
            || self.rosters[0].recorders().count() != self.up().count_ones() as usize
        {
            return;
        }
        let end = self.slices[0].len() - (DAY_MS / self.slice_ms) as usize;
        for (channel, number) in (0..self.scenario.channels)
            .flat_map(|it| (self.coded..end).map(move |number| (it, number)))
            .collect::<Vec<_>>()
        {
            if self.slices[channel][number].holders != 0 {
                self.slices[channel][number] = Copies { shards: Some([0; 6]), ..Copies::default() };
                let owners = self.owners(channel, number);
                self.slices[channel][number].owners = owners;
                members(owners).for_each(|at| self.slices[channel][number].give_to(at));
            }
        }
        self.coded = end;
    }

    fn stop(&mut self, at: usize, length_ms: u64) {
        self.hear();
        let until_ms = self.machines[at].away.map_or(0, |it| it.1).max(self.now_ms + length_ms);
        self.machines[at].away = Some((self.now_ms, until_ms));
        self.machines[at].queue.clear();
    }

    fn break_things(&mut self, has_death: bool, is_half_way: bool) {
        if self.random.random_bool((RECORDERS as u64 * STEP_MS) as f64 / (14 * DAY_MS) as f64) {
            let (at, minutes) =
                (self.random.random_range(0..RECORDERS), self.random.random_range(1..=5));
            self.stop(at, minutes * MINUTE_MS);
            self.report.reboots += 1;
        }
        let dead = has_death.then(|| (self.random.random_range(0..RECORDERS), 240 * MINUTE_MS));
        let zone = (0..RECORDERS).step_by(3).filter(|_| is_half_way && self.scenario.loses_zone);
        for (at, length_ms) in Vec::from_iter(zone.map(|at| (at, 2 * DAY_MS)).chain(dead)) {
            self.stop(at, length_ms);
            self.machines[at].node = NodeId(self.random.random());
            for copies in self.slices.iter_mut().flat_map(|it| &mut it[self.first..]) {
                self.report.lost +=
                    usize::from(copies.strength(u32::MAX) > 0 && copies.strength(!(1 << at)) == 0);
                copies.take_from(1 << at);
            }
        }
    }

    fn mend_things(&mut self) {
        // While a machine is away for long, nothing changes from step to step.
        let is_due = |(from_ms, until_ms): (u64, u64)| {
            self.now_ms <= from_ms + SETTLE_MS + 2 * STEP_MS || until_ms <= self.now_ms
        };
        if !self.machines.iter().filter_map(|it| it.away).any(is_due)
            && self.rosters[0].absent().next().is_none()
        {
            return;
        }
        let were_up = self.up();
        for machine in &mut self.machines {
            self.is_upset |= machine.away.take_if(|it| it.1 <= self.now_ms).is_some();
        }
        let (mut has_changed, absent) = (self.hear(), self.rosters[0].absent().count());
        for roster in &mut self.rosters {
            has_changed |=
                !roster.expire_and_wait(Uptime(self.now_ms), GRACE_MS, SETTLE_MS).is_empty();
        }
        self.is_upset |= has_changed || self.rosters[0].absent().count() != absent;
        let up = self.up();
        for (channel, number) in self.all().filter(|_| has_changed) {
            let old = self.slices[channel][number].owners;
            self.slices[channel][number].owners = match up & !were_up {
                _ if old & !were_up != 0 => self.owners(channel, number),
                0 => old,
                back => self.owners_among(channel, number, old | back),
            };
        }
    }

    fn all(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let numbers = self.first..self.slices[0].len();
        (0..self.scenario.channels)
            .flat_map(move |channel| numbers.clone().map(move |it| (channel, it)))
    }

    /// A slice as one machine sees it. The channels share one line of time, so that one plan has them all.
    fn view(&self, at: usize, (channel, number): (usize, usize), up: u32) -> View {
        let copies @ Copies { owners, holders, shards } = self.slices[channel][number];
        let replica = |it: usize| Replica {
            node: self.machines[it].node,
            whole: true,
            keeping: owners >> it & 1 == 1,
        };
        View {
            unit: (number * self.scenario.channels + channel) as u64,
            owners: members(owners).map(|it| self.machines[it].node).collect(),
            held: holders >> at & 1 == 1,
            whole: holders >> at & 1 == 1,
            closed: true,
            // A shard is no copy, and counts only towards the worth of all.
            replicas: members(holders & up & !(1 << at))
                .map(replica)
                .map(|it| Replica { whole: shards.is_none(), ..it })
                .collect(),
            worth: shards.map_or(0, |_| copies.strength(up)),
            shards: Vec::new(),
        }
    }

    fn keeper(&self, at: usize) -> Rules {
        Rules { node: self.machines[at].node, replicas: REPLICAS, leaving: false }
    }

    fn is_recent(&self, number: usize) -> bool {
        (number as u64 + 1) * self.slice_ms + RECENT_MS > self.now_ms
    }

    fn release(&mut self, (channel, number): (usize, usize), up: u32) {
        let copies @ Copies { owners, holders, shards } = self.slices[channel][number];
        if shards.is_some() && copies.strength(owners & up) > PARITY.spare.into() {
            self.slices[channel][number].take_from(!owners & up);
        }
        for at in members(holders & !owners & up).filter(|_| shards.is_none()) {
            if !self.keeper(at).plan(&[self.view(at, (channel, number), up)]).release.is_empty() {
                self.slices[channel][number].holders &= !(1 << at);
            }
        }
    }

    fn plan(&mut self, up: u32) {
        let mut wanted = vec![Vec::new(); RECORDERS];
        for slice @ (channel, number) in self.all() {
            self.slices[channel][number].renumber();
            let copies @ Copies { owners, holders, .. } = self.slices[channel][number];
            if owners == holders {
                continue;
            }
            self.release(slice, up);
            for at in members(owners & !holders & up) {
                let (view, start_ms) = (self.view(at, slice, up), number as u64 * self.slice_ms);
                let absence = self.rosters[channel].stands_in(
                    &self.machines[at].node,
                    start_ms,
                    copies.width(),
                );
                if view.pace(self.is_recent(number), absence) != Pace::Wait {
                    wanted[at].push(view);
                }
            }
        }
        for (at, slices) in wanted.into_iter().enumerate() {
            let (pulls, channels) = (self.keeper(at).plan(&slices).pull, self.scenario.channels);
            self.machines[at].queue =
                pulls.iter().map(|it| (*it as usize % channels, *it as usize / channels)).collect();
        }
    }

    fn repair(&mut self) {
        if !self.is_upset && self.machines.iter().all(|it| it.queue.is_empty()) {
            return;
        }
        let up = self.up();
        if std::mem::take(&mut self.is_upset) {
            self.plan(up);
        }
        for at in members(up) {
            self.machines[at].free_at_ms = self.machines[at].free_at_ms.max(self.now_ms - STEP_MS);
            while self.machines[at].free_at_ms <= self.now_ms
                && let Some(slice @ (channel, number)) = self.machines[at].queue.pop_front()
            {
                let copies = self.slices[channel][number];
                if number >= self.first
                    && copies.strength(up) > 0
                    && (copies.owners & !copies.holders) >> at & 1 == 1
                {
                    self.slices[channel][number].give_to(at);
                    // To rebuild a shard, as much is read as for a copy. One that moves is timed the same.
                    self.machines[at].free_at_ms += self.slice_ms / SPEED;
                    self.report.old_copies += usize::from(!self.is_recent(number));
                    self.release(slice, up);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALM: Scenario = Scenario {
        seed: 1,
        channels: 1,
        days: 4,
        zones: 3,
        dead_disks: 0,
        loses_zone: false,
        has_parity: false,
    };

    #[test]
    fn reboots_copy_nothing_old() {
        let report = run(CALM);
        assert!(
            report.reboots > 0 && (report.lost, report.old_copies, report.misplaced) == (0, 0, 0),
            "{report:?}"
        );
    }

    #[test]
    fn zones_outlive_the_loss_of_a_third_of_the_recorders_and_plain_placement_does_not() {
        let stormy = Scenario { dead_disks: 2, loses_zone: true, ..CALM };
        let report = run(stormy);
        assert!(report.old_copies > 0 && (report.lost, report.misplaced) == (0, 0), "{report:?}");
        assert!(run(Scenario { zones: 0, ..stormy }).lost > 20);
        let coded = run(Scenario { has_parity: true, dead_disks: 0, ..stormy });
        assert!(coded.old_copies > 0 && (coded.lost, coded.misplaced) == (0, 0), "{coded:?}");
    }
}
