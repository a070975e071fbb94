//! The node's S3 bucket. It touches only objects that are named as [`Object`] spells them, below the node's own id.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use hindcast_proto::basics::{codec, id::Hash, text::one_line};
use hindcast_storage::{Extent, Object};
use object_store::{
    ClientConfigKey, GetOptions, GetRange, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key},
    buffered::BufWriter,
    path::Path,
};
use parking_lot::Mutex;
use tokio::{io::AsyncWriteExt, sync::Notify, time::timeout};

use super::{
    clock::uptime,
    error::{Error, Result},
};

/// A larger object goes in parts of this size, so many at a time.
const PART_BYTES: usize = 16 << 20;
const PARTS: usize = 2;
/// For one request. That is a part at 220 kbit/s.
const UPLOAD_DEADLINE: &str = "10m";
/// For a segment, and for each step of a longer read. While the bucket fails, a player waits only for the second.
const READ_DEADLINES: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(2)];
const RETRIES: usize = 5;
/// An inventory is read in one request if it is no longer than the first, and refused if it is longer than the second.
const ENDING_BYTES: [u64; 2] = [256 << 10, 64 << 20];
const LISTED_AT_ONCE: usize = 1000;
const HOUR_MS: u64 = 3_600_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("an object is missing")]
    Missing,
    #[error("it has given other bytes than it was sent")]
    Wrong,
    #[error("{0}")]
    Refused(String),
}

#[derive(Clone, Copy)]
enum Access {
    Read,
    Write,
}

#[derive(Default)]
struct Record {
    /// Why the last read failed, and the last write.
    faults: [Option<String>; 2],
    failed_reads: u64,
    /// By the hour.
    requests: BTreeMap<u64, u64>,
}

pub(crate) struct Bucket {
    pub url: String,
    /// The same on all nodes that name one server and one bucket.
    pub id: u64,
    /// The age at which video goes there.
    pub after: Duration,
    /// Asks for a listing.
    pub doubted: Notify,
    client: Arc<AmazonS3>,
    root: Path,
    record: Mutex<Record>,
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let text = error.to_string();
        match error {
            object_store::Error::NotFound { .. } if !text.contains("NoSuchBucket") => Self::Missing,
            // The server's own words come last.
            _ => Self::Refused(
                match ["Code", "Message"]
                    .map(|it| Some(text.split_once(&format!("<{it}>"))?.1.split_once('<')?.0))
                {
                    [Some(code), message] => one_line(
                        &format!("it answers {code}. {}", message.unwrap_or_default()),
                        400,
                    ),
                    _ => one_line(&text, 400),
                },
            ),
        }
    }
}

async fn in_time<T>(
    deadline: Duration,
    work: impl Future<Output = object_store::Result<T>>,
) -> std::result::Result<T, Failure> {
    let late = |_| Failure::Refused(format!("it has not answered for {} s", deadline.as_secs()));
    Ok(timeout(deadline, work).await.map_err(late)??)
}

