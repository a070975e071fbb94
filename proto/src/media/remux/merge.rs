//! Makes one programme of a picture, sounds and subtitles that come in segments of their own.

use std::{collections::VecDeque, sync::Arc};

use super::{Cue, SECOND, teletext, writer::language_descriptor};
use crate::media::{
    mux::{self, Packer},
    packet::{self, NULL_PID, ticks_between},
    programme::{Kind, Programme},
    section,
    tuner::Tuner,
};

/// Each lane has this many PIDs, the last of them for a clock that travels alone.
const PIDS: u16 = 32;
const FIRST_PID: u16 = 0x100;
/// The tracks' entries in a PMT, which is at most 1,024 bytes.
const ENTRIES_BYTES: usize = 900;
const HELD_BYTES: usize = 64 << 20;
const CUES: usize = 20_000;
/// A longer step back is a new start of a lane's clock.
const JUMP_TICKS: i64 = SECOND as i64 / 2;

/// What a lane adds to the programme.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// All of its tracks, and the clock. The first lane is this.
    Main,
    Sound,
    Subtitles,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Merged {
    Bytes(Vec<u8>),
    /// This many ticks of the main lane are missing.
    Gap(u64),
    /// Its clock may start anew.
    Break,
}

/// A frame of a lane's own main track, with the packets that follow it.
struct Run {
    time: u64,
    /// The time of the run before, if the clock has gone back since.
    left: Option<u64>,
    /// How much of the lane came before it.
    place: u64,
    marks: Vec<Merged>,
    packets: Vec<u8>,
    programme: Arc<Programme>,
}

struct Lane {
    role: Role,
    language: Option<[u8; 3]>,
    /// The others go no further than it has come.
    is_awaited: bool,
    tuner: Tuner,
    /// Its tracks, as the merged tables have them.
    programme: Option<Arc<Programme>>,
    runs: VecDeque<Run>,
    marks: Vec<Merged>,
    /// The time and the place of its last run.
    last: Option<(u64, u64)>,
    cues: Vec<Cue>,
    shown: String,
}

pub struct Merger {
    lanes: Vec<Lane>,
    packer: Packer,
    /// The clock's PID, the version and the entries of the last tables.
    announced: Option<(u16, u8, Vec<u8>)>,
    is_changed: bool,
    held_bytes: usize,
    has_begun: bool,
}

fn pid(lane: usize, track: usize) -> u16 {
    FIRST_PID + lane as u16 * PIDS + track as u16
}

impl Merger {
    /// Further lanes would not fit into the tables.
    pub(crate) const LANES: usize = 33;

    pub fn new(lanes: impl IntoIterator<Item = (Role, Option<[u8; 3]>)>) -> Self {
        let lane = |(role, language)| Lane {
            role,
            language,
            is_awaited: role != Role::Subtitles,
            tuner: Tuner::default(),
            programme: None,
            runs: VecDeque::new(),
            marks: Vec::new(),
            last: None,
            cues: Vec::new(),
            shown: String::new(),
        };
        let lanes = lanes.into_iter().take(Self::LANES).map(lane).collect();
        Self {
            lanes,
            packer: Packer::default(),
            announced: None,
            is_changed: true,
            held_bytes: 0,
            has_begun: false,
        }
    }

    /// Takes what comes next in a lane. Its bytes are whole transport packets.
    pub fn push(&mut self, number: usize, next: Merged) {
        let Some(lane) = self.lanes.get_mut(number) else { return };
        match next {
            Merged::Bytes(bytes) => {
                self.is_changed |= lane.programme.is_none();
                self.held_bytes += lane.split(number, &bytes);
            }
            mark if lane.role == Role::Main => match (lane.marks.last_mut(), mark) {
                (Some(Merged::Gap(ticks)), Merged::Gap(more)) => {
                    *ticks = ticks.saturating_add(more)
                }
                (Some(_), Merged::Break) => {}
                (_, mark) => lane.marks.push(mark),
            },
            _ => {}
        }
    }

    /// Takes subtitles. A cue that spans segments comes with each of them.
    pub fn push_cues(&mut self, number: usize, cues: Vec<Cue>) {
        let Some(lane) = self.lanes.get_mut(number) else { return };
        lane.cues.extend(cues.into_iter().take(CUES));
        lane.cues.drain(..lane.cues.len().saturating_sub(CUES));
    }

