//! The forms of searches, of the log of the signal, and of holds and erasures.

use serde::{Deserialize, Serialize};

use super::{Replay, forms};

forms! {
    /// A search of subtitles and guides.
    #[serde(deny_unknown_fields)]
    pub struct Search {
        /// Words, phrases in quotes, AND, OR, NOT and brackets.
        pub query: String,
        /// Names or ids. With none, all that the node has joined or is playing.
        pub channels: Vec<String>,
        /// With no start and no end, all time.
        pub stretch: Replay,
        /// The most hits to give, which are the newest. By default 200.
        pub limit: Option<usize>,
    }

    /// What a search has found.
    pub struct Found {
        /// The oldest first.
        pub hits: Vec<Hit>,
        /// There are older ones, past the limit.
        pub more: bool,
        /// What no node within reach has logged yet.
        pub uncovered: Vec<Uncovered>,
    }

    /// One place where something was said, or a programme that has it in the guide.
    pub struct Hit {
        /// The channel's name.
        pub channel: String,
        /// Its id.
        pub channel_id: String,
        /// When its line began. In a recording, that can be a few seconds off.
        pub time_ms: u64,
        /// The line, or the programme's title and description.
        pub text: String,
        /// `subtitles`, `recording` or `guide`.
        pub source: String,
        /// That of the subtitles, if they name one.
        pub language: Option<String>,
        /// For a recording: its item.
        pub item: Option<String>,
        /// How far into that it is.
        pub offset_ms: Option<u64>,
        /// The node's page, at that moment.
        pub link: String,
    }

    /// A stretch that an answer does not speak for.
    pub struct Uncovered {
        /// The channel's name.
        pub channel: String,
        /// When it starts.
        pub start_ms: u64,
        /// When it ends.
        pub end_ms: u64,
        /// Its title, if it is a recording.
        pub recording: Option<String>,
    }

    /// The log of a channel's signal.
    pub struct Log {
        /// By their start.
        pub events: Vec<Event>,
        /// What no node within reach has logged yet.
        pub uncovered: Vec<Uncovered>,
    }

    /// A stretch in which something was so.
    pub struct Event {
        /// `off_air`, `imported`, `splice`, `black`, `frozen`, `silent`, `held` or `erased`.
        pub kind: String,
        /// When it starts.
        pub start_ms: u64,
        /// When it ends, or how far it has got. A break that names no end has its start here.
        pub end_ms: u64,
        /// The id of a hold, of an erasure or of a break's cue.
        pub id: Option<String>,
        /// That of a hold or an erasure.
        pub reason: Option<String>,
        /// When that was ordered.
        pub ordered_ms: Option<u64>,
    }

    /// The loudness of a stretch, by EBU R128.
    pub struct Loudness {
        /// Left out where all is silent.
        pub integrated_lufs: Option<f64>,
        /// The loudness range.
        pub range_lu: f64,
        /// Left out where all is silent.
        pub true_peak_dbtp: Option<f64>,
        /// What the figures leave out.
        pub uncovered: Vec<Uncovered>,
    }

    /// Asks for the subtitles of a stretch.
    #[serde(deny_unknown_fields)]
    pub struct Transcript {
        /// Its times count from the first picture of a replay of this.
        pub stretch: Replay,
        /// Such as `de` or `deu`. By default the first track.
        pub language: Option<String>,
        /// SRT, in place of WebVTT.
        pub srt: bool,
    }

    /// A file of subtitles.
    pub struct Subtitles {
        /// Its text.
        pub text: String,
        /// The languages that the stretch has.
        pub languages: Vec<String>,
        /// What it leaves out.
        pub uncovered: Vec<Uncovered>,
    }

    /// How far a node has got with logging its share of a channel.
    pub struct LogProgress {
        /// The length of the video that it has yet to log.
        pub behind_ms: u64,
        /// Where the oldest of that begins.
        pub behind_from_ms: Option<u64>,
        /// Which of `black`, `frozen` and `silent` its newest video is.
        pub faults: Vec<String>,
        /// The loudness of that.
        pub lufs: Option<f64>,
    }

    /// Holds or erases a stretch, or deletes a channel.
    #[serde(deny_unknown_fields)]
    pub struct NewOrder {
        /// It needs a start and an end. A deletion has none.
        pub stretch: Replay,
        /// Why. Every member can read it.
        pub reason: String,
        /// Only say what it would do.
        pub dry_run: bool,
    }

    /// A hold or an erasure.
    pub struct Order {
        /// Its id.
        pub id: String,
        /// `hold`, `erasure` or `deletion`.
        pub kind: String,
        /// The channel's name.
        pub channel: String,
        /// Its id.
        pub channel_id: String,
        /// The start of its first segment.
        pub start_ms: u64,
        /// The end of its last.
        pub end_ms: u64,
        /// Why it was ordered.
        pub reason: String,
        /// When that was.
        pub time_ms: u64,
        /// When a hold was released.
        pub released_ms: Option<u64>,
        /// The titles of the recordings that an erasure is to cut.
        pub recordings: Vec<String>,
        /// The peer ids of the nodes that have it on disk and have carried it out.
        pub confirmed: Vec<String>,
        /// Those of the members that are off, or still at work on it.
        pub pending: Vec<String>,
    }
}
