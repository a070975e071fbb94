//! All that is said to ffmpeg and ffprobe. No other module names their options, so that what differs
//! between their versions is known in one place. `tests/bench ffmpeg` tries each version.

mod arguments;
mod child;
mod decode;
mod export;
mod ingest;
mod monitor;
mod plan;
mod probe;
mod renditions;
mod version;

pub use arguments::{Arguments, file_url};
pub(crate) use child::Child;
pub use decode::{Shape, decode_pictures, encode_opus};
pub(crate) use export::{Track, convert_run, copy_file, join_tracks};
pub(crate) use ingest::{Input, encode_raw_sound, foreign_list, remux, subtitles};
pub(crate) use monitor::{pictures, samples};
pub(crate) use plan::Plan;
pub use probe::probe_arguments;
pub(crate) use probe::{count_packets, tracks};
pub(crate) use renditions::{Encoding, picture, sound, still};
pub use version::Version;
