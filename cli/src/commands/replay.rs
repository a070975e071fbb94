use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt};
use hindcast_node::{
    Multiaddr,
    api::{self, Happening, ReplayEvent},
};
use hindcast_proto::basics::{limits, units::Size};
use indicatif::ProgressBar;
use serde::Serialize;

use super::{subtitles, verify, watch};
use crate::{
    Exit,
    client::Client,
    options::{Global, Stretch},
    output,
    session::{Session, Signals},
    sink::{self, Sink},
};

const LINE_BYTES: usize = 4096;
const LINK_PERIOD: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    #[command(flatten)]
    stretch: Stretch,
    /// Write to a file, which stops at the live edge, or to -, which follows it. It is MPEG-TS unless the name ends in .mp4, .mov or .mkv, or for the subtitles alone in .vtt or .srt [default: play as `watch` does]
    #[arg(short, long, value_name = "FILE|-")]
    output: Option<PathBuf>,
    /// Save the video on this node that has lost its time to another source's, which `status` names
    #[arg(long, requires = "output")]
    set_aside: bool,
    /// Write the segments exactly as they were signed, and FILE.proof, which `hindcast verify` checks
    #[arg(long, requires = "output", conflicts_with = "set_aside")]
    proof: bool,
    /// The subtitles to write to a .vtt or .srt, such as de [default: the first]
    #[arg(long, value_name = "CODE", requires = "output")]
    language: Option<String>,
    /// With no node running: a member to find the channel through; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_parser = crate::settings::peer)]
    peer: Vec<Multiaddr>,
}

#[derive(Serialize)]
struct Span {
    start_ms: u64,
    end_ms: u64,
}

#[derive(Default, Serialize)]
struct Summary {
    start_ms: Option<u64>,
    end_ms: Option<u64>,
    bytes: u64,
    off_air: Vec<Span>,
    missing: Vec<Span>,
    erased: Vec<Span>,
    #[serde(skip)]
    proof: Vec<u8>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let is_stdout = args.output.as_deref().is_some_and(|path| path == "-");
    if is_stdout && (global.json || std::io::stdout().is_terminal()) {
        bail!(Exit::Usage(
            "-o - writes video to standard output; pipe it to a player, and leave out --json"
                .into()
        ));
    }
    let mut request = args.stretch.request()?;
    request.follow = is_stdout && args.stretch.to.is_none();
    (request.early, request.set_aside) = (is_stdout, args.set_aside);
    let Some(path) = &args.output else {
        let Args { channel, stretch, peer, .. } = args;
        let args = watch::Args { channel, start: stretch.start, udp: None, player: None, peer };
        return watch::play(global, &args, &request).await;
    };

    if args.proof && (is_stdout || sink::is_remuxed(path) || subtitles::is_srt(path).is_some()) {
        bail!(Exit::Usage(
            "a proof is of the bytes that were signed, so write to a FILE.ts".into()
        ));
    }
    match subtitles::is_srt(path) {
        Some(srt) => {
            let request = api::Transcript { stretch: request, language: args.language, srt };
            return subtitles::save(global, &args.channel, &request, path).await;
        }
        None if args.language.is_some() => {
            bail!(Exit::Usage("--language is for a FILE.vtt or a FILE.srt".into()))
        }
        None => request.proof = args.proof,
    }
    let (mut signals, mut summary, mut sink) = (Signals::catch()?, Summary::default(), None);
    let session = Session::viewer(global, &args.channel, &args.peer).await?;
    let finished = session
        .run(&mut signals, async |client| {
            copy(client, &args.channel, (path, &mut sink), &request, &mut summary).await
        })
        .await?;
    // What has come is kept, unless the user also interrupts the making of its container.
    let is_kept = match sink.filter(|_| !is_stdout) {
        Some(sink) => tokio::select! {
            made = sink.finish() => made.map(|()| true)?,
            () = signals.next() => false,
        },
        None => finished.is_some(),
    };

    let written = summary
        .start_ms
        .zip(summary.end_ms.filter(|_| is_kept))
        .map(|(start_ms, end_ms)| output::stretch(start_ms, end_ms));
    let mut proof = String::new();
    if args.proof && written.is_some() {
        output::write(&verify::proof_of(path), &summary.proof)?;
        proof = format!(" Its proof is {}.", verify::proof_of(path).display());
    }
    match &written {
        _ if is_stdout => {}
        Some(written) => {
            let size =
                path.metadata().ok().filter(|it| it.is_file()).map_or(summary.bytes, |it| it.len());
            output::result(
                global,
                &summary,
                format_args!("Wrote {written} to {}: {}.{proof}", path.display(), Size(size)),
            );
        }
        _ if global.json => output::result(global, &summary, ""),
        _ => {}
    }
    if !summary.missing.is_empty() {
        let stretches: Vec<String> =
            summary.missing.iter().map(|it| output::stretch(it.start_ms, it.end_ms)).collect();
        bail!(Exit::InPart(format!(
            "no peer could supply the recorded video from {}; `hindcast slices` shows who holds what",
            stretches.join(", ")
        )));
    }
    match (finished, written) {
        (None, _) if !is_stdout => bail!("interrupted before the end"),
        (Some(()), None) if request.set_aside => bail!(
            "this node has set nothing of that stretch aside; `hindcast status` warns on those that have"
        ),
        (Some(()), None) if !summary.erased.is_empty() => bail!("all of that stretch was erased"),
        (Some(()), None) => {
            bail!("nothing was recorded in that stretch; `hindcast slices` shows what was")
        }
        _ => Ok(()),
    }
}

