use std::{io::IsTerminal, path::PathBuf};

use anyhow::{Context, Result, ensure};
use hindcast_node::api;
use hindcast_proto::basics::units::Size;
use reqwest::Method;

use super::{Choice, rtp::Broadcast};
use crate::{
    Exit,
    client::Client,
    options::Global,
    output,
    session::{Session, Signals},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    format: Format,
    /// The file to write, or -
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// For --torrent: a node's URL, with ?token=… if it needs one; may be repeated [default: this node]
    #[arg(long, value_name = "URL", conflicts_with_all = ["tva", "mpeg7", "did", "sdp", "ppsp", "file"])]
    web_seed: Vec<String>,
    /// For --sdp: where `vod watch --rtp` will send to
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5004")]
    rtp: String,
    /// For --sdp: how many layers it will send [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..), conflicts_with_all = ["tva", "mpeg7", "did", "torrent", "ppsp", "file"])]
    layers: Option<u8>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Format {
    /// A torrent with a file for each layer, and nodes as web seeds
    #[arg(long)]
    torrent: bool,
    /// Its metadata as TV-Anytime
    #[arg(long)]
    tva: bool,
    /// Its metadata as MPEG-7
    #[arg(long)]
    mpeg7: bool,
    /// Its MPEG-21 Digital Item Declaration
    #[arg(long)]
    did: bool,
    /// The SDP file for `vod watch --rtp`
    #[arg(long)]
    sdp: bool,
    /// Its PPSP manifest
    #[arg(long)]
    ppsp: bool,
    /// The attached file of this name
    #[arg(long, value_name = "NAME")]
    file: Option<String>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (&Format { torrent, tva, mpeg7, did, ppsp, .. }, is_stdout) =
        (&args.format, args.output == *"-");
    ensure!(
        !(is_stdout && (global.json || torrent && std::io::stdout().is_terminal())),
        Exit::Usage(
            "-o - writes to standard output; leave out --json, and pipe a torrent somewhere".into()
        )
    );
    let (mut signals, session) =
        (Signals::catch()?, Session::viewer(global, &args.choice.item, &args.choice.peer).await?);
    let is_seeded = !(torrent && session.is_own() && args.web_seed.is_empty());
    let export = async |client: &Client| {
        ensure!(
            is_seeded,
            "no node is running to be the torrent's web seed; start one, or name one with --web-seed"
        );
        let item: api::Item = client.get(&["items", &args.choice.item]).await?;
        let get = async |kind: &str, name: &str| {
            let request = client
                .stream(Method::GET, &["items", &item.id, kind, name])
                .query(&[("web_seeds", args.web_seed.join(" "))]);
            anyhow::Ok(
                output::waiting("Reading the item.", client.send(request)).await?.bytes().await?,
            )
        };
        let formats =
            [(torrent, "torrent"), (tva, "tva"), (mpeg7, "mpeg7"), (did, "did"), (ppsp, "ppsp")];
        let bytes = match (formats.iter().find(|it| it.0), &args.format.file) {
            (Some((_, format)), _) => get("export", format).await?,
            (_, Some(name)) => get("files", name).await?,
            _ => Broadcast::open(
                client,
                &item,
                args.layers.map_or(usize::MAX, usize::from),
                &args.rtp,
            )
            .await?
            .sdp
            .into(),
        };
        output::write(&args.output, &bytes)?;
        if !is_stdout {
            let text = format!("Wrote {}: {}.", args.output.display(), Size(bytes.len() as u64));
            output::result(
                global,
                &serde_json::json!({ "id": item.id, "bytes": bytes.len() }),
                text,
            );
        }
        Ok(())
    };
    session.run(&mut signals, export).await?.context("interrupted; nothing is written")
}
