use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::Length;
use reqwest::Method;

use crate::{
    options::{self, Global},
    output, session,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    /// On a source: take the guide from this XMLTV file or URL, and keep it fresh
    #[arg(long, value_name = "FILE|URL")]
    from: Option<String>,
    /// The channel in the XMLTV, by id or display name [default: its only one, or the channel's name]
    #[arg(long, requires = "from")]
    id: Option<String>,
    /// Follow a public server to a private address
    #[arg(long, requires = "from")]
    allow_local: bool,
    /// On a source: take the guide away
    #[arg(long, conflicts_with = "from")]
    remove: bool,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, path) = (session::running(global)?, ["channels", &args.channel, "guide"]);
    let guide: api::Guide = match &args.from {
        Some(from) => {
            let mut listings = api::Listings::default();
            (listings.source, listings.id) = (options::source(from)?, args.id.clone());
            listings.allow_local = args.allow_local;
            // The node's own deadlines bound a download, which can take minutes.
            client.call(client.stream(Method::POST, &path).json(&listings)).await?
        }
        None if args.remove => client.call(client.stream(Method::DELETE, &path)).await?,
        None => client.get(&path).await?,
    };
    output::warn(&guide.notices);
    let line = |it: &api::Programme| {
        format!(
            "{}  {:>6}  {}\n",
            output::time(it.start_ms),
            Length(it.end_ms.saturating_sub(it.start_ms)),
            it.title
        )
    };
    let text = match (guide.programmes.first(), guide.programmes.last()) {
        (Some(first), Some(last)) if args.from.is_some() => format!(
            "The guide has {} programmes, from {}.",
            guide.programmes.len(),
            output::stretch(first.start_ms, last.end_ms)
        ),
        (Some(_), _) => guide.programmes.iter().map(line).collect(),
        _ if args.remove => "The guide is removed.".into(),
        _ => "The channel has no guide. On its source, attach XMLTV with `hindcast guide NAME --from FILE`.".into(),
    };
    output::result(global, &guide, text);
    Ok(())
}
