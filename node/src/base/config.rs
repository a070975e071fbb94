//! How a node is set up.

use std::{path::PathBuf, sync::Arc, time::Duration};

use hindcast_proto::{
    basics::units::Size,
    recording::{
        capacity::LEAST_QUOTA,
        roster::{GRACE_MS, SETTLE_MS, check_zone},
    },
    records::summary::RECENT_MS,
};
use hindcast_storage::{DiskSpec, Payloads};
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use super::{
    bucket::Bucket,
    error::{Error, Result},
    location::Location,
};
use crate::api;

/// The port of QUIC and TCP, by default.
pub const DEFAULT_PORT: u16 = 4747;

/// A node's settings. Start from [`Config::new`].
#[derive(Clone, Debug)]
pub struct Config {
    /// The data folder.
    pub data: PathBuf,
    /// Where peers reach this node.
    pub listen: Vec<Multiaddr>,
    /// Where players and commands reach it, as `HOST:PORT`.
    pub http: String,
    /// A PEM file of a certificate and its chain. With one, that address also answers HTTPS.
    pub tls_cert: Option<PathBuf>,
    /// The PEM file of its key.
    pub tls_key: Option<PathBuf>,
    /// Where encoders push RTMP to, as `HOST:PORT`. With none, the node does not listen for them.
    pub rtmp: Option<String>,
    /// Host names that HTTP requests to a loopback address may carry, besides `localhost`.
    pub allowed_hosts: Vec<String>,
    /// The sites whose pages may play as the node's own page does, as browsers spell them, or `*`.
    pub allowed_origins: Vec<String>,
    /// On a public address, public channels and items play without the viewing token.
    pub open_playback: bool,
    /// How many viewers may have pictures converted for their browsers at once.
    pub conversions: u8,
    /// Where peers reach this node, if it cannot tell from its interfaces.
    pub external: Vec<Multiaddr>,
    /// Carry the connections of peers that cannot reach each other.
    pub relay: bool,
    /// Find peers on the local network.
    pub mdns: bool,
    /// Ask the router to forward the node's ports.
    pub upnp: bool,
    /// The only peers to have connections with. With none, any.
    pub allowed_peers: Vec<PeerId>,
    /// Be a PPSP tracker, and serve its manifests and chunks.
    pub ppsp: bool,
    /// How long the tracker remembers a silent peer.
    pub ppsp_timeout: Duration,
    /// Who is told of events.
    pub webhooks: Webhooks,
    /// A folder into which finished recordings are written, for a media server.
    pub library: Option<PathBuf>,
    /// Grants for this node, as text.
    pub grants: Vec<String>,
    /// The channels that a configuration names. With `None`, none is given up for not being named.
    pub declared: Option<Declared>,
    /// Peers to stay connected to.
    pub peers: Vec<Multiaddr>,
    /// Channels to record, as links, ids or names. The node keeps trying until it has joined them.
    pub join: Vec<String>,
    /// A file outside the data folder, which says that the folder has been in use. An empty one is then refused.
    pub data_mark: Option<PathBuf>,
    /// The disks that video is kept on, in place of the data folder. With none, they stay as they were.
    pub disks: Vec<DiskSpec>,
    /// The bucket that old video moves to, as `s3://BUCKET/PREFIX`.
    pub s3: Option<String>,
    /// The age at which it does.
    pub s3_after: Duration,
    /// The most that the data folder and the disks may take.
    pub quota_bytes: Option<u64>,
    /// Where a new data folder keeps video, and an old one must.
    pub payloads: Option<Payloads>,
    /// Free space to leave on the disk.
    pub reserve_bytes: Option<u64>,
    /// The memory for segments that were played of late.
    pub cache_bytes: u64,
    /// The most bits of video a second to send to peers.
    pub max_upload: Option<u64>,
    /// The most to fetch from them.
    pub max_download: Option<u64>,
    /// How long a silent recorder keeps its slices before they are copied elsewhere.
    pub grace: Duration,
    /// How long its old slices wait for it, unless they are down to their last copy.
    pub settle: Duration,
    /// The most bits a second at which old slices are copied to this node.
    pub repair_rate: u64,
    /// What the other recorders call it. By default, the host's name.
    pub name: Option<String>,
    /// What may fail together with this node. A slice's copies go to different zones.
    pub zone: Option<String>,
    /// The age at which video in sled is sealed into a pack.
    pub seal_after: Duration,
    /// How long one check of all stored video takes.
    pub scrub_period: Duration,
    /// The node will be gone soon, so it keeps no DHT records for others.
    pub temporary: bool,
}

impl Config {
    /// The defaults, with this data folder.
    pub fn new(data: PathBuf) -> Self {
        Self {
            data,
            listen: Self::everywhere(DEFAULT_PORT),
            http: "127.0.0.1:4780".into(),
            rtmp: None,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            open_playback: false,
            conversions: 4,
            tls_cert: None,
            tls_key: None,
            external: Vec::new(),
            relay: false,
            mdns: false,
            upnp: false,
            allowed_peers: Vec::new(),
            ppsp: false,
            ppsp_timeout: Duration::from_secs(120),
            webhooks: Webhooks::default(),
            library: None,
            grants: Vec::new(),
            declared: None,
            peers: Vec::new(),
            join: Vec::new(),
            data_mark: None,
            disks: Vec::new(),
            s3: None,
            s3_after: Duration::from_secs(86_400),
            quota_bytes: None,
            payloads: None,
            reserve_bytes: None,
            cache_bytes: 64 << 20,
            max_upload: None,
            max_download: None,
            grace: Duration::from_millis(GRACE_MS),
            settle: Duration::from_millis(SETTLE_MS),
            repair_rate: 400_000_000,
            name: None,
            zone: None,
            seal_after: Duration::from_millis(RECENT_MS),
            scrub_period: Duration::from_secs(7 * 86_400),
            temporary: false,
        }
    }

