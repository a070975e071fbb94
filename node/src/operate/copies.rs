//! What `status` says of a channel's copies: how many there are, in which zones, and who is away.

use std::collections::BTreeMap;

use hindcast_proto::{
    basics::{
        id::NodeId,
        units::{Length, Size},
    },
    recording::roster::Misfit,
};
use hindcast_storage::Role;

use crate::{base::clock::uptime, channel::State, net};

#[derive(Default)]
pub(super) struct Copies {
    /// Video that this node owns and has yet to fetch.
    pub backlog_bytes: u64,
    pub waiting_bytes: u64,
    pub recorders: usize,
    pub is_short: bool,
    /// The zones that have a recorder, if any is in one, and the slices that have two owners in one.
    pub zones: Option<usize>,
    pub short_of_zones: usize,
    /// The slices that are in shards, those of them that lack one, and those that are old enough and stay in copies.
    pub in_shards: usize,
    pub short_of_shards: usize,
    misfits: BTreeMap<Misfit, usize>,
    pub warnings: Vec<String>,
}

/// A channel that `is_alone` on this machine by choice is no fault, and the node has one note for all such.
pub(super) fn count(state: &mut State, is_alone: bool) -> Copies {
    let (slices, replicas): (Vec<_>, usize) =
        (state.ledger().slices(0..u64::MAX).collect(), state.settings().replicas.into());
    let is_zoned = state.recorders().any(|node| state.roster().zone(&node).is_some());
    let (mut all, mut unplaced, mut lost_bytes) = (Copies::default(), 0, 0);
    for (slice_ms, tally) in slices {
        let (lacking, unit) =
            (state.lacking_bytes((slice_ms, tally)), state.held_unit((slice_ms, tally)));
        let is_there = |it: &NodeId| state.roster().placement().offer(it).is_some();
        let stripe = state
            .keeper()
            .stripe(&unit, is_there)
            .filter(|it| it.strength() > 0 || !tally.is_whole());
        all.in_shards += usize::from(stripe.is_some());
        all.short_of_shards += usize::from(stripe.as_ref().is_some_and(|it| !it.is_complete()));
        if let Some((_, Some(misfit))) = state.keeper_mut().place(slice_ms) {
            *all.misfits.entry(misfit).or_default() += 1;
        }
        let owners = state.owners(slice_ms);
        unplaced += usize::from(owners.len() < replicas);
        if let Some(owners) = is_zoned.then(|| owners.to_vec()) {
            all.short_of_zones += usize::from(owners.len() > state.roster().zones_of(owners));
        }
        all.backlog_bytes += lacking;
        lost_bytes += u64::from(slice_ms < state.old_before_ms()) * lacking;
        all.waiting_bytes += u64::from(state.keeper().waiting().contains(&slice_ms)) * lacking;
    }
    all.recorders = state.recorders().count();
    all.zones = is_zoned.then(|| state.roster().zones_of(state.recorders()));
    let shortage = if all.recorders < replicas {
        let recorders = all.recorders;
        Some(format!(
            "short of copies: {recorders} of the {replicas} recorders that it needs; join it on more nodes"
        ))
    } else {
        (unplaced > 0).then(|| format!("short of copies: too few recorders have room for {unplaced} slices; add recorders or space"))
    };
    all.is_short = shortage.is_some();
    let shortage = match (shortage, at_risk(state)) {
        (Some(shortage), Some(risk)) => Some(format!("{shortage}. As it is, {risk}")),
        (shortage, risk) => shortage.or(risk),
    };
    let warnings = [
        shortage.filter(|_| !is_alone && state.role() != Some(Role::Viewer)),
        (all.recorders == 1 && lost_bytes > 0).then(|| {
            format!("{} of its video is missing here, and there is no other recorder to fetch that from", Size(lost_bytes))
        }),
        repairing(state),
        maintenance(state).or_else(|| zones(state, &all)),
        unproven(state),
        parity(state, &all),
    ];
    all.warnings = warnings.into_iter().flatten().collect();
    all
}

fn slices(count: usize) -> String {
    if count == 1 { "1 slice has".into() } else { format!("{count} slices have") }
}

fn peers(nodes: impl Iterator<Item = NodeId>) -> String {
    nodes.take(8).map(|node| net::peer_id(&node).to_string()).collect::<Vec<_>>().join(", ")
}

