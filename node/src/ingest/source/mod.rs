//! Where a feed's bytes come from.

mod accounts;
mod download;
mod ffmpeg;
mod file;
mod input;
mod multicast;
mod packager;
mod push;
mod radio;
mod reading;
mod rtmp;
mod rtsp;
mod segments;
mod servers;
mod srt;
mod tunnel;
mod udp;
mod web;

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

pub(crate) use accounts::{Accounts, Seat};
use ffmpeg::{Foreign, SCHEMES};
pub(crate) use ffmpeg::{Remuxer, UNCONFINED};
pub use file::VideoFile;
use hindcast_proto::formats::feed_address::{SrtAddress, UdpAddress};
use hindcast_proto::formats::xtream::Login;
pub(crate) use input::{Input, Read};
pub(crate) use push::Door;
pub(super) use reading::{Line, run};
pub(crate) use servers::Servers;
use tokio::net::UdpSocket;

use crate::{
    base::{
        downloader::Refusal,
        error::{Error, Result},
        location::Location,
        reach::{PRIVATE, Reach},
    },
    ffmpeg::Version,
};

const READ_BYTES: usize = 64 << 10;
/// The wait before a broken download is taken up again. It doubles while no data comes.
const SOONEST_RETRY: Duration = Duration::from_millis(250);
const LATEST_RETRY: Duration = Duration::from_secs(4);
/// How far a server may run ahead of real time: enough for the burst with which many begin.
const NETWORK_LEAD_MS: u64 = 30_000;

/// A parsed `--from`. Its `Display` leaves out all that could be a password.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Source {
    Udp(UdpAddress),
    Srt(SrtAddress, Reach),
    Web(Location),
    /// RTMP, RTSP, or a protocol that is left to ffmpeg.
    Pulled(Location),
    /// RTMP that an encoder pushes with this stream key, which is empty until one is made.
    Encoder(String),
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
    Srt {
        socket: UdpSocket,
        receiver: Box<hindcast_proto::formats::srt::Receiver>,
        is_listener: bool,
    },
    Web(Location),
    Pulled(Location),
    Encoder(push::Entrance),
    File(PathBuf, Ending),
    Pushed,
}

/// What it means that a source has no more.
pub(super) enum Ending {
    /// It was a file, and all of it has been read.
    Finished,
    /// It is live, so it is opened again.
    Interrupted,
    /// It is opened again, and goes on where it was.
    Renewed,
}

/// How reading a source ended, or why it failed.
type Outcome = std::result::Result<Ending, String>;

/// What lasts from one connection to the next.
#[derive(Default)]
struct Progress {
    visit: web::Visit,
    foreign: Foreign,
    /// How often an RTSP server's packets have been refused of late.
    quirks: u8,
    /// How an RTSP server has last refused.
    refusal: Option<Refusal>,
}

impl Source {
    /// A URL that a public list has given is marked so.
    pub(super) fn parse(text: &str) -> Result<Self> {
        match Reach::split(text) {
            (Reach::Public, url) => {
                Self::parse_plain(url)?.confined().map_err(|why| Error::Invalid(why.into()))
            }
            _ => Self::parse_plain(text),
        }
    }

