use std::time::Duration;

use anyhow::Result;
use hindcast_node::api;
use indicatif::ProgressBar;
use reqwest::Method;

use super::Publisher;
use crate::{
    options::{Global, Stretch},
    session,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    #[command(flatten)]
    stretch: Stretch,
    #[command(flatten)]
    publisher: Publisher,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, spinner) = (session::running(global)?, ProgressBar::new_spinner());
    let keep = client
        .stream(Method::POST, &["channels", &args.channel, "keep"])
        .query(&args.stretch.request()?);
    spinner.set_message("Copying the stretch. One that ends in the future is followed until then.");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let item = client.call::<api::Item>(keep.json(&args.publisher.request())).await;
    spinner.finish_and_clear();
    super::announce(global, &client, &item?).await
}
