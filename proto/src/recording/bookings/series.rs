//! Tells which programmes of a guide belong to one series, and which of those are repeats. In doubt,
//! a broadcast is a new episode: one recording too many costs less than one too few.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::notes::{LEAST_GAP_MS, OTHERS, What, number, short};
use crate::{
    basics::text::fold,
    records::{
        episodes::{Episode, Episodes},
        guide::{Guide, Programme},
    },
};

const DAY_MS: u64 = 86_400_000;
/// What guides put before or after a title, for one broadcast.
const BEFORE: [&str; 5] = ["new:", "live:", "neu:", "premiere:", "brand new:"];
const AFTER: [&str; 7] = [
    "(new)",
    "(live)",
    "(r)",
    "(repeat)",
    "(wh.)",
    "\u{1d3a}\u{1d49}\u{2b7}",
    "\u{1d38}\u{1da6}\u{1d5b}\u{1d49}",
];
/// A broadcast that goes on after a pause of this length was split, as a film is by the news.
const PAUSE_MS: Range<u64> = 60_000..20 * 60_000;
/// A film or a named episode may pause for half as long as it has run, up to this.
const LONGEST_PAUSE_MS: u64 = 45 * 60_000;
/// What comes before a pause is this long at least: of a film or a named episode, and of any other.
const PART_MS: [u64; 2] = [20 * 60_000, 45 * 60_000];
const PARTS: u8 = 3;
const FILM: [&str; 3] = ["film", "movie", "cine"];
/// An episode's title that comes at one time of day this often is that of a daily programme.
const DAILY: usize = 3;

/// An entry of the guide.
#[derive(Clone, Copy)]
struct Part<'a> {
    programme: &'a Programme,
    episode: Option<&'a Episode>,
}

/// One that was split has several parts, and takes in the pauses between them.
#[derive(Clone, Copy)]
pub(super) struct Broadcast<'a> {
    first: Part<'a>,
    last: Part<'a>,
    parts: u8,
}

/// The broadcasts of each series, in order.
#[derive(Default)]
pub(super) struct Titles<'a>(BTreeMap<String, Vec<Broadcast<'a>>>);

fn plain(title: &str) -> String {
    let title = short(title).to_lowercase();
    let rest = BEFORE.iter().find_map(|it| title.strip_prefix(it)).unwrap_or(&title);
    AFTER.iter().find_map(|it| rest.strip_suffix(it)).unwrap_or(rest).trim().into()
}

impl Part<'_> {
    /// What a repeat has in common with it, and whether the guide says so by a number or a code.
    fn likeness(&self) -> Option<(u64, bool)> {
        let (episode, Programme { title, description, .. }) = (self.episode?, self.programme);
        let is_counted = episode.number.is_some() || !episode.code.is_empty();
        (is_counted || fold(&episode.title) != fold(title)).then_some(())?;
        let about = if is_counted { String::new() } else { fold(description) };
        Some((number(&(episode.key()?, fold(&episode.title), about)), is_counted))
    }

    fn is_film(&self) -> bool {
        let mut categories = self.episode.iter().flat_map(|it| &it.categories).map(|it| fold(it));
        categories.any(|category| FILM.iter().any(|it| category.contains(it)))
    }

    fn goes_on_as(&self, next: &Self) -> bool {
        let name =
            |it: &Self| it.episode.map(|it| fold(&it.label()) + &it.code).unwrap_or_default();
        let place = |it: &Self| it.episode.and_then(|it| it.part).unwrap_or(1);
        let length_ms = self.programme.end_ms.saturating_sub(self.programme.start_ms);
        let pause_ms = next.programme.start_ms.saturating_sub(self.programme.end_ms);
        let is_known = self.is_film() && next.is_film()
            || place(self).checked_add(1) == Some(place(next))
            || self.likeness().is_some_and(|it| next.likeness() == Some(it));
        let longest_ms = if is_known { LONGEST_PAUSE_MS.min(length_ms / 2) } else { 0 };
        (PAUSE_MS.start..=PAUSE_MS.end.max(longest_ms)).contains(&pause_ms)
            && length_ms >= PART_MS[usize::from(!is_known)]
            && name(self) == name(next)
            && (is_known || self.programme.description == next.programme.description)
    }
}

