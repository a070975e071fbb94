//! Where a feed's bytes come from.

mod ffmpeg;
mod file;
mod hls;
mod location;
mod multicast;
mod srt;
mod udp;
mod web;

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
pub(crate) use ffmpeg::Remuxer;
use ffmpeg::SCHEMES;
pub use file::VideoFile;
use hindcast_proto::internal::{SrtAddress, UdpAddress};
pub(crate) use location::Location;
use parking_lot::{Mutex, MutexGuard};
use tokio::{net::UdpSocket, sync::mpsc};
use tokio_util::sync::CancellationToken;
use web::Progress;

use super::gauges::Gauges;
use crate::base::error::{Error, Result};

const READ_BYTES: usize = 64 << 10;
/// The wait before a source is opened again. It doubles while no data comes.
const SOONEST_RETRY: Duration = Duration::from_millis(250);
const LATEST_RETRY: Duration = Duration::from_secs(4);
/// How far a server may run ahead of real time: enough for the burst with which many begin.
const NETWORK_LEAD_MS: u64 = 30_000;

/// A parsed `--from`. Its `Display` leaves out all that could be a password.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Source {
    Udp(UdpAddress),
    Srt(SrtAddress),
    Web(Location),
    /// A protocol that is left to ffmpeg.
    Foreign(Location),
    /// A regular file, played in real time.
    File(PathBuf),
    /// A named pipe or a device.
    Pipe(PathBuf),
    /// The body of an API request, which is how `--from -` arrives.
    Pushed,
}

/// A source that is known to work, as far as that can be known before data comes.
pub(super) enum Opened {
    Udp(UdpSocket),
    Srt { socket: UdpSocket, receiver: Box<hindcast_proto::srt::Receiver>, is_listener: bool },
    Web(Location),
    Foreign(Remuxer),
    File(PathBuf, Ending),
    Pushed,
}

/// What it means that a source has no more.
pub(super) enum Ending {
    /// It was a file, and all of it has been read.
    Finished,
    /// It is live, so it is opened again.
    Interrupted,
}

/// How reading a source ended, or why it failed.
type Outcome = std::result::Result<Ending, String>;

pub(super) enum Read {
    Bytes(Bytes),
    /// What follows does not continue the last packet.
    Reconnected,
}

/// Where a source puts its bytes. The feed ends when this is dropped.
pub(crate) struct Input {
    queue: mpsc::Sender<Read>,
    gauges: Arc<Mutex<Gauges>>,
    /// Asks the source to stop.
    finish: CancellationToken,
}

impl Input {
    pub(super) fn new(
        queue: mpsc::Sender<Read>,
        gauges: Arc<Mutex<Gauges>>,
        finish: CancellationToken,
    ) -> Self {
        Self { queue, gauges, finish }
    }

    fn gauges(&self) -> MutexGuard<'_, Gauges> {
        self.gauges.lock()
    }

    /// Waits for room. Returns false once the feed has been stopped.
    pub(crate) async fn send(&self, bytes: Bytes) -> bool {
        self.gauges().fault = None;
        self.queue.send(Read::Bytes(bytes)).await.is_ok()
    }

    /// Returns when the feed is told to stop.
    pub(crate) async fn stopped(&self) {
        self.finish.cancelled().await;
    }

    /// Says that the connection has ended, and why.
    async fn interrupt(&self, fault: Option<String>) {
        self.gauges().fault = fault;
        let _ = self.queue.send(Read::Reconnected).await;
    }
}

