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
}

impl What {
    /// Whether two are the same series, whatever marks their titles have.
    pub fn is_series_of(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Series { title, .. }, Self::Series { title: theirs, .. }) if plain(title) == plain(theirs))
    }

    pub fn programme(programme: &Programme, guide: &Guide, episodes: &Episodes) -> Self {
        let titles = Titles::new(guide, episodes);
        let all = titles.of(&programme.title);
        let is_around = |it: &&Broadcast<'_>| {
            it.aired().start <= programme.start_ms && programme.end_ms <= it.aired().end
        };
        let (aired, episode) = match all.iter().rfind(is_around) {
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
        let (mut all, mut seen) =
            (Titles::new(guide, episodes).of(title).to_vec(), BTreeSet::new());
        all.retain(|it| {
            past.start <= it.aired().start + LEAST_GAP_MS
                && it.aired().end <= past.end
                && it.identity().is_none_or(|it| seen.insert(it.key) || !it.is_skippable)
        });
        let first = all.get(all.len().saturating_sub(keep.map_or(usize::MAX, usize::from)));
        Self::Series {
            title: short(title),
            from_ms: first.map_or(past.end, |it| it.aired().start),
            keep,
        }
    }
}
