//! Decides which channel each entry of a list is, and gives new ones their names and numbers.

use std::collections::{BTreeSet, HashMap};

use super::{
    choice::{Chosen, Member},
    read::Entry,
};
use crate::{
    basics::{
        limits::{BACKUPS, NAME_CHARS},
        text::{fold, one_line},
    },
    records::{
        channel::check_name,
        lineup::{FREE_NUMBERS, Number, Station},
    },
};

const MARKS: usize = 6;
/// What lists add to the name of a channel's further entries.
const SPARE: [&str; 5] = ["backup", "bkp", "alt", "alternative", "reserve"];
/// An entry is compared with so many of its name.
const ALIKE: usize = 64;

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

/// What an entry and a member are compared by, the surest first. Providers change the tokens in URLs, and
/// pass the names of event channels round, while a guide id stays.
fn marks(station: &Station, source: Option<&str>) -> [Option<String>; MARKS] {
    let (title, id) = (station.title.to_lowercase(), &station.guide_id);
    [
        source.map(|it| format!("{title}\n{it}")),
        Some(format!("{id}\n{}", station.shift_minutes)).filter(|_| !id.is_empty()),
        Some(format!("{title}\n{id}\n{}", station.group)),
        source.map(String::from),
        source.and_then(|it| it.split(['?', '|']).next()).map(String::from),
        Some(title),
    ]
}

/// Each entry's member. A mark that several share, as "No event" is, counts only after all that tell them apart.
fn pair(own: &[[Option<String>; MARKS]], theirs: &[[Option<String>; MARKS]]) -> Vec<Option<usize>> {
    fn places(all: &[[Option<String>; MARKS]], kind: usize) -> HashMap<&str, Vec<usize>> {
        let mut places = HashMap::<&str, Vec<usize>>::new();
        for (at, marks) in all.iter().enumerate() {
            marks[kind].iter().for_each(|mark| places.entry(mark).or_default().push(at));
        }
        places
    }
    let (mut matched, mut taken) = (vec![None; own.len()], BTreeSet::new());
    // A path that several share has what tells them apart in its query.
    let rounds = (0..MARKS).map(|it| (it, false)).chain([0, 2, 3, 5, 1].map(|it| (it, true)));
    for (kind, may_share) in rounds {
        let (entries, members) = (places(own, kind), places(theirs, kind));
        for (mark, members) in &members {
            let Some(entries) =
                entries.get(mark).filter(|it| may_share || it.len() + members.len() == 2)
            else {
                continue;
            };
            for at in entries {
                matched[*at] =
                    matched[*at].or_else(|| members.iter().copied().find(|it| taken.insert(*it)));
            }
        }
    }
    matched
}

/// What the entries of one channel have in common. Within one list, only a guide id shows that two of one name are
/// the same, and not two events.
fn likeness(entry: &Entry) -> (String, i16, Option<u16>) {
    let title = fold(&entry.station.title);
    let words =
        title.split(|it: char| !it.is_alphanumeric() && it != '+').filter(|it| !it.is_empty());
    let words = Vec::from_iter(
        words.enumerate().take_while(|(at, it)| *at == 0 || !SPARE.contains(it)).map(|it| it.1),
    );
    (words.join(" "), entry.station.shift_minutes, entry.programme)
}

fn is_same(one: &Entry, other: &Entry) -> bool {
    match [one, other].map(|it| it.station.guide_id.to_lowercase()) {
        [own, theirs] if own.is_empty() || theirs.is_empty() => {
            one.list != other.list && one.spares.iter().all(|(list, _)| *list != other.list)
        }
        [own, theirs] => own == theirs,
    }
}

/// Makes the entries that are the same channel as another spares of that. One that is a member stays its own.
fn merge(all: Vec<((Entry, bool), Option<usize>)>) -> Vec<((Entry, bool), Option<usize>)> {
    let mut order = Vec::from_iter(0..all.len());
    order.sort_by_key(|at| all[*at].1.is_none());
    let (mut all, mut firsts) =
        (Vec::from_iter(all.into_iter().map(Some)), HashMap::<_, Vec<usize>>::new());
    for at in order {
        let Some(((entry, is_wanted), member)) = all[at].take() else { continue };
        let alike = firsts.entry(likeness(&entry)).or_default();
        let has_room = |it: &Entry| it.spares.len() < BACKUPS && is_same(it, &entry);
        let first = alike
            .iter()
            .take(ALIKE)
            .find(|it| all[**it].as_ref().is_some_and(|it| has_room(&it.0.0)));
        match first.filter(|_| member.is_none()).and_then(|it| all[*it].as_mut()) {
            Some(((first, _), _)) if first.source == entry.source => {}
            Some(((first, _), _)) => {
                first.spares.extend([(entry.list, entry.source)].into_iter().chain(entry.spares));
                first.spares.truncate(BACKUPS);
            }
            None => {
                alike.push(at);
                all[at] = Some(((entry, is_wanted), member));
            }
        }
    }
    all.into_iter().flatten().collect()
}

/// A name that is like a title, and is not taken. `count` says how many have been tried for that title.
fn free_name(title: &str, taken: &mut BTreeSet<String>, count: &mut usize) -> String {
    let plain = title.replace(['/', '\\'], "-");
    let name = |count: usize| {
        let suffix = if count == 1 { String::new() } else { format!(" ({count})") };
        let name = one_line(&plain, NAME_CHARS - suffix.len());
        (if check_name(&name).is_ok() { name } else { "Channel".into() }) + &suffix
    };
    (*count + 1..)
        .inspect(|it| *count = *it)
        .map(name)
        .find(|it| taken.insert(it.clone()))
        .unwrap_or_default()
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
    let matched = pair(&own, &theirs);
    names.extend(members.iter().map(|it| it.name.clone()));
    let mut tried = HashMap::<String, usize>::new();
    let stays =
        |((_, is_wanted), member): &((Entry, bool), Option<usize>)| *is_wanted || member.is_some();
    let named = |((entry, is_wanted), member): ((Entry, bool), Option<usize>)| {
        let name = member.map_or_else(
            || {
                free_name(
                    &entry.station.title,
                    &mut names,
                    tried.entry(entry.station.title.clone()).or_default(),
                )
            },
            |at| members[at].name.clone(),
        );
        Placed {
            name,
            member,
            is_idle: !is_wanted && member.is_some_and(|at| members[at].source.is_none()),
            entry,
        }
    };
    let mut placed: Vec<Placed> = merge(entries.into_iter().zip(matched).filter(stays).collect())
        .into_iter()
        .map(named)
        .collect();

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
