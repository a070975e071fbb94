use anyhow::{Result, bail};
use hindcast_node::api;
use hindcast_proto::basics::{limits::TIME_MS, text::some_of};

use crate::{
    Exit,
    client::Client,
    options::{Global, Stretch},
    output, session,
};

#[derive(clap::Args)]
#[command(mut_group("when", |it| it.required(false)))]
pub(crate) struct Args {
    /// A name, an id or a link
    #[arg(required_unless_present = "list", requires_all = ["when", "reason"])]
    channel: Option<String>,
    #[command(flatten)]
    stretch: Stretch,
    /// Why it is erased; every member can read that, and so can whoever gets a proof
    #[arg(long, value_name = "TEXT", requires = "channel")]
    reason: Option<String>,
    /// Do not ask first
    #[arg(long, requires = "channel")]
    yes: bool,
    /// List the erasures, and which nodes have confirmed each
    #[arg(long, conflicts_with = "channel")]
    list: bool,
}

fn subject(it: &api::Order) -> String {
    match (it.start_ms, it.end_ms) {
        (0, TIME_MS) => format!("all of `{}`", it.channel),
        (0, end_ms) => format!("`{}` up to {}", it.channel, output::time(end_ms)),
        (start_ms, end_ms) => {
            format!("`{}` from {}", it.channel, output::stretch(start_ms, end_ms))
        }
    }
}

pub(super) fn obedience(api::Order { confirmed, pending, .. }: &api::Order) -> String {
    let list = |all: &[String], state: &str| {
        all.iter().map(|it| format!("\n  {it}  {state}")).collect::<String>()
    };
    format!(
        "{} of {} nodes have confirmed it:{}{}",
        confirmed.len(),
        confirmed.len() + pending.len(),
        list(confirmed, "confirmed"),
        list(pending, "off, or still at work; it follows by itself")
    )
}

/// An entry of a list.
pub(super) fn describe(it: &api::Order) -> String {
    let released =
        it.released_ms.map(|it| format!(", and released {}", output::time(it))).unwrap_or_default();
    let (time, nodes) = (output::time(it.time_ms), obedience(it).replace('\n', "\n  "));
    format!("{}  {}\n  Ordered {time}{released}: {}\n  {nodes}\n", it.id, subject(it), it.reason)
}

/// Erases, or with the route `delete` deletes a channel. It asks first unless it is sure.
pub(super) async fn order(
    global: &Global,
    client: &Client,
    (channel, route): (&str, &str),
    mut request: api::NewOrder,
    is_sure: bool,
) -> Result<()> {
    let post = |request: &api::NewOrder| client.post(&["channels", channel, route]).json(request);
    if !is_sure {
        let plan: api::Order =
            client.call(post(&api::NewOrder { dry_run: true, ..request.clone() })).await?;
        let recordings = (!plan.recordings.is_empty()).then(|| {
            format!(
                " These recordings have some of it, and lose that too: {}.",
                some_of(&plan.recordings)
            )
        });
        output::note(format_args!(
            "This erases {} on every node, and nothing brings it back.{}",
            subject(&plan),
            recordings.unwrap_or_default()
        ));
        output::note("Items from `vod keep` and saved files are not changed. Type yes to go on.");
        let answer = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()).await?;
        if !answer.transpose()?.is_some_and(|it| ["y", "yes"].contains(&&*it.trim().to_lowercase()))
        {
            bail!(Exit::Usage("nothing is erased; in a script, add --yes".into()));
        }
        // Time has passed since it was asked.
        request.stretch = api::Replay {
            at_ms: Some(plan.start_ms),
            to_ms: Some(plan.end_ms),
            ..Default::default()
        };
    }
    let it: api::Order = output::waiting("Erasing", client.call(post(&request))).await?;
    let later =
        (!it.pending.is_empty()).then_some("\n`hindcast erase --list` shows when the others have.");
    output::result(
        global,
        &it,
        format!("Erased {}. {}{}", subject(&it), obedience(&it), later.unwrap_or_default()),
    );
    Ok(())
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    let Some(channel) = &args.channel else {
        let all: Vec<api::Order> = client.get(&["erasures"]).await?;
        let text = all.iter().map(describe).collect::<String>();
        output::result(global, &all, if all.is_empty() { "No erasures." } else { text.trim_end() });
        return Ok(());
    };
    let request = api::NewOrder {
        stretch: args.stretch.bounded_request()?,
        reason: args.reason.unwrap_or_default(),
        dry_run: false,
    };
    order(global, &client, (channel, "erase"), request, args.yes).await
}
