//! Logs what is in the video that this node holds, and asks the holders of a channel what was on air.

mod answer;
mod drafts;
mod inquirer;
mod keeping;
mod log;
mod logger;
mod recordings;
mod search;

pub(crate) use answer::Answerer;
use hindcast_proto::{basics::spans::Span, logbook::LEAD_MS, records::summary::REACH_MS};
pub(crate) use inquirer::Inquirer;
pub(crate) use keeping::Bookkeeper;
pub(crate) use logger::Logger;
pub(crate) use recordings::RecordingLogger;

use crate::channel::State;

/// Newer video may not be logged yet, though its holder keeps up.
const LAG_MS: u64 = 20_000;

/// That of the erasures which can touch the pages of a slice.
fn erasures_digest(state: &State, slice: Span) -> u64 {
    state
        .rulings()
        .erasures_digest(&(slice.start.saturating_sub(LEAD_MS + REACH_MS)..slice.end + REACH_MS))
}

/// What a recording's page is filed under.
fn unit_of(item: &hindcast_proto::vod::item::ItemId) -> u64 {
    hindcast_proto::basics::codec::digest(item)
}