impl Bucket {
    /// It sends nothing yet.
    pub(crate) fn new(url: &str, after: Duration, node: &str) -> Result<Self> {
        let invalid = |why: &str| Error::Invalid(format!("--s3: {why}"));
        let place = url
            .trim()
            .get(..5)
            .filter(|it| it.eq_ignore_ascii_case("s3://"))
            .map(|_| &url.trim()[5..]);
        let (name, prefix) =
            place.map(|it| it.split_once('/').unwrap_or((it, ""))).unwrap_or_default();
        let is_name = !name.is_empty()
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let root =
            Path::parse(format!("{}/{node}", prefix.trim_matches('/'))).ok().filter(|_| is_name);
        let root = root.ok_or_else(|| {
            invalid("write a place like s3://BUCKET/PREFIX; AWS_ENDPOINT_URL names the server")
        })?;

        let builder = AmazonS3Builder::from_env();
        let keys = [
            Key::AccessKeyId,
            Key::WebIdentityTokenFile,
            Key::ContainerCredentialsRelativeUri,
            Key::ContainerCredentialsFullUri,
            Key::MetadataEndpoint,
        ];
        // With none, the library would ask a cloud's metadata address, and fail only much later.
        if keys.iter().all(|it| builder.get_config_value(it).is_none()) {
            return Err(invalid(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_METADATA_ENDPOINT for the machine's own role",
            ));
        }
        let server =
            [Key::S3Endpoint, Key::Endpoint].iter().find_map(|it| builder.get_config_value(it));
        let parse = |it: String| {
            url::Url::parse(&it).ok().filter(|it| matches!(it.scheme(), "http" | "https"))
        };
        let server = server
            .map(|it| {
                parse(it)
                    .ok_or_else(|| invalid("AWS_ENDPOINT_URL must begin with https:// or http://"))
            })
            .transpose()?;
        // The library puts the URL into its errors.
        if server.as_ref().is_some_and(|it| !it.username().is_empty() || it.password().is_some()) {
            return Err(invalid(
                "AWS_ENDPOINT_URL must have no user or password; the keys have variables of their own",
            ));
        }
        let client = builder
            .with_bucket_name(name)
            .with_allow_http(server.as_ref().is_some_and(|it| it.scheme() == "http"))
            .with_config(Key::Client(ClientConfigKey::Timeout), UPLOAD_DEADLINE)
            .with_retry(RetryConfig {
                max_retries: RETRIES,
                retry_timeout: READ_DEADLINES[0],
                ..RetryConfig::default()
            })
            .build()
            .map_err(|error| invalid(&error.to_string()))?;
        let (id, (doubted, record)) = (
            codec::digest(&(
                server.as_ref().and_then(|it| it.host_str().zip(it.port_or_known_default())),
                name,
            )),
            Default::default(),
        );
        Ok(Self { url: url.trim().into(), id, after, doubted, client: client.into(), root, record })
    }

    fn path(&self, object: &Object) -> Path {
        self.root.parts().chain(Path::from(object.to_string()).parts()).collect()
    }

    fn note<T>(
        &self,
        access: Access,
        requests: usize,
        outcome: std::result::Result<T, Failure>,
    ) -> std::result::Result<T, Failure> {
        let (mut record, hour) = (self.record.lock(), uptime().0 / HOUR_MS);
        *record.requests.entry(hour).or_default() += requests as u64;
        record.requests.retain(|it, _| it + 24 > hour);
        match (&outcome, access) {
            (Ok(_), _) => record.faults[access as usize] = None,
            (Err(error @ Failure::Refused(_)), _) | (Err(error), Access::Write) => {
                let earlier = record.faults[access as usize].replace(error.to_string());
                if earlier.is_none() {
                    tracing::warn!("the bucket {} fails: {error}", self.url);
                }
            }
            _ => {}
        }
        outcome
    }

    /// Whether what is in it can be read, as far as is known.
    pub(crate) fn is_working(&self) -> bool {
        self.record.lock().faults[Access::Read as usize].is_none()
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.record.lock().faults.iter().flatten().next().cloned()
    }

    pub(crate) fn failed_reads(&self) -> u64 {
        self.record.lock().failed_reads
    }

    /// In the last 24 hours. A request that the library repeats counts once.
    pub(crate) fn requests(&self) -> u64 {
        let hour = uptime().0 / HOUR_MS;
        self.record.lock().requests.range(hour.saturating_sub(23)..).map(|it| it.1).sum()
    }

    /// One segment, checked against its hash. It is [`Failure::Wrong`] only if all its bytes have come, and twice failed that.
    pub(crate) async fn segment(
        &self,
        extent: &Extent,
        hash: &Hash,
    ) -> std::result::Result<Bytes, Failure> {
        let (path, span) =
            (self.path(&extent.object), extent.offset..extent.offset + u64::from(extent.size));
        let read = async || {
            let deadline = READ_DEADLINES[usize::from(!self.is_working())];
            let video = in_time(deadline, self.client.get_range(&path, span.clone())).await;
            self.note(
                Access::Read,
                1,
                video.and_then(|it| match it.len() == extent.size as usize {
                    true if Hash::of(&it) == *hash => Ok(it),
                    true => Err(Failure::Wrong),
                    false => Err(Failure::Missing),
                }),
            )
        };
        let outcome = match read().await {
            Err(Failure::Wrong) => read().await,
            outcome => outcome,
        };
        if outcome.is_err() {
            self.record.lock().failed_reads += 1;
            self.doubted.notify_one();
        }
        outcome
    }

