//! The body of a reply, which is an endless stream or a file. A file is taken up where it broke off,
//! once it has proved to be the same one.

use std::time::Duration;

use bytes::Bytes;
use hindcast_proto::formats::origin::Content;
use hyper::{StatusCode, header};
use tokio::time::{Instant, sleep};
use url::Url;

use super::{Input, LATEST_RETRY, SOONEST_RETRY};
use crate::base::downloader::{Downloader, Reply};

/// How long a file that broke off is tried for.
pub(super) const RESUMING: Duration = Duration::from_secs(3600);
/// So much before the break is fetched again, to be compared.
const OVERLAP_BYTES: usize = 4096;
/// A reply that was waited for this long may have come as it played.
const SLOW: Duration = Duration::from_secs(1);
const CHANGED: &str = "the file has changed on the server, so it is recorded from its start";

pub(super) struct Download<'a> {
    downloader: &'a Downloader,
    input: &'a Input,
    url: Url,
    reply: Reply,
    length: Option<u64>,
    /// Its ETag and its date, which tell one version of a file from another.
    version: String,
    has_ranges: bool,
    is_uncached: bool,
    /// Its first bytes, its latest, and how many have been read.
    head: Vec<u8>,
    tail: Vec<u8>,
    at: u64,
    /// What has come after a place that was sought.
    spare: Bytes,
    waited: Duration,
}

fn version(reply: &Reply) -> String {
    [header::ETAG, header::LAST_MODIFIED].map(|name| reply.header(name)).concat()
}

impl<'a> Download<'a> {
    /// `head` is what has been read of the reply.
    pub(super) fn new(
        downloader: &'a Downloader,
        input: &'a Input,
        url: Url,
        reply: Reply,
        head: &[u8],
    ) -> Self {
        let caching = [header::CACHE_CONTROL, header::PRAGMA]
            .map(|name| reply.header(name))
            .concat()
            .to_lowercase();
        Self {
            downloader,
            input,
            url,
            length: reply.length(),
            version: version(&reply),
            has_ranges: reply.header(header::ACCEPT_RANGES) == "bytes",
            is_uncached: caching.contains("no-cache")
                || caching.contains("no-store")
                || !reply.header("icy-name").is_empty(),
            reply,
            head: head[..head.len().min(Content::HEAD_BYTES)].into(),
            tail: head[head.len().saturating_sub(OVERLAP_BYTES)..].into(),
            at: head.len() as u64,
            spare: Bytes::new(),
            waited: Duration::ZERO,
        }
    }

    pub(super) fn has_length(&self) -> bool {
        self.length.is_some()
    }

    /// What a later reply would have too, if it were the same file.
    pub(super) fn likeness(&self) -> Option<(u64, Vec<u8>)> {
        Some((self.length?, self.head.clone()))
    }

    /// Some live servers give each connection a length, and close it there.
    pub(super) fn may_be_live(&self) -> bool {
        let is_surely_file = self.has_ranges && !self.version.is_empty();
        self.length.is_none() || !is_surely_file && (self.is_uncached || self.waited > SLOW)
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, String> {
        let (asked_at, mut retry) = (Instant::now(), SOONEST_RETRY);
        let mut next = if self.spare.is_empty() {
            self.reply.chunk().await
        } else {
            Ok(Some(std::mem::take(&mut self.spare)))
        };
        self.waited += asked_at.elapsed();
        let is_file = self.length.is_some() && (self.has_ranges || !self.is_uncached);
        while let Err(why) = &next
            && is_file
            && asked_at.elapsed() < RESUMING
            && why != CHANGED
        {
            self.input.gauges().fault = Some(why.clone());
            sleep(retry).await;
            retry = (2 * retry).min(LATEST_RETRY);
            next = async {
                self.reopen().await?;
                if self.spare.is_empty() {
                    self.reply.chunk().await
                } else {
                    Ok(Some(std::mem::take(&mut self.spare)))
                }
            }
            .await;
        }
        if let Ok(Some(bytes)) = &next {
            self.at += bytes.len() as u64;
            self.tail.extend_from_slice(&bytes[bytes.len().saturating_sub(OVERLAP_BYTES)..]);
            self.tail.drain(..self.tail.len().saturating_sub(OVERLAP_BYTES));
        }
        next
    }

    /// Goes on at another byte.
    pub(super) async fn seek(&mut self, to: u64) -> Result<(), String> {
        (self.at, self.tail) = (to, Vec::new());
        self.reopen().await
    }

    async fn reopen(&mut self) -> Result<(), String> {
        self.reply.close().await;
        let (from, length) = (self.at - self.tail.len() as u64, self.length.unwrap_or(0));
        let reply = self.downloader.ask(self.url.clone(), Some(from..u64::MAX)).await?;
        if reply.status == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(CHANGED.into());
        }
        self.reply = reply.accepted().await?;
        // A server that has no ranges sends it all again.
        let mut at = if self.reply.status == StatusCode::PARTIAL_CONTENT { from } else { 0 };
        let mut is_same = version(&self.reply) == self.version
            && self.reply.length().is_none_or(|it| at.saturating_add(it) == length);
        self.spare = Bytes::new();
        while is_same && at < self.at {
            self.spare = self.reply.chunk().await?.ok_or(CHANGED)?;
            let old = self
                .spare
                .split_to(self.spare.len().min((self.at - at).try_into().unwrap_or(usize::MAX)));
            is_same = agrees((at, &old), (0, &self.head)) && agrees((at, &old), (from, &self.tail));
            at += old.len() as u64;
        }
        is_same.then_some(()).ok_or(CHANGED.into())
    }
}

/// Whether two runs of a file's bytes, each with its place, are the same where they overlap.
fn agrees(one: (u64, &[u8]), other: (u64, &[u8])) -> bool {
    let start = one.0.max(other.0);
    let [one, other] = [one, other].map(|(at, bytes)| {
        bytes.get((start - at).try_into().unwrap_or(usize::MAX)..).unwrap_or_default()
    });
    one.iter().zip(other).all(|(one, other)| one == other)
}
