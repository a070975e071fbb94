//! A seeded network of recorders, in steps of a second. Who owns a slice, what is copied in what
//! order and what is dropped are decided by `hindcast_proto`, as on a real node.
//!
//! The nodes on one side of a partition share one roster, and a slice is copied whole or not at all.

pub mod archive;
pub mod keeping;
pub mod swarm;
mod view;

use std::collections::{BTreeMap, BTreeSet};

use hindcast_proto::{
    basics::id::{ChannelId, NodeId},
    recording::keeper::{self, Replica, Rules},
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use view::{Unsettled, View};

const STEP_MS: u64 = 1000;
const HOUR_MS: u64 = 3_600_000;
const SLICE_MS: u64 = 30_000;
/// A slice of 4 Mbit/s video over a link of 40 Mbit/s. A node copies one slice at a time.
const COPY_MS: u64 = 3000;
/// It stores no share, is on side 0, and never fails, as if it had standbys.
const SOURCE: NodeId = NodeId([0; 32]);

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub nodes: usize,
    pub replicas: u8,
    /// The length of the run, and of the window, which is full from the start.
    pub hours: u64,
    /// The share of nodes that die with their disks each hour, each replaced by an empty one.
    /// As many again restart, which takes 5 s to 2 min.
    pub churn: f64,
    /// How many partitions come in an hour. Each cuts 10% to 50% off for 1 to 30 min.
    pub partitions: f64,
    /// The share of nodes that die together, half way through.
    pub disaster: f64,
}

#[derive(Debug, Default, PartialEq)]
pub struct Report {
    /// Slices that were in the window at some time.
    pub slices: u64,
    /// Those of which the last copy was destroyed before they expired.
    pub lost: u64,
    /// Copies made beyond those that recording needs, over those that it needs.
    pub repair_traffic: f64,
    /// What the busiest node holds in the end, over the mean.
    pub busiest: f64,
    /// Slices that were not with exactly their owners once all had calmed down.
    pub misplaced: u64,
}

#[derive(Default)]
struct Machine {
    side: usize,
    back_at_ms: Option<u64>,
    /// The slice that it is copying, and when that ends.
    copying: Option<(u64, u64)>,
}

struct World {
    scenario: Scenario,
    random: StdRng,
    now_ms: u64,
    machines: BTreeMap<NodeId, Machine>,
    /// The machines that are restarting or copying.
    busy: BTreeSet<NodeId>,
    views: Vec<View>,
    heals_at_ms: Option<u64>,
    holders: BTreeMap<u64, BTreeSet<NodeId>>,
    unsettled: Unsettled,
    copies: u64,
    lost: u64,
}

pub fn run(scenario: Scenario) -> Report {
    let mut random = StdRng::seed_from_u64(scenario.seed);
    let length_ms = scenario.hours * HOUR_MS;
    let mut world = World {
        scenario,
        views: vec![View::new(ChannelId(random.random()), scenario.replicas)],
        random,
        now_ms: length_ms,
        machines: BTreeMap::from([(SOURCE, Machine::default())]),
        busy: BTreeSet::new(),
        heals_at_ms: None,
        holders: BTreeMap::new(),
        unsettled: Unsettled::new(),
        copies: 0,
        lost: 0,
    };
    (0..scenario.nodes).for_each(|_| world.add_machine(0));
    for slice_ms in (0..length_ms).step_by(SLICE_MS as usize) {
        world.holders.insert(slice_ms, world.views[0].place(slice_ms).iter().copied().collect());
    }
    while world.now_ms < 2 * length_ms + HOUR_MS {
        if world.now_ms < 2 * length_ms {
            world.record(length_ms);
            world.break_things(world.now_ms == length_ms * 3 / 2);
        }
        world.mend_things();
        world.repair();
        world.now_ms += STEP_MS;
    }
    world.report(length_ms / SLICE_MS)
}

impl World {
    fn record(&mut self, window_ms: u64) {
        if self.now_ms.is_multiple_of(SLICE_MS) {
            for view in &mut self.views {
                view.place(self.now_ms);
                view.owners.remove(&(self.now_ms - window_ms));
            }
            self.holders.insert(self.now_ms, BTreeSet::from([SOURCE]));
            self.holders.remove(&(self.now_ms - window_ms));
            self.unsettled.insert(self.now_ms);
        }
    }

