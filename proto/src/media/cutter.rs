//! Turns a feed's bytes into segments: finds packets, follows the tables, and tells the
//! assembler where each frame of the main track starts.

use std::sync::Arc;

use super::{
    Problem, Segment,
    assembler::{Assembler, Frame},
    fragment::Fragment,
    framer::Framer,
    main_track::{MainTrack, Turn},
    overlap::Overlap,
    packet::{self, NULL_PID, PAT_PID, PIDS, Packet, SIZE},
    parameters::{self, Parameters},
    picture::{Scanner, Syntax},
    programme::{Kind, Programme},
    tuner::Tuner,
};

/// Packets kept while the tables, or the first slice of a frame, are awaited.
const HELD_BYTES: usize = 8 << 20;
/// This much without a packet is not a glitch.
const NOT_TS_BYTES: u64 = 4096;

/// Marks a continuity counter from before a reconnection, after which a step is no error.
const EARLIER_RUN: u8 = 0x10;

/// What a cutter has seen of its feed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// The codec of each track.
    pub codecs: Vec<&'static str>,
    /// Packets of the picture and the sound. A feed of padding or of data alone adds none.
    pub media_packets: u64,
    /// Times that a continuity counter showed packets to be missing.
    pub continuity_errors: u64,
    /// Times that packet boundaries had to be found again.
    pub sync_losses: u64,
    /// Segments closed for length or size, with no random-access point to cut at.
    pub forced_cuts: u64,
    /// The programme names a picture, but only sound has come.
    pub lacks_picture: bool,
    /// Why nothing is being recorded, if that is so.
    pub problem: Option<Problem>,
}

/// Cuts one feed. The segments depend on the bytes alone, not on how they were split into reads.
pub struct Cutter {
    framer: Framer,
    overlap: Overlap,
    demuxer: Demuxer,
}

/// A frame whose kind is not known yet, and all packets since it started.
struct Undecided {
    frame: Frame,
    scanner: Scanner,
    packets: Vec<u8>,
}

struct Demuxer {
    tuner: Tuner,
    programme: Option<Arc<Programme>>,
    main: MainTrack,
    parameters: Parameters,
    /// Packets from before the tables, among which may be the first random-access point.
    early: Vec<u8>,
    undecided: Option<Undecided>,
    counters: Vec<Option<u8>>,
    /// Packets of the main track were lost since its last frame started.
    lossy: bool,
    /// A discontinuity was flagged since then.
    flagged: bool,
    scrambled: bool,
    media_packets: u64,
    continuity_errors: u64,
    assembler: Assembler,
}

impl Cutter {
    /// Cuts the programme with this number, or the only one.
    pub fn new(programme: Option<u16>) -> Self {
        let demuxer = Demuxer {
            tuner: Tuner::new(programme),
            programme: None,
            main: MainTrack::default(),
            parameters: Parameters::default(),
            early: Vec::new(),
            undecided: None,
            counters: vec![None; PIDS],
            lossy: false,
            flagged: false,
            scrambled: false,
            media_packets: 0,
            continuity_errors: 0,
            assembler: Assembler::default(),
        };
        Self { framer: Framer::default(), overlap: Overlap::default(), demuxer }
    }

    /// Cuts at the same places, but gives segments with no bytes, which spares copying and hashing.
    pub fn measuring(programme: Option<u16>) -> Self {
        let mut cutter = Self::new(programme);
        cutter.demuxer.assembler.is_measuring = true;
        cutter
    }

    /// Keeps segments within a channel's HLS target duration, even where that splits a GOP.
    pub fn set_target(&mut self, target_s: u8) {
        self.demuxer.assembler.target_s = Some(target_s);
    }

    /// Ends the next segment after a few frames, for a player that waits for the first picture.
    pub fn hurry(&mut self) {
        self.demuxer.assembler.is_hurried = true;
    }

