//! MP4 clips of a channel for HTTP. Each is kept for a while, as players fetch one in many ranges.

use std::{fs::File, ops::Range, path::PathBuf, sync::Arc, time::Duration};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::{
        id::ChannelId,
        units::{Length, Size},
    },
    media::Lineup,
};
use hindcast_storage::Store;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use super::Clip;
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
    replay::{End, Grain, Reader},
};

const LONGEST_MS: u64 = 6 * 3_600_000;
const AT_ONCE: usize = 2;
const KEPT: (usize, Duration) = (4, Duration::from_secs(600));

/// The channel, the stretch, and its size as MPEG-TS.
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
    /// `size` is that of the stretch as MPEG-TS.
    pub(crate) async fn get(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        span: Range<u64>,
        size: u64,
    ) -> Result<ClipFile> {
        let (this, channel, key) =
            (self.clone(), channel.clone(), (channel.id, span.clone(), size));
        let place = (&self.made, key.clone());
        let make = async move {
            let (clip, made) = (this.make(&channel, span, size).await?, this.made.clone());
            this.tasks.spawn(async move {
                tokio::time::sleep(KEPT.1).await;
                made.remove(&key);
            });
            Ok(clip)
        };
        made_once(&self.tasks, place, make).await
    }

    async fn make(&self, channel: &Arc<Channel>, span: Range<u64>, size: u64) -> Result<ClipFile> {
        let (free, reserve) = self.store.free_bytes()?;
        // It lies on the disk twice, and recording must not run out of room for it.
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
        let unwritten = |error: std::io::Error| {
            Error::Unavailable(format!("this node cannot write the clip: {}", error.kind()))
        };
        let parent = self.data.join(INCOMING);
        let folder = blocking(move || {
            std::fs::create_dir_all(&parent).and_then(|()| tempfile::tempdir_in(parent))
        })
        .await
        .map_err(unwritten)?;
        let (mut clip, mut lineup) = (Clip::new(folder.path()).await?, Lineup::default());
        let mut passages = std::pin::pin!(self.reader.play(
            channel,
            span.start,
            End::Edge(span.end),
            Grain::Segments
        ));
        while let Some(passage) = passages.next().await {
            let time = spell(passage.event.start_ms);
            if passage.event.event == Happening::Missing {
                return Err(Error::Unavailable(format!(
                    "no peer can supply the video at {time}; a .ts has the rest"
                )));
            }
            if lineup.push(&passage.video) {
                return Err(Error::Conflict(format!(
                    "the channel's tracks change at {time}, which an MP4 cannot follow; end the clip there, or take it as .ts"
                )));
            }
            clip = blocking(move || clip.write(&passage.video).map(|()| clip))
                .await
                .map_err(unwritten)?;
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
