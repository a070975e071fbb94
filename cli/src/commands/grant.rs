use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use hindcast_node::{PeerId, api};
use hindcast_proto::{basics::units::Length, records::access::GrantFile};

use crate::{
    options::{Global, read_text},
    output, session, settings,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A channel, an item or a line-up that this node publishes: its name, title, id or link
    subject: String,
    /// What `hindcast id` prints on the peer's machine
    #[arg(value_parser = settings::peer_id)]
    peer_id: PeerId,
    /// The peer may also record the channel, or seed the item
    #[arg(long)]
    record: bool,
    /// How long the grant lasts [default: 365d]
    #[arg(long = "for", value_name = "LENGTH")]
    length: Option<Length>,
    /// The file to write, or - for standard output. It is of use to that peer alone
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, path, mut request) =
        (session::running(global)?, &args.output, api::NewGrant::default());
    (request.subject, request.peer_id) = (args.subject, args.peer_id.to_string());
    (request.record, request.for_ms) = (args.record, args.length.map(|length| length.0));
    let is_taken = path.metadata().is_ok_and(|it| it.is_file() && it.len() > 0)
        && !read_text(path, "grant").is_ok_and(|old| old.parse::<GrantFile>().is_ok());
    if is_taken && path != "-" {
        bail!(
            "{} holds something other than a grant; choose another file, or delete it",
            path.display()
        );
    }
    let grant: api::Grant = client.call(client.post(&["grant"]).json(&request)).await?;

    if path == "-" {
        output::result(global, &grant, &grant.grant);
        return Ok(());
    }
    std::fs::write(path, format!("{}\n", grant.grant))
        .with_context(|| format!("cannot write {}", path.display()))?;
    let text = format!(
        "{} may {} `{}` until {}.\nSend it {}, to add to its next command as --grant FILE.",
        grant.peer_id,
        if grant.record { "watch and record" } else { "watch" },
        grant.name,
        output::time(grant.expires_ms),
        path.display()
    );
    output::result(global, &grant, text);
    Ok(())
}
