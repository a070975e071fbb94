use hindcast_proto::basics::{text::some_of, units::Length};
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};
use hindcast_node::api;
use hindcast_proto::records::lineup::{Lineup, LineupKey, Number};
use reqwest::Method;

use crate::{
    Exit,
    client::Client,
    options::{Global, ListOptions},
    output,
    session::{self, Session, Signals},
    settings::NodeOptions,
};

/// An import of more channels than this shows their groups.
const LISTED: usize = 60;
/// An import describes so many accounts, the largest first.
const ACCOUNTS: usize = 8;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Publish the channels of an M3U list; importing again changes only what has changed
    Import(Box<Import>),
    /// List this node's line-ups, with their channels and links
    List,
    /// Print what to enter in Jellyfin, Plex, Kodi or an IPTV app, with the viewing token
    Tv,
    /// Save a line-up's key, for a standby source or a backup
    Key {
        /// The line-up's name
        name: String,
        /// The file to write, or - for standard output. Whoever has it can publish as its channels
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Stop a line-up's feeds here and forget it; its channels stay joined, and their video until it expires
    Remove {
        /// The line-up's name
        name: String,
        /// Also take its channels off the TV: on every node if it was imported here, and otherwise by leaving them
        #[arg(long)]
        off_tv: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Import {
    /// The list, which may be packed with gzip, an Xtream account's player_api.php or get.php, or an HDHomeRun's address; a further one has backups
    #[arg(value_name = "FILE|URL", required = true)]
    lists: Vec<String>,
    #[command(flatten)]
    options: ListOptions,
    /// Show what would be recorded, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten, next_help_heading = "Options of the node that starts if none is running")]
    node: NodeOptions,
}

impl Command {
    pub(super) async fn run(self, global: &Global) -> Result<()> {
        match self {
            Self::Import(args) => import(global, *args).await,
            Self::List => list(global).await,
            Self::Tv => tv(global).await,
            Self::Key { name, output } => {
                let key = session::running(global)?.get(&["lineups", &name, "key"]).await?;
                let id =
                    |text: &str| Some(Lineup::id_of(&text.parse::<LineupKey>().ok()?.key.public()));
                super::key::save(global, &key, &output, (&name, "its channels"), id)
            }
            Self::Remove { name, off_tv } => {
                let client = session::running(global)?;
                let lineup: api::Lineup = client
                    .call(
                        client
                            .stream(Method::DELETE, &["lineups", &name])
                            .query(&[("off_tv", off_tv)]),
                    )
                    .await?;
                output::warn(&lineup.notices);
                let fate = match off_tv {
                    true => {
                        "Its channels are off the TV. Their video stays until it expires, and their recordings stay."
                    }
                    false => {
                        "Its channels stay joined, and their video until it expires; `hindcast leave` drops one."
                    }
                };
                let text = format!("Removed the line-up `{}`. {fate}", lineup.name);
                output::result(global, &lineup, text);
                Ok(())
            }
        }
    }
}

fn table(channels: &[api::LineupChannel]) -> String {
    let row = |it: &api::LineupChannel| {
        let guide = if it.programmes == 0 { "none".into() } else { it.programmes.to_string() };
        let number = Number(it.number, it.subnumber).to_string();
        [
            number,
            it.title.clone(),
            it.name.clone(),
            it.group.clone(),
            guide,
            it.change.clone().unwrap_or_default(),
        ]
    };
    output::table(["NO", "TITLE", "NAME", "GROUP", "PROGRAMMES", ""], channels.iter().map(row))
}

/// A table of the channels, or of their groups if they are many.
pub(super) fn overview(channels: &[api::LineupChannel]) -> String {
    if channels.len() <= LISTED {
        return table(channels);
    }
    let mut groups = BTreeMap::<&str, Vec<&str>>::new();
    channels.iter().for_each(|it| groups.entry(&it.group).or_default().push(&it.title));
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, titles)| std::cmp::Reverse(titles.len()));
    let row = |(group, titles): &(&str, Vec<&str>)| {
        [titles.len().to_string(), group.to_string(), titles[..titles.len().min(3)].join(", ")]
    };
    let table =
        output::table(["CHANNELS", "GROUP", "SUCH AS"], groups.iter().take(LISTED / 2).map(row));
    format!(
        "{table}{} channels in {} group{}. `hindcast lineup list` shows each one that is imported.\n",
        channels.len(),
        groups.len(),
        if groups.len() == 1 { "" } else { "s" }
    )
}

fn account(it: &api::Account) -> String {
    let how = match &*it.found {
        "given" => "as --connections says",
        "xtream" => "as its Xtream API says",
        "tuners" => "as it has that many tuners",
        _ => "as at the last import",
    };
    let limit = it.connections.map_or(
        "has named no limit, which is learnt when it refuses; give it with --connections".into(),
        |limit| format!("allows {limit} at a time, {how}"),
    );
    let end = it.expires_ms.map_or(String::new(), |end_ms| match output::time(end_ms) {
        time if end_ms < crate::options::system_ms() => {
            format!(" It ended at {time}, so its channels will not play until it is renewed.")
        }
        time => format!(" It ends at {time}."),
    });
    let always = match it.always.len() {
        0 if it.on_demand == 0 => "It has only backups".into(),
        0 => "None is always on; choose some with --always".into(),
        count @ 13.. => format!("{count} are always on"),
        _ => format!("Always on: {}", it.always.join(", ")),
    };
    let on_demand = match it.on_demand {
        0 => String::new(),
        count => {
            format!("{count} of its channels are tuned only while they are watched or booked. ")
        }
    };
    format!("\n  The account at {} {limit}.{end}\n  {on_demand}{always}.", it.server)
}

