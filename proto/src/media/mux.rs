//! Writes a single-programme transport stream.

use std::collections::BTreeMap;

use super::{
    packet::{PAT_PID, SIZE, SYNC, time_field},
    section::Section,
};

const PMT_PID: u16 = 0x1000;

/// A multiplexer.
pub struct Muxer {
    tracks: Vec<(u16, u8)>,
    counters: BTreeMap<u16, u8>,
}

impl Muxer {
    /// Frames are decoded this long after they arrive.
    pub(crate) const BUFFER_TICKS: u64 = 27_000;

    /// A programme of these PIDs and stream types. The first carries the clock.
    pub fn new(tracks: &[(u16, u8)]) -> Self {
        Self { tracks: tracks.to_vec(), counters: BTreeMap::new() }
    }

    /// Writes the PAT and PMT.
    pub fn tables(&mut self, out: &mut Vec<u8>) {
        let field = |pid: u16| (pid | 0xe000).to_be_bytes();
        let mut pmt = [field(self.clock_pid()), [0xf0, 0]].concat();
        for (pid, stream_type) in &self.tracks {
            pmt.extend([&[*stream_type][..], &field(*pid), &[0xf0, 0]].concat());
        }
        let pat = [[0, 1], field(PMT_PID)].concat();
        for (pid, section) in
            [(PAT_PID, Section::build(0, 1, 0, &pat)), (PMT_PID, Section::build(2, 1, 0, &pmt))]
        {
            for mut packet in section.packets(pid) {
                packet[3] |= self.count(pid);
                out.extend(packet);
            }
        }
    }

    /// Writes one frame of a track, due at `time` on the 90 kHz clock.
    pub fn frame(&mut self, out: &mut Vec<u8>, pid: u16, time: u64, data: &[u8]) {
        self.reordered_frame(out, pid, time, 0, data);
    }

    /// As [`Self::frame`], for one that is shown some time after it is decoded.
    pub(crate) fn reordered_frame(
        &mut self,
        out: &mut Vec<u8>,
        pid: u16,
        time: u64,
        delay: u64,
        data: &[u8],
    ) {
        let (is_main, dts) = (pid == self.clock_pid(), time + Self::BUFFER_TICKS);
        let times = match delay {
            0 => [&[0x80, 5][..], &time_field(2, dts)].concat(),
            _ => [&[0xc0, 10][..], &time_field(3, dts + delay), &time_field(1, dts)].concat(),
        };
        let length =
            u16::try_from(1 + times.len() + data.len()).ok().filter(|_| !is_main).unwrap_or(0);
        let start = [0, 0, 1, if is_main { 0xe0 } else { 0xc0 }];
        let pes = [&start[..], &length.to_be_bytes(), &[0x84], &times, data].concat();

        let mut rest = &pes[..];
        while !rest.is_empty() {
            let first = rest.len() == pes.len();
            let mut field = Vec::new();
            if first && is_main {
                field.extend([0, 0x10]);
                field.extend(&(time << 15 | 0x7e00).to_be_bytes()[2..]);
            }
            let (chunk, after) = rest.split_at(rest.len().min(SIZE - 4 - field.len()));
            let room = SIZE - 4 - chunk.len();
            field.resize(field.len().max(2).min(room), 0);
            field.resize(room, 0xff);
            if let Some(length) = field.first_mut() {
                *length = room as u8 - 1;
            }
            let [high, low] = (pid | u16::from(first) << 14).to_be_bytes();
            out.extend([SYNC, high, low, if room > 0 { 0x30 } else { 0x10 } | self.count(pid)]);
            out.extend(field.iter().chain(chunk));
            rest = after;
        }
    }

    fn clock_pid(&self) -> u16 {
        self.tracks.first().map_or(0x1fff, |(pid, _)| *pid)
    }

    fn count(&mut self, pid: u16) -> u8 {
        let counter = self.counters.entry(pid).or_insert(15);
        *counter = (*counter + 1) % 16;
        *counter
    }
}
