use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use futures::{StreamExt, TryStreamExt, stream};
use hindcast_node::{VideoFile, api};
use hindcast_proto::media::{Cutter, TICKS_PER_MS};
use reqwest::{Body, Method};
use tokio_util::io::ReaderStream;

use crate::{
    Exit,
    options::{ChannelOptions, Global, Start},
    output, session,
};

const READ_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("when").args(["ago", "at"]).required(true)))]
pub(crate) struct Args {
    #[command(flatten)]
    channel: ChannelOptions,
    /// A video file, or - for MPEG-TS on standard input. Other containers need ffmpeg
    file: PathBuf,
    #[command(flatten)]
    start: Start,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let mut request = args.channel.request(Path::new(""))?;
    (request.at_ms, request.ago_ms) = args.start.fields();
    if request.at_ms.or(request.ago_ms).is_none() {
        bail!(Exit::Usage("an import needs a time to start at, which `start` is not".into()));
    }
    let (client, path) = (session::running(global)?, &args.file);
    let mut size = 0;
    let body = if path == "-" {
        ReaderStream::with_capacity(tokio::io::stdin(), READ_BYTES).err_into().boxed()
    } else {
        if let Some(metadata) = path.metadata().ok().filter(|it| it.is_file() || it.is_dir()) {
            let measured = measure(path, metadata.len(), request.program).await?;
            request.duration_ms = Some(measured.duration_ms);
            request.longest_ms = request.longest_ms.max(Some(measured.longest_ms));
            size = measured.bytes;
        }
        let read = async |mut file: VideoFile| anyhow::Ok(file.read().await?.map(|it| (it, file)));
        stream::try_unfold(VideoFile::open(path).await?, read).boxed()
    };

    let bar = output::bar("Importing", size, output::BYTES);
    let progress = bar.clone();
    let body = body.inspect_ok(move |bytes| progress.inc(bytes.len() as u64));
    let mut upload = client.stream(Method::POST, &["import"]).body(Body::wrap_stream(body));
    if let Some(key) = request.key.take() {
        upload = upload.header("hindcast-key", key);
    }
    let channel = client.call::<api::Channel>(upload.query(&request)).await;
    bar.finish_and_clear();
    let channel = channel?;
    output::warn(&channel.notices);
    let (recorded, directions) =
        (output::recorded(&channel), output::directions(&channel, &client).await);
    output::result(
        global,
        &channel,
        format_args!("Imported. `{}` has video from {recorded}.\n{directions}", channel.name),
    );
    Ok(())
}

struct Measured {
    bytes: u64,
    duration_ms: u64,
    /// Of its longest segment.
    longest_ms: u64,
}

/// Measuring a file first lets the node refuse one that does not fit before it stores any of it.
async fn measure(path: &Path, size: u64, programme: Option<u16>) -> Result<Measured> {
    let mut file = VideoFile::open(path).await?;
    if let Some(duration_ms) = file.encoded_ms() {
        output::warn(file.warning());
        return Ok(Measured { bytes: 0, duration_ms, longest_ms: 0 });
    }
    let bar = output::bar("Checking", size, output::BYTES);
    let (mut cutter, mut durations) = (Cutter::measuring(programme), Vec::new());
    cutter.set_target(hindcast_proto::basics::limits::TARGET_S);
    while let Some(bytes) = file.read().await? {
        bar.inc(bytes.len() as u64);
        durations.extend(cutter.push(&bytes).iter().map(|segment| segment.ticks));
    }
    durations.extend(cutter.flush().iter().map(|segment| segment.ticks));
    let bytes = bar.position();
    drop(bar);
    let longest = durations.iter().max().ok_or_else(|| file.refusal(&cutter))?;
    output::warn(file.warning());
    let duration_ms = durations.iter().sum::<u64>() / TICKS_PER_MS;
    Ok(Measured { bytes, duration_ms, longest_ms: longest / TICKS_PER_MS })
}
