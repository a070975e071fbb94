//! An item as RTP: VP9 (RFC 9628) with Opus (RFC 7587), H.264/SVC (RFC 6190) or MPEG-TS (RFC 2250).
//!
//! By hand, as RTP libraries bring a whole WebRTC stack for these few headers.

mod sdp;

use bytes::Bytes;

use crate::{
    media::{PACKET_BYTES, Splicer, picture},
    vod::item::{Format, Malformed, Manifest, svc, vp9},
};

const PAYLOAD_BYTES: usize = 1200;
/// From 1900, where NTP counts from, to 1970.
const NTP_EPOCH_S: u64 = 2_208_988_800;

/// A packet, and when and where it goes.
pub struct Datagram {
    /// When it is due on the 90 kHz clock, from the item's start.
    pub ticks: u64,
    /// How far its port is past the first.
    pub port: u16,
    /// The packet.
    pub bytes: Vec<u8>,
}

/// One RTP session, on a pair of ports.
struct Stream {
    payload_type: u8,
    clock_rate: u64,
    source: u32,
    packets: u32,
    octets: u32,
}

/// Turns an item's units into packets.
pub struct Sender {
    manifest: Manifest,
    layers: usize,
    streams: Vec<Stream>,
    splicer: Splicer,
    pictures: u16,
    /// Where the next unit starts.
    ticks: u64,
}

/// A frame's payloads for one stream, with their time and the time that they stand for.
struct Burst {
    stream: usize,
    due: u64,
    shown: u64,
    payloads: Vec<Vec<u8>>,
}

impl Sender {
    /// For the lowest layers. `seed` is random.
    pub fn new(manifest: Manifest, layers: usize, seed: u32) -> Self {
        let layers = layers.clamp(1, manifest.layers().len());
        let kinds: Vec<(u8, u64)> = match manifest.format() {
            Format::Vp9 { has_sound } => {
                [(96, 90_000)].into_iter().chain(has_sound.then_some((111, 48_000))).collect()
            }
            Format::Svc { .. } => (96..).take(layers).map(|kind| (kind, 90_000)).collect(),
            Format::Temporal => vec![(33, 90_000)],
        };
        let stream = |(number, (payload_type, clock_rate))| Stream {
            payload_type,
            clock_rate,
            source: seed.wrapping_add(number),
            packets: 0,
            octets: 0,
        };
        let streams = (0..).zip(kinds).map(stream).collect();
        Self { manifest, layers, streams, splicer: Splicer::default(), pictures: 0, ticks: 0 }
    }

    /// How many ports it sends to: an even one for each stream, and the next for its RTCP.
    pub fn ports(&self) -> u16 {
        2 * self.streams.len() as u16
    }

    /// The next unit's packets, in the order that they are due.
    pub fn unit(&mut self, unit: usize, parts: &[Bytes]) -> Result<Vec<Datagram>, Malformed> {
        let length = u64::from(self.manifest.units().get(unit).ok_or(Malformed)?.ticks);
        let (bursts, mut datagrams) = (self.bursts(unit, parts, length)?, Vec::new());
        for (at, burst) in bursts.iter().enumerate() {
            // A keyframe that went out at once could overflow the receiver's buffer.
            let next = bursts.get(at + 1).filter(|next| next.stream == burst.stream);
            let spread = next.map_or(0, |next| next.due.saturating_sub(burst.due).min(3600));
            let (Some(stream), count) =
                (self.streams.get_mut(burst.stream), burst.payloads.len() as u64)
            else {
                continue;
            };
            for (number, payload) in (0..).zip(&burst.payloads) {
                let is_last = number + 1 == count && (96..111).contains(&stream.payload_type);
                let ticks = burst.due.min(self.ticks + length) + spread * number / count;
                datagrams.push(Datagram {
                    ticks,
                    port: 2 * burst.stream as u16,
                    bytes: stream.packet(burst.shown, is_last, payload),
                });
            }
        }
        self.ticks += length;
        datagrams.sort_by_key(|it| it.ticks);
        Ok(datagrams)
    }

