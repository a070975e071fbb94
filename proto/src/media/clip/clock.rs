//! Puts the frames of all tracks on one clock that has no breaks.

use crate::media::{assembler::ORDINARY_STEP, packet::ticks_between, remux::SECOND};

/// The first frame's time, which leaves room for tracks that begin before it.
const ORIGIN: u64 = 60 * SECOND;
/// How far a track may lie behind the others, and behind its own end when it follows them over a break.
const LAG_TICKS: [i64; 2] = [10 * SECOND as i64, 2 * SECOND as i64];
/// A frame this near to its track's end continues it.
const SEAM_TICKS: u64 = SECOND / 5;

/// Where one track has got to.
#[derive(Default)]
pub(super) struct Place {
    /// What is added to its times.
    shift: Option<u64>,
    /// When its next frame is to be decoded, and when all that has come will have been shown.
    pub next: Option<u64>,
    pub end: Option<u64>,
}

impl Place {
    /// A track that comes back has no clock of its own any more.
    pub(super) fn pause(&mut self) {
        self.shift = None;
    }
}

pub(super) struct Clock {
    /// That of the last track to have had a break.
    shift: Option<u64>,
    latest: u64,
    is_fixed: bool,
    /// The stream has said that there is a break before the next frame.
    pub is_flagged: bool,
}

impl Default for Clock {
    fn default() -> Self {
        Self { shift: None, latest: ORIGIN, is_fixed: false, is_flagged: false }
    }
}

impl Clock {
    /// One that changes no time.
    pub(super) fn fixed(start: u64) -> Self {
        Self { shift: Some(0), latest: start, is_fixed: true, is_flagged: false }
    }

    /// The time of a track's next frame. `end` is the latest of all tracks.
    ///
    /// Tracks meet a break at different places in the stream. So one keeps its own shift for as long as
    /// its frames continue each other, and then takes that of the others, which keeps them together.
    pub(super) fn time(&mut self, place: &mut Place, own_time: u64, end: Option<u64>) -> u64 {
        let (latest, is_flagged) = (self.latest, std::mem::take(&mut self.is_flagged));
        let shifted = |shift: u64| {
            latest.saturating_add_signed(ticks_between(latest, own_time.wrapping_add(shift)))
        };
        let longest = if is_flagged { SECOND as i64 } else { *ORDINARY_STEP.end() };
        // A track that has just come has had no time to fall behind.
        let lag = LAG_TICKS[usize::from(place.shift.is_none())];
        let fits = |shift: &u64| {
            let back =
                if place.shift == Some(*shift) { *ORDINARY_STEP.start() } else { -LAG_TICKS[1] };
            self.is_fixed
                || (-lag..=longest).contains(&ticks_between(latest, shifted(*shift)))
                    && place.next.is_none_or(|next| shifted(*shift) as i64 - next as i64 >= back)
        };
        let continues =
            |shift: &u64| place.next.is_some_and(|it| it.abs_diff(shifted(*shift)) < SEAM_TICKS);
        let known =
            place.shift.filter(continues).or(self.shift.filter(fits)).or(place.shift.filter(fits));
        let shift = known
            .unwrap_or_else(|| *self.shift.insert(end.unwrap_or(ORIGIN).wrapping_sub(own_time)));
        (place.shift, self.latest) = (Some(shift), latest.max(shifted(shift)));
        shifted(shift)
    }
}
