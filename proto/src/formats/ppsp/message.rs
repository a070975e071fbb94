//! Requests and responses.

use std::{net::IpAddr, ops::RangeInclusive};

use data_encoding::BASE64_NOPAD;

use crate::basics::xml::{Element, Rigour};

const ROOT: &str = "PPSPTrackerProtocol";
const ID_BYTES: usize = 128;
const ADDRESSES: usize = 8;

/// How a request turned out, if not well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It is malformed.
    InvalidSyntax,
    /// It is of version 2 or later.
    VersionNotSupported,
    /// The user or the token is missing or wrong.
    AuthenticationRequired,
    /// The peer is not connected, or is another user's, or the swarm is closed.
    Forbidden,
    /// There is no such swarm or chunk.
    NotFound,
    /// The tracker failed.
    InternalError,
    /// It is at a limit.
    Overloaded,
}

impl Status {
    fn spell(self) -> (u16, &'static str) {
        match self {
            Self::InvalidSyntax => (400, "INVALID SYNTAX"),
            Self::VersionNotSupported => (400, "VERSION NOT SUPPORTED"),
            Self::AuthenticationRequired => (401, "AUTHENTICATION REQUIRED"),
            Self::Forbidden => (403, "MESSAGE FORBIDDEN"),
            Self::NotFound => (404, "OBJECT NOT FOUND"),
            Self::InternalError => (500, "INTERNAL ERROR"),
            Self::Overloaded => (503, "TEMPORARILY OVERLOADED"),
        }
    }
}

/// A peer, as answers list it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerInfo {
    /// Its id.
    pub id: String,
    /// What it speaks.
    pub kind: &'static str,
    /// Where it is. A port of 0 is not known.
    pub addresses: Vec<(IpAddr, u16)>,
}

/// Which of some chunks a peer has. The first is the highest bit of the first byte.
#[derive(Clone, Debug)]
pub(super) struct ChunkMap {
    pub chunks: RangeInclusive<u64>,
    pub bits: Vec<u8>,
}

#[derive(Debug)]
pub(super) enum Method {
    Connect(Vec<(IpAddr, u16)>),
    Disconnect,
    /// With the seconds that it stays for, or 0.
    Join(String, u64),
    Leave(String),
    Find(String, Option<u64>),
    Report(Vec<(String, Vec<ChunkMap>)>),
    KeepAlive,
}

/// A well-formed request.
#[derive(Debug)]
pub struct Request {
    /// Who it is for.
    pub user: String,
    /// What proves that.
    pub token: String,
    pub(super) peer: String,
    pub(super) method: Method,
}

impl Request {
    /// The swarms that it joins or asks about.
    pub fn swarms(&self) -> Vec<&str> {
        match &self.method {
            Method::Join(swarm, _) | Method::Find(swarm, _) => vec![swarm],
            Method::Report(maps) => maps.iter().map(|(swarm, _)| &**swarm).collect(),
            _ => Vec::new(),
        }
    }

    /// The swarm, and any chunk, that it wants peers for.
    pub fn wanted(&self) -> Option<(&str, Option<u64>)> {
        if let Method::Find(swarm, chunk) = &self.method { Some((swarm, *chunk)) } else { None }
    }
}

/// What a response repeats of its request.
#[derive(Debug, Default)]
pub struct Envelope {
    version: Option<String>,
    transaction: String,
}

fn id(parent: &Element, name: &str) -> Option<String> {
    parent.child(name).map(Element::text).filter(|it| (1..=ID_BYTES).contains(&it.len()))
}

impl Envelope {
    /// Reads as much of a request as can be read.
    pub fn open(body: &[u8]) -> (Self, Result<Request, Status>) {
        let transaction =
            Element::read(body, Rigour::Lenient).ok().and_then(|it| id(&it, "TransactionID"));
        let mut envelope = Self { version: None, transaction: transaction.unwrap_or_default() };
        let request = envelope.read(body);
        (envelope, request)
    }

