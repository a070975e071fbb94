use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::Size;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link, or the name of a feed. On a source it goes for every recorder
    channel: String,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    let request = client.stream(reqwest::Method::POST, &["channels", &args.channel, "prune"]);
    let pruned: api::Pruned = output::waiting("Deleting", client.call(request)).await?;
    let mut lines = vec![match pruned.pruned_bytes {
        0 if pruned.set_aside_bytes == 0 => {
            format!("Nothing of `{}` was set aside on this node.", pruned.name)
        }
        bytes => format!("Deleted {} of `{}` on this node.", Size(bytes), pruned.name),
    }];
    lines.extend((pruned.set_aside_bytes > 0).then(|| {
        format!(
            "Another {} stays until a source has moved it to its right time.",
            Size(pruned.set_aside_bytes)
        )
    }));
    lines.extend(
        pruned.everywhere.then(|| "The other nodes delete what they have set aside too.".into()),
    );
    output::result(global, &pruned, lines.join("\n"));
    Ok(())
}
