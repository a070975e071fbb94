//! Tells which programmes of a guide belong to one series, and which of those are repeats. In doubt,
//! a broadcast is a new episode: one recording too many costs less than one too few.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::{
    broadcast::{Broadcast, Part},
    notes::{LEAST_GAP_MS, OTHERS, What, short},
};
use crate::records::{
    episodes::{Episode, Episodes},
    guide::{Guide, Programme},
    title::plain,
};

const DAY_MS: u64 = 86_400_000;
/// An episode's title that comes at one time of day this often is that of a daily programme. For the
/// news, any time of day counts.
const DAILY: usize = 3;

/// The broadcasts of each series, in order.
pub(super) struct Titles<'a>(BTreeMap<String, Vec<Broadcast<'a>>>);

impl<'a> Titles<'a> {
    pub(super) fn new(guide: &'a Guide, episodes: &'a Episodes) -> Self {
        let mut all = BTreeMap::<String, Vec<Part<'a>>>::new();
        for programme in guide.programmes() {
            let part = Part { programme, episode: episodes.of(programme) };
            all.entry(plain(&short(&programme.title))).or_default().push(part);
        }
        Self(all.into_iter().map(|(title, parts)| (title, Broadcast::join(&parts))).collect())
    }

    pub(super) fn of(&self, title: &str) -> &[Broadcast<'a>] {
        self.0.get(&plain(&short(title))).map_or(&[], Vec::as_slice)
    }

    /// Each broadcast with an odd number that its repeats share, if the guide tells episodes apart.
    pub(super) fn episodes(&self, title: &str) -> Vec<(Broadcast<'a>, Option<u64>)> {
        let all = Vec::from_iter(self.of(title).iter().map(|it| (*it, it.likeness())));
        let mut counts = BTreeMap::<_, usize>::new();
        for (it, likeness) in all.iter().filter(|(_, it)| matches!(it, Some((_, false)))) {
            let time_ms = if it.is_news() { 0 } else { it.aired().start % DAY_MS };
            *counts.entry((*likeness, time_ms)).or_default() += 1;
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
