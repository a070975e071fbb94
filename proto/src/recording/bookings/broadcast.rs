//! Joins the entries of a guide that are one broadcast, such as a film that the news interrupts. In
//! doubt they are joined: a recording that is too long costs less than half of one.

use std::ops::Range;

use crate::basics::codec::digest;
use crate::{
    basics::text::fold,
    records::{
        episodes::Episode,
        guide::Programme,
        title::{GOES_ON, says_new},
    },
};

const MINUTE_MS: u64 = 60_000;
/// A film that is shorter than this is not all of one.
const FEATURE_MS: u64 = 80 * MINUTE_MS;
const PARTS: usize = 3;
/// A number from here on may be a year.
const YEARS: u32 = 1900;
const FILM: [&str; 3] = ["film", "movie", "cine"];
const NEWS: [&str; 5] = ["news", "nachrichten", "nieuws", "noticias", "actualite"];
/// What stands beside the number of a part.
const PART: [&str; 8] = ["part", "pt", "teil", "partie", "parte", "deel", "del", "osa"];
const NUMBERS: [&[&str]; PARTS] = [
    &["1", "i", "one", "1st", "first", "1re", "1ere", "1a", "erster"],
    &["2", "ii", "two", "2nd", "second", "2e", "2eme", "2a", "zweiter"],
    &["3", "iii", "three", "3rd", "third", "3e", "3eme", "3a", "dritter"],
];

/// An entry of the guide.
#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub programme: &'a Programme,
    pub episode: Option<&'a Episode>,
}

/// Which episode a broadcast is of.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub key: u64,
    /// The evidence is sure, and the guide does not mark it as new. Otherwise it is recorded in any case.
    pub is_skippable: bool,
}

/// One that was split has several parts, and takes in the pauses between them.
#[derive(Clone, Copy)]
pub(super) struct Broadcast<'a> {
    first: Part<'a>,
    last: Part<'a>,
}

/// The words of an episode's title, and the number of the part if the title ends in one: `Part 2`,
/// `2nd part`, `(2)`, `2/2` or `Continued`. `Episode 2` and `2/6` count episodes, not parts.
fn split_title(title: &str) -> (Vec<String>, Option<u32>) {
    let title = fold(title).replace('/', " of ");
    let words = Vec::from_iter(title.split(|it: char| !it.is_alphanumeric()));
    let words = Vec::from_iter(words.into_iter().filter(|it| !it.is_empty()));
    let place = |word: &str| (1..).zip(NUMBERS).find(|(_, it)| it.contains(&word)).map(|it| it.0);
    let (rest, word, is_marked) = match &words[..] {
        [rest @ .., word, "of" | "von", all] if place(all).is_some() => (rest, *word, true),
        [rest @ .., word, mark] if PART.contains(mark) => (rest, *word, true),
        [rest @ .., word] if GOES_ON.contains(word) => (rest, "2", true),
        [rest @ .., word] => (rest, *word, title.ends_with(&format!("({word})"))),
        [] => return (Vec::new(), None),
    };
    let (name, place) = match (rest, place(word)) {
        ([name @ .., mark], place @ Some(_)) if PART.contains(mark) => (name, place),
        (name, place @ Some(_)) if is_marked => (name, place),
        _ => (&words[..], None),
    };
    (name.iter().map(|it| it.to_string()).collect(), place)
}

