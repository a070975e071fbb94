use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::link::Scope;
use reqwest::Method;

use crate::{
    client::Client,
    options::Global,
    output,
    session::{Session, Signals},
    settings::NodeOptions,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A hindcast:// link, or the name or id of a channel that this node has been given one for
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
        let role = if request.no_record { "a viewer" } else { "a recorder" };
        if Scope::of(&request.channel) == Some(Scope::All) {
            let call = client.call(client.stream(Method::POST, &["join", "all"]).json(&request));
            let all: api::Publisher = output::waiting("Joining all that it has", call).await?;
            output::warn(&all.notices);
            let text = format!(
                "Joined all that the publisher has as {role}: channels {}, line-ups {}, items {}.\nWhat it adds later is joined too.",
                all.channels, all.lineups, all.items
            );
            output::result(global, &all, text);
            return Ok(());
        } else if Scope::of(&request.channel) == Some(Scope::Lineup) {
            let call = client.call(client.stream(Method::POST, &["join", "lineup"]).json(&request));
            let lineup: api::Lineup = output::waiting("Joining its channels", call).await?;
            if let Some(why) = lineup.notices.first().filter(|_| lineup.channels.is_empty()) {
                anyhow::bail!("{why}");
            }
            output::warn(&lineup.notices);
            let text = format!(
                "Joined the line-up `{}` as {role}.\n{}",
                lineup.name,
                super::lineup::overview(&lineup.channels)
            );
            output::result(global, &lineup, text);
            return Ok(());
        }
        let channel: api::Channel = client.call(client.post(&["join"]).json(&request)).await?;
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