impl<'a> Broadcast<'a> {
    pub(super) fn aired(&self) -> Range<u64> {
        self.first.programme.start_ms..self.last.programme.end_ms
    }

    pub(super) fn episode(&self) -> Option<&'a Episode> {
        self.first.episode
    }
}

impl<'a> Titles<'a> {
    pub(super) fn new(guide: &'a Guide, episodes: &'a Episodes) -> Self {
        let mut all = Self::default();
        for programme in guide.programmes() {
            let part = Part { programme, episode: episodes.of(programme) };
            let series = all.0.entry(plain(&programme.title)).or_default();
            match series.last_mut().filter(|it| it.parts < PARTS && it.last.goes_on_as(&part)) {
                Some(it) => (it.last, it.parts) = (part, it.parts + 1),
                None => series.push(Broadcast { first: part, last: part, parts: 1 }),
            }
        }
        all
    }

    pub(super) fn of(&self, title: &str) -> &[Broadcast<'a>] {
        self.0.get(&plain(title)).map_or(&[], Vec::as_slice)
    }

    /// Each broadcast with an odd number that its repeats share, if the guide tells episodes apart.
    pub(super) fn episodes(&self, title: &str) -> Vec<(Broadcast<'a>, Option<u64>)> {
        let all = Vec::from_iter(self.of(title).iter().map(|it| (*it, it.first.likeness())));
        let mut counts = BTreeMap::<_, usize>::new();
        for (it, likeness) in all.iter().filter(|(_, it)| matches!(it, Some((_, false)))) {
            *counts.entry((*likeness, it.aired().start % DAY_MS)).or_default() += 1;
        }
        let daily = Vec::from_iter(
            counts.into_iter().filter(|(_, count)| *count >= DAILY).map(|((it, _), _)| it),
        );
        let keyed = |(it, likeness): (Broadcast<'a>, Option<(u64, bool)>)| {
            (it, likeness.filter(|_| !daily.contains(&likeness)).map(|(key, _)| key | 1))
        };
        all.into_iter().map(keyed).collect()
    }
}

impl What {
    pub fn programme(programme: &Programme, guide: &Guide, episodes: &Episodes) -> Self {
        let titles = Titles::new(guide, episodes);
        let all = titles.of(&programme.title);
        let (aired, episode) = match all.iter().rfind(|it| it.aired().contains(&programme.start_ms))
        {
            Some(it) => (it.aired(), it.episode()),
            None => (programme.start_ms..programme.end_ms, episodes.of(programme)),
        };
        let others = all.iter().map(|it| it.aired().start);
        let mut others = Vec::from_iter(others.filter(|it| *it != aired.start));
        others.sort_by_key(|it| it.abs_diff(aired.start));
        others.truncate(OTHERS);
        let episode = episode.and_then(Episode::key);
        Self::Programme { title: short(&programme.title), aired, episode, others }
    }

    /// It begins with the episodes that are still whole in the window, or with the last `keep` of those.
    pub fn series(
        title: &str,
        keep: Option<u16>,
        (guide, episodes): (&Guide, &Episodes),
        past: Range<u64>,
    ) -> Self {
        let (mut all, mut seen) = (Titles::new(guide, episodes).episodes(title), BTreeSet::new());
        all.retain(|(it, key)| {
            past.start <= it.aired().start + LEAST_GAP_MS
                && it.aired().end <= past.end
                && key.is_none_or(|key| seen.insert(key))
        });
        let first = all.get(all.len().saturating_sub(keep.map_or(usize::MAX, usize::from)));
        Self::Series {
            title: short(title),
            from_ms: first.map_or(past.end, |(it, _)| it.aired().start),
            keep,
        }
    }
}
