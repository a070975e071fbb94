//! Requests to other people's HTTP servers. No error names a URL, as that may hold a password.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use hindcast_proto::{catalogue::syndication::is_public, units::Size};
use reqwest::{
    Client, Response, StatusCode,
    dns::{Addrs, Name, Resolve, Resolving},
    header,
    redirect::{Action, Attempt, Policy},
};
use url::{Host, Url};

use super::error::root_cause;

const CONNECT_DEADLINE: Duration = Duration::from_secs(10);
/// A connection that is silent for this long is given up.
const STALL: Duration = Duration::from_secs(15);
/// For a body that is read whole, so that a trickle ends too.
const BODY_DEADLINE: Duration = Duration::from_secs(120);

const PRIVATE: &str = "it is at a private address; add the feed with --allow-local to take it";

type Result<T> = std::result::Result<T, String>;

/// Fetches a URL, and others that it leads to.
pub(crate) struct Downloader {
    client: Client,
    first: Url,
    is_guarded: bool,
}

/// Fails for a name with any private address. The connection goes to what was checked.
struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            let is_allowed = found.iter().all(|it| is_public(it.ip()));
            is_allowed.then(|| Box::new(found.into_iter()) as Addrs).ok_or(PRIVATE.into())
        })
    }
}

fn names_private_address(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(ip)) => !is_public(ip.into()),
        Some(Host::Ipv6(ip)) => !is_public(ip.into()),
        _ => false,
    }
}

fn follow_if_public(attempt: Attempt<'_>) -> Action {
    if names_private_address(attempt.url()) {
        attempt.error(PRIVATE)
    } else {
        Policy::default().redirect(attempt)
    }
}

impl Downloader {
    pub(crate) fn new(first: &Url) -> Result<Self> {
        Self::build(first, false)
    }

    /// One that connects to public addresses alone, wherever names and redirects lead.
    pub(crate) fn guarded(first: &Url) -> Result<Self> {
        Self::build(first, true)
    }

    fn build(first: &Url, is_guarded: bool) -> Result<Self> {
        let is_local = match first.host() {
            Some(Host::Ipv4(ip)) => ip.is_loopback(),
            Some(Host::Ipv6(ip)) => ip.is_loopback(),
            other => other == Some(Host::Domain("localhost")),
        };
        let builder = || {
            let builder = Client::builder()
                .user_agent(concat!("hindcast/", env!("CARGO_PKG_VERSION")))
                // A referrer would pass a token in the URL on to wherever it redirects.
                .referer(false)
                .connect_timeout(CONNECT_DEADLINE)
                .read_timeout(STALL);
            match (is_guarded, is_local) {
                // A proxy would look names up itself.
                (true, _) => builder
                    .no_proxy()
                    .dns_resolver(PublicOnly)
                    .redirect(Policy::custom(follow_if_public)),
                (false, true) => builder.no_proxy(),
                (false, false) => builder,
            }
        };
        // A machine with no certificates can still use plain HTTP.
        let client = builder().build().or_else(|_| builder().tls_certs_only([]).build());
        Ok(Self { client: client.map_err(explain)?, first: first.clone(), is_guarded })
    }

    /// Adds the first URL's user and password to another on the same server.
    pub(crate) fn authorised(&self, mut url: Url) -> Url {
        if url.origin() == self.first.origin() && url.username().is_empty() {
            let _ =
                (url.set_username(self.first.username()), url.set_password(self.first.password()));
        }
        url
    }

    /// Follows redirects. A range that ends at `u64::MAX` is open.
    pub(crate) async fn get(&self, url: Url, range: Option<Range<u64>>) -> Result<Response> {
        if self.is_guarded && names_private_address(&url) {
            return Err(PRIVATE.into());
        }
        let mut request = self.client.get(self.authorised(url));
        if let Some(Range { start, end }) = range {
            let last =
                if end == u64::MAX { String::new() } else { end.saturating_sub(1).to_string() };
            request = request.header(header::RANGE, format!("bytes={start}-{last}"));
        }
        let response = request.send().await.map_err(explain)?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                Err(format!("the server answers {status}; check the password or token in the URL"))
            }
            status => Err(format!("the server answers {status}; check the URL")),
        }
    }

    /// A whole body or a range of it, and the URL that it came from in the end.
    pub(crate) async fn whole(
        &self,
        url: Url,
        range: Option<Range<u64>>,
        limit: usize,
    ) -> Result<(Vec<u8>, Url)> {
        let response = self.get(url, range.clone()).await?;
        let (url, status) = (response.url().clone(), response.status());
        let mut body = rest(response, Vec::new(), limit).await?;
        // A server may ignore the range, and send it all.
        if let Some(range) = range.filter(|_| status != StatusCode::PARTIAL_CONTENT) {
            body.truncate(range.end.try_into().unwrap_or(usize::MAX));
            body.drain(..body.len().min(range.start.try_into().unwrap_or(usize::MAX)));
        }
        Ok((body, url))
    }
}

pub(crate) async fn chunk(response: &mut Response) -> Result<Option<Bytes>> {
    response.chunk().await.map_err(explain)
}

/// Reads a body to its end, after the part of it in `head`.
pub(crate) async fn rest(
    mut response: Response,
    mut head: Vec<u8>,
    limit: usize,
) -> Result<Vec<u8>> {
    let read = async {
        while let Some(chunk) = chunk(&mut response).await? {
            head.extend(chunk);
            if head.len() > limit {
                return Err(format!("the server sends more than {}", Size(limit as u64)));
            }
        }
        Ok(head)
    };
    tokio::time::timeout(BODY_DEADLINE, read).await.map_err(|_| "the server is too slow")?
}

fn explain(error: reqwest::Error) -> String {
    match error.is_timeout() {
        true => "the server does not answer".into(),
        false => root_cause(&error.without_url()),
    }
}