impl Source {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let path = PathBuf::from(text);
        if path.is_absolute() {
            let is_special = path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
            return Ok(if is_special { Self::Pipe(path) } else { Self::File(path) });
        }
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        match scheme.to_lowercase().as_str() {
            _ if text == "-" => Ok(Self::Pushed),
            "udp" | "rtp" => rest.parse().map(Self::Udp).map_err(Error::Invalid),
            "srt" => rest.parse().map(Self::Srt).map_err(Error::Invalid),
            "http" | "https" => Location::parse(text).map(Self::Web),
            "file" if rest.starts_with('/') => Self::parse(rest),
            scheme if SCHEMES.contains(&scheme) => Location::parse(text).map(Self::Foreign),
            _ => Err(Error::Invalid(format!(
                "a feed is a file's absolute path, -, or a URL such as udp://0.0.0.0:5000; the \
                 schemes are udp, rtp, srt, http, https, {}",
                SCHEMES.join(", ")
            ))),
        }
    }

    pub(super) async fn open(&self, programme: Option<u16>) -> Result<Opened> {
        Ok(match self {
            Self::Udp(address) => Opened::Udp(udp::bind(address).await?),
            Self::Srt(address) => {
                let (socket, receiver) = srt::bind(address).await?;
                Opened::Srt { socket, receiver, is_listener: address.is_listener }
            }
            Self::Web(location) => Opened::Web(location.clone()),
            Self::Foreign(location) => Opened::Foreign(Remuxer::url(location)?),
            Self::File(path) => {
                file::probe(path, programme).await?;
                Opened::File(path.clone(), Ending::Finished)
            }
            Self::Pipe(path) => Opened::File(path.clone(), Ending::Interrupted),
            Self::Pushed => Opened::Pushed,
        })
    }

    /// How far ahead of real time the feed may run, if it can be held back at all.
    pub(super) fn lead_ms(&self) -> Option<u64> {
        match self {
            Self::Udp(_) | Self::Srt(_) => None,
            Self::Web(_) | Self::Foreign(_) => Some(NETWORK_LEAD_MS),
            Self::File(_) => Some(0),
            Self::Pipe(_) | Self::Pushed => Some(10_000),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(address) => address.fmt(f),
            Self::Srt(address) => address.fmt(f),
            Self::Web(location) | Self::Foreign(location) => location.fmt(f),
            Self::File(path) | Self::Pipe(path) => path.display().fmt(f),
            Self::Pushed => f.write_str("standard input"),
        }
    }
}

impl Opened {
    async fn read(self, progress: &mut Progress, input: &Input) -> Outcome {
        match self {
            Self::Udp(socket) => udp::read(socket, input).await,
            Self::Srt { socket, receiver, is_listener } => {
                srt::read(socket, receiver, is_listener, input).await
            }
            Self::Web(location) => web::read(&location, progress, input).await,
            Self::Foreign(remuxer) => {
                ffmpeg::copy(remuxer, input).await.map(|()| Ending::Interrupted)
            }
            Self::File(path, ending) => {
                file::read(&path, input).await.map(|()| ending).map_err(|error| error.to_string())
            }
            Self::Pushed => Ok(Ending::Finished),
        }
    }
}

/// Reads a source until it ends or is stopped, opening it again whenever it fails.
pub(super) async fn run(
    source: Source,
    programme: Option<u16>,
    mut opened: Option<Opened>,
    input: Input,
) {
    let (mut progress, mut retry) = (Progress::default(), SOONEST_RETRY);
    let read = async {
        loop {
            let before = input.gauges().received_bytes;
            let opened = match opened.take() {
                Some(opened) => Ok(opened),
                None => source.open(programme).await,
            };
            let outcome = match opened {
                Ok(opened) => opened.read(&mut progress, &input).await,
                Err(error) => Err(error.to_string()),
            };
            let has_flowed = input.gauges().received_bytes > before;
            match outcome {
                Ok(Ending::Finished) => return,
                // Reading a damaged file again would record its start for ever.
                Err(fault) if has_flowed && matches!(source, Source::File(_)) => {
                    return input.gauges().fault = Some(fault);
                }
                Err(fault) if progress.is_seamless() => input.gauges().fault = Some(fault),
                other => input.interrupt(other.err()).await,
            }
            retry = if has_flowed { SOONEST_RETRY } else { (retry * 2).min(LATEST_RETRY) };
            tokio::time::sleep(retry).await;
        }
    };
    input.finish.run_until_cancelled(read).await;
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
