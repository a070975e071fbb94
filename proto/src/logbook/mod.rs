//! What was on air. The holders of a slice work its *pages* out from its video: one with its text, breaks and imports,
//! and on a monitored channel one with the faults and the loudness of its signal. Nothing here is signed or repaired.

mod events;
mod inquiry;
mod loudness;
mod picture;
mod query;
#[cfg(test)]
mod tests;
mod transcript;
mod words;

pub use events::{Break, Event, Kind, breaks};
pub use inquiry::{Findings, Hit, Inquiry, Topic};
pub use loudness::{Levels, Loudness, Sound};
pub use picture::{Pictures, THUMBNAIL};
pub use query::{Clause, Query};
use serde::{Deserialize, Serialize};
pub use transcript::{LEAD_MS, Line, Track, Transcriber};
pub use words::words;

use crate::media::text::Splice;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub tracks: Vec<Track>,
    pub splices: Vec<Splice>,
    /// However short. They are joined to those of the next pages before they are judged.
    pub events: Vec<Event>,
    pub sounds: Vec<Sound>,
}

impl Page {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let lines = self.tracks.iter().flat_map(|it| &it.lines).map(|it| 48 + it.text.len());
        let sounds = self.sounds.iter().map(Sound::bytes);
        lines.chain(sounds).sum::<usize>() + 200 * (1 + self.splices.len() + self.events.len())
    }
}
