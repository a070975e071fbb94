//! Writes frames as one programme, whose tracks may be named late and may change.

use std::collections::BTreeMap;

use super::{Codec, SECOND};
use crate::media::{
    mux::{self, Packer, Wrapping},
    packet::clock_field,
};

const FIRST_PID: u16 = 0x100;
/// Further tracks are left out. So many fit into one PMT.
const TRACKS: usize = 32;
/// Frames are decoded this long after the PCR says that they arrive, as in ffmpeg's streams.
const BUFFER_TICKS: u64 = 63_000;
/// Sound frames in one cell of this grid share a PES packet, which saves a third of their bytes.
const GROUP_TICKS: u64 = 8000;
const GROUP_BYTES: usize = 16 << 10;
/// The first tables wait for this much, so that they name tracks which begin a moment later.
const OPENING_TICKS: u64 = SECOND / 3;
const OPENING_BYTES: usize = 8 << 20;
/// When the clock's own track is this far behind, the other tracks drive the clock.
const STARVED_TICKS: u64 = SECOND / 2;

/// One frame, as its container has it.
pub struct Frame<'a> {
    /// When it is decoded, in ticks.
    pub time: u64,
    /// How much later it is shown.
    pub delay: u64,
    pub is_key: bool,
    pub data: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn sound(time: u64, data: &'a [u8]) -> Self {
        Self { time, delay: 0, is_key: true, data }
    }
}

struct Track {
    codec: Codec,
    language: Option<[u8; 3]>,
    /// Sound that is not written yet, and its time.
    group: Vec<u8>,
    time: u64,
}

#[derive(Default)]
pub struct Writer {
    tracks: BTreeMap<u8, Track>,
    packer: Packer,
    out: Vec<u8>,
    /// The tracks as the last tables named them, once there were any.
    announced: Option<Vec<u8>>,
    is_changed: bool,
    version: u8,
    first_time: Option<u64>,
    is_open: bool,
    /// The time of the last frame on the clock's track, and the last that the clock was set by.
    led_at: Option<u64>,
    clocked_at: Option<u64>,
}

fn pid(track: u8) -> u16 {
    FIRST_PID + u16::from(track)
}

/// An ISO 639 descriptor.
pub(super) fn language_descriptor(language: Option<[u8; 3]>) -> Vec<u8> {
    language.map_or(Vec::new(), |[a, b, c]| vec![0x0a, 4, a, b, c, 0])
}

impl Writer {
    /// Adds a track, or changes it.
    pub fn set_track(&mut self, number: u8, codec: Codec, language: Option<[u8; 3]>) {
        let known = self.tracks.get(&number);
        let is_same = known.is_some_and(|it| it.codec == codec && it.language == language);
        if !is_same && (known.is_some() || self.tracks.len() < TRACKS) {
            self.write_groups(|_, _| true);
            self.tracks.insert(number, Track { codec, language, group: Vec::new(), time: 0 });
            self.is_changed = true;
        }
    }

    /// Takes out all tracks but these.
    pub(crate) fn keep_tracks(&mut self, is_kept: impl Fn(u8) -> bool) {
        self.write_groups(|number, _| !is_kept(number));
        self.tracks.retain(|number, _| is_kept(*number));
        self.is_changed = true;
    }

    /// A frame of a track that was never named is left out.
    pub fn write(&mut self, number: u8, frame: &Frame<'_>) {
        let (time, cell) = (frame.time, frame.time / GROUP_TICKS);
        self.write_groups(|other, track| match other == number {
            true => track.time / GROUP_TICKS != cell || track.group.len() > GROUP_BYTES,
            false => track.time.abs_diff(time) > STARVED_TICKS,
        });
        let Some(track) = self.tracks.get_mut(&number).filter(|_| !frame.data.is_empty()) else {
            return;
        };
        self.is_open |= self.first_time.get_or_insert(time).abs_diff(time) >= OPENING_TICKS;
        track.time = if track.group.is_empty() { time } else { track.time };
        track.codec.wrap(frame.data, frame.is_key, &mut track.group);
        if track.codec.is_picture() {
            self.write_group(number, frame.delay, frame.is_key);
        }
    }

    /// What has been written since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        if self.announced.is_none() {
            if !self.is_open && self.out.len() < OPENING_BYTES || self.out.is_empty() {
                return Vec::new();
            }
            let frames = std::mem::take(&mut self.out);
            self.announce();
            self.out.extend(frames);
        }
        std::mem::take(&mut self.out)
    }

    /// The same with all that was being held, at the end of a segment or a stream.
    pub fn finish(&mut self) -> Vec<u8> {
        self.write_groups(|_, _| true);
        self.is_open = true;
        self.take()
    }

    fn clock_track(&self) -> u8 {
        let picture = self.tracks.iter().find(|(_, it)| it.codec.is_picture());
        picture.or(self.tracks.first_key_value()).map_or(0, |(number, _)| *number)
    }

    fn announce(&mut self) {
        let entry = |(number, track): (&u8, &Track)| {
            let (stream_type, _, descriptors) = track.codec.label();
            let descriptors = [descriptors, language_descriptor(track.language)].concat();
            mux::entry(stream_type, pid(*number), &descriptors)
        };
        let entries: Vec<u8> = self.tracks.iter().flat_map(entry).collect();
        if self.announced.as_ref() != Some(&entries) {
            self.version = self.version.wrapping_add(self.announced.is_some().into());
            let clock = (pid(self.clock_track()), self.version);
            self.packer.tables(&mut self.out, clock, &[], &entries);
        }
        (self.announced, self.is_changed) = (Some(entries), false);
    }

    fn write_groups(&mut self, is_due: impl Fn(u8, &Track) -> bool) {
        while let Some((number, _)) =
            self.tracks.iter().find(|(number, it)| !it.group.is_empty() && is_due(**number, it))
        {
            self.write_group(*number, 0, true);
        }
    }

    fn write_group(&mut self, number: u8, delay: u64, is_key: bool) {
        if self.is_changed && self.announced.is_some() {
            self.announce();
        }
        let clock_track = self.clock_track();
        let Some(track) = self.tracks.get_mut(&number) else { return };
        let (time, clock) = (track.time, track.time.saturating_sub(BUFFER_TICKS));
        let mut field = clock_field(clock);
        field[0] |= u8::from(is_key) << 6;
        if number == clock_track {
            self.led_at = Some(time);
        } else if self.led_at.get_or_insert(time).abs_diff(time) > 2 * STARVED_TICKS
            && self.clocked_at.is_none_or(|at| time > at || at - time > SECOND)
        {
            self.packer.clock(&mut self.out, pid(clock_track), clock);
            self.clocked_at = Some(time);
        }
        let field = if number == clock_track { &field[..] } else { &[] };
        let stream_id = track.codec.label().1;
        let wrapping =
            Wrapping { pid: pid(number), stream_id, dts: time, delay, field, padding: 0 };
        self.packer.frame(&mut self.out, &wrapping, &track.group);
        track.group.clear();
    }
}
