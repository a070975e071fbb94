//! What a guide says of its programmes besides their titles. It is signed apart from the guide, so
//! that a guide which was stored without it stays valid.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    guide::{Guide, Programme, REACH_MS, TITLE_CHARS},
    title::plain,
};
use crate::basics::{
    id::{self, Hash},
    limits::EPISODES_BYTES,
    signed::Record,
    text::{fold, is_picture_url, one_line},
};

pub(crate) const CATEGORIES: usize = 4;
/// What guides call an episode that they do not know yet.
const UNNAMED: [&str; 5] = ["tba", "tbc", "tbd", "to be announced", "n/a"];

/// What is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Episode {
    pub title: String,
    /// All are counted from 1. The first part of an episode has no number.
    pub season: Option<u32>,
    pub number: Option<u32>,
    pub part: Option<u32>,
    /// What its listings call this very episode, such as `EP01234567.0042`.
    pub code: String,
    pub categories: Vec<String>,
    /// A URL.
    pub picture: String,
}

impl Episode {
    fn texts(&self) -> impl Iterator<Item = &String> {
        [&self.title, &self.code].into_iter().chain(&self.categories)
    }

    /// No less than it takes when encoded.
    fn bytes(&self) -> usize {
        self.texts().map(String::len).sum::<usize>() + self.picture.len() + 48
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
            _ if !self.code.is_empty() => self.code.clone(),
            (Some(_), None) if self.title.is_empty() => return None,
            (_, None) if UNNAMED.contains(&fold(&self.title).as_str()) => return None,
            _ => fold(&self.label()),
        };
        let hash = Hash::of(format!("{name} {}", self.part.unwrap_or(1)).as_bytes());
        (!name.is_empty()).then(|| id::prefix(&hash.0) | 1)
    }
}

/// They hold only beside the guide of the same revision.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Episodes {
    pub revision: u64,
    /// By the start of the programme.
    all: BTreeMap<u64, Episode>,
}

impl Record for Episodes {
    const KIND: &'static str = "hindcast episodes";

    fn is_sound(&self) -> bool {
        let is_sound = |it: &Episode| {
            it.categories.len() <= CATEGORIES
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
        self.all.get(&programme.start_ms)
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
            let is_known = guide.at(new.start_ms).is_some_and(|it| {
                it.start_ms == new.start_ms && it.title == new.title && key(it) == new_key
            });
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
        let mut known = self.all.clone();
        known.extend(listed.iter().map(|(it, episode)| (it.start_ms, episode.clone())));
        let moved_ms = self.moved(guide, &listed, now_ms);
        let listed = listed.into_iter().map(|(it, _)| it).collect();
        let next = guide.next(listed, &moved_ms, horizon_ms, now_ms);
        let all = next.programmes().iter().filter_map(|it| known.remove_entry(&it.start_ms));
        let all = all.filter(|(_, it)| *it != Episode::default()).collect();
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
