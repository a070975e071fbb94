//! A seeded network that runs the node's own keeper, on a channel and its recordings. Machines restart, die, leave
//! and come, disks hang and rot, and the network splits. Each has its own roster, and every answer takes time.
//!
//! With an odd seed, old units become shards, under a parity that is changed now and then. An accident never takes a last copy, so any loss is the keeper's.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::{ChannelId, NodeId},
        piece::Piece,
    },
    recording::{
        keeper::{Action, Chore, Event, Following, Keeper, Proof, Safety, Task, Unit},
        placement::Offer,
        roster::{GRACE_MS, HEARTBEAT_MS, Profile},
        shards::{Code, Shard},
    },
    records::parity::Parity,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

const STEP_MS: u64 = 500;
/// Accidents happen for so long, and then all is left to calm down until this time.
const STORM_MS: u64 = 240_000;
const END_MS: u64 = 600_000;
const SETTLE_MS: u64 = 60_000;
const SLICE_MS: u64 = 15_000;
/// The channel is collection 0, and the rest are its recordings, of three blocks each.
const COLLECTIONS: usize = 3;

/// A mistake that a node could make around its keeper, which the simulator must catch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A holder's word is taken for its proof.
    NoProof,
    /// A unit is released although it has grown since it was counted.
    StaleRelease,
    /// `leave` waits for the channel's video alone.
    EarlyLeave,
    /// Recordings know no zones.
    NoZones,
    /// A disk that hangs keeps its share.
    KeptShare,
}

pub const FAULTS: [Fault; 5] =
    [Fault::NoProof, Fault::StaleRelease, Fault::EarlyLeave, Fault::NoZones, Fault::KeptShare];

/// A collection and one of its units. What a unit has, or a machine of it, is a bit for each part.
type Key = (usize, u64);

struct Machine {
    zone: u8,
    side: bool,
    back_at_ms: u64,
    /// From when to when its disk hangs.
    hang_ms: (u64, u64),
    is_leaving: bool,
    held: BTreeMap<Key, u64>,
    /// A shard's generation is the parts that it was cut from.
    shards: BTreeSet<(Key, Shard)>,
    /// Copies that it believes in, and that are no good.
    rotten: BTreeSet<Key>,
    keepers: Vec<Keeper>,
    /// For each, the outcome of its last action, and the holders that it has tested for that.
    pending: Vec<Option<(Event, Vec<NodeId>)>>,
    shape: u64,
}

impl Machine {
    fn shards_of(&self, key: Key) -> Vec<Shard> {
        self.shards.iter().filter(|it| it.0 == key).map(|it| it.1).collect()
    }

    fn count_shards(&mut self, key: Key) {
        let shards = self.shards_of(key).into_iter().map(|it| (it, true)).collect();
        self.keepers[key.0].set_shards(key.1, shards);
    }

    fn keys(&self) -> BTreeSet<Key> {
        self.held.keys().copied().chain(self.shards.iter().map(|it| it.0)).collect()
    }
}

/// The parts that some shards give back.
fn decoded(shards: impl Iterator<Item = Shard>) -> u64 {
    let shards = BTreeSet::from_iter(shards);
    let is_enough = |code: &Code| {
        shards.iter().filter(|it| it.code == *code).count() >= code.parity.data.into()
    };
    shards.iter().map(|it| it.code).filter(is_enough).fold(0, |all, it| all | it.generation)
}

struct World {
    fault: Option<Fault>,
    random: StdRng,
    ids: [ChannelId; COLLECTIONS],
    replicas: u8,
    parity: Option<Parity>,
    has_parity: bool,
    now_ms: u64,
    heals_at_ms: u64,
    machines: BTreeMap<NodeId, Machine>,
    units: BTreeMap<Key, u64>,
    trace: DefaultHasher,
}

