//! The options of a node. Each is also a key of the configuration file, and an environment variable.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use hindcast_node::{Config, DEFAULT_PORT, DiskSpec, Multiaddr, PeerId};
use hindcast_proto::{
    basics::units::{Length, ParseError, Rate, Size},
    formats::web_origin,
    recording::capacity::LEAST_QUOTA,
};

#[derive(Args, Default, PartialEq)]
pub(crate) struct NodeOptions {
    /// Where peers reach the node; may be repeated [default: QUIC and TCP on port 4747]
    #[arg(long, value_name = "MULTIADDR", value_parser = multiaddr)]
    pub listen: Vec<Multiaddr>,
    /// Where players and commands reach it; port 0 picks a free one [default: 127.0.0.1:4780]
    #[arg(long, value_name = "HOST:PORT")]
    pub http: Option<String>,
    /// A PEM file of a certificate and its chain, with which that address also answers HTTPS
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<std::path::PathBuf>,
    /// The PEM file of its key; both are read again when they change
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<std::path::PathBuf>,
    /// Where encoders push RTMP to, such as 0.0.0.0:1935, for channels that are published --from push
    #[arg(long, value_name = "HOST:PORT")]
    rtmp: Option<String>,
    /// A peer to stay connected to: a host, HOST:PORT or a multiaddress; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = peer)]
    pub peer: Vec<Multiaddr>,
    /// Keep video on this disk, in place of the data folder, taking at most SIZE there; may be repeated [default: as it last was]
    #[arg(long, value_name = "DIR[=SIZE]", value_parser = disk)]
    pub disk: Vec<DiskSpec>,
    /// Move older video to this bucket; the usual AWS_ variables name the server and the keys
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    s3: Option<String>,
    /// The age at which video moves there [default: 1d]
    #[arg(long, value_name = "LENGTH")]
    s3_after: Option<Length>,
    /// A file outside the data folder that says that the folder has been in use, so that an empty one is refused
    #[arg(long, value_name = "FILE")]
    pub data_mark: Option<std::path::PathBuf>,
    /// The most that the data folder and the disks may take, such as 500MB or 20GiB; at least 5MB
    #[arg(long, value_name = "SIZE", value_parser = quota)]
    quota: Option<Size>,
    /// Where new video is kept; files are cheaper on a busy server [default: sled]
    #[arg(long, value_name = "sled|files", value_parser = PossibleValuesParser::new(["sled", "files"]).try_map(|it| it.to_lowercase().parse::<hindcast_node::Payloads>()), ignore_case = true, hide_possible_values = true)]
    payloads: Option<hindcast_node::Payloads>,
    /// Free space to leave on the disk [default: 1GiB, or a twentieth of a smaller disk]
    #[arg(long, value_name = "SIZE")]
    reserve: Option<Size>,
    /// Memory for the segments that are being played [default: 64MiB]
    #[arg(long, value_name = "SIZE")]
    cache: Option<Size>,
    /// The most video to send to peers, such as 8Mbit
    #[arg(long, value_name = "RATE")]
    max_upload: Option<Rate>,
    /// The most video to fetch from peers, such as 700kbit
    #[arg(long, value_name = "RATE")]
    max_download: Option<Rate>,
    /// How long a silent recorder keeps its slices before they are copied [default: 15s]
    #[arg(long, value_name = "LENGTH", value_parser = grace)]
    grace: Option<Length>,
    /// How long its old slices wait for it, unless they are down to their last copy [default: 10m]
    #[arg(long, value_name = "LENGTH")]
    settle: Option<Length>,
    /// The most old video to copy to this node [default: 400Mbit]
    #[arg(long, value_name = "RATE")]
    repair_rate: Option<Rate>,
    /// What may fail together with this node, such as a rack; a slice's copies go to different zones
    #[arg(long, value_name = "NAME", value_parser = zone)]
    zone: Option<String>,
    /// The age at which video in sled is sealed into a pack file [default: 2h]
    #[arg(long, value_name = "LENGTH")]
    seal_after: Option<Length>,
    /// How long one check of all stored video takes at most [default: 7d]
    #[arg(long, value_name = "LENGTH")]
    scrub: Option<Length>,
    /// A host name that a reverse proxy passes on to a loopback --http; may be repeated
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// A site whose pages may play what needs no token, such as `https://tv.example.org`, or *; may be repeated
    #[arg(long, value_name = "ORIGIN", value_parser = web_origin::parse)]
    allow_origin: Vec<String>,
    /// Let anybody who reaches a public --http play public channels and items, with no viewing token
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = switch)]
    open_playback: Option<bool>,
    /// How many viewers may have pictures converted for their browsers at once; those at one place count as one [default: 4]
    #[arg(long, value_name = "N")]
    conversions: Option<u8>,
    /// Where peers reach the node, if that is not on its interfaces: a host, HOST:PORT or a multiaddress; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = external)]
    external_address: Vec<Addresses>,
    /// Carry the connections of peers that are behind routers; for a node with a public address
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = switch)]
    relay: Option<bool>,
    /// Find peers on the local network
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = switch)]
    mdns: Option<bool>,
    /// Ask the router to forward the node's ports
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = switch)]
    upnp: Option<bool>,
    /// Be a PPSP tracker at /ppsp, for the users of `hindcast ppsp add`
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL", value_parser = switch)]
    ppsp: Option<bool>,
    /// How long the tracker remembers a silent peer [default: 2m]
    #[arg(long, value_name = "LENGTH")]
    ppsp_timeout: Option<Length>,
    /// Have connections with these peers alone; may be repeated
    #[arg(long, value_name = "PEER_ID", value_parser = peer_id)]
    allow_peer: Vec<PeerId>,
    /// Write each finished recording into this folder, as Jellyfin, Plex and Kodi expect it
    #[arg(long, value_name = "DIR")]
    pub library: Option<std::path::PathBuf>,
    /// POST events to this URL as JSON, such as a lost feed or a finished recording; may be repeated
    #[arg(long, value_name = "URL", value_parser = webhook)]
    webhook: Vec<String>,
    /// Sign each of those with this secret, in the header Hindcast-Signature
    #[arg(long, value_name = "TEXT", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    webhook_secret: Option<String>,
    /// POST the event text.matched when a channel's subtitles have this phrase; may be repeated
    #[arg(long, value_name = "PHRASE", value_parser = alert)]
    alert: Vec<String>,
}

