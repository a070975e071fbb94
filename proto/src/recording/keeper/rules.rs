//! What a member does about its units: which it copies, in what order, and which it may drop.

use super::Holding;
use crate::{
    basics::id::{Hash, NodeId},
    recording::roster::Absence,
};

/// What another member reported holding of a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replica {
    /// The member.
    pub node: NodeId,
    /// It holds every segment.
    pub whole: bool,
    /// It counts itself an owner, so it is not about to drop the unit.
    pub keeping: bool,
}

/// One unit as one node sees it.
#[derive(Clone, Debug, Default)]
pub struct View {
    /// Its number.
    pub unit: u64,
    /// Who should hold it.
    pub owners: Vec<NodeId>,
    /// This node holds some of it.
    pub held: bool,
    /// This node holds all of it.
    pub whole: bool,
    /// No more segments are expected.
    pub closed: bool,
    /// Who else holds some of it, as far as they answered.
    pub replicas: Vec<Replica>,
    /// The shards that they and this node hold, and how many copies those are worth.
    pub shards: Vec<Holding>,
    pub worth: usize,
}

/// How one node decides.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// Its id.
    pub node: NodeId,
    /// The copies that the channel asks for.
    pub replicas: u8,
    /// It is on its way out, and will make do with fewer copies than that.
    pub leaving: bool,
}

/// What to do next.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// Units to complete, most urgent first.
    pub pull: Vec<u64>,
    /// Units to delete.
    pub release: Vec<u64>,
}

/// How soon a unit is copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// As fast as the link allows.
    Quick,
    /// Within the rate for old video, and ahead of the rest of that.
    First,
    /// Within that rate.
    Steady,
    /// Not while its owner may come back.
    Wait,
}

impl View {
    /// The least comes first.
    pub(super) fn urgency(&self) -> (usize, std::cmp::Reverse<u64>) {
        let copies = self.replicas.iter().filter(|it| it.whole).count();
        (copies.max(self.worth), std::cmp::Reverse(self.unit))
    }

    /// Most absences are restarts, so old video waits for its owner, unless one more failure would
    /// lose it. `absence` is that of the recorder that this node would stand in for.
    pub fn pace(&self, is_recent: bool, absence: Option<Absence>) -> Pace {
        let is_last =
            self.replicas.iter().filter(|it| it.whole && it.keeping).count().max(self.worth) <= 1;
        match absence {
            Some(absence) if !is_last && (absence.is_planned || !is_recent) => Pace::Wait,
            _ if is_recent => Pace::Quick,
            _ if is_last => Pace::First,
            _ => Pace::Steady,
        }
    }
}

impl Rules {
    /// Whether this node owns a unit and lacks some of it.
    pub fn lacks(&self, view: &View) -> bool {
        !view.whole && view.owners.contains(&self.node)
    }

    /// Whether this node holds a unit that enough others own.
    pub fn has_spare(&self, view: &View) -> bool {
        let enough = if self.leaving { 1 } else { self.replicas.into() };
        view.held && view.closed && !view.owners.contains(&self.node) && view.owners.len() >= enough
    }

    /// Whether this node may give up its copy of a unit to make room for new video. An owner
    /// relies only on one that ranks above it, so that two never drop in favour of each other.
    pub fn can_spare(&self, view: &View) -> bool {
        let rank = |node: &NodeId| Hash::of(&[&node.0[..], &view.unit.to_be_bytes()].concat());
        let is_owner = view.owners.contains(&self.node);
        let keeps = |it: &Replica| {
            it.whole && it.keeping && (!is_owner || rank(&it.node) > rank(&self.node))
        };
        view.held && view.closed && view.replicas.iter().any(keeps)
    }

