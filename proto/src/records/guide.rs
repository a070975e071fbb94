//! A channel's programme guide, as its source signs it.

use serde::{Deserialize, Serialize};

use super::title::plain;
use crate::basics::{
    limits::{GUIDE_BYTES, TIME_MS},
    signed::Record,
    text::one_line,
};

pub(crate) const TITLE_CHARS: usize = 200;
pub(crate) const DESCRIPTION_CHARS: usize = 1000;
/// A programme that comes this much later than it was listed is another broadcast.
pub(crate) const REACH_MS: u64 = 12 * 3_600_000;

/// One broadcast.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Programme {
    /// When it starts.
    pub start_ms: u64,
    /// When it ends.
    pub end_ms: u64,
    /// Its title, on one line.
    pub title: String,
    /// What it is about, on one line. It may be empty.
    pub description: String,
}

impl Programme {
    /// No less than it takes when encoded.
    fn bytes(&self) -> usize {
        self.title.len() + self.description.len() + 32
    }
}

/// Programmes by their start. They may overlap, as a bulletin within a film does. An empty guide takes an earlier one back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guide {
    revision: u64,
    programmes: Vec<Programme>,
}

impl Record for Guide {
    const KIND: &'static str = "hindcast guide";

    fn is_sound(&self) -> bool {
        let is_sound = |it: &Programme| {
            (it.start_ms < it.end_ms && it.end_ms <= TIME_MS)
                && it.title == one_line(&it.title, TITLE_CHARS)
                && it.description == one_line(&it.description, DESCRIPTION_CHARS)
        };
        self.programmes.iter().all(is_sound)
            && self.programmes.is_sorted_by_key(|it| it.start_ms)
            && self.programmes.iter().map(Programme::bytes).sum::<usize>() <= GUIDE_BYTES
    }
}

impl Guide {
    /// Of two guides, the one with the higher revision stands.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Its programmes, earliest first.
    pub fn programmes(&self) -> &[Programme] {
        &self.programmes
    }

    /// The next revision.
    ///
    /// Listings often start with today, so earlier programmes stay while they are in the window, but for those
    /// that start at `moved_ms`. No listings at all empty the guide. Past the size limit, descriptions go, then
    /// the far future.
    pub(crate) fn next(
        &self,
        listed: Vec<Programme>,
        moved_ms: &[u64],
        horizon_ms: u64,
        now_ms: u64,
    ) -> Self {
        let from_ms = listed.first().map_or(0, |first| first.start_ms);
        // One that is on when the listings begin stays too, unless they have it at that time.
        let is_listed = |old: &Programme| {
            let mut meanwhile = listed.iter().take_while(|it| it.start_ms < old.end_ms);
            meanwhile.any(|it| plain(&it.title) == plain(&old.title))
        };
        let stays = |it: &&Programme| {
            it.start_ms < from_ms && !is_listed(it) && !moved_ms.contains(&it.start_ms)
        };
        let earlier = Vec::from_iter(self.programmes.iter().filter(stays).cloned());
        let mut programmes: Vec<Programme> =
            earlier.into_iter().chain(listed).filter(|it| it.end_ms > horizon_ms).collect();
        let mut bytes: usize = programmes.iter().map(Programme::bytes).sum();
        for programme in programmes.iter_mut().rev() {
            if bytes > GUIDE_BYTES {
                bytes -= std::mem::take(&mut programme.description).len();
            }
        }
        while let Some(last) = programmes.pop_if(|_| bytes > GUIDE_BYTES) {
            bytes -= last.bytes();
        }
        Self { revision: now_ms.max(self.revision.saturating_add(1)), programmes }
    }

    /// The programme that is on at a time. Of several, it is the last to have begun.
    pub fn at(&self, time_ms: u64) -> Option<&Programme> {
        let begun = self.programmes.partition_point(|it| it.start_ms <= time_ms);
        self.programmes[..begun].iter().rfind(|it| time_ms < it.end_ms)
    }

    /// The programmes that start at a time, the longest first.
    pub fn starting(&self, time_ms: u64) -> impl Iterator<Item = &Programme> {
        let later = &self.programmes[self.programmes.partition_point(|it| it.start_ms < time_ms)..];
        later.iter().take_while(move |it| it.start_ms == time_ms)
    }

    /// The latest programme of a title that has started, or else the next one to come. Case does
    /// not count, and part of a title is enough where it fits no other.
    pub fn find(&self, title: &str, now_ms: u64) -> Option<&Programme> {
        let wanted = one_line(title, TITLE_CHARS).to_lowercase();
        let titled = |fits: &dyn Fn(String) -> bool| -> Vec<&Programme> {
            self.programmes.iter().filter(|it| fits(it.title.to_lowercase())).collect()
        };
        let mut found = titled(&|title| title == wanted);
        if found.is_empty() {
            found = titled(&|title| title.contains(&wanted));
            found.windows(2).all(|pair| pair[0].title == pair[1].title).then_some(())?;
        }
        found.iter().rfind(|it| it.start_ms <= now_ms).or(found.first()).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2026-12-21T19:00:00Z.
    const SEVEN: u64 = 1_797_879_600_000;

    fn programme(minutes: std::ops::Range<u64>, title: &str) -> Programme {
        let [start_ms, end_ms] = [minutes.start, minutes.end].map(|minute| SEVEN + minute * 60_000);
        Programme { start_ms, end_ms, title: title.into(), description: String::new() }
    }

    fn expected() -> Vec<Programme> {
        vec![
            programme(0..30, "Cartoons"),
            programme(30..90, "Evening News"),
            programme(90..120, "Late"),
        ]
    }

    #[test]
    fn a_revision_keeps_the_past_that_is_in_the_window_and_stays_within_the_limit() {
        let first = Guide::default().next(expected(), &[], 0, 5);
        assert!(first.is_sound() && first.next(expected(), &[], 0, 6).programmes == expected());
        let second = first.next(vec![programme(80..95, "Flash")], &[], SEVEN + 31 * 60_000, 1);
        assert_eq!(
            second.programmes,
            [programme(30..90, "Evening News"), programme(80..95, "Flash")]
        );
        assert!(second.revision > first.revision);

        let wordy =
            |at| Programme { description: "a".repeat(900), ..programme(at..at + 1, "Title") };
        let bounded = first.next((0..5000).map(wordy).collect(), &[], 0, 9);
        assert!(bounded.is_sound() && bounded.programmes.len() == 5000);
        assert!(!Guide { revision: 1, programmes: vec![programme(0..1, "\u{1b}[2J")] }.is_sound());
    }

    #[test]
    fn a_title_means_its_latest_broadcast() {
        let titles = ["News", "Evening News", "News", "Film", "News"];
        let programmes =
            (0..).zip(titles).map(|(at, title)| programme(at..at + 1, title)).collect();
        let guide = Guide { revision: 1, programmes };
        let minute =
            |title| guide.find(title, SEVEN + 150_000).map(|it| (it.start_ms - SEVEN) / 60_000);
        assert_eq!(
            ["news", "evening", "Film", "ew", "Quiz"].map(minute),
            [Some(2), Some(1), Some(3), None, None]
        );
        assert_eq!(guide.at(SEVEN + 60_000).unwrap().title, "Evening News");
    }
}
