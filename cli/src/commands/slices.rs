use std::collections::BTreeSet;

use anyhow::Result;
use hindcast_node::{Multiaddr, api};
use hindcast_proto::basics::units::{Length, Size};
use hindcast_proto::records::parity::Parity;

use crate::{
    client::Client,
    options::Global,
    output,
    session::{Session, Signals},
};

/// Room for a row's label and its total.
const LABEL: usize = 16;
const TOTAL: usize = 11;
const SHADES: [char; 3] = ['░', '▒', '▓'];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    /// With --json: a row for each slice, also in a window of over 14 days
    #[arg(long)]
    all: bool,
    /// With no node running: a member to find the channel through; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_parser = crate::settings::peer)]
    peer: Vec<Multiaddr>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    let show = async |client: &Client| {
        let channel: api::Channel = client.get(&["channels", &args.channel]).await?;
        let request = client.request(reqwest::Method::GET, &["channels", &channel.id, "slices"]);
        let slices: Vec<api::Slice> =
            client.call(request.query(&[("all", args.all || !global.json)])).await?;
        let status: api::Status = client.get(&["status"]).await?;
        let width = terminal_size::terminal_size().map_or(100, |(width, _)| width.0.into());
        output::result(global, &slices, picture(&channel, &slices, &status.peer_id, width));
        Ok(())
    };
    Session::viewer(global, &args.channel, &args.peer)
        .await?
        .run(&mut signals, show)
        .await
        .map(drop)
}

/// A row for each holder, and time from left to right.
fn picture(channel: &api::Channel, slices: &[api::Slice], own_id: &str, width: usize) -> String {
    let (Some(first), Some(last)) = (slices.first(), slices.last()) else {
        return format!("`{}` has no video in its window.", channel.name);
    };
    let lengths =
        BTreeSet::from_iter(slices.iter().map(|it| it.end_ms.saturating_sub(it.start_ms)));
    let slice_ms = lengths.last().map_or(1, |longest_ms| *longest_ms.max(&1));
    let span = (last.start_ms.saturating_sub(first.start_ms) / slice_ms + 1) as usize;
    let room = width.saturating_sub(LABEL + TOTAL).max(20);
    let (per_column, repeat) = (span.div_ceil(room), (room / span).clamp(1, 3));
    let mut columns: Vec<Vec<&api::Slice>> = vec![Vec::new(); span.div_ceil(per_column)];
    for slice in slices {
        let number = (slice.start_ms.saturating_sub(first.start_ms) / slice_ms) as usize;
        columns.get_mut(number / per_column).into_iter().for_each(|column| column.push(slice));
    }
    let row = |label: &str, cell: &dyn Fn(&[&api::Slice]) -> char| {
        let cells = columns
            .iter()
            .flat_map(|it| std::iter::repeat_n(if it.is_empty() { ' ' } else { cell(it) }, repeat));
        format!("{label:LABEL$}{}", cells.collect::<String>())
    };

    let (count, each) = (
        slices.len(),
        lengths.iter().map(|it| Length(*it).to_string()).collect::<Vec<_>>().join(" and "),
    );
    let mut lines = vec![format!(
        "{}: {count} slices of {each}, {}\n",
        channel.name,
        output::stretch(first.start_ms, last.end_ms)
    )];
    let holders: BTreeSet<&String> = slices
        .iter()
        .flat_map(|slice| {
            slice
                .holders
                .iter()
                .chain(&slice.owners)
                .chain(slice.shards.iter().map(|it| &it.holder))
        })
        .collect();
    for holder in holders {
        let has_shard = |it: &api::Slice| it.shards.iter().any(|it| it.holder == *holder);
        let cell = |column: &[&api::Slice]| match column
            .iter()
            .filter(|it| it.holders.contains(holder))
            .count()
        {
            0 if column.iter().any(|it| has_shard(it)) => '▚',
            0 => '·',
            _ if column.iter().any(|it| it.in_bucket.contains(holder)) => '▀',
            held if held == column.len() => '█',
            held => SHADES[held * SHADES.len() / column.len()],
        };
        let short: String = holder.chars().skip(holder.chars().count().saturating_sub(6)).collect();
        let held = |it: &api::Slice| {
            let data =
                it.parity.as_ref().and_then(|it| it.parse().ok()).map_or(1, |it: Parity| it.data);
            it.bytes * u64::from(it.holders.contains(holder))
                + it.bytes * u64::from(has_shard(it)) / u64::from(data)
        };
        let bytes = slices.iter().map(held).sum();
        lines.push(format!(
            "{} {:>9}",
            row(&format!("…{short}{}", if holder == own_id { " (here)" } else { "" }), &cell),
            Size(bytes)
        ));
    }
    let fewest =
        |column: &[&api::Slice]| column.iter().map(|slice| slice.copies).min().unwrap_or(0);
    lines.push(row("copies", &|column| char::from_digit(fewest(column) as u32, 10).unwrap_or('+')));

    let partly =
        if per_column > 1 { format!("  ▒ some of {per_column} slices") } else { String::new() };
    let stowed =
        if slices.iter().any(|it| !it.in_bucket.is_empty()) { "  ▀ in a bucket" } else { "" };
    let coded = slices.iter().filter(|it| it.parity.is_some()).count();
    let shards = if coded > 0 { "  ▚ a shard" } else { "" };
    lines.push(format!(
        "\n█ held{partly}{stowed}{shards}  · not held, or no answer  (blank: off air)"
    ));
    let short = slices.iter().filter(|slice| slice.is_short).count();
    let lost = slices.iter().filter(|slice| slice.copies == 0).count();
    lines.push(match (short, channel.replicas) {
        (0, replicas) if coded > 0 => format!("Every slice has {replicas} or more copies, or all its shards. In shards: {coded}."),
        (0, replicas) => format!("Every slice has {replicas} or more copies."),
        (_, replicas) => format!("Slices with fewer than {replicas} copies: {short}. With no whole copy within reach: {lost}."),
    });
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_picture_shows_holders_gaps_and_shortage() {
        let slice = |number: u64, holders: &[&str]| serde_json::json!({ "start_ms": number * 1000, "end_ms": number * 1000 + 1000, "holders": holders, "copies": holders.len(), "is_short": holders.len() < 2 });
        let slices = serde_json::json!([slice(0, &["a", "b"]), slice(1, &["b"]), slice(3, &[])]);
        let slices: Vec<api::Slice> = serde_json::from_value(slices).unwrap();
        let channel =
            serde_json::from_value(serde_json::json!({ "slice_ms": 1000, "replicas": 2 })).unwrap();
        let picture = picture(&channel, &slices, "b", 80);
        for part in [
            "…a              ███···   ···",
            "…b (here)       ██████   ···",
            "222111   000",
            "copies: 2. With no whole copy within reach: 1",
        ] {
            assert!(picture.contains(part), "{part} in\n{picture}");
        }
    }
}