impl Part<'_> {
    fn length_ms(&self) -> u64 {
        self.programme.end_ms.saturating_sub(self.programme.start_ms)
    }

    /// What every broadcast of its episode has in common with it.
    fn likeness(&self) -> Option<u64> {
        let episode = self
            .episode
            .filter(|it| it.number.is_some() || it.own_code().is_some() || self.is_named())?;
        let about =
            if self.is_identified() { String::new() } else { fold(&self.programme.description) };
        Some(digest(&(episode.key()?, fold(&episode.title), about)))
    }

    fn is_named(&self) -> bool {
        self.episode
            .is_some_and(|it| it.is_named() && fold(&it.title) != fold(&self.programme.title))
    }

    /// Whether a season and a number count episodes. Guides put years and days there too.
    fn is_counted(&self) -> bool {
        self.episode.is_some_and(|it| {
            it.season.zip(it.number).is_some_and(|(season, number)| season.max(number) < YEARS)
        })
    }

    /// Whether the guide says which episode it is, whatever the description.
    fn is_identified(&self) -> bool {
        self.episode.is_some_and(|it| it.own_code().is_some())
            || self.is_counted() && self.is_named()
    }

    /// Whether it is surely a repeat of any earlier broadcast with its likeness.
    fn is_skippable(&self) -> bool {
        let Some(Episode { marks, .. }) = self.episode else { return false };
        let is_marked_old = marks.shown_before.is_some() && !self.programme.description.is_empty();
        let is_sure = (self.is_identified() || self.is_counted()) && !self.is_among(&NEWS);
        (is_sure || is_marked_old)
            && !marks.is_new
            && !marks.is_premiere
            && !says_new(&self.programme.title)
    }

    fn is_among(&self, kinds: &[&str]) -> bool {
        let mut categories = self.episode.iter().flat_map(|it| &it.categories).map(|it| fold(it));
        categories.any(|category| kinds.iter().any(|it| category.contains(it)))
    }

    /// What all parts of its episode are called, and which part it is.
    fn name(&self) -> (String, u32) {
        let Some(episode) = self.episode else { return (String::new(), 1) };
        let (words, place) = split_title(&episode.title);
        let name = episode.numbers() + &words.join(" ") + episode.own_code().unwrap_or_default();
        (name, episode.part.or(place).unwrap_or(1))
    }

    fn is_next_part(&self, next: &Self) -> bool {
        self.name().1.checked_add(1) == Some(next.name().1)
    }

    /// Whether the guide says that the two belong together, by more than their titles. It often
    /// describes only the first.
    fn is_one_with(&self, next: &Self) -> bool {
        let is_like = |own| next.episode.is_none() || next.likeness() == Some(own);
        self.is_among(&FILM) && (next.is_among(&FILM) || next.episode.is_none())
            || self.is_next_part(next)
            || self.likeness().is_some_and(is_like) && !self.is_among(&NEWS)
    }

    fn goes_on_as(&self, next: &Self) -> bool {
        let pause_ms = next.programme.start_ms.saturating_sub(self.programme.end_ms);
        if !(MINUTE_MS..=60 * MINUTE_MS).contains(&pause_ms) {
            return false;
        }
        let (about, next_about) = (&self.programme.description, &next.programme.description);
        let length_ms = self.length_ms();
        let may_be_repeat = length_ms.abs_diff(next.length_ms()) < length_ms / 10
            && !self.is_next_part(next)
            && (length_ms >= FEATURE_MS || !self.is_among(&FILM));
        let is_short_pause = pause_ms <= 20 * MINUTE_MS;
        let fits = match (self.is_one_with(next), may_be_repeat) {
            (true, false) => length_ms >= 10 * MINUTE_MS,
            (true, true) => {
                length_ms >= 20 * MINUTE_MS && (is_short_pause || pause_ms <= length_ms / 2)
            }
            (false, _) => {
                length_ms >= 45 * MINUTE_MS
                    && is_short_pause
                    && (about == next_about || next_about.is_empty())
                    && !self.is_among(&NEWS)
            }
        };
        fits && [String::new(), self.name().0].contains(&next.name().0)
    }
}

impl<'a> Broadcast<'a> {
    /// The broadcasts among the entries of one title, which are in order.
    pub(super) fn join(parts: &[Part<'a>]) -> Vec<Self> {
        // Three of one length in a row, which only their title ties, are editions of a programme.
        let are_editions = |run: &[Part<'_>]| {
            let is_edition = |one: &Part<'_>, next: &Part<'_>| {
                one.length_ms() == next.length_ms() && !one.is_one_with(next)
            };
            run.chunk_by(is_edition).any(|it| it.len() >= PARTS)
        };
        let runs = parts.chunk_by(Part::goes_on_as);
        let all = runs.flat_map(|run| run.chunks(if are_editions(run) { 1 } else { PARTS }));
        all.filter_map(|it| Some(Self { first: *it.first()?, last: *it.last()? })).collect()
    }

    pub(super) fn aired(&self) -> Range<u64> {
        self.first.programme.start_ms..self.last.programme.end_ms
    }

    pub(super) fn episode(&self) -> Option<&'a Episode> {
        self.first.episode
    }

    /// Its episode's numbers and title, unless that is only the number of its first part.
    pub(super) fn label(&self) -> String {
        let is_split = self.first.programme != self.last.programme;
        let label = |it: &Episode| match is_split && split_title(&it.title).0.is_empty() {
            true => it.numbers(),
            false => it.label(),
        };
        self.episode().map(label).unwrap_or_default()
    }

    /// As for a part, and odd. A repeat of the first part with a new one after it is no repeat.
    pub(super) fn identity(&self) -> Option<Identity> {
        let (first, last) = (self.first.likeness()?, self.last.likeness());
        let key = if last == Some(first) { first } else { digest(&(first, last)) };
        let is_skippable =
            self.first.is_skippable() && (last.is_none() || self.last.is_skippable());
        Some(Identity { key: key | 1, is_skippable })
    }
}
