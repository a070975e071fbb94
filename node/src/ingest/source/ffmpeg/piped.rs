//! Gives ffmpeg the bytes of a download, and never its URL.

use std::time::Duration;

use bytes::Bytes;
use hindcast_proto::media::{
    OggLinks,
    remux::{Layout, move_index},
};
use tokio::{io::AsyncWriteExt, time::Instant};

use super::Remuxer;
use crate::{
    ffmpeg::{self, Plan},
    ingest::source::{
        Input, Read,
        download::{Download, RESUMING},
    },
};

/// The tracks are looked for in this much time or this many bytes, and then in four times as much.
const FIRST_LOOK: (Duration, usize) = (Duration::from_secs(1), 1 << 20);
const LOOKS: u32 = 3;
/// MPEG-PS names its tracks nowhere, and can be read from any place. ffmpeg starts so often for them.
const PROGRAMME_STREAM: &[u8] = b"\0\0\x01\xba";
const ROUNDS: u32 = 4;
/// The index of an MP4, which has to be read whole.
const INDEX_BYTES: usize = 128 << 20;

/// `head` is what has been read of the download.
pub(crate) async fn pipe(
    mut head: Vec<u8>,
    download: &mut Download<'_>,
    input: &Input,
) -> Result<(), String> {
    if let (Layout::IndexLast(frames), true) = (Layout::of(&head), download.has_length()) {
        let mut tail = Vec::new();
        download.seek(frames.end).await?;
        while tail.len() <= INDEX_BYTES
            && let Some(bytes) = download.next().await?
        {
            tail.extend_from_slice(&bytes);
        }
        head.truncate(frames.start as usize);
        head.extend(
            move_index(&tail).ok_or(
                "its index is missing, or cannot be moved; download it and publish the file",
            )?,
        );
        download.seek(frames.start).await?;
    }
    let is_programme_stream = head.starts_with(PROGRAMME_STREAM);
    let links = OggLinks::is_start(&head).then(OggLinks::default);
    let mut supply = Supply { download, head: Some(head), links, is_link_over: false };
    for round in 1.. {
        let (source, may_restart) = (
            ffmpeg::Input::pipe(is_programme_stream && round > 1),
            is_programme_stream && round < ROUNDS,
        );
        if !remux(&source, may_restart, &mut supply, input).await?
            && !std::mem::take(&mut supply.is_link_over)
        {
            break;
        }
        supply.head = Some(Vec::new());
        input.mark(Read::Reconnected).await;
    }
    Ok(())
}

/// A download that ends at each link, if it is chained Ogg.
struct Supply<'a, 'b> {
    download: &'a mut Download<'b>,
    /// What comes before the download's next bytes.
    head: Option<Vec<u8>>,
    links: Option<OggLinks>,
    is_link_over: bool,
}

impl Supply<'_, '_> {
    async fn next(&mut self) -> Result<Option<Bytes>, String> {
        let bytes = match self.head.take() {
            _ if self.is_link_over => None,
            Some(head) => Some(head.into()),
            None => self.download.next().await?,
        };
        let Some((links, bytes)) = self.links.as_mut().zip(bytes.as_ref()) else {
            return Ok(bytes);
        };
        let pages;
        (pages, self.is_link_over) = links.push(bytes);
        Ok(Some(pages.into()))
    }
}

/// Returns whether it has stopped for a track that has been added, which only a new ffmpeg takes.
async fn remux(
    source: &ffmpeg::Input,
    may_restart: bool,
    supply: &mut Supply<'_, '_>,
    input: &Input,
) -> Result<bool, String> {
    let (mut plan, mut head) =
        (Err(String::new()), Vec::from(supply.next().await?.unwrap_or_default()));
    for look in 0..LOOKS {
        let (deadline, size) = (
            Instant::now() + FIRST_LOOK.0 * 4_u32.pow(look),
            head.len() + (FIRST_LOOK.1 << (3 * look)),
        );
        while Instant::now() < deadline
            && head.len() < size
            && let Some(bytes) = supply.next().await?
        {
            head.extend_from_slice(&bytes);
        }
        let facts = source.probe(&head).await;
        let facts = facts.map_err(|error| format!("it is not MPEG-TS; {error}"))?;
        plan = Plan::of(&facts, !supply.download.has_length()).map_err(|error| error.to_string());
        if plan.is_ok() {
            break;
        }
    }
    let plan = plan.map_err(|why| format!("it is not MPEG-TS; {why}"))?;
    let mut remuxer =
        Remuxer::start(source, plan, str::to_owned).await.map_err(|error| error.to_string())?;
    remuxer.stall += RESUMING;

    let mut stdin = remuxer.child.process.stdin.take().expect("it is piped");
    let said = remuxer.said.clone();
    let write = async move {
        let mut next = Some(Bytes::from(head));
        while let Some(bytes) = next
            && stdin.write_all(&bytes).await.is_ok()
        {
            if may_restart && said.lock().has_new_track {
                return Ok(true);
            }
            next = supply.next().await?;
        }
        Ok(false)
    };
    // When the download breaks, ffmpeg still finishes what it has.
    let read = async move {
        while let Some(bytes) = remuxer.read().await.map_err(|error| error.to_string())? {
            input.warn(remuxer.warnings());
            input.send(bytes).await;
        }
        Ok(())
    };
    let (written, read): (Result<bool, String>, Result<(), String>) = tokio::join!(write, read);
    written.and_then(|has_stopped| read.map(|()| has_stopped))
}
