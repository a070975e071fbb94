//! Finds channels in XMLTV, and puts their programmes in order.

use std::collections::{BTreeMap, HashMap};

use super::walk::{Entry, Fault, walk};
use crate::{
    basics::{date::listed_ms, limits::TIME_MS, omissions::Omissions, text::fold, xml::decode},
    records::{episodes::Episode, guide::Programme},
};

/// The length of a last programme that has no stop time.
const OPEN_END_MS: u64 = 3_600_000;
const MOST_CHANNELS: usize = 100_000;
/// Of one channel, and of all that are wanted.
const MOST_PROGRAMMES: [usize; 2] = [200_000, 1_000_000];
const CHANNELS_NAMED: usize = 20;
const FORMS: &str = "like 20261221201500 +0100 or 2026-12-21T20:15:00Z";
/// Words by which a list tells streams of one channel apart, and a guide does not.
const QUALITIES: [&str; 10] =
    ["hd", "fhd", "uhd", "sd", "4k", "hevc", "h265", "576p", "720p", "1080p"];

/// Why XMLTV gave no programmes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// It has no `<tv>` element.
    #[error("it is not XMLTV, which starts with <tv>; unpack it first if it is xz or zip")]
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

/// A channel to look for.
#[derive(Clone, Debug, Default)]
pub struct Wanted {
    /// Its id or display name, and others to try after that.
    pub names: Vec<String>,
    /// The only channel will do, whatever it is called.
    pub takes_any: bool,
    /// So will a name that differs in its marks, or in a word such as HD.
    pub takes_similar: bool,
    /// How much later it is on than the listings say.
    pub shift_ms: i64,
}

/// One channel's part of the listings.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// In order, and none overlapping. It is empty if none could be read.
    pub programmes: Vec<(Programme, Episode)>,
    /// A URL, or nothing.
    pub logo: String,
    /// What could not be read of it.
    pub omissions: Omissions,
}

#[derive(Default)]
struct Known {
    names: Vec<String>,
    logo: String,
    has_programmes: bool,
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
    let text = super::walk::escape_strays(&text);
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
    let index = Index::of(&channels);
    let chosen: Vec<_> = wanted.iter().map(|it| index.choose(it)).collect();
    let ids: std::collections::BTreeSet<&str> = chosen.iter().flatten().copied().collect();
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
    let found = |(id, wanted): (Result<&str, ReadError>, &Wanted)| {
        let id = id?;
        let Gathered { programmes, omissions } = all.get(id).cloned().unwrap_or_default();
        let logo = channels.get(id).map(|it| it.logo.clone()).unwrap_or_default();
        let mut found = Found { programmes: programmes.into_values().collect(), logo, omissions };
        found.tidy(wanted.shift_ms);
        Ok(found)
    };
    Ok(chosen.into_iter().zip(wanted).map(found).collect())
}

#[derive(Clone, Default)]
struct Gathered {
    programmes: BTreeMap<u64, (Programme, Episode)>,
    omissions: Omissions,
}

impl Gathered {
    fn add(&mut self, entry: Entry, is_too_many: bool) {
        let time = |text: &str| listed_ms(text).filter(|it| it + 2 * 86_400_000 <= TIME_MS);
        let mut note = |what: &str| self.omissions.note(entry.line, what);
        let Some(start_ms) = entry.start.as_deref().and_then(time) else {
            return note(&format!("programmes are left out whose start or zone is not {FORMS}"));
        };
        if is_too_many || self.programmes.len() >= MOST_PROGRAMMES[0] {
            return note("programmes are left out, as there are too many");
        }
        let end_ms = time(&entry.stop).filter(|end_ms| *end_ms > start_ms);
        if end_ms.is_none() && !entry.stop.is_empty() {
            note("programmes last until the next, as their stop is no time after their start");
        }
        if self.programmes.contains_key(&start_ms) {
            return note("programmes are left out that start together with another");
        }
        if entry.names.is_empty() {
            note("programmes with no title are called \"Untitled\"");
        }
        let title = entry.names.into_iter().next().unwrap_or_else(|| "Untitled".into());
        let (end_ms, description) =
            (end_ms.unwrap_or(u64::MAX), entry.description.unwrap_or_default());
        self.programmes
            .insert(start_ms, (Programme { start_ms, end_ms, title, description }, entry.episode));
    }
}

