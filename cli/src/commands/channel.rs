use std::path::Path;

use anyhow::Result;
use hindcast_node::api;

use crate::{
    options::{ChannelOptions, Global},
    output, session,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    channel: ChannelOptions,
    /// Erase all its video and its recordings on every node, for good, and free its name
    #[arg(long)]
    delete: bool,
    /// Why it is deleted
    #[arg(long, value_name = "TEXT", requires = "delete")]
    reason: Option<String>,
    /// Do not ask first
    #[arg(long, requires = "delete")]
    yes: bool,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, request) = (session::running(global)?, args.channel.request(Path::new(""))?);
    if args.delete {
        let order = api::NewOrder {
            reason: args.reason.unwrap_or("the channel was deleted".into()),
            ..Default::default()
        };
        return super::erase::order(global, &client, (&request.name, "delete"), order, args.yes)
            .await;
    }
    let channel: api::Channel = client.call(client.post(&["channel"]).json(&request)).await?;
    output::warn(&channel.notices);
    let text = format!(
        "{}\n{}",
        super::channels::summary(&channel),
        output::directions(&channel, &client).await
    );
    output::result(global, &channel, text);
    Ok(())
}
