//! One HTTP/1 connection, direct or through the proxy that the environment names.

use std::{io, net::IpAddr};

use bytes::{Bytes, BytesMut};
use futures::stream;
use http_body_util::Full;
use hyper::{
    Request, Response,
    body::Incoming,
    client::conn::http1::{Builder, SendRequest},
    header::{self, HeaderValue},
};
use hyper_util::{client::proxy::matcher::Matcher, rt::TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::{io::StreamReader, task::AbortOnDropHandle};
use url::{Host, Origin, Position, Url};

use super::{Result, explain};
use crate::base::{
    dial::{self, Stream},
    reach::Reach,
};

const READ_BYTES: usize = 64 << 10;
const HEAD_BYTES: usize = 256 << 10;

/// Dropping it closes it.
pub(super) struct Line {
    pub origin: Origin,
    /// Its address, unless only a proxy knows that.
    pub server: Option<IpAddr>,
    sender: SendRequest<Full<Bytes>>,
    /// Requests go to a proxy, which wants whole URLs and perhaps a password.
    proxy: Option<Option<HeaderValue>>,
    task: AbortOnDropHandle<()>,
}

impl Line {
    pub(super) async fn open(url: &Url, reach: Reach) -> Result<Self> {
        let (host, port) =
            url.host_str().zip(url.port_or_known_default()).ok_or("its URL has no host")?;
        let address: Option<IpAddr> = match url.host() {
            Some(Host::Ipv4(ip)) => Some(ip.into()),
            Some(Host::Ipv6(ip)) => Some(ip.into()),
            _ => None,
        };
        let is_local = address.map_or(host == "localhost", |it| it.is_loopback());
        let target = url.origin().ascii_serialization().parse().ok().filter(|_| !is_local);
        let (stream, server, proxy) = match target.and_then(|it| Matcher::from_env().intercept(&it))
        {
            None => {
                let (stream, server) = dial::connect(host, port, reach).await?;
                (stream, Some(server), None)
            }
            Some(proxy) => {
                // A proxy would look a name up itself, so it is given the address that was checked.
                let place = match reach {
                    Reach::Public => Some(dial::resolve(host, port, reach).await?.to_string()),
                    _ => (url.scheme() == "https").then(|| format!("{host}:{port}")),
                };
                let through = async {
                    let mut stream = to_proxy(proxy.uri()).await?;
                    if let Some(place) = &place {
                        tunnel(&mut stream, place, proxy.basic_auth()).await?;
                    }
                    Result::Ok(stream)
                };
                let stream = through.await.map_err(|why| format!("the proxy fails: {why}"))?;
                (stream, address, place.is_none().then(|| proxy.basic_auth().cloned()))
            }
        };
        let stream =
            if url.scheme() == "https" { dial::secure(stream, host).await? } else { stream };
        let (sender, connection) = Builder::new()
            .title_case_headers(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_buf_size(HEAD_BYTES)
            .handshake(TokioIo::new(with_icy(stream)))
            .await
            .map_err(explain)?;
        let task = AbortOnDropHandle::new(tokio::spawn(async { drop(connection.await) }));
        Ok(Self { origin: url.origin(), server, sender, proxy, task })
    }

    /// With a body it is a POST.
    pub(super) async fn send(
        &mut self,
        url: &Url,
        mut headers: header::HeaderMap,
        body: Option<Bytes>,
    ) -> Result<Response<Incoming>> {
        let origin =
            self.proxy.as_ref().map(|_| url.origin().ascii_serialization()).unwrap_or_default();
        headers.extend(self.proxy.clone().flatten().map(|it| (header::PROXY_AUTHORIZATION, it)));
        let mut request = Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(origin + &target(url))
            .body(Full::new(body.unwrap_or_default()))
            .map_err(|_| "its URL cannot be sent")?;
        *request.headers_mut() = headers;
        self.sender.ready().await.map_err(explain)?;
        self.sender.send_request(request).await.map_err(explain)
    }

    /// Returns once the socket is closed.
    pub(super) async fn close(self) {
        self.task.abort();
        let _ = self.task.await;
    }
}

/// A URL's path and query, as they go into a request.
pub(super) fn target(url: &Url) -> String {
    url[Position::BeforePath..Position::AfterQuery].replace('`', "%60")
}

async fn to_proxy(proxy: &hyper::Uri) -> Result<Stream> {
    let host = proxy.host().unwrap_or_default();
    let connect = |usual| dial::connect(host, proxy.port_u16().unwrap_or(usual), Reach::Anywhere);
    match proxy.scheme_str() {
        Some("http") => Ok(connect(80).await?.0),
        Some("https") => dial::secure(connect(443).await?.0, host).await,
        _ => Err("only an HTTP proxy can be used".into()),
    }
}

async fn tunnel(stream: &mut Stream, place: &str, password: Option<&HeaderValue>) -> Result<()> {
    let password =
        password.and_then(|it| it.to_str().ok()).map(|it| format!("Proxy-Authorization: {it}\r\n"));
    let request = format!(
        "CONNECT {place} HTTP/1.1\r\nHost: {place}\r\n{}\r\n",
        password.unwrap_or_default()
    );
    let mut head = Vec::new();
    let exchange = async {
        stream.write_all(request.as_bytes()).await?;
        while !head.ends_with(b"\r\n\r\n") && head.len() < HEAD_BYTES {
            head.push(stream.read_u8().await?);
        }
        io::Result::Ok(())
    };
    exchange.await.map_err(|error| error.to_string())?;
    match head.get(9..12).unwrap_or_default() {
        [b'2', ..] => Ok(()),
        status => Err(format!("it answers {}", status.escape_ascii())),
    }
}

/// SHOUTcast begins its answer with `ICY` where HTTP has its version.
fn with_icy(stream: Stream) -> impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin {
    let (reader, writer) = tokio::io::split(stream);
    let next = async |(mut reader, is_first): (tokio::io::ReadHalf<Stream>, bool)| {
        let mut bytes = BytesMut::with_capacity(READ_BYTES);
        loop {
            let count = match reader.read_buf(&mut bytes).await {
                // Many servers close TLS without a word. HTTP's own framing shows what is missing.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
                other => other?,
            };
            if count == 0 || !is_first || bytes.len() >= 4 {
                break;
            }
        }
        let bytes: Bytes = match bytes.strip_prefix(b"ICY ").filter(|_| is_first) {
            Some(rest) => [b"HTTP/1.0 ", rest].concat().into(),
            None => bytes.freeze(),
        };
        io::Result::Ok((!bytes.is_empty()).then_some((bytes, (reader, false))))
    };
    let reads = futures::StreamExt::fuse(stream::try_unfold((reader, true), next));
    tokio::io::join(StreamReader::new(Box::pin(reads)), writer)
}
