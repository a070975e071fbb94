//! Finds channels in XMLTV, and puts their programmes in order.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
};

use super::{
    choose::{Fit, Known, Wanted, choose, describe},
    walk::{Entry, Fault, walk},
};
use crate::{
    basics::{
        date::{Unread, time_ms},
        limits::TIME_MS,
        omissions::Omissions,
        xml::{decode, escape_strays},
    },
    records::{episodes::Episode, guide::Programme},
};

/// The length of a last programme that has no stop time.
const OPEN_END_MS: u64 = 3_600_000;
/// That of an entry with no length that lies within another, and so cannot last until the next.
const MARKER_MS: u64 = 60_000;
const MOST_CHANNELS: usize = 100_000;
/// Of one channel, and of all that are wanted.
const MOST_PROGRAMMES: [usize; 2] = [200_000, 1_000_000];

/// Why XMLTV gave no programmes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// It has no `<tv>` element.
    #[error(
        "it is not XMLTV, which starts with <tv>; unpack it first if it is zip, and save it as UTF-8"
    )]
    NotXmltv,
    /// It breaks off, or is not well-formed, at this line.
    #[error("it is damaged or cut short at line {0}")]
    Damaged(usize),
    /// None of its channels, or several, go by the name. Holds a list of them.
    #[error("it is not clear which of its channels is meant; choose with --id from: {0}")]
    Channel(String),
    /// The channel has no programme with a start that can be read.
    #[error("it has no programmes for that channel, with start times like 20261221201500 +0100")]
    Empty,
}

impl From<Fault> for ReadError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NotXmltv => Self::NotXmltv,
            Fault::Damaged(line) => Self::Damaged(line),
        }
    }
}

/// One channel's part of the listings.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// By their start, and the longer first. It is empty if none could be read.
    pub programmes: Vec<(Programme, Episode)>,
    /// A URL, or nothing.
    pub logo: String,
    /// What could not be read of it.
    pub omissions: Omissions,
    /// How surely it is the channel that was wanted.
    pub fit: Fit,
}

/// The programmes of the channel with this id or display name, in order. If none is given, it is
/// the only channel, or the one called `name`.
pub fn read_xmltv(bytes: &[u8], id: Option<&str>, name: &str) -> Result<Vec<Programme>, ReadError> {
    let wanted = Wanted {
        names: vec![id.unwrap_or(name).into()],
        takes_any: id.is_none(),
        ..Wanted::default()
    };
    let found = read_listings(bytes, &[wanted])?.pop().ok_or(ReadError::Empty)??;
    let programmes: Vec<_> = found.programmes.into_iter().map(|(it, _)| it).collect();
    Some(programmes).filter(|all| !all.is_empty()).ok_or(ReadError::Empty)
}

/// Reads the listings twice, however many channels are wanted.
pub fn read_listings(
    bytes: &[u8],
    wanted: &[Wanted],
) -> Result<Vec<Result<Found, ReadError>>, ReadError> {
    let text = decode(bytes);
    let text = escape_strays(&text, "<");
    // Some files list no channels, or do so after the programmes.
    let mut channels = BTreeMap::<String, Known>::new();
    walk(
        &text,
        |_| false,
        |entry| {
            if channels.len() < MOST_CHANNELS {
                let known = channels.entry(entry.channel).or_default();
                match entry.start {
                    None => (known.names, known.logo) = (entry.names, entry.episode.picture),
                    Some(_) => known.has_programmes = true,
                }
            }
        },
    )?;
    let chosen = choose(&channels, wanted);
    let ids: BTreeSet<&str> = chosen.iter().flatten().map(|(id, _)| id.as_str()).collect();
    let (mut all, mut count) = (HashMap::<String, Gathered>::new(), 0);
    walk(
        &text,
        |id| ids.contains(id),
        |entry| {
            if entry.start.is_some() && ids.contains(&*entry.channel) {
                count += 1;
                all.entry(entry.channel.clone())
                    .or_default()
                    .add(entry, count > MOST_PROGRAMMES[1]);
            }
        },
    )?;
    let found = |(chosen, wanted): (Option<(&String, Fit)>, &Wanted)| {
        let (id, fit) = chosen.ok_or_else(|| match channels.is_empty() {
            true => ReadError::Empty,
            false => ReadError::Channel(describe(&channels)),
        })?;
        let Gathered { entries, omissions } = all.get(id).cloned().unwrap_or_default();
        let logo = channels.get(id).map(|it| it.logo.clone()).unwrap_or_default();
        Ok(Found { programmes: arrange(entries, wanted.shift_ms), logo, omissions, fit })
    };
    Ok(chosen.into_iter().zip(wanted).map(found).collect())
}