impl Found {
    fn tidy(&mut self, shift_ms: i64) {
        let mut next_ms = None;
        for (it, _) in self.programmes.iter_mut().rev() {
            let open_end_ms =
                if it.end_ms == u64::MAX { it.start_ms + OPEN_END_MS } else { it.end_ms };
            it.end_ms = it.end_ms.min(next_ms.replace(it.start_ms).unwrap_or(open_end_ms));
            [it.start_ms, it.end_ms] =
                [it.start_ms, it.end_ms].map(|it| it.saturating_add_signed(shift_ms));
        }
        self.programmes.retain(|(it, _)| it.start_ms < it.end_ms);
    }
}

/// A name without its marks, a country before it, or its quality. `+` stays, as in "One +1".
fn essence(name: &str) -> String {
    let name = fold(name);
    let name = name
        .split_once([':', '|'])
        .filter(|(country, _)| country.trim().len() <= 3)
        .map_or(&*name, |it| it.1);
    let words = name.split(|c: char| !c.is_alphanumeric() && c != '+');
    words.filter(|it| !QUALITIES.contains(it)).collect()
}

/// The ids that go by each name: in any case, and by its essence.
struct Index<'a> {
    channels: &'a BTreeMap<String, Known>,
    by_name: [HashMap<String, Vec<&'a str>>; 2],
}

impl<'a> Index<'a> {
    const FORMS: [fn(&str) -> String; 2] = [str::to_lowercase, essence];

    fn of(channels: &'a BTreeMap<String, Known>) -> Self {
        let by_name = Self::FORMS.map(|form| {
            let mut all = HashMap::<String, Vec<&str>>::new();
            for (id, known) in channels.iter().filter(|(_, it)| it.has_programmes) {
                for name in known.names.iter().chain([id]) {
                    let ids = all.entry(form(name)).or_default();
                    ids.extend((ids.last() != Some(&&**id)).then_some(&**id));
                }
            }
            all
        });
        Self { channels, by_name }
    }

    fn choose(&self, wanted: &Wanted) -> Result<&'a str, ReadError> {
        let exact = |name: &str| {
            self.channels.get_key_value(name).map(|(id, it)| (&**id, it.has_programmes))
        };
        let like = |form: usize, name: &str| match self.by_name[form]
            .get(&Self::FORMS[form](name))
            .map(Vec::as_slice)
        {
            Some([id]) if !Self::FORMS[form](name).is_empty() => Some(*id),
            _ => None,
        };
        let names = || wanted.names.iter();
        let chosen = (names().find_map(|name| {
            exact(name).filter(|it| it.1).map(|it| it.0).or_else(|| like(0, name))
        }))
        .or_else(|| names().filter(|_| wanted.takes_similar).find_map(|name| like(1, name)))
        .or_else(|| names().find_map(|name| exact(name)).map(|it| it.0));
        let only =
            self.channels.keys().next().filter(|_| wanted.takes_any && self.channels.len() == 1);
        chosen.or(only.map(String::as_str)).ok_or_else(|| {
            let describe = |(id, known): (&String, &Known)| {
                known.names.first().map_or(id.clone(), |name| format!("{id} ({name})"))
            };
            let mut list: Vec<String> =
                self.channels.iter().take(CHANNELS_NAMED).map(describe).collect();
            let more = self.channels.len().saturating_sub(CHANNELS_NAMED);
            list.extend((more > 0).then(|| format!("and {more} more")));
            if list.is_empty() { ReadError::Empty } else { ReadError::Channel(list.join(", ")) }
        })
    }
}
