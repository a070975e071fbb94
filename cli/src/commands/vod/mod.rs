//! Video on demand, a file for each subcommand.

mod add;
mod describe;
mod edit;
mod end;
mod export;
mod get;
mod keep;
mod list;
mod rtp;
mod seed;
mod watch;

use std::path::PathBuf;

use anyhow::{Context, Result};
use hindcast_node::{Multiaddr, api};
use hindcast_proto::{
    basics::units::{Length, Rate, Size},
    formats::dia::Constraints,
    vod::item::Limits,
};

use crate::{
    client::Client,
    options::{self, Global},
    output,
};

/// The extensions of an H.264/SVC byte stream.
const BYTE_STREAMS: [&str; 3] = ["264", "h264", "svc"];

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Publish a video file as an item in layers
    Add(add::Args),
    /// Turn a stretch of a channel into an item that outlives the window
    Keep(keep::Args),
    /// Play an item in the best quality that the link carries
    Watch(watch::Args),
    /// Download an item's lowest layers as one file
    Get(get::Args),
    /// Keep a share of an item for others
    Seed(seed::Args),
    /// List the items of this node and its peers
    List(list::Search),
    /// Show an item's layers, and which parts of them are here
    Show(Choice),
    /// Change the metadata, the files or the window of an item that was published here
    Edit(edit::Args),
    /// Write an item as a torrent, as metadata, or for RTP or PPSP
    Export(export::Args),
    /// Delete an item from this node; on its publisher, from every node
    Remove(end::Remove),
    /// Have every node take a new video in place of an item that was published here
    Replace(end::Replace),
}

/// An item, and how to find it.
#[derive(clap::Args)]
pub(crate) struct Choice {
    /// A title, an id or a link
    item: String,
    /// With no node running: a peer to find the item through; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_parser = crate::settings::peer)]
    peer: Vec<Multiaddr>,
}

/// What a viewer wants of an item.
#[derive(clap::Args)]
struct Viewer {
    /// No more than this many layers
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    layers: Option<u8>,
    /// No layer whose picture is higher than this
    #[arg(long, value_name = "PIXELS")]
    max_height: Option<u16>,
    /// No layer that takes the bit rate above this, such as 1500kbit
    #[arg(long, value_name = "RATE")]
    max_rate: Option<Rate>,
    /// Keep within the display, the decoder and the network of this MPEG-21 Usage Environment Description
    #[arg(long, value_name = "FILE")]
    ued: Option<PathBuf>,
    /// Keep within this MPEG-21 Universal Constraints Description
    #[arg(long, value_name = "FILE")]
    ucd: Option<PathBuf>,
    /// Do not have the node keep the item and fetch the rest of it
    #[arg(long)]
    no_seed: bool,
}

/// What a publisher chooses.
#[derive(clap::Args)]
struct Publisher {
    /// How many seeders hold each part of it [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    #[command(flatten)]
    audience: crate::options::Audience,
    #[command(flatten)]
    describing: describe::Describing,
}

impl Command {
    pub(crate) async fn run(self, global: &Global) -> Result<()> {
        match self {
            Self::Add(args) => add::run(global, args).await,
            Self::Keep(args) => keep::run(global, args).await,
            Self::Watch(args) => watch::run(global, args).await,
            Self::Get(args) => get::run(global, args).await,
            Self::Seed(args) => seed::run(global, args).await,
            Self::List(search) => list::run(global, search).await,
            Self::Show(choice) => list::show(global, choice).await,
            Self::Edit(args) => edit::run(global, args).await,
            Self::Export(args) => export::run(global, args).await,
            Self::Remove(args) => end::remove(global, args).await,
            Self::Replace(args) => end::replace(global, args).await,
        }
    }
}

impl Viewer {
    /// Opens an item, has the node keep it unless told not to, and says how many layers fit.
    async fn open(&self, client: &Client, text: &str) -> Result<(api::Item, usize)> {
        let mut want = api::Want::default();
        let Limits { layers, max_height, max_rate, .. } = &mut want.limits;
        (*layers, *max_height, *max_rate) =
            (self.layers.map(usize::from), self.max_height, self.max_rate.map(|it| it.0));
        if self.ued.is_some() || self.ucd.is_some() {
            let (constraints, item) =
                (self.constraints()?, client.get::<api::Item>(&["items", text]).await?);
            let fitting = item
                .layers
                .iter()
                .take_while(|it| constraints.allow(it.width, it.height, it.bit_rate))
                .count();
            if fitting == 0 {
                output::note("warning: even the base layer is over the limits; taking that alone");
            }
            *layers = Some(layers.unwrap_or(usize::MAX).min(fitting.max(1)));
        }
        let item: api::Item = match self.no_seed {
            true => client.get(&["items", text]).await?,
            false => client.call(client.post(&["items", text, "want"]).json(&want)).await?,
        };
        let layers =
            want.limits.allow_of(item.layers.iter().map(|layer| (layer.height, layer.bit_rate)));
        Ok((item, layers))
    }

    fn constraints(&self) -> Result<Constraints> {
        let mut constraints = Constraints::default();
        let steps = [
            (&self.ued, Constraints::add_environment as fn(&mut _, &_) -> _),
            (&self.ucd, Constraints::add_constraints),
        ];
        for (path, add) in steps.into_iter().filter_map(|(path, add)| path.as_ref().zip(Some(add)))
        {
            let bytes = options::read_bytes(path, "description", options::TEXT_FILE_BYTES)?;
            add(&mut constraints, &bytes[..])
                .with_context(|| format!("cannot take limits from {}", path.display()))?;
        }
        for terms in &constraints.ignored {
            output::note(format_args!(
                "warning: the constraint `{terms}` is not on width, height or bit rate, and is left out"
            ));
        }
        Ok(constraints)
    }
}

impl Publisher {
    fn request(&self, description: &api::Description) -> api::NewItem {
        let mut request = api::NewItem::default();
        (request.title, request.replicas, request.public) = (
            Some(description.metadata.title.clone()).filter(|it| !it.is_empty()),
            self.replicas,
            self.audience.public,
        );
        request
    }
}

/// The item as it is now, or why some of it could not be given out.
async fn outcome(client: &Client, item: &api::Item) -> Result<api::Item> {
    let item: api::Item = client.get(&["items", &item.id]).await?;
    item.interruption.clone().map_or(Ok(item), |why| Err(anyhow::anyhow!(why)))
}

async fn announce(global: &Global, client: &Client, item: &api::Item) -> Result<()> {
    let (query, hint) = output::token_hint(client, item.closed).await;
    let next = format!(
        "{}. On other machines, run `hindcast vod watch LINK`, or `hindcast vod seed LINK` to keep a share.",
        output::audience(item.closed)
    );
    let format = match item.format.as_deref() {
        Some("vp9") => "encoded as VP9",
        Some("svc") => "split as H.264/SVC",
        _ => "kept as it was sent",
    };
    let text = format!(
        "Published \"{}\": {}, {}, {format}.\n{}{}  Watch: {}/{query}#item={}\n{}{hint}{next}",
        item.title,
        Length(item.duration_ms),
        Size(item.stored_bytes),
        list::ladder(item),
        item.unavailable.as_ref().map(|why| format!("  Note:  {why}\n")).unwrap_or_default(),
        client.endpoint.url,
        item.id,
        output::links(&item.link, item.watch_link.as_deref(), "seed")
    );
    output::result(global, item, text);
    Ok(())
}
