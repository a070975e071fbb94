use anyhow::Result;
use hindcast_node::api;

use super::erase::{describe, obedience};
use crate::{
    options::{Global, Stretch},
    output, session,
};

#[derive(clap::Args)]
#[command(mut_group("when", |it| it.required(false)))]
pub(crate) struct Args {
    /// A name, an id or a link
    #[arg(required_unless_present_any = ["list", "release"], requires_all = ["when", "reason"])]
    channel: Option<String>,
    #[command(flatten)]
    stretch: Stretch,
    /// Why it is held; every member can read that
    #[arg(long, value_name = "TEXT", requires = "channel")]
    reason: Option<String>,
    /// List the holds that stand
    #[arg(long, conflicts_with_all = ["channel", "release"])]
    list: bool,
    /// With those that were released
    #[arg(long, requires = "list")]
    all: bool,
    /// End a hold; what the window has passed is then deleted
    #[arg(long, value_name = "ID", conflicts_with = "channel")]
    release: Option<String>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    let (request, words) = match (&args.channel, &args.release) {
        (Some(channel), _) => {
            let (stretch, reason) =
                (args.stretch.bounded_request()?, args.reason.unwrap_or_default());
            (
                client.post(&["channels", channel, "hold"]).json(&api::NewOrder {
                    stretch,
                    reason,
                    dry_run: false,
                }),
                "Held",
            )
        }
        (_, Some(id)) => (client.post(&["holds", id, "release"]), "Released"),
        _ => {
            let mut all: Vec<api::Order> = client.get(&["holds"]).await?;
            all.retain(|it| args.all || it.released_ms.is_none());
            let text = all.iter().map(describe).collect::<String>();
            output::result(
                global,
                &all,
                if all.is_empty() { "No holds." } else { text.trim_end() },
            );
            return Ok(());
        }
    };
    let it: api::Order = client.call(request).await?;
    let end = it
        .released_ms
        .is_none()
        .then(|| format!("\n`hindcast hold --release {}` ends that.", it.id));
    let stretch = output::stretch(it.start_ms, it.end_ms);
    output::result(
        global,
        &it,
        format!(
            "{words} `{}` from {stretch}. {}{}",
            it.channel,
            obedience(&it),
            end.unwrap_or_default()
        ),
    );
    Ok(())
}