/// Returns a digest of all that the keepers did, or else what went wrong.
pub fn run(seed: u64, fault: Option<Fault>) -> Result<u64, String> {
    let mut random = StdRng::seed_from_u64(seed);
    let (ids, replicas) =
        ([(); COLLECTIONS].map(|()| ChannelId(random.random())), random.random_range(1..=3));
    let (machines, units, trace) = Default::default();
    let mut world = World {
        fault,
        random,
        ids,
        replicas,
        parity: None,
        has_parity: seed % 2 == 1,
        now_ms: 0,
        heals_at_ms: 0,
        machines,
        units,
        trace,
    };
    world.choose_parity();
    (0..world.random.random_range(4..8)).for_each(|_| world.add_machine());
    while world.now_ms < END_MS {
        if world.now_ms < STORM_MS {
            world.record();
            world.break_things();
        } else if world.now_ms == STORM_MS {
            world.scrub();
        }
        for node in Vec::from_iter(world.machines.keys().copied()) {
            world.step(node);
        }
        if let Some((key, _)) =
            world.units.iter().find(|(key, parts)| world.sound(**key, None) != **parts)
        {
            return Err(format!("seed {seed}: {key:?} is lost at {} ms", world.now_ms));
        }
        world.now_ms += STEP_MS;
    }
    world.check().map(|()| world.trace.finish()).map_err(|why| format!("seed {seed}: {why}"))
}

impl World {
    fn now(&self) -> Uptime {
        Uptime(1_000_000 + self.now_ms)
    }

    fn machine(&mut self, node: NodeId) -> &mut Machine {
        self.machines.get_mut(&node).unwrap()
    }

    fn is_hung(&self, node: &NodeId) -> bool {
        let (from_ms, to_ms) = self.machines[node].hang_ms;
        (from_ms..to_ms).contains(&self.now_ms)
    }

    fn reaches(&self, from: &NodeId, to: &NodeId) -> bool {
        let (own, is_whole) = (&self.machines[from], self.now_ms >= self.heals_at_ms);
        self.machines
            .get(to)
            .is_some_and(|it| it.back_at_ms <= self.now_ms && (is_whole || it.side == own.side))
    }

    /// The parts of a unit that are good on some machine, but for one.
    fn sound(&self, key: Key, except: Option<NodeId>) -> u64 {
        let others = self
            .machines
            .iter()
            .filter(|(node, it)| Some(**node) != except && !it.rotten.contains(&key));
        let others = Vec::from_iter(others.map(|(_, it)| it));
        let shards = others.iter().flat_map(|it| it.shards_of(key));
        others.iter().filter_map(|it| it.held.get(&key)).fold(decoded(shards), |all, it| all | it)
    }

    /// The parts of a unit that a machine can get from the shards within its reach.
    fn decodable(&self, node: &NodeId, key: Key) -> u64 {
        let others = self
            .machines
            .iter()
            .filter(|(other, it)| self.reaches(node, other) && !it.rotten.contains(&key));
        decoded(others.flat_map(|(_, it)| it.shards_of(key)))
    }

    fn choose_parity(&mut self) {
        let choices = [None, Some((2, 1)), Some((2, 1)), Some((2, 2)), Some((3, 2))];
        let choice = choices.into_iter().filter(|_| self.has_parity).choose(&mut self.random);
        self.parity = choice.flatten().map(|(data, spare)| Parity { data, spare });
    }

    fn start(&mut self, node: NodeId) {
        let (now, luck, replicas) = (self.now(), self.random.random(), self.replicas);
        let keepers = self.ids.map(|id| Keeper::new((node, id), replicas, 120_000, (now, luck)));
        let machine = self.machine(node);
        (machine.keepers, machine.pending, machine.shape) =
            (keepers.into(), vec![None; COLLECTIONS], 0);
        machine.keys().into_iter().for_each(|key| machine.count_shards(key));
    }

    fn add_machine(&mut self) {
        let (node, zone, side) =
            (NodeId(self.random.random()), self.random.random_range(0..3), self.random.random());
        let (held, shards, rotten, keepers, pending) = Default::default();
        let new = Machine {
            zone,
            side,
            back_at_ms: 0,
            hang_ms: (0, 0),
            is_leaving: false,
            held,
            shards,
            rotten,
            keepers,
            pending,
            shape: 0,
        };
        self.machines.insert(node, new);
        self.start(node);
    }

