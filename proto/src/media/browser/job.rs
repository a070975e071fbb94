//! The conversion of one track of one segment. Each stands alone, so any viewer can begin anywhere,
//! and viewers at one place share it.
//!
//! The encoder is given the end of the segments before as well, with times that begin near 0. Sound is
//! encoded on one grid of frames for the whole channel, and only the frames in the segment's own
//! span are kept. So two conversions meet with no gap, and their frames overlap as AAC expects.

use std::ops::Range;

use bytes::Bytes;

use super::{
    Contents, Picture,
    excerpt::{PID, alone},
};
use crate::media::{
    mux::{self, Packer, Wrapping},
    packet::{SIZE, ticks_between},
    picture::Scanner,
    programme::Kind,
    remux::{Codec, Frame, Packed, SECOND, Writer},
    temporal::frames,
    tuner::Tuner,
};

const WRAP: u64 = 1 << 33;
/// A frame of AAC at 48 kHz.
const GRID: u64 = 1920;
/// Frames that are further than this from the segment are of another run of the clock.
const REACH: i64 = 120 * SECOND as i64;
/// What DVB subtitles are made for, unless they say otherwise.
const SUBTITLE_CANVAS: (u16, u16) = (720, 576);
/// One frame of silence in stereo.
const SILENCE: [u8; 6] = [0x21, 0x10, 0x04, 0x60, 0x8c, 0x1c];

type Frames = Vec<(u64, u64, Vec<u8>)>;

pub struct Job {
    /// MPEG-TS for the encoder.
    pub input: Vec<u8>,
    /// What is to be kept of it, in its ticks.
    pub span: Range<u64>,
    /// The size of the picture, if subtitles are to be drawn onto it.
    pub canvas: Option<(u16, u16)>,
    /// The segment's time at its 0.
    origin: u64,
}

/// A track's frames in the earlier segments, oldest first.
fn earlier_frames(earlier: &[Bytes], pid: u16, near: u64) -> Frames {
    let all = earlier.iter().flat_map(|it| frames(it, pid));
    all.filter(|(dts, ..)| ticks_between(near, *dts).abs() < REACH).collect()
}

fn input(segment: &[u8], tracks: Vec<(u16, Frames)>, origin: u64) -> Option<Vec<u8>> {
    let (programme, mut packer, mut out) =
        (Tuner::programme_of(segment)?, Packer::default(), Vec::new());
    let (mut entries, mut all) = (Vec::new(), Vec::new());
    for (pid, (own, frames)) in (PID..).zip(tracks) {
        let (track, stream_type, descriptors) =
            programme.entries().find(|(it, ..)| it.pid == own)?;
        entries.extend(mux::entry(stream_type, pid, descriptors));
        let stream_id = match track.kind {
            Kind::Video(_) => 0xe0,
            _ if matches!(stream_type, 3 | 4 | 0x0f | 0x11) => 0xc0,
            _ => 0xbd,
        };
        // Subtitles can be older than the origin. ffmpeg drops one whose time is 0, or that of the one before.
        all.extend((1..).zip(frames).map(|(least, (dts, pts, data))| {
            let since = |time: u64| u64::try_from(ticks_between(origin, time)).unwrap_or(least);
            (since(dts), since(pts), pid, stream_id, data)
        }));
    }
    all.sort_by_key(|(dts, ..)| *dts);
    packer.tables(&mut out, (PID, 0), &[], &entries);
    for (dts, pts, pid, stream_id, data) in all {
        let wrapping = Wrapping {
            pid,
            stream_id,
            dts,
            delay: pts.saturating_sub(dts),
            field: &[],
            padding: 0,
        };
        packer.frame(&mut out, &wrapping, &data);
    }
    Some(out)
}

/// What a writer has, as a segment whose counters are flagged as starting anew.
fn segment(mut writer: Writer) -> Option<Vec<u8>> {
    let mut bytes = writer.finish();
    *bytes.get_mut(2 * SIZE + 5)? |= 0x80;
    alone(&bytes, PID)
}

/// The first frame of the grid from a time on.
fn on_grid(time: u64) -> u64 {
    (time % WRAP).next_multiple_of(GRID)
}

/// AAC with nothing in it, for a segment that lacks a sound which its playlist has.
pub fn silence(span: &Range<u64>) -> Option<Vec<u8>> {
    let (mut writer, start) = (Writer::default(), on_grid(span.start));
    writer.set_track(0, Codec::aac(&[0x11, 0x90])?, None);
    for time in (start..span.end.min(start + REACH as u64).max(start + 1)).step_by(GRID as usize) {
        writer.write(0, &Frame::sound(WRAP + time, &SILENCE));
    }
    segment(writer)
}

