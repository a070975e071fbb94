//! HTTP and HTTPS as a feed. What comes decides whether it is MPEG-TS, HLS or a job for ffmpeg.

use bytes::Bytes;
use hindcast_proto::media;
use reqwest::{StatusCode, header};

use super::{
    Ending, Input, Outcome,
    ffmpeg::{self, start_ffmpeg},
    hls::{self, PLAYLIST_BYTES, Position},
    location::Location,
};
use crate::base::downloader::{self, Downloader};

/// Enough to tell MPEG-TS that starts in mid-packet from anything else.
const SNIFFED_BYTES: usize = 4096;

/// What lasts from one connection to the next.
#[derive(Default)]
pub(super) struct Progress {
    /// The bytes of a file that have been passed on.
    file_bytes: u64,
    playlist: Position,
}

pub(super) async fn read(location: &Location, progress: &mut Progress, input: &Input) -> Outcome {
    let downloader = Downloader::new(location.url())?;
    let range = (progress.file_bytes > 0).then_some(progress.file_bytes..u64::MAX);
    let mut response = downloader.get(location.url().clone(), range).await?;
    let is_resumed = response.status() == StatusCode::PARTIAL_CONTENT;
    let is_file = response.content_length().is_some();
    let can_resume = is_resumed
        || is_file && response.headers().get(header::ACCEPT_RANGES).is_some_and(|it| it == "bytes");
    let ending = if is_file { Ending::Finished } else { Ending::Interrupted };

    let mut head = Vec::new();
    while head.len() < SNIFFED_BYTES
        && let Some(chunk) = downloader::chunk(&mut response).await?
    {
        head.extend(chunk);
    }
    if hls::is_playlist(&head) {
        let url = response.url().clone();
        let text = downloader::rest(response, head, PLAYLIST_BYTES).await?;
        return hls::read(&downloader, location, url, &text, &mut progress.playlist, input).await;
    }
    if head.is_empty() {
        return Err("the server sent nothing".into());
    }
    if !is_resumed && !media::is_transport_stream(&head) {
        drop(response);
        let converted = async { ffmpeg::copy(start_ffmpeg(location)?, input).await };
        return converted.await.map(|()| ending).map_err(|why| format!("it is not MPEG-TS; {why}"));
    }

    progress.file_bytes *= u64::from(is_resumed);
    let mut next = Some(Bytes::from(head));
    while let Some(bytes) = next {
        progress.file_bytes += bytes.len() as u64 * u64::from(can_resume);
        input.send(bytes).await;
        next = downloader::chunk(&mut response).await?;
    }
    Ok(ending)
}

impl Progress {
    /// Whether the next connection goes on at the byte where the last one stopped.
    pub(super) fn is_seamless(&self) -> bool {
        self.file_bytes > 0
    }
}
