//! A channel's notes: one for each booking, take and removal. Later words on one replace it.

use std::collections::{BTreeMap, BTreeSet};

use super::notes::{Amendment, Booking, Line, Note, Removal, Slot, Stage, Step};
use crate::basics::{
    id::{ChannelId, NodeId},
    limits::TIME_MS,
    signed::Signed,
};

/// So many fit into one response.
const NOTES: usize = 4000;
/// New bookings leave this much room for the takes of those that there are.
const RESERVED: usize = 200;

/// What a note says of its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Topic {
    Cancel,
    /// Each author has its own, so that a booking does not end with another who asked for the same.
    Booking(NodeId),
    Take(ChannelId),
    Removal {
        deletes: bool,
    },
    Amendment,
}

type Key = (Slot, Topic);

#[derive(Clone, Debug, Default)]
pub struct Diary {
    notes: BTreeMap<Key, Signed<Note>>,
    digest: u64,
}

fn key(note: &Note) -> Key {
    match &note.line {
        Line::Booking(booking) => (booking.slot(), Topic::Booking(note.author)),
        Line::Cancel { slot, .. } => (*slot, Topic::Cancel),
        Line::Take(take, _) => (take.slot, Topic::Take(take.item())),
        Line::Removal(it) => (it.slot, Topic::Removal { deletes: it.deletes }),
        Line::Amendment(it) => (it.slot, Topic::Amendment),
    }
}

fn rank(note: &Signed<Note>) -> (u32, u8, u64) {
    let (serial, step) = match note.line {
        Line::Booking(_) => (0, 0),
        Line::Cancel { deletes, .. } => (0, deletes.into()),
        Line::Take(_, stage) => (0, stage as u8),
        Line::Removal(it) => (it.serial, it.step as u8),
        Line::Amendment(Amendment { serial, .. }) => (serial, 0),
    };
    (serial, step, note.fingerprint())
}

/// When it was written, if it only keeps something from coming back.
fn spent_ms(note: &Note) -> Option<u64> {
    match &note.line {
        Line::Cancel { at_ms, .. } => Some(*at_ms),
        Line::Removal(it) if it.step != Step::Restorable => Some(it.at_ms),
        Line::Take(take, Stage::Dropped) => Some(take.made_ms),
        _ => None,
    }
}

/// Whether a note has ended another of its slots for good.
fn ends(note: &Note, other: &Note) -> bool {
    match (&note.line, &other.line) {
        (Line::Cancel { .. }, Line::Booking(_)) => true,
        (Line::Removal(it), Line::Booking(_) | Line::Amendment(_)) => it.step == Step::Final,
        (Line::Removal(it), Line::Take(take, _)) => it.step == Step::Final && it.takes_away(take),
        _ => false,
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

    /// The latest word on each cancellation and deletion, with its author.
    pub fn removals(&self) -> impl Iterator<Item = (Removal, NodeId)> {
        self.notes().filter_map(|note| match note.line {
            Line::Removal(removal) => Some((removal, note.author)),
            _ => None,
        })
    }

    fn amendment(&self, slot: Slot) -> Option<&Amendment> {
        match &self.notes.get(&(slot, Topic::Amendment))?.line {
            Line::Amendment(it) => Some(it),
            _ => None,
        }
    }

    /// The booking whose title, padding and `keep` hold for one.
    pub fn options<'a>(&'a self, booking: &'a Booking) -> &'a Booking {
        self.amendment(booking.slot()).map_or(booking, |it| &it.options)
    }

    /// The amendment that a member with this diary writes.
    pub fn next_amendment(&self, slot: Slot, options: Booking) -> Amendment {
        Amendment {
            slot,
            serial: self.amendment(slot).map_or(0, |it| it.serial.saturating_add(1)),
            options,
        }
    }

    /// The removal that a member with this diary writes.
    pub fn next_removal(&self, slot: Slot, deletes: bool, now_ms: u64) -> Removal {
        let (mut serial, mut at_ms) = (0, now_ms.min(TIME_MS));
        for (_, note) in self.about(slot) {
            match &note.line {
                Line::Removal(it) if (it.slot, it.deletes) == (slot, deletes) => {
                    serial = it.serial.saturating_add(1);
                }
                // Or a clock that is behind would have a cancellation take finished episodes away.
                Line::Take(take, _) => at_ms = at_ms.max(take.made_ms),
                _ => {}
            }
        }
        Removal { slot, deletes, serial, at_ms, step: Step::Restorable }
    }

    /// The notes of all that a slot stands for.
    fn about(&self, slot: Slot) -> impl Iterator<Item = (&Key, &Signed<Note>)> {
        let later = self.notes.range((slot, Topic::Cancel)..);
        later.take_while(move |((it, _), _)| slot.span().contains(it))
    }

    /// A note's key, and those of the notes that would count again without it.
    fn with_ended(&self, own: Key) -> impl Iterator<Item = Key> {
        let note = self.notes.get(&own);
        let ended = self.about(own.0).filter(move |(_, it)| note.is_some_and(|by| ends(by, it)));
        ended.map(|(key, _)| *key).chain([own])
    }

    pub fn has_room(&self) -> bool {
        let spent = self.notes.iter().filter(|(_, it)| spent_ms(it).is_some());
        let spent = BTreeSet::from_iter(spent.flat_map(|(key, _)| self.with_ended(*key)));
        self.notes.len() - spent.len() + RESERVED < NOTES
    }

    pub fn is_news(&self, note: &Signed<Note>) -> bool {
        self.notes.get(&key(note)).is_none_or(|old| rank(old) < rank(note))
    }

    /// Takes authentic notes in. A full diary forgets what was ended for good longest ago, together
    /// with the note that ended it.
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
                for key in Vec::from_iter(self.with_ended(oldest.map_or(own, |(_, key)| key))) {
                    self.digest ^= self.notes.remove(&key).map_or(0, |it| it.fingerprint());
                }
            }
        }
    }
}
