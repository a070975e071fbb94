//! Reads what a feed offers now: RSS or Atom at a URL or in a file, or the media in a folder.

use std::{fs, io::Read, path::Path, time::UNIX_EPOCH};

use hindcast_proto::{
    formats::syndication::{self, Episode, Feed},
    vod::catalogue::Metadata,
};
use hyper::header::CONTENT_TYPE;
use url::Url;

use crate::base::location::Location;
use crate::base::{downloader::Downloader, reach::Reach, tasks::blocking};

const FEED_BYTES: usize = 32 << 20;
const FILES: usize = 10_000;
const MEDIA: [&str; 20] = [
    "aac", "aiff", "avi", "flac", "flv", "m2ts", "m4a", "m4b", "m4v", "mkv", "mov", "mp3", "mp4",
    "mpg", "oga", "ogg", "opus", "ts", "wav", "webm",
];

/// A source without what may be secret in it. Private feeds have their token in the path.
pub(super) fn shown(source: &str) -> String {
    match Location::parse(source) {
        _ if Path::new(source).is_absolute() || source.starts_with("file://") => source.into(),
        Ok(location) => location.to_string(),
        Err(_) => "the feed".into(),
    }
}

pub(super) fn is_folder(source: &str) -> bool {
    Path::new(source).is_dir()
}

/// A regular file that is not too large.
pub(super) fn read_file(path: &Path, limit: usize) -> Result<Vec<u8>, String> {
    let read = || {
        let mut bytes = Vec::new();
        if fs::metadata(path)?.is_file() {
            fs::File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
        }
        std::io::Result::Ok(bytes)
    };
    Some(read().map_err(|error| error.to_string())?)
        .filter(|it| it.len() <= limit)
        .ok_or("it is too large".into())
}

pub(super) async fn read(source: &str, allow_local: bool) -> Result<Feed, String> {
    let read = async {
        let url = Url::from_file_path(source)
            .or(Url::parse(source))
            .map_err(|_| "it is neither a URL nor an absolute path")?;
        let (bytes, url) = match (url.scheme(), url.to_file_path()) {
            ("file", Ok(path)) if is_folder(source) => {
                return blocking(move || folder(&path)).await;
            }
            ("file", Ok(path)) => (blocking(move || read_file(&path, FEED_BYTES)).await?, url),
            ("http" | "https", _) => fetch(url, allow_local).await?,
            _ => return Err("a feed's URL starts with http:// or https://".into()),
        };
        blocking(move || {
            let mut unpacked = Vec::new();
            let is_packed = flate2::read::GzDecoder::new(&bytes[..])
                .take(FEED_BYTES as u64)
                .read_to_end(&mut unpacked)
                .is_ok();
            syndication::read(if is_packed { &unpacked } else { &bytes }, &url)
                .map_err(|error| error.to_string())
        })
        .await
    };
    read.await.map_err(|why: String| format!("cannot read {}: {why}", shown(source)))
}

/// A feed that does not name its encoding gets the one that its server names.
async fn fetch(url: Url, allow_local: bool) -> Result<(Vec<u8>, Url), String> {
    let mut reply = Downloader::new(&url, Reach::named(allow_local)).get(url, None).await?;
    let kind = reply.header(CONTENT_TYPE).to_lowercase();
    let (mut bytes, url) = (reply.rest(Vec::new(), FEED_BYTES).await?, reply.url);
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    if let Some((_, charset)) = kind.split_once("charset=")
        && !head.contains("encoding")
    {
        let charset = charset.trim_start_matches('"').split(['"', ';']).next().unwrap_or_default();
        bytes = hindcast_proto::basics::text::transcode(bytes, charset);
    }
    Ok((bytes, url))
}

/// A file's metadata and picture lie beside it, under its name with another extension.
fn folder(path: &Path) -> Result<Feed, String> {
    let title =
        path.file_name().unwrap_or_default().to_string_lossy().replace(char::is_control, " ");
    let mut feed = Feed { title, ..Feed::default() };
    for path in fs::read_dir(path)
        .map_err(|error| error.to_string())?
        .flatten()
        .map(|it| it.path())
        .take(FILES)
    {
        let (name, stem) = (
            path.file_name().unwrap_or_default().to_string_lossy(),
            path.file_stem().unwrap_or_default().to_string_lossy(),
        );
        let is_media = path
            .extension()
            .is_some_and(|it| MEDIA.iter().any(|known| it.eq_ignore_ascii_case(known)));
        let Some(facts) =
            path.metadata().ok().filter(|it| it.is_file() && is_media && !name.starts_with('.'))
        else {
            continue;
        };
        let mut episode = Episode::default();
        if let Ok(bytes) = read_file(&path.with_extension("xml"), FEED_BYTES) {
            let unread = |error: &_| {
                feed.flaws.push(format!("the metadata of {name:?} is left out: {error}"))
            };
            episode.metadata = Metadata::read(&bytes).inspect_err(unread).unwrap_or_default();
        }
        if episode.metadata.title.is_empty() {
            episode.metadata.title = stem.into();
        }
        let image = ["jpg", "png", "jpeg", "webp"]
            .map(|it| path.with_extension(it))
            .into_iter()
            .find(|it| it.is_file());
        (episode.guid, episode.enclosure, episode.image) = (
            name.into(),
            Url::from_file_path(&path).ok(),
            image.and_then(|it| Url::from_file_path(it).ok()),
        );
        episode.time_ms = facts
            .modified()
            .ok()
            .and_then(|it| it.duration_since(UNIX_EPOCH).ok())
            .map(|it| it.as_millis() as u64);
        feed.episodes.push(episode);
    }
    feed.episodes.sort_by(|a, b| b.guid.cmp(&a.guid));
    Ok(feed)
}
