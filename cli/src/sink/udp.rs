//! Sends MPEG-TS in datagrams of seven packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use tokio::net::UdpSocket;

use crate::Exit;

const DATAGRAM_BYTES: usize = 1316;

pub(crate) struct Udp {
    pub target: SocketAddr,
    socket: UdpSocket,
    unsent: Vec<u8>,
}

/// A socket that can send to the place that a flag names.
pub(crate) async fn socket_for(place: &str, flag: &str) -> Result<(UdpSocket, SocketAddr)> {
    let found =
        tokio::net::lookup_host(place.trim_start_matches("udp://").trim_start_matches('@')).await;
    let target =
        found.ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6)).filter(|it| it.port() > 0);
    let target = target.ok_or_else(|| {
        Exit::Usage(format!("{flag} takes a known host and a port, like 127.0.0.1:1234"))
    })?;
    let local: IpAddr = match target.ip() {
        IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        ip if ip.is_loopback() => ip,
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    // Not connected, so that a player that is not listening yet causes no error.
    Ok((UdpSocket::bind((local, 0)).await?, target))
}

impl Udp {
    pub(crate) async fn open(place: &str) -> Result<Self> {
        let (socket, target) = socket_for(place, "--udp").await?;
        Ok(Self { target, socket, unsent: Vec::new() })
    }

    pub(super) async fn send(&mut self, video: &[u8]) -> Result<()> {
        self.unsent.extend(video);
        let (datagrams, rest) = self.unsent.as_chunks::<DATAGRAM_BYTES>();
        for datagram in datagrams {
            let sent = self.socket.send_to(datagram, self.target).await;
            sent.with_context(|| format!("cannot send to {}", self.target))?;
        }
        self.unsent = rest.to_vec();
        Ok(())
    }

    /// Fills the last datagram with padding.
    pub(super) async fn finish(mut self) -> Result<()> {
        self.send(&[&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat().repeat(6)).await
    }
}
