//! Gathers one programme's packets into segments, and decides where they end.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Segment, TICKS_PER_MS,
    fragment::Fragment,
    packet::{Packet, ticks_between},
    programme::{Kind, Programme},
    target,
};
use crate::{
    basics::limits::{SEGMENT_BYTES, TARGET_S},
    records::header,
};

const SECOND: u64 = 90_000;
/// A segment ends at the first random-access point in a new cell of this grid on the media clock.
/// Unlike "2 s after the last cut", a grid gives every node the same cuts, whenever it started.
const GRID_TICKS: u64 = 2 * SECOND;
/// Steps in the media clock that are no break: frames sent without their DTS, and lost seconds.
pub(super) const ORDINARY_STEP: std::ops::RangeInclusive<i64> =
    -(SECOND as i64) / 2..=5 * SECOND as i64;
/// Audio that runs on without video for the first of these is cut by its own clock, once the segment
/// is as long as the second. That leaves room for radio with a picture every 5 s.
const STARVED_TICKS: [u64; 2] = [3 * SECOND, 11 * SECOND / 2];
/// A fragment ends at the first frame in a new cell of this grid, so they are this long on average at any
/// frame rate. Each costs a signature, and a request at every member.
const FRAGMENT_TICKS: u64 = SECOND / 5;

/// The length of a segment that a player waits for. The rest of its GOP then comes in fragments.
const HURRIED_TICKS: u64 = SECOND / 10;
/// Leaves room for the tables.
const BODY_BYTES: usize = SEGMENT_BYTES as usize - (1 << 20);

/// The start of a frame of the main track.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub time: u64,
    pub after_loss: bool,
    /// The feed says that its clock starts anew here.
    pub is_flagged: bool,
}

struct Draft {
    programme: Arc<Programme>,
    body: Vec<u8>,
    /// Its length, also where it is only measured.
    bytes: usize,
    /// The media time at which it starts. Unknown until a frame starts in it.
    start: Option<u64>,
    ticks: u64,
    independent: bool,
    discontinuity: bool,
    gap_ticks: u64,
    /// The bytes and the ticks up to the end of each of its fragments, and how many of those are made.
    marks: Vec<(usize, u64)>,
    made: usize,
}

/// The PES packet or section that a PID is in the middle of.
#[derive(Default)]
struct Unit {
    /// Bytes to come; `usize::MAX` until the next unit starts.
    remaining: usize,
    /// It began before the last cut, and its rest goes to the segment before.
    straddles: bool,
}

#[derive(Default)]
pub(super) struct Assembler {
    /// The channel's target duration. Unless it is given, the first segment sets it.
    pub target_s: Option<u8>,
    pub forced_cuts: u64,
    /// `None` unless they are wanted.
    pub fragments: Option<Vec<Fragment>>,
    /// Segments are wanted for their lengths alone, and get no bytes.
    pub is_measuring: bool,
    /// The next segment ends early.
    pub is_hurried: bool,
    segments: u64,
    /// The size of the last segment, which the next is likely to have.
    last_bytes: usize,
    programme: Option<Arc<Programme>>,
    /// `None` while a random-access point is awaited.
    open: Option<Draft>,
    /// The segment before, until the audio and data that straddle the cut are whole.
    closing: Option<Draft>,
    done: Vec<Segment>,
    units: BTreeMap<u16, Unit>,
    last_time: u64,
    frame_ticks: u64,
    /// The PID that frames come on.
    main: Option<u16>,
    /// For each sound track: its last time, and how much of it has come since the last frame.
    sounds: BTreeMap<u16, (u64, u64)>,
    /// How much is missing before the next segment.
    gap_ticks: u64,
    /// The tracks changed. Players are told at the next random-access point.
    break_due: bool,
}

impl Assembler {
    pub(super) fn is_recording(&self) -> bool {
        self.open.is_some()
    }

    pub(super) fn take(&mut self) -> Vec<Segment> {
        std::mem::take(&mut self.done)
    }

    pub(super) fn retune(&mut self, programme: Arc<Programme>) {
        if let Some(old) = self.programme.replace(programme.clone()) {
            self.break_due |= old.tracks != programme.tracks;
        }
    }

    /// Says which track the next frames are of. Players are told of a change.
    pub(super) fn cut_by(&mut self, pid: u16) {
        self.break_due |= self.main.replace(pid).is_some_and(|old| old != pid);
    }

