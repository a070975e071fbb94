//! One track of a clip: gathers its frames, and begins a run wherever their format changes.

use super::{
    Output, Run,
    clock::{Clock, Place},
};
use crate::media::{
    mux::{self, Packer, Wrapping},
    packet::{Packet, ticks_between},
    picture::{Scanner, Syntax, nal_units},
    programme::{Kind, Track},
    remux::{Codec, Packed, SECOND},
    section,
};

const PID: u16 = 0x100;
const LATM: u8 = 0x11;
/// A frame's parameter sets lie within this much of its start.
const HEAD_BYTES: usize = 8 << 10;
const FRAME_BYTES: usize = 64 << 20;
/// Sound is timed by counting its samples, until its own times are this far from that.
const SLIP_TICKS: u64 = SECOND / 20;
/// Sound that begins more than this before the end of the last frame is left out.
const OVERLAP_TICKS: u64 = SECOND / 100;

/// A track as a PMT lists it.
#[derive(Clone, PartialEq)]
pub(super) struct Source {
    pub track: Track,
    pub language: Vec<u8>,
    stream_type: u8,
    descriptors: Vec<u8>,
}

impl Source {
    pub(super) fn of((track, stream_type, descriptors): (Track, u8, &[u8])) -> Self {
        let language = section::descriptors(descriptors).find(|(tag, _)| *tag == 0x0a);
        let language = language.and_then(|(_, it)| it.get(..3)).unwrap_or_default().into();
        Self { track, language, stream_type, descriptors: descriptors.into() }
    }

    fn is_packed(&self) -> bool {
        matches!(self.stream_type, 3 | 4 | 0x0f) || self.track.codec.ends_with("AC-3")
    }
}

/// A PES packet, with its time on the clip's clock.
#[derive(Default)]
struct Unit {
    stream_id: u8,
    time: u64,
    delay: u64,
    data: Vec<u8>,
    /// The bytes that are still to come, if it says so.
    left: Option<usize>,
}

pub(super) struct Lane {
    number: usize,
    pub source: Source,
    is_listed: bool,
    pub place: Place,
    open: Option<Unit>,
    /// The time of the last unit, and the usual step between two.
    last: Option<u64>,
    step: u64,
    run: Option<usize>,
    packer: Packer,
    packed: Packed,
    /// What is added to the count of its sound.
    anchor: u64,
    sequence_set: Option<Vec<u8>>,
}

/// The bits of a frame of sound that a container states once for all frames.
fn format(codec: &Codec, frame: &[u8]) -> [u8; 2] {
    match (codec, frame) {
        (Codec::Adts, [_, _, a, b, ..]) => [a & 0xfd, b & 0xc0],
        (Codec::MpegAudio, [_, a, b, ..]) => [a & 0x1e, b & 0x0c],
        (_, [_, _, _, _, a, ..]) => [a & 0xc0, 0],
        _ => [0; 2],
    }
}

impl Lane {
    pub(super) fn new(number: usize, source: Source) -> Self {
        let (place, open, last, run, packer, packed, anchor, sequence_set) = Default::default();
        Self {
            number,
            source,
            is_listed: true,
            place,
            open,
            last,
            step: SECOND / 25,
            run,
            packer,
            packed,
            anchor,
            sequence_set,
        }
    }

    pub(super) fn reads(&self, pid: u16) -> bool {
        self.is_listed && self.source.track.pid == pid
    }

    pub(super) fn switch(&mut self, source: Option<Source>, output: &mut Output) {
        if source.as_ref() != Some(&self.source) {
            self.flush(output);
            self.packed.reset();
        }
        self.is_listed = source.is_some();
        if !self.is_listed {
            self.place.pause();
        }
        source.into_iter().for_each(|it| self.source = it);
    }

    pub(super) fn read(
        &mut self,
        packet: Packet<'_>,
        (clock, end): (&mut Clock, Option<u64>),
        output: &mut Output,
    ) {
        let pes = packet.pes();
        if let Some((dts, pts)) = pes.and_then(|it| it.decode_time().zip(it.presentation_time())) {
            self.flush(output);
            let end = end.max(self.place.end);
            let time = clock.time(&mut self.place, dts, end);
            let step = self.last.replace(time).and_then(|last| time.checked_sub(last));
            self.step = step.filter(|it| (1..SECOND).contains(it)).unwrap_or(self.step);
            let delay = ticks_between(dts, pts).clamp(0, 10 * SECOND as i64) as u64;
            if !self.source.is_packed() {
                self.place.next = Some(time + self.step);
                self.place.end = self.place.end.max(Some(time + delay + self.step));
            }
            self.open =
                Some(Unit { stream_id: packet.payload()[3], time, delay, ..Unit::default() });
        }
        let Some(open) = self.open.as_mut().filter(|it| it.data.len() < FRAME_BYTES) else {
            return;
        };
        open.data.extend_from_slice(pes.map_or(packet.payload(), |it| it.data()));
        let left = pes.map_or(open.left, |it| it.size());
        open.left = left.map(|it| it.saturating_sub(packet.payload().len()));
        // The end of the sound must be known before the next picture, which may be a break.
        if open.left == Some(0) && self.source.is_packed() {
            self.flush(output);
            // A packet that has no time goes on from there.
            self.open = self.place.next.map(|time| Unit { time, ..Unit::default() });
        }
    }

