//! One 188-byte transport packet, and the start of the PES packet in it.

pub(super) const SIZE: usize = 188;
pub(super) const SYNC: u8 = 0x47;
pub(super) const PAT_PID: u16 = 0;
pub(super) const SDT_PID: u16 = 0x11;
pub(super) const NULL_PID: u16 = 0x1fff;
pub(super) const PIDS: usize = 1 << 13;

#[derive(Clone, Copy)]
pub(super) struct Packet<'a>(pub &'a [u8; SIZE]);

/// The whole packets in aligned bytes.
pub(super) fn packets(bytes: &[u8]) -> impl Iterator<Item = Packet<'_>> {
    bytes.as_chunks().0.iter().map(Packet)
}

/// The 13-bit field that holds a PID.
pub(super) fn pid(high: u8, low: u8) -> u16 {
    u16::from_be_bytes([high & 0x1f, low])
}

/// The shorter way from one 33-bit timestamp to another, so that a wrap is an ordinary step.
pub(super) fn ticks_between(from: u64, to: u64) -> i64 {
    (to.wrapping_sub(from) << 31) as i64 >> 31
}

/// A PTS or DTS as a PES header holds it, after four bits that say which it is.
pub(super) fn time_field(kind: u8, time: u64) -> [u8; 5] {
    let first = u64::from(kind) << 4 | time >> 29 & 0x0e | 1;
    [first, time >> 22, time >> 14 | 1, time >> 7, time << 1 | 1].map(|bits| bits as u8)
}

/// The flags and the programme clock reference of an adaptation field.
pub(super) fn clock_field(time: u64) -> [u8; 7] {
    let [_, _, a, b, c, d, e, f] = (time << 15 | 0x7e00).to_be_bytes();
    [0x10, a, b, c, d, e, f]
}

/// Appends one packet. `field` is its adaptation field from the flags on, which is stuffed as needed.
/// The field and the payload must fit.
pub(super) fn write(
    out: &mut Vec<u8>,
    (pid, starts_unit, counter): (u16, bool, u8),
    field: &[u8],
    payload: &[&[u8]],
) {
    let size: usize = payload.iter().map(|part| part.len()).sum();
    let (room, [high, low]) = (SIZE - 4 - size, (pid | u16::from(starts_unit) << 14).to_be_bytes());
    let control = u8::from(room > 0) << 5 | u8::from(size > 0) << 4;
    out.extend_from_slice(&[SYNC, high, low, control | counter & 15]);
    if room > 0 {
        let end = out.len() + room;
        out.push(room as u8 - 1);
        out.extend_from_slice(if field.is_empty() { &[0] } else { field });
        out.resize(end, 0xff);
    }
    payload.iter().for_each(|part| out.extend_from_slice(part));
}

impl<'a> Packet<'a> {
    /// Whether another packet is this one but for its continuity counter, which depends on where a
    /// remux began.
    pub(super) fn is_like(self, other: &[u8; SIZE]) -> bool {
        self.0[..3] == other[..3] && self.0[3] >> 4 == other[3] >> 4 && self.0[4..] == other[4..]
    }

    /// Its adaptation field, from the flags on.
    pub(super) fn field(self) -> &'a [u8] {
        self.0.get(5..SIZE - self.payload().len()).unwrap_or_default()
    }

    pub(super) fn pid(self) -> u16 {
        pid(self.0[1], self.0[2])
    }

    pub(super) fn is_damaged(self) -> bool {
        self.0[1] & 0x80 != 0
    }

    pub(super) fn starts_unit(self) -> bool {
        self.0[1] & 0x40 != 0
    }

    pub(super) fn is_scrambled(self) -> bool {
        self.0[3] & 0xc0 != 0
    }

    pub(super) fn has_payload(self) -> bool {
        self.0[3] & 0x10 != 0
    }

    pub(super) fn counter(self) -> u8 {
        self.0[3] & 0x0f
    }

    fn flags(self) -> u8 {
        if self.0[3] & 0x20 != 0 && self.0[4] > 0 { self.0[5] } else { 0 }
    }

    pub(super) fn flags_discontinuity(self) -> bool {
        self.flags() & 0x80 != 0
    }

    pub(super) fn flags_random_access(self) -> bool {
        self.flags() & 0x40 != 0
    }

    /// The 90 kHz part of its programme clock reference.
    pub(super) fn pcr(self) -> Option<u64> {
        let bits = self.0[6..11].iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
        (self.flags() & 0x10 != 0 && self.0[4] >= 7).then_some(bits >> 7)
    }

    pub(super) fn payload(self) -> &'a [u8] {
        let start = if self.0[3] & 0x20 == 0 { 4 } else { 5 + usize::from(self.0[4]) };
        self.0.get(start..).filter(|_| self.has_payload()).unwrap_or_default()
    }

    /// The PES packet that starts here, if one does and it can be read.
    pub(super) fn pes(self) -> Option<Pes<'a>> {
        let payload = self.payload();
        let readable = self.starts_unit() && !self.is_scrambled() && !self.is_damaged();
        (readable && payload.len() >= 6 && payload.starts_with(&[0, 0, 1])).then_some(Pes(payload))
    }
}

/// The first bytes of a PES packet: at least its start code and length.
#[derive(Clone, Copy)]
pub(super) struct Pes<'a>(&'a [u8]);

impl<'a> Pes<'a> {
    /// Its whole size, unless it runs until the next one starts.
    pub(super) fn size(self) -> Option<usize> {
        let length = usize::from(u16::from_be_bytes([self.0[4], self.0[5]]));
        (length > 0).then_some(length + 6)
    }

    /// Its DTS, or its PTS where the two are the same.
    pub(super) fn decode_time(self) -> Option<u64> {
        self.time(self.decode_field()?)
    }

    pub(super) fn presentation_time(self) -> Option<u64> {
        self.decode_field().and(self.time(9))
    }

    /// Where [`Self::decode_time`] is written.
    pub(super) fn decode_field(self) -> Option<usize> {
        match self.0.get(7)? >> 6 {
            2 => Some(9),
            3 => Some(14),
            _ => None,
        }
    }

    fn time(self, at: usize) -> Option<u64> {
        let [a, b, c, d, e] = self.0.get(at..)?.first_chunk::<5>()?.map(u64::from);
        Some((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1)
    }

    /// What follows its header in this transport packet.
    pub(super) fn data(self) -> &'a [u8] {
        self.0.get(8).and_then(|length| self.0.get(9 + usize::from(*length)..)).unwrap_or_default()
    }
}
