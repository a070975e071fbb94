use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, Rate, Size};

use reqwest::Method;

use super::Choice;
use crate::{
    client::Client,
    options::Global,
    output,
    session::{self, Session, Signals},
};

const COLUMNS: usize = 64;

#[derive(clap::Args)]
pub(crate) struct Search {
    /// Only items that have all of these in their titles, synopsis, genre, originator or collection
    words: Vec<String>,
    /// The same as WORDS
    #[arg(long, value_name = "WORDS")]
    search: Vec<String>,
}

pub(super) async fn run(global: &Global, search: Search) -> Result<()> {
    let (client, words) =
        (session::running(global)?, [search.words, search.search].concat().join(" "));
    let items: Vec<api::Item> =
        client.call(client.request(Method::GET, &["items"]).query(&[("search", &words)])).await?;
    let text = match items.iter().map(summary).collect::<Vec<_>>().join("\n") {
        text if text.is_empty() && !words.is_empty() => "No item has all of those words.".into(),
        text if text.is_empty() => {
            "No items. Make one with `hindcast vod add` or `hindcast vod keep`.".into()
        }
        text => text,
    };
    output::result(global, &items, text);
    Ok(())
}

pub(super) async fn show(global: &Global, choice: Choice) -> Result<()> {
    let mut signals = Signals::catch()?;
    let show = async |client: &Client| {
        let item: api::Item = client.get(&["items", &choice.item]).await?;
        let rows: String = (1..item.grid.len() + 1)
            .zip(&item.grid)
            .rev()
            .map(|(number, it)| format!("  Layer {number}   {}\n", row(it)))
            .collect();
        let swarm = format!(
            "  Swarm     peers: {}, seeders: {}, copies wanted: {}\n",
            item.peers, item.seeders, item.replicas
        );
        let text = format!(
            "{}{}{swarm}{}\n{rows}            █ here  ▒ in part  · not here",
            summary(&item),
            metadata(&item),
            ladder(&item)
        );
        output::result(global, &item, text);
        Ok(())
    };
    Session::viewer(global, &choice.item, &choice.peer)
        .await?
        .run(&mut signals, show)
        .await
        .map(drop)
}

fn summary(item: &api::Item) -> String {
    let (total, role) = (
        item.layers.iter().map(|layer| layer.bytes).sum(),
        item.role.as_deref().unwrap_or("on a peer"),
    );
    let backlog =
        (item.backlog_bytes > 0).then(|| format!(", {} to fetch", Size(item.backlog_bytes)));
    let closed = if item.closed { ", closed" } else { ", public" };
    let problem = item
        .unavailable
        .as_ref()
        .or(item.problem.as_ref())
        .map(|problem| format!("  Warning   {problem}\n"));
    format!(
        "{} ({}, {role}{closed})\n  Here      {} of {}{}\n{}{}",
        item.title,
        Length(item.duration_ms),
        Size(item.stored_bytes),
        Size(total),
        backlog.unwrap_or_default(),
        output::links(&item.link, item.watch_link.as_deref(), "seed"),
        problem.unwrap_or_default()
    )
}

/// A line for each thing that is known of it.
pub(super) fn metadata(item: &api::Item) -> String {
    let (it, facts) = (&item.metadata, &item.facts);
    let join = |parts: &[Option<String>]| {
        parts.iter().flatten().filter(|it| !it.is_empty()).cloned().collect::<Vec<_>>().join(", ")
    };
    let size = (facts.height > 0).then(|| format!("{}x{}", facts.width, facts.height));
    let window = [("from", item.available_from_ms), ("until", item.available_until_ms)];
    let lines = [
        ("Series", it.series.clone()),
        ("Episode", it.episode.clone()),
        ("Synopsis", it.synopsis.clone()),
        ("Genre", it.genre.clone()),
        ("Language", it.language.clone()),
        ("By", it.originator.clone()),
        ("Produced", it.produced.clone()),
        ("Released", it.released.clone()),
        ("Age", it.minimum_age.map(|age| format!("{age} or over")).unwrap_or_default()),
        ("In", it.collection.clone()),
        (
            "Available",
            join(&window.map(|(word, time_ms)| Some(format!("{word} {}", output::time(time_ms?))))),
        ),
        (
            "Video",
            join(&[
                Some(facts.video.clone()),
                size,
                facts.frame_rate().map(|rate| format!("{rate} frames/s")),
            ]),
        ),
        (
            "Sound",
            join(&[
                Some(facts.audio.clone()),
                (facts.channels > 0).then(|| format!("channels: {}", facts.channels)),
            ]),
        ),
    ];
    let files = item.attachments.iter().map(|it| {
        (
            "File",
            format!(
                "{} ({}, {})",
                it.name,
                format!("{:?}", it.role).to_lowercase(),
                Size(it.bytes.into())
            ),
        )
    });
    lines
        .into_iter()
        .chain(files)
        .filter(|it| !it.1.is_empty())
        .map(|(label, text)| format!("  {label:9} {text}\n"))
        .collect()
}

/// A line for each layer.
pub(super) fn ladder(item: &api::Item) -> String {
    let line = |(number, layer): (usize, &api::ItemLayer)| {
        let picture = (layer.height > 0).then(|| format!(" at {}x{}", layer.width, layer.height));
        format!("  Layer {number}   {}{}\n", Rate(layer.bit_rate), picture.unwrap_or_default())
    };
    (1..).zip(&item.layers).map(line).collect()
}

fn row(marks: &str) -> String {
    let column = |marks: &[u8]| match marks.iter().filter(|mark| **mark == b'#').count() {
        0 => '·',
        here if here == marks.len() => '█',
        _ => '▒',
    };
    marks.as_bytes().chunks(marks.len().div_ceil(COLUMNS).max(1)).map(column).collect()
}