#[derive(Clone, Default)]
struct Gathered {
    /// An entry with no stop ends at `u64::MAX`, and one with no length at its start.
    entries: Vec<(Programme, Episode)>,
    omissions: Omissions,
}

impl Gathered {
    fn add(&mut self, entry: Entry, is_too_many: bool) {
        let time = |text: &str| {
            time_ms(text)
                .and_then(|it| (it + 2 * 86_400_000 <= TIME_MS).then_some(it).ok_or(Unread::Form))
        };
        let mut note = |what: &str| self.omissions.note(entry.line, what);
        let start_ms = match time(entry.start.as_deref().unwrap_or_default()) {
            Ok(start_ms) => start_ms,
            Err(why) => return note(&format!("programmes are left out whose start {why}")),
        };
        if is_too_many || self.entries.len() >= MOST_PROGRAMMES[0] {
            return note("programmes are left out, as there are too many");
        }
        let end_ms = time(&entry.stop).ok().filter(|end_ms| *end_ms >= start_ms);
        if end_ms.is_none() && !entry.stop.is_empty() {
            note("programmes last until the next, as their stop is no time after their start");
        }
        if entry.names.is_empty() {
            note("programmes with no title are called \"Untitled\"");
        }
        let title = entry.names.into_iter().next().unwrap_or_else(|| "Untitled".into());
        let (end_ms, description) =
            (end_ms.unwrap_or(u64::MAX), entry.description.unwrap_or_default());
        if [&title, &description].iter().any(|it| it.contains(char::REPLACEMENT_CHARACTER)) {
            note(
                "letters are lost that are not in the encoding which the file declares; save it as UTF-8",
            );
        }
        self.entries.push((Programme { start_ms, end_ms, title, description }, entry.episode));
    }
}

/// Gives each entry an end, and cuts none short. Of those that say the same, the longest stays.
fn arrange(mut all: Vec<(Programme, Episode)>, shift_ms: i64) -> Vec<(Programme, Episode)> {
    all.sort_by_key(|(it, _)| (it.start_ms, Reverse(it.end_ms)));
    let times = Vec::from_iter(all.iter().map(|(it, _)| (it.start_ms, it.end_ms)));
    let after =
        |time_ms: u64| times.get(times.partition_point(|(start_ms, _)| *start_ms <= time_ms));
    let mut covered_ms = 0;
    for (it, _) in &mut all {
        let is_marker = it.end_ms == it.start_ms && it.start_ms < covered_ms;
        if is_marker {
            it.end_ms = it.start_ms + MARKER_MS;
        } else if it.end_ms == it.start_ms || it.end_ms == u64::MAX {
            // A next entry that leaves a hole behind it lies within this one.
            let next = after(it.start_ms);
            let resumed =
                next.and_then(|(start_ms, end_ms)| after(*start_ms).filter(|it| it.0 > *end_ms));
            it.end_ms =
                resumed.or(next).map_or(it.start_ms + OPEN_END_MS, |(start_ms, _)| *start_ms);
        }
        covered_ms = covered_ms.max(it.end_ms);
        [it.start_ms, it.end_ms] =
            [it.start_ms, it.end_ms].map(|it| it.saturating_add_signed(shift_ms));
    }
    all.sort_by_key(|(it, _)| (it.start_ms, Reverse(it.end_ms)));
    let mut seen = BTreeSet::new();
    all.retain(|(it, episode)| {
        it.start_ms < it.end_ms && seen.insert((it.start_ms, it.title.clone(), episode.label()))
    });
    all
}
