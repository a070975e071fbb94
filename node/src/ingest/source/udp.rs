//! UDP unicast and multicast as a feed.

use std::{io, net::SocketAddr, time::Duration};

use hindcast_proto::{internal::UdpAddress, media::Unwrapper};
use socket2::{Domain, Socket, Type};
use tokio::{
    net::UdpSocket,
    time::{Instant, timeout},
};

use super::{Input, Outcome, multicast, resolve};
use crate::base::{
    clock::uptime,
    error::{Error, Result},
};

/// Several seconds of a broadcast feed. Linux grants it to root, or up to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 16 << 20;
const BATCH_BYTES: usize = 256 << 10;
/// A pause this long ends the wait for a datagram that is out of order.
const PAUSE: Duration = Duration::from_millis(350);
const COUNT_PERIOD: Duration = Duration::from_secs(1);

pub(super) async fn bind(place: &UdpAddress) -> Result<UdpSocket> {
    let bound = async {
        let address = resolve(&place.host, place.port).await?;
        if !address.ip().is_multicast() && (place.interface.is_some() || !place.senders.is_empty())
        {
            return Err(io::Error::other(
                "a sender or an interface can be chosen only for a multicast group",
            ));
        }
        UdpSocket::from_std(socket(place, address)?.into())
    };
    bound.await.map_err(|error| Error::bind(place, &error, "--from"))
}

fn socket(place: &UdpAddress, address: SocketAddr) -> io::Result<Socket> {
    let socket = roomy_socket(address)?;
    #[cfg(target_os = "linux")]
    {
        // Otherwise Linux also delivers the groups that other sockets have joined.
        let _ = if address.is_ipv4() {
            socket.set_multicast_all_v4(false)
        } else {
            socket.set_multicast_all_v6(false)
        };
    }
    if address.ip().is_multicast() {
        multicast::join(&socket, address, place.interface.as_deref(), &place.senders)?;
    } else {
        socket.bind(&address.into())?;
    }
    Ok(socket)
}

/// A socket with a large receive buffer, not yet bound.
pub(super) fn roomy_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    let _ = socket.set_recv_buffer_size(BUFFER_BYTES);
    #[cfg(target_os = "linux")]
    let _ = rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES);
    Ok(socket)
}

pub(super) async fn read(socket: UdpSocket, input: &Input) -> Outcome {
    let (mut unwrapper, mut datagram, mut drops) =
        (Unwrapper::default(), vec![0; 1 << 16], Drops::default());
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
        drops.count(&socket, input);
        input.gauges().lost_datagrams = unwrapper.lost();
        if !batch.is_empty() {
            input.send(batch.into()).await;
        }
    }
}

/// Keeps a feed's count of dropped datagrams up to date.
#[derive(Default)]
pub(super) struct Drops {
    counted_at: Option<Instant>,
}

impl Drops {
    pub(super) fn count(&mut self, socket: &UdpSocket, input: &Input) {
        if self.counted_at.is_none_or(|at| at.elapsed() > COUNT_PERIOD) {
            self.counted_at = Some(Instant::now());
            let dropped = dropped(socket).unwrap_or(0);
            input.gauges().dropped_datagrams = dropped;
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
