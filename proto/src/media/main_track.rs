//! Chooses the track that segments are cut by. A PMT may name tracks that start late, or never.

use std::collections::BTreeMap;

use super::{
    packet::{Packet, ticks_between},
    programme::{Kind, Programme, Track},
};

/// The track that comes first in rank is awaited while this much of another comes.
const PATIENCE_TICKS: u64 = 2 * 90_000;
const HELD_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct MainTrack {
    /// Until some of it has come, this is the one that is awaited.
    pub track: Option<Track>,
    has_come: bool,
    /// What came in the meantime, and the first time of each other track in it.
    held: Vec<u8>,
    others: BTreeMap<u16, u64>,
}

/// What to do with a packet.
pub(super) enum Turn {
    /// It is kept, until the track is known.
    Held,
    /// It goes on as ever.
    Usual,
    /// The track is another, or has just come. These packets go first.
    Chosen(Vec<u8>),
}

impl MainTrack {
    /// Takes new tables. Returns whether the track is gone from them.
    pub(super) fn retune(&mut self, programme: &Programme) -> bool {
        let stays = self.has_come && self.track.is_some_and(|it| programme.tracks.contains(&it));
        if !stays {
            (self.track, self.has_come) = (programme.main(), false);
        }
        !stays
    }

    /// `track` is the packet's own, if it has one.
    pub(super) fn read(
        &mut self,
        packet: Packet<'_>,
        track: Option<Track>,
        programme: &Programme,
    ) -> Turn {
        let track = track.filter(|it| it.kind != Kind::Data && packet.has_payload());
        if self.has_come {
            let is_sound = self.track.is_some_and(|it| it.kind == Kind::Audio);
            let picture = track.filter(|it| is_sound && it.is_video() && packet.pes().is_some());
            self.track = picture.or(self.track);
            return if picture.is_some() { Turn::Chosen(Vec::new()) } else { Turn::Usual };
        }
        if track.is_some() && track == self.track {
            return Turn::Chosen(self.release());
        }
        let time = track.and(packet.pes()).and_then(|pes| pes.decode_time());
        let span =
            time.map(|time| ticks_between(*self.others.entry(packet.pid()).or_insert(time), time));
        if span.is_some_and(|it| it.unsigned_abs() > PATIENCE_TICKS)
            || self.held.len() >= HELD_BYTES
        {
            match self.settle(programme) {
                Some(held) => return Turn::Chosen(held),
                None => self.held.clear(),
            }
        }
        self.held.extend_from_slice(packet.0);
        Turn::Held
    }

    /// Makes do with the best track that has come, and returns what was held.
    pub(super) fn settle(&mut self, programme: &Programme) -> Option<Vec<u8>> {
        self.track = Some(programme.main_of(|pid| self.others.contains_key(&pid))?);
        Some(self.release())
    }

    fn release(&mut self) -> Vec<u8> {
        self.has_come = true;
        self.others.clear();
        std::mem::take(&mut self.held)
    }
}
