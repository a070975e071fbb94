//! Fetches an entry's enclosure, and publishes it through ffmpeg.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::{Stream, TryStreamExt, stream};
use hindcast_proto::{
    basics::{limits, units::Size},
    formats::syndication::Episode,
    media::{Cutter, Segment},
    vod::catalogue::{Role, image_type},
};
use hindcast_storage::Store;
use tokio::{io::AsyncWriteExt, time::timeout};
use url::Url;

use super::{Saved, read, recognise};
use crate::{
    api,
    base::folder::INCOMING,
    base::{downloader::Downloader, error::Error, reach::Reach, tasks::blocking},
    ffmpeg,
    ingest::Remuxer,
    vod::{self, Item, Library, Publisher},
};

const ENCLOSURE_BYTES: u64 = 16 << 30;
const DOWNLOAD_DEADLINE: Duration = Duration::from_secs(6 * 3600);
/// A file replaces an item only if it has not changed for this long, and is not this much shorter.
const REST: Duration = Duration::from_secs(2);
const SHORTER_MS: u64 = 100;

type Result<T> = std::result::Result<T, String>;

/// A download, which is deleted with this.
struct Incoming(PathBuf);

impl Drop for Incoming {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

enum Place {
    File(PathBuf),
    Web(Box<Downloader>, Url),
}

fn place(saved: &Saved, url: &Url) -> Result<Place> {
    match url.scheme() {
        "file" if saved.allow_local || read::is_folder(&saved.source) => {
            Ok(Place::File(url.to_file_path().map_err(|()| "its path is malformed")?))
        }
        "file" => Err("it is a local file; add the feed with --allow-local to take it".into()),
        "http" | "https" => {
            // The feed's password goes to enclosures on its own server.
            let first = Url::parse(&saved.source).unwrap_or(url.clone());
            let downloader = if saved.allow_local {
                Downloader::new(if first.has_host() { &first } else { url }, Reach::Anywhere)
            } else {
                Downloader::new(&first, Reach::Public)
            };
            Ok(Place::Web(downloader.into(), url.clone()))
        }
        _ => Err("its URL is neither http nor https".into()),
    }
}

#[derive(new)]
pub(crate) struct Enclosures {
    store: Arc<Store>,
    data: PathBuf,
    quota_bytes: Option<u64>,
    library: Arc<Library>,
    publisher: Arc<Publisher>,
}

impl Enclosures {
    /// Publishes an entry, which is to replace `old` if there is one. Of a file in a folder it also
    /// returns the digest.
    pub(super) async fn publish(
        self: &Arc<Self>,
        saved: &Saved,
        episode: &Episode,
        version: &str,
        old: Option<&Item>,
    ) -> Result<(Arc<Item>, Option<String>)> {
        let Some(path) = recognise::path(episode).filter(|_| read::is_folder(&saved.source)) else {
            return Ok((self.convert(saved, episode, version).await?, None));
        };
        let stamp = recognise::stamp(&path);
        let rest = stamp.and_then(|(_, changed)| changed.elapsed().ok()).unwrap_or_default();
        if old.is_some() {
            tokio::time::sleep(REST.saturating_sub(rest)).await;
        }
        let (item, digest) =
            (self.convert(saved, episode, version).await?, recognise::digest(episode).await);
        let is_shorter =
            old.is_some_and(|old| item.card.duration_ms + SHORTER_MS < old.card.duration_ms);
        let flaw = if recognise::stamp(&path) != stamp {
            "its file is still being written; it is taken once that has stopped"
        } else if is_shorter {
            "its file is now shorter than its item, as if it were half copied; if that is meant, run \
             `hindcast vod remove` on the item and then `hindcast feed update`"
        } else {
            return Ok((item, digest));
        };
        self.library.withdraw(&item).await.map_err(|error| error.to_string())?;
        Err(flaw.into())
    }