    pub(crate) fn check_settings(&self) -> Result<()> {
        self.name.as_deref().map(hindcast_proto::recording::census::check_name).transpose()?;
        self.zone.as_deref().map(check_zone).transpose()?;
        self.webhooks.locations()?;
        self.bucket("node")?;
        let is_enough = self.quota_bytes.is_none_or(|quota| quota >= LEAST_QUOTA);
        is_enough.then_some(()).ok_or_else(|| {
            Error::Invalid(format!("--quota must be at least {}", Size(LEAST_QUOTA)))
        })
    }

    pub(crate) fn bucket(&self, node: &str) -> Result<Option<Arc<Bucket>>> {
        self.s3.as_ref().map(|url| Bucket::new(url, self.s3_after, node).map(Arc::new)).transpose()
    }

    /// The keys in which another differs, of those that a running node cannot change.
    pub(crate) fn fixed_differences(&self, other: &Self) -> Vec<&'static str> {
        let differences = [
            ("data", self.data != other.data),
            ("listen", self.listen != other.listen),
            ("http", self.http != other.http),
            ("tls_cert", self.tls_cert != other.tls_cert),
            ("tls_key", self.tls_key != other.tls_key),
            ("rtmp", self.rtmp != other.rtmp),
            ("allow_host", self.allowed_hosts != other.allowed_hosts),
            ("allow_origin", self.allowed_origins != other.allowed_origins),
            ("open_playback", self.open_playback != other.open_playback),
            ("conversions", self.conversions != other.conversions),
            ("external_address", self.external != other.external),
            ("relay", self.relay != other.relay),
            ("mdns", self.mdns != other.mdns),
            ("upnp", self.upnp != other.upnp),
            ("allow_peer", self.allowed_peers.is_empty() != other.allowed_peers.is_empty()),
            ("ppsp", self.ppsp != other.ppsp),
            ("ppsp_timeout", self.ppsp_timeout != other.ppsp_timeout),
            ("webhook", self.webhooks != other.webhooks),
            ("library", self.library != other.library),
            ("peer", self.peers != other.peers),
            ("data_mark", self.data_mark != other.data_mark),
            ("s3", self.s3 != other.s3),
            ("s3_after", self.s3_after != other.s3_after),
            ("quota", self.quota_bytes != other.quota_bytes),
            ("payloads", self.payloads != other.payloads),
            ("reserve", self.reserve_bytes != other.reserve_bytes),
            ("cache", self.cache_bytes != other.cache_bytes),
            ("grace", self.grace != other.grace),
            ("settle", self.settle != other.settle),
            ("name", self.name != other.name),
            ("zone", self.zone != other.zone),
            ("seal_after", self.seal_after != other.seal_after),
            ("scrub", self.scrub_period != other.scrub_period),
        ];
        differences.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
    }

    /// QUIC and TCP on all IPv4 and IPv6 addresses. A machine without IPv6 leaves those out.
    pub fn everywhere(port: u16) -> Vec<Multiaddr> {
        [Self::addresses([0u8; 4].into(), port), Self::addresses([0u8; 16].into(), port)].concat()
    }

    /// The QUIC and TCP multiaddresses of one IP address and port.
    pub fn addresses(ip: std::net::IpAddr, port: u16) -> Vec<Multiaddr> {
        let host = Multiaddr::from(ip);
        vec![
            host.clone().with(Protocol::Udp(port)).with(Protocol::QuicV1),
            host.with(Protocol::Tcp(port)),
        ]
    }
}

/// Channels for a node to have. It keeps trying until it has them.
#[derive(Clone, Default)]
pub struct Declared {
    /// To be the source of. One that is no longer declared is unpublished.
    pub publish: Vec<api::Publish>,
    /// To record or to view. One that is no longer declared is handed over and left.
    pub join: Vec<api::Join>,
    /// To import, and to read again when they change. The feeds of one that is no longer declared stop.
    pub lineups: Vec<api::NewLineup>,
}

/// Feeds' URLs and keys are secret.
impl std::fmt::Debug for Declared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to publish, {} to join", self.publish.len(), self.join.len())
    }
}

/// Where a node posts its events.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Webhooks {
    /// Each gets every event.
    pub urls: Vec<String>,
    /// With one, each request has an HMAC-SHA256 of its body.
    pub secret: Option<String>,
    /// The phrases that are posted when a channel's subtitles have them.
    pub alerts: Vec<String>,
}

impl Webhooks {
    const MOST: usize = 16;

    pub(crate) fn locations(&self) -> Result<Vec<Location>> {
        let parse = |text: &String| {
            let location = Location::parse(text.trim())
                .ok()
                .filter(|it| matches!(it.url().scheme(), "http" | "https"));
            location.filter(|_| self.urls.len() <= Self::MOST).ok_or_else(|| {
                Error::Invalid(format!(
                    "--webhook takes an http or https URL, and {} of them at most",
                    Self::MOST
                ))
            })
        };
        self.urls.iter().map(parse).collect()
    }
}

/// The URLs are secret too.
impl std::fmt::Debug for Webhooks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} webhooks", self.urls.len())
    }
}