    fn healthy(&self) -> Vec<NodeId> {
        let is_well = |node: &&NodeId| {
            !self.machines[*node].is_leaving && self.machines[*node].hang_ms.1 <= self.now_ms
        };
        self.machines.keys().filter(is_well).copied().collect()
    }

    /// Gives a unit one more part, which only one machine has.
    fn grow(&mut self, key: Key, node: NodeId) {
        let part = self.units.get(&key).map_or(1, |it| it + 1);
        if part < 1 << 8 && !self.machines[&node].rotten.contains(&key) {
            *self.units.entry(key).or_default() |= part;
            *self.machine(node).held.entry(key).or_default() |= part;
            self.machines.values_mut().for_each(|it| it.keepers[key.0].note_change(key.1));
        }
    }

    fn record(&mut self) {
        let Some(node) = self.healthy().into_iter().choose(&mut self.random) else { return };
        if self.now_ms.is_multiple_of(SLICE_MS) {
            self.grow((0, self.now_ms), node);
        }
        if let (0, item @ 1..COLLECTIONS) = (self.now_ms % 60_000, (self.now_ms / 60_000) as usize)
        {
            (0..3).for_each(|block| self.grow((item, block), node));
        }
    }

    fn break_things(&mut self) {
        let (healthy, now_ms) = (self.healthy(), self.now_ms);
        let node = *healthy.iter().choose(&mut self.random).unwrap();
        let (length_ms, has_enough) = (self.random.random_range(2000..90_000), healthy.len() > 3);
        // No proof can guard against an accident between itself and the release.
        let is_relied_on = self
            .machines
            .values()
            .flat_map(|it| it.pending.iter().flatten())
            .any(|(_, it)| it.contains(&node));
        let is_spare = |key: &Key| !is_relied_on && self.sound(*key, Some(node)) == self.units[key];
        let (spares, held) = (
            Vec::from_iter(self.machines[&node].keys().into_iter().filter(is_spare)),
            self.machines[&node].keys().len(),
        );
        match self.random.random_range(0..200) {
            0 => self.add_machine(),
            1 if has_enough && spares.len() == held => drop(self.machines.remove(&node)),
            2 if has_enough => self.machine(node).is_leaving = true,
            3 => {
                self.start(node);
                self.machine(node).back_at_ms = now_ms + length_ms;
            }
            4 if has_enough => {
                let is_for_good = self.random.random_bool(0.3);
                self.machine(node).hang_ms =
                    (now_ms, if is_for_good { u64::MAX } else { now_ms + length_ms });
            }
            5 if now_ms >= self.heals_at_ms => self.heals_at_ms = now_ms + length_ms,
            6..30 => {
                let key = spares.into_iter().choose(&mut self.random);
                self.machine(node).rotten.extend(key);
            }
            30 => self.choose_parity(),
            _ => {}
        }
    }

    /// A holder that reads a rotten copy finds that out.
    fn read(&mut self, node: NodeId, key: Key) -> u64 {
        let machine = self.machine(node);
        if machine.rotten.remove(&key) {
            machine.held.remove(&key);
            machine.shards.retain(|it| it.0 != key);
            machine.count_shards(key);
            machine.keepers[key.0].note_change(key.1);
        }
        machine.held.get(&key).copied().unwrap_or(0)
    }

    fn scrub(&mut self) {
        let rotten =
            self.machines.iter().flat_map(|(node, it)| it.rotten.iter().map(|key| (*node, *key)));
        Vec::from_iter(rotten).into_iter().for_each(|(node, key)| _ = self.read(node, key));
    }

