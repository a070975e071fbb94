//! Gives ffmpeg the bytes of a download, and never its URL.

use std::time::Duration;

use hindcast_proto::media::remux::{Layout, move_index};
use tokio::{io::AsyncWriteExt, time::Instant};

use super::{LIVE_OUTPUT, Plan, Remuxer, probe};
use crate::ingest::source::{
    Input, Read,
    download::{Download, RESUMING},
};

/// Left to itself, ffmpeg would follow a playlist to any file or address that it names.
const OPTIONS: [&str; 4] = ["-protocol_whitelist", "pipe", "-analyzeduration", "1000000"];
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
    let mut format: &[&str] = &[];
    for round in 1..=ROUNDS {
        let may_restart = round < ROUNDS && (round > 1 || head.starts_with(PROGRAMME_STREAM));
        if !remux(std::mem::take(&mut head), format, may_restart, download, input).await? {
            break;
        }
        format = &["-f", "mpeg"];
        input.mark(Read::Reconnected).await;
    }
    Ok(())
}

/// Returns whether it has stopped for a track that has been added, which only a new ffmpeg takes.
async fn remux(
    mut head: Vec<u8>,
    format: &[&str],
    may_restart: bool,
    download: &mut Download<'_>,
    input: &Input,
) -> Result<bool, String> {
    let (mut plan, mut options) = (Err(String::new()), [&OPTIONS, format].concat());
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
        let facts = probe(&options, "pipe:0".as_ref(), &head).await;
        let facts = facts.map_err(|error| format!("it is not MPEG-TS; {error}"))?;
        plan = Plan::of(&facts, !download.has_length()).map_err(|error| error.to_string());
        if plan.is_ok() {
            break;
        }
    }
    let plan = plan.map_err(|why| format!("it is not MPEG-TS; {why}"))?;
    options.extend(plan.reading.split_whitespace());
    let output: Vec<&str> =
        plan.options.iter().map(String::as_str).chain(LIVE_OUTPUT.split(' ')).collect();
    let started = Remuxer::start(&options, "pipe:0".as_ref(), &output, str::to_owned).await;
    let mut remuxer = started.map_err(|error| error.to_string())?;
    (remuxer.plan, remuxer.stall) = (plan, remuxer.stall + RESUMING);

    let mut stdin = remuxer.child.process.stdin.take().expect("it is piped");
    let said = remuxer.said.clone();
    let write = async move {
        let mut next = Some(bytes::Bytes::from(head));
        while let Some(bytes) = next
            && stdin.write_all(&bytes).await.is_ok()
        {
            if may_restart && said.lock().has_new_track {
                return Ok(true);
            }
            next = download.next().await?;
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
