//! Where a feed's bytes come from.

mod file;
mod multicast;
mod udp;

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::sync::mpsc;

use super::Running;
use crate::error::{Error, Result};

const RETRY: Duration = Duration::from_secs(1);

/// A parsed `--from`. Its `Display` leaves out all that could be a password.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Source {
    Udp(udp::Address),
    /// A regular file, played in real time.
    File(PathBuf),
    /// A named pipe or a device.
    Pipe(PathBuf),
    /// The body of an API request, which is how `--from -` arrives.
    Pushed,
}

/// A source that is known to work, as far as that can be known before data comes.
pub(super) enum Opened {
    Udp(tokio::net::UdpSocket),
    File(PathBuf),
    Pushed,
}

pub(super) enum Read {
    Bytes(Bytes),
    /// What follows does not continue the last packet.
    Reconnected,
}

/// Where a source puts its bytes. The feed ends when this is dropped.
pub(crate) struct Input {
    queue: mpsc::Sender<Read>,
    running: Arc<Running>,
}

impl Input {
    pub(super) fn new(queue: mpsc::Sender<Read>, running: Arc<Running>) -> Self {
        Self { queue, running }
    }

    /// Waits for room. Returns false once the feed has been stopped.
    pub(crate) async fn send(&self, bytes: Bytes) -> bool {
        self.queue.send(Read::Bytes(bytes)).await.is_ok()
    }

    /// Returns when the feed is told to stop.
    pub(crate) async fn stopped(&self) {
        self.running.finish.cancelled().await;
    }
}

impl Source {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let path = PathBuf::from(text);
        match text.split_once("://").map(|(scheme, rest)| (scheme.to_lowercase(), rest)) {
            _ if text == "-" => Ok(Self::Pushed),
            Some((scheme, rest)) if scheme == "udp" || scheme == "rtp" => {
                rest.parse().map(Self::Udp)
            }
            _ if path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir())
                && path.is_absolute() =>
            {
                Ok(Self::Pipe(path))
            }
            _ if path.is_absolute() => Ok(Self::File(path)),
            _ => Err(Error::Invalid(
                "a feed is a URL such as udp://0.0.0.0:5000, a file's absolute path, or -".into(),
            )),
        }
    }

    pub(super) async fn open(&self, programme: Option<u16>) -> Result<Opened> {
        Ok(match self {
            Self::Udp(address) => Opened::Udp(address.bind().await?),
            Self::File(path) => {
                file::probe(path, programme).await.map(|()| Opened::File(path.clone()))?
            }
            Self::Pipe(path) => Opened::File(path.clone()),
            Self::Pushed => Opened::Pushed,
        })
    }

    /// After this long without packets, the open segment is closed.
    pub(super) fn silence_ms(&self) -> u64 {
        2000
    }

    /// How far ahead of real time the feed may run, if it can be held back at all.
    pub(super) fn lead_ms(&self) -> Option<u64> {
        match self {
            Self::Udp(_) => None,
            Self::File(_) => Some(0),
            _ => Some(10_000),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(address) => address.fmt(f),
            Self::File(path) | Self::Pipe(path) => path.display().fmt(f),
            Self::Pushed => f.write_str("standard input"),
        }
    }
}

/// Reads a source until it ends or is stopped, opening it again whenever it fails.
pub(super) async fn run(running: Arc<Running>, mut opened: Option<Opened>, input: Input) {
    let read = async {
        loop {
            let opened = match opened.take() {
                Some(opened) => Ok(opened),
                None => running.source.open(running.feed.programme).await,
            };
            let outcome = match opened {
                Ok(Opened::Udp(socket)) => udp::read(socket, &input).await,
                Ok(Opened::File(path)) => file::read(&path, &input).await,
                Ok(Opened::Pushed) => return,
                Err(error) => Err(error.to_string()),
            };
            if outcome.is_ok() && matches!(running.source, Source::File(_)) {
                return;
            }
            running.gauges().fault = outcome.err();
            let _ = input.queue.send(Read::Reconnected).await;
            tokio::time::sleep(RETRY).await;
        }
    };
    running.finish.run_until_cancelled(read).await;
}

/// The first address of a host, IPv4 before IPv6.
async fn resolve(host: &str, port: u16) -> std::io::Result<std::net::SocketAddr> {
    let addresses =
        tokio::time::timeout(Duration::from_secs(10), tokio::net::lookup_host((host, port)))
            .await??;
    addresses
        .min_by_key(std::net::SocketAddr::is_ipv6)
        .ok_or_else(|| std::io::Error::other("the name has no address"))
}
