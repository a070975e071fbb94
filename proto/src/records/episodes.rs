//! What a guide says of its programmes besides their titles. It is signed apart from the guide, so
//! that a guide which was stored without it stays valid.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{
    guide::{Guide, Programme, REACH_MS, TITLE_CHARS},
    title::plain,
};
use crate::basics::{
    codec,
    id::{self, Hash},
    limits::EPISODES_BYTES,
    signed::Record,
    text::{fold, is_picture_url, one_line},
};

pub(crate) const CATEGORIES: usize = 4;
pub(crate) const RATINGS: usize = 4;
/// Set in the encoding of a revision if the episodes' marks follow. Those of format 2 have none.
const MARKED: u64 = 1 << 63;
/// What guides call an episode that they do not know yet.
const UNNAMED: [&str; 5] = ["tba", "tbc", "tbd", "to be announced", "n/a"];

/// What a guide says of one broadcast, and of who it is for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub is_new: bool,
    pub is_premiere: bool,
    /// It was on before, at a time that may be empty.
    pub shown_before: Option<String>,
    /// Guides put the day of the broadcast here too, or that of the series' first.
    pub first_aired: String,
    /// The year in which it was made.
    pub year: Option<u16>,
    /// Each system, and its value.
    pub ratings: Vec<[String; 2]>,
    pub stars: String,
}

/// What is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Episode {
    pub title: String,
    /// All are counted from 1, and season 0 has the specials. The first part of an episode has no number.
    pub season: Option<u32>,
    pub number: Option<u32>,
    pub part: Option<u32>,
    /// What its listings call it. See `programme_code`.
    pub code: String,
    pub categories: Vec<String>,
    /// A URL.
    pub picture: String,
    #[serde(skip)]
    pub marks: Marks,
}

impl Episode {
    fn texts(&self) -> impl Iterator<Item = &String> {
        let Marks { shown_before, first_aired, ratings, stars, .. } = &self.marks;
        let own = [&self.title, &self.code, first_aired, stars].into_iter().chain(&self.categories);
        own.chain(shown_before).chain(ratings.iter().flatten())
    }

    /// No less than it takes when encoded.
    fn bytes(&self) -> usize {
        self.texts().map(String::len).sum::<usize>()
            + self.picture.len()
            + 52
            + 8 * self.marks.ratings.len()
    }

    /// Its code, if that is one like `EP01234567.0042`. Format 2 has dates in that place too.
    pub(crate) fn programme_code(&self) -> Option<&str> {
        let is_code = ["EP", "MV", "SH", "SP"].iter().any(|it| self.code.starts_with(it));
        is_code.then_some(&self.code)
    }

    /// The same if it names this very episode or film. `SH`, and an `EP` that ends in 0000, name a series.
    pub(crate) fn own_code(&self) -> Option<&str> {
        let is_own = |code: &&str| {
            code.starts_with("MV") || code.starts_with("EP") && !code.ends_with("0000")
        };
        self.programme_code().filter(is_own)
    }

    /// Whether its title is more than a stand-in.
    pub(crate) fn is_named(&self) -> bool {
        !self.title.is_empty() && !UNNAMED.contains(&fold(&self.title).as_str())
    }

    /// `S02E05`, or as much of that as is known.
    pub fn numbers(&self) -> String {
        let part = |letter, number: Option<u32>| number.map(|it| format!("{letter}{it:02}"));
        [part('S', self.season), part('E', self.number)].into_iter().flatten().collect()
    }

    /// Its numbers and its title.
    pub fn label(&self) -> String {
        format!("{} {}", self.numbers(), self.title).trim().into()
    }

    /// The same for each broadcast of one episode, and odd. There is none if the guide does not tell
    /// episodes apart: a description may be that of the whole series.
    pub(crate) fn key(&self) -> Option<u64> {
        let name = match (self.season, self.number) {
            (Some(_), Some(_)) => self.numbers(),
            _ if let Some(code) = self.own_code() => code.into(),
            (_, None) if !self.is_named() => return None,
            _ => fold(&self.label()),
        };
        let hash = Hash::of(format!("{name} {}", self.part.unwrap_or(1)).as_bytes());
        (!name.is_empty()).then(|| id::prefix(&hash.0) | 1)
    }
}

/// They hold only beside the guide of the same revision.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Episodes {
    pub revision: u64,
    /// By the start of the programme, or by its [`spare_key`] where several start together.
    all: BTreeMap<u64, Episode>,
}

/// No time is as high as this.
fn spare_key(it: &Programme) -> u64 {
    id::prefix(&Hash::of(&codec::encode(&(it.start_ms, it.end_ms, &it.title))).0) | 1 << 63
}

impl Serialize for Episodes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let marks = Vec::from_iter(self.all.values().map(|it| &it.marks));
        match marks.iter().all(|it| **it == Marks::default()) {
            true => (self.revision, &self.all).serialize(serializer),
            false => (self.revision | MARKED, &self.all, marks).serialize(serializer),
        }
    }
}

struct Fields;

