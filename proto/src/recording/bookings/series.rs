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
/// An episode that goes on after a pause of this length was split, as a film is by the news.
pub(super) const PAUSE_MS: Range<u64> = 60_000..20 * 60_000;
const PARTS: u8 = 3;
/// An episode's title that comes at one time of day this often is that of a daily programme.
const DAILY: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct Broadcast<'a> {
    pub programme: &'a Programme,
    pub episode: Option<&'a Episode>,
    /// It is the rest of an episode that was split.
    is_rest: bool,
}

/// The broadcasts of each series, in order.
#[derive(Default)]
pub(super) struct Titles<'a>(BTreeMap<String, Vec<Broadcast<'a>>>);

fn plain(title: &str) -> String {
    let title = short(title).to_lowercase();
    let rest = BEFORE.iter().find_map(|it| title.strip_prefix(it)).unwrap_or(&title);
    AFTER.iter().find_map(|it| rest.strip_suffix(it)).unwrap_or(rest).trim().into()
}

impl Broadcast<'_> {
    /// What a repeat has in common with it, and whether the guide says so by a number or a code.
    fn likeness(&self) -> Option<(u64, bool)> {
        let (episode, Programme { title, description, .. }) = (self.episode?, self.programme);
        let is_counted = episode.number.is_some() || !episode.code.is_empty();
        (is_counted || fold(&episode.title) != fold(title)).then_some(())?;
        let about = if is_counted { String::new() } else { fold(description) };
        Some((number(&(episode.key()?, fold(&episode.title), about)), is_counted))
    }
}

impl<'a> Titles<'a> {
    pub(super) fn new(guide: &'a Guide, episodes: &'a Episodes) -> Self {
        let mut all = Self::default();
        for programme in guide.programmes() {
            all.0.entry(plain(&programme.title)).or_default().push(Broadcast {
                programme,
                episode: episodes.of(programme),
                is_rest: false,
            });
        }
        all
    }

    pub(super) fn of(&self, title: &str) -> &[Broadcast<'a>] {
        self.0.get(&plain(title)).map_or(&[], Vec::as_slice)
    }

    /// Each broadcast with an odd number that its repeats share, if the guide tells episodes apart.
    pub(super) fn episodes(&self, title: &str) -> Vec<(Broadcast<'a>, Option<u64>)> {
        let all = Vec::from_iter(self.of(title).iter().map(|it| (*it, it.likeness())));
        let mut counts = BTreeMap::<_, usize>::new();
        for (it, likeness) in all.iter().filter(|(_, it)| matches!(it, Some((_, false)))) {
            *counts.entry((*likeness, it.programme.start_ms % DAY_MS)).or_default() += 1;
        }
        let daily = Vec::from_iter(
            counts.into_iter().filter(|(_, count)| *count >= DAILY).map(|((it, _), _)| it),
        );
        let mut last = (None, 0, 0);
        let keyed = |(it, likeness): (Broadcast<'a>, Option<(u64, bool)>)| {
            let goes_on = last.0 == likeness
                && PAUSE_MS.contains(&it.programme.start_ms.saturating_sub(last.1));
            let part = if goes_on { (last.2 + 1) % PARTS } else { 0 };
            last = (likeness, it.programme.end_ms, part);
            let key = likeness
                .filter(|_| !daily.contains(&likeness))
                .map(|(key, _)| number(&(key, part)) | 1);
            (Broadcast { is_rest: key.is_some() && part > 0, ..it }, key)
        };
        all.into_iter().map(keyed).collect()
    }
}

impl What {
    pub fn programme(programme: &Programme, guide: &Guide, episodes: &Episodes) -> Self {
        let titles = Titles::new(guide, episodes);
        let others = titles.of(&programme.title).iter().map(|it| it.programme.start_ms);
        let mut others = Vec::from_iter(others.filter(|it| *it != programme.start_ms));
        others.sort_by_key(|it| it.abs_diff(programme.start_ms));
        others.truncate(OTHERS);
        let episode = episodes.of(programme).and_then(Episode::key);
        Self::Programme {
            title: short(&programme.title),
            aired: programme.start_ms..programme.end_ms,
            episode,
            others,
        }
    }

    /// It begins with the episodes that are still whole in the window, or with the last `keep` of those.
    pub fn series(
        title: &str,
        keep: Option<u16>,
        (guide, episodes): (&Guide, &Episodes),
        past: Range<u64>,
    ) -> Self {
        let (mut all, mut seen) = (Titles::new(guide, episodes).episodes(title), BTreeSet::new());
        all.retain(|(Broadcast { programme: it, is_rest, .. }, key)| {
            !is_rest
                && past.start <= it.start_ms + LEAST_GAP_MS
                && it.end_ms <= past.end
                && key.is_none_or(|key| seen.insert(key))
        });
        let first = all.get(all.len().saturating_sub(keep.map_or(usize::MAX, usize::from)));
        Self::Series {
            title: short(title),
            from_ms: first.map_or(past.end, |(it, _)| it.programme.start_ms),
            keep,
        }
    }
}
