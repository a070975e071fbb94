//! Table sections: gathered from packets, and written back into them.

use super::packet::{Packet, SIZE, SYNC};

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// That of SCTE 35, which has no flag to say that it is current.
const SPLICE_TABLE: u8 = 0xfc;

/// A current section whose checksum holds.
pub(super) struct Section(Vec<u8>);

impl Section {
    pub(super) fn build(table: u8, extension: u16, version: u8, body: &[u8]) -> Self {
        let [length, extension] =
            [0xb000 | (body.len() as u16 + 9), extension].map(u16::to_be_bytes);
        let mut bytes =
            [&[table][..], &length, &extension, &[0xc1 | version << 1, 0, 0], body].concat();
        bytes.extend(CRC.checksum(&bytes).to_be_bytes());
        Self(bytes)
    }

    /// The first that some packets hold.
    pub(super) fn in_packets(packets: &[[u8; SIZE]]) -> Option<Self> {
        let mut gatherer = Gatherer::default();
        packets.iter().find_map(|packet| gatherer.push(Packet(packet)).into_iter().next())
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn table(&self) -> u8 {
        self.0[0]
    }

    /// The transport stream id of a PAT or SDT, or the programme number of a PMT.
    pub(super) fn extension(&self) -> u16 {
        u16::from_be_bytes([self.0[3], self.0[4]])
    }

    pub(super) fn version(&self) -> u8 {
        self.0[5] >> 1 & 0x1f
    }

    /// Its number, and that of the table's last section.
    pub(super) fn position(&self) -> (u8, u8) {
        (self.0[6], self.0[7])
    }

    pub(super) fn body(&self) -> &[u8] {
        &self.0[8..self.0.len() - 4]
    }

    /// The section as packets, whose continuity counters are left at 0.
    pub(super) fn packets(&self, pid: u16) -> Vec<[u8; SIZE]> {
        let [high, low] = pid.to_be_bytes();
        let unit = [&[0], &self.0[..]].concat();
        let packet = |(number, chunk): (usize, &[u8])| {
            let mut packet = [0xff; SIZE];
            packet[..4].copy_from_slice(&[
                SYNC,
                if number == 0 { high | 0x40 } else { high },
                low,
                0x10,
            ]);
            packet[4..4 + chunk.len()].copy_from_slice(chunk);
            packet
        };
        unit.chunks(SIZE - 4).enumerate().map(packet).collect()
    }
}

/// The 12-bit field that holds a length.
pub(super) fn length(high: u8, low: u8) -> usize {
    usize::from(u16::from_be_bytes([high & 0x0f, low]))
}

/// Entries of five bytes, which end in the length of the descriptors after them: the form of the
/// loops in both the PMT and the SDT.
pub(super) fn entries(mut bytes: &[u8]) -> impl Iterator<Item = ([u8; 5], &[u8])> {
    std::iter::from_fn(move || {
        let (head, rest) = bytes.split_first_chunk::<5>()?;
        let (descriptors, rest) = rest.split_at_checked(length(head[3], head[4]))?;
        bytes = rest;
        Some((*head, descriptors))
    })
}

/// Descriptors as tags and bodies.
pub(super) fn descriptors(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let ([tag, length], rest) = bytes.split_first_chunk::<2>()?;
        let (body, rest) = rest.split_at_checked((*length).into())?;
        bytes = rest;
        Some((*tag, body))
    })
}

/// The code of a language, at the start of a descriptor.
pub(super) fn language(bytes: &[u8]) -> Option<[u8; 3]> {
    let code = bytes.first_chunk::<3>()?.map(|it| it.to_ascii_lowercase());
    Some(code).filter(|it| it.iter().all(u8::is_ascii_lowercase) && it != b"und")
}

/// Gathers the sections of one PID. Holds at most one section, which is under 4 KiB.
#[derive(Default)]
pub(super) struct Gatherer {
    partial: Vec<u8>,
}

impl Gatherer {
    pub(super) fn push(&mut self, packet: Packet<'_>) -> Vec<Section> {
        let mut sections = Vec::new();
        let (tail, fresh) = match packet.payload() {
            [pointer, rest @ ..] if packet.starts_unit() => {
                let (tail, fresh) = rest.split_at(rest.len().min((*pointer).into()));
                (tail, Some(fresh))
            }
            payload => (payload, None),
        };
        if !self.partial.is_empty() {
            self.partial.extend_from_slice(tail);
            self.take_whole(&mut sections);
        }
        if let Some(fresh) = fresh {
            self.partial = fresh.to_vec();
            self.take_whole(&mut sections);
        }
        sections
    }

    fn take_whole(&mut self, sections: &mut Vec<Section>) {
        loop {
            match self.partial[..] {
                [0xff, ..] => return self.partial.clear(),
                [_, high, low, ..] if self.partial.len() >= 3 + length(high, low) => {
                    let bytes: Vec<u8> = self.partial.drain(..3 + length(high, low)).collect();
                    if bytes.len() >= 12
                        && (bytes[5] & 1 == 1 || bytes[0] == SPLICE_TABLE)
                        && CRC.checksum(&bytes) == 0
                    {
                        sections.push(Section(bytes));
                    }
                }
                _ => return,
            }
        }
    }
}