async fn copy(
    client: &Client,
    channel: &str,
    (path, sink): (&Path, &mut Option<Sink>),
    request: &api::Replay,
    summary: &mut Summary,
) -> Result<()> {
    let response = client.download(&["channels", channel, "replay"], request).await?;
    let (mut body, mut rest) = (response.bytes_stream(), Bytes::new());
    let (mut bar, mut origin_ms, mut video) = (ProgressBar::hidden(), 0, Vec::new());
    let mut is_missing = false;
    let mut slow = std::pin::pin!(slow_link(client, channel).fuse());
    loop {
        let event = {
            let mut line = std::pin::pin!(next(&mut body, &mut rest, &mut video));
            loop {
                tokio::select! {
                    event = &mut line => break event,
                    slow = &mut slow => bar.suspend(|| {
                        output::note(format_args!("warning: this may take longer than the video plays: {slow}"))
                    }),
                }
            }
        };
        let event = event.context("the node stopped in the middle of the replay")?;
        let ReplayEvent { start_ms, end_ms, .. } = event;
        let was_missing = std::mem::replace(&mut is_missing, event.event == Happening::Missing);
        match event.event {
            Happening::Start if path != "-" => {
                (bar, origin_ms) = (
                    output::bar("Replaying", end_ms.saturating_sub(start_ms), "{msg}, {eta} left"),
                    start_ms,
                );
            }
            Happening::Video => {
                // Opened only now, so that a replay that fails leaves an existing file alone.
                let sink = match &mut *sink {
                    Some(sink) => sink,
                    None => sink.insert(Sink::file(path).await?),
                };
                summary.start_ms.get_or_insert(start_ms);
                (summary.end_ms, summary.bytes) =
                    (Some(end_ms), summary.bytes + event.bytes as u64);
                if !sink.write(&video).await? {
                    break;
                }
                bar.set_position(end_ms.saturating_sub(origin_ms));
                bar.set_message(Size(summary.bytes).to_string());
            }
            Happening::OffAir => {
                bar.suspend(|| {
                    output::note(format_args!(
                        "The source was off air from {}.",
                        output::stretch(start_ms, end_ms)
                    ))
                });
                summary.off_air.push(Span { start_ms, end_ms });
            }
            Happening::Missing => match summary.missing.last_mut().filter(|_| was_missing) {
                Some(stretch) => stretch.end_ms = end_ms,
                None => {
                    bar.suspend(|| {
                        output::note(format_args!(
                            "warning: the video at {} is out of reach; going on",
                            output::time(start_ms)
                        ))
                    });
                    summary.missing.push(Span { start_ms, end_ms });
                }
            },
            Happening::Proof => summary.proof.extend(video.iter().flatten()),
            Happening::Erased | Happening::Expired => {
                let is_erased = event.event == Happening::Erased;
                let (how, stretch) = (
                    if is_erased { "was erased" } else { "has left the window" },
                    output::stretch(start_ms, end_ms),
                );
                bar.suspend(|| output::note(format_args!("The video from {stretch} {how}.")));
                summary.erased.extend(is_erased.then_some(Span { start_ms, end_ms }));
            }
            Happening::Waiting => output::note(format_args!(
                "The source has been off air since {}. Waiting for it.",
                output::time(start_ms)
            )),
            Happening::End => break,
            _ => {}
        }
    }
    bar.finish_and_clear();
    match sink.take() {
        Some(sink) => sink.finish().await,
        None => Ok(()),
    }
}

/// Returns once the node finds its link to be slower than the channel.
async fn slow_link(client: &Client, channel: &str) -> api::SlowLink {
    loop {
        tokio::time::sleep(LINK_PERIOD).await;
        let described = client.get::<api::Channel>(&["channels", channel]).await;
        if let Some(slow) = described.ok().and_then(|it| it.slow_link) {
            return slow;
        }
    }
}

/// Reads one line of a replay, and its video into `video`, in the chunks in which that came.
async fn next(
    body: &mut (impl Stream<Item = reqwest::Result<Bytes>> + Unpin),
    rest: &mut Bytes,
    video: &mut Vec<Bytes>,
) -> Result<ReplayEvent> {
    let mut take = async |count: &dyn Fn(&Bytes) -> usize| {
        while rest.is_empty() {
            *rest = body.next().await.context("the stream ended early")??;
        }
        anyhow::Ok(rest.split_to(count(rest).min(rest.len())))
    };
    let mut line = Vec::new();
    while !line.ends_with(b"\n") && line.len() < LINE_BYTES {
        let end = |it: &Bytes| it.iter().position(|it| *it == b'\n').map_or(it.len(), |at| at + 1);
        line.extend(take(&end).await?);
    }
    let event: ReplayEvent = serde_json::from_slice(&line).context("a line makes no sense")?;
    let mut left = event.bytes.min(limits::SEGMENT_BYTES as usize);
    video.clear();
    while left > 0 {
        let chunk = take(&move |_| left).await?;
        left -= chunk.len();
        video.push(chunk);
    }
    Ok(event)
}