    /// Has the others go on without a lane, until more of it comes.
    pub fn give_up(&mut self, number: usize) {
        self.lanes.get_mut(number).into_iter().for_each(|lane| lane.is_awaited = false);
    }

    /// What is ready, but for the last `delay` ticks. A lane is given up when another is `patience`
    /// ticks ahead of it.
    pub fn take(&mut self, delay: u64, patience: u64) -> Vec<Merged> {
        let (mut merged, mut out) = (Vec::new(), Vec::new());
        loop {
            let span = |lane: &Lane| Some(lane.runs.back()?.place - lane.runs.front()?.place);
            let is_full = self.held_bytes > HELD_BYTES
                || self.lanes.iter().filter_map(span).any(|it| it > patience);
            let is_early = span(&self.lanes[0]).unwrap_or(0) < delay;
            let mut awaited =
                self.lanes.iter_mut().filter(|it| it.is_awaited && it.runs.is_empty()).peekable();
            if (is_early || awaited.peek().is_some()) && !is_full {
                break;
            }
            awaited.for_each(|lane| lane.is_awaited = false);
            let Some((number, run)) =
                self.next().and_then(|it| Some((it, self.lanes[it].runs.pop_front()?)))
            else {
                break;
            };
            self.held_bytes -= run.packets.len();
            self.has_begun |= number == 0 || self.lanes[0].runs.is_empty();
            if !run.marks.is_empty() {
                merged
                    .extend([Merged::Bytes(std::mem::take(&mut out))].into_iter().chain(run.marks));
            }
            self.is_changed |=
                self.lanes[number].programme.replace(run.programme.clone()) != Some(run.programme);
            // Sound from before the first picture would make a start with none.
            if self.has_begun {
                self.announce(&mut out);
                out.extend(run.packets);
            }
            if number == 0 {
                self.subtitle(run.time, &mut out);
            }
        }
        merged.push(Merged::Bytes(out));
        merged.retain(|it| !matches!(it, Merged::Bytes(bytes) if bytes.is_empty()));
        merged
    }

    /// The lane whose next run is the earliest. One whose clock has gone back waits for those that
    /// are still at its old time.
    fn next(&self) -> Option<usize> {
        let heads = || {
            self.lanes
                .iter()
                .enumerate()
                .filter_map(|(number, it)| Some((number, it.runs.front()?)))
        };
        let is_waiting = |run: &Run| {
            let is_behind = |left: u64, other: &Run| {
                let (to_old, to_new) =
                    (ticks_between(left, other.time), ticks_between(run.time, other.time));
                other.left.is_none() && to_old < 2 * SECOND as i64 && to_old.abs() < to_new.abs()
            };
            run.left.is_some_and(|left| heads().any(|(_, other)| is_behind(left, other)))
        };
        let origin = heads().next()?.1.time;
        heads()
            .filter(|(_, run)| !is_waiting(run))
            .min_by_key(|(_, run)| ticks_between(origin, run.time))
            .map(|it| it.0)
    }

    fn announce(&mut self, out: &mut Vec<u8>) {
        if !std::mem::take(&mut self.is_changed) {
            return;
        }
        let mut entries = Vec::new();
        for entry in self.lanes.iter().enumerate().flat_map(|(number, lane)| lane.entries(number)) {
            if entries.len() + entry.len() <= ENTRIES_BYTES {
                entries.extend(entry);
            }
        }
        let mut heard = self
            .lanes
            .iter()
            .enumerate()
            .filter_map(|(number, it)| Some((number, it, it.programme.as_ref()?)));
        let Some((number, lane, programme)) = heard.next() else { return };
        let clock = lane.map(number, programme, programme.clock_pid).unwrap_or(NULL_PID);
        if self
            .announced
            .as_ref()
            .is_none_or(|(old_clock, _, old)| (*old_clock, old) != (clock, &entries))
        {
            let version =
                self.announced.as_ref().map_or(0, |(_, version, _)| version.wrapping_add(1));
            let descriptors =
                Some(programme.descriptors()).filter(|it| it.len() < 100).unwrap_or_default();
            self.packer.tables(out, (clock, version), descriptors, &entries);
            self.announced = Some((clock, version, entries));
        }
    }

