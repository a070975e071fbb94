//! Makes one smooth stream of segments that a viewer jumps between.
//!
//! A segment is played as beats, one for each frame of its main track. Between any two the stream
//! can pause or jump. Timestamps and continuity counters are rewritten so that a player sees neither.

use std::collections::HashMap;

use super::{
    TICKS_PER_MS,
    packet::{self, Packet, SIZE, ticks_between},
    picture::Syntax,
    programme::{self, Kind},
    tuner::Tuner,
};

const SECOND: i64 = 90_000;
const WRAP: u64 = 1 << 33;
/// Until a stream shows its own frame rate.
const USUAL_FRAME_TICKS: u64 = 3600;

/// A frame of the main track, and whole units of the other tracks that start beside it.
#[derive(Default)]
pub struct Beat {
    packets: Vec<u8>,
    /// The frame's DTS and PTS, unless it began in an earlier segment.
    times: Option<(u64, u64)>,
    /// The PCR as the frame starts.
    clock: Option<u64>,
    main: Option<programme::Track>,
    offset_ticks: u64,
}

impl Beat {
    /// How far into its segment it is.
    pub fn offset_ms(&self) -> u64 {
        self.offset_ticks / TICKS_PER_MS
    }
}

/// A beat as it goes out.
pub struct Played {
    /// Its packets.
    pub packets: Vec<u8>,
    /// How long after the beat before it is due.
    pub after_ticks: u64,
    /// How long its frame lasts, over which its packets can be spread.
    pub frame_ticks: u64,
}

#[derive(Default)]
struct Track {
    /// The last continuity counter that came in, and the last that went out.
    counters: Option<(u8, u8)>,
    /// The last DTS that went out, and the step to it.
    time: Option<(u64, u64)>,
    /// Packets are left out until a unit starts that can be played.
    is_muted: bool,
    /// No unit has been played since the last jump.
    is_new: bool,
}

/// One viewer's stream.
#[derive(Default)]
pub struct Playout {
    tuner: Tuner,
    /// The track that the last segment was split by.
    main: Option<programme::Track>,
    tracks: HashMap<u16, Track>,
    /// Added to every timestamp. It is worked out anew at the first frame after a jump.
    shift: Option<u64>,
    /// The PTS of that frame. In an open GOP, pictures before it cannot be decoded.
    entry: Option<u64>,
    /// The last DTS and the highest PTS that went out.
    last: Option<(u64, u64)>,
    frame_ticks: Option<u64>,
    paced_at: Option<u64>,
    last_pcr: Option<u64>,
}

fn add(time: u64, ticks: u64) -> u64 {
    time.wrapping_add(ticks) % WRAP
}

fn later(a: u64, b: u64) -> u64 {
    if ticks_between(a, b) > 0 { b } else { a }
}

/// Turns an HEVC clean-random-access picture into a broken-link one, so that a decoder starts its
/// count of pictures anew. H.264 has no such picture.
fn break_link(packets: &mut [u8], pid: u16) {
    const CLEAN_RANDOM_ACCESS: u8 = 21 << 1;
    const BROKEN_LINK: u8 = 16 << 1;
    let mut recent = u32::MAX;
    for packet in packets.as_chunks_mut().0.iter_mut().filter(|packet| Packet(packet).pid() == pid)
    {
        let data = Packet(packet).pes().map_or(Packet(packet).payload(), |pes| pes.data()).len();
        for byte in &mut packet[SIZE - data..] {
            if recent << 8 == 0x100 && *byte == CLEAN_RANDOM_ACCESS {
                *byte = BROKEN_LINK;
            }
            recent = recent << 8 | u32::from(*byte);
        }
    }
}

impl Playout {
    /// Says that the next beat does not follow the last. It should start on a random-access point.
    pub fn jump(&mut self) {
        self.shift = None;
        self.tracks.values_mut().for_each(|track| (track.is_muted, track.is_new) = (true, true));
    }