    async fn convert(
        self: &Arc<Self>,
        saved: &Saved,
        episode: &Episode,
        version: &str,
    ) -> Result<Arc<Item>> {
        let mut description =
            api::Description { metadata: episode.metadata.clone(), ..Default::default() };
        let it = &mut description.metadata;
        it.collection = saved.name.clone();
        if it.work.is_empty() {
            // A guid may be a URL with a secret in it.
            it.work = format!(
                "urn:hindcast:entry:{:.32}",
                blake3::hash(format!("{} {version}", episode.guid).as_bytes()).to_string()
            );
            // The node may have stopped between publishing it and noting that.
            let is_it = |item: &Arc<Item>| {
                item.key().is_some()
                    && item.entry().metadata.work == it.work
                    && item.entry().metadata.collection == it.collection
            };
            if let Some(item) = self.library.all().into_iter().find(is_it) {
                return Ok(item);
            }
        }
        let incoming = Incoming(self.data.join(INCOMING).join(&saved.name));
        let path = match place(saved, episode.enclosure.as_ref().ok_or("its enclosure is no URL")?)?
        {
            Place::File(path) => path,
            Place::Web(downloader, url) => {
                timeout(DOWNLOAD_DEADLINE, self.fetch(&downloader, url, &incoming.0))
                    .await
                    .map_err(|_| "the server is too slow")??;
                incoming.0.clone()
            }
        };
        let request = api::NewItem {
            title: Some(it.title.clone()),
            replicas: saved.replicas,
            public: saved.public,
            closed: false,
            description: Some(description),
        };
        let remuxer = remux(&path).await?;
        let item = self
            .publisher
            .from_segments(&request, cut(remuxer))
            .await
            .map_err(|error| error.to_string())?;
        if let Some(url) = &episode.image
            && let Err(why) = self.illustrate(saved, &item, url).await
        {
            tracing::info!(
                feed = saved.name,
                item = item.card.title,
                "its image is left out: {why}"
            );
        }
        Ok(item)
    }

    async fn fetch(&self, downloader: &Downloader, url: Url, path: &Path) -> Result<()> {
        let (free, reserve) = self.store.free_bytes().map_err(|error| error.to_string())?;
        // It lies on the disk twice while it is being published.
        let room = ENCLOSURE_BYTES
            .min(free.saturating_sub(reserve) / 2)
            .min(self.quota_bytes.unwrap_or(u64::MAX));
        let (mut response, mut size) = (downloader.get(url, None).await?, 0);
        let unwritten = |error: std::io::Error| format!("cannot write {}: {error}", path.display());
        tokio::fs::create_dir_all(self.data.join(INCOMING)).await.map_err(unwritten)?;
        let mut file = tokio::fs::File::create(path).await.map_err(unwritten)?;
        while let Some(chunk) = response.chunk().await? {
            size += chunk.len() as u64;
            if size > room {
                return Err(format!("it is larger than the {} that there is room for", Size(room)));
            }
            file.write_all(&chunk).await.map_err(unwritten)?;
        }
        file.flush().await.map_err(unwritten)
    }

    async fn illustrate(&self, saved: &Saved, item: &Item, url: &Url) -> Result<()> {
        let bytes = match place(saved, url)? {
            Place::File(path) => {
                blocking(move || read::read_file(&path, limits::ATTACHMENT_BYTES)).await?
            }
            Place::Web(downloader, url) => {
                downloader.whole(url, None, limits::ATTACHMENT_BYTES).await?.0
            }
        };
        let name = image_type(&bytes).unwrap_or("image").replace('/', ".");
        vod::attach(item, &name, Role::Image, bytes.into()).await.map_err(|error| error.to_string())
    }
}

async fn remux(path: &Path) -> Result<Remuxer> {
    path.is_file().then_some(()).ok_or("there is no such file")?;
    let input = ffmpeg::Input::download(path);
    let facts = input.probe(&[]).await.map_err(|error| error.to_string())?;
    let mut all = ffmpeg::tracks(&facts, "video").chain(ffmpeg::tracks(&facts, "audio"));
    all.next().ok_or("it is not video or sound that ffmpeg can read")?;
    Remuxer::file_as(&input, ffmpeg::Plan::for_browsers(&facts))
        .await
        .map_err(|error| error.to_string())
}

fn cut(remuxer: Remuxer) -> impl Stream<Item = std::result::Result<Segment, Error>> {
    let next = async |state: Option<(Remuxer, Cutter)>| {
        let Some((mut remuxer, mut cutter)) = state else { return Ok::<_, Error>(None) };
        let (segments, state) = match remuxer.read().await? {
            Some(bytes) => (cutter.push(&bytes), Some((remuxer, cutter))),
            None => (cutter.flush(), None),
        };
        Ok(Some((stream::iter(segments.into_iter().map(Ok)), state)))
    };
    stream::try_unfold(Some((remuxer, Cutter::new(None))), next).try_flatten()
}