    /// Writes each page whose text changes at this time.
    fn subtitle(&mut self, time: u64, out: &mut Vec<u8>) {
        for (number, lane) in
            self.lanes.iter_mut().enumerate().filter(|(_, it)| it.role == Role::Subtitles)
        {
            let mut lines: Vec<&str> = Vec::new();
            // Those just behind are over. Those far behind may be due when the clock has gone back.
            lane.cues.retain(|cue| {
                !(-4 * SECOND as i64..=0).contains(&ticks_between(time, cue.span.end))
            });
            let is_due = |cue: &&Cue| {
                ticks_between(cue.span.start, time) >= 0 && ticks_between(time, cue.span.end) > 0
            };
            for cue in lane.cues.iter().filter(is_due).take(16) {
                lines.extend(Some(&*cue.text).filter(|text| !lines.contains(text)));
            }
            let text = lines.join("\n");
            if text != lane.shown {
                teletext::write(&mut self.packer, out, (pid(number, 0), time), &text);
                lane.shown = text;
            }
        }
    }
}

impl Lane {
    /// The merged PID of one of its own, if that is taken over.
    fn map(&self, number: usize, programme: &Programme, own: u16) -> Option<u16> {
        let mut tracks = programme.tracks.iter().take(usize::from(PIDS) - 1).enumerate();
        match tracks.find(|(_, track)| track.pid == own) {
            Some((at, track)) => {
                (self.role == Role::Main || track.kind == Kind::Audio).then(|| pid(number, at))
            }
            None => (self.role == Role::Main && own == programme.clock_pid && own != NULL_PID)
                .then(|| pid(number, usize::from(PIDS) - 1)),
        }
    }

    fn entries(&self, number: usize) -> Vec<Vec<u8>> {
        if self.role == Role::Subtitles {
            return vec![mux::entry(6, pid(number, 0), &teletext::descriptor(self.language))];
        }
        let Some(programme) = &self.programme else { return Vec::new() };
        let entries = programme.entries().filter_map(|(track, stream_type, own)| {
            // The playlist's word on the language outranks that of a track in a lane of its own.
            let has_language = section::descriptors(own).any(|(tag, _)| tag == 0x0a);
            let language = self.language.filter(|_| {
                track.kind == Kind::Audio && (self.role == Role::Sound || !has_language)
            });
            let kept =
                section::descriptors(own).filter(|(tag, _)| *tag != 0x0a || language.is_none());
            let kept = kept.flat_map(|(tag, body)| [&[tag, body.len() as u8], body].concat());
            let descriptors: Vec<u8> = kept.chain(language_descriptor(language)).collect();
            Some(mux::entry(stream_type, self.map(number, programme, track.pid)?, &descriptors))
        });
        entries.collect()
    }

    /// Queues a segment as runs. Returns their size.
    fn split(&mut self, number: usize, segment: &[u8]) -> usize {
        let Some(mut programme) = Tuner::programme_of(segment).or(self.tuner.programme().cloned())
        else {
            return 0;
        };
        self.is_awaited = self.role != Role::Subtitles;
        self.programme.get_or_insert_with(|| programme.clone());
        let role = self.role;
        let leader = |programme: &Programme| match role {
            Role::Main => programme.main_in(segment),
            _ => programme.first_audio(),
        };
        let (mut main, mut runs, mut packets) = (leader(&programme), Vec::<Run>::new(), Vec::new());
        for packet in packet::packets(segment) {
            if self.tuner.read(packet) {
                if let Some(new) = self.tuner.programme().filter(|it| **it != programme) {
                    (programme, main) = (new.clone(), leader(new));
                }
                continue;
            }
            let time = packet
                .pes()
                .filter(|_| main.is_some_and(|it| it.pid == packet.pid()))
                .and_then(|it| it.decode_time());
            if let Some(time) = time {
                let (last, place) = self.last.unwrap_or((time, 0));
                let step = ticks_between(last, time);
                let (left, place) = (
                    (step < -JUMP_TICKS).then_some(last),
                    place + step.clamp(0, 5 * SECOND as i64) as u64,
                );
                let (marks, packets) =
                    (std::mem::take(&mut self.marks), std::mem::take(&mut packets));
                runs.push(Run { time, left, place, marks, packets, programme: programme.clone() });
                self.last = Some((time, place));
            }
            if let Some([high, low]) =
                self.map(number, &programme, packet.pid()).map(u16::to_be_bytes)
            {
                let packets = runs.last_mut().map_or(&mut packets, |run| &mut run.packets);
                packets.extend([packet.0[0], packet.0[1] & 0xe0 | high, low]);
                packets.extend_from_slice(&packet.0[3..]);
            }
        }
        let size = runs.iter().map(|run| run.packets.len()).sum::<usize>();
        self.runs.extend(runs);
        size
    }
}
