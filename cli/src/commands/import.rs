use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use futures::TryStreamExt;
use hindcast_node::api;
use hindcast_proto::media::{Cutter, Problem, TICKS_PER_MS};
use reqwest::{Body, Method};
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;

use crate::{
    Exit,
    options::{ChannelOptions, Global, Start},
    output, session,
};

const READ_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    channel: ChannelOptions,
    /// An MPEG-TS file, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    start: Start,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let mut request = args.channel.request()?;
    (request.at_ms, request.ago_ms) = args.start.fields();
    if request.at_ms.or(request.ago_ms).is_none() {
        bail!(Exit::Usage("an import needs a time to start at, which `start` is not".into()));
    }
    let (client, path) = (session::running(global)?, &args.file);
    let unreadable = || format!("cannot read {}", path.display());
    let (reader, size): (Box<dyn AsyncRead + Send + Unpin>, u64) = if path == "-" {
        (Box::new(tokio::io::stdin()), 0)
    } else {
        let file = tokio::fs::File::open(path).await.with_context(unreadable)?;
        let metadata = file.metadata().await.with_context(unreadable)?;
        if metadata.is_file() || metadata.is_dir() {
            let (duration_ms, longest_ms) = measure(path, metadata.len(), request.program)?;
            request.duration_ms = Some(duration_ms);
            request.longest_ms = request.longest_ms.max(Some(longest_ms));
        }
        (Box::new(file), metadata.len())
    };

    let bar = output::bar("Importing", size, output::BYTES);
    let progress = bar.clone();
    let body = ReaderStream::with_capacity(reader, READ_BYTES)
        .inspect_ok(move |bytes| progress.inc(bytes.len() as u64));
    let mut upload = client.stream(Method::POST, &["import"]).body(Body::wrap_stream(body));
    if let Some(key) = request.key.take() {
        upload = upload.header("hindcast-key", key);
    }
    let channel = client.call::<api::Channel>(upload.query(&request)).await;
    bar.finish_and_clear();
    let channel = channel?;
    let (recorded, directions) =
        (output::recorded(&channel), output::directions(&channel, &client.endpoint.url));
    output::result(
        global,
        &channel,
        format_args!("Imported. `{}` has video from {recorded}.\n{directions}", channel.name),
    );
    Ok(())
}

/// The length of a file and of its longest segment. Knowing them first lets the node refuse a
/// file that does not fit before it stores any of it.
fn measure(path: &Path, size: u64, programme: Option<u16>) -> Result<(u64, u64)> {
    let unreadable = || format!("cannot read {}", path.display());
    let bar = output::bar("Checking", size, output::BYTES);
    let mut file = bar.wrap_read(std::fs::File::open(path).with_context(unreadable)?);
    let (mut cutter, mut buffer, mut durations) =
        (Cutter::new(programme), vec![0; READ_BYTES], Vec::new());
    cutter.set_target(hindcast_proto::limits::TARGET_S);
    loop {
        let count = file.read(&mut buffer).with_context(unreadable)?;
        let segments = if count == 0 { cutter.flush() } else { cutter.push(&buffer[..count]) };
        durations.extend(segments.iter().map(|segment| segment.ticks));
        if count == 0 {
            break;
        }
    }
    let Some(longest) = durations.iter().max() else {
        bail!(
            "{} cannot be recorded: {}",
            path.display(),
            cutter.health().problem.unwrap_or(Problem::NoCutPoint)
        );
    };
    Ok((durations.iter().sum::<u64>() / TICKS_PER_MS, longest / TICKS_PER_MS))
}