    /// Takes more of the feed, and returns the segments that it completes.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<Segment> {
        self.framer.push(bytes, |packet| {
            let main = self.demuxer.main.track.map(|track| track.pid);
            self.overlap.push(packet, main, |packet| self.demuxer.read(packet));
        });
        self.demuxer.assembler.take()
    }

    /// The fragments made since the last call, oldest first. None are made before the first.
    pub fn fragments(&mut self) -> Vec<Fragment> {
        std::mem::take(self.demuxer.assembler.fragments.get_or_insert_default())
    }

    /// Makes no more fragments until they are asked for again.
    pub fn stop_fragments(&mut self) {
        self.demuxer.assembler.fragments = None;
    }

    /// Closes the open segment, as the feed is silent or over. If it resumes, nothing is lost.
    pub fn flush(&mut self) -> Vec<Segment> {
        self.demuxer.settle();
        self.demuxer.assembler.flush();
        self.demuxer.assembler.take()
    }

    /// Says that this much of the feed is missing before the next bytes, and closes the open segment.
    pub fn skip(&mut self, ticks: u64) -> Vec<Segment> {
        self.demuxer.settle();
        self.demuxer.assembler.skip(ticks);
        self.demuxer.assembler.take()
    }

    /// Says that the feed's clock may start anew with the next bytes, however small the step.
    pub fn flag_discontinuity(&mut self) {
        self.demuxer.flagged = true;
    }

    /// Says that the next bytes come from a new connection, and do not finish the last packet. If
    /// they repeat the last few seconds, those are left out.
    pub fn reconnect(&mut self) {
        self.framer.reset();
        self.overlap.reconnect();
        self.demuxer.counters.iter_mut().flatten().for_each(|counter| *counter |= EARLIER_RUN);
    }

    /// What has been seen so far.
    pub fn health(&self) -> Health {
        let Self { framer, demuxer, .. } = self;
        let problem = if framer.packets == 0 || framer.skipped > NOT_TS_BYTES {
            Some(Problem::NotTs)
        } else if demuxer.tuner.programme().is_none() {
            Some(demuxer.tuner.problem())
        } else if demuxer.main.track.is_none() {
            Some(Problem::NoMedia)
        } else if demuxer.scrambled {
            Some(Problem::Scrambled)
        } else {
            (!demuxer.assembler.is_recording()).then_some(Problem::NoCutPoint)
        };
        let tracks = demuxer.programme.iter().flat_map(|programme| &programme.tracks);
        Health {
            lacks_picture: demuxer.main.track.is_some_and(|it| !it.is_video())
                && tracks.clone().any(|it| it.is_video()),
            codecs: tracks.map(|track| track.codec).collect(),
            media_packets: demuxer.media_packets,
            continuity_errors: demuxer.continuity_errors,
            sync_losses: framer.sync_losses,
            forced_cuts: demuxer.assembler.forced_cuts,
            problem,
        }
    }
}

impl Demuxer {
    fn read(&mut self, packet: Packet<'_>) {
        if packet.pid() == NULL_PID {
            return;
        }
        if self.tuner.read(packet) {
            if let Some(programme) = self.tuner.programme()
                && self.programme.as_ref().is_none_or(|known| !Arc::ptr_eq(known, programme))
            {
                self.retune(programme.clone());
            }
            // The tables are written anew, so a clock that travels with them gets a packet of its own.
            if packet.pcr().is_some() && packet.pid() != PAT_PID {
                let (mut clock, flags) = (Vec::new(), [packet.0[5] & 0x90]);
                let field = [&flags, &packet.0[6..12]].concat();
                packet::write(&mut clock, (packet.pid(), false, 0), &field, &[]);
                packet::packets(&clock).for_each(|clock| self.read(clock));
            }
        } else if self.tuner.programme().is_some() {
            self.route(packet);
        } else {
            if self.early.len() >= HELD_BYTES {
                self.early.drain(..HELD_BYTES / 2 / SIZE * SIZE);
            }
            self.early.extend_from_slice(packet.0);
        }
    }

    fn retune(&mut self, programme: Arc<Programme>) {
        self.decide(false);
        if self.main.retune(&programme) {
            self.assembler.stop();
            self.parameters = Parameters::default();
        }
        self.assembler.retune(programme.clone());
        self.programme = Some(programme);
        packet::packets(&std::mem::take(&mut self.early)).for_each(|packet| self.route(packet));
    }

