//! What it takes to play a recording in a browser: which tracks it has, each of them alone, its
//! subtitles as WebVTT, and the way to and from an encoder. Only Hindcast's own node uses it.

mod contents;
mod excerpt;
mod job;
mod mp4;

#[cfg(test)]
mod tests;
mod web_vtt;

pub use super::text::{Text, TextKind};
pub use contents::{Abilities, Contents, Picture, Sound};
pub use excerpt::alone;
pub use job::{Job, silence};
pub use mp4::as_mp4;
pub use web_vtt::web_vtt;