    /// Splits the next segment.
    pub fn beats(&mut self, segment: &[u8]) -> Vec<Beat> {
        let (mut beats, mut homes) = (vec![Beat::default()], HashMap::new());
        let (mut clock, mut first) = (None, None);
        let programme = Tuner::programme_of(segment).or(self.tuner.programme().cloned());
        // Sound that outlasts the picture has no beats of its own, as no player can start there.
        let main = programme.and_then(|it| {
            let has_led =
                self.main.is_some_and(|main| main.is_video() && it.tracks.contains(&main));
            it.main_in(segment).filter(|main| main.is_video() || !has_led).or(it.main())
        });
        self.main = main;
        beats[0].main = main;
        for packet in packet::packets(segment) {
            self.tuner.read(packet);
            clock = packet.pcr().or(clock);
            let is_main = Some(packet.pid()) == main.map(|it| it.pid);
            let times = packet.pes().and_then(|pes| pes.decode_time().zip(pes.presentation_time()));
            if let Some((dts, pts)) = times.filter(|_| is_main) {
                // The tables before the first frame go with it.
                let is_taken = beats.len() > 1 || homes.contains_key(&packet.pid());
                let packets = beats.pop_if(|_| !is_taken).map(|it| it.packets).unwrap_or_default();
                let offset_ticks = ticks_between(*first.get_or_insert(dts), dts).max(0) as u64;
                beats.push(Beat { packets, times: Some((dts, pts)), clock, offset_ticks, main });
            }
            let newest = beats.len() - 1;
            let home = homes.entry(packet.pid()).or_insert(0);
            if packet.starts_unit() || is_main || !packet.has_payload() {
                *home = newest;
            }
            beats[*home].packets.extend(packet.0);
        }
        beats
    }

    /// Rewrites the next beat.
    pub fn play(&mut self, beat: &Beat) -> Played {
        let is_jump = self.shift.is_none();
        let mut is_undecodable = false;
        if let Some((dts, pts)) = beat.times {
            is_undecodable = self.follow_frame(dts, pts);
        }
        let (mut packets, main) =
            (Vec::with_capacity(beat.packets.len()), beat.main.map(|it| it.pid));
        let Some(shift) = self.shift else { return self.played(packets, 0) };
        for packet in packet::packets(&beat.packets) {
            if self.admit(packet, shift, Some(packet.pid()) == main, is_undecodable) {
                packets.extend(self.rewrite(packet, shift));
            }
        }
        if let Some(track) = beat.main.filter(|it| is_jump && it.kind == Kind::Video(Syntax::Hevc))
        {
            break_link(&mut packets, track.pid);
        }
        let due = beat.clock.or(beat.times.map(|(dts, _)| dts).filter(|_| self.last_pcr.is_none()));
        let due = due.map(|time| add(time, shift));
        let step = self.paced_at.zip(due).map_or(0, |(last, due)| ticks_between(last, due));
        self.paced_at =
            if is_jump || step != 0 { due.or(self.paced_at) } else { self.paced_at.or(due) };
        self.played(packets, if is_jump { 0 } else { step.clamp(0, 5 * SECOND) as u64 })
    }

    /// The programme's tables, which keep a player from giving up while no video is sent.
    pub fn tables(&mut self) -> Vec<u8> {
        let tables = self.tuner.programme().map(|it| it.tables()).unwrap_or_default();
        let mut packets = Vec::new();
        for mut packet in tables {
            let track = self.tracks.entry(Packet(&packet).pid()).or_default();
            let (came, went) = track.counters.unwrap_or((15, 15));
            track.counters = Some((came, (went + 1) % 16));
            packet[3] |= (went + 1) % 16;
            packets.extend(packet);
        }
        packets
    }

    fn played(&self, packets: Vec<u8>, after_ticks: u64) -> Played {
        Played { packets, after_ticks, frame_ticks: self.frame_ticks.unwrap_or(USUAL_FRAME_TICKS) }
    }

