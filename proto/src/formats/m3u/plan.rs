//! Decides which channel each entry of a list is, and gives new ones their names and numbers.

use std::collections::{BTreeSet, HashMap};

use super::{
    choice::{Chosen, Member},
    read::Entry,
};
use crate::{
    basics::{limits::NAME_CHARS, text::one_line},
    records::{
        channel::check_name,
        lineup::{FREE_NUMBERS, Number, Station},
    },
};

#[derive(Clone, Debug)]
pub struct Placed {
    pub name: String,
    /// Its place among the members, unless it is new.
    pub member: Option<usize>,
    /// It is a member that has no feed here, and that nobody has asked for.
    pub is_idle: bool,
    /// With its number.
    pub entry: Entry,
}

/// What an entry and a member are compared by, the surest first. Providers rename channels, and
/// change the tokens in their URLs, but seldom both at once.
fn marks(station: &Station, source: Option<&str>) -> [Option<String>; 5] {
    let (title, id) = (station.title.to_lowercase(), &station.guide_id);
    [
        source.map(|it| format!("{title}\n{it}")),
        Some(format!("{title}\n{id}\n{}", station.group)),
        source.map(String::from),
        Some(title),
        Some(format!("{id}\n{}", station.shift_minutes)).filter(|_| !id.is_empty()),
    ]
}

/// A name that is like a title, and is not taken.
fn free_name(title: &str, taken: &mut BTreeSet<String>) -> String {
    let plain = title.replace(['/', '\\'], "-");
    let name = |count: usize| {
        let suffix = if count == 1 { String::new() } else { format!(" ({count})") };
        let name = one_line(&plain, NAME_CHARS - suffix.len());
        (if check_name(&name).is_ok() { name } else { "Channel".into() }) + &suffix
    };
    (1..).map(name).find(|it| taken.insert(it.clone())).unwrap_or_default()
}

/// `names` and `numbers` are those that other channels of the node have. A member that is in no
/// result has left the list.
pub fn place(
    chosen: &mut Chosen,
    members: &[Member],
    (mut names, mut numbers): (BTreeSet<String>, BTreeSet<Number>),
) -> Vec<Placed> {
    let mut seen = BTreeSet::new();
    let mut entries = std::mem::take(&mut chosen.entries);
    entries.retain(|(it, _)| {
        let is_first = seen.insert((it.station.title.clone(), it.source.clone(), it.programme));
        if !is_first {
            chosen
                .omissions
                .note(it.line, "entries that repeat another's name and URL are left out");
        }
        is_first
    });
    let own: Vec<_> = entries.iter().map(|(it, _)| marks(&it.station, Some(&it.source))).collect();
    let theirs: Vec<_> =
        members.iter().map(|it| marks(&it.station, it.source.as_deref())).collect();
    let mut matched: Vec<Option<usize>> = vec![None; entries.len()];
    for round in 0..5 {
        let (taken, mut free) = (
            BTreeSet::from_iter(matched.iter().flatten().copied()),
            HashMap::<&str, Vec<usize>>::new(),
        );
        for (at, marks) in theirs.iter().enumerate().rev().filter(|(at, _)| !taken.contains(at)) {
            marks[round].iter().for_each(|mark| free.entry(mark).or_default().push(at));
        }
        for (member, marks) in matched.iter_mut().zip(&own).filter(|(it, _)| it.is_none()) {
            *member = marks[round].as_deref().and_then(|mark| free.get_mut(mark)?.pop());
        }
    }
    names.extend(members.iter().map(|it| it.name.clone()));
    let stays =
        |((_, is_wanted), member): &((Entry, bool), Option<usize>)| *is_wanted || member.is_some();
    let named = |((entry, is_wanted), member): ((Entry, bool), Option<usize>)| {
        let name = member.map_or_else(
            || free_name(&entry.station.title, &mut names),
            |at| members[at].name.clone(),
        );
        Placed {
            name,
            member,
            is_idle: !is_wanted && member.is_some_and(|at| members[at].source.is_none()),
            entry,
        }
    };
    let mut placed: Vec<Placed> =
        entries.into_iter().zip(matched).filter(stays).map(named).collect();

    // The list's own numbers come first, then those that channels had, and the rest follow the highest.
    let mut listed = BTreeSet::new();
    for Placed { entry, .. } in &mut placed {
        let number = &mut entry.station.number;
        if number.0 > 0 && !listed.insert(*number) {
            chosen
                .omissions
                .note(entry.line, "channel numbers that the list has twice are given anew");
            *number = Number::default();
        } else if number.0 > 0 && numbers.contains(number) {
            chosen
                .omissions
                .note(entry.line, "channel numbers that another line-up has are given anew");
            *number = Number::default();
        }
    }
    numbers.extend(listed);
    for it in placed.iter_mut().filter(|it| it.entry.station.number.0 == 0) {
        let old = it
            .member
            .map(|at| members[at].station.number)
            .filter(|it| it.0 > 0 && numbers.insert(*it));
        it.entry.station.number = old.unwrap_or_default();
    }
    numbers.extend(members.iter().map(|it| it.station.number));
    let highest =
        numbers.range(..Number(FREE_NUMBERS.start, None)).next_back().map_or(0, |it| it.0);
    let mut free = (highest + 1..FREE_NUMBERS.start)
        .chain(1..)
        .map(|it| Number(it, None))
        .filter(|it| numbers.insert(*it));
    for it in placed.iter_mut().filter(|it| it.entry.station.number.0 == 0) {
        it.entry.station.number = free.next().unwrap_or_default();
    }
    placed
}