    fn units(&self, node: &NodeId, collection: usize, from: u64) -> Vec<Unit> {
        let unit = |(key, parts): (&Key, &u64)| Unit {
            number: key.1,
            digest: *parts,
            held: self.machines[node].held.get(key).copied(),
            is_recent: key.0 == 0 && key.1 + 60_000 > self.now_ms,
            generation: Some(*parts),
            ..Unit::default()
        };
        self.units.range((collection, from)..=(collection, u64::MAX)).map(unit).collect()
    }

    /// What a machine offers, as a node does whose disk hangs or that leaves.
    fn offer(&self, node: &NodeId) -> (Offer, Profile) {
        let (machine, mut offer) = (&self.machines[node], Offer::for_quota(None));
        let hung_ms = self.now_ms.saturating_sub(machine.hang_ms.0);
        let is_failed =
            self.is_hung(node) && hung_ms > 10_000 && self.fault != Some(Fault::KeptShare);
        if machine.is_leaving || is_failed && hung_ms > SETTLE_MS {
            offer = Offer::default();
        } else if is_failed {
            offer.decline(machine.hang_ms.0..u64::MAX);
        }
        (offer, Profile { zone: Some(machine.zone.to_string()), away_ms: 0 })
    }

    fn hear_beats(&mut self, node: NodeId) {
        let heard = Vec::from_iter(
            self.machines
                .keys()
                .filter(|it| self.reaches(&node, it))
                .map(|it| (*it, self.offer(it))),
        );
        let sharding = self.parity.map(|it| (it, self.now_ms.saturating_sub(60_000)));
        let (now, replicas, fault, machine) =
            (self.now(), self.replicas, self.fault, self.machine(node));
        machine.keepers.iter_mut().for_each(|it| _ = it.set_sharding(sharding));
        let (channel, items) = machine.keepers.split_first_mut().unwrap();
        heard.into_iter().for_each(|(other, said)| _ = channel.hear(other, said, now));
        channel.change_roster(now, |it| it.expire_and_wait(now, GRACE_MS, SETTLE_MS));
        channel.note_greeting();
        if std::mem::replace(&mut machine.shape, channel.roster().shape()) != machine.shape {
            let mut roster = channel.roster().clone();
            for (other, offer, at) in
                channel.roster().members().filter(|_| fault == Some(Fault::NoZones))
            {
                roster.hear_with(other, offer.clone(), Profile::default(), at);
            }
            let roster = Arc::new(roster);
            items.iter_mut().for_each(|it| it.follow(roster.clone(), Following::All, now));
        }
        machine.keepers.iter_mut().for_each(|it| it.set_rules(replicas, machine.is_leaving));
    }

    fn step(&mut self, node: NodeId) {
        let now = self.now();
        if self.machines[&node].back_at_ms > self.now_ms {
            return;
        } else if (self.now_ms + STEP_MS * u64::from(node.0[0])).is_multiple_of(HEARTBEAT_MS) {
            self.hear_beats(node);
        }
        for collection in 0..COLLECTIONS {
            let keeper = &self.machines[&node].keepers[collection];
            let due = (keeper.deadline() <= now && self.machines[&node].shape != 0)
                .then(|| keeper.first_due(now));
            let pending = self.machine(node).pending[collection].take().map(|(event, _)| event);
            let Some(event) =
                pending.or_else(|| Some(Event::Due(self.units(&node, collection, due?))))
            else {
                continue;
            };
            if let Some(action) = self.machine(node).keepers[collection].handle(event, now) {
                (node, self.now_ms, format!("{action:?}")).hash(&mut self.trace);
                let tested = match &action {
                    Action::Test { nodes, .. } => nodes.clone(),
                    Action::Shards(Chore::Test(_, stripe)) => {
                        stripe.holders.iter().map(|it| it.0).collect()
                    }
                    // A further drop can follow from the same test.
                    Action::Release(_) | Action::Shards(Chore::Discard(..)) if self.has_parity => {
                        self.machines.keys().copied().collect()
                    }
                    _ => Vec::new(),
                };
                let event = self.carry_out(node, collection, action);
                self.machine(node).pending[collection] = Some((event, tested));
            }
        }
        let (machine, is_hasty) = (&self.machines[&node], self.fault == Some(Fault::EarlyLeave));
        if machine.is_leaving
            && machine.keys().iter().all(|(collection, _)| is_hasty && *collection > 0)
        {
            self.machines.remove(&node);
        }
    }

