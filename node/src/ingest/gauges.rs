//! What the source, the pump and the leader of one feed measure of it.

use hindcast_proto::{basics::clock::Uptime, media::Health};

/// After this long without packets, the open segment is closed.
const SILENCE_MS: u64 = 2000;

#[derive(Default)]
pub(super) struct Gauges {
    pub cutter: Health,
    /// When the cutter's problem, or its lack of one, began.
    pub cutter_since: Option<Uptime>,
    pub received_bytes: u64,
    pub bit_rate: u64,
    /// When any bytes, and when the programme's packets, last came.
    pub data_at: Option<Uptime>,
    pub media_at: Option<Uptime>,
    pub dropped_datagrams: u64,
    pub lost_datagrams: u64,
    /// Why the source is not delivering.
    pub fault: Option<String>,

    /// What the recording does not have as the source has it.
    pub warning: Option<String>,
    /// When the source last could not be had for a stretch, and how long that was.
    pub gap: Option<(Uptime, u64)>,
    /// How long the source pauses by its nature, as HLS does between segments.
    pub pause_ms: u64,
    /// How many seconds the source stamps in one, while its frames are timed by their arrival instead.
    pub clock_rate: Option<f64>,
    /// Why segments are not being stored here.
    pub unstored: Option<String>,
    pub leading: bool,
    /// Which of the feed's sources is read.
    pub line: usize,
    /// That is so because an earlier one has failed.
    pub has_failed_over: bool,
    /// Its picture is black or frozen, and its reader has yet to hear of that.
    pub is_blank: bool,
    /// That is why its first source was left.
    pub was_blank: bool,
    /// For a feed that is tuned as it is needed: when it was, if it is now.
    pub tuned_at: Option<Uptime>,
    /// When a segment last came too fast to be given its time.
    pub rushed_at: Option<Uptime>,
}

impl Gauges {
    pub(super) fn note_opening(&mut self, line: usize, has_failed_over: bool, is_tuned: bool) {
        (self.line, self.has_failed_over, self.is_blank) = (line, has_failed_over, false);
        self.tuned_at = self.tuned_at.or(is_tuned.then(crate::base::clock::uptime));
    }

    pub(super) fn note_closing(&mut self) {
        // That of a feed which never came is still the latest news of it.
        self.fault.take_if(|_| self.media_at.is_some());
        (self.tuned_at, self.data_at, self.media_at, self.cutter_since) = (None, None, None, None);
        self.bit_rate = 0;
    }

    /// How long the feed can be without packets before it counts as silent.
    pub(super) fn silence_ms(&self) -> u64 {
        SILENCE_MS + self.pause_ms
    }
}
