use anyhow::Result;
use hindcast_node::api;

use crate::{
    options::{Global, Stretch},
    output,
    session::{self, Session},
};

#[derive(clap::Args)]
#[command(mut_group("when", |it| it.required(false)))]
pub(crate) struct Args {
    /// Words that are on the screen together, or a phrase in quotes; AND, OR, NOT and brackets join them
    #[arg(required = true)]
    query: Vec<String>,
    /// Only this channel: a name, an id or a link; may be repeated [default: all]
    #[arg(long)]
    channel: Vec<String>,
    #[command(flatten)]
    stretch: Stretch,
    /// Show no more than the newest N [default: 200]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (query, stretch) = (args.query.join(" "), args.stretch.bounded_request()?);
    let request = api::Search { query, channels: args.channel, stretch, limit: args.limit };
    let first = request.channels.first().map_or("", |it| it);
    let (mut found, token) = Session::ask(global, first, async |client| {
        let found: api::Found = client.call(client.post(&["search"]).json(&request)).await?;
        Ok((found, client.viewing_token(true).await))
    })
    .await?;
    if let Some(token) = token {
        found
            .hits
            .iter_mut()
            .for_each(|it| it.link = it.link.replacen('#', &format!("?token={token}#"), 1));
    }
    // A viewer that was started for this command has ended, and its page with it.
    for hit in found.hits.iter_mut().filter(|_| session::running(global).is_err()) {
        let link =
            request.channels.iter().find(|it| it.contains(&hit.channel_id)).map_or(first, |it| it);
        hit.link = format!("hindcast watch {link} --at {}", hit.time_ms / 1000);
    }
    let line = |it: &api::Hit| {
        let source =
            if it.source == "subtitles" { String::new() } else { format!(" ({})", it.source) };
        format!("{}  {}{source}  {}\n  {}", output::time(it.time_ms), it.channel, it.text, it.link)
    };
    let text = Vec::from_iter(found.hits.iter().map(line)).join("\n");
    let is_misread = request.query.contains('*')
        || request.query.split(' ').any(|it| ["or", "not"].contains(&it));
    let nothing = if is_misread {
        "Nothing found. Whole words count, and AND, OR and NOT take capitals."
    } else {
        "Nothing found."
    };
    output::result(global, &found.hits, if text.is_empty() { nothing } else { &text });
    let more = format!(
        "these are only the newest {}; raise --limit, or search a stretch",
        found.hits.len()
    );
    output::warn(found.more.then_some(more).into_iter().chain(output::uncovered(&found.uncovered)));
    Ok(())
}
