//! Two temporal layers from ordinary H.264 in MPEG-TS, with no re-encoding.
//!
//! The upper layer is the packets of frames that no other frame refers to. Dropping B-frames that
//! others do refer to would corrupt the picture, and no decoder would say so.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    packet::{self, Packet, SIZE, SYNC},
    picture::{Syntax, nal_units},
    programme::Kind,
    tuner::Tuner,
};
use crate::basics::codec;

/// The upper layer of a unit.
#[derive(Serialize, Deserialize)]
struct Upper {
    /// Each packet's place among all, and the packets.
    places: Vec<u32>,
    packets: Bytes,
    /// The PID of the video, and the continuity counter of each of its packets in the base layer
    /// as it was. The base layer has its own, and one more packet at its end.
    pid: u16,
    counters: Bytes,
}

/// The frames of a PID: their DTS, their PTS and their data.
pub(crate) fn frames(stream: &[u8], pid: u16) -> Vec<(u64, u64, Vec<u8>)> {
    let mut frames: Vec<(u64, u64, Vec<u8>)> = Vec::new();
    for packet in packet::packets(stream).filter(|packet| packet.pid() == pid) {
        frames.extend(start(packet).map(|(dts, pts)| (dts, pts, Vec::new())));
        if let Some((.., data)) = frames.last_mut() {
            data.extend(packet.pes().map_or(packet.payload(), |pes| pes.data()));
        }
    }
    frames
}

fn start(packet: Packet<'_>) -> Option<(u64, u64)> {
    packet.pes().and_then(|pes| pes.decode_time().zip(pes.presentation_time()))
}

fn is_spare(frame: &[u8]) -> bool {
    let headers: Vec<u8> = nal_units(frame).map(|nal| nal[0]).collect();
    // A slice with nal_ref_idc 0; then SEI, a delimiter or filler.
    headers.contains(&1) && headers.iter().all(|header| matches!(header, 1 | 6 | 9 | 12))
}

/// Splits segments that start on a random-access point. There is one layer if no frame is spare.
pub fn thin(unit: Bytes) -> Vec<Bytes> {
    let main = Tuner::programme_of(&unit).and_then(|it| it.main());
    let Some(pid) = main.filter(|it| it.kind == Kind::Video(Syntax::H264)).map(|it| it.pid) else {
        return vec![unit];
    };
    let mut spare = frames(&unit, pid).into_iter().map(|(.., frame)| is_spare(&frame));
    let (mut base, mut places, mut packets, mut counters) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let (mut is_upper, mut moved, mut last) = (false, 0u8, 0);
    for (place, packet) in (0..).zip(packet::packets(&unit)) {
        let mut bytes = *packet.0;
        if packet.pid() == pid {
            is_upper = start(packet).map_or(is_upper, |_| spare.next() == Some(true));
            last = packet.counter();
            if is_upper && packet.has_payload() {
                places.push(place);
                packets.extend(bytes);
                moved = moved.wrapping_add(1);
                continue;
            }
            counters.push(last);
            bytes[3] = bytes[3] & 0xf0 | last.wrapping_sub(moved) & 15;
        }
        base.extend(bytes);
    }
    if places.is_empty() {
        return vec![unit];
    }
    // A marked step back to the true count, so that the next unit follows whatever layers it has.
    let [high, low] = pid.to_be_bytes();
    base.extend([SYNC, high, low, 0x20 | last, 183, 0x80].into_iter().chain([0xff; SIZE - 6]));
    let upper = Upper { places, packets: packets.into(), pid, counters: counters.into() };
    vec![base.into(), codec::encode(&upper).into()]
}

/// The base layer as it is, or with the upper one the bytes that were split.
pub(crate) fn thicken(parts: &[Bytes]) -> Option<Vec<u8>> {
    let (base, upper) = match parts {
        [base, upper] if !upper.is_empty() => (base, codec::decode::<Upper>(upper).ok()?),
        _ => return Some(parts.first()?.to_vec()),
    };
    let mut lower = packet::packets(base.get(..base.len().checked_sub(SIZE)?)?);
    let mut others = upper.places.iter().zip(packet::packets(&upper.packets)).peekable();
    let (mut counters, mut out) = (upper.counters.iter(), Vec::new());
    loop {
        if let Some((_, packet)) = others.next_if(|(place, _)| **place as usize == out.len() / SIZE)
        {
            out.extend(packet.0);
            continue;
        }
        let Some(packet) = lower.next() else { return Some(out) };
        let mut bytes = *packet.0;
        if packet.pid() == upper.pid {
            bytes[3] = bytes[3] & 0xf0 | counters.next()? & 15;
        }
        out.extend(bytes);
    }
}