    fn route(&mut self, packet: Packet<'_>) {
        let (Some(programme), Some(_)) = (&self.programme, self.main.track) else { return };
        let track = programme.track(packet.pid());
        if track.is_none() && !programme.also_carries(packet.pid()) {
            return;
        }
        self.media_packets +=
            u64::from(packet.has_payload() && track.is_some_and(|it| it.kind != Kind::Data));
        match self.main.read(packet, track, programme) {
            Turn::Held => return,
            Turn::Usual => {}
            Turn::Chosen(held) => self.begin(&held),
        }
        self.take(packet);
    }

    /// Begins to cut by the main track, with the packets that waited for it.
    fn begin(&mut self, held: &[u8]) {
        self.decide(false);
        self.main.track.inspect(|main| self.assembler.cut_by(main.pid));
        packet::packets(held).for_each(|packet| self.take(packet));
    }

    /// Waits for nothing more.
    fn settle(&mut self) {
        if let Some(held) = self.programme.as_ref().and_then(|it| self.main.settle(it)) {
            self.begin(&held);
        }
        self.decide(false);
    }

    fn take(&mut self, packet: Packet<'_>) {
        let (Some(programme), Some(main)) = (&self.programme, self.main.track) else { return };
        self.flagged |= packet.flags_discontinuity() && packet.pid() == programme.clock_pid;
        let lost = self.count(packet);
        let mut verdict = None;
        if packet.pid() == main.pid && packet.has_payload() {
            self.lossy |= lost;
            self.scrambled = packet.is_scrambled() && !packet.is_damaged();
            if self.scrambled {
                self.decide(false);
                return self.assembler.stop();
            }
            verdict = self.inspect(packet, main.kind);
        }
        match &mut self.undecided {
            None => self.assembler.packet(packet),
            Some(undecided) => {
                undecided.packets.extend_from_slice(packet.0);
                if let Some(verdict) =
                    verdict.or((undecided.packets.len() > HELD_BYTES).then_some(false))
                {
                    self.decide(verdict);
                }
            }
        }
    }

    /// Follows a PID's continuity counter. Returns whether packets are missing before this one.
    fn count(&mut self, packet: Packet<'_>) -> bool {
        if !packet.has_payload() {
            return false;
        }
        let last = self.counters[usize::from(packet.pid())].replace(packet.counter());
        let lost = last.is_some_and(|last| packet.counter().wrapping_sub(last) % 16 > 1);
        self.continuity_errors +=
            u64::from(lost && last < Some(EARLIER_RUN) && !packet.flags_discontinuity());
        lost
    }

    /// Reads a packet of the main track. Returns whether its frame is a random-access point, once
    /// that is known.
    fn inspect(&mut self, packet: Packet<'_>, kind: Kind) -> Option<bool> {
        let pes = packet.pes();
        if let Some(time) = pes.and_then(|pes| pes.decode_time()) {
            let syntax = if let Kind::Video(syntax) = kind { syntax } else { Syntax::Flagged };
            if self.undecided.as_ref().is_none_or(|open| !open.scanner.has_parameters()) {
                self.decide(false);
                let [after_loss, is_flagged] =
                    [&mut self.lossy, &mut self.flagged].map(std::mem::take);
                let frame = Frame { time, after_loss, is_flagged };
                self.undecided =
                    Some(Undecided { frame, scanner: Scanner::new(syntax), packets: Vec::new() });
            }
            if syntax == Syntax::Flagged {
                return Some(kind == Kind::Audio || packet.flags_random_access());
            }
        }
        self.undecided.as_mut()?.scanner.push(pes.map_or(packet.payload(), |pes| pes.data()))
    }

    fn decide(&mut self, random_access: bool) {
        let Some(Undecided { frame, scanner, mut packets }) = self.undecided.take() else { return };
        let lacking = self.parameters.lacking(&scanner);
        let random_access = random_access && self.parameters.suffice(&scanner);
        if self.assembler.frame(frame, random_access || lacking.is_some())
            && let Some((sets, first)) = lacking.zip(packets.first_chunk().map(Packet))
            && let Some(whole) = parameters::insert(first, scanner.syntax, &sets)
        {
            packets.splice(..SIZE, whole);
        }
        packet::packets(&packets).for_each(|packet| self.assembler.packet(packet));
    }
}
