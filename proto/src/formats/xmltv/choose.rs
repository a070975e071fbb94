//! Which of a guide's channels each wanted one is. In doubt it is none, as wrong programmes are worse.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::basics::text::fold;

const CHANNELS_NAMED: usize = 20;
/// Words by which a list tells streams of one channel apart, and a guide does not.
const QUALITIES: [&str; 10] =
    ["hd", "fhd", "uhd", "sd", "4k", "hevc", "h265", "576p", "720p", "1080p"];
/// What stands where a country does, and is none.
const NO_COUNTRIES: [&str; 5] = ["tv", "en", "vip", "new", "raw"];

/// A channel to look for.
#[derive(Clone, Debug, Default)]
pub struct Wanted {
    /// Its id or display name, and others to try after that.
    pub names: Vec<String>,
    /// Its group, which may begin with its country.
    pub group: String,
    /// The only channel will do, whatever it is called.
    pub takes_any: bool,
    /// So will a name that differs in its marks, or in a word such as HD.
    pub takes_similar: bool,
    /// How much later it is on than the listings say.
    pub shift_ms: i64,
}

/// How a channel was found, the surest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    #[default]
    Id,
    Name,
    Similar,
}

#[derive(Default)]
pub(super) struct Known {
    pub names: Vec<String>,
    pub logo: String,
    pub has_programmes: bool,
}

/// What stands before a folded name in `UK: One`, `|UK| One` or `[UK] One`, and the rest.
fn split_prefix(name: &str) -> (&str, &str) {
    let split = name.trim_start_matches(['|', '[', '(', ' ']).split_once([':', '|', ']', ')']);
    split.map(|(it, rest)| (it.trim(), rest)).filter(|(it, _)| it.len() <= 3).unwrap_or(("", name))
}

/// A name without its marks, a country before it, or its quality. `+` stays, as in "One +1".
fn essence(name: &str) -> String {
    let name = fold(name);
    let words = split_prefix(&name).1.split(|c: char| !c.is_alphanumeric() && c != '+');
    words.filter(|it| !QUALITIES.contains(it)).collect()
}

/// The countries that stand before some names, or end an id such as `one.uk` or `One.uk@HD`.
#[derive(Default)]
struct Countries(BTreeSet<String>);

impl Countries {
    fn of<'a>(names: impl IntoIterator<Item = &'a String>) -> Self {
        let mut all = BTreeSet::new();
        for name in names.into_iter().map(|it| fold(it)) {
            let domain = name.split('@').next().and_then(|it| it.rsplit_once('.'));
            let domain = domain
                .map(|(_, it)| it.trim_end_matches(char::is_numeric))
                .filter(|it| it.len() == 2);
            let is_country = |it: &&str| {
                it.len() > 1
                    && it.bytes().all(|it| it.is_ascii_alphabetic())
                    && !QUALITIES.contains(it)
                    && !NO_COUNTRIES.contains(it)
            };
            let marks = domain.into_iter().chain([split_prefix(&name).0]).filter(is_country);
            all.extend(marks.map(|it| it.replace("usa", "us").replace("gb", "uk")));
        }
        Self(all)
    }

    /// Codes of two letters say nothing about those of three.
    fn clash(&self, other: &Self) -> bool {
        [2, 3].into_iter().any(|length| {
            let [own, theirs] = [self, other]
                .map(|all| Vec::from_iter(all.0.iter().filter(|it| it.len() == length)));
            !own.is_empty() && !theirs.is_empty() && own.iter().all(|it| !theirs.contains(it))
        })
    }
}

impl Wanted {
    fn countries(&self) -> Countries {
        let own = Countries::of(&self.names);
        let prefix = split_prefix(&format!("{}:", self.group)).0.to_owned();
        // Three letters in that place are as often a broadcaster's.
        if own.0.is_empty() && prefix.len() == 2 {
            Countries::of([&format!("{prefix}:")])
        } else {
            own
        }
    }
}