    fn add_machine(&mut self, side: usize) {
        let node = NodeId(self.random.random());
        self.machines.insert(node, Machine { side, ..Machine::default() });
        self.views[side].hear(node, &mut self.unsettled);
    }

    fn some_nodes(&mut self, count: usize) -> Vec<NodeId> {
        self.machines.keys().skip(1).copied().sample(&mut self.random, count)
    }

    /// Whether something that happens this often in an hour happens in this step.
    fn happens(&mut self, hourly: f64) -> bool {
        self.random.random_bool(hourly * STEP_MS as f64 / HOUR_MS as f64)
    }

    fn break_things(&mut self, is_half_way: bool) {
        let Scenario { nodes, churn, partitions, disaster, .. } = self.scenario;
        let together = if is_half_way { (disaster * nodes as f64).round() as usize } else { 0 };
        let deaths = together + usize::from(self.happens(churn * nodes as f64));
        if deaths > 0 {
            self.some_nodes(deaths).into_iter().for_each(|node| self.destroy(node));
        }
        if self.happens(churn * nodes as f64) {
            let (node, down_ms) = (self.some_nodes(1)[0], self.random.random_range(5000..120_000));
            let machine = self.machines.get_mut(&node).unwrap();
            (machine.back_at_ms, machine.copying) = (Some(self.now_ms + down_ms), None);
            self.views[machine.side].miss(node, self.now_ms);
            self.busy.insert(node);
        }
        if self.happens(partitions) && self.heals_at_ms.is_none() {
            self.heals_at_ms = Some(self.now_ms + self.random.random_range(60_000..HOUR_MS / 2));
            let count = self.random.random_range(nodes / 10..=nodes / 2);
            for node in self.some_nodes(count) {
                self.machines.get_mut(&node).unwrap().side = 1;
            }
            self.views.push(self.views[0].clone());
            for (node, machine) in &self.machines {
                self.views[1 - machine.side].miss(*node, self.now_ms);
            }
        }
    }

    fn destroy(&mut self, node: NodeId) {
        let side = self.machines.remove(&node).unwrap().side;
        self.busy.remove(&node);
        self.views[side].miss(node, self.now_ms);
        for holders in self.holders.values_mut() {
            self.lost += u64::from(holders.remove(&node) && holders.is_empty());
        }
        self.add_machine(side);
    }

    fn mend_things(&mut self) {
        if self.heals_at_ms.take_if(|at_ms| *at_ms <= self.now_ms).is_some() {
            self.views.truncate(1);
            for (node, machine) in &mut self.machines {
                if std::mem::take(&mut machine.side) == 1 && machine.back_at_ms.is_none() {
                    self.views[0].hear(*node, &mut self.unsettled);
                }
            }
            self.unsettled.extend(self.holders.keys());
        }
        for node in self.busy.clone() {
            let machine = self.machines.get_mut(&node).unwrap();
            let (side, copied) = (machine.side, machine.copying.take_if(|it| it.1 <= self.now_ms));
            if machine.back_at_ms.take_if(|at_ms| *at_ms <= self.now_ms).is_some() {
                self.views[side].hear(node, &mut self.unsettled);
                let held = self.holders.iter().filter(|(_, holders)| holders.contains(&node));
                self.unsettled.extend(held.map(|(slice_ms, _)| slice_ms));
            }
            if machine.copying.is_none() && machine.back_at_ms.is_none() {
                self.busy.remove(&node);
            }
            if let Some((slice_ms, _)) = copied.filter(|it| !self.replicas(it.0, side).is_empty()) {
                self.holders.get_mut(&slice_ms).unwrap().insert(node);
                self.unsettled.insert(slice_ms);
                self.copies += 1;
            }
        }
        self.views.iter_mut().for_each(|view| view.expire(self.now_ms, &mut self.unsettled));
    }

    fn is_up(&self, node: &NodeId, side: usize) -> bool {
        self.machines.get(node).is_some_and(|it| it.side == side && it.back_at_ms.is_none())
    }

