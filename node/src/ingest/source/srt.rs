//! SRT as a feed, with this node as the listener or the caller.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use hindcast_proto::formats::{
    feed_address::SrtAddress,
    srt::{Output, Receiver},
};
use tokio::{net::UdpSocket, time::timeout};

use super::{
    Input, Outcome,
    udp::{self, Drops},
};
use crate::base::{
    clock::uptime,
    dial::resolve,
    error::{Error, Result},
    reach::Reach,
};

const TICK: Duration = Duration::from_millis(10);
const IDLE_TICK: Duration = Duration::from_secs(1);
const BATCH_DATAGRAMS: usize = 128;

pub(super) async fn bind(place: &SrtAddress, reach: Reach) -> Result<(UdpSocket, Box<Receiver>)> {
    let bound = async {
        let address = resolve(&place.host, place.port, reach).await.map_err(io::Error::other)?;
        let settings = place.settings.clone();
        let (local, receiver) = match place.is_listener {
            true => (address, Receiver::listener(settings, rand::random())),
            false => (
                SocketAddr::new(own_side(address.ip()), 0),
                Receiver::caller(settings, rand::random(), address, uptime()),
            ),
        };
        let socket = udp::roomy_socket(local)?;
        socket.bind(&local.into())?;
        io::Result::Ok((UdpSocket::from_std(socket.into())?, Box::new(receiver)))
    };
    bound.await.map_err(|error| match place.is_listener {
        true => Error::bind(place, &error, "--from"),
        false => Error::Invalid(format!("cannot call {place}: {error}; check --from")),
    })
}

/// The address to call another from.
fn own_side(other: IpAddr) -> IpAddr {
    match other {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_loopback() => other,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// Tells the sender when it is dropped, which otherwise goes on for seconds.
struct Connection(UdpSocket, Box<Receiver>);

impl Drop for Connection {
    fn drop(&mut self) {
        let mut out = Output::default();
        self.1.shut(&mut out);
        for (to, reply) in &out.replies {
            let _ = self.0.try_send_to(reply, *to);
        }
    }
}

pub(super) async fn read(
    socket: UdpSocket,
    receiver: Box<Receiver>,
    is_listener: bool,
    input: &Input,
) -> Outcome {
    let Connection(socket, receiver) = &mut Connection(socket, receiver);
    let (mut datagram, mut drops) = (vec![0; 2048], Drops::default());
    loop {
        let (mut out, tick) =
            (Output::default(), if receiver.is_busy() { TICK } else { IDLE_TICK });
        if timeout(tick, socket.readable()).await.is_ok() {
            for _ in 0..BATCH_DATAGRAMS {
                let Ok((size, from)) = socket.try_recv_from(&mut datagram) else { break };
                receiver.push(&datagram[..size], from, uptime(), &mut out);
            }
        }
        receiver.tick(uptime(), &mut out);
        for (to, reply) in &out.replies {
            // Each is sent again in time, so one that finds no room is no loss.
            let _ = socket.try_send_to(reply, *to);
        }
        drops.count(socket, input);
        input.gauges().lost_datagrams += out.lost;
        if !out.stream.is_empty() {
            input.send(out.stream.into()).await;
        }
        match out.fault {
            Some(fault) if is_listener => input.interrupt(Some(fault.to_string())).await,
            Some(fault) => return Err(fault.to_string()),
            None => {}
        }
    }
}