    /// Writes an object, and reads all of it back. `parts` ends early with a `None`.
    pub(crate) async fn put(
        &self,
        object: &Object,
        parts: impl Stream<Item = Option<Bytes>>,
    ) -> std::result::Result<bool, Failure> {
        let (path, mut parts, mut sent) =
            (self.path(object), std::pin::pin!(parts), blake3::Hasher::new());
        let mut writer = BufWriter::with_capacity(self.client.clone(), path.clone(), PART_BYTES)
            .with_max_concurrency(PARTS);
        let mut outcome = Ok(true);
        while matches!(outcome, Ok(true))
            && let Some(part) = parts.next().await
        {
            part.iter().for_each(|it| _ = sent.update(it));
            outcome = match part {
                Some(part) => writer.put(part).await.map(|()| true).map_err(Failure::from),
                None => Ok(false),
            };
        }
        match outcome {
            Ok(true) => {
                outcome = writer
                    .shutdown()
                    .await
                    .map(|()| true)
                    .map_err(|it| Failure::Refused(one_line(&it.to_string(), 400)))
            }
            _ => drop(timeout(READ_DEADLINES[0], writer.abort()).await),
        }
        let read_back = async {
            let mut chunks =
                in_time(READ_DEADLINES[0], self.client.get(&path)).await?.into_stream();
            let mut read = blake3::Hasher::new();
            while let Some(chunk) = in_time(READ_DEADLINES[0], chunks.try_next()).await? {
                read.update(&chunk);
            }
            if read.finalize() == sent.finalize() { Ok(true) } else { Err(Failure::Wrong) }
        };
        let outcome = if matches!(outcome, Ok(true)) { read_back.await } else { outcome };
        let in_parts = Some(sent.count() as usize)
            .filter(|it| *it >= PART_BYTES)
            .map_or(0, |it| it.div_ceil(PART_BYTES) + 1);
        self.note(Access::Write, 2 + in_parts, outcome)
    }

    pub(crate) async fn delete(&self, object: &Object) -> std::result::Result<(), Failure> {
        let outcome = in_time(READ_DEADLINES[0], self.client.delete(&self.path(object))).await;
        self.note(
            Access::Write,
            1,
            outcome.or_else(|it| if matches!(it, Failure::Missing) { Ok(()) } else { Err(it) }),
        )
    }

    /// This node's objects, with their sizes.
    pub(crate) async fn list(&self) -> std::result::Result<BTreeMap<Object, u64>, Failure> {
        let (mut listing, mut all) = (self.client.list(Some(&self.root)), BTreeMap::new());
        let read = async {
            while let Some(it) = in_time(READ_DEADLINES[0], listing.try_next()).await? {
                let name = it
                    .location
                    .as_ref()
                    .strip_prefix(self.root.as_ref())
                    .and_then(|it| it.strip_prefix('/'));
                all.extend(
                    name.and_then(|it| it.parse().ok()).map(|object: Object| (object, it.size)),
                );
            }
            Ok(())
        };
        let outcome = read.await.map_err(|it: Failure| Failure::Refused(it.to_string()));
        self.note(Access::Read, 1 + all.len() / LISTED_AT_ONCE, outcome).map(|()| all)
    }

    /// The inventory that an object of some size ends with.
    pub(crate) async fn inventory(
        &self,
        object: &Object,
        size: u64,
    ) -> std::result::Result<Bytes, Failure> {
        let read = async |length: u64| {
            let options = GetOptions {
                range: Some(GetRange::Bounded(size.saturating_sub(length)..size)),
                ..GetOptions::default()
            };
            let read =
                async { self.client.get_opts(&self.path(object), options).await?.bytes().await };
            self.note(Access::Read, 1, in_time(READ_DEADLINES[0], read).await)
        };
        let mut end = if size < 8 { Bytes::new() } else { read(ENDING_BYTES[0]).await? };
        let length = end
            .last_chunk()
            .map(|it| u64::from_be_bytes(*it))
            .filter(|it| *it < ENDING_BYTES[1].min(size - 8));
        let length = length.ok_or(Failure::Wrong)? as usize + 8;
        if length > end.len() {
            end = read(length as u64).await?;
        }
        Ok(end.slice(end.len().checked_sub(length).ok_or(Failure::Wrong)?..end.len() - 8))
    }
}