    fn bursts(
        &mut self,
        unit: usize,
        parts: &[Bytes],
        length: u64,
    ) -> Result<Vec<Burst>, Malformed> {
        let (start, mut bursts) = (self.ticks, Vec::new());
        match self.manifest.format() {
            Format::Vp9 { .. } => vp9::merge(self.manifest.layers(), parts, |[video, sound]| {
                for (number, (time, picture)) in video.timed().enumerate() {
                    self.pictures = self.pictures.wrapping_add(1);
                    bursts.push(Burst {
                        stream: 0,
                        due: time,
                        shown: time,
                        payloads: vp9_payloads(picture, self.pictures, number == 0),
                    });
                }
                for (samples, packet) in sound.timed() {
                    let time = (samples / 8).saturating_mul(15);
                    bursts.push(Burst {
                        stream: 1,
                        due: time,
                        shown: time,
                        payloads: vec![packet.into()],
                    });
                }
                Ok(())
            })?,
            Format::Svc { parameter_sets } => {
                for stream in 0..parts.len() {
                    let pictures =
                        svc::top_layer(parameter_sets, &parts[..=stream]).ok_or(Malformed)?;
                    let first = pictures.first().map_or(0, |it| it.0);
                    for (dts, pts, data) in pictures {
                        let [due, shown] =
                            [dts, pts].map(|time| start + time.saturating_sub(first));
                        bursts.push(Burst {
                            stream,
                            due,
                            shown,
                            payloads: picture::nal_units(&data).flat_map(h264_payloads).collect(),
                        });
                    }
                }
            }
            Format::Temporal => {
                let bytes = self.splicer.pass(self.manifest.merge(unit, parts)?.into(), true);
                let count = bytes.len().div_ceil(7 * PACKET_BYTES) as u64;
                for (number, payload) in (0..).zip(bytes.chunks(7 * PACKET_BYTES)) {
                    let due = start + length * number / count;
                    bursts.push(Burst {
                        stream: 0,
                        due,
                        shown: due,
                        payloads: vec![payload.into()],
                    });
                }
            }
        }
        Ok(bursts)
    }

    /// RTCP for every stream, which ties its clock to the others'. `start_ms` is when the item
    /// began, and `ticks` how far it has come. After the last, receivers know that it is over.
    pub fn reports(&self, start_ms: u64, ticks: u64, is_last: bool) -> Vec<Datagram> {
        let ntp = ((NTP_EPOCH_S + start_ms / 1000) << 32)
            .wrapping_add(((u128::from(start_ms % 1000 * 90 + ticks) << 32) / 90_000) as u64);
        let report = |(number, it): (u16, &Stream)| {
            let source = it.source.to_be_bytes();
            let counts =
                [it.timestamp(ticks), it.packets, it.octets].map(u32::to_be_bytes).concat();
            let sender = [&[0x80, 200, 0, 6], &source[..], &ntp.to_be_bytes(), &counts].concat();
            let name = [&[0x81, 202, 0, 4], &source[..], b"\x01\x08hindcast\0\0"].concat();
            let bye = [[0x81, 203, 0, 1], source].concat();
            Datagram {
                ticks,
                port: 2 * number + 1,
                bytes: [sender, name, if is_last { bye } else { Vec::new() }].concat(),
            }
        };
        (0..).zip(&self.streams).map(report).collect()
    }
}

impl Stream {
    /// ffmpeg takes a timestamp of 0 for none, so they start at a second.
    fn timestamp(&self, ticks: u64) -> u32 {
        (u128::from(ticks) * u128::from(self.clock_rate) / 90_000 + u128::from(self.clock_rate))
            as u32
    }

    fn packet(&mut self, ticks: u64, is_marked: bool, payload: &[u8]) -> Vec<u8> {
        (self.packets, self.octets) =
            (self.packets.wrapping_add(1), self.octets.wrapping_add(payload.len() as u32));
        let (head, sequence) = (
            [0x80, u8::from(is_marked) << 7 | self.payload_type],
            (self.packets as u16).to_be_bytes(),
        );
        [
            &head[..],
            &sequence,
            &self.timestamp(ticks).to_be_bytes(),
            &self.source.to_be_bytes(),
            payload,
        ]
        .concat()
    }
}

/// All of a picture's layers go as one superframe, as ffmpeg takes only one frame for each time.
fn vp9_payloads(picture: &[u8], id: u16, is_key: bool) -> Vec<Vec<u8>> {
    let count = picture.len().div_ceil(PAYLOAD_BYTES);
    let payload = |(number, chunk): (usize, &[u8])| {
        let flags = 0x80
            | u8::from(!is_key) << 6
            | u8::from(number == 0) << 3
            | u8::from(number + 1 == count) << 2;
        [&[flags][..], &(id | 0x8000).to_be_bytes(), chunk].concat()
    };
    picture.chunks(PAYLOAD_BYTES).enumerate().map(payload).collect()
}

/// A NAL unit by itself, or in fragmentation units.
fn h264_payloads(nal: &[u8]) -> Vec<Vec<u8>> {
    let Some((header, body)) = nal.split_first().filter(|_| nal.len() > PAYLOAD_BYTES) else {
        return vec![nal.into()];
    };
    let count = body.len().div_ceil(PAYLOAD_BYTES);
    let payload = |(number, chunk): (usize, &[u8])| {
        let flags = u8::from(number == 0) << 7 | u8::from(number + 1 == count) << 6;
        [&[header & 0xe0 | 28, flags | header & 0x1f], chunk].concat()
    };
    body.chunks(PAYLOAD_BYTES).enumerate().map(payload).collect()
}
