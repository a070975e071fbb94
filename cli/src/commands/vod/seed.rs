use anyhow::Result;
use hindcast_node::api;

use crate::{
    client::Client,
    options::Global,
    output,
    session::{Session, Signals},
    settings::NodeOptions,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A title, an id or a link
    item: String,
    /// Keep all of it, and not only this node's share among the seeders
    #[arg(long)]
    whole: bool,
    #[command(flatten, next_help_heading = "Options of the node that starts if none is running")]
    node: NodeOptions,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (mut signals, mut want) = (Signals::catch()?, api::Want::default());
    want.share = !args.whole;
    let seed = async |client: &Client| {
        let item: api::Item =
            client.call(client.post(&["items", &args.item, "want"]).json(&want)).await?;
        let text = format!(
            "Seeding \"{}\". `hindcast vod show` tells how much of it is here.\n{}",
            item.title,
            output::links(&item.link, item.watch_link.as_deref(), "seed")
        );
        output::result(global, &item, text);
        Ok(())
    };
    Session::foreground(global, &args.node).await?.run_and_stay(&mut signals, seed).await
}
