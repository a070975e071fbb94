//! One track of one segment, as a browser can play it. Only what must be is converted, and each once.

use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::id::Hash,
    formats::master::Track,
    media::{
        browser::{self, Contents, Job, TextKind},
        remux::SECOND,
    },
};
use parking_lot::Mutex;
use quick_cache::{Weighter, sync::Cache};

use super::{Reel, encoder::Encoder, seats::Seats};
use crate::base::{
    cache::{made_once, weighed_cache},
    error::{Error, Result},
    tasks::{Tasks, blocking},
};

const CACHE_BYTES: u64 = 64 << 20;
const STILLS_BYTES: u64 = 8 << 20;
/// Subtitles are looked for in so many earlier segments, as some stay on the screen for that long.
const SUBTITLE_SEGMENTS: usize = 4;

#[derive(Clone)]
struct BySize;

impl<K> Weighter<K, Bytes> for BySize {
    fn weight(&self, _: &K, bytes: &Bytes) -> u64 {
        bytes.len() as u64 + 200
    }
}

#[derive(new)]
pub(crate) struct Renditions {
    tasks: Tasks,
    /// The viewers that pictures are converted for at once.
    conversions: u8,
    #[new(default)]
    encoder: Encoder,
    #[new(default)]
    seats: Mutex<Seats>,
    #[new(value = "weighed_cache(CACHE_BYTES, 256, BySize).into()")]
    segments: Arc<Cache<(Hash, Track), Bytes, BySize>>,
    #[new(value = "weighed_cache(STILLS_BYTES, 1024, BySize).into()")]
    stills: Arc<Cache<(Hash, u64), Bytes, BySize>>,
    #[new(value = "Cache::new(1024)")]
    contents: Cache<Hash, Contents>,
}

fn lacks(what: &str) -> Error {
    Error::NotFound(format!("this part of the recording has no {what}"))
}

impl Renditions {
    pub(crate) async fn has_encoder(&self) -> bool {
        self.conversions > 0 && self.encoder.is_installed().await
    }

    pub(crate) fn forget_all(&self) {
        self.segments.clear();
        self.stills.clear();
    }

    pub(crate) async fn contents(&self, reel: &Reel) -> Result<Contents> {
        let read = async {
            let bytes = reel.bytes().await?;
            Ok(blocking(move || Contents::of(&bytes)).await)
        };
        self.contents.get_or_insert_async(&reel.key(), read).await
    }

    /// `viewer` tells one player from another.
    pub(crate) async fn segment(
        self: &Arc<Self>,
        reel: &Reel,
        track: Track,
        viewer: u64,
    ) -> Result<Bytes> {
        let contents = self.contents(reel).await?;
        let (pid, track) = match track {
            Track::Picture { can, is_low, burn, .. } => {
                let picture = contents.picture.as_ref().ok_or_else(|| lacks("picture"))?;
                let is_plain = picture.label(can).is_some() && !is_low && burn.is_none();
                (
                    is_plain.then_some(picture.pid),
                    Track::Picture { can: Default::default(), is_low, burn, is_mp4: false },
                )
            }
            Track::Sound(number) => {
                // Another language is better than none.
                let mut sounds = (0..).zip(&contents.sounds).filter(|(_, it)| !it.is_empty);
                let sound = sounds.clone().find(|(at, _)| *at == number).or(sounds.next());
                (
                    sound.filter(|(_, it)| it.is_plain).map(|(_, it)| it.pid),
                    Track::Sound(sound.map_or(u8::MAX, |(at, _)| at)),
                )
            }
            Track::Text(_) => (None, track),
        };
        if let Some(pid) = pid {
            return browser::alone(&reel.bytes().await?, pid)
                .map(Bytes::from)
                .ok_or_else(|| lacks("such track"));
        }
        let (this, key, reel) = (self.clone(), (reel.key(), track), reel.clone());
        let make = async move { this.convert(&reel, contents, track, viewer).await };
        made_once(&self.tasks, (&self.segments, key), make).await
    }

    async fn convert(
        &self,
        reel: &Reel,
        contents: Contents,
        track: Track,
        viewer: u64,
    ) -> Result<Bytes> {
        let made = match track {
            Track::Picture { is_low, burn, .. } => {
                self.seats.lock().take(viewer, reel.place(), self.conversions)?;
                let job = picture_job(reel, contents, burn).await?;
                job.finish_picture(&self.encoder.picture(&job, is_low).await?)
            }
            Track::Sound(number) if let Some(sound) = contents.sounds.get(usize::from(number)) => {
                let job = Job::sound(&reel.earlier(1).await, &reel.bytes().await?, sound.pid);
                let made = async {
                    job.as_ref()?.finish_sound(&self.encoder.sound(job.as_ref()?).await.ok()?)
                };
                // One segment of sound that does not decode must not stop the picture.
                match made.await {
                    None if !self.encoder.is_installed().await => return Err(Error::Unavailable(
                        "this sound needs ffmpeg, which the node does not have; install it there"
                            .into(),
                    )),
                    made => made.or_else(|| browser::silence(&contents.span)),
                }
            }
            Track::Sound(_) => browser::silence(&contents.span),
            Track::Text(number) => {
                let segments =
                    [reel.earlier(SUBTITLE_SEGMENTS).await, vec![reel.bytes().await?]].concat();
                Some(
                    blocking(move || {
                        browser::web_vtt(
                            &segments,
                            &contents,
                            contents.texts.get(usize::from(number)),
                        )
                        .into()
                    })
                    .await,
                )
            }
        };
        made.map(Bytes::from).ok_or_else(|| lacks("frames that decode"))
    }

    /// A JPEG of the picture so many whole seconds into a segment.
    pub(crate) async fn still(self: &Arc<Self>, reel: Reel, after_s: u64) -> Result<Bytes> {
        let (this, key) = (self.clone(), (reel.key(), after_s));
        let make = async move {
            let job = picture_job(&reel, this.contents(&reel).await?, None).await?;
            Ok(this.encoder.still(&job, after_s * SECOND).await?.into())
        };
        made_once(&self.tasks, (&self.stills, key), make).await
    }
}

async fn picture_job(reel: &Reel, contents: Contents, burn: Option<u8>) -> Result<Job> {
    let drawn = burn
        .and_then(|it| contents.texts.get(usize::from(it)))
        .filter(|it| it.kind == TextKind::Drawn)
        .map(|it| it.pid);
    let count = if drawn.is_some() {
        SUBTITLE_SEGMENTS
    } else {
        contents.picture.as_ref().is_some_and(|it| it.is_open).into()
    };
    let (earlier, bytes) = (reel.earlier(count).await, reel.bytes().await?);
    blocking(move || Job::picture(&earlier, &bytes, &contents, drawn))
        .await
        .ok_or_else(|| lacks("picture"))
}