/// Warns of video that one more failure would lose.
fn at_risk(state: &State) -> Option<String> {
    let copies = state.ledger().slices(0..u64::MAX).filter_map(|(at, _)| state.copies_of(at));
    let (one, none) = copies
        .fold((0, 0), |(one, none), it| (one + usize::from(it == 1), none + usize::from(it == 0)));
    let risks = [
        (one > 0).then(|| format!("{} one copy only", slices(one))),
        (none > 0).then(|| format!("{} no whole copy within reach", slices(none))),
    ];
    let is_keeper = state.role().is_some_and(|it| it != Role::Viewer) || state.key().is_some();
    risks
        .into_iter()
        .flatten()
        .reduce(|one, none| format!("{one}, and {none}"))
        .filter(|_| is_keeper)
}

/// New video has its copies again within seconds, but old video can take days.
fn repairing(state: &State) -> Option<String> {
    let (wanted, old) =
        (state.keeper().possible_copies(), state.ledger().slices(0..state.old_before_ms()));
    let count = old
        .filter(|(at, _)| state.copies_of(*at).is_some_and(|it| (2..wanted).contains(&it)))
        .count();
    (count > 0).then(|| format!("{} fewer than {wanted} copies for now; `status` on the other recorders shows their repair", slices(count)))
}

fn maintenance(state: &State) -> Option<String> {
    let away: Vec<_> = state.roster().absent().filter(|(_, it)| it.is_planned).collect();
    let left = Length(away.iter().map(|(_, it)| it.until.since(uptime())).max()?).rounded();
    Some(format!(
        "away for maintenance, for up to {left} more: {}",
        peers(away.iter().map(|(node, _)| *node))
    ))
}

fn zones(state: &State, copies: &Copies) -> Option<String> {
    let (zones, wanted) = (copies.zones?, state.keeper().possible_copies());
    let mut names = BTreeMap::<&str, usize>::new();
    state.recorders().for_each(|it| {
        *names.entry(state.roster().zone(&it).unwrap_or("no zone")).or_default() += 1
    });
    let names = names
        .iter()
        .map(|(name, count)| format!("{name} has {count}"))
        .collect::<Vec<_>>()
        .join(", ");
    if zones < wanted {
        let zones = if zones == 1 { "1 zone".into() } else { format!("{zones} zones") };
        return Some(format!(
            "short of zones: its {wanted} copies are in {zones} (of the recorders, {names}); add a recorder in another zone"
        ));
    }
    (copies.short_of_zones > 0 ).then(|| {
        format!("short of zones: {} two copies in one zone, as another zone has no room (of the recorders, {names})", slices(copies.short_of_zones))
    })
}

fn unproven(state: &State) -> Option<String> {
    let mut nodes: Vec<NodeId> = state.keeper().unproven().map(|(node, _)| node).collect();
    let count = nodes.len();
    nodes.dedup();
    (count > 0).then(|| {
        format!(
            "{} a copy or a shard that its holder cannot prove, which does not count; check the disk of {}",
            slices(count),
            peers(nodes.into_iter())
        )
    })
}

/// Says why video that is old enough stays in copies, or else that shards are missing.
fn parity(state: &State, copies: &Copies) -> Option<String> {
    let (sharding, window_ms) = (state.settings().sharding?, state.settings().window_ms);
    let parity = sharding.parity;
    let (total, spare) = (parity.total(), parity.spare);
    let misfit =
        copies.misfits.first_key_value().map(|it| *it.0).or(state.roster().misfit(0, parity));
    match misfit {
        Some(Misfit::Recorders) => Some(format!(
            "old video stays in copies, as parity {parity} takes {total} recorders with room, and there are {}; join it on more nodes",
            if copies.recorders < total.into() {
                copies.recorders.to_string()
            } else {
                "too few".into()
            }
        )),
        Some(Misfit::Zones) => Some(format!(
            "old video stays in copies, as there are too few zones for parity {parity}: no zone may have more than {spare} of the {total} shards, \
             which takes {} zones with recorders enough",
            total.div_ceil(spare)
        )),
        None if sharding.after_ms >= window_ms => Some(format!(
            "only its recordings become shards, as --parity-after {} is not within its window",
            Length(sharding.after_ms)
        )),
        None => (copies.short_of_shards > 0).then(|| {
            format!("{} fewer than {total} shards for now", slices(copies.short_of_shards))
        }),
    }
}