    /// What a survey on one side finds of a slice.
    fn replicas(&self, slice_ms: u64, side: usize) -> Vec<Replica> {
        let holders = self.holders.get(&slice_ms).into_iter().flatten();
        let keeps = |node: &NodeId| self.views[side].owners[&slice_ms].contains(node);
        let replica = |node: &NodeId| Replica { node: *node, whole: true, keeping: keeps(node) };
        holders.filter(|node| self.is_up(node, side)).map(replica).collect()
    }

    /// Every node that is free decides from the same moment's surveys, and only then do all act.
    fn repair(&mut self) {
        let mut concerns: BTreeMap<NodeId, Vec<keeper::View>> = BTreeMap::new();
        for start_ms in std::mem::take(&mut self.unsettled) {
            for (side, view) in self.views.iter().enumerate() {
                let Some(owners) = view.owners.get(&start_ms) else { continue };
                let holders = &self.holders[&start_ms];
                let lacking = owners.iter().filter(|node| !holders.contains(node));
                let spare = holders.iter().filter(|node| !owners.contains(node));
                for node in lacking.chain(spare) {
                    if !self.is_up(node, side) {
                        continue;
                    }
                    if self.busy.contains(node) {
                        self.unsettled.insert(start_ms);
                        continue;
                    }
                    let (owners, held) = (owners.clone(), holders.contains(node));
                    let mut replicas = self.replicas(start_ms, side);
                    replicas.retain(|replica| replica.node != *node);
                    let slice = keeper::View {
                        unit: start_ms,
                        owners,
                        held,
                        whole: held,
                        closed: true,
                        replicas,
                        ..Default::default()
                    };
                    concerns.entry(*node).or_default().push(slice);
                }
            }
        }
        for (node, slices) in concerns {
            let plan =
                Rules { node, replicas: self.scenario.replicas, leaving: false }.plan(&slices);
            if let Some(slice_ms) = plan.pull.first() {
                self.machines.get_mut(&node).unwrap().copying =
                    Some((*slice_ms, self.now_ms + COPY_MS));
                self.busy.insert(node);
            }
            self.unsettled.extend(plan.pull);
            for slice_ms in plan.release {
                let holders = self.holders.get_mut(&slice_ms).unwrap();
                self.lost += u64::from(holders.remove(&node) && holders.is_empty());
            }
        }
    }

    fn report(&self, recorded: u64) -> Report {
        let mut loads: BTreeMap<&NodeId, u64> = BTreeMap::new();
        self.holders.values().flatten().for_each(|node| *loads.entry(node).or_default() += 1);
        let mean = loads.values().sum::<u64>() as f64 / self.scenario.nodes as f64;
        let is_misplaced = |(slice_ms, holders): &(&u64, &BTreeSet<NodeId>)| {
            !holders.is_empty()
                && **holders != self.views[0].owners[slice_ms].iter().copied().collect()
        };
        Report {
            slices: 2 * recorded,
            lost: self.lost,
            repair_traffic: self.copies as f64
                / (recorded * u64::from(self.scenario.replicas)) as f64
                - 1.0,
            busiest: loads.into_values().max().unwrap_or(0) as f64 / mean,
            misplaced: self.holders.iter().filter(is_misplaced).count() as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALM: Scenario = Scenario {
        seed: 1,
        nodes: 40,
        replicas: 3,
        hours: 2,
        churn: 0.0,
        partitions: 0.0,
        disaster: 0.0,
    };

    #[test]
    fn a_calm_network_copies_nothing_twice() {
        let report = run(CALM);
        assert_eq!((report.lost, report.misplaced, report.repair_traffic), (0, 0, 0.0));
    }

    #[test]
    fn partitions_alone_lose_nothing_even_of_single_copies() {
        let report = run(Scenario { replicas: 1, partitions: 3.0, ..CALM });
        assert!(
            (report.lost, report.misplaced) == (0, 0) && report.repair_traffic > 0.0,
            "{report:?}"
        );
    }

    #[test]
    fn three_copies_outlive_churn_that_one_does_not_and_a_seed_repeats_its_run() {
        let stormy = Scenario { churn: 0.2, partitions: 1.0, ..CALM };
        let report = run(stormy);
        assert_eq!((report.lost, report.misplaced), (0, 0));
        assert_eq!(report, run(stormy));
        assert!(run(Scenario { replicas: 1, ..stormy }).lost > 20);
    }
}
