use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::units::{Length, Rate, Size};

use super::Choice;
use crate::{
    client::Client,
    options::Global,
    output,
    session::{self, Session, Signals},
};

const COLUMNS: usize = 64;

pub(super) async fn run(global: &Global) -> Result<()> {
    let items: Vec<api::Item> = session::running(global)?.get(&["items"]).await?;
    let text = match items.iter().map(summary).collect::<Vec<_>>().join("\n") {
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
            "{}{swarm}{}\n{rows}            █ here  ▒ in part  · not here",
            summary(&item),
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
    let closed = if item.closed { ", closed" } else { "" };
    let problem = item.problem.as_ref().map(|problem| format!("  Warning   {problem}\n"));
    format!(
        "{} ({}, {role}{closed})\n  Here      {} of {}{}\n  Link      {}\n{}",
        item.title,
        Length(item.duration_ms),
        Size(item.stored_bytes),
        Size(total),
        backlog.unwrap_or_default(),
        item.link,
        problem.unwrap_or_default()
    )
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