/// The ids that go by each name: in any case, and by its essence.
struct Index<'a> {
    channels: &'a BTreeMap<String, Known>,
    by_name: [HashMap<String, Vec<&'a String>>; 2],
}

impl<'a> Index<'a> {
    const FORMS: [fn(&str) -> String; 2] = [str::to_lowercase, essence];

    fn of(channels: &'a BTreeMap<String, Known>) -> Self {
        let by_name = Self::FORMS.map(|form| {
            let mut all = HashMap::<String, Vec<&String>>::new();
            for (id, known) in channels.iter().filter(|(_, it)| it.has_programmes) {
                for name in known.names.iter().chain([id]) {
                    let ids = all.entry(form(name)).or_default();
                    ids.extend((ids.last() != Some(&id)).then_some(id));
                }
            }
            all
        });
        Self { channels, by_name }
    }

    fn countries(&self, id: &String) -> Countries {
        Countries::of(self.channels.get(id).into_iter().flat_map(|it| &it.names).chain([id]))
    }

    fn find(&self, wanted: &Wanted, countries: &Countries) -> Option<(&'a String, Fit)> {
        let exact = |name: &String| self.channels.get_key_value(name);
        let like = |form: usize, name: &str, fit: Fit| {
            let name = Some(Self::FORMS[form](name)).filter(|it| !it.is_empty())?;
            let mut ids = self.by_name[form]
                .get(&name)?
                .iter()
                .filter(|id| !self.countries(id).clash(countries));
            ids.next().filter(|_| ids.next().is_none()).map(|id| (*id, fit))
        };
        let listed = |name: &String| {
            let by_id = exact(name).filter(|(id, it)| {
                it.has_programmes
                    && (wanted.names.first() == Some(id) || !self.countries(id).clash(countries))
            });
            by_id.map(|(id, _)| (id, Fit::Id)).or_else(|| like(0, name, Fit::Name))
        };
        let names = || wanted.names.iter();
        let only =
            self.channels.keys().next().filter(|_| wanted.takes_any && self.channels.len() == 1);
        (names().find_map(listed))
            .or_else(|| {
                names().filter(|_| wanted.takes_similar).find_map(|it| like(1, it, Fit::Similar))
            })
            .or_else(|| {
                names()
                    .find_map(exact)
                    .filter(|(_, it)| !it.has_programmes)
                    .map(|(id, _)| (id, Fit::Id))
            })
            .or(only.map(|id| (id, Fit::Similar)))
    }
}

pub(super) fn choose<'a>(
    channels: &'a BTreeMap<String, Known>,
    wanted: &[Wanted],
) -> Vec<Option<(&'a String, Fit)>> {
    let (index, countries) =
        (Index::of(channels), Vec::from_iter(wanted.iter().map(|it| it.countries())));
    let found =
        Vec::from_iter(wanted.iter().zip(&countries).map(|(it, own)| (index.find(it, own), own)));
    // A channel of no known country is not that of two countries. The surer claim wins.
    let is_contested = |(id, fit): (&String, Fit), own: &Countries| {
        let is_rival = |it: (&String, Fit)| it.0 == id && it.1 <= fit && fit > Fit::Id;
        found.iter().any(|(other, theirs)| other.is_some_and(is_rival) && own.clash(theirs))
    };
    found.iter().map(|(it, own)| it.filter(|it| !is_contested(*it, own))).collect()
}

/// Some of a guide's channels, for a user to choose from.
pub(super) fn describe(channels: &BTreeMap<String, Known>) -> String {
    let describe = |(id, known): (&String, &Known)| {
        known.names.first().map_or(id.clone(), |name| format!("{id} ({name})"))
    };
    let mut list: Vec<String> = channels.iter().take(CHANNELS_NAMED).map(describe).collect();
    let more = channels.len().saturating_sub(CHANNELS_NAMED);
    list.extend((more > 0).then(|| format!("and {more} more")));
    list.join(", ")
}
