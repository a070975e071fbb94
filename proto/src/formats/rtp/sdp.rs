//! Describes the streams to a receiver, with the dependencies of RFC 5583.

use std::net::SocketAddr;

use bytes::Bytes;
use data_encoding::{BASE64, HEXLOWER};

use super::Sender;
use crate::{
    basics::text::one_line,
    media::picture,
    vod::item::{Card, Format, svc},
};

/// The parameter sets that are of some NAL types, for `a=fmtp`.
fn parameters(sets: &[Bytes], kinds: [u8; 2]) -> String {
    let of_kind =
        |kind| sets.iter().filter(move |it| it.first().is_some_and(|header| header & 0x1f == kind));
    let profile = of_kind(kinds[0]).next_back().and_then(|it| it.get(1..4));
    let profile =
        profile.map(|it| format!("profile-level-id={};", HEXLOWER.encode(it))).unwrap_or_default();
    let sets: Vec<String> =
        kinds.into_iter().flat_map(of_kind).map(|it| BASE64.encode(it)).collect();
    format!("{profile}packetization-mode=1;sprop-parameter-sets={}", sets.join(","))
}

impl Sender {
    /// The SDP file for a receiver at an address. `first_base` is the base layer of the first
    /// unit, which for H.264/SVC has the parameter sets that an ordinary decoder needs.
    pub fn sdp(&self, card: &Card, title: &str, target: SocketAddr, first_base: &Bytes) -> String {
        let (family, ip) = (if target.is_ipv4() { "IP4" } else { "IP6" }, target.ip());
        let hops = if ip.is_multicast() && ip.is_ipv4() { "/1" } else { "" };
        let sessions =
            if let Format::Svc { .. } = self.manifest.format() { self.layers } else { 1 };
        let mut lines = vec![
            "v=0".into(),
            format!("o=- {} 1 IN IP4 127.0.0.1", card.published_ms),
            format!("s={}", one_line(title, 200)),
            format!("c=IN {family} {ip}{hops}"),
            "t=0 0".into(),
            format!(
                "a=group:DDP{}",
                (1..=sessions).map(|it| format!(" L{it}")).collect::<String>()
            ),
        ];
        for (number, stream) in self.streams.iter().enumerate() {
            let (kind, port) = (stream.payload_type, usize::from(target.port()) + 2 * number);
            let (name, format) = match (self.manifest.format(), number) {
                (Format::Vp9 { .. }, 0) => ("VP9", "profile-id=0".into()),
                (Format::Vp9 { .. }, _) => {
                    lines.extend([
                        format!("m=audio {port} RTP/AVP {kind}"),
                        format!("a=rtpmap:{kind} opus/48000/2"),
                        format!("a=fmtp:{kind} sprop-stereo=1"),
                    ]);
                    continue;
                }
                (Format::Svc { parameter_sets }, 0) => {
                    let base = svc::byte_stream(parameter_sets, std::slice::from_ref(first_base))
                        .unwrap_or_default();
                    let mut sets: Vec<Bytes> =
                        picture::nal_units(&base).map(Bytes::copy_from_slice).collect();
                    sets.sort();
                    sets.dedup();
                    ("H264", parameters(&sets, [7, 8]))
                }
                (Format::Svc { parameter_sets }, _) => {
                    ("H264-SVC", format!("{};mst-mode=NI-T", parameters(parameter_sets, [15, 8])))
                }
                (Format::Temporal, _) => ("MP2T", String::new()),
            };
            let layers = if sessions > 1 { number + 1 } else { self.layers };
            let own_rate = card.bit_rate(layers) - card.bit_rate(number);
            let needs: String =
                (0..number).map(|lower| format!(" L{}:{}", lower + 1, 96 + lower)).collect();
            lines.extend([
                format!("m=video {port} RTP/AVP {kind}"),
                format!("b=AS:{}", own_rate.div_ceil(1000)),
                format!("a=rtpmap:{kind} {name}/90000"),
            ]);
            lines.extend((!format.is_empty()).then(|| format!("a=fmtp:{kind} {format}")));
            let picture = card.layers.get(layers - 1).filter(|it| it.height > 0);
            lines.extend(
                picture
                    .map(|it| format!("a=imageattr:{kind} send [x={},y={}]", it.width, it.height)),
            );
            lines.extend([format!("a=mid:L{}", number + 1), format!("a=depend:{kind} lay{needs}")]);
        }
        lines.join("\r\n") + "\r\n"
    }
}
