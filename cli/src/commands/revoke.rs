use std::io::IsTerminal;

use anyhow::{Result, ensure};
use hindcast_node::{PeerId, api};
use reqwest::Method;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub(crate) struct Args {
    /// A channel, an item or a line-up that this node publishes [default: for a peer, all of them]
    subject: Option<String>,
    /// An invitation from `hindcast invite --list`, or a peer from `hindcast status`
    #[arg(value_name = "NAME|ID|PEER_ID")]
    whom: String,
    /// Do not ask, and go on even if the recorders that it shuts out have the only copies of some video
    #[arg(long)]
    force: bool,
}

fn is_confirmed() -> Result<bool> {
    output::note("Go on? [y/N]");
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    Ok(matches!(&*line.trim().to_lowercase(), "y" | "yes"))
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, mut request) = (session::running(global)?, api::Revocation::default());
    (request.subject, request.force, request.dry_run) =
        (args.subject.unwrap_or_default(), args.force, true);
    let whom = match args.whom.trim().parse::<PeerId>() {
        Ok(peer) => {
            request.peer_id = peer.to_string();
            format!("the peer {peer}, and its bookings")
        }
        Err(_) => {
            format!("the invitation `{}`", request.invitation.insert(args.whom).escape_debug())
        }
    };
    let send = async |request: &api::Revocation| {
        client.call::<api::Revocation>(client.stream(Method::POST, &["revoke"]).json(request)).await
    };
    let cost = send(&request).await?.recorders;
    if !cost.is_empty() {
        output::note(format_args!(
            "This shuts out these recorders, whose shares pass to the others:\n  {}",
            cost.join("\n  ")
        ));
        let asks = !args.force && !global.json && std::io::stdin().is_terminal();
        ensure!(!asks || is_confirmed()?, "nothing is revoked");
    }
    request.dry_run = false;
    let done = send(&request).await?;
    done.notices.iter().for_each(|notice| output::note(format_args!("Note: {notice}.")));
    let text = format!(
        "Revoked {whom}. Members that are running learn of it within seconds, and others when they are back."
    );
    output::result(global, &done, text);
    Ok(())
}
