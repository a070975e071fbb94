//! The records in a diary.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::basics::{
    codec::digest,
    id::{ChannelId, NodeId},
    limits::TIME_MS,
    signed::{PublicKey, Record, SecretKey, Signed},
    text::{Invalid, one_line},
    units::Length,
};

const TITLE_BYTES: usize = 200;
const LONGEST_MS: u64 = 86_400_000;
const PADDING_MS: u64 = 3 * 3_600_000;
pub(super) const OTHERS: usize = 32;
const GAPS: usize = 16;
/// Times that differ by less come of rounding.
pub(super) const LEAST_GAP_MS: u64 = 1000;
/// A shorter hole within video is a seam: every break in a stream leaves 90 ms.
pub const LEAST_HOLE_MS: u64 = 200;

/// A title on one line, and short enough for a diary.
pub(super) fn short(title: &str) -> String {
    one_line(&title[..title.floor_char_boundary(TITLE_BYTES)], TITLE_BYTES)
}

fn is_span(span: &Range<u64>) -> bool {
    span.start < span.end
        && span.end <= TIME_MS
        && span.end - span.start <= LONGEST_MS + 2 * PADDING_MS
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum What {
    Time(Range<u64>),
    Programme {
        title: String,
        /// Its times when it was booked.
        aired: Range<u64>,
        episode: Option<u64>,
        /// When others of its title were to start then, so that none is taken for it.
        others: Vec<u64>,
    },
    Series {
        title: String,
        /// Those count that end after this time.
        from_ms: u64,
        keep: Option<u16>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Booking {
    /// So that what was cancelled can be booked again.
    pub made_ms: u64,
    pub title: String,
    pub what: What,
    /// How much is kept before its start, and after its end.
    pub padding_ms: [u64; 2],
}

impl Booking {
    pub fn new(
        title: &str,
        what: What,
        padding_ms: [u64; 2],
        made_ms: u64,
    ) -> Result<Self, Invalid> {
        let booking = Self { made_ms, title: short(title), what, padding_ms };
        booking.fault().map_or(Ok(booking), |fault| Err(Invalid(fault)))
    }

    fn fault(&self) -> Option<String> {
        let (title, aired) = match &self.what {
            What::Time(aired) => (&self.title, Some(aired)),
            What::Programme { title, aired, others, .. } if others.len() <= OTHERS => {
                (title, Some(aired))
            }
            What::Series { title, keep: None | Some(1..), .. } => (title, None),
            _ => return Some("--keep must be at least 1".into()),
        };
        if [title, &self.title].iter().any(|it| it.is_empty() || **it != short(it)) {
            Some("a recording needs a title; give one with --title".into())
        } else if aired.is_some_and(|it| !is_span(it) || it.end - it.start > LONGEST_MS) {
            Some(format!(
                "a recording ends after its start, and lasts {} at most",
                Length(LONGEST_MS)
            ))
        } else {
            self.padding_ms
                .iter()
                .any(|it| *it > PADDING_MS)
                .then(|| format!("--before and --after can be {} at most", Length(PADDING_MS)))
        }
    }

    /// How many episodes of a series are kept.
    pub fn keep(&self) -> Option<u16> {
        if let What::Series { keep, .. } = self.what { keep } else { None }
    }

    pub fn slot(&self) -> Slot {
        Slot { booking: digest(self), episode: 0 }
    }
}

/// A series that is booked again keeps its slot, and so its episodes, and gets these.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Amendment {
    pub slot: Slot,
    /// One more than that of the amendment which its writer knew.
    pub serial: u32,
    /// Its title, its padding and its `keep` count.
    pub options: Booking,
}

/// Names one recording. With the episode 0, that is all of its booking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    pub booking: u64,
    /// Odd if it stands for an episode, and even if for a time.
    pub episode: u64,
}

impl Slot {
    pub fn whole(self) -> Self {
        Self { episode: 0, ..self }
    }

    /// The slots that it stands for.
    pub fn span(self) -> RangeInclusive<Self> {
        self..=if self.episode == 0 { Self { episode: u64::MAX, ..self } } else { self }
    }

    pub fn number(self) -> u64 {
        if self.episode == 0 { self.booking } else { digest(&self) }
    }

    /// What users call it.
    pub fn id(self) -> String {
        format!("{:016x}", self.number())
    }
}

/// Signed by the key of its item. So no note can have another item opened up or deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Take {
    pub key: PublicKey,
    pub slot: Slot,
    /// One more than that of the takes which its maker knew.
    pub attempt: u32,
    pub made_ms: u64,
    pub title: String,
    /// Its numbers and its own title.
    pub episode: String,
    /// The programme's times, and those with the padding.
    pub aired: Range<u64>,
    pub span: Range<u64>,
    /// Where the programme is missing. Past the limit, the last stands for several.
    pub gaps: Vec<Range<u64>>,
    pub missing_ms: u64,
    /// Why there is no item.
    pub failure: Option<String>,
}

impl Record for Take {
    const KIND: &'static str = "hindcast take";

