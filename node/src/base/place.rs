//! A list or a guide that a user has named: a file, or a URL.

use std::{
    io,
    path::{Path, PathBuf},
    pin::Pin,
    time::{Duration, SystemTime},
};

use async_compression::tokio::bufread::{GzipDecoder, XzDecoder};
use bytes::Bytes;
use futures::stream;
use hindcast_proto::basics::units::Size;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio_util::io::StreamReader;
use url::Url;

use super::{
    downloader::Reply,
    error::{Error, Result},
    location::Location,
    reach::Reach,
};

const DEADLINE: Duration = Duration::from_secs(600);
const ANSWER_BYTES: usize = 64 << 20;
const READ_BYTES: usize = 256 << 10;
/// `xz -9` takes 65 MiB to unpack.
const XZ_MEMORY_BYTES: u64 = 96 << 20;

pub(crate) enum Place {
    File(PathBuf),
    Web(Location),
}

/// Its bytes, unpacked if they are gzip or xz.
pub(crate) struct Reading {
    /// Where they come from in the end.
    pub url: Url,
    /// It is `Public` if a public server had a part in them, unless private addresses are allowed.
    pub reach: Reach,
    input: Pin<Box<dyn AsyncRead + Send>>,
    /// What it is packed with.
    packing: Option<&'static str>,
    left: usize,
    limit: usize,
    deadline: tokio::time::Instant,
}

impl Place {
    /// `what` is "a guide" or "a list". A URL may be marked with its reach.
    pub(crate) fn parse(text: &str, what: &str) -> Result<Self> {
        let (reach, text) = Reach::split(text);
        match text.split_once("://").map(|(scheme, _)| scheme.trim().to_lowercase()).as_deref() {
            _ if reach != Reach::Public && Path::new(text).is_absolute() => {
                Ok(Self::File(text.into()))
            }
            Some("http" | "https") => Ok(Self::Web(Location::parse(text.trim())?.within(reach))),
            _ => Err(Error::Invalid(format!(
                "{what} is a file's absolute path, or an http or https URL"
            ))),
        }
    }

    /// Without anything that could be a password.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Web(location) => location.to_string(),
        }
    }

    /// It differs once a file has changed.
    pub(crate) async fn stamp(text: &str) -> Option<(SystemTime, u64)> {
        let file =
            tokio::fs::metadata(Some(text).filter(|it| Path::new(it).is_absolute())?).await.ok()?;
        Some((file.modified().ok()?, file.len()))
    }

    /// All of an API's answer.
    pub(crate) async fn read(&self) -> std::result::Result<Vec<u8>, String> {
        Ok(self.read_within().await?.0)
    }

    /// The same, with where it may lead.
    pub(crate) async fn read_within(&self) -> std::result::Result<(Vec<u8>, Reach), String> {
        let (mut reading, mut all) = (self.open(ANSWER_BYTES).await?, Vec::new());
        while let Some(bytes) = reading.next().await? {
            all.extend_from_slice(&bytes);
        }
        Ok((all, reading.reach))
    }

    /// It fails past `limit` bytes.
    pub(crate) async fn open(&self, limit: usize) -> std::result::Result<Reading, String> {
        let (url, reach, mut input): (_, _, Pin<Box<dyn AsyncBufRead + Send>>) = match self {
            Self::Web(location) => {
                let downloader = location.downloader();
                let reply = downloader.get(location.url().clone(), None).await?;
                let url = reply.url.clone();
                let next = async |mut reply: Reply| {
                    let chunk = reply
                        .chunk()
                        .await
                        .map_err(|why| io::Error::new(io::ErrorKind::ConnectionAborted, why))?;
                    io::Result::Ok(chunk.map(|it| (it, reply)))
                };
                (
                    url,
                    downloader.reach(),
                    Box::pin(StreamReader::new(futures::StreamExt::fuse(stream::try_unfold(
                        reply, next,
                    )))),
                )
            }
            Self::File(path) => {
                let failed = |error: io::Error| match error.kind() {
                    io::ErrorKind::PermissionDenied => {
                        "the node's user may not read it; put it where that user can".into()
                    }
                    _ => error.to_string(),
                };
                // Opening a named pipe would wait for ever.
                let is_file = tokio::fs::metadata(path).await.map_err(failed)?.is_file();
                let url =
                    Url::from_file_path(path).ok().filter(|_| is_file).ok_or("it is not a file")?;
                let file = tokio::fs::File::open(path).await.map_err(failed)?;
                (url, Reach::Named, Box::pin(BufReader::with_capacity(READ_BYTES, file)))
            }
        };
        let deadline = tokio::time::Instant::now() + DEADLINE;
        // No text begins with the first byte of either mark.
        let first = input.fill_buf().await.map_err(|error| error.to_string())?.first().copied();
        let (packing, input): (_, Pin<Box<dyn AsyncRead + Send>>) = match first {
            Some(0x1f) => {
                let mut unpacker = GzipDecoder::new(input);
                unpacker.multiple_members(true);
                (Some("gzip"), Box::pin(unpacker))
            }
            Some(0xfd) => {
                let mut unpacker = XzDecoder::with_mem_limit(input, XZ_MEMORY_BYTES);
                unpacker.multiple_members(true);
                (Some("xz"), Box::pin(unpacker))
            }
            _ => (None, Box::pin(input)),
        };
        Ok(Reading { url, reach, input, packing, left: limit, limit, deadline })
    }
}

impl Reading {
    pub(crate) async fn next(&mut self) -> std::result::Result<Option<Bytes>, String> {
        let mut bytes = Vec::with_capacity(READ_BYTES);
        let read = tokio::time::timeout_at(self.deadline, self.input.read_buf(&mut bytes)).await;
        let count =
            read.map_err(|_| "it takes too long to read")?.map_err(|error| match self.packing {
                Some(name) if error.kind() != io::ErrorKind::ConnectionAborted => {
                    format!("it is packed with {name}, and is damaged or cut short")
                }
                _ => error.to_string(),
            })?;
        let too_large = || format!("it is larger than {}", Size(self.limit as u64));
        self.left = self.left.checked_sub(count).ok_or_else(too_large)?;
        // Unpacking has no wait of its own in which other tasks could run.
        tokio::task::yield_now().await;
        Ok((count > 0).then(|| bytes.into()))
    }
}