    /// As [`Self::stop`], where it is known how much of the feed is missing.
    pub(super) fn skip(&mut self, ticks: u64) {
        self.stop();
        self.gap_ticks = if self.segments > 0 { self.gap_ticks.saturating_add(ticks) } else { 0 };
    }

    /// Ends the open segment, and drops everything up to the next random-access point.
    pub(super) fn stop(&mut self) {
        self.end_open(false);
        self.open = None;
        self.units.clear();
    }

    /// Ends the open segment. What follows goes into a new one.
    pub(super) fn flush(&mut self) {
        self.end_open(true);
    }

    /// Returns whether the frame is the first of a segment.
    pub(super) fn frame(&mut self, frame: Frame, random_access: bool) -> bool {
        let step = ticks_between(self.last_time, frame.time);
        let resumed = self.open.as_ref().is_some_and(|open| open.start.is_none());
        // Some packagers flag each of their segments, though the clock runs on.
        let has_jumped = frame.is_flagged && !(1..=2 * self.frame_ticks as i64).contains(&step);
        let broken = !ORDINARY_STEP.contains(&step) || resumed && frame.after_loss || has_jumped;
        if broken && frame.after_loss && (resumed || !random_access) {
            self.stop();
        }
        self.feed_sounds();
        let step = if broken { self.frame_ticks } else { step.max(0) as u64 };
        if broken || step > 0 || self.open.is_none() {
            self.last_time = frame.time;
        }
        if (1..SECOND).contains(&step) {
            self.frame_ticks = step;
        }

        let longest =
            u64::from(header::longest_ms(self.target_s.unwrap_or(TARGET_S))) * TICKS_PER_MS;
        let break_due = self.break_due && random_access;
        match (&mut self.open, &self.programme) {
            (None, _) if random_access => self.begin(Some(frame.time), true, true),
            (Some(open), Some(programme)) => {
                let Some(start) = open.start else {
                    (open.start, open.programme) = (Some(frame.time), programme.clone());
                    (open.independent, open.discontinuity) = (random_access, broken || break_due);
                    self.break_due &= !break_due;
                    return true;
                };
                open.ticks += step;
                let on_grid = frame.time / GRID_TICKS != start / GRID_TICKS || !open.independent;
                let wanted = broken || break_due || random_access && on_grid;
                let overlong = open.ticks + self.frame_ticks > longest;
                let is_due = self.is_hurried && open.ticks >= HURRIED_TICKS;
                if wanted || overlong || is_due || open.programme.tracks != programme.tracks {
                    self.is_hurried = false;
                    self.forced_cuts += u64::from(overlong && !random_access);
                    self.begin(Some(frame.time), random_access, broken || break_due);
                } else {
                    if open.ticks > SECOND {
                        self.end_closing(false);
                    }
                    self.fragment();
                    return false;
                }
            }
            _ => return false,
        }
        true
    }

    pub(super) fn packet(&mut self, packet: Packet<'_>) {
        if self.open.is_none() {
            return;
        }
        if packet.starts_unit() {
            self.watch_audio(packet);
        }
        let Some(straddles) = self.follow(packet) else { return };
        let draft = if straddles { self.closing.as_mut() } else { self.open.as_mut() };
        let is_full = draft.is_some_and(|draft| {
            draft.bytes += packet.0.len();
            if !self.is_measuring {
                draft.body.extend_from_slice(packet.0);
            }
            draft.bytes >= BODY_BYTES
        });
        if self.closing.is_some() && (is_full || !self.units.values().any(|unit| unit.straddles)) {
            self.end_closing(false);
        }
        if is_full && !straddles {
            self.forced_cuts += 1;
            self.begin(Some(self.last_time), false, false);
        }
    }

