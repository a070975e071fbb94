//! Subtitles that are text, and cues for breaks. Neither takes any decoding of the picture.

mod captions;
mod pages;
mod scte35;
mod trace;

pub use scte35::{Splice, Way};
pub(crate) use trace::{Reader, first_time};
pub use trace::{Text, TextKind, Trace};

/// What is shown from a time on, in ticks.
pub(crate) struct Change {
    pub time: u64,
    pub text: String,
    /// Its last line is being written letter by letter.
    pub is_typed: bool,
}
