//! One programme: its tracks, and the tables that announce it alone.

use super::{
    packet::{self, PAT_PID, SDT_PID, SIZE},
    picture::Syntax,
    section::{self, Section},
};

/// The DVB service, event and time tables.
const SERVICE_PIDS: [u16; 3] = [SDT_PID, 0x12, 0x14];
/// Tables repeat at least this often. DVB allows half a second.
const REPEAT_TICKS: u64 = 36_000;
/// How often they can appear in a segment.
pub(super) const REPEATS: [usize; 8] = [16, 32, 48, 64, 80, 96, 112, 128];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Video(Syntax),
    Audio,
    Data,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Track {
    pub pid: u16,
    pub kind: Kind,
    pub codec: &'static str,
}

impl Track {
    pub(super) fn is_video(self) -> bool {
        matches!(self.kind, Kind::Video(_))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Programme {
    pub tracks: Vec<Track>,
    /// The PID that carries the PCR.
    pub clock_pid: u16,
    /// Whether the DVB service tables are recorded.
    has_service: bool,
    pmt_pid: u16,
    /// The PMT after the clock's PID: the programme's descriptors, then the tracks.
    listing: [Vec<u8>; 2],
    pat: Vec<[u8; SIZE]>,
    pmt: Vec<[u8; SIZE]>,
}

impl Programme {
    /// Service information is kept only when the programme is `alone`, as it names the others too.
    pub(super) fn new(pat: &Section, pmt: &Section, pmt_pid: u16, alone: bool) -> Option<Self> {
        let ([pcr_high, pcr_low, high, low], rest) = pmt.body().split_first_chunk::<4>()?;
        let (descriptors, entries) = rest.split_at_checked(section::length(*high, *low))?;
        let tracks = section::entries(entries).map(|(head, tags)| {
            let (kind, codec) = identify(head[0], tags);
            Track { pid: packet::pid(head[1], head[2]), kind, codec }
        });
        let entry = [pmt.extension().to_be_bytes(), (pmt_pid | 0xe000).to_be_bytes()].concat();
        Some(Self {
            tracks: tracks.collect(),
            clock_pid: packet::pid(*pcr_high, *pcr_low),
            has_service: alone,
            pmt_pid,
            listing: [descriptors.into(), entries.into()],
            pat: Section::build(0, pat.extension(), pat.version(), &entry).packets(PAT_PID),
            pmt: pmt.packets(pmt_pid),
        })
    }

    /// The track that segments are cut by: the first video, or else the first audio.
    pub(super) fn main(&self) -> Option<Track> {
        self.main_of(|_| true)
    }

    /// The same among those that `is_there`, as a PMT may name tracks on which nothing is sent.
    pub(super) fn main_of(&self, is_there: impl Fn(u16) -> bool) -> Option<Track> {
        let of_kind = |is_video| {
            let is_of_kind = |it: &&Track| it.kind != Kind::Data && it.is_video() == is_video;
            self.tracks.iter().filter(is_of_kind).find(|it| is_there(it.pid))
        };
        of_kind(true).or_else(|| of_kind(false)).copied()
    }

    /// The same among those of which a frame starts in some packets.
    pub(super) fn main_in(&self, bytes: &[u8]) -> Option<Track> {
        self.main_of(|pid| packet::packets(bytes).any(|it| it.pid() == pid && it.starts_unit()))
    }

    /// This one with new versions for those of its tables that are unlike an earlier one's under the
    /// same version. `None` if there are no such.
    pub(super) fn after(&self, earlier: &Self) -> Option<Self> {
        let renew = |own: &[[u8; SIZE]], earlier: &[[u8; SIZE]]| {
            let (section, old) = (Section::in_packets(own)?, Section::in_packets(earlier)?);
            let is_stale = own != earlier && section.version() == old.version();
            let new = Section::build(
                section.table(),
                section.extension(),
                (old.version() + 1) % 32,
                section.body(),
            );
            is_stale.then(|| new.packets(packet::Packet(&own[0]).pid()))
        };
        let (pat, pmt) = (renew(&self.pat, &earlier.pat), renew(&self.pmt, &earlier.pmt));
        (pat.is_some() || pmt.is_some()).then(|| Self {
            pat: pat.unwrap_or(self.pat.clone()),
            pmt: pmt.unwrap_or(self.pmt.clone()),
            ..self.clone()
        })
    }

    /// The descriptors of the programme as a whole.
    pub(super) fn descriptors(&self) -> &[u8] {
        &self.listing[0]
    }

    /// Each track with its stream type and its descriptors.
    pub(super) fn entries(&self) -> impl Iterator<Item = (Track, u8, &[u8])> {
        let entries = section::entries(&self.listing[1]);
        self.tracks.iter().zip(entries).map(|(track, (head, tags))| (*track, head[0], tags))
    }

    pub(super) fn first_audio(&self) -> Option<Track> {
        self.tracks.iter().find(|track| track.kind == Kind::Audio).copied()
    }

    pub(super) fn track(&self, pid: u16) -> Option<Track> {
        self.tracks.iter().find(|track| track.pid == pid).copied()
    }

    /// Whether a PID is recorded though it is no track: the clock, and service information.
    pub(super) fn also_carries(&self, pid: u16) -> bool {
        pid == self.clock_pid || self.has_service && SERVICE_PIDS.contains(&pid)
    }

    /// Where the clock travels with the PMT, its packets repeat the counter of the table before them.
    /// This sets it, in packets that follow the tables' `repeat`th time.
    pub(super) fn count_clock(&self, body: &mut [u8], repeat: usize) {
        let counter = (((repeat + 1) * self.pmt.len() - 1) % 16) as u8;
        let packets =
            body.as_chunks_mut().0.iter_mut().take_while(|_| self.clock_pid == self.pmt_pid);
        for packet in packets.filter(|it| packet::Packet(it).pid() == self.pmt_pid) {
            packet[3] = packet[3] & 0xf0 | counter;
        }
    }

    /// The PAT and PMT, with their continuity counters at 0.
    pub(super) fn tables(&self) -> Vec<[u8; SIZE]> {
        [&self.pat[..], &self.pmt].concat()
    }

    /// Appends the tables, with the continuity counters of their `repeat`th time, from 0.
    pub(super) fn write_tables(&self, out: &mut Vec<u8>, repeat: usize) {
        for table in [&self.pat, &self.pmt] {
            for (number, mut packet) in table.iter().copied().enumerate() {
                packet[3] |= ((repeat * table.len() + number) % 16) as u8;
                out.extend_from_slice(&packet);
            }
        }
    }

    /// Spreads the tables through a segment's packets, starting with them.
    ///
    /// They appear a multiple of 16 times, so their continuity counters start at 0 in every
    /// segment. Segments then join cleanly, and their bytes do not depend on when cutting began.
    pub(super) fn weave(&self, body: Vec<u8>, ticks: u64) -> Vec<u8> {
        let steps = (ticks.div_ceil(16 * REPEAT_TICKS) as usize).clamp(1, REPEATS.len());
        self.weave_times(body, REPEATS[steps - 1])
    }

    /// It works in place, from the end, as a second copy of each segment would double a feed's memory.
    pub(super) fn weave_times(&self, mut body: Vec<u8>, repeats: usize) -> Vec<u8> {
        let (count, size) = (body.len() / SIZE, (self.pat.len() + self.pmt.len()) * SIZE);
        let mut tables = Vec::with_capacity(size);
        body.reserve_exact(repeats * size);
        body.resize(count * SIZE + repeats * size, 0);
        for repeat in (0..repeats).rev() {
            let [from, to] =
                [repeat, repeat + 1].map(|edge| (count * edge).div_ceil(repeats) * SIZE);
            self.count_clock(&mut body[from..to], repeat);
            body.copy_within(from..to, from + (repeat + 1) * size);
            tables.clear();
            self.write_tables(&mut tables, repeat);
            body[from + repeat * size..][..size].copy_from_slice(&tables);
        }
        body.shrink_to_fit();
        body
    }
}

fn identify(stream_type: u8, descriptors: &[u8]) -> (Kind, &'static str) {
    let flagged = Kind::Video(Syntax::Flagged);
    match stream_type {
        0x01 => (Kind::Video(Syntax::Mpeg2), "MPEG-1 video"),
        0x02 => (Kind::Video(Syntax::Mpeg2), "MPEG-2 video"),
        0x1b => (Kind::Video(Syntax::H264), "H.264"),
        0x24 => (Kind::Video(Syntax::Hevc), "HEVC"),
        0x10 => (flagged, "MPEG-4 video"),
        0x33 => (flagged, "VVC"),
        0x42 | 0xd2 | 0xd4 => (flagged, "AVS"),
        0xea => (flagged, "VC-1"),
        0x03 | 0x04 => (Kind::Audio, "MPEG audio"),
        0x0f | 0x11 | 0x1c => (Kind::Audio, "AAC"),
        0x2d => (Kind::Audio, "MPEG-H audio"),
        0x81 => (Kind::Audio, "AC-3"),
        0x82 | 0x85 => (Kind::Audio, "DTS"),
        0x83 => (Kind::Audio, "TrueHD"),
        0x87 => (Kind::Audio, "E-AC-3"),
        0x86 => (Kind::Data, "SCTE-35"),
        _ => section::descriptors(descriptors).find_map(private).unwrap_or((Kind::Data, "data")),
    }
}

/// What a DVB or registration descriptor says that a private stream is.
fn private(descriptor: (u8, &[u8])) -> Option<(Kind, &'static str)> {
    Some(match descriptor {
        (0x6a, _) | (0x05, b"AC-3") => (Kind::Audio, "AC-3"),
        (0x7a, _) | (0x05, b"EAC3") => (Kind::Audio, "E-AC-3"),
        (0x7b, _) | (0x05, [b'D', b'T', b'S', ..]) => (Kind::Audio, "DTS"),
        (0x7c, _) => (Kind::Audio, "AAC"),
        (0x7f, [0x15, ..]) | (0x05, b"AC-4") => (Kind::Audio, "AC-4"),
        (0x05, b"Opus") => (Kind::Audio, "Opus"),
        (0x05, b"BSSD") => (Kind::Audio, "SMPTE 302M"),
        (0x05, b"AV01") => (Kind::Video(Syntax::Flagged), "AV1"),
        (0x56, _) => (Kind::Data, "teletext"),
        (0x59, _) => (Kind::Data, "DVB subtitles"),
        _ => return None,
    })
}