    fn carry_out(&mut self, node: NodeId, collection: usize, action: Action) -> Event {
        match action {
            Action::Survey { mut nodes, units } => {
                nodes.retain(|it| self.reaches(&node, it));
                let answer = |other: NodeId| {
                    let mut held = self.units(&other, collection, units.start);
                    held.retain(|it| units.contains(&it.number));
                    (other, self.machine(other).keepers[collection].claims(held, false))
                };
                Event::Surveyed(nodes.into_iter().map(answer).collect())
            }
            Action::Test { unit, nodes } => {
                let (key, own) = (
                    (collection, unit),
                    self.machines[&node].held.get(&(collection, unit)).copied(),
                );
                let test = |other: NodeId| match self.reaches(&node, &other) {
                    false => Proof::Open,
                    true if self.fault == Some(Fault::NoProof)
                        || self.read(other, key) & own.unwrap_or(1) != 0 =>
                    {
                        Proof::Given
                    }
                    true => Proof::Failed,
                };
                let proofs = nodes.into_iter().map(test).collect();
                // As when video is imported into it just then.
                if collection == 0 && self.now_ms < STORM_MS && self.random.random_bool(0.1) {
                    self.grow(key, node);
                }
                Event::Tested(proofs)
            }
            Action::Release(unit) => {
                let key = (collection, unit.number);
                let is_unchanged = self.machines[&node].held.get(&key) == unit.held.as_ref()
                    || self.fault == Some(Fault::StaleRelease);
                let is_released = is_unchanged && !self.is_hung(&node);
                if is_released {
                    let machine = self.machine(node);
                    machine.held.remove(&key);
                    if machine.shards_of(key).is_empty() {
                        machine.rotten.remove(&key);
                    }
                    machine.keepers[collection].note_change(key.1);
                }
                Event::Moved(is_released)
            }
            Action::Pull { mut jobs, .. } => {
                let mut has_moved = false;
                jobs.truncate(if self.is_hung(&node) { 0 } else { 3 });
                for job in jobs {
                    let key = (collection, job.unit);
                    let mut new = if job.is_coded { self.decodable(&node, key) } else { 0 };
                    for holder in job.holders {
                        new |=
                            if self.reaches(&node, &holder) { self.read(holder, key) } else { 0 };
                    }
                    if new & !self.read(node, key) != 0 {
                        *self.machine(node).held.entry(key).or_default() |= new;
                        self.machine(node).keepers[collection].note_change(key.1);
                        has_moved = true;
                    }
                }
                Event::Moved(has_moved)
            }
            Action::Shards(chore) => self.do_chore(node, collection, chore),
        }
    }

    fn do_chore(&mut self, node: NodeId, collection: usize, chore: Chore) -> Event {
        match chore {
            Chore::Test(unit, stripe) => {
                let key = (collection, unit);
                let test = |(other, number): (NodeId, u8)| {
                    if !self.reaches(&node, &other) {
                        return Proof::Open;
                    } else if self.fault == Some(Fault::NoProof) {
                        return Proof::Given;
                    }
                    self.read(other, key);
                    let has_it = self.machines[&other]
                        .shards
                        .contains(&(key, Shard { code: stripe.code, number }));
                    if has_it { Proof::Given } else { Proof::Failed }
                };
                Event::Tested(stripe.holders.iter().copied().map(test).collect())
            }
            _ if self.is_hung(&node) => Event::Moved(false),
            Chore::Discard(unit, shard) => {
                let machine = self.machine(node);
                machine.shards.remove(&((collection, unit), shard));
                machine.count_shards((collection, unit));
                Event::Moved(true)
            }
            Chore::Make(tasks) => {
                let mut has_made = false;
                for Task { unit, generation, parity, number, copies, .. } in
                    tasks.into_iter().take(3)
                {
                    let (key, code) =
                        ((collection, unit), Code { table: Piece::of(&[]), generation, parity });
                    self.read(node, key);
                    let (mut parts, shard) = (self.decodable(&node, key), Shard { code, number });
                    for holder in copies {
                        parts |=
                            if self.reaches(&node, &holder) { self.read(holder, key) } else { 0 };
                    }
                    if parts & generation == generation {
                        has_made |= self.machine(node).shards.insert((key, shard));
                        self.machine(node).count_shards(key);
                    }
                }
                Event::Moved(has_made)
            }
        }
    }

