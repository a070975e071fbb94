//! Reads the addresses of UDP and SRT feeds.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
    str::FromStr,
};

use super::srt::Settings;
use percent_encoding::percent_decode_str;

/// `[SENDER@]HOST:PORT[?iface=…&source=…]`, and the spellings of VLC and ffmpeg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UdpAddress {
    /// A name or an IP address.
    pub host: String,
    /// It is never 0.
    pub port: u16,
    /// The only senders to a group that are wanted, if any are named.
    pub senders: Vec<IpAddr>,
    /// The name or an address of the interface to join a group on.
    pub interface: Option<String>,
}

impl FromStr for UdpAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = |what: &str| {
            format!("the UDP address {what}; write udp://0.0.0.0:5000 or udp://239.1.1.1:5000")
        };
        let ip = |text: &str| {
            text.trim_matches(['[', ']'])
                .parse()
                .map_err(|_| invalid("names a sender that is no IP address"))
        };
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let (sender, place) = place
            .trim_end_matches('/')
            .rsplit_once('@')
            .unwrap_or(("", place.trim_end_matches('/')));
        let (host, port) = place.rsplit_once(':').ok_or_else(|| invalid("has no port"))?;
        let port = port
            .parse()
            .ok()
            .filter(|port| *port > 0)
            .ok_or_else(|| invalid("has no valid port"))?;
        let host = host.trim_matches(['[', ']']);
        let (host, zone) =
            host.split_once('%').map_or((host, None), |(host, zone)| (host, Some(zone)));

        let (mut senders, mut interface) = (sender.to_string(), zone.map(String::from));
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                "iface" | "interface" | "localaddr" => interface = Some(value.into()),
                "source" | "sources" => senders = value.into(),
                // These come along when a URL is copied from an ffmpeg command.
                "pkt_size" | "fifo_size" | "buffer_size" | "overrun_nonfatal" | "reuse" | "ttl" => {
                }
                other => {
                    return Err(format!(
                        "UDP has no option `{}`; it has iface and source",
                        other.escape_debug()
                    ));
                }
            }
        }
        let senders =
            senders.split(',').filter(|it| !it.is_empty()).map(ip).collect::<Result<_, _>>()?;
        let host = if host.is_empty() { Ipv4Addr::UNSPECIFIED.to_string() } else { host.into() };
        Ok(Self { host, port, senders, interface })
    }
}

impl fmt::Display for UdpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_place(f, "udp", &self.host, self.port)
    }
}

/// libsrt's tools count latency in milliseconds, and ffmpeg and OBS in microseconds.
const MOST_LATENCY_MS: u64 = 10_000;

/// `[HOST]:PORT[?mode=…&passphrase=…&streamid=…&latency=…&pbkeylen=…]`.
#[derive(Clone, PartialEq, Eq)]
pub struct SrtAddress {
    /// A name or an IP address.
    pub host: String,
    /// It is never 0.
    pub port: u16,
    /// The node waits for a caller, and does not call.
    pub is_listener: bool,
    /// What the query asks of the connection.
    pub settings: Settings,
}

impl FromStr for SrtAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = |what: &str| format!("in the SRT address, {what}");
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let place = place.trim_end_matches('/').trim_start_matches('@').rsplit_once(':');
        let (host, port) = place
            .and_then(|(host, port)| Some((host.trim_matches(['[', ']']), port.parse().ok()?)))
            .filter(|(host, port)| *port > 0 && !host.contains('@'))
            .ok_or_else(|| invalid("write a host and a port, like srt://0.0.0.0:9000"))?;
        let host = if host.is_empty() { "0.0.0.0" } else { host };
        let mut is_listener = host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
        let mut settings = Settings::default();
        for option in query.split('&').filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            match (name, &*percent_decode_str(value).decode_utf8_lossy()) {
                ("mode", mode @ ("listener" | "caller")) => is_listener = mode == "listener",
                ("mode", _) => return Err(invalid("mode is listener or caller")),
                ("passphrase", phrase) if (10..80).contains(&phrase.len()) => {
                    settings.passphrase = Some(phrase.into());
                }
                ("passphrase", _) => return Err(invalid("a passphrase has 10 to 79 characters")),
                ("streamid", id) if id.len() <= 512 => settings.stream_id = Some(id.into()),
                ("streamid", _) => return Err(invalid("a streamid has at most 512 characters")),
                ("pbkeylen", size) => {
                    let size = size.parse().ok().filter(|size| [16, 24, 32].contains(size));
                    settings.key_bytes = size.ok_or_else(|| invalid("pbkeylen is 16, 24 or 32"))?;
                }
                ("latency" | "rcvlatency", length) => {
                    let length: u64 = length.parse().map_err(|_| invalid("latency is a number"))?;
                    let length_ms = if length > MOST_LATENCY_MS { length / 1000 } else { length };
                    settings.latency_ms =
                        settings.latency_ms.max(length_ms.min(MOST_LATENCY_MS) as u16);
                }
                // These come along when a URL is copied from the sender.
                ("pkt_size" | "payload_size" | "timeout" | "listen_timeout" | "peerlatency", _)
                | ("transtype", "live") => {}
                // The name is not repeated: it could be the rest of a passphrase with & in it.
                _ => {
                    return Err(invalid(
                        "an option is unknown; there are mode, passphrase, pbkeylen, streamid \
                         and latency, and & in a value is written %26",
                    ));
                }
            }
        }
        Ok(Self { host: host.into(), port, is_listener, settings })
    }
}

impl fmt::Display for SrtAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_place(f, "srt", &self.host, self.port)
    }
}

fn write_place(f: &mut fmt::Formatter<'_>, scheme: &str, host: &str, port: u16) -> fmt::Result {
    match host.contains(':') {
        true => write!(f, "{scheme}://[{}]:{port}", host.escape_debug()),
        false => write!(f, "{scheme}://{}:{port}", host.escape_debug()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spellings_of_vlc_and_ffmpeg_mean_the_same() {
        let parse = |text: &str| text.parse::<UdpAddress>().ok();
        assert_eq!(parse("@239.1.1.1:5000"), parse("239.1.1.1:5000/?pkt_size=1316"));
        assert_eq!(parse("192.0.2.1@232.1.1.1:5000"), parse("232.1.1.1:5000?sources=192.0.2.1"));
        assert_eq!(parse("@[ff15::1%lo]:5000"), parse("[ff15::1]:5000?iface=lo"));
        assert_eq!(parse("@:5000").unwrap().to_string(), "udp://0.0.0.0:5000");
        assert_eq!(
            ["239.1.1.1", "h:0", "h:99999", "h:1?colour=red", "me@h:1"].map(parse),
            [const { None }; 5]
        );
    }
}
