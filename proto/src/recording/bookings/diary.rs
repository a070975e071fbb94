//! A channel's notes: one for each booking, take and removal. Later words on one replace it.

use std::collections::BTreeSet;

use super::notes::{Amendment, Booking, Line, Note, Removal, Slot, Stage, Step};
use crate::basics::latest::{Latest, Revision};
use crate::basics::{
    id::{ChannelId, NodeId},
    limits::TIME_MS,
    signed::Signed,
};

/// A diary is stored and compared in pages, so that a change costs little however long it is.
pub const PAGES: usize = 64;
/// So many fit into one response.
const PAGE_NOTES: usize = 3200;
/// New bookings leave the rest for the takes of those that there are. A half-hourly series has 175,320 in ten years.
const BOOKABLE: usize = 180_000;
/// Notes that only keep something from coming back. A half-hourly series has fewer in the longest window.
const SPENT: usize = 20_000;

/// A note has found no room.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the channel's diary is full; delete some recordings, or book its series with --keep")]
pub struct Full;

/// What a note says of its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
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

#[derive(Clone, Debug)]
pub struct Diary {
    notes: Latest<Signed<Note>>,
    /// The digest of each page, and how many notes it has.
    pages: [(u64, usize); PAGES],
    spent: BTreeSet<(u64, Key)>,
}

impl Default for Diary {
    fn default() -> Self {
        Self { notes: Latest::default(), pages: [(0, 0); PAGES], spent: BTreeSet::new() }
    }
}

fn page(slot: Slot) -> usize {
    ((slot.booking ^ slot.episode).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) as usize
}

impl Note {
    pub fn page(&self) -> usize {
        page(key(self).0)
    }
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

impl Revision for Signed<Note> {
    type Place = Key;

    fn place(&self) -> Key {
        key(self)
    }

    fn rank(&self) -> impl Ord {
        match self.line {
            Line::Booking(_) => (0, 0),
            Line::Cancel { deletes, .. } => (0, deletes.into()),
            Line::Take(_, stage) => (0, stage as u8),
            Line::Removal(it) => (it.serial, it.step as u8),
            Line::Amendment(Amendment { serial, .. }) => (serial, 0),
        }
    }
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
        self.pages.iter().fold(0, |all, (digest, _)| all ^ digest)
    }

    pub fn page_digests(&self) -> Vec<u64> {
        self.pages.iter().map(|(digest, _)| *digest).collect()
    }

    /// The pages that are not as these digests say.
    pub fn pages_unlike(&self, digests: &[u64]) -> Vec<usize> {
        (0..PAGES).filter(|at| digests.get(*at).unwrap_or(&0) != &self.pages[*at].0).collect()
    }

    pub fn page(&self, number: usize) -> Vec<Signed<Note>> {
        self.notes
            .iter()
            .filter(|(key, _)| page(key.0) == number)
            .map(|(_, it)| it.clone())
            .collect()
    }

    /// One response's worth of the pages that differ, from one on, and the page at which to go on.
    pub fn notes_unlike(&self, digests: &[u64], from: usize) -> (Vec<Signed<Note>>, Option<usize>) {
        let mut notes = Vec::new();
        for number in self.pages_unlike(digests).into_iter().filter(|it| *it >= from) {
            if notes.len() + self.pages[number].1 > PAGE_NOTES {
                return (notes, Some(number));
            }
            notes.extend(self.page(number));
        }
        (notes, None)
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
        self.notes.len() - self.spent.len() < BOOKABLE
    }

    pub fn is_news(&self, note: &Signed<Note>) -> bool {
        self.notes.is_news(note)
    }

    fn remove(&mut self, key: &Key) {
        let Some(old) = self.notes.remove(key) else { return };
        let (digest, count) = &mut self.pages[page(key.0)];
        (*digest, *count) = (*digest ^ old.fingerprint(), *count - 1);
        spent_ms(&old).into_iter().for_each(|at_ms| _ = self.spent.remove(&(at_ms, *key)));
    }

    /// Forgets what a note has ended for good, and that note.
    fn forget(&mut self, key: Key) {
        Vec::from_iter(self.with_ended(key)).iter().for_each(|it| self.remove(it));
    }

    /// Takes authentic notes in, as far as there is room. What was ended for good longest ago makes some.
    pub fn merge(&mut self, notes: impl IntoIterator<Item = Signed<Note>>) -> Result<(), Full> {
        let mut outcome = Ok(());
        for note in notes {
            if !self.is_news(&note) {
                continue;
            }
            let (own, number) = (key(&note), note.page());
            self.remove(&own);
            self.spent.extend(spent_ms(&note).map(|at_ms| (at_ms, own)));
            self.pages[number] =
                (self.pages[number].0 ^ note.fingerprint(), self.pages[number].1 + 1);
            self.notes.put(note);
            let is_full = self.pages[number].1 > PAGE_NOTES;
            if is_full || self.spent.len() > SPENT {
                match self.spent.iter().find(|(_, key)| !is_full || page(key.0) == number) {
                    Some((_, oldest)) => self.forget(*oldest),
                    None => {
                        self.remove(&own);
                        outcome = Err(Full);
                    }
                }
            }
        }
        outcome
    }
}