impl NodeOptions {
    /// Changes the settings that are given here, and leaves the others.
    pub(crate) fn apply(&self, config: &mut Config) {
        fn set<T>(setting: &mut T, given: Option<T>) {
            if let Some(given) = given {
                *setting = given;
            }
        }
        fn list<T: Clone>(given: &[T]) -> Option<Vec<T>> {
            (!given.is_empty()).then(|| given.to_vec())
        }
        set(&mut config.listen, list(&self.listen));
        set(&mut config.http, self.http.clone());
        set(&mut config.tls_cert, self.tls_cert.clone().map(Some));
        set(&mut config.tls_key, self.tls_key.clone().map(Some));
        set(&mut config.rtmp, self.rtmp.clone().map(Some));
        set(&mut config.peers, list(&self.peer));
        let absolute = |it: &DiskSpec| DiskSpec {
            path: std::path::absolute(&it.path).unwrap_or(it.path.clone()),
            ..it.clone()
        };
        set(&mut config.disks, list(&Vec::from_iter(self.disk.iter().map(absolute))));
        set(&mut config.s3, self.s3.clone().map(Some));
        set(&mut config.s3_after, self.s3_after.map(|length| Duration::from_millis(length.0)));
        set(&mut config.data_mark, self.data_mark.clone().map(Some));
        set(&mut config.quota_bytes, self.quota.map(|size| Some(size.0)));
        set(&mut config.payloads, self.payloads.map(Some));
        set(&mut config.reserve_bytes, self.reserve.map(|size| Some(size.0)));
        set(&mut config.cache_bytes, self.cache.map(|size| size.0));
        set(&mut config.max_upload, self.max_upload.map(|rate| Some(rate.0)));
        set(&mut config.max_download, self.max_download.map(|rate| Some(rate.0)));
        set(&mut config.grace, self.grace.map(|length| Duration::from_millis(length.0)));
        set(&mut config.settle, self.settle.map(|length| Duration::from_millis(length.0)));
        set(&mut config.repair_rate, self.repair_rate.map(|rate| rate.0));
        set(&mut config.zone, self.zone.clone().map(Some));
        set(&mut config.seal_after, self.seal_after.map(|length| Duration::from_millis(length.0)));
        set(
            &mut config.scrub_period,
            self.scrub.map(|length| Duration::from_millis(length.0.max(1000))),
        );
        set(&mut config.allowed_hosts, list(&self.allow_host));
        set(&mut config.allowed_origins, list(&self.allow_origin));
        set(&mut config.open_playback, self.open_playback);
        set(&mut config.conversions, self.conversions);
        set(&mut config.external, list(&self.external_address.concat()));
        set(&mut config.relay, self.relay);
        set(&mut config.mdns, self.mdns);
        set(&mut config.upnp, self.upnp);
        set(&mut config.ppsp, self.ppsp);
        set(
            &mut config.ppsp_timeout,
            self.ppsp_timeout.map(|length| Duration::from_millis(length.0.max(1000))),
        );
        set(&mut config.allowed_peers, list(&self.allow_peer));
        set(
            &mut config.library,
            self.library.as_ref().map(|it| Some(std::path::absolute(it).unwrap_or(it.clone()))),
        );
        set(&mut config.webhooks.urls, list(&self.webhook));
        set(&mut config.webhooks.alerts, list(&self.alert));
        set(&mut config.webhooks.secret, self.webhook_secret.clone().map(Some));
    }
}