impl Job {
    /// `subtitles` is the PID of any that are to be drawn.
    pub fn picture(
        earlier: &[Bytes],
        segment: &[u8],
        contents: &Contents,
        subtitles: Option<u16>,
    ) -> Option<Self> {
        let (Picture { pid, is_open, size, .. }, span) =
            (contents.picture.as_ref()?, &contents.span);
        let Kind::Video(syntax) = Tuner::programme_of(segment)?.track(*pid)?.kind else {
            return None;
        };
        let is_entry = |(.., data): &(u64, u64, Vec<u8>)| {
            Scanner::new(syntax).push(&data[..data.len().min(8 << 10)]) == Some(true)
        };
        let (own, mut all) = (frames(segment, *pid), earlier_frames(earlier, *pid, span.start));
        let is_whole = !is_open && own.first().is_some_and(is_entry);
        all.drain(..all.iter().rposition(is_entry).filter(|_| !is_whole).unwrap_or(all.len()));
        // With nothing before it, the frames that are shown before an open GOP's first would be garbled.
        let first = own.first().filter(|_| all.is_empty() && *is_open);
        let skipped =
            first.map_or(0, |(_, shown, _)| ticks_between(span.start, *shown).max(0) as u64);
        all.extend(own);
        let origin = all.first()?.0.wrapping_sub(SECOND) % WRAP;
        let drawn = subtitles.map(|pid| {
            (pid, [earlier_frames(earlier, pid, span.start), frames(segment, pid)].concat())
        });
        let tracks: Vec<_> =
            [(*pid, all)].into_iter().chain(drawn.filter(|(_, it)| !it.is_empty())).collect();
        let (start, has_subtitles) =
            (ticks_between(origin, span.start).max(0) as u64, tracks.len() > 1);
        Some(Self {
            input: input(segment, tracks, origin)?,
            span: start + skipped.min((span.end - span.start) / 2)..start + (span.end - span.start),
            canvas: has_subtitles.then(|| size.unwrap_or(SUBTITLE_CANVAS)),
            origin,
        })
    }

    /// A segment's sound ends two frames before its last PES packet begins, which is known of the
    /// segment before too, and leaves the encoder something to end on.
    pub fn sound(earlier: &[Bytes], segment: &[u8], pid: u16) -> Option<Self> {
        let own = frames(segment, pid);
        let (first, last) = (own.first()?.1, own.last()?.1);
        let mut all = earlier_frames(earlier, pid, first);
        let end_at = |time: u64| on_grid(time.wrapping_sub(3 * GRID));
        let start = all.last().map_or(on_grid(first), |(_, time, _)| end_at(*time));
        let lead =
            all.iter().rposition(|(_, time, _)| ticks_between(*time, start) > SECOND as i64 / 4);
        all.drain(..lead.unwrap_or(0));
        all.extend(own);
        // The encoder makes up silence from 0 to the first frame, if that is over a millisecond.
        let frames_before = (ticks_between(all.first()?.1, start).max(0) as u64).div_ceil(GRID) + 2;
        let (from, length) =
            (frames_before * GRID, ticks_between(start, end_at(last)).max(GRID as i64) as u64);
        let origin = start.wrapping_sub(from) % WRAP;
        Some(Self {
            input: input(segment, vec![(pid, all)], origin)?,
            span: from..from + length,
            canvas: None,
            origin,
        })
    }

    /// Makes a segment of the encoder's MPEG-TS, which has H.264 with the times of the input.
    pub fn finish_picture(&self, output: &[u8]) -> Option<Vec<u8>> {
        let mut writer = Writer::default();
        writer.set_track(0, Codec::annex_b(false), None);
        for (number, (dts, pts, data)) in frames(output, PID).iter().enumerate() {
            let (time, delay) = (WRAP + self.origin + dts, pts.saturating_sub(*dts));
            writer.write(0, &Frame { time, delay, is_key: number == 0, data });
        }
        segment(writer)
    }

    /// Makes a segment of the encoder's ADTS at 48 kHz, whose first frame lies before 0.
    pub fn finish_sound(&self, output: &[u8]) -> Option<Vec<u8>> {
        let mut writer = Writer::default();
        writer.set_track(0, Codec::Adts, None);
        Packed::default().push(output, true, |_, count, frame| {
            if let Some(time) = count.checked_sub(GRID).filter(|it| self.span.contains(it)) {
                writer.write(0, &Frame::sound(WRAP + self.origin + time, frame));
            }
        });
        segment(writer)
    }
}