    pub(super) fn flush(&mut self, output: &mut Output) {
        let Some(unit) = self.open.take().filter(|it| !it.data.is_empty()) else { return };
        match self.source.track.kind {
            Kind::Video(syntax) => self.write_picture(&unit, syntax, output),
            _ if self.source.is_packed() => self.write_sound(&unit, output),
            _ => self.write(&unit, [0; 2], unit.time + self.step, output).frames += 1,
        }
    }

    fn write_picture(&mut self, unit: &Unit, syntax: Syntax, output: &mut Output) {
        let head = &unit.data[..unit.data.len().min(HEAD_BYTES)];
        let set = nal_units(head).find(|it| syntax.set(it[0]) == Syntax::SEQUENCE_SET);
        let is_changed = set
            .is_some_and(|set| self.sequence_set.replace(set.into()).is_some_and(|old| old != set));
        let run = self.write(unit, [0; 2], unit.time + unit.delay + self.step, output);
        run.varies |= is_changed && run.frames > 0;
        // Frames before the first keyframe cannot be decoded, and are not copied.
        let counts = run.frames > 0
            || syntax == Syntax::Flagged
            || Scanner::new(syntax).push(head) == Some(true);
        run.frames += u64::from(counts);
    }

    fn write_sound(&mut self, unit: &Unit, output: &mut Output) {
        let anchor = unit.time.wrapping_sub(self.packed.time());
        if (anchor.wrapping_sub(self.anchor) as i64).unsigned_abs() > SLIP_TICKS {
            self.anchor = anchor;
        }
        let mut frames = Vec::new();
        self.packed.push(&unit.data, true, |codec, count, frame| {
            let time = count.wrapping_add(self.anchor);
            if self.place.end.is_none_or(|end| time + OVERLAP_TICKS >= end) {
                frames.push((format(codec, frame), time, frame.to_vec()));
            }
        });
        let end = self.packed.time().wrapping_add(self.anchor);
        (self.place.next, self.place.end) = (Some(end), self.place.end.max(Some(end)));
        for alike in frames.chunk_by(|one, next| one.0 == next.0) {
            let (format, time, _) = alike[0];
            let data = alike.iter().flat_map(|(.., data)| data).copied().collect();
            let stream_id = if self.source.track.codec.ends_with("AC-3") { 0xbd } else { 0xc0 };
            // A frame of E-AC-3 may come in several parts.
            let count =
                alike.chunk_by(|one, next| one.1 == next.1).filter(|it| it[0].1 < end).count();
            self.write(&Unit { stream_id, time, data, ..Unit::default() }, format, end, output)
                .frames += count as u64;
        }
    }

    fn write<'a>(
        &mut self,
        unit: &Unit,
        bits: [u8; 2],
        end: u64,
        output: &'a mut Output,
    ) -> &'a mut Run {
        let Source { track, stream_type, descriptors, .. } = &self.source;
        let (format, is_latm, shown) =
            ((track.codec, bits), *stream_type == LATM, unit.time + unit.delay);
        let same = self
            .run
            .filter(|at| (output.runs[*at].format, output.runs[*at].is_latm) == (format, is_latm));
        let at = *self.run.insert(same.unwrap_or(output.runs.len()));
        let bytes = output.bytes.entry(at).or_default();
        if same.is_none() {
            let (track, is_picture) = (self.number, track.is_video());
            output.runs.push(Run {
                track,
                is_picture,
                format,
                is_latm,
                varies: false,
                frames: 0,
                span: shown..end,
            });
            self.packer.tables(bytes, (PID, 0), &[], &mux::entry(*stream_type, PID, descriptors));
        }
        let Unit { stream_id, time: dts, delay, .. } = *unit;
        self.packer.frame(
            bytes,
            &Wrapping { pid: PID, stream_id, dts, delay, field: &[], padding: 0 },
            &unit.data,
        );
        let run = &mut output.runs[at];
        run.span = run.span.start.min(shown)..run.span.end.max(end);
        run
    }
}
