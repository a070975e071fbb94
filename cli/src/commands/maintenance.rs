use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, spell};

use crate::{options::Global, output, session};

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Args {
    /// For how long from now the node may be away, such as 30m; at most 7d
    #[arg(long = "for", value_name = "LENGTH")]
    length: Option<Length>,
    /// End the maintenance now
    #[arg(long)]
    end: bool,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, mut request) = (session::running(global)?, api::Absence::default());
    (request.for_ms, request.end) = (args.length.map(|it| it.0), args.end);
    let post = client.post(&["maintenance"]).json(&request);
    let done: api::Maintenance = client.call(post).await?;
    output::warn(&done.notices);
    let text = match done.until_ms {
        Some(until_ms) => format!(
            "Until {}, the other recorders wait for this node and do not copy its slices. It can be stopped now.",
            spell(until_ms, &jiff::tz::TimeZone::system())
        ),
        None => "This node is not in maintenance.".into(),
    };
    output::result(global, &done, text);
    Ok(())
}