fn summary(lineup: &api::Lineup, is_dry: bool) -> String {
    let count = |change: &str| {
        let count =
            lineup.channels.iter().filter(|it| it.change.as_deref() == Some(change)).count();
        (count > 0).then(|| format!("{count} {change}"))
    };
    let counts: Vec<_> = ["added", "changed", "unchanged", "stopped", "failed"]
        .into_iter()
        .filter_map(count)
        .collect();
    let (name, counts, table) = (&lineup.name, counts.join(", "), overview(&lineup.channels));
    let mut accounts = String::from_iter(lineup.accounts.iter().take(ACCOUNTS).map(account));
    if let more @ 1.. = lineup.accounts.len().saturating_sub(ACCOUNTS) {
        accounts += &format!("\n  It has {more} more of them.");
    }
    if is_dry {
        return format!(
            "{table}Nothing is changed. The line-up `{name}` would have: {counts}.{accounts}"
        );
    }
    format!(
        "{table}The line-up `{name}`: {counts}.{accounts}\n  Video is kept for {}. {}.\n{}`hindcast lineup tv` prints what to enter in a TV. \
         On other machines, run `hindcast join LINK` to record it too. A link from `hindcast invite --source` also makes them standbys.",
        Length(lineup.window_ms),
        output::audience(!lineup.public),
        output::links(&lineup.link, lineup.watch_link.as_deref(), "record")
    )
}

async fn import(global: &Global, args: Import) -> Result<()> {
    let mut request = args.options.request(&args.lists, Path::new(""))?;
    request.dry_run = args.dry_run;
    let mut signals = Signals::catch()?;
    let session = Session::foreground(global, &args.node).await?;
    let stays = session.is_own() && !args.dry_run;
    let import = async |client: &Client| {
        // The node's own deadlines bound the downloads, which can take minutes.
        let call = client.call(client.stream(Method::POST, &["lineups"]).json(&request));
        let lineup: api::Lineup = output::waiting("Reading the list and the guide", call).await?;
        let (stopped, listed): (Vec<_>, Vec<_>) =
            lineup.channels.iter().partition(|it| it.change.as_deref() == Some("stopped"));
        let problems: Vec<_> = listed.iter().filter_map(|it| it.problem.as_ref()).collect();
        output::warn(lineup.notices.iter().chain(problems.iter().copied()).take(LISTED));
        output::warn((!stopped.is_empty()).then(|| {
            let names = some_of(stopped.iter().map(|it| format!("`{}`", it.name)));
            format!("no longer listed: {names}. The feed of each stops, and its video stays until it expires")
        }));
        output::result(global, &listed, summary(&lineup, args.dry_run));
        if !problems.is_empty() && !stays {
            bail!(Exit::InPart(format!(
                "{} of the {} channels have failed",
                problems.len(),
                listed.len()
            )));
        }
        Ok(())
    };
    match stays {
        true => session.run_and_stay(&mut signals, import).await,
        false => session.run(&mut signals, import).await.map(drop),
    }
}

async fn list(global: &Global) -> Result<()> {
    let lineups: Vec<api::Lineup> = session::running(global)?.get(&["lineups"]).await?;
    output::warn(lineups.iter().flat_map(|it| &it.notices));
    let describe = |it: &api::Lineup| {
        let source = it.source.as_ref().map(|it| format!(", from {it}")).unwrap_or_default();
        format!(
            "{}{source}\n{}{}",
            it.name,
            output::links(&it.link, it.watch_link.as_deref(), "record"),
            table(&it.channels)
        )
    };
    let text = match &lineups[..] {
        [] => "No line-ups. Make one with `hindcast lineup import LIST`.".into(),
        all => all.iter().map(describe).collect::<Vec<_>>().join("\n"),
    };
    output::result(global, &lineups, text);
    Ok(())
}

async fn tv(global: &Global) -> Result<()> {
    let client = session::running(global)?;
    let (urls, text) = directions(global, &client, client.get(&["viewing"]).await?);
    output::result(global, &urls, text);
    Ok(())
}

/// What to enter in a TV, as JSON and as text.
pub(super) fn directions(
    global: &Global,
    client: &Client,
    api::Viewing { token, urls, .. }: api::Viewing,
) -> (serde_json::Value, String) {
    let base =
        global.node.as_ref().or(urls.first()).unwrap_or(&client.endpoint.url).trim_end_matches('/');
    let (tuner, list, guide) = (
        format!("{base}/hdhr/{token}"),
        format!("{base}/playlist.m3u?token={token}"),
        format!("{base}/guide.xml?token={token}"),
    );
    let others: Vec<&str> = urls.iter().map(String::as_str).filter(|it| *it != base).collect();
    let reach = match &others[..] {
        [] if ["://127.", "://[::1]", "://localhost"].iter().any(|it| base.contains(it)) => {
            "Only this machine reaches these. For a TV elsewhere, start the node with --http 0.0.0.0:4780.".into()
        }
        [] => String::new(),
        _ => format!("The node also answers at {}.", others.join(" and ")),
    };
    let text = format!(
        "Jellyfin, Plex and Emby\n  HDHomeRun tuner  {tuner}\n  XMLTV guide      {guide}\n\
         Kodi and VLC\n  M3U list         {list}\n  XMLTV guide      {guide}\n\
         IPTV apps, by Xtream Codes\n  Server           {base}\n  User name        any\n  Password         {token}\n{reach}"
    );
    (
        serde_json::json!({ "tuner": tuner, "m3u": list, "xmltv": guide, "server": base, "password": token }),
        text,
    )
}