/// One value of an option. Under its own name, clap does not take it for several.
type Addresses = Vec<Multiaddr>;

pub(super) fn switch(text: &str) -> Result<bool, &'static str> {
    match &*text.to_lowercase() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("write true or false"),
    }
}

pub(crate) fn peer_id(text: &str) -> Result<PeerId, &'static str> {
    text.trim()
        .parse()
        .map_err(|_| "that is no peer id; `hindcast id` prints a node's, which starts with 12D3Koo")
}

fn multiaddr(text: &str) -> Result<Multiaddr, String> {
    let address = text.parse().ok().filter(|address: &Multiaddr| !address.is_empty());
    address.ok_or(
        "write an address like /ip4/192.0.2.7/tcp/4747; `hindcast status` shows a node's".into(),
    )
}

/// `HOST` or `HOST:PORT`, as the start of a multiaddress and a port.
fn host(text: &str) -> Option<(String, u16)> {
    let ip =
        text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
    if let Ok(socket) = ip.or_else(|_| text.parse()) {
        return Some((Multiaddr::from(socket.ip()).to_string(), socket.port()));
    }
    let (name, port) = text
        .split_once(':')
        .map_or(Some((text, DEFAULT_PORT)), |(name, port)| Some((name, port.parse().ok()?)))?;
    let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        && name.contains(char::is_alphabetic);
    is_name.then(|| (format!("/dns/{name}"), port))
}

pub(crate) fn peer(text: &str) -> Result<Multiaddr, String> {
    host(text)
        .map_or_else(|| multiaddr(text), |(host, port)| multiaddr(&format!("{host}/tcp/{port}")))
}

fn external(text: &str) -> Result<Addresses, String> {
    match host(text) {
        Some((host, port)) => [format!("{host}/tcp/{port}"), format!("{host}/udp/{port}/quic-v1")]
            .iter()
            .map(|it| multiaddr(it))
            .collect(),
        None => Ok(vec![multiaddr(text)?]),
    }
}

/// `Rack-1` on one node and `rack-1` on another must not pass for two zones.
fn zone(text: &str) -> Result<String, String> {
    let name = text.trim().to_lowercase();
    hindcast_proto::recording::roster::check_zone(&name)
        .map(|()| name)
        .map_err(|error| error.to_string())
}

fn quota(text: &str) -> Result<Size, String> {
    let size: Size = text.parse().map_err(|error: ParseError| error.to_string())?;
    (size.0 >= LEAST_QUOTA)
        .then_some(size)
        .ok_or(format!("it must be at least {}", Size(LEAST_QUOTA)))
}

/// An equals sign is a part of the path, unless a digit follows it.
pub(crate) fn disk(text: &str) -> Result<DiskSpec, String> {
    let sized = text
        .rsplit_once('=')
        .filter(|(_, size)| size.trim_start().starts_with(|c: char| c.is_ascii_digit()));
    let (path, size) =
        sized.map_or((text, None), |(path, size)| (path.trim_end(), Some(quota(size))));
    let size_bytes = size.transpose().map_err(|why| format!("its size: {why}"))?.map(|it| it.0);
    (!path.is_empty())
        .then(|| DiskSpec { path: path.into(), size_bytes })
        .ok_or("name a folder, such as /mnt/a or /mnt/a=4TB".into())
}

fn grace(text: &str) -> Result<Length, String> {
    let length: Length = text.parse().map_err(|error: ParseError| error.to_string())?;
    (length.0 >= 5000)
        .then_some(length)
        .ok_or("it must be at least 5s, to outlast the time between heartbeats".into())
}

fn webhook(text: &str) -> Result<String, &'static str> {
    let is_web = reqwest::Url::parse(text).is_ok_and(|it| matches!(it.scheme(), "http" | "https"));
    is_web.then(|| text.into()).ok_or("write a URL that begins with http:// or https://")
}

fn alert(text: &str) -> Result<String, String> {
    hindcast_proto::logbook::Query::phrase(text)
        .map(|_| text.trim().into())
        .map_err(|it| it.to_string())
}
