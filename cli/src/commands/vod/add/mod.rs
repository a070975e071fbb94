#[cfg(feature = "vp9")]
mod encode;

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use hindcast_node::api::{self, Upload};
use hindcast_proto::vod::item::{Card, svc};
use indicatif::ProgressBar;
use reqwest::{Body, Method};
use tokio::sync::mpsc;

use super::{BYTE_STREAMS, Publisher};
use crate::{
    Exit,
    client::Client,
    options::Global,
    output,
    session::{self, Signals},
};

const READ_BYTES: u64 = 4 << 20;
/// No NAL unit is this large.
const NAL_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Any video that ffmpeg reads, which is encoded anew; or an H.264/SVC byte stream, which is split
    pub file: PathBuf,
    /// The sizes and bit rates of the layers
    #[arg(long, value_enum, default_value_t)]
    pub ladder: Ladder,
    /// For H.264/SVC: its frames a second [default: its own, or 25]
    #[arg(long, value_name = "N")]
    frame_rate: Option<f64>,
    #[command(flatten)]
    pub(super) publisher: Publisher,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Ladder {
    /// Follows the source's size, shape and frame rate, up to 1080p
    #[default]
    Auto,
    /// 512 and 1024 kbit/s at 320x240, 1536 and 3072 kbit/s at 640x480
    Classic,
}

/// The way to the node, for a thread that makes units.
pub(super) struct Outbox(mpsc::Sender<Bytes>);

impl Outbox {
    pub(super) fn unit(&self, ticks: u32, parts: Vec<Bytes>) -> Result<()> {
        self.line(&Upload::Unit {
            ticks,
            sizes: parts.iter().map(|part| part.len() as u32).collect(),
        })?;
        parts.into_iter().try_for_each(|part| Ok(self.0.blocking_send(part)?))
    }

    pub(super) fn line(&self, line: &Upload) -> Result<()> {
        Ok(self.0.blocking_send(format!("{}\n", serde_json::to_string(line)?).into())?)
    }
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (described, client) = (args.publisher.describing.read(None)?, session::running(global)?);
    let item = upload(&client, args, described.description.clone()).await?;
    super::announce(global, &client, &described.attach(&client, item).await?).await
}

pub(super) async fn upload(
    client: &Client,
    args: Args,
    description: api::Description,
) -> Result<api::Item> {
    if args.frame_rate.is_some_and(|rate| !(1.0..=240.0).contains(&rate)) {
        bail!(Exit::Usage("--frame-rate must be from 1 to 240".into()));
    }
    let mut request = args.publisher.request(&description);
    let title = request
        .title
        .get_or_insert_with(|| args.file.file_stem().unwrap_or_default().to_string_lossy().into());
    Card::check(title, request.replicas.unwrap_or(1))
        .map_err(|error| Exit::Usage(error.to_string()))?;
    let mut signals = Signals::catch()?;

    let (sender, mut body) = mpsc::channel(16);
    let made = tokio::task::spawn_blocking(move || {
        let (outbox, mut description) = (Outbox(sender), description);
        // A node from before the catalogue takes an upload that says nothing but the title.
        description.metadata.title.clear();
        if description != api::Description::default() {
            outbox.line(&Upload::Describe(description.into()))?;
        }
        make(&args, &outbox)
    });
    let body = futures::stream::poll_fn(move |context| {
        body.poll_recv(context).map(|it| it.map(anyhow::Ok))
    });
    let upload =
        client.stream(Method::POST, &["items"]).query(&request).body(Body::wrap_stream(body));
    let item = tokio::select! {
        item = client.call::<api::Item>(upload) => item,
        () = signals.next() => bail!("interrupted; nothing is published"),
    };
    // Whichever side failed first made the other fail too.
    match made.await? {
        Err(error) if !error.is::<mpsc::error::SendError<Bytes>>() => Err(error),
        _ => item,
    }
}

fn make(args: &Args, outbox: &Outbox) -> Result<()> {
    let (path, mut head) = (&args.file, Vec::new());
    let read = File::open(path)
        .and_then(|file| (&file).take(READ_BYTES).read_to_end(&mut head).map(|_| file));
    let file = read.with_context(|| format!("cannot read {}", path.display()))?;
    // One that is named as a byte stream may have lost its start, and is still not encoded anew.
    let is_named = path.extension().is_some_and(|it| BYTE_STREAMS.iter().any(|name| it == *name));
    let start = head.windows(3).position(|bytes| bytes == [0, 0, 1]).filter(|_| is_named);
    if !svc::is_svc(&head[start.unwrap_or(0)..]) {
        if args.frame_rate.is_some() {
            bail!(Exit::Usage(
                "--frame-rate is for H.264/SVC; other video keeps its own times".into()
            ));
        }
        return encode(args, outbox);
    }
    if args.ladder != Ladder::Auto {
        bail!(Exit::Usage("H.264/SVC keeps its own layers; leave out --ladder".into()));
    }
    let bar = output::bar("Splitting", file.metadata()?.len(), output::BYTES);
    let frame_ticks = args.frame_rate.map(|rate| (90_000.0 / rate).round() as u64);
    split(file, head, frame_ticks, outbox, &bar).with_context(|| unusable(path))
}

pub(super) fn unusable(path: &Path) -> String {
    format!("{} cannot be published", path.display())
}

fn split(
    file: File,
    mut unread: Vec<u8>,
    frame_ticks: Option<u64>,
    outbox: &Outbox,
    bar: &ProgressBar,
) -> Result<()> {
    let mut splitter = svc::Splitter::new(frame_ticks);
    loop {
        let is_over = (&file).take(READ_BYTES).read_to_end(&mut unread)? == 0;
        let last_start = || unread.windows(3).rposition(|bytes| bytes == [0, 0, 1]).unwrap_or(0);
        let whole = if is_over { unread.len() } else { last_start() };
        for nal in svc::nal_units(&unread[..whole]) {
            splitter
                .push(nal)?
                .into_iter()
                .try_for_each(|(ticks, parts)| outbox.unit(ticks, parts))?;
        }
        unread.drain(..whole);
        bar.inc(whole as u64);
        anyhow::ensure!(unread.len() < NAL_BYTES, "it stops being H.264 part of the way through");
        if is_over {
            let ((ticks, parts), format, pictures) = splitter.finish()?;
            return outbox
                .unit(ticks, parts)
                .and_then(|()| outbox.line(&Upload::End { format, pictures }));
        }
    }
}

#[cfg(feature = "vp9")]
use encode::encode;

#[cfg(not(feature = "vp9"))]
fn encode(_: &Args, _: &Outbox) -> Result<()> {
    bail!(
        "this build has no VP9 encoder; install libvpx-dev and pkg-config, and build with `--features vp9`"
    )
}
