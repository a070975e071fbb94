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
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, request) = (session::running(global)?, args.channel.request(Path::new(""))?);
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
