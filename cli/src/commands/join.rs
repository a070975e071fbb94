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
    /// A hindcast:// link, or the name or id of a channel that a peer has
    channel: String,
    /// Join as a viewer, which stores no share
    #[arg(long)]
    no_record: bool,
    #[command(flatten, next_help_heading = "Options of the node that starts if none is running")]
    node: NodeOptions,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let mut request = api::Join::default();
    (request.channel, request.no_record) = (args.channel, args.no_record);
    let mut signals = Signals::catch()?;
    let join = async |client: &Client| {
        let channel: api::Channel = client.call(client.post(&["join"]).json(&request)).await?;
        let role = if request.no_record { "a viewer" } else { "a recorder" };
        let (recorded, directions) =
            (output::recorded(&channel), output::directions(&channel, client).await);
        output::result(
            global,
            &channel,
            format_args!(
                "Joined `{}` as {role}. Recorded: {recorded}.\n{directions}",
                channel.name
            ),
        );
        Ok(())
    };
    Session::foreground(global, &args.node).await?.run_and_stay(&mut signals, join).await
}
