//! Knows which segment of a listing was recorded last, whatever the server does to its numbers.
//!
//! Numbers that go back are a cache's old copy, or a server that has started again. Numbers that
//! leap are segments that were missed, or a new session that has the same ones under other numbers.
//! The segments' own bytes tell which.

use std::collections::VecDeque;

use super::{Listing, Piece};
use crate::basics::{clock::Uptime, id::Hash};

const REMEMBERED: usize = 256;
/// The first listing with new numbers may be an old copy, which lacks up to so many pieces.
const STALE_PIECES: u64 = 3;

/// What to do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// Load the listing again in a while.
    Wait,
    /// Fetch this, and tell [`Cursor::take`] or [`Cursor::miss`].
    Fetch(&'a Piece),
    /// Fetch this once more, and tell [`Cursor::compare`].
    Compare(&'a Piece),
}

struct Known {
    /// Its place, unless the numbers have started anew since.
    start: Option<u64>,
    name: Hash,
    hash: Hash,
}

#[derive(Default)]
pub struct Cursor {
    /// How far back a live listing is joined.
    reach_ms: u64,
    /// The place that is to be recorded next.
    next: Option<u64>,
    /// A live one that ends is not, as it may start again.
    is_finite: bool,
    known: VecDeque<Known>,
    /// The place that was compared last.
    compared: Option<u64>,
    /// The same bytes have come under another name, so names say nothing.
    has_loose_names: bool,
    /// The listing has a new URL, and nothing of it has been compared yet.
    is_new_session: bool,
    behind_since: Option<Uptime>,
    /// Pieces before this place may have been recorded under other numbers.
    doubted_until: u64,
    /// What is missing since the last piece that was recorded, and when that was.
    missing_ms: u64,
    moved_at: Option<Uptime>,
    has_restarted: bool,
    has_taken: bool,
    /// Where the listing ends and since when, and whether it came there faster than time passes.
    edge: Option<(u64, Uptime, bool)>,
    origin_ms: u64,
    /// The piece that is failing: its place, since when, and how often.
    failing: Option<(u64, Uptime, u32)>,
}

/// Tokens come and go in a URL's folders and in its query, but seldom in its last name.
fn name(piece: &Piece) -> Hash {
    let path = piece.media.url.split('?').next().unwrap_or_default();
    let last = path.rsplit('/').next().unwrap_or_default();
    Hash::of(format!("{last} {:?}", piece.media.range).as_bytes())
}

impl Cursor {
    pub fn new(reach_ms: u64) -> Self {
        Self { reach_ms, ..Self::default() }
    }

    /// Whether the listing was complete when it was first seen, so that it need not be loaded again.
    pub fn is_finite(&self) -> bool {
        self.is_finite
    }

    /// Whether all of a listing that does not grow has been read.
    pub fn has_finished(&self, listing: &Listing) -> bool {
        self.is_finite && listing.pieces.last().is_none_or(|it| Some(it.span.end) <= self.next)
    }

    /// Goes on in another variant, whose bytes say nothing of this one's.
    pub fn forget_bytes(&mut self) {
        self.known.clear();
    }

    /// Says that the listing is now at another URL, where the numbers may mean other segments.
    pub fn note_new_session(&mut self) {
        self.is_new_session = true;
    }

    /// A live manifest that ends may stop saying when it began. This gives its pieces their old places.
    pub fn place(&mut self, listing: &mut Listing) {
        self.origin_ms = listing.origin_ms.unwrap_or(self.origin_ms);
        let later = |place: u64| place.saturating_add(self.origin_ms);
        for piece in listing.pieces.iter_mut().filter(|_| listing.origin_ms.is_none()) {
            piece.span = later(piece.span.start)..later(piece.span.end);
        }
    }

    /// Returns whether the listing has come to end with `last` faster than a stream can run.
    fn note_edge(&mut self, last: &Piece, target_ms: u64, now: Uptime) -> bool {
        let (end, since, was_sudden) = *self.edge.get_or_insert((last.span.end, now, false));
        if last.span.end <= end {
            return was_sudden;
        }
        let gained_ms = (last.span.end - end).saturating_mul(last.duration_ms)
            / (last.span.end - last.span.start).max(1);
        let slack_ms = target_ms.max(last.duration_ms).saturating_mul(STALE_PIECES + 1);
        let is_sudden = gained_ms > now.since(since).saturating_add(slack_ms);
        self.edge = Some((last.span.end, now, is_sudden));
        is_sudden
    }

    pub fn step<'a>(&mut self, listing: &'a Listing, now: Uptime) -> Step<'a> {
        let (pieces, Some(last)) = (&listing.pieces, listing.pieces.last()) else {
            return Step::Wait;
        };
        let doubt_end = last
            .span
            .end
            .saturating_add((last.span.end - last.span.start).saturating_mul(STALE_PIECES));
        let is_sudden = self.note_edge(last, listing.target_ms, now);
        let Some(next) = self.next else {
            self.is_finite |= listing.is_over && self.moved_at.is_none();
            let mut behind_ms = 0;
            let recent = pieces.iter().rev().take_while(|piece| {
                behind_ms += piece.duration_ms;
                behind_ms <= self.reach_ms || self.is_finite
            });
            let first = recent.last().unwrap_or(last);
            (self.next, self.doubted_until) =
                (Some(first.span.start), doubt_end * u64::from(self.has_restarted));
            self.moved_at.get_or_insert(now);
            return Step::Fetch(first);
        };
        // Times in DASH are rounded, so a piece counts by its middle.
        let at = pieces.partition_point(|it| it.span.start.midpoint(it.span.end) < next);
        let is_behind = last.span.end.saturating_add((last.span.end - last.span.start) / 2) < next;
        self.behind_since = is_behind.then(|| self.behind_since.unwrap_or(now));
        let mut before = pieces[..at].iter().rev().take(REMEMBERED);
        match before.find_map(|piece| Some((piece, self.known_at(piece)?))) {
            Some((piece, known)) => {
                let is_renamed = known.name != name(piece) && !self.has_loose_names;
                let is_odd = (is_behind || is_renamed) && self.compared != Some(piece.span.start);
                if is_odd || self.is_new_session {
                    return Step::Compare(piece);
                }
            }
            None if is_behind => {
                let is_far =
                    next - last.span.end > last.span.end.saturating_sub(pieces[0].span.start);
                if is_far
                    || self.behind_since.is_some_and(|at| now.since(at) > 2 * listing.target_ms)
                {
                    self.restart();
                    return self.step(listing, now);
                }
            }
            None => {}
        }
        let Some(piece) = pieces.get(at) else { return Step::Wait };
        let (leap, length) =
            (piece.span.start.saturating_sub(next), piece.span.end - piece.span.start);
        if leap > length / 2 {
            let leap_ms = leap.saturating_mul(piece.duration_ms) / length.max(1);
            // Numbers can leap by any amount, but no more can be missing than time has passed.
            let listed_ms: u64 = pieces[at + 1..].iter().map(|it| it.duration_ms).sum();
            let passed_ms = self.moved_at.map_or(0, |at| now.since(at));
            let is_plausible = self.is_finite || !is_sudden && leap_ms <= passed_ms + self.reach_ms;
            self.missing_ms += if is_plausible {
                leap_ms.min(1 << 32)
            } else {
                passed_ms.saturating_sub(listed_ms + piece.duration_ms)
            };
            (self.next, self.doubted_until) = (Some(piece.span.start), doubt_end);
            if !is_plausible {
                self.restart();
                return self.step(listing, now);
            }
        }
        Step::Fetch(piece)
    }

    fn known_at(&self, piece: &Piece) -> Option<&Known> {
        self.known.iter().rfind(|it| it.start == Some(piece.span.start))
    }

    fn restart(&mut self) {
        self.known.iter_mut().for_each(|it| it.start = None);
        (self.next, self.compared, self.behind_since, self.edge) = (None, None, None, None);
        self.has_restarted = true;
    }

    /// Takes the hash of a piece that was fetched again, if it could be.
    pub fn compare(&mut self, piece: &Piece, hash: Option<Hash>) {
        (self.compared, self.is_new_session) = (Some(piece.span.start), false);
        let Some(known) = self.known_at(piece) else { return };
        let is_same_name = known.name == name(piece);
        if hash.map_or(is_same_name, |hash| hash == known.hash) {
            self.has_loose_names |= !is_same_name;
        } else {
            self.restart();
        }
    }

    /// Whether what was read before the next piece, such as its header, may be out of date.
    pub fn has_restarted(&self) -> bool {
        self.has_restarted
    }

    /// Whether a piece with these bytes was recorded before, under another number.
    pub fn is_repeat(&self, piece: &Piece, hash: Hash) -> bool {
        piece.span.start < self.doubted_until && self.known.iter().any(|it| it.hash == hash)
    }

    /// Whether a piece has been tried in vain.
    pub fn has_failed(&self, piece: &Piece) -> bool {
        self.failing.is_some_and(|(place, ..)| place == piece.span.start)
    }

    /// Notes a try in vain. Returns how many the piece has had, and the milliseconds since the first.
    pub fn fail(&mut self, piece: &Piece, now: Uptime) -> (u32, u64) {
        let earlier = self.failing.filter(|_| self.has_failed(piece));
        let (since, tries) = earlier.map_or((now, 1), |(_, since, tries)| (since, tries + 1));
        self.failing = Some((piece.span.start, since, tries));
        (tries, now.since(since))
    }

    /// Another piece may get this one's place when the numbers start anew, and must not get its failures.
    fn pass(&mut self, piece: &Piece) {
        self.next = Some(piece.span.end);
        self.failing.take_if(|(place, ..)| *place <= piece.span.start);
    }

    /// Goes past a piece. Returns how many milliseconds are missing before it.
    pub fn take(&mut self, piece: &Piece, hash: Hash, now: Uptime) -> u64 {
        self.known.drain(..self.known.len().saturating_sub(REMEMBERED - 1));
        self.known.push_back(Known { start: Some(piece.span.start), name: name(piece), hash });
        self.pass(piece);
        (self.moved_at, self.has_restarted) = (Some(now), false);
        (self.is_new_session, self.has_taken) = (false, true);
        std::mem::take(&mut self.missing_ms)
    }

    /// Goes past a piece that cannot be had.
    pub fn miss(&mut self, piece: &Piece) {
        self.pass(piece);
        // Some servers pad the start of a new playlist with gaps.
        if self.has_taken || !piece.is_gap {
            self.missing_ms += piece.duration_ms.min(1 << 32);
        }
    }
}