    /// Returns whether the frame depends on one from before the last jump.
    fn follow_frame(&mut self, dts: u64, pts: u64) -> bool {
        let frame_ticks = self.frame_ticks.unwrap_or(USUAL_FRAME_TICKS);
        let is_jump = self.shift.is_none();
        let shift = *self.shift.get_or_insert_with(|| {
            self.entry = Some(pts);
            self.last.map_or(0, |(last_dts, last_pts)| {
                let needed = later(last_dts.wrapping_sub(dts), last_pts.wrapping_sub(pts));
                add(needed, frame_ticks)
            })
        });
        self.entry.take_if(|entry| ticks_between(*entry, dts) > 0);
        let (last_dts, last_pts) = self.last.unwrap_or((add(dts, shift), add(pts, shift)));
        let step = ticks_between(last_dts, add(dts, shift));
        if !is_jump && (1..=SECOND).contains(&step) {
            self.frame_ticks = Some(step as u64);
        }
        self.last = Some((add(dts, shift), later(last_pts, add(pts, shift))));
        self.entry.is_some_and(|entry| ticks_between(entry, pts) < 0)
    }

    /// Leaves out the rest of a unit that was not started, and sound that a jump would double.
    fn admit(
        &mut self,
        packet: Packet<'_>,
        shift: u64,
        is_main: bool,
        is_undecodable: bool,
    ) -> bool {
        let track = self.tracks.entry(packet.pid()).or_default();
        if packet.starts_unit() {
            let time = packet.pes().and_then(|pes| pes.decode_time()).map(|time| add(time, shift));
            let step = track.time.zip(time).map(|((last, _), time)| ticks_between(last, time));
            let usual = track.time.map_or(0, |(_, step)| step as i64);
            let overlaps = track.is_new
                && step.is_some_and(|step| (-2 * SECOND..usual.max(1)).contains(&step));
            track.is_muted = if is_main { is_undecodable } else { overlaps };
            if !track.is_muted {
                let step = step.filter(|step| !track.is_new && (1..SECOND).contains(step));
                track.time = time.map(|time| (time, step.unwrap_or(usual) as u64)).or(track.time);
            }
        }
        if track.is_muted && packet.has_payload() {
            track.is_new = true;
            return false;
        }
        true
    }

    fn rewrite(&mut self, packet: Packet<'_>, shift: u64) -> [u8; SIZE] {
        let (mut out, track) = (*packet.0, self.tracks.entry(packet.pid()).or_default());
        let (came, went) = track.counters.unwrap_or((packet.counter(), 15));
        // Packets that the feed lost stay visible, so that a player conceals what they held.
        let step = match packet.has_payload() {
            true if track.is_new || track.counters.is_none() => 1,
            true => packet.counter().wrapping_sub(came) % 16,
            false => 0,
        };
        track.counters = Some((packet.counter(), (went + step) % 16));
        track.is_new &= !packet.has_payload();
        out[3] = out[3] & 0xf0 | ((went + step) % 16);

        if packet.flags_discontinuity() {
            out[5] &= 0x7f;
        }
        if let Some(pcr) = packet.pcr() {
            let pcr = add(pcr, shift);
            let is_behind = |last: &u64| (-SECOND..=0).contains(&ticks_between(*last, pcr));
            let pcr = self.last_pcr.filter(is_behind).map_or(pcr, |last| add(last, 1));
            let bits = (pcr << 7 | u64::from(out[10] & 0x7f)).to_be_bytes();
            out[6..11].copy_from_slice(&bits[3..]);
            self.last_pcr = Some(pcr);
        }
        if let Some(pes) = packet.pes() {
            let start = SIZE - packet.payload().len();
            // Where there is no DTS, both are the PTS, and both fields are the same one.
            let fields =
                [(Some(9), pes.presentation_time()), (pes.decode_field(), pes.decode_time())];
            for (at, time) in fields.into_iter().filter_map(|(at, time)| Some((start + at?, time?)))
            {
                let field = packet::time_field(out[at] >> 4, add(time, shift));
                out[at..at + 5].copy_from_slice(&field);
            }
        }
        out
    }
}
