use anyhow::Result;
use hindcast_node::api;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The channel's name
    name: String,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    let channel: api::Channel =
        client.call(client.post(&["channels", &args.name, "unpublish"])).await?;
    let text = format!(
        "Stopped the feed of `{}`. Kept until it expires: {}.",
        channel.name,
        output::recorded(&channel)
    );
    output::result(global, &channel, text);
    Ok(())
}
