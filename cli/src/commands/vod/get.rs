use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use hindcast_node::api;
use hindcast_proto::basics::units::Size;
use reqwest::Method;

use super::{BYTE_STREAMS, Choice, Viewer};
use crate::{
    Exit,
    client::Client,
    options::Global,
    output,
    session::{Session, Signals},
    sink::Sink,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    choice: Choice,
    /// The file to write, or -. Its name chooses the container: .mp4, .mkv, .ts (not for VP9), or .264 for H.264/SVC
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    viewer: Viewer,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let is_stdout = args.output == *"-";
    if is_stdout && (global.json || std::io::stdout().is_terminal()) {
        bail!(Exit::Usage(
            "-o - writes video to standard output; pipe it somewhere, and leave out --json".into()
        ));
    }
    let (mut signals, session) =
        (Signals::catch()?, Session::viewer(global, &args.choice.item, &args.choice.peer).await?);
    let get = async |client: &Client| {
        let (item, layers) = args.viewer.open(client, &args.choice.item).await?;
        if is_stdout {
            return download(client, &item, layers, &args.output).await;
        }
        // The file takes its place only once it is whole.
        let (path, cannot) = (std::path::absolute(&args.output)?, || {
            format!("cannot write {}", args.output.display())
        });
        anyhow::ensure!(
            path.parent().is_some_and(Path::is_dir),
            "{}: there is no such folder",
            cannot()
        );
        let folder = output::draft_folder(&path).with_context(cannot)?;
        let is_special = path.metadata().is_ok_and(|it| !it.is_file());
        let draft = if is_special {
            path.clone()
        } else {
            folder.path().join(path.file_name().with_context(cannot)?)
        };
        download(client, &item, layers, &draft).await?;
        if !is_special {
            std::fs::rename(draft, &path).with_context(cannot)?;
        }
        let bytes = path.metadata()?.len();
        let text = format!(
            "Wrote {layers} of {} layers to {}: {}.",
            item.layers.len(),
            args.output.display(),
            Size(bytes)
        );
        output::result(
            global,
            &serde_json::json!({ "id": item.id, "layers": layers, "bytes": bytes }),
            text,
        );
        Ok(())
    };
    session.run(&mut signals, get).await?.context("interrupted before the end")
}

async fn download(client: &Client, item: &api::Item, layers: usize, path: &Path) -> Result<()> {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let (is_raw, is_mp4) =
        (BYTE_STREAMS.contains(&&*extension), item.format.as_deref() == Some("vp9"));
    let request = client
        .stream(Method::GET, &["items", &item.id, "file"])
        .query(&[("layers", layers)])
        .query(&[("raw", is_raw)]);
    let mut response = client.send(request).await?;
    if is_mp4 && (is_raw || extension == "ts") {
        output::note("warning: the item is VP9, so the file is an MP4 whatever its name");
    } else if is_raw && item.format.as_deref() != Some("svc") {
        output::note(
            "warning: the item is not H.264/SVC, so the file is MPEG-TS whatever its name",
        );
    }
    if ["mp3", "m4a", "aac"].contains(&&*extension) {
        output::note(
            "warning: the file keeps the item's container whatever its name; a node serves sound alone at /vod/ID/audio.mp3 or audio.aac",
        );
    }
    let mut sink = if is_mp4 && extension == "mp4" {
        Sink::plain(path).await?
    } else {
        Sink::file(path).await?
    };
    let bar = output::bar(
        "Downloading",
        item.layers[..layers].iter().map(|layer| layer.bytes).sum(),
        output::BYTES,
    );
    loop {
        match response.chunk().await {
            Ok(Some(bytes)) if sink.write(std::slice::from_ref(&bytes)).await? => {
                bar.inc(bytes.len() as u64)
            }
            Ok(_) => return sink.finish().await,
            Err(_) => {
                super::outcome(client, item).await?;
                bail!("the download broke off: the node stopped, or the item was removed from it");
            }
        }
    }
}