    /// Whether a unit has each of its shards on a sound machine of its own, and whether it must have them, with no copy.
    fn sharded(&self, key: Key, healthy: &[NodeId]) -> (bool, bool) {
        let Some(parity) = self.parity else { return (false, false) };
        let code = Code { table: Piece::of(&[]), generation: self.units[&key], parity };
        let held = Vec::from_iter(
            healthy
                .iter()
                .map(|it| (self.machines[it].zone, self.machines[it].shards_of(key)))
                .filter(|it| !it.1.is_empty()),
        );
        let all = BTreeSet::from_iter(held.iter().flat_map(|it| &it.1));
        let is_complete = held.len() == usize::from(parity.total())
            && all.len() == held.len()
            && all.iter().all(|it| it.code == code);
        let room = |zone| {
            healthy
                .iter()
                .filter(|it| self.machines[*it].zone == zone)
                .count()
                .min(parity.spare.into())
        };
        (is_complete, (0..3).map(room).sum::<usize>() >= parity.total().into())
    }

    /// In the end every unit has just its copies on sound machines, in as many zones as can be, and its holders know that.
    fn check(&mut self) -> Result<(), String> {
        let healthy = self.healthy();
        if self.machines.iter().any(|(node, it)| it.is_leaving && !self.is_hung(node)) {
            return Err("a machine could not leave".into());
        }
        let zones = |nodes: &[NodeId]| {
            BTreeSet::from_iter(nodes.iter().map(|it| self.machines[it].zone)).len()
        };
        let mut counts = Vec::new();
        for (key, parts) in &self.units {
            let holders = Vec::from_iter(
                healthy.iter().copied().filter(|it| self.machines[it].held.get(key) == Some(parts)),
            );
            match self.sharded(*key, &healthy) {
                (true, must) if !must || holders.is_empty() => continue,
                (_, true) => {
                    return Err(format!("{key:?} is not just in its shards of {:?}", self.parity));
                }
                _ => {}
            }
            let wanted = [healthy.len(), zones(&healthy)].map(|it| it.min(self.replicas.into()));
            if [holders.len(), zones(&holders)] != wanted {
                return Err(format!(
                    "{key:?} has {} copies in {} zones, and not {wanted:?}",
                    holders.len(),
                    zones(&holders)
                ));
            }
            counts.push((holders[0], key.0, self.units(&holders[0], key.0, key.1)[0]));
        }
        let unsure = counts.into_iter().find(|(node, at, unit)| {
            self.machine(*node).keepers[*at].safety(unit, |_| true) != Safety::Safe
        });
        unsure.map_or(Ok(()), |it| Err(format!("{it:?} is not known to be safe")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keeper_loses_nothing_and_a_seed_repeats_its_run() {
        // In this one, a recorder leaves with a copy of what is in shards, and too few zones stay.
        run(227, None).unwrap();
        let runs = Vec::from_iter((0..100).map(|seed| run(seed, None).unwrap()));
        assert!(runs[7] == run(7, None).unwrap() && BTreeSet::from_iter(&runs).len() == runs.len());
    }

    #[test]
    fn each_fault_that_is_put_in_is_caught() {
        for fault in FAULTS {
            assert!((0..100).any(|seed| run(seed, Some(fault)).is_err()), "{fault:?}");
        }
    }
}
