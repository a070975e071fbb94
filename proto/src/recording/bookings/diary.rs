//! A channel's notes: one for each booking, and one for each take. Later words on one replace it.

use std::collections::BTreeMap;

use super::notes::{Line, Note, Slot, Stage};
use crate::basics::{id::ChannelId, signed::Signed};

/// So many fit into one response.
const NOTES: usize = 4000;
/// New bookings leave this much room for the takes of those that there are.
const RESERVED: usize = 200;

type Key = (Slot, Option<ChannelId>);

#[derive(Clone, Debug, Default)]
pub struct Diary {
    notes: BTreeMap<Key, Signed<Note>>,
    digest: u64,
}

fn key(note: &Note) -> Key {
    match &note.line {
        Line::Booking(booking) => (booking.slot(), None),
        Line::Cancel { slot, .. } => (*slot, None),
        Line::Take(take, _) => (take.slot, Some(take.item())),
    }
}

fn rank(note: &Signed<Note>) -> (u8, u64) {
    let step = match note.line {
        Line::Booking(_) => 0,
        Line::Cancel { deletes, .. } => 1 + u8::from(deletes),
        Line::Take(_, stage) => stage as u8,
    };
    (step, note.fingerprint())
}

/// When it was written, if it only keeps something from coming back.
fn spent_ms(note: &Note) -> Option<u64> {
    match &note.line {
        Line::Cancel { at_ms, .. } => Some(*at_ms),
        Line::Take(take, Stage::Dropped) => Some(take.made_ms),
        _ => None,
    }
}

impl Diary {
    /// The same on members whose diaries are, and 0 for an empty one.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn notes(&self) -> impl Iterator<Item = &Signed<Note>> {
        self.notes.values()
    }

    pub fn has_room(&self) -> bool {
        self.notes().filter(|it| spent_ms(it).is_none()).count() + RESERVED < NOTES
    }

    pub fn is_news(&self, note: &Signed<Note>) -> bool {
        self.notes.get(&key(note)).is_none_or(|old| rank(old) < rank(note))
    }

    /// Takes authentic notes in. A full diary forgets what was cancelled or dropped longest ago.
    pub fn merge(&mut self, notes: impl IntoIterator<Item = Signed<Note>>) {
        for note in notes {
            if !self.is_news(&note) {
                continue;
            }
            let own = key(&note);
            self.digest ^= note.fingerprint()
                ^ self.notes.insert(own, note).map_or(0, |old| old.fingerprint());
            if self.notes.len() > NOTES {
                let oldest =
                    self.notes.iter().filter_map(|(key, it)| Some((spent_ms(it)?, *key))).min();
                self.digest ^= self
                    .notes
                    .remove(&oldest.map_or(own, |(_, key)| key))
                    .map_or(0, |it| it.fingerprint());
            }
        }
    }
}
