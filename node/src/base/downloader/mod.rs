//! Requests to other people's HTTP servers. No error names a URL, as that may hold a password.
//!
//! It drives hyper itself. A pooling client may open a second connection while the first is on its
//! way back to the pool, which accounts that allow only one refuse, and none reads `ICY 200 OK`.

mod icy;
mod line;
mod visitor;

use std::{
    io::Read,
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use headers::{Date, Header, HeaderMapExt};
use hindcast_proto::{
    basics::{clock::Uptime, units::Size},
    recording::manners::Failure,
};
use http_body_util::BodyExt;
use hyper::{
    HeaderMap, StatusCode,
    body::Incoming,
    header::{self, AsHeaderName},
};
use icy::Icy;
use line::Line;
use parking_lot::Mutex;
use tokio::time::timeout;
use url::Url;
use visitor::Visitor;

use super::{clock::uptime, dial::NO_ANSWER, error::root_cause, reach::Reach};

/// A connection that is silent for this long is given up.
pub(crate) const STALL: Duration = Duration::from_secs(15);
/// For a body that is read whole, so that a trickle ends too.
const BODY_DEADLINE: Duration = Duration::from_secs(120);
/// A server that asks for a longer wait is asked again after this.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const REDIRECTS: usize = 12;
/// Servers with which a connection is kept open between requests.
const IDLE_LINES: usize = 3;
/// The text of a redirect or a refusal is read, to keep its connection, if it is short and quick.
const NOTE_BYTES: usize = 64 << 10;
const NOTE_DEADLINE: Duration = Duration::from_millis(200);

type Result<T> = std::result::Result<T, String>;

/// How a server has refused a request.
#[derive(Clone, Copy, Default)]
pub(crate) struct Refusal {
    pub why: Failure,
    /// What its `Retry-After` says.
    pub until: Option<Uptime>,
}

impl Refusal {
    fn of(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let wait = |text: &header::HeaderValue| {
            let seconds = text.to_str().ok()?.trim().parse().ok().map(Duration::from_secs);
            let now = headers.typed_get::<Date>().map_or_else(SystemTime::now, SystemTime::from);
            seconds.or_else(|| {
                SystemTime::from(Date::decode(&mut [text].into_iter()).ok()?)
                    .duration_since(now)
                    .ok()
            })
        };
        let wait = headers.get(header::RETRY_AFTER).and_then(wait).map(|it| it.min(LONGEST_WAIT));
        let until = wait.map(|it| Uptime(uptime().0 + it.as_millis() as u64));
        (status.as_u16() >= 400).then(|| Self { why: Failure::of_status(status.as_u16()), until })
    }
}

/// Fetches a URL, and others that it leads to, with one connection to a server at a time.
pub(crate) struct Downloader {
    visitor: Mutex<Visitor>,
    idle: Arc<Mutex<Vec<Line>>>,
    reach: Mutex<Reach>,
    /// That of the last request.
    refusal: Mutex<Option<Refusal>>,
    /// How long a connection may be silent.
    pub stall: Mutex<Duration>,
}

/// An answer whose body is still to be read. Dropping it before its end closes its connection.
pub(crate) struct Reply {
    pub status: StatusCode,
    /// Where it came from in the end, with no password.
    pub url: Url,
    headers: HeaderMap,
    body: Incoming,
    icy: Option<Icy>,
    stall: Duration,
    line: Option<Line>,
    idle: Arc<Mutex<Vec<Line>>>,
}

impl Downloader {
    /// The password in `first` also goes with other URLs on its server.
    pub(crate) fn new(first: &Url, reach: Reach) -> Self {
        Self {
            visitor: Visitor::new(first).into(),
            idle: Arc::default(),
            reach: reach.into(),
            refusal: Mutex::default(),
            stall: STALL.into(),
        }
    }

    /// Where it may still go, after the servers that it has been to.
    pub(crate) fn reach(&self) -> Reach {
        *self.reach.lock()
    }

    /// How the server has refused the last request, if it has.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        *self.refusal.lock()
    }

    async fn connect(&self, url: &Url) -> Result<Line> {
        let line = Line::open(url, self.reach()).await?;
        let mut reach = self.reach.lock();
        if reach.after(line.server) != *reach {
            *reach = reach.after(line.server);
            // Those lead to private servers.
            self.idle.lock().clear();
        }
        Ok(line)
    }

    /// Adds headers to every request, unless it has them. Passwords and cookies go to the first server alone.
    pub(crate) fn add_headers(&self, mut headers: HeaderMap) {
        let known = &mut self.visitor.lock().headers;
        headers.extend(std::mem::take(known));
        *known = headers;
    }

    /// Closes the connections that are not in use.
    pub(crate) async fn hang_up(&self) {
        let lines = std::mem::take(&mut *self.idle.lock());
        futures::future::join_all(lines.into_iter().map(Line::close)).await;
    }

    /// It follows no redirect. The answer has whatever status the server gives.
    pub(crate) async fn post(
        &self,
        mut url: Url,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Reply> {
        self.visitor.lock().take_login(&mut url);
        let mut all = self.visitor.lock().introduce(&url);
        all.extend(headers);
        timeout(STALL, self.exchange(&url, all, Some(body))).await.map_err(|_| NO_ANSWER)?
    }

    async fn send(&self, url: &Url, range: Option<&Range<u64>>) -> Result<Reply> {
        let mut headers = self.visitor.lock().introduce(url);
        if let Some(Range { start, end }) = range {
            let last =
                if *end == u64::MAX { String::new() } else { end.saturating_sub(1).to_string() };
            headers
                .extend(format!("bytes={start}-{last}").parse().ok().map(|it| (header::RANGE, it)));
        }
        self.exchange(url, headers, None).await
    }

    async fn exchange(&self, url: &Url, headers: HeaderMap, sent: Option<Bytes>) -> Result<Reply> {
        if self.refusal().and_then(|it| it.until).is_some_and(|it| it > uptime()) {
            return Err("the server has asked not to be tried again yet".into());
        }
        *self.refusal.lock() = None;
        let mut kept = self.idle.lock().extract_if(.., |it| it.origin == url.origin()).next();
        loop {
            let is_new = kept.is_none();
            let mut line = match kept.take() {
                Some(line) => line,
                None => self.connect(url).await?,
            };
            match line.send(url, headers.clone(), sent.clone()).await {
                Ok(response) => {
                    let (head, body) = response.into_parts();
                    self.visitor.lock().note(url, &head.headers);
                    *self.refusal.lock() = Refusal::of(head.status, &head.headers);
                    let (url, line, idle) = (url.clone(), Some(line), self.idle.clone());
                    return Ok(Reply {
                        status: head.status,
                        icy: Icy::of(&head.headers),
                        url,
                        headers: head.headers,
                        body,
                        stall: *self.stall.lock(),
                        line,
                        idle,
                    });
                }
                Err(why) if is_new => return Err(why),
                // The server has closed it in the meantime.
                Err(_) => line.close().await,
            }
        }
    }

    /// As [`Self::get`], with whatever status the server gives.
    pub(crate) async fn ask(&self, mut url: Url, range: Option<Range<u64>>) -> Result<Reply> {
        let (mut was_challenged, stall) = (false, *self.stall.lock());
        for _ in 0..REDIRECTS {
            if !matches!(url.scheme(), "http" | "https") {
                return Err("it leads to a URL that is neither http nor https".into());
            }
            self.visitor.lock().take_login(&mut url);
            let reply =
                timeout(stall, self.send(&url, range.as_ref())).await.map_err(|_| NO_ANSWER)??;
            let may_pass = reply.status == StatusCode::UNAUTHORIZED
                && !std::mem::replace(&mut was_challenged, true)
                && self.visitor.lock().meet_challenge(&url, &reply.headers);
            match reply.moved_to() {
                Some(next) if matches!(next.scheme(), "http" | "https") => {
                    (url, was_challenged) = (next, false)
                }
                _ if may_pass => {}
                _ => return Ok(reply),
            }
            reply.discard().await;
        }
        Err("the server redirects in circles; check the URL".into())
    }

    /// Follows redirects. A range that ends at `u64::MAX` is open.
    pub(crate) async fn get(&self, url: Url, range: Option<Range<u64>>) -> Result<Reply> {
        self.ask(url, range).await?.accepted().await
    }

    /// A whole body or a range of it, and the URL that it came from in the end.
    pub(crate) async fn whole(
        &self,
        url: Url,
        range: Option<Range<u64>>,
        limit: usize,
    ) -> Result<(Vec<u8>, Url)> {
        let mut reply = self.get(url, range.clone()).await?;
        let Some(range) = range.filter(|_| reply.status != StatusCode::PARTIAL_CONTENT) else {
            return Ok((reply.rest(Vec::new(), limit).await?, reply.url));
        };
        // The server ignores the range, and sends it all.
        let (mut body, mut at) = (Vec::new(), 0);
        let read = async {
            while at < range.end
                && body.len() <= limit
                && let Some(chunk) = reply.chunk().await?
            {
                let [from, to] = [range.start, range.end]
                    .map(|it| it.saturating_sub(at).min(chunk.len() as u64) as usize);
                body.extend_from_slice(&chunk[from..to.max(from)]);
                at += chunk.len() as u64;
            }
            if body.len() > limit { Err(too_much(limit)) } else { Ok(()) }
        };
        timeout(BODY_DEADLINE, read).await.map_err(|_| "the server is too slow")??;
        let url = reply.url.clone();
        reply.discard().await;
        Ok((body, url))
    }
}

impl Reply {
    /// Its value, or nothing.
    pub(crate) fn header(&self, name: impl AsHeaderName) -> &str {
        self.headers.get(name).and_then(|it| str::from_utf8(it.as_bytes()).ok()).unwrap_or_default()
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.header(header::CONTENT_LENGTH)
            .parse()
            .ok()
            .filter(|_| !self.headers.contains_key(header::TRANSFER_ENCODING))
    }

    /// Where it redirects to.
    pub(crate) fn moved_to(&self) -> Option<Url> {
        let place = Some(self.header(header::LOCATION))
            .filter(|it| self.status.is_redirection() && !it.is_empty());
        self.url.join(place?).ok()
    }

    /// Fails unless it is a success.
    pub(crate) async fn accepted(self) -> Result<Self> {
        let advice = match self.status.as_u16() {
            200..300 => return Ok(self),
            401 | 403 => {
                "check the password or token in the URL, any headers that the server wants, and that the account has a connection free (see --connections)"
            }
            429 | 458 | 509 => "check that the account is not in use elsewhere",
            500.. => "the fault is at the server",
            _ => "check the URL",
        };
        let status = self.status;
        self.discard().await;
        Err(format!(
            "the server answers {}; {advice}",
            status.to_string().trim_end_matches(" <unknown status code>")
        ))
    }

    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>> {
        while let Some(frame) = timeout(self.stall, self.body.frame())
            .await
            .map_err(|_| "the server has stopped sending")?
        {
            if let Ok(bytes) = frame.map_err(explain)?.into_data() {
                return Ok(Some(self.icy.as_mut().map_or(bytes.clone(), |it| it.strip(bytes))));
            }
        }
        let mut idle = self.idle.lock();
        idle.extend(self.line.take());
        let excess = idle.len().saturating_sub(IDLE_LINES);
        idle.drain(..excess);
        Ok(None)
    }

    /// Reads the body to its end, after the part of it in `head`.
    pub(crate) async fn rest(&mut self, mut head: Vec<u8>, limit: usize) -> Result<Vec<u8>> {
        head.reserve_exact(
            self.length().map_or(0, |it| it.min(limit as u64) as usize).saturating_sub(head.len()),
        );
        let read = async {
            while head.len() <= limit
                && let Some(chunk) = self.chunk().await?
            {
                head.extend_from_slice(&chunk);
            }
            Result::Ok(())
        };
        timeout(BODY_DEADLINE, read).await.map_err(|_| "the server is too slow")??;
        if self.is_packed() && head.len() <= limit {
            let packed = std::mem::take(&mut head);
            let mut unpacker = flate2::read::GzDecoder::new(&packed[..]).take(limit as u64 + 1);
            head = if unpacker.read_to_end(&mut head).is_ok() { head } else { packed };
        }
        if head.len() > limit { Err(too_much(limit)) } else { Ok(head) }
    }

    /// Some servers compress text though nobody asked.
    pub(crate) fn is_packed(&self) -> bool {
        self.header(header::CONTENT_ENCODING).contains("gzip")
    }

    /// Returns once its connection is free or closed.
    pub(crate) async fn discard(mut self) {
        let _ = timeout(NOTE_DEADLINE, self.rest(Vec::new(), NOTE_BYTES)).await;
        self.close().await;
    }

    /// Returns once its connection is closed, unless all of it was read.
    pub(crate) async fn close(&mut self) {
        if let Some(line) = self.line.take() {
            line.close().await;
        }
    }
}

fn too_much(limit: usize) -> String {
    format!("the server sends more than {}", Size(limit as u64))
}

fn explain(error: hyper::Error) -> String {
    match () {
        () if error.is_parse() => {
            "the server does not speak HTTP; check the scheme and the port".into()
        }
        () => format!("the connection broke ({})", root_cause(&error)),
    }
}
