//! Turns what subtitles show from moment to moment into lines, each of which is there once.

use serde::{Deserialize, Serialize};

use super::{
    Page,
    events::{Event, Kind},
};
use crate::{
    basics::{spans::Span, text::one_line},
    media::{
        TICKS_PER_MS,
        text::{Change, Reader, Splice, TextKind, Trace},
    },
};

/// A page also has the lines of this long before it, so that it has a phrase which began there.
pub const LEAD_MS: u64 = 8000;
const LINES: usize = 20_000;
const TRACKS: usize = 32;
const SPLICES: usize = 4096;
const LINE_CHARS: usize = 300;
/// Video that is further from the last does not continue it.
const SEAM_MS: u64 = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    pub start_ms: u64,
    pub end_ms: u64,
    pub text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Track {
    /// Its place among the subtitles of its programme, and its language.
    pub number: u8,
    pub language: Option<[u8; 3]>,
    /// So many lines at its start belong to the page before.
    pub lead: usize,
    pub lines: Vec<Line>,
}

#[derive(Clone)]
struct Follower {
    reader: Reader,
    track: Track,
    /// The lines that are on the screen.
    shown: Vec<usize>,
    is_typing: bool,
}

impl Follower {
    fn end_shown(&mut self, time_ms: u64) {
        for line in &self.shown {
            let line = &mut self.track.lines[*line];
            line.end_ms = time_ms.max(line.start_ms + 1);
        }
    }

    fn show(&mut self, time_ms: u64, change: &Change) {
        let time_ms = time_ms.max(self.track.lines.last().map_or(0, |it| it.start_ms));
        self.end_shown(time_ms);
        let (mut old, Track { lines, lead, .. }) =
            (std::mem::take(&mut self.shown), &mut self.track);
        let rows =
            change.text.lines().map(|it| one_line(it, LINE_CHARS)).filter(|it| !it.is_empty());
        let is_typed = std::mem::replace(&mut self.is_typing, change.is_typed) && change.is_typed;
        for text in rows {
            let is_grown = |at: &usize| {
                let rest = text.strip_prefix(&lines[*at].text);
                *at + 1 == lines.len()
                    && (is_typed || rest.is_some_and(|it| !it.starts_with(char::is_alphanumeric)))
            };
            let same = old.iter().position(|at| lines[*at].text == text);
            match same.or_else(|| old.iter().position(is_grown)).map(|it| old.remove(it)) {
                Some(at) => {
                    *lead = if same.is_some() { *lead } else { at.min(*lead) };
                    lines[at].text = text;
                    self.shown.push(at);
                }
                None if lines.len() < LINES => {
                    self.shown.push(lines.len());
                    lines.push(Line { start_ms: time_ms, end_ms: time_ms + 1, text });
                }
                None => {}
            }
        }
    }
}

/// Writes the page of a slice's text, a segment at a time.
#[derive(Clone, Default)]
pub struct Transcriber {
    followers: Vec<Follower>,
    splices: Vec<Splice>,
    events: Vec<Event>,
    end_ms: u64,
}

impl Transcriber {
    /// Where its last segment ended.
    pub fn end_ms(&self) -> u64 {
        self.end_ms
    }

    /// Takes the next segment. One that cannot have any text has no trace.
    pub fn push(&mut self, span: Span, is_imported: bool, trace: Option<&Trace>) {
        if is_imported {
            Event::note(&mut self.events, Kind::Imported, span.clone());
        }
        let is_break = span.start.abs_diff(std::mem::replace(&mut self.end_ms, span.end)) > SEAM_MS;
        let texts = trace.map_or(&[][..], |it| &it.texts);
        for follower in
            self.followers.iter_mut().filter(|it| is_break || !texts.contains(&it.reader.text))
        {
            (follower.reader, follower.shown) = (Reader::new(&follower.reader.text), Vec::new());
        }
        let Some(trace) = trace else { return };
        let time_ms = |ticks: u64| span.start.saturating_add_signed(trace.offset_ms(ticks));
        for (number, text) in (0..).zip(texts).filter(|(_, it)| it.kind != TextKind::Drawn) {
            if self.followers.len() < TRACKS
                && self.followers.iter().all(|it| it.reader.text != *text)
            {
                let track = Track { number, language: text.language, ..Track::default() };
                let (reader, shown) = (Reader::new(text), Vec::new());
                self.followers.push(Follower { reader, track, shown, is_typing: false });
            }
            let Some(follower) = self.followers.iter_mut().find(|it| it.reader.text == *text)
            else {
                continue;
            };
            for change in follower.reader.read(trace) {
                follower.show(
                    time_ms(change.time)
                        .clamp(span.start.saturating_sub(LEAD_MS), span.end + LEAD_MS),
                    &change,
                );
            }
            follower.end_shown(span.end);
        }
        for it in trace.splices.iter().take(SPLICES.saturating_sub(self.splices.len())) {
            let length = it.length.map(|it| it / TICKS_PER_MS);
            self.splices.push(Splice { time: time_ms(it.time), length, ..it.clone() });
        }
    }

    /// One that goes on with the next page.
    pub fn turned(&self) -> Self {
        let turn = |old: &Follower| {
            let lines = &old.track.lines;
            let first = lines
                .iter()
                .position(|it| it.end_ms + LEAD_MS > self.end_ms)
                .unwrap_or(lines.len());
            let first = old.shown.iter().copied().fold(first, usize::min);
            let track =
                Track { lead: lines.len() - first, lines: lines[first..].into(), ..old.track };
            Follower {
                track,
                shown: old.shown.iter().map(|it| it - first).collect(),
                reader: old.reader.clone(),
                ..*old
            }
        };
        Self {
            followers: self.followers.iter().map(turn).collect(),
            end_ms: self.end_ms,
            ..Self::default()
        }
    }

    pub fn page(&self) -> Page {
        let tracks = self.followers.iter().map(|it| &it.track).filter(|it| !it.lines.is_empty());
        let (splices, events) = (self.splices.clone(), self.events.clone());
        Page { tracks: tracks.cloned().collect(), splices, events, sounds: Vec::new() }
    }
}
