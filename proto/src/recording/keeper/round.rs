//! One round of a keeper: count, prove, release, pull.

use std::collections::{BTreeSet, VecDeque};

use super::{
    Action, Answers, Chore, Event, Job, Keeper, Pace, Proof, Task, Unit, View, chores::Test,
};
use crate::basics::{clock::Uptime, id::NodeId};

/// What a round has counted is trusted for this long, once it has released something.
const RELEASING_MS: u64 = 3000;
/// Besides the owners, so many members are asked about a unit that is not where it should be.
const OTHERS: usize = 32;

#[derive(Default)]
pub(super) struct Round {
    began: Uptime,
    units: Vec<Unit>,
    asked: Vec<NodeId>,
    /// The test that is under way, and those to come.
    tested: Option<Test>,
    tests: VecDeque<Test>,
    /// What the last test has let go.
    surplus: Vec<Action>,
    /// Of the placement by which the tests were planned.
    revision: u64,
    pulls: VecDeque<Vec<Job>>,
    tasks: Vec<Task>,
    has_moved: bool,
    has_news: bool,
}

impl Keeper {
    pub fn handle(&mut self, event: Event, now: Uptime) -> Option<Action> {
        let mut round = self.round.take().unwrap_or_default();
        let action = match event {
            Event::Due(units) => {
                round = Round { began: now, ..Round::default() };
                round.tests.extend(self.due_test(&units, now));
                self.survey(&mut round, &units, now)
            }
            Event::Surveyed(answers) => {
                self.plan(&mut round, &answers, now);
                None
            }
            Event::Tested(proofs) => {
                self.judge(&mut round, &proofs, now);
                None
            }
            Event::Moved(has_moved) => {
                round.has_moved |= has_moved;
                None
            }
        };
        let action = action.or_else(|| round.next(now));
        match action {
            Some(_) => self.round = Some(round),
            None => self.end(&round, now),
        }
        action
    }

    /// An audit, or another test of a copy that has failed.
    fn due_test(&mut self, units: &[Unit], now: Uptime) -> Option<Test> {
        let (_, node, number) = self.census.next_test().filter(|(at, ..)| *at <= now)?;
        let is_counted = |it: &&Unit| self.holders(number, it.digest).is_some();
        let unit = units.iter().find(|it| it.number == number).filter(is_counted);
        let mut stripe = unit.and_then(|it| self.census.stripe(it)).cloned();
        stripe.iter_mut().for_each(|it| it.holders.retain(|it| it.0 == node));
        match stripe.filter(|it| !it.holders.is_empty()) {
            _ if unit.is_none() || node == self.rules.node => {}
            Some(stripe) => return Some(Test::of_shards(number, stripe, Vec::new())),
            None if self.census.is_unproven(&(node, number))
                || self.owners(number).contains(&node) =>
            {
                return Some(Test::of_copies(number, vec![node], Vec::new()));
            }
            None => {}
        }
        self.census.skip_test((node, number));
        None
    }

    fn lacks(&mut self, unit: &Unit) -> bool {
        !unit.is_whole() && !unit.is_live && self.owns(unit.number) && !self.is_in_shards(unit)
    }

    fn is_spare(&mut self, unit: &Unit) -> bool {
        let rules = self.rules;
        unit.held.is_some()
            && !unit.is_pinned
            && !self.owns(unit.number)
            && rules.has_spare(&self.view(unit))
    }

    /// Whether neither this node nor any other has anything to do about it.
    fn is_settled(&mut self, unit: &Unit) -> bool {
        if let Some(is_settled) = self.are_shards_settled(unit) {
            return is_settled;
        }
        let (node, owners) = (self.rules.node, self.owners(unit.number).to_vec());
        let is_alone = self.parent.is_none() && self.roster.members().all(|(it, ..)| it == node);
        let is_counted =
            is_alone || self.census.is_with(unit, owners.iter().filter(|it| **it != node));
        !self.lacks(unit) && !self.is_spare(unit) && (self.is_growing(unit) || is_counted)
    }

    /// An item's block is open only because it is in use, so it can be counted.
    fn is_growing(&self, unit: &Unit) -> bool {
        unit.is_open && self.parent.is_none()
    }

    fn survey(&mut self, round: &mut Round, units: &[Unit], now: Uptime) -> Option<Action> {
        let (mut nodes, mut others) = (BTreeSet::new(), 0);
        for (place, is_doubted) in
            self.agenda.take(&Vec::from_iter(units.iter().map(|it| it.number)), now)
        {
            let unit = &units[place];
            if self.is_settled(unit) && (!is_doubted || self.is_growing(unit)) {
                self.waiting.remove(&unit.number);
                self.close(unit, (false, false), now);
                continue;
            }
            nodes.extend(self.owners(unit.number));
            nodes.extend(self.shard_owners(unit));
            others = others.max(if self.lacks(unit) || self.lacks_shard(unit) {
                usize::MAX
            } else {
                OTHERS * usize::from(self.census.was_counted(unit.number))
            });
            round.units.push(*unit);
        }
        nodes.extend(self.roster.members().map(|(node, ..)| node).take(others));
        nodes.remove(&self.rules.node);
        round.asked = nodes.into_iter().collect();
        let units = round.units.first()?.number..round.units.last()?.number + 1;
        Some(Action::Survey { nodes: round.asked.clone(), units })
    }

