//! Video on demand, a file for each subcommand.

mod add;
#[cfg(feature = "vp9")]
mod encode;
mod get;
mod keep;
mod list;
mod seed;
mod watch;

use anyhow::Result;
use hindcast_node::{Multiaddr, api};
use hindcast_proto::{
    item::Limits,
    units::{Length, Rate, Size},
};
use reqwest::Method;

use crate::{
    client::Client,
    options::{self, Global},
    output, session,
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
    List,
    /// Show an item's layers, and which parts of them are here
    Show(Choice),
    /// Delete an item from this node; other nodes keep theirs
    Remove {
        /// A title, an id or a link
        item: String,
    },
}

/// An item, and how to find it.
#[derive(clap::Args)]
pub(crate) struct Choice {
    /// A title, an id or a link
    item: String,
    /// With no node running: a peer to find the item through; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_parser = options::peer)]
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
    /// Do not have the node keep the item and fetch the rest of it
    #[arg(long)]
    no_seed: bool,
}

/// What a publisher chooses.
#[derive(clap::Args)]
struct Publisher {
    /// The item's title [default: the file's name, or the channel's and the time]
    #[arg(long, value_name = "T")]
    title: Option<String>,
    /// How many seeders hold each part of it [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Make watching and seeding take a grant from `hindcast grant`
    #[arg(long)]
    closed: bool,
}

impl Command {
    pub(crate) async fn run(self, global: &Global) -> Result<()> {
        match self {
            Self::Add(args) => add::run(global, args).await,
            Self::Keep(args) => keep::run(global, args).await,
            Self::Watch(args) => watch::run(global, args).await,
            Self::Get(args) => get::run(global, args).await,
            Self::Seed(args) => seed::run(global, args).await,
            Self::List => list::run(global).await,
            Self::Show(choice) => list::show(global, choice).await,
            Self::Remove { item } => {
                let client = session::running(global)?;
                let item: api::Item =
                    client.call(client.stream(Method::DELETE, &["items", &item])).await?;
                let text = format!(
                    "Removed \"{}\" from this node, which frees {}.",
                    item.title,
                    Size(item.stored_bytes)
                );
                output::result(global, &item, text);
                Ok(())
            }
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
        let item: api::Item = match self.no_seed {
            true => client.get(&["items", text]).await?,
            false => client.call(client.post(&["items", text, "want"]).json(&want)).await?,
        };
        let layers =
            want.limits.allow_of(item.layers.iter().map(|layer| (layer.height, layer.bit_rate)));
        Ok((item, layers))
    }
}

impl Publisher {
    fn request(&self) -> api::NewItem {
        let mut request = api::NewItem::default();
        (request.title, request.replicas, request.closed) =
            (self.title.clone(), self.replicas, self.closed);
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
    let next = match item.closed {
        true => "It is closed. `hindcast grant` lets a peer watch, or with --record also seed.",
        false => {
            "On other machines, run `hindcast vod watch LINK`, or `hindcast vod seed LINK` to keep a share."
        }
    };
    let format = match item.format.as_deref() {
        Some("vp9") => "encoded as VP9",
        Some("svc") => "split as H.264/SVC",
        _ => "kept as it was sent",
    };
    let text = format!(
        "Published \"{}\": {}, {}, {format}.\n{}  Watch: {}/{query}#item={}\n  Link:  {}\n{hint}{next}",
        item.title,
        Length(item.duration_ms),
        Size(item.stored_bytes),
        list::ladder(item),
        client.endpoint.url,
        item.id,
        item.link
    );
    output::result(global, item, text);
    Ok(())
}