    fn is_sound(&self) -> bool {
        let texts = [&self.title, &self.episode].into_iter().chain(&self.failure);
        texts.into_iter().all(|it| *it == short(it))
            && self.gaps.len() <= GAPS
            && self.gaps.iter().chain([&self.aired, &self.span]).all(is_span)
            && self.made_ms <= TIME_MS
    }
}

impl Take {
    pub fn item(&self) -> ChannelId {
        ChannelId::of_item(&self.key)
    }

    /// Notes the stretches that its item has, in order. A hole in the padding is no gap.
    pub fn cover(&mut self, covered: &[Range<u64>]) {
        let ends = [0].into_iter().chain(covered.iter().map(|it| it.end));
        let starts = covered.iter().map(|it| it.start).chain([u64::MAX]);
        let holes =
            ends.zip(starts).map(|(from, to)| from.max(self.aired.start)..to.min(self.aired.end));
        let least_ms =
            |it: &Range<u64>| match it.start == self.aired.start || it.end == self.aired.end {
                _ if covered.is_empty() => 1,
                true => LEAST_GAP_MS,
                false => LEAST_HOLE_MS,
            };
        let gaps = Vec::from_iter(holes.filter(|it| it.end >= it.start + least_ms(it)));
        self.missing_ms = gaps.iter().map(|it| it.end - it.start).sum();
        self.set_gaps(gaps);
    }

    pub(super) fn set_gaps(&mut self, mut gaps: Vec<Range<u64>>) {
        if let Some(end) = gaps.last().map(|it| it.end).filter(|_| gaps.len() > GAPS) {
            gaps.truncate(GAPS);
            gaps[GAPS - 1].end = end;
        }
        self.gaps = gaps;
    }

    pub fn fail(&mut self, why: &str) {
        self.cover(&[]);
        self.failure = Some(short(why));
    }

    /// Whether so much more video makes a take worth making again.
    pub fn is_improved_by(&self, missing_ms: u64) -> bool {
        missing_ms + LEAST_HOLE_MS <= self.missing_ms
    }

    /// The lower the better. Of two that are as whole, the later attempt wins, as that was made
    /// because the earlier could not be had.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        (
            self.failure.is_some(),
            self.missing_ms / LEAST_HOLE_MS,
            std::cmp::Reverse(self.attempt),
            self.made_ms,
            self.key.0,
        )
    }
}

/// How far a take has got. It never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    Made,
    /// The recorders that are there have their copies.
    Copied,
    /// It has as many as the channel, counting recorders that are away.
    Safe,
    /// Every member is to delete it.
    Dropped,
}

/// How far a removal has got. It never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Step {
    /// What it takes away is hidden, and kept.
    Restorable,
    /// That is dropped.
    Final,
    /// It is undone. This comes last, so a member that has not heard of it drops only its own copy.
    Restored,
}

/// Cancels or deletes what a slot stands for. The two are undone apart, so a series that was cancelled
/// and later deleted does not begin again when its episodes are restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub slot: Slot,
    /// What was recorded goes too.
    pub deletes: bool,
    /// One more than that of the removal which its writer knew. So no clock decides which is the latest.
    pub serial: u32,
    /// No take that its writer knew was made after this.
    pub at_ms: u64,
    pub step: Step,
}

impl Removal {
    /// Whether some of a broadcast had been on by then.
    pub(super) fn follows(&self, aired: &Range<u64>) -> bool {
        aired.start + LEAST_GAP_MS <= self.at_ms
    }

    /// Whether it takes a take away. A cancellation leaves what had been on.
    pub(super) fn takes_away(&self, take: &Take) -> bool {
        self.deletes || !self.follows(&take.aired)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Line {
    Booking(Booking),
    /// Ends a slot at once and for good. Only stored diaries have it; nodes write a [`Removal`].
    Cancel {
        slot: Slot,
        at_ms: u64,
        /// What was recorded goes too.
        deletes: bool,
    },
    Take(Box<Signed<Take>>, Stage),
    Removal(Removal),
    Amendment(Amendment),
}

/// A line, signed by the node that wrote it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    pub author: NodeId,
    pub line: Line,
}

impl Record for Note {
    const KIND: &'static str = "hindcast note";

    fn is_sound(&self) -> bool {
        match &self.line {
            Line::Booking(booking) | Line::Amendment(Amendment { options: booking, .. }) => {
                booking.fault().is_none()
            }
            Line::Removal(removal) => removal.at_ms <= TIME_MS,
            Line::Cancel { .. } | Line::Take(..) => true,
        }
    }
}

impl Note {
    /// The key is that of the node.
    pub fn sign(key: &SecretKey, channel: &ChannelId, line: Line) -> Signed<Self> {
        key.sign(channel, Self { author: NodeId(key.public().0), line })
    }
}

impl Signed<Note> {
    pub fn is_authentic(&self, channel: &ChannelId) -> bool {
        self.is_from(&PublicKey(self.author.0), channel)
            && !matches!(&self.line, Line::Take(take, _) if !take.is_from(&take.key, channel))
    }
}