impl<'de> de::Visitor<'de> for Fields {
    type Value = Episodes;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("episodes")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut fields: A) -> Result<Episodes, A::Error> {
        let (revision, mut all): (u64, BTreeMap<u64, Episode>) =
            fields.next_element()?.ok_or_else(|| de::Error::invalid_length(0, &self))?;
        if revision & MARKED != 0 {
            let marks: Vec<Marks> = fields.next_element()?.unwrap_or_default();
            all.values_mut().zip(marks).for_each(|(episode, marks)| episode.marks = marks);
        }
        Ok(Episodes { revision: revision & !MARKED, all })
    }
}

impl<'de> Deserialize<'de> for Episodes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, Fields)
    }
}

impl Record for Episodes {
    const KIND: &'static str = "hindcast episodes";

    fn is_sound(&self) -> bool {
        let is_sound = |it: &Episode| {
            it.categories.len() <= CATEGORIES
                && it.marks.ratings.len() <= RATINGS
                && is_picture_url(&it.picture)
                && it.texts().all(|text| *text == one_line(text, TITLE_CHARS))
        };
        self.all.values().all(is_sound) && self.bytes() <= EPISODES_BYTES
    }
}

impl Episodes {
    fn bytes(&self) -> usize {
        self.all.values().map(Episode::bytes).sum()
    }

    pub fn of(&self, programme: &Programme) -> Option<&Episode> {
        self.all.get(&programme.start_ms).or_else(|| self.all.get(&spare_key(programme)))
    }

    /// The starts of the old entries of programmes that the listings have put off. Such an entry
    /// would stay where it lies before the first listed one. Listings that run round the clock begin
    /// late only when they are those of the next day, which move nothing.
    fn moved(&self, guide: &Guide, listed: &[(Programme, Episode)], now_ms: u64) -> Vec<u64> {
        let from_ms = listed.first().map_or(0, |(it, _)| it.start_ms);
        let early = listed.iter().take_while(|(it, _)| it.start_ms < from_ms + REACH_MS);
        let filled_ms: u64 = early.map(|(it, _)| it.end_ms.saturating_sub(it.start_ms)).sum();
        if filled_ms >= REACH_MS / 2 {
            return Vec::new();
        }
        let key = |it: &Programme| self.of(it).and_then(Episode::key);
        // What the guide does not have yet, each with its plain title and its episode.
        let added = Vec::from_iter(listed.iter().filter_map(|(new, episode)| {
            let new_key = episode.key();
            let is_known =
                guide.starting(new.start_ms).any(|it| it.title == new.title && key(it) == new_key);
            (!is_known).then(|| (new, plain(&new.title), new_key))
        }));
        let is_moved = |old: &&Programme| {
            let (title, old_key) = (plain(&old.title), key(old));
            added.iter().filter(|(_, it, _)| *it == title).any(|(new, _, new_key)| {
                let is_same_episode = old_key.zip(*new_key).map(|(old, new)| old == new);
                let may_be_it = is_same_episode.is_none()
                    || !old.description.is_empty() && old.description == new.description;
                is_same_episode == Some(true) || may_be_it && new.start_ms < old.start_ms + REACH_MS
            })
        };
        let to_come = |it: &&Programme| (now_ms + 1..=from_ms).contains(&it.end_ms);
        guide.programmes().iter().filter(to_come).filter(is_moved).map(|it| it.start_ms).collect()
    }

    /// The next revisions of a guide and of these, or `None` if nothing changes. Past the size limit,
    /// pictures go, and then the oldest episodes.
    pub fn revised(
        &self,
        guide: &Guide,
        listed: Vec<(Programme, Episode)>,
        [horizon_ms, now_ms]: [u64; 2],
    ) -> Option<(Guide, Self)> {
        let old =
            guide.programmes().iter().filter_map(|it| Some((spare_key(it), self.of(it)?.clone())));
        let new = listed.iter().map(|(it, episode)| (spare_key(it), episode.clone()));
        let mut known = BTreeMap::from_iter(old.chain(new));
        let moved_ms = self.moved(guide, &listed, now_ms);
        let listed = listed.into_iter().map(|(it, _)| it).collect();
        let next = guide.next(listed, &moved_ms, horizon_ms, now_ms);
        let keyed = |it: &Programme| {
            let episode = known.remove(&spare_key(it)).filter(|it| *it != Episode::default())?;
            let is_alone = next.starting(it.start_ms).nth(1).is_none();
            Some((if is_alone { it.start_ms } else { spare_key(it) }, episode))
        };
        let all = next.programmes().iter().filter_map(keyed).collect();
        let mut episodes = Self { revision: next.revision(), all };
        let mut bytes = episodes.bytes();
        for episode in episodes.all.values_mut() {
            if bytes > EPISODES_BYTES {
                bytes -= std::mem::take(&mut episode.picture).len();
            }
        }
        while bytes > EPISODES_BYTES {
            bytes -= episodes.all.pop_first()?.1.bytes();
        }
        (next.programmes() != guide.programmes() || episodes.all != self.all)
            .then_some((next, episodes))
    }
}
