use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::link::{self, Link};

use crate::{
    log,
    options::{Global, NodeOptions},
    output,
    session::{Session, Signals},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    node: NodeOptions,
    /// A channel to record, as a link, an id or a name; may be repeated
    #[arg(long, value_name = "CHANNEL", value_parser = channel)]
    join: Vec<String>,
}

fn channel(text: &str) -> Result<String, link::ParseError> {
    if Link::is_meant(text) {
        text.parse::<Link>()?;
    }
    Ok(text.into())
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    log::start(global, "info")?;
    let (mut signals, mut config) = (Signals::catch()?, args.node.config(global.data()?));
    config.join = args.join;
    let session = Session::start(config, None).await?;
    let greet = async |client: &crate::client::Client| {
        let status: api::Status = client.get(&["status"]).await?;
        output::result(global, &status, super::status::identity(&status));
        Ok(())
    };
    session.run_and_stay(&mut signals, greet).await
}