    fn plan(&mut self, round: &mut Round, answers: &Answers, now: Uptime) {
        let counts = |keeper: &Self| {
            Vec::from_iter(round.units.iter().map(|it| {
                (
                    keeper.holders(it.number, it.digest).map(Iterator::count),
                    keeper.census.stripe(it).map(|it| it.holders.len()),
                )
            }))
        };
        let before = counts(self);
        let views = self.count(&round.units, answers);
        round.has_news = counts(self) != before;
        self.project(now);
        if self.agenda.is_gathering(now) {
            return;
        }
        let (rules, mut due, mut paces) = (self.rules, Vec::<View>::new(), Vec::new());
        let mut tasks = Vec::new();
        round.revision = self.coded.revision;
        for (unit, view) in round.units.iter().zip(views) {
            let (task, test) = self.plan_shards(unit, &view);
            round.tests.extend(test);
            let absence = self.roster.stands_in(&rules.node, unit.number, rules.replicas);
            let pace = self.lacks(unit).then(|| view.pace(unit.is_recent, absence));
            self.waiting.remove(&unit.number);
            match task {
                Some(task) if task.pace == Pace::Wait => _ = self.waiting.insert(unit.number),
                task => tasks.extend(task.map(|it| (view.urgency(), it))),
            }
            if pace == Some(Pace::Wait) {
                self.waiting.insert(unit.number);
            } else if pace.is_some() || self.is_spare(unit) {
                due.push(view);
                paces.push((*unit, pace.unwrap_or(Pace::Quick)));
            }
        }
        let (plan, place) =
            (rules.plan(&due), |unit: &u64| due.binary_search_by_key(unit, |it| it.unit).ok());
        let spares = plan.release.iter().filter_map(place);
        let test = |at: usize| {
            Test::of_copies(
                due[at].unit,
                due[at].owners.clone(),
                vec![Action::Release(paces[at].0)],
            )
        };
        round.tests.extend(spares.map(test));
        tasks.sort_by_key(|it| it.0);
        round.tasks = tasks.into_iter().map(|it| it.1).collect();
        let job = |at: usize, holders| Job {
            unit: due[at].unit,
            pace: paces[at].1,
            holders,
            is_coded: !due[at].shards.is_empty(),
        };
        let direct = plan
            .pull
            .iter()
            .filter_map(place)
            .map(|at| job(at, due[at].replicas.iter().map(|it| it.node).collect()));
        let is_cut_off = round.asked.iter().any(|node| answers.iter().all(|(it, _)| it != node));
        let is_distant = |at: &usize| {
            is_cut_off && rules.lacks(&due[*at]) && due[*at].replicas.iter().all(|it| !it.whole)
        };
        let mut distant =
            Vec::from_iter((0..due.len()).filter(is_distant).map(|at| job(at, Vec::new())));
        // Or one that is lost would take every round's time.
        let first = self.census.draw(distant.len());
        distant.rotate_left(first);
        round.pulls = [direct.collect(), distant]
            .into_iter()
            .filter(|it: &Vec<Job>| !it.is_empty())
            .collect();
    }

    fn judge(&mut self, round: &mut Round, proofs: &[Proof], now: Uptime) {
        let Some(Test { unit, nodes, stripe, mut surplus }) = round.tested.take() else { return };
        let own = self.rules.node;
        for (node, proof) in nodes.iter().zip(proofs).filter(|it| *it.0 != own) {
            self.note_proof(*node, unit, *proof, now);
        }
        let is_proven = proofs.len() == nodes.len() && proofs.iter().all(|it| *it == Proof::Given);
        surplus.retain(|action| match action {
            Action::Release(unit) if stripe.is_none() => is_proven && !self.owns(unit.number),
            _ => is_proven && round.revision == self.coded.revision,
        });
        round.surplus = surplus;
    }

    /// Time alone closes a unit that is open or live, and frees a slice that is pinned, so those are looked at again too.
    fn close(&mut self, unit: &Unit, outcome: (bool, bool), now: Uptime) {
        if unit.is_open || unit.is_live {
            self.agenda.retry(unit.number, (true, true), now);
        } else if self.is_settled(unit) && !(unit.is_pinned && self.parent.is_none()) {
            self.agenda.settle(unit.number);
        } else {
            self.agenda.retry(unit.number, outcome, now);
        }
    }

    fn end(&mut self, round: &Round, now: Uptime) {
        round
            .units
            .iter()
            .for_each(|unit| self.close(unit, (round.has_moved, round.has_news), now));
        self.agenda.pause(round.has_moved, now);
    }
}

impl Round {
    fn next(&mut self, now: Uptime) -> Option<Action> {
        if let Some(action) = self.surplus.pop() {
            return Some(action);
        }
        let is_stale = self.has_moved && now.since(self.began) > RELEASING_MS;
        self.tested = self.tests.pop_front().filter(|_| !is_stale);
        if let Some(test) = &self.tested {
            return Some(test.action());
        } else if let Some(jobs) = self.pulls.pop_front() {
            return Some(Action::Pull {
                is_hurried: self.has_moved || jobs[0].holders.is_empty(),
                jobs,
            });
        }
        let tasks = std::mem::take(&mut self.tasks);
        (!tasks.is_empty()).then_some(Action::Shards(Chore::Make(tasks)))
    }
}
