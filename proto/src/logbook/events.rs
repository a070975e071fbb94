//! Stretches in which something was so.

use serde::{Deserialize, Serialize};

use crate::{
    basics::spans::{self, Span},
    media::text::{Splice, Way},
};

/// A cue is sent several times, and its time differs by rounding, or by that much if it is for at once.
const REPEATS_MS: [u64; 2] = [15, 10_000];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    OffAir,
    Imported,
    Splice,
    Black,
    Frozen,
    Silent,
    Held,
    Erased,
}

impl Kind {
    /// Those that `--monitor` finds.
    pub const FAULTS: [Self; 3] = [Self::Black, Self::Frozen, Self::Silent];

    pub fn name(self) -> &'static str {
        ["off_air", "imported", "splice", "black", "frozen", "silent", "held", "erased"]
            [self as usize]
    }

    /// A shorter stretch is a cut, a fade or a pause for breath.
    fn least_ms(self) -> u64 {
        match self {
            Self::Black | Self::Frozen | Self::Silent => 1900,
            Self::OffAir => 200,
            _ => 0,
        }
    }

    /// Two stretches with no more between them are one. A picture that has changed once was not frozen throughout.
    fn reach_ms(self) -> u64 {
        match self {
            Self::OffAir => 0,
            Self::Frozen => 100,
            _ => 700,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub kind: Kind,
    pub span: Span,
}

impl Event {
    /// Adds a stretch to some, as a part of the last of its kind if it goes on from that.
    pub fn note(all: &mut Vec<Self>, kind: Kind, span: Span) {
        let is_near = |it: &&mut Self| {
            span.start.max(it.span.start) <= span.end.min(it.span.end) + kind.reach_ms()
        };
        match all.iter_mut().rfind(|it| it.kind == kind).filter(is_near) {
            Some(last) => last.span = last.span.start.min(span.start)..last.span.end.max(span.end),
            None => all.push(Self { kind, span }),
        }
    }

    /// The stretches of any pages, joined, and without those that are too short.
    pub fn judge(mut all: Vec<Self>) -> Vec<Self> {
        all.sort_by_key(|it| it.kind);
        let judge = |run: &[Self]| {
            let kind = run[0].kind;
            let joined = spans::join(run.iter().map(|it| it.span.clone()), kind.reach_ms());
            joined
                .into_iter()
                .filter(move |it| it.end - it.start >= kind.least_ms())
                .map(move |span| Self { kind, span })
        };
        all.chunk_by(|one, other| one.kind == other.kind).flat_map(judge).collect()
    }
}

/// A break, as its cues give it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Break {
    pub start_ms: u64,
    /// Where a cue ends it, or else where its own length does.
    pub end_ms: Option<u64>,
    pub is_ended: bool,
    pub id: u32,
    /// The cue that began it.
    pub section: Vec<u8>,
}

impl Break {
    pub fn span(&self) -> Span {
        self.start_ms..self.end_ms.unwrap_or(self.start_ms)
    }
}

/// A cue for the end belongs to the last break with its id, or else to the last of all.
pub fn breaks(mut splices: Vec<Splice>) -> Vec<Break> {
    splices.sort_by_key(|it| it.time);
    let (mut all, mut cancelled) = (Vec::<Break>::new(), Vec::new());
    for Splice { time, length, id, way, section } in splices {
        let is_repeat = |it: &Break| {
            it.id == id
                && time - it.start_ms
                    < REPEATS_MS[usize::from(!section.is_empty() && it.section == section)]
        };
        match way {
            Way::Cancel => cancelled.push((id, time + REPEATS_MS[1])),
            Way::Out if all.iter().rev().take(16).any(is_repeat) => {}
            Way::Out if cancelled.iter().rev().take(16).any(|it| it.0 == id && time < it.1) => {}
            Way::Out => all.push(Break {
                start_ms: time,
                end_ms: length.map(|it| time.saturating_add(it)),
                is_ended: false,
                id,
                section,
            }),
            Way::In => {
                let own = all.iter().rev().take(16).position(|it| it.id == id).unwrap_or(0);
                let is_open = |it: &&mut Break| {
                    !it.is_ended
                        && it.end_ms.is_none_or(|end| time < end.saturating_add(REPEATS_MS[1]))
                };
                if let Some(it) = all.iter_mut().nth_back(own).filter(is_open) {
                    (it.end_ms, it.is_ended) = (Some(time), true);
                }
            }
        }
    }
    all
}
