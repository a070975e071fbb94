//! UDP unicast and multicast as a feed.

use std::{io, net::SocketAddr, os::fd::AsFd, time::Duration};

use hindcast_proto::{formats::feed_address::UdpAddress, media::Unwrapper};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::{
    net::UdpSocket,
    time::{Instant, timeout},
};

use super::{Input, Outcome, multicast};
use crate::base::{
    clock::uptime,
    dial::resolve,
    error::{Error, Result},
    reach::Reach,
    tasks::nap,
};

/// Several seconds of a broadcast feed. Linux grants it to root, or up to `net.core.rmem_max`.
const BUFFER_BYTES: usize = 16 << 20;
const BATCH_BYTES: usize = 256 << 10;
/// A pause this long ends the wait for a datagram that is out of order.
const PAUSE: Duration = Duration::from_millis(350);
const COUNT_PERIOD: Duration = Duration::from_secs(3);
/// Waking for each datagram costs more than all else that a feed does. So a socket whose buffer has
/// at least this size is read this often while datagrams come, at the same moments as all others.
const POLLED_BUFFER_BYTES: usize = 4 << 20;
const POLL: Duration = Duration::from_millis(50);

pub(super) async fn bind(place: &UdpAddress) -> Result<UdpSocket> {
    let bound = async {
        let address =
            resolve(&place.host, place.port, Reach::Anywhere).await.map_err(io::Error::other)?;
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

pub(super) async fn read(mut socket: UdpSocket, input: &Input) -> Outcome {
    let may_poll =
        SockRef::from(&socket).recv_buffer_size().is_ok_and(|it| it >= POLLED_BUFFER_BYTES);
    let mut reader = Reader {
        input,
        unwrapper: Unwrapper::default(),
        datagram: vec![0; 1 << 16],
        drops: Drops::default(),
    };
    let fault = |error: io::Error| error.to_string();
    let mut came_at = Instant::now();
    loop {
        let patience = if came_at.elapsed() > 2 * COUNT_PERIOD { Duration::MAX } else { PAUSE };
        let has_paused = timeout(patience, socket.readable()).await.is_err();
        let has_come = reader
            .drain(&socket, has_paused, |bytes| socket.try_recv(bytes))
            .await
            .map_err(fault)?;
        came_at = if has_come { Instant::now() } else { came_at };
        if has_come && may_poll {
            // While tokio has the socket, each datagram wakes one of its threads.
            let polled = socket.into_std().map_err(fault)?;
            let mut has_paused = false;
            while !has_paused {
                nap(POLL).await;
                has_paused = came_at.elapsed() > PAUSE;
                if reader
                    .drain(&polled, has_paused, |bytes| polled.recv(bytes))
                    .await
                    .map_err(fault)?
                {
                    came_at = Instant::now();
                }
            }
            socket = UdpSocket::from_std(polled).map_err(fault)?;
        }
    }
}

struct Reader<'a> {
    input: &'a Input,
    unwrapper: Unwrapper,
    datagram: Vec<u8>,
    drops: Drops,
}

impl Reader<'_> {
    /// Passes on all that has come. Returns whether anything has.
    async fn drain(
        &mut self,
        socket: &impl AsFd,
        has_paused: bool,
        receive: impl Fn(&mut [u8]) -> io::Result<usize>,
    ) -> io::Result<bool> {
        let (mut batch, mut has_come, mut now) = (Vec::new(), false, uptime());
        loop {
            match receive(&mut self.datagram) {
                Ok(size) => self.unwrapper.push(&self.datagram[..size], now, &mut batch),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
            has_come = true;
            if batch.len() >= BATCH_BYTES {
                self.input.send(std::mem::take(&mut batch).into()).await;
                now = uptime();
            }
        }
        if has_paused && !has_come {
            self.unwrapper.expire(now, &mut batch);
        }
        self.drops.count(socket, self.input);
        self.input.gauges().lost_datagrams = self.unwrapper.lost();
        if !batch.is_empty() {
            self.input.send(batch.into()).await;
        }
        Ok(has_come)
    }
}

/// Keeps a feed's count of dropped datagrams up to date.
#[derive(Default)]
pub(super) struct Drops {
    counted_at: Option<Instant>,
}

impl Drops {
    pub(super) fn count(&mut self, socket: &impl AsFd, input: &Input) {
        if self.counted_at.is_none_or(|at| at.elapsed() > COUNT_PERIOD) {
            self.counted_at = Some(Instant::now());
            let dropped = dropped(&SockRef::from(socket)).unwrap_or(0);
            input.gauges().dropped_datagrams = dropped;
        }
    }
}

/// Datagrams that the kernel dropped for this socket.
#[cfg(target_os = "linux")]
fn dropped(socket: &Socket) -> Option<u64> {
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
fn dropped(_: &Socket) -> Option<u64> {
    None
}
