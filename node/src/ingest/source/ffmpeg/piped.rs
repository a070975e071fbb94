//! Gives ffmpeg the bytes of a download, and never its URL.

use std::time::Duration;

use hindcast_proto::media::remux::{Layout, move_index};
use tokio::{io::AsyncWriteExt, time::Instant};

use super::{LIVE_OUTPUT, Plan, Remuxer, probe};
use crate::ingest::source::{
    Input,
    download::{Download, RESUMING},
};

/// Left to itself, ffmpeg would follow a playlist to any file or address that it names.
const OPTIONS: [&str; 4] = ["-protocol_whitelist", "pipe", "-analyzeduration", "1000000"];
/// The tracks are looked for in this much time or this many bytes, and then in four times as much.
const FIRST_LOOK: (Duration, usize) = (Duration::from_secs(1), 1 << 20);
const LOOKS: u32 = 3;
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
    let mut plan = Err(String::new());
    for look in 0..LOOKS {
        let (deadline, size) = (
            Instant::now() + FIRST_LOOK.0 * 4_u32.pow(look),
            head.len() + (FIRST_LOOK.1 << (3 * look)),
        );
        while Instant::now() < deadline
            && head.len() < size
            && let Some(bytes) = download.next().await?
        {
            head.extend_from_slice(&bytes);
        }
        let facts = probe(&OPTIONS, "pipe:0".as_ref(), &head).await;
        let facts = facts.map_err(|error| format!("it is not MPEG-TS; {error}"))?;
        plan = Plan::of(&facts, !download.has_length()).map_err(|error| error.to_string());
        if plan.is_ok() {
            break;
        }
    }
    let plan = plan.map_err(|why| format!("it is not MPEG-TS; {why}"))?;
    let options: Vec<&str> = OPTIONS.into_iter().chain(plan.reading.split_whitespace()).collect();
    let output: Vec<&str> =
        plan.options.iter().map(String::as_str).chain(LIVE_OUTPUT.split(' ')).collect();
    let started = Remuxer::start(&options, "pipe:0".as_ref(), &output, str::to_owned).await;
    let mut remuxer = started.map_err(|error| error.to_string())?;
    (remuxer.plan, remuxer.stall) = (plan, remuxer.stall + RESUMING);

    let mut stdin = remuxer.child.process.stdin.take().expect("it is piped");
    let write = async move {
        let mut next = Some(bytes::Bytes::from(head));
        while let Some(bytes) = next
            && stdin.write_all(&bytes).await.is_ok()
        {
            next = download.next().await?;
        }
        Ok(())
    };
    // When the download breaks, ffmpeg still finishes what it has.
    let read = async move {
        while let Some(bytes) = remuxer.read().await.map_err(|error| error.to_string())? {
            input.warn(remuxer.warnings());
            input.send(bytes).await;
        }
        Ok(())
    };
    let (written, read): (Result<(), String>, _) = tokio::join!(write, read);
    written.and(read)
}
