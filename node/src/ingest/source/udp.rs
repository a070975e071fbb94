//! UDP unicast and multicast as a feed.

use std::{
    fmt, io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
    time::Duration,
};

use hindcast_proto::media::Unwrapper;
use socket2::{Domain, Socket, Type};
use tokio::{
    net::UdpSocket,
    time::{Instant, timeout},
};

use super::{Input, multicast};
use crate::{
    clock::uptime,
    error::{Error, Result},
};

/// Several seconds of a broadcast feed. Linux grants it to root, or up to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 16 << 20;
const BATCH_BYTES: usize = 256 << 10;
/// A pause this long ends the wait for a datagram that is out of order.
const PAUSE: Duration = Duration::from_millis(350);
const COUNT_PERIOD: Duration = Duration::from_secs(1);

/// `[SENDER@]HOST:PORT[?iface=…&source=…]`, and the spellings of VLC and ffmpeg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    host: String,
    port: u16,
    /// The only senders to a group that are wanted, if any are named.
    senders: Vec<IpAddr>,
    /// The name or an address of the interface to join a group on.
    interface: Option<String>,
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |what: &str| {
            Error::Invalid(format!(
                "the UDP address {what}; write udp://0.0.0.0:5000 or udp://239.1.1.1:5000"
            ))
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
                    return Err(Error::Invalid(format!(
                        "UDP has no option `{}`; it has iface and source",
                        other.escape_debug()
                    )));
                }
            }
        }
        let senders =
            senders.split(',').filter(|it| !it.is_empty()).map(ip).collect::<Result<_>>()?;
        let host = if host.is_empty() { Ipv4Addr::UNSPECIFIED.to_string() } else { host.into() };
        Ok(Self { host, port, senders, interface })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') {
            write!(f, "udp://[{host}]:{port}")
        } else {
            write!(f, "udp://{}:{port}", host.escape_debug())
        }
    }
}

impl Address {
    pub(super) async fn bind(&self) -> Result<UdpSocket> {
        let bound = async {
            let address = super::resolve(&self.host, self.port).await?;
            if !address.ip().is_multicast()
                && (self.interface.is_some() || !self.senders.is_empty())
            {
                return Err(io::Error::other(
                    "a sender or an interface can be chosen only for a multicast group",
                ));
            }
            UdpSocket::from_std(self.socket(address)?.into())
        };
        bound.await.map_err(|error| Error::bind(self, &error, "--from"))
    }

    fn socket(&self, address: SocketAddr) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
        #[cfg(target_os = "linux")]
        {
            let _ = rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES);
            // Otherwise Linux also delivers the groups that other sockets have joined.
            let _ = if address.is_ipv4() {
                socket.set_multicast_all_v4(false)
            } else {
                socket.set_multicast_all_v6(false)
            };
        }
        if address.ip().is_multicast() {
            multicast::join(&socket, address, self.interface.as_deref(), &self.senders)?;
        } else {
            socket.bind(&address.into())?;
        }
        Ok(socket)
    }
}

pub(super) async fn read(socket: UdpSocket, input: &Input) -> std::result::Result<(), String> {
    let (mut unwrapper, mut datagram, mut counted) =
        (Unwrapper::default(), vec![0; 1 << 16], Instant::now());
    loop {
        let mut batch = Vec::new();
        match timeout(PAUSE, socket.recv(&mut datagram)).await {
            Ok(size) => {
                let (mut size, now) = (Some(size.map_err(|error| error.to_string())?), uptime());
                while let Some(count) = size {
                    unwrapper.push(&datagram[..count], now, &mut batch);
                    size = (batch.len() < BATCH_BYTES)
                        .then(|| socket.try_recv(&mut datagram).ok())
                        .flatten();
                }
            }
            Err(_) => unwrapper.expire(uptime(), &mut batch),
        }
        if counted.elapsed() > COUNT_PERIOD {
            counted = Instant::now();
            let dropped = dropped(&socket).unwrap_or(0);
            let mut gauges = input.running.gauges();
            (gauges.dropped_datagrams, gauges.lost_datagrams) = (dropped, unwrapper.lost());
        }
        if !batch.is_empty() && !input.send(batch.into()).await {
            return Ok(());
        }
    }
}

/// Datagrams that the kernel dropped for this socket.
#[cfg(target_os = "linux")]
fn dropped(socket: &UdpSocket) -> Option<u64> {
    use std::os::{fd::AsRawFd, unix::fs::MetadataExt};
    let inode =
        std::fs::metadata(format!("/proc/self/fd/{}", socket.as_raw_fd())).ok()?.ino().to_string();
    let table = if socket.local_addr().ok()?.is_ipv4() {
        "/proc/self/net/udp"
    } else {
        "/proc/self/net/udp6"
    };
    let table = std::fs::read_to_string(table).ok()?;
    let row = table.lines().find(|row| row.split_whitespace().nth(9) == Some(&inode))?;
    row.split_whitespace().last()?.parse().ok()
}

#[cfg(not(target_os = "linux"))]
fn dropped(_: &UdpSocket) -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spellings_of_vlc_and_ffmpeg_mean_the_same() {
        let parse = |text: &str| text.parse::<Address>().ok();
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
