//! Takes from a segment the little that has to do with text and breaks, so that its video need not be kept or read again.

use super::{Change, Splice, captions, pages, scte35};
use crate::media::{
    TICKS_PER_MS,
    packet::{self, ticks_between},
    programme::{Programme, Track},
    remux::{SECOND, teletext::LINE_BYTES},
    section::{self, Gatherer},
    tuner::Tuner,
};

/// A picture with no captions in so many frames has none.
const FIRST_FRAMES: usize = 8;
const TRACKS: usize = 16;
/// Of each kind of thing in one segment.
const MOST: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextKind {
    /// A teletext page: its magazine from 0 to 7, and its number.
    Page(u8, u8),
    /// CEA-608 in the picture.
    Captions,
    /// DVB subtitles, which are pictures.
    Drawn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Text {
    pub pid: u16,
    pub kind: TextKind,
    pub language: Option<[u8; 3]>,
}

#[derive(Default)]
pub struct Trace {
    /// When its first frame is shown, and its last, in ticks.
    origin: u64,
    end: u64,
    pub(crate) texts: Vec<Text>,
    /// Teletext, with its PID and its time.
    units: Vec<(u16, u64, [u8; LINE_BYTES])>,
    pairs: Vec<(u64, [u8; 2])>,
    /// Whether its programme has a track for those.
    pub has_splices: bool,
    /// Their times are still in ticks.
    pub(crate) splices: Vec<Splice>,
}

/// When the first frame of a PID is shown or heard.
pub(crate) fn first_time(video: &[u8], pid: u16) -> Option<u64> {
    packet::packets(video).filter(|it| it.pid() == pid).find_map(|it| it.pes()?.presentation_time())
}

/// The subtitles that a programme's table names.
fn tracks(programme: &Programme) -> Vec<Text> {
    let mut all = Vec::new();
    for (Track { pid, .. }, _, descriptors) in programme.entries() {
        for (tag, body) in section::descriptors(descriptors) {
            let text = |kind, code: &[u8]| Text { pid, kind, language: section::language(code) };
            let pages = body.as_chunks::<5>().0.iter();
            let pages = pages.filter(|it| tag == 0x56 && matches!(it[3] >> 3, 2 | 5));
            all.extend(pages.map(|it| text(TextKind::Page(it[3] & 7, it[4]), it)));
            all.extend((tag == 0x59).then(|| text(TextKind::Drawn, body)));
        }
    }
    all.truncate(TRACKS - 1);
    all
}

impl Trace {
    pub fn of(segment: &[u8]) -> Self {
        let mut trace = Self::default();
        let Some(programme) = Tuner::programme_of(segment) else { return trace };
        let Some(main) = programme.main_in(segment) else { return trace };
        trace.texts = tracks(&programme);
        let cued = programme.tracks.iter().find(|it| it.codec == "SCTE-35").map(|it| it.pid);
        let is_page = |it: &&Text| matches!(it.kind, TextKind::Page(..));
        let paged = Vec::from_iter(trace.texts.iter().filter(is_page).map(|it| it.pid));
        let (mut sections, mut head) = (Gatherer::default(), captions::Head::default());
        let (mut frames, mut now, mut shown, mut has_captions) = (0, 0, 0, false);
        trace.has_splices = cued.is_some();
        for packet in packet::packets(segment) {
            let (pid, may_have_captions) =
                (packet.pid(), main.is_video() && (has_captions || frames <= FIRST_FRAMES));
            let time = || packet.pes().and_then(|it| it.presentation_time());
            if pid == main.pid {
                if let Some(time) = time() {
                    trace.origin = if frames == 0 { time } else { trace.origin };
                    (frames, now) = (frames + 1, time);
                    head.begin();
                }
                if let Some(pairs) =
                    may_have_captions.then(|| head.push(packet.payload())).flatten()
                {
                    has_captions = true;
                    let pairs = pairs.filter(|it| *it != [0, 0] && trace.pairs.len() < MOST);
                    trace.pairs.extend(Vec::from_iter(pairs.map(|it| (now, it))));
                } else if !may_have_captions && frames > 0 && paged.is_empty() && cued.is_none() {
                    break;
                }
            } else if paged.contains(&pid) && trace.units.len() < MOST {
                // A page's own times are often missing or far off.
                if packet.starts_unit() || frames == 0 {
                    let is_near = |it: &u64| ticks_between(now, *it).abs() < 3 * SECOND as i64;
                    shown = time().filter(|it| frames == 0 || is_near(it)).unwrap_or(now);
                }
                let units = packet.payload().as_rchunks::<LINE_BYTES>().1.iter();
                trace
                    .units
                    .extend(units.filter(|it| pages::is_read(it)).map(|it| (pid, shown, *it)));
            } else if Some(pid) == cued && trace.splices.len() < TRACKS * TRACKS {
                let sections = sections.push(packet);
                trace.splices.extend(sections.iter().flat_map(|it| scte35::read(it.bytes(), now)));
            }
        }
        let origin = trace.origin;
        trace.pairs.sort_by_key(|(time, _)| ticks_between(origin, *time));
        // Captions come and go, so they stand last, where they move no other.
        let captions = Text { pid: main.pid, kind: TextKind::Captions, language: None };
        trace.texts.extend(has_captions.then_some(captions));
        trace.end = now;
        trace
    }

    /// One that has only the time of the first frame.
    pub(crate) fn of_start(video: &[u8]) -> Self {
        let main = Tuner::programme_of(video).and_then(|it| it.main_in(video));
        Self {
            origin: main.and_then(|it| first_time(video, it.pid)).unwrap_or(0),
            ..Self::default()
        }
    }

    /// How long after its first frame a time is.
    pub(crate) fn offset_ms(&self, ticks: u64) -> i64 {
        ticks_between(self.origin, ticks) / TICKS_PER_MS as i64
    }

    /// Whether its programme has anything to log.
    pub fn has_any(&self) -> bool {
        self.has_splices || self.has_text()
    }

    pub fn has_text(&self) -> bool {
        self.texts.iter().any(|it| it.kind != TextKind::Drawn)
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        200 + 56 * self.units.len() + 16 * self.pairs.len() + 200 * self.splices.len()
    }
}

/// Follows one track of subtitles from segment to segment.
#[derive(Clone)]
pub(crate) struct Reader {
    pub text: Text,
    page: pages::Reader,
    screen: captions::Screen,
}

impl Reader {
    pub(crate) fn new(text: &Text) -> Self {
        Self {
            text: text.clone(),
            page: pages::Reader::new(text.language),
            screen: Default::default(),
        }
    }

    pub(crate) fn read(&mut self, trace: &Trace) -> Vec<Change> {
        match self.text.kind {
            TextKind::Page(magazine, page) => {
                let own = trace.units.iter().filter(|(pid, ..)| *pid == self.text.pid);
                let changes =
                    own.filter_map(|(_, time, it)| self.page.read((magazine, page), *time, it));
                let changes = Vec::from_iter(changes);
                changes.into_iter().chain(self.page.settle(trace.end)).collect()
            }
            TextKind::Captions => {
                let frames = trace.pairs.chunk_by(|one, other| one.0 == other.0);
                frames.map(|it| self.screen.change(it[0].0, it.iter().map(|it| it.1))).collect()
            }
            TextKind::Drawn => Vec::new(),
        }
    }
}