    /// The same source, held to public addresses. It fails if the URL alone shows that to be in vain.
    pub(super) fn confined(self) -> std::result::Result<Self, &'static str> {
        let check = |host: Option<&str>| {
            let host = host.unwrap_or_default().trim_matches(['[', ']']);
            let is_allowed = host
                .parse()
                .map_or(!host.eq_ignore_ascii_case("localhost"), |it| Reach::Public.allows(it));
            is_allowed.then_some(Reach::Public).ok_or(PRIVATE)
        };
        match self {
            Self::Pulled(it) if SCHEMES.contains(&it.url().scheme()) => Err(UNCONFINED),
            Self::Pulled(it) => {
                check(it.url().host_str()).map(|reach| Self::Pulled(it.within(reach)))
            }
            Self::Web(it) => check(it.url().host_str()).map(|reach| Self::Web(it.within(reach))),
            Self::Srt(it, _) if !it.is_listener => {
                check(Some(&it.host)).map(|reach| Self::Srt(it, reach))
            }
            // The others are ports, groups and files of this machine and its network.
            _ => Err(PRIVATE),
        }
    }

    fn parse_plain(text: &str) -> Result<Self> {
        let path = PathBuf::from(text);
        if path.is_absolute() {
            let is_special = path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
            return Ok(if is_special { Self::Pipe(path) } else { Self::File(path) });
        }
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        match scheme.to_lowercase().as_str() {
            _ if text == "-" => Ok(Self::Pushed),
            _ if text.eq_ignore_ascii_case("push") => Ok(Self::Encoder(String::new())),
            _ if let Some(key) = text.strip_prefix("push:") => {
                push::check_key(key).map(|()| Self::Encoder(key.into()))
            }
            "udp" | "rtp" => rest.parse().map(Self::Udp).map_err(Error::Invalid),
            "srt" => rest.parse().map(|it| Self::Srt(it, Reach::Anywhere)).map_err(Error::Invalid),
            "http" | "https" => Location::parse(text).map(Self::Web),
            "file" if rest.starts_with('/') => Self::parse_plain(rest),
            "rtmp" | "rtmps" | "rtsp" | "rtsps" => Location::parse(text).map(Self::Pulled),
            "mms" => Location::parse(&format!("mmsh://{rest}")).map(Self::Pulled),
            scheme if SCHEMES.contains(&scheme) => Location::parse(text).map(Self::Pulled),
            _ => Err(Error::Invalid(format!(
                "a feed is a file's absolute path, -, push, or a URL such as udp://0.0.0.0:5000; the \
                 schemes are udp, rtp, srt, http, https, rtmp, rtmps, rtsp, rtsps, {}",
                SCHEMES.join(", ")
            ))),
        }
    }

    /// An encoder's source that names no key gets the one in `old`, or else a new one.
    pub(super) fn keyed(self, old: Option<&str>) -> Self {
        match (self, old.map(Self::parse)) {
            (Self::Encoder(key), Some(Ok(old @ Self::Encoder(_)))) if key.is_empty() => old,
            (Self::Encoder(key), _) if key.is_empty() => Self::Encoder(push::new_key()),
            (other, _) => other,
        }
    }

    pub(super) async fn open(&self, programme: Option<u16>, door: &Arc<Door>) -> Result<Opened> {
        Ok(match self {
            Self::Udp(address) => Opened::Udp(udp::bind(address).await?),
            Self::Srt(address, reach) => {
                let (socket, receiver) = srt::bind(address, *reach).await?;
                Opened::Srt { socket, receiver, is_listener: address.is_listener }
            }
            Self::Web(location) => Opened::Web(location.clone()),
            Self::Pulled(location) => {
                if SCHEMES.contains(&location.url().scheme()) {
                    Version::find().await?;
                }
                Opened::Pulled(location.clone())
            }
            Self::Encoder(key) => Opened::Encoder(door.open(key)?),
            Self::File(path) => {
                file::probe(path, programme).await?;
                Opened::File(path.clone(), Ending::Finished)
            }
            Self::Pipe(path) => Opened::File(path.clone(), Ending::Interrupted),
            Self::Pushed => Opened::Pushed,
        })
    }

    /// The server that it calls, which other feeds may share.
    pub(super) fn server(&self) -> Option<String> {
        let (Self::Web(location) | Self::Pulled(location)) = self else { return None };
        let url = location.url();
        Some(format!("{}:{}", url.host_str()?, url.port_or_known_default().unwrap_or(0)))
    }

    /// What its connection counts against: the server, and the user if the URL is an Xtream server's.
    pub(super) fn account(&self) -> Option<(String, Option<Login>)> {
        let (Self::Web(location) | Self::Pulled(location)) = self else { return None };
        let (server, login) = (self.server()?, Login::of(location.url()));
        Some((login.as_ref().map_or(server.clone(), |it| format!("{server}/{}", it.user)), login))
    }

    /// The port of this machine that it takes.
    pub(super) fn port(&self) -> Option<u16> {
        match self {
            Self::Udp(address) => Some(address.port),
            Self::Srt(address, _) => address.is_listener.then_some(address.port),
            _ => None,
        }
    }

    /// How far ahead of real time the feed may run, if it can be held back at all.
    pub(super) fn lead_ms(&self) -> Option<u64> {
        match self {
            Self::Udp(_) | Self::Srt(..) => None,
            Self::Web(_) | Self::Pulled(_) | Self::Encoder(_) => Some(NETWORK_LEAD_MS),
            Self::File(_) => Some(0),
            Self::Pipe(_) | Self::Pushed => Some(10_000),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(address) => address.fmt(f),
            Self::Srt(address, _) => address.fmt(f),
            Self::Web(location) | Self::Pulled(location) => location.fmt(f),
            Self::Encoder(_) => f.write_str("an encoder's RTMP"),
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
            Self::Pulled(location) => pull(&location, progress, input).await,
            Self::Encoder(entrance) => entrance.read(input).await,
            Self::File(path, ending) => {
                file::read(&path, input).await.map(|()| ending).map_err(|error| error.to_string())
            }
            Self::Pushed => Ok(Ending::Finished),
        }
    }
}

async fn pull(location: &Location, progress: &mut Progress, input: &Input) -> Outcome {
    match location.url().scheme() {
        "rtmp" | "rtmps" => rtmp::read(location, progress, input).await,
        "rtsp" | "rtsps" => rtsp::read(location, progress, input).await,
        _ => progress.foreign.read(location, input).await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_list_names_only_what_the_node_itself_calls_at_a_public_address() {
        let is_taken = |url: &&str| Source::parse(&Reach::Public.mark(url)).is_ok();
        let taken = "http://tv.example/a|Referer=b https://1.2.3.4/ rtsp://tv.example/ rtmps://[2a00::1]/a srt://1.2.3.4:9";
        assert_eq!(taken.split(' ').find(|it| !is_taken(it)), None);
        let refused = "http://10.0.0.1/ http://2130706433/ http://[::ffff:127.0.0.1]/ rtsp://LOCALHOST/ \
            rtmp://192.168.1.1/a srt://:9 srt://1.2.3.4:9?mode=listener srt://[::1]:9 udp://1.2.3.4:9 \
            rtp://239.1.1.1:9 tcp://1.2.3.4:9 rist://@1.2.3.4:9 mms://tv.example/ /etc/passwd \
            file:///etc/passwd - push anywhere:http://10.0.0.1/";
        assert_eq!(refused.split(' ').find(is_taken), None);
    }
}
