//! A channel's programme guide, as its source signs it.

mod read;
mod write;

#[cfg(test)]
mod tests;

pub(crate) use read::offset;
pub use read::{ReadError, read_xmltv};
use serde::{Deserialize, Serialize};
pub use write::write_xmltv;

use crate::{limits, signed::Record};

const TITLE_CHARS: usize = 200;
const DESCRIPTION_CHARS: usize = 1000;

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

/// Programmes in order, none overlapping. An empty guide takes an earlier one back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guide {
    revision: u64,
    programmes: Vec<Programme>,
}

impl Record for Guide {
    const KIND: &'static str = "hindcast guide";

    fn is_sound(&self) -> bool {
        let is_sound = |it: &Programme| {
            (it.start_ms < it.end_ms && it.end_ms <= limits::TIME_MS)
                && it.title == one_line(&it.title, TITLE_CHARS)
                && it.description == one_line(&it.description, DESCRIPTION_CHARS)
        };
        self.programmes.iter().all(is_sound)
            && self.programmes.is_sorted_by(|earlier, later| earlier.end_ms <= later.start_ms)
            && self.programmes.iter().map(Programme::bytes).sum::<usize>() <= limits::GUIDE_BYTES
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

    /// The next revision, or `None` if nothing changes.
    ///
    /// Listings often start with today, so earlier programmes stay while they are in the window.
    /// No listings at all empty the guide. Past the size limit, descriptions go, then the far future.
    pub fn revised(&self, listed: Vec<Programme>, horizon_ms: u64, now_ms: u64) -> Option<Self> {
        let from_ms = listed.first().map_or(0, |first| first.start_ms);
        let earlier = self.programmes.iter().filter(|it| it.end_ms <= from_ms).cloned();
        let mut programmes: Vec<Programme> =
            earlier.chain(listed).filter(|it| it.end_ms > horizon_ms).collect();
        let mut bytes: usize = programmes.iter().map(Programme::bytes).sum();
        for programme in programmes.iter_mut().rev() {
            if bytes > limits::GUIDE_BYTES {
                bytes -= std::mem::take(&mut programme.description).len();
            }
        }
        while bytes > limits::GUIDE_BYTES {
            bytes -= programmes.pop()?.bytes();
        }
        let revision = now_ms.max(self.revision.saturating_add(1));
        (programmes != self.programmes).then_some(Self { revision, programmes })
    }

    /// The programme that is on at a time.
    pub fn at(&self, time_ms: u64) -> Option<&Programme> {
        let next = self.programmes.partition_point(|it| it.end_ms <= time_ms);
        self.programmes.get(next).filter(|it| it.start_ms <= time_ms)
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

/// Text that is safe in a terminal and legal in XML, with single spaces, and no longer than this.
pub(crate) fn one_line(text: &str, chars: usize) -> String {
    let is_gap = |c: char| {
        c.is_whitespace()
            || c.is_control()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    let words: Vec<&str> = text.split(is_gap).filter(|word| !word.is_empty()).collect();
    words.join(" ").chars().take(chars).collect::<String>().trim_end().into()
}
