//! MP4 clips of channels and items for HTTP. Each is kept for a while, as players fetch one in many ranges.

use std::{fs::File, ops::Range, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
use futures::{Stream, StreamExt, TryStreamExt};
use hindcast_proto::basics::{
    id::ChannelId,
    units::{Length, Size},
};
use hindcast_storage::Store;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use super::{Clip, clip::unwritten};
use crate::{
    api::Happening,
    base::{
        cache::made_once,
        clock::spell,
        error::{Error, Result},
        folder::INCOMING,
        tasks::{Tasks, blocking},
    },
    channel::Channel,
    replay::{End, Grain, Passage, Reader},
    vod::{self, Item},
};

const LONGEST_MS: u64 = 6 * 3_600_000;
const AT_ONCE: usize = 2;
const KEPT: (usize, Duration) = (4, Duration::from_secs(600));

/// The channel or the item, the stretch, and its size as MPEG-TS.
type Key = (ChannelId, Range<u64>, u64);

/// It has no name, so it is gone with its last reader.
#[derive(Clone)]
pub(crate) struct ClipFile {
    pub file: Arc<File>,
    pub size: u64,
}

#[derive(new)]
pub(crate) struct Mp4Clips {
    tasks: Tasks,
    store: Arc<Store>,
    data: PathBuf,
    reader: Arc<Reader>,
    #[new(value = "Semaphore::new(AT_ONCE)")]
    turns: Semaphore,
    #[new(value = "Cache::new(KEPT.0).into()")]
    made: Arc<Cache<Key, ClipFile>>,
}

impl Mp4Clips {
    pub(crate) fn forget_all(&self) {
        self.made.clear();
    }

    /// `size` is that of the stretch as MPEG-TS.
    pub(crate) async fn get(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        span: Range<u64>,
        size: u64,
    ) -> Result<ClipFile> {
        let passages = self.reader.play(channel, span.start, End::Edge(span.end), Grain::Segments);
        let video = |passage: Passage| match passage.event.event {
            Happening::Missing => Err(Error::Unavailable(format!(
                "no peer can supply the video at {}; a .ts has the rest",
                spell(passage.event.start_ms)
            ))),
            _ => Ok(passage.video),
        };
        self.once((channel.id, span, size), passages.map(video).boxed()).await
    }

    /// Of an item that is in MPEG-TS.
    pub(crate) async fn of_item(
        self: &Arc<Self>,
        item: &Arc<Item>,
        layers: usize,
    ) -> Result<ClipFile> {
        let size = item.card.layers.iter().take(layers).map(|it| it.bytes).sum();
        self.once((item.id, 0..item.card.duration_ms, size), vod::file(item, layers, false).boxed())
            .await
    }

    async fn once(
        self: &Arc<Self>,
        key: Key,
        video: impl Stream<Item = Result<Bytes>> + Send + 'static,
    ) -> Result<ClipFile> {
        let (this, place) = (self.clone(), (&self.made, key.clone()));
        let make = async move {
            let (clip, made) = (Box::pin(this.make(key.clone(), video)).await?, this.made.clone());
            this.tasks.spawn(async move {
                tokio::time::sleep(KEPT.1).await;
                made.remove(&key);
            });
            Ok(clip)
        };
        made_once(&self.tasks, place, make).await
    }

    async fn make(
        &self,
        (_, span, size): Key,
        video: impl Stream<Item = Result<Bytes>>,
    ) -> Result<ClipFile> {
        let (free, reserve) = self.store.free_bytes()?;
        // It lies on the disk up to three times, and recording must not run out of room for it.
        let room = free.saturating_sub(reserve) / (4 * AT_ONCE as u64);
        if span.end - span.start > LONGEST_MS || size > room {
            return Err(Error::Invalid(format!(
                "an MP4 clip is at most {} long, and on this node {}; ask for less, or for it as .ts",
                Length(LONGEST_MS),
                Size(room)
            )));
        }
        let _turn = self.turns.try_acquire().map_err(|_| {
            Error::Unavailable(
                "this node is making other clips; try again in a moment, or take it as .ts".into(),
            )
        })?;
        let parent = self.data.join(INCOMING);
        let folder = blocking(move || {
            std::fs::create_dir_all(&parent).and_then(|()| tempfile::tempdir_in(parent))
        })
        .await
        .map_err(unwritten)?;
        let (mut clip, mut video) = (Clip::new(folder.path()).await?, std::pin::pin!(video));
        while let Some(bytes) = video.try_next().await? {
            clip = blocking(move || clip.write(&bytes).map(|()| clip)).await.map_err(unwritten)?;
        }
        let path = clip.finish("mp4").await?;
        let open = move || {
            let file = File::open(path)?;
            drop(folder);
            Ok(ClipFile { size: file.metadata()?.len(), file: file.into() })
        };
        blocking(open).await.map_err(unwritten)
    }
}
