//! Makes of a recording what a browser can play, on demand: single tracks, H.264 and AAC, WebVTT,
//! stills and MP4 clips. The recording itself stays as it was broadcast.

mod clip;
mod clips;
mod encoder;
mod reel;
mod renditions;
mod seats;

pub use clip::Clip;
pub(crate) use clips::{ClipFile, Mp4Clips};
pub(crate) use reel::Reel;
pub(crate) use renditions::Renditions;