    /// Pulls go fewest copies first, and among equals newest first, as those have longest to live.
    ///
    /// A spare unit goes only when every owner holds it and says that it is keeping it. Without
    /// the second half, two nodes with different rosters could each drop in favour of the other.
    pub fn plan(&self, units: &[View]) -> Plan {
        let can_come = |view: &View| !view.replicas.is_empty() || !view.shards.is_empty();
        let mut pulls = Vec::from_iter(units.iter().filter(|it| self.lacks(it) && can_come(it)));
        pulls.sort_by_key(|view| view.urgency());
        let confirmed = |view: &View| {
            let safe = |node| Replica { node, whole: true, keeping: true };
            view.owners.iter().all(|owner| view.replicas.contains(&safe(*owner)))
        };
        let spare = units.iter().filter(|view| self.has_spare(view) && confirmed(view));
        Plan {
            pull: pulls.iter().map(|view| view.unit).collect(),
            release: spare.map(|view| view.unit).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    fn keeper() -> Rules {
        Rules { node: node(0), replicas: 2, leaving: false }
    }

    fn view(unit: u64, owners: &[u64], holders: &[u64], held: bool) -> View {
        let replica = |number: &u64| Replica { node: node(*number), whole: true, keeping: true };
        let owners = owners.iter().copied().map(node).collect();
        let replicas = holders.iter().map(replica).collect();
        View { unit, owners, held, whole: held, closed: true, replicas, ..View::default() }
    }

    #[test]
    fn the_fewest_copies_go_first_and_what_nobody_has_is_skipped() {
        let units = [
            view(1, &[0, 1], &[1, 2], false),
            view(2, &[0, 1], &[1], false),
            view(3, &[0, 1], &[], false),
            view(4, &[0, 1], &[1, 2], false),
            view(5, &[1, 2], &[1], false),
        ];
        assert_eq!(keeper().plan(&units).pull, [2, 4, 1]);
    }

    #[test]
    fn old_video_waits_for_an_absent_owner_and_a_last_copy_never_does() {
        let (two, one) = (view(1, &[0, 1, 2], &[1, 2], false), view(1, &[0, 1], &[1], false));
        let until = crate::basics::clock::Uptime(0);
        let [silent, planned] = [false, true].map(|is_planned| Some(Absence { until, is_planned }));
        let paces = |it: &View, is_recent| [None, silent, planned].map(|x| it.pace(is_recent, x));
        assert_eq!(paces(&two, false), [Pace::Steady, Pace::Wait, Pace::Wait]);
        assert_eq!(paces(&two, true), [Pace::Quick, Pace::Quick, Pace::Wait]);
        assert_eq!((paces(&one, false), paces(&one, true)), ([Pace::First; 3], [Pace::Quick; 3]));
    }

    #[test]
    fn nothing_is_dropped_until_every_owner_confirms() {
        let releases = |view: &View| !keeper().plan(std::slice::from_ref(view)).release.is_empty();
        let safe = view(1, &[1, 2], &[1, 2], true);
        assert!(releases(&safe));
        assert!(!releases(&view(1, &[1, 2], &[1, 3], true)));
        assert!(!releases(&View { closed: false, ..safe.clone() }));
        for (whole, keeping) in [(false, true), (true, false)] {
            let mut doubtful = safe.clone();
            doubtful.replicas[0] = Replica { node: node(1), whole, keeping };
            assert!(!releases(&doubtful));
        }
    }

    #[test]
    fn of_full_owners_that_all_look_at_once_exactly_one_keeps_its_copy() {
        for unit in 0..50 {
            let spares = |number: &u64| {
                let others: Vec<u64> = (0..3).filter(|it| it != number).collect();
                let keeper = Rules { node: node(*number), ..keeper() };
                keeper.can_spare(&view(unit, &[0, 1, 2], &others, true))
            };
            assert_eq!((0..3).filter(spares).count(), 2);
        }
        assert!(!keeper().can_spare(&view(1, &[0], &[], true)));
    }

    #[test]
    fn only_a_leaver_makes_do_with_fewer_owners_and_never_with_none() {
        let units = [view(1, &[1], &[1], true), view(2, &[], &[], true)];
        assert_eq!(keeper().plan(&units), Plan::default());
        assert_eq!(Rules { leaving: true, ..keeper() }.plan(&units).release, [1]);
    }
}