    fn read(&mut self, body: &[u8]) -> Result<Request, Status> {
        let root = Element::read(body, Rigour::Strict)
            .ok()
            .filter(|it| it.is(ROOT))
            .ok_or(Status::InvalidSyntax)?;
        let numbers: Option<Vec<u8>> =
            root.attribute("version").split('.').map(|it| it.parse().ok()).collect();
        match numbers.as_deref() {
            Some([major @ (0 | 1), minor]) => self.version = Some(format!("{major}.{minor}")),
            _ if root.attribute("version").is_empty() => return Err(Status::InvalidSyntax),
            _ => return Err(Status::VersionNotSupported),
        }
        let parts = method(&root).zip(id(&root, "PeerID")).filter(|_| !self.transaction.is_empty());
        let (method, peer) = parts.ok_or(Status::InvalidSyntax)?;
        let (user, token) = id(&root, "UserID")
            .zip(id(&root, "AuthToken"))
            .ok_or(Status::AuthenticationRequired)?;
        Ok(Request { user, token, peer, method })
    }

    /// The HTTP status and the body. A request for peers gets a swarm with its peers.
    pub fn answer(
        &self,
        outcome: Result<Option<(String, Vec<PeerInfo>)>, Status>,
    ) -> (u16, String) {
        let (code, words) = outcome.as_ref().map_or_else(|status| status.spell(), |_| (200, "OK"));
        let (swarm, peers) = outcome.ok().flatten().unzip();
        let address =
            |(ip, port): (IpAddr, u16)| Element::new("PeerAddress").set("ip", ip).set("port", port);
        let peer = |it: PeerInfo| {
            Element::new("PeerInfo")
                .with(Element::leaf("PeerID", it.id))
                .with(Element::leaf("PeerType", it.kind))
                .with([Element::new("PeerAddresses").with(it.addresses.into_iter().map(address))])
        };
        let root = Element::new(ROOT)
            .set("version", self.version.as_deref().unwrap_or("1.0"))
            .with(Element::leaf("Response", words))
            .with(swarm.and_then(|it| Element::leaf("SwarmID", it)))
            .with(Element::leaf("TransactionID", &self.transaction))
            .with(peers.map(|it| Element::new("PeerInfoList").with(it.into_iter().map(peer))));
        (code, root.document())
    }
}

fn method(root: &Element) -> Option<Method> {
    let swarm = || id(root, "SwarmID");
    Some(match &*id(root, "Method")?.to_uppercase() {
        "CONNECT" => {
            let address = |it: &Element| {
                it.attribute("ip").parse().ok().zip(it.attribute("port").parse().ok())
            };
            Method::Connect(
                root.all("PeerAddress")
                    .into_iter()
                    .take(ADDRESSES)
                    .map(address)
                    .collect::<Option<_>>()?,
            )
        }
        "DISCONNECT" => Method::Disconnect,
        "JOIN" => {
            Method::Join(swarm()?, id(root, "ExpireTime").map_or(Some(0), |it| it.parse().ok())?)
        }
        "LEAVE" => Method::Leave(swarm()?),
        "FIND_PEER" => Method::Find(swarm()?, None),
        "FIND_CHUNK" => {
            Method::Find(swarm()?, Some(root.text_at(&["ChunkSegmentIndex"]).parse().ok()?))
        }
        "STAT_REPORT" => {
            // Other properties say nothing of who has what.
            let stats = root
                .child("Stats")?
                .children()
                .filter(|it| it.attribute("property").eq_ignore_ascii_case("ChunkMap"));
            let report = |stat: &Element| {
                let swarm = stat.children().chain([stat]).find_map(|it| id(it, "SwarmID"));
                swarm.zip(stat.all("Segment").into_iter().map(chunk_map).collect())
            };
            Method::Report(stats.map(report).collect::<Option<_>>()?)
        }
        "KEEPALIVE" => Method::KeepAlive,
        _ => return None,
    })
}

/// The draft does not say whether `bitmapSize` counts bits or bytes, so the bitmap itself decides.
fn chunk_map(segment: &Element) -> Option<ChunkMap> {
    let (from, to) =
        (segment.attribute("from").parse().ok()?, segment.attribute("to").parse().ok()?);
    let text: String = segment.text().split_whitespace().collect();
    let bits = BASE64_NOPAD.decode(text.trim_end_matches('=').as_bytes()).ok()?;
    (from <= to).then_some(ChunkMap { chunks: from..=to, bits })
}
