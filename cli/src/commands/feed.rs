use anyhow::{Result, ensure};
use hindcast_node::api;
use hindcast_proto::basics::units::Length;
use reqwest::Method;

use crate::{
    options::{self, Global},
    output, session,
};

const FETCHING: &str = "Fetching and publishing. The node goes on with that if you stop waiting.";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Follow a feed, or change how one is followed
    Add(Add),
    /// Read a feed now, or all of them
    Update { name: Option<String> },
    /// List the feeds that this node follows
    List,
    /// Stop following a feed, and remove its items from every node
    Remove {
        name: String,
        /// Leave its items published
        #[arg(long)]
        keep_items: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Add {
    /// RSS or Atom at a URL or in a file, or a folder of video and sound files
    #[arg(value_name = "URL|FILE|FOLDER")]
    source: String,
    /// The name of its collection [default: made of its title]
    #[arg(long)]
    name: Option<String>,
    /// How many of the newest entries to keep as items [default: 10]
    #[arg(long, value_name = "N", alias = "keep")]
    window: Option<usize>,
    /// How often to read it [default: 15m]
    #[arg(long, value_name = "LENGTH")]
    every: Option<Length>,
    /// How many seeders hold each part of an item [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Take enclosures from local files and private addresses too
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    allow_local: Option<bool>,
    /// Let anybody watch its new items
    #[arg(long, conflicts_with = "closed")]
    public: bool,
    /// Let only those with a link watch its new items [default for a new feed]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    closed: Option<bool>,
}

impl Command {
    pub(crate) async fn run(self, global: &Global) -> Result<()> {
        let client = session::running(global)?;
        let show = |feeds: &[api::Collection]| match feeds {
            [] => "No feeds. Follow one with `hindcast feed add URL`.".into(),
            _ => feeds
                .iter()
                .map(|it| summary(it, &client.endpoint.url))
                .collect::<Vec<_>>()
                .join("\n"),
        };
        match self {
            Self::Add(it) => {
                let is_there = it.source.contains("://")
                    || global.node.is_some()
                    || std::path::Path::new(&it.source).exists();
                ensure!(
                    is_there,
                    "there is no such file or folder; a URL starts with http:// or https://"
                );
                let mut request = api::NewFeed::default();
                (request.source, request.name, request.window) =
                    (options::source(&it.source)?, it.name, it.window);
                (request.every_ms, request.replicas) = (it.every.map(|it| it.0), it.replicas);
                (request.allow_local, request.closed) =
                    (it.allow_local, it.closed.or(it.public.then_some(false)));
                let feed: api::Collection = output::waiting(
                    FETCHING,
                    client.call(client.stream(Method::POST, &["feeds"]).json(&request)),
                )
                .await?;
                output::result(global, &feed, summary(&feed, &client.endpoint.url));
                check(&feed)
            }
            Self::Update { name } => {
                let all = async {
                    Ok::<_, anyhow::Error>(
                        client
                            .get::<Vec<api::Collection>>(&["feeds"])
                            .await?
                            .into_iter()
                            .map(|it| it.name)
                            .collect(),
                    )
                };
                let mut feeds: Vec<api::Collection> = Vec::new();
                for name in if let Some(name) = name { vec![name] } else { all.await? } {
                    feeds.push(
                        output::waiting(
                            FETCHING,
                            client.call(client.stream(Method::POST, &["feeds", &name, "update"])),
                        )
                        .await?,
                    );
                }
                output::result(global, &feeds, show(&feeds));
                feeds.iter().try_for_each(check)
            }
            Self::List => {
                let feeds: Vec<api::Collection> = client.get(&["feeds"]).await?;
                output::result(global, &feeds, show(&feeds));
                Ok(())
            }
            Self::Remove { name, keep_items } => {
                let feed: api::Collection = client
                    .call(
                        client
                            .request(Method::DELETE, &["feeds", &name])
                            .query(&[("keep_items", keep_items)]),
                    )
                    .await?;
                let fate = if keep_items { "stay" } else { "are removed from every node" };
                output::result(
                    global,
                    &feed,
                    format!(
                        "`{name}` is no longer followed. Its items ({}) {fate}.",
                        feed.items.len()
                    ),
                );
                Ok(())
            }
        }
    }
}

/// Some entries may fail, but not the feed itself, nor all of them.
fn check(feed: &api::Collection) -> Result<()> {
    let first = feed.error.as_ref().or(feed.problems.first().filter(|_| feed.items.is_empty()));
    ensure!(
        first.is_none(),
        "`{}` is followed, but gave nothing: {}",
        feed.name,
        first.map_or("", |it| it)
    );
    Ok(())
}

fn summary(feed: &api::Collection, http: &str) -> String {
    let warnings = feed.error.iter().chain(&feed.problems).cloned().chain(feed.notice());
    let warnings: String = warnings.map(|it| format!("  Warning   {it}\n")).collect();
    let atom = format!(
        "{http}/feeds/{}.xml; its new items are {}",
        feed.name,
        if feed.closed { "closed" } else { "public" }
    );
    format!(
        "{} ({})\n  From      {}\n  Read      {}, and every {}\n  Items     {} of at most {}; `hindcast vod list {0}` shows them\n  Atom      {atom}\n{warnings}",
        feed.name,
        feed.title,
        feed.source,
        output::time(feed.checked_ms),
        Length(feed.every_ms),
        feed.items.len(),
        feed.window
    )
}
