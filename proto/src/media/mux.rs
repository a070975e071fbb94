//! Writes a single-programme transport stream.

use std::collections::BTreeMap;

use super::{
    packet::{self, PAT_PID, SIZE, clock_field, time_field},
    section::Section,
};

const PMT_PID: u16 = 0x1000;

/// A multiplexer.
pub struct Muxer {
    tracks: Vec<(u16, u8)>,
    packer: Packer,
}

/// Puts tables and frames into packets, and counts those.
#[derive(Default)]
pub(super) struct Packer {
    counters: BTreeMap<u16, u8>,
}

/// What is said of a frame besides its data.
pub(super) struct Wrapping<'a> {
    pub pid: u16,
    pub stream_id: u8,
    pub dts: u64,
    /// How long after that it is shown.
    pub delay: u64,
    /// The adaptation field of its first packet.
    pub field: &'a [u8],
    /// Stuffing in its PES header.
    pub padding: usize,
}

/// A track as a PMT lists it.
pub(super) fn entry(stream_type: u8, pid: u16, descriptors: &[u8]) -> Vec<u8> {
    let [pid, length] = [pid | 0xe000, descriptors.len() as u16 | 0xf000].map(u16::to_be_bytes);
    [&[stream_type][..], &pid, &length, descriptors].concat()
}

impl Muxer {
    /// Frames are decoded this long after they arrive.
    pub(crate) const BUFFER_TICKS: u64 = 27_000;

    /// A programme of these PIDs and stream types. The first carries the clock.
    pub fn new(tracks: &[(u16, u8)]) -> Self {
        Self { tracks: tracks.to_vec(), packer: Packer::default() }
    }

    /// Writes the PAT and PMT.
    pub fn tables(&mut self, out: &mut Vec<u8>) {
        let entries: Vec<u8> =
            self.tracks.iter().flat_map(|(pid, kind)| entry(*kind, *pid, &[])).collect();
        self.packer.tables(out, (self.clock_pid(), 0), &[], &entries);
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
        let (clock, dts) = (clock_field(time), time + Self::BUFFER_TICKS);
        let (stream_id, field) =
            if pid == self.clock_pid() { (0xe0, &clock[..]) } else { (0xc0, &[][..]) };
        self.packer.frame(out, &Wrapping { pid, stream_id, dts, delay, field, padding: 0 }, data);
    }

    fn clock_pid(&self) -> u16 {
        self.tracks.first().map_or(0x1fff, |(pid, _)| *pid)
    }
}

impl Packer {
    /// Writes a PAT, and a PMT with the programme's descriptors and the tracks' entries.
    pub(super) fn tables(
        &mut self,
        out: &mut Vec<u8>,
        (clock_pid, version): (u16, u8),
        descriptors: &[u8],
        entries: &[u8],
    ) {
        let pmt = [&entry(0, clock_pid, descriptors)[1..], entries].concat();
        let pat = [[0, 1], (PMT_PID | 0xe000).to_be_bytes()].concat();
        for (pid, section) in [
            (PAT_PID, Section::build(0, 1, 0, &pat)),
            (PMT_PID, Section::build(2, 1, version % 32, &pmt)),
        ] {
            for mut packet in section.packets(pid) {
                packet[3] |= count(self.counter(pid));
                out.extend(packet);
            }
        }
    }

    /// Writes one PES packet.
    pub(super) fn frame(&mut self, out: &mut Vec<u8>, wrapping: &Wrapping<'_>, data: &[u8]) {
        let Wrapping { pid, stream_id, dts, delay, field, padding } = *wrapping;
        let mut head = Vec::with_capacity(19 + padding);
        head.extend([0, 0, 1, stream_id, 0, 0, 0x84, if delay == 0 { 0x80 } else { 0xc0 }, 0]);
        head.extend(time_field(if delay == 0 { 2 } else { 3 }, dts.wrapping_add(delay)));
        head.extend((delay > 0).then(|| time_field(1, dts)).into_iter().flatten());
        head.resize(head.len() + padding, 0xff);
        head[8] = head.len() as u8 - 9;
        let length = u16::try_from(head.len() - 6 + data.len()).ok().filter(|_| stream_id < 0xe0);
        head[4..6].copy_from_slice(&length.unwrap_or(0).to_be_bytes());

        let room = SIZE - 4 - head.len() - field.len() - usize::from(!field.is_empty());
        let ((first, rest), counter) = (data.split_at(data.len().min(room)), self.counter(pid));
        out.reserve((rest.len() / (SIZE - 4) + 2) * SIZE);
        packet::write(out, (pid, true, count(counter)), field, &[&head, first]);
        for chunk in rest.chunks(SIZE - 4) {
            packet::write(out, (pid, false, count(counter)), &[], &[chunk]);
        }
    }

    /// Writes a packet that has nothing but the clock.
    pub(super) fn clock(&mut self, out: &mut Vec<u8>, pid: u16, time: u64) {
        packet::write(out, (pid, false, *self.counter(pid)), &clock_field(time), &[]);
    }

    fn counter(&mut self, pid: u16) -> &mut u8 {
        self.counters.entry(pid).or_insert(15)
    }
}

fn count(counter: &mut u8) -> u8 {
    *counter = (*counter + 1) % 16;
    *counter
}
