//! What one holder is asked of its pages, and how the answers of several are put together.

use serde::{Deserialize, Serialize};

use super::{
    Page,
    events::Event,
    loudness::Levels,
    query::Query,
    transcript::{Line, Track},
};
use crate::{
    basics::{
        id::ChannelId,
        limits::{HITS, TIME_MS},
        spans::{self, Span},
        text::one_line,
    },
    media::text::Splice,
};

/// Of events and cues in one answer. Its holder is asked again for the rest.
const MOST: usize = 10_000;
const TEXT_BYTES: usize = 2 << 20;
const HIT_CHARS: usize = 400;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    /// So many of the newest places that have this.
    Hits(Query, u16),
    Lines,
    /// Breaks and imports.
    Marks,
    Faults,
    Levels,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inquiry {
    pub topic: Topic,
    pub span: Span,
    /// The slices that are still open, as a set of times, and the items of such recordings.
    pub slices: Vec<Span>,
    pub recordings: Vec<ChannelId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hit {
    pub time_ms: u64,
    pub text: String,
    pub track: u8,
    pub language: Option<[u8; 3]>,
    /// The item of its recording, and how far into that it is.
    pub recording: Option<(ChannelId, u64)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    /// What it speaks for.
    pub slices: Vec<Span>,
    pub recordings: Vec<ChannelId>,
    /// The newest first.
    pub hits: Vec<Hit>,
    pub tracks: Vec<Track>,
    pub splices: Vec<Splice>,
    pub events: Vec<Event>,
    pub levels: Levels,
}

impl Topic {
    /// Whether it is answered from the pages of the signal, and not from those of the text.
    pub fn is_of_signal(&self) -> bool {
        matches!(self, Self::Faults | Self::Levels)
    }
}

impl Inquiry {
    /// Whether one from a peer is within the limits.
    pub fn is_sound(&self) -> bool {
        self.slices.iter().all(|it| it.start < it.end)
            && self.slices.windows(2).all(|it| it[0].end <= it[1].start)
            && !matches!(&self.topic, Topic::Hits(query, most) if !query.is_sound() || usize::from(*most) > HITS + 1)
    }

    /// Takes off what some findings speak for. Returns whether that was anything.
    pub fn strike(&mut self, findings: &Findings) -> bool {
        let (left, count) = (
            spans::without(&self.slices, &spans::join(findings.slices.clone(), 0)),
            self.recordings.len(),
        );
        self.recordings.retain(|it| !findings.recordings.contains(it));
        std::mem::replace(&mut self.slices, left) != self.slices || count != self.recordings.len()
    }
}

impl Findings {
    /// Adds the hits of a page. For a recording's, `place` gives the time of a point in its item.
    pub fn add_hits(
        &mut self,
        (query, span): (&Query, &Span),
        page: &Page,
        place: impl Fn(u64) -> (u64, Option<(ChannelId, u64)>),
    ) {
        for track @ Track { number, language, .. } in &page.tracks {
            let hits = query.hits(track).into_iter().map(|(at_ms, text)| {
                let ((time_ms, recording), text) = (place(at_ms), one_line(&text, HIT_CHARS));
                Hit { time_ms, text, track: *number, language: *language, recording }
            });
            self.hits.extend(hits.filter(|it| span.contains(&it.time_ms)));
        }
    }

    /// Adds what a slice's page has of the topic. Pages come the newest first. Returns whether more are wanted.
    pub fn add(&mut self, Inquiry { topic, span, .. }: &Inquiry, page: &Page) -> bool {
        match topic {
            Topic::Hits(query, most) => {
                self.add_hits((query, span), page, |time_ms| (time_ms, None));
                if self.hits.len() >= usize::from(*most) {
                    self.tidy(topic);
                }
                return self.hits.len() < usize::from(*most);
            }
            Topic::Lines => self.tracks.extend(page.tracks.iter().cloned()),
            Topic::Marks | Topic::Faults => {
                self.events.extend(page.events.iter().cloned());
                self.splices.extend(page.splices.iter().cloned());
            }
            Topic::Levels => {
                page.sounds.iter().rev().for_each(|it| self.levels.add(it, span));
            }
        }
        let text_bytes: usize =
            self.tracks.iter().flat_map(|it| &it.lines).map(|it| 24 + it.text.len()).sum();
        self.events.len() + self.splices.len() + self.levels.runs() < MOST
            && text_bytes < TEXT_BYTES
    }

    /// Puts the hits in order, each once. A line that two pages have is whole in the later.
    pub fn tidy(&mut self, topic: &Topic) {
        let Topic::Hits(_, most) = topic else { return };
        let key = |it: &Hit| (std::cmp::Reverse(it.time_ms), it.recording, it.track);
        self.hits.sort_by_key(|it| (key(it), std::cmp::Reverse(it.text.len())));
        self.hits.dedup_by_key(|it| key(it));
        self.hits.truncate(usize::from(*most));
    }

    /// Takes in a holder's answer. Its text and its times are made safe.
    pub fn merge(&mut self, mut other: Self) {
        other.hits.iter_mut().for_each(|it| it.text = one_line(&it.text, HIT_CHARS));
        other.hits.retain(|it| it.time_ms <= TIME_MS);
        other.events.retain(|it| it.span.start <= it.span.end && it.span.end <= TIME_MS);
        other.splices.retain(|it| it.time <= TIME_MS);
        self.hits.extend(other.hits);
        self.tracks.extend(other.tracks);
        self.splices.extend(other.splices);
        self.events.extend(other.events);
        self.levels.merge(other.levels);
    }

    /// The number and the language of each track that has lines.
    pub fn languages(&self) -> Vec<(u8, Option<[u8; 3]>)> {
        Vec::from_iter(std::collections::BTreeSet::from_iter(
            self.tracks.iter().map(|it| (it.number, it.language)),
        ))
    }

    /// The lines of one of those, in order and each once.
    pub fn lines(&self, track: (u8, Option<[u8; 3]>)) -> Vec<Line> {
        let mut pages =
            Vec::from_iter(self.tracks.iter().filter(|it| (it.number, it.language) == track));
        pages.sort_by_key(|it| it.lines.iter().map(|it| it.end_ms).max());
        let mut all = Vec::<Line>::new();
        for page in pages {
            let known = all.len();
            for (at, line) in page.lines.iter().enumerate() {
                let line = Line { text: one_line(&line.text, HIT_CHARS), ..*line };
                let is_same = |it: &&mut Line| {
                    line.start_ms < it.end_ms
                        && it.start_ms < line.end_ms
                        && (line.text == it.text
                            || line.start_ms == it.start_ms && line.text.starts_with(&it.text))
                };
                match all[..known].iter_mut().rev().take(32).find(is_same) {
                    Some(old) => (old.end_ms, old.text) = (old.end_ms.max(line.end_ms), line.text),
                    None if at >= page.lead || known == 0 => all.push(line),
                    None => {}
                }
            }
        }
        all.sort_by_key(|it| it.start_ms);
        all
    }
}
