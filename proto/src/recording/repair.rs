//! What a recorder does about its slices: which it copies, in what order, and which it may drop.

use super::roster::Absence;
use crate::basics::id::{Hash, NodeId};

/// What another member reported holding of a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replica {
    /// The member.
    pub node: NodeId,
    /// It holds every segment.
    pub whole: bool,
    /// It counts itself an owner, so it is not about to drop the slice.
    pub keeping: bool,
}

/// One slice as one node sees it.
#[derive(Clone, Debug, Default)]
pub struct Slice {
    /// When it starts.
    pub start_ms: u64,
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
}

/// The node that decides.
#[derive(Clone, Copy, Debug)]
pub struct Keeper {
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
    /// Slices to complete, most urgent first.
    pub pull: Vec<u64>,
    /// Slices to delete.
    pub release: Vec<u64>,
}

/// How soon a slice is copied.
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

impl Slice {
    /// Most absences are restarts, so old video waits for its owner, unless one more failure would
    /// lose it. `absence` is that of the recorder that this node would stand in for.
    pub fn pace(&self, is_recent: bool, absence: Option<Absence>) -> Pace {
        let is_last = self.replicas.iter().filter(|it| it.whole && it.keeping).count() <= 1;
        match absence {
            Some(absence) if !is_last && (absence.is_planned || !is_recent) => Pace::Wait,
            _ if is_recent => Pace::Quick,
            _ if is_last => Pace::First,
            _ => Pace::Steady,
        }
    }
}

impl Keeper {
    /// Whether this node owns a slice and lacks some of it.
    pub fn lacks(&self, slice: &Slice) -> bool {
        !slice.whole && slice.owners.contains(&self.node)
    }

    /// Whether this node holds a slice that enough others own.
    pub fn has_spare(&self, slice: &Slice) -> bool {
        let enough = if self.leaving { 1 } else { self.replicas.into() };
        slice.held
            && slice.closed
            && !slice.owners.contains(&self.node)
            && slice.owners.len() >= enough
    }

    /// Whether this node may give up its copy of a slice to make room for new video. An owner
    /// relies only on one that ranks above it, so that two never drop in favour of each other.
    pub fn can_spare(&self, slice: &Slice) -> bool {
        let rank = |node: &NodeId| Hash::of(&[&node.0[..], &slice.start_ms.to_be_bytes()].concat());
        let is_owner = slice.owners.contains(&self.node);
        let keeps = |it: &Replica| {
            it.whole && it.keeping && (!is_owner || rank(&it.node) > rank(&self.node))
        };
        slice.held && slice.closed && slice.replicas.iter().any(keeps)
    }

    /// Pulls go fewest copies first, and among equals newest first, as those have longest to live.
    ///
    /// A spare slice goes only when every owner holds it and says that it is keeping it. Without
    /// the second half, two nodes with different rosters could each drop in favour of the other.
    pub fn plan(&self, slices: &[Slice]) -> Plan {
        let mut pulls: Vec<&Slice> =
            slices.iter().filter(|slice| self.lacks(slice) && !slice.replicas.is_empty()).collect();
        pulls.sort_by_key(|slice| {
            let copies = slice.replicas.iter().filter(|replica| replica.whole).count();
            (copies, std::cmp::Reverse(slice.start_ms))
        });
        let confirmed = |slice: &Slice| {
            let safe = |node| Replica { node, whole: true, keeping: true };
            slice.owners.iter().all(|owner| slice.replicas.contains(&safe(*owner)))
        };
        let spare = slices.iter().filter(|slice| self.has_spare(slice) && confirmed(slice));
        Plan {
            pull: pulls.iter().map(|slice| slice.start_ms).collect(),
            release: spare.map(|slice| slice.start_ms).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    fn keeper() -> Keeper {
        Keeper { node: node(0), replicas: 2, leaving: false }
    }

    fn slice(start_ms: u64, owners: &[u64], holders: &[u64], held: bool) -> Slice {
        let replica = |number: &u64| Replica { node: node(*number), whole: true, keeping: true };
        let owners = owners.iter().copied().map(node).collect();
        let replicas = holders.iter().map(replica).collect();
        Slice { start_ms, owners, held, whole: held, closed: true, replicas }
    }

    #[test]
    fn the_fewest_copies_go_first_and_what_nobody_has_is_skipped() {
        let slices = [
            slice(1, &[0, 1], &[1, 2], false),
            slice(2, &[0, 1], &[1], false),
            slice(3, &[0, 1], &[], false),
            slice(4, &[0, 1], &[1, 2], false),
            slice(5, &[1, 2], &[1], false),
        ];
        assert_eq!(keeper().plan(&slices).pull, [2, 4, 1]);
    }

    #[test]
    fn old_video_waits_for_an_absent_owner_and_a_last_copy_never_does() {
        let (two, one) = (slice(1, &[0, 1, 2], &[1, 2], false), slice(1, &[0, 1], &[1], false));
        let until = crate::basics::clock::Uptime(0);
        let [silent, planned] = [false, true].map(|is_planned| Some(Absence { until, is_planned }));
        let paces = |it: &Slice, is_recent| [None, silent, planned].map(|x| it.pace(is_recent, x));
        assert_eq!(paces(&two, false), [Pace::Steady, Pace::Wait, Pace::Wait]);
        assert_eq!(paces(&two, true), [Pace::Quick, Pace::Quick, Pace::Wait]);
        assert_eq!((paces(&one, false), paces(&one, true)), ([Pace::First; 3], [Pace::Quick; 3]));
    }

    #[test]
    fn nothing_is_dropped_until_every_owner_confirms() {
        let releases =
            |slice: &Slice| !keeper().plan(std::slice::from_ref(slice)).release.is_empty();
        let safe = slice(1, &[1, 2], &[1, 2], true);
        assert!(releases(&safe));
        assert!(!releases(&slice(1, &[1, 2], &[1, 3], true)));
        assert!(!releases(&Slice { closed: false, ..safe.clone() }));
        for (whole, keeping) in [(false, true), (true, false)] {
            let mut doubtful = safe.clone();
            doubtful.replicas[0] = Replica { node: node(1), whole, keeping };
            assert!(!releases(&doubtful));
        }
    }

    #[test]
    fn of_full_owners_that_all_look_at_once_exactly_one_keeps_its_copy() {
        for start_ms in 0..50 {
            let spares = |number: &u64| {
                let others: Vec<u64> = (0..3).filter(|it| it != number).collect();
                let keeper = Keeper { node: node(*number), ..keeper() };
                keeper.can_spare(&slice(start_ms, &[0, 1, 2], &others, true))
            };
            assert_eq!((0..3).filter(spares).count(), 2);
        }
        assert!(!keeper().can_spare(&slice(1, &[0], &[], true)));
    }

    #[test]
    fn only_a_leaver_makes_do_with_fewer_owners_and_never_with_none() {
        let slices = [slice(1, &[1], &[1], true), slice(2, &[], &[], true)];
        assert_eq!(keeper().plan(&slices), Plan::default());
        assert_eq!(Keeper { leaving: true, ..keeper() }.plan(&slices).release, [1]);
    }
}
