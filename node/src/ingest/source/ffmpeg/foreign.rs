//! Protocols that are left to ffmpeg.

use tokio::io::AsyncWriteExt;

use super::Remuxer;
use crate::{
    base::reach::Reach,
    ffmpeg::{self, Plan},
    ingest::source::{Ending, Input, Location, Outcome, tunnel::Tunnel},
};

/// The protocols that only ffmpeg reads.
pub(crate) const SCHEMES: [&str; 6] = ["rtmpe", "rtmpt", "tcp", "rist", "mmsh", "mmst"];
/// ffmpeg follows a server's redirects and playlists to any address.
pub(crate) const UNCONFINED: &str = "only ffmpeg reads it, which could be led to a private address, \
    so a public list may name it only with --allow-local";
/// How ffmpeg's names for pictures begin, of those that these protocols carry and MPEG-TS does not.
const PICTURES: [&str; 11] =
    ["av1", "flash", "flv", "h261", "h263", "mjpeg", "msmpeg", "rawvideo", "theora", "vp", "wmv"];

/// What is known of a source from earlier connections. None is opened just to look.
#[derive(Default)]
pub(crate) struct Foreign {
    /// The codecs that have to be converted.
    picture: Option<String>,
    sound: Option<String>,
}

impl Foreign {
    pub(crate) async fn read(&mut self, location: &Location, input: &Input) -> Outcome {
        if location.reach == Reach::Public {
            return Err(UNCONFINED.into());
        }
        let (_tunnel, url) = Tunnel::to(location).await?;
        let (is_rtsp, secrets) = (url.scheme() == "rtsp", location.clone());
        let list = ffmpeg::foreign_list(&location.spell(&url), is_rtsp);
        let plan = Plan::unseen(is_rtsp, self.picture.as_deref(), self.sound.as_deref());
        let started =
            Remuxer::start(&ffmpeg::Input::list(), plan, move |line| secrets.redact(line)).await;
        let mut remuxer = started.map_err(|error| error.to_string())?;
        if let Some(mut stdin) = remuxer.child.process.stdin.take() {
            stdin
                .write_all(list.as_bytes())
                .await
                .map_err(|error| format!("ffmpeg does not listen: {error}"))?;
        }
        while let Some(bytes) = remuxer.read().await.map_err(|error| error.to_string())? {
            if self.learn(&remuxer) {
                break;
            }
            input.warn(remuxer.warnings());
            input.send(bytes).await;
        }
        Ok(Ending::Interrupted)
    }

    /// Returns whether more has to be converted than is.
    fn learn(&mut self, remuxer: &Remuxer) -> bool {
        let mut is_news = false;
        for codec in std::mem::take(&mut remuxer.said.lock().unplaced) {
            let is_picture = PICTURES.iter().any(|it| codec.starts_with(it));
            is_news |= if is_picture { &mut self.picture } else { &mut self.sound }
                .replace(codec)
                .is_none();
        }
        is_news
    }
}
