//! A list or a guide that a user has named: a file, or a URL.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use hindcast_proto::basics::units::Size;
use tokio::io::AsyncReadExt;
use url::Url;

use super::{
    downloader::Reply,
    error::{Error, Result},
    location::Location,
    reach::Reach,
};

const DEADLINE: Duration = Duration::from_secs(600);
const READ_BYTES: usize = 256 << 10;
/// Gzip unpacks to a thousand times its size at most, so it is unpacked in such steps.
const PACKED_BYTES: usize = 4 << 10;

pub(crate) enum Place {
    File(PathBuf),
    Web(Location),
}

enum Input {
    File(tokio::fs::File),
    Web(Box<Reply>),
}

/// Its bytes, unpacked if they are gzip.
pub(crate) struct Reading {
    /// Where they come from in the end.
    pub url: Url,
    /// It is `Public` if a public server had a part in them, unless private addresses are allowed.
    pub reach: Reach,
    input: Input,
    unread: Bytes,
    /// Whether it is gzip, once that is known.
    unpacker: Option<Option<MultiGzDecoder<Vec<u8>>>>,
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

    /// It fails past `limit` bytes.
    pub(crate) async fn open(&self, limit: usize) -> std::result::Result<Reading, String> {
        let (url, reach, input) = match self {
            Self::Web(location) => {
                let downloader = location.downloader();
                let reply = downloader.get(location.url().clone(), None).await?;
                (reply.url.clone(), downloader.reach(), Input::Web(reply.into()))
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
                (url, Reach::Named, Input::File(tokio::fs::File::open(path).await.map_err(failed)?))
            }
        };
        let deadline = tokio::time::Instant::now() + DEADLINE;
        Ok(Reading {
            url,
            reach,
            input,
            unread: Bytes::new(),
            unpacker: None,
            left: limit,
            limit,
            deadline,
        })
    }
}

impl Input {
    async fn next(&mut self) -> std::result::Result<Option<Bytes>, String> {
        match self {
            Self::Web(reply) => reply.chunk().await,
            Self::File(file) => {
                let mut bytes = Vec::with_capacity(READ_BYTES);
                let count = file.read_buf(&mut bytes).await.map_err(|error| error.to_string())?;
                Ok((count > 0).then(|| bytes.into()))
            }
        }
    }
}

impl Reading {
    pub(crate) async fn next(&mut self) -> std::result::Result<Option<Bytes>, String> {
        let damaged =
            |_: io::Error| "it is packed with gzip, and is damaged or cut short".to_owned();
        while self.unread.is_empty() {
            let next = tokio::time::timeout_at(self.deadline, self.input.next()).await;
            let Some(bytes) = next.map_err(|_| "it takes too long to read")?? else {
                let rest = self
                    .unpacker
                    .take()
                    .flatten()
                    .map(MultiGzDecoder::finish)
                    .transpose()
                    .map_err(damaged)?;
                return Ok(rest.filter(|it| !it.is_empty()).map(Bytes::from));
            };
            self.unread = bytes;
        }
        let is_packed = self.unread.starts_with(&[0x1f, 0x8b]) || self.unread[..] == [0x1f];
        let bytes = match self
            .unpacker
            .get_or_insert_with(|| is_packed.then(|| MultiGzDecoder::new(Vec::new())))
        {
            None => std::mem::take(&mut self.unread),
            Some(unpacker) => {
                unpacker
                    .write_all(&self.unread.split_to(self.unread.len().min(PACKED_BYTES)))
                    .map_err(damaged)?;
                std::mem::take(unpacker.get_mut()).into()
            }
        };
        self.left = self
            .left
            .checked_sub(bytes.len())
            .ok_or_else(|| format!("it is larger than {}", Size(self.limit as u64)))?;
        Ok(Some(bytes))
    }
}
