//! Sorts a stream for a container such as MP4, in which tracks neither come, go nor change.
//!
//! Each track is followed from PID to PID, and is written as *runs*: streams of their own, each in one format.
//! All runs share one clock, on which breaks are closed up as they are in the channel's timeline.

mod clock;
mod lane;

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use clock::Clock;
use lane::{Lane, Source};

use super::{
    framer::Framer,
    packet::Packet,
    programme::{Kind, Programme},
    tuner::Tuner,
};

const TRACKS: usize = 32;

/// A stretch of one track in one format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub track: usize,
    pub is_picture: bool,
    /// Its codec, and for sound the bits that give its rate and its layout.
    pub format: (&'static str, [u8; 2]),
    /// AAC in a wrapping that MP4 has no place for.
    pub is_latm: bool,
    /// Its pictures change their size or their profile, so each keyframe must keep its parameter sets.
    pub varies: bool,
    /// A container has at least so many packets for it.
    pub frames: u64,
    /// When it is shown, in ticks.
    pub span: Range<u64>,
}

/// The runs so far, and what is to be added to the stream of each.
#[derive(Default)]
struct Output {
    runs: Vec<Run>,
    bytes: BTreeMap<usize, Vec<u8>>,
}

#[derive(Default)]
pub struct Sorter {
    framer: Framer,
    tuner: Tuner,
    tracks: Tracks,
}

#[derive(Default)]
struct Tracks {
    programme: Option<Arc<Programme>>,
    lanes: Vec<Lane>,
    clock: Clock,
    output: Output,
}

impl Sorter {
    /// For runs that are put end to end, from this time on. Their times stay.
    pub fn rejoining(start: u64) -> Self {
        Self {
            tracks: Tracks { clock: Clock::fixed(start), ..Tracks::default() },
            ..Self::default()
        }
    }

    pub fn runs(&self) -> &[Run] {
        &self.tracks.output.runs
    }

    /// Takes more of the stream, or with no bytes its end. Returns what is to be added to each run.
    pub fn push(&mut self, bytes: &[u8]) -> BTreeMap<usize, Vec<u8>> {
        let Self { framer, tuner, tracks } = self;
        framer.push(bytes, |packet| match (tuner.read(packet), tuner.programme()) {
            (true, Some(programme)) => tracks.retune(programme),
            _ => tracks.read(packet),
        });
        if bytes.is_empty() {
            tracks.lanes.iter_mut().for_each(|it| it.flush(&mut tracks.output));
        }
        std::mem::take(&mut tracks.output.bytes)
    }
}

impl Tracks {
    /// Gives each of the programme's tracks the lane that is most like it, or else a new one.
    fn retune(&mut self, programme: &Arc<Programme>) {
        if self.programme.replace(programme.clone()).is_some_and(|old| old == *programme) {
            return;
        }
        let entries = programme.entries().filter(|(it, ..)| it.kind != Kind::Data).take(TRACKS);
        let mut sources = Vec::from_iter(entries.map(Source::of));
        let mut chosen = BTreeMap::new();
        for (by_language, by_pid) in [(true, true), (true, false), (false, true), (false, false)] {
            sources.retain(|new| {
                let is_like = |old: &Source| {
                    old.track.is_video() == new.track.is_video()
                        && (!by_language || old.language == new.language)
                        && (!by_pid || old.track.pid == new.track.pid)
                };
                let mut free = (0..self.lanes.len()).filter(|at| !chosen.contains_key(at));
                let at = free.find(|at| is_like(&self.lanes[*at].source));
                at.map(|at| chosen.insert(at, new.clone())).is_none()
            });
        }
        for (at, lane) in self.lanes.iter_mut().enumerate() {
            lane.switch(chosen.remove(&at), &mut self.output);
        }
        for source in sources.into_iter().take(TRACKS - self.lanes.len()) {
            self.lanes.push(Lane::new(self.lanes.len(), source));
        }
    }

    fn read(&mut self, packet: Packet<'_>) {
        self.clock.is_flagged |= packet.flags_discontinuity()
            && self.programme.as_ref().is_some_and(|it| it.clock_pid == packet.pid());
        let end = self.lanes.iter().filter_map(|it| it.place.end).max();
        if let Some(lane) = self.lanes.iter_mut().find(|it| it.reads(packet.pid())) {
            lane.read(packet, (&mut self.clock, end), &mut self.output);
        }
    }
}
