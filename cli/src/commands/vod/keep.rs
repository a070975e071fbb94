use anyhow::Result;
use hindcast_node::api;
use reqwest::Method;

use super::Publisher;
use crate::{
    options::{Global, Stretch},
    output, session,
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
    let (described, client) = (args.publisher.describing.read(None)?, session::running(global)?);
    let mut request = args.publisher.request(&described.description);
    request.description = Some(described.description.clone());
    let keep = client
        .stream(Method::POST, &["channels", &args.channel, "keep"])
        .query(&args.stretch.request()?);
    let message = "Copying the stretch. One that ends in the future is followed until then.";
    let item: api::Item = output::waiting(message, client.call(keep.json(&request))).await?;
    super::announce(global, &client, &described.attach(&client, item).await?).await
}