    /// Makes a fragment of the frames so far, if they are enough and nothing can come before them.
    /// After a break a segment's time is not known until it ends, so that one gets none.
    fn fragment(&mut self) {
        let (Some(open), None) = (&mut self.open, &self.closing) else { return };
        let last_ticks = open.marks.last().map_or(0, |(_, ticks)| *ticks);
        let due_ticks = (open.marks.len() as u64 + 1) * FRAGMENT_TICKS;
        if !open.discontinuity && open.ticks >= due_ticks && open.ticks > last_ticks {
            open.marks.push((open.body.len(), open.ticks));
        }
        // Whoever begins to want them gets those of the open segment from its start.
        let Some(fragments) = &mut self.fragments else { return };
        for index in std::mem::replace(&mut open.made, open.marks.len())..open.made {
            let from = index.checked_sub(1).map_or((0, 0), |last| open.marks[last]);
            let (to, mut bytes) = (open.marks[index], Vec::new());
            open.programme.write_tables(&mut bytes, index);
            let tables = bytes.len();
            bytes.extend_from_slice(&open.body[from.0..to.0]);
            open.programme.count_clock(&mut bytes[tables..], index);
            let (bytes, segment, independent) = (bytes.into(), self.segments, open.independent);
            fragments.push(Fragment { bytes, segment, index, ticks: from.1..to.1, independent });
        }
    }

    /// Tracks the packet's unit. Returns whether the packet belongs to the closing segment, or
    /// `None` for the rest of a unit whose start was never seen.
    fn follow(&mut self, packet: Packet<'_>) -> Option<bool> {
        let size = packet.payload().len();
        if packet.starts_unit() {
            let whole = packet.pes().map_or(0, |pes| pes.size().unwrap_or(usize::MAX));
            let unit = Unit { remaining: whole.saturating_sub(size), straddles: false };
            self.units.insert(packet.pid(), unit);
            return Some(false);
        }
        let Some(unit) = self.units.get_mut(&packet.pid()) else {
            return (!packet.has_payload()).then_some(false);
        };
        unit.remaining = unit.remaining.saturating_sub(size);
        let straddles = unit.straddles;
        unit.straddles &= unit.remaining > 0;
        Some(straddles)
    }

    /// Keeps segments coming when the main track stops and some sound goes on.
    fn watch_audio(&mut self, packet: Packet<'_>) {
        let track = self.programme.as_ref().and_then(|programme| programme.track(packet.pid()));
        let pes = packet.pes().filter(|_| track.is_some_and(|it| it.kind == Kind::Audio));
        let (Some(time), Some(open)) = (pes.and_then(|it| it.decode_time()), &mut self.open) else {
            return;
        };
        let (last, starved) = self.sounds.entry(packet.pid()).or_insert((time, 0));
        *starved +=
            ticks_between(std::mem::replace(last, time), time).clamp(0, SECOND as i64) as u64;
        if *starved > STARVED_TICKS[0] && open.ticks + *starved > STARVED_TICKS[1] {
            open.ticks += *starved;
            self.last_time += *starved;
            self.feed_sounds();
            self.begin(Some(self.last_time), false, false);
        }
    }

    fn feed_sounds(&mut self) {
        self.sounds.values_mut().for_each(|(_, starved)| *starved = 0);
    }

    /// Cuts here.
    fn begin(&mut self, start: Option<u64>, independent: bool, discontinuity: bool) {
        let Some(programme) = self.programme.clone() else { return };
        self.end_closing(false);
        let body = Vec::with_capacity(self.last_bytes + self.last_bytes / 4);
        self.closing = self.open.replace(Draft {
            programme,
            body,
            bytes: 0,
            start,
            ticks: 0,
            independent,
            discontinuity,
            gap_ticks: std::mem::take(&mut self.gap_ticks),
            marks: Vec::new(),
            made: 0,
        });
        self.break_due &= !discontinuity;
        for (pid, unit) in &mut self.units {
            unit.straddles =
                self.closing.is_some() && unit.remaining > 0 && Some(*pid) != self.main;
        }
    }

    fn end_open(&mut self, cut_short: bool) {
        self.end_closing(cut_short);
        if let Some(open) = self.open.as_mut().filter(|open| open.start.is_some()) {
            open.ticks += self.frame_ticks;
            self.begin(None, false, false);
            self.end_closing(cut_short);
        }
    }

    fn end_closing(&mut self, cut_short: bool) {
        let Some(draft) = self.closing.take() else { return };
        self.units.values_mut().for_each(|unit| unit.straddles = false);
        let Draft { programme, body, ticks, independent, discontinuity, gap_ticks, .. } = draft;
        (self.last_bytes, self.segments) = (body.len(), self.segments + 1);
        let bytes = if self.is_measuring { Vec::new() } else { programme.weave(body, ticks) };
        let segment = Segment::new(bytes.into(), ticks);
        self.target_s.get_or_insert(target::target_for_first(segment.duration_ms()));
        self.done.push(Segment { independent, discontinuity, cut_short, gap_ticks, ..segment });
    }
}
