use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use hindcast_node::api::Use;
use hindcast_proto::basics::{limits, units::Size};
use jiff::civil::Date;
use reqwest::Method;

use crate::{Exit, options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Add up to one row for each [default: a row for each item or channel on each day]
    #[arg(long, value_enum)]
    by: Option<Grouping>,
    /// The first day, in UTC
    #[arg(long, value_name = "DAY", value_parser = day)]
    from: Option<Date>,
    /// The last day
    #[arg(long, value_name = "DAY", value_parser = day)]
    to: Option<Date>,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Grouping {
    Item,
    Channel,
    Day,
}

fn day(text: &str) -> Result<Date, &'static str> {
    text.parse().map_err(|_| "write a day like 2026-12-21")
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    ensure!(!(args.csv && global.json), Exit::Usage("choose one of --csv and --json".into()));
    ensure!(
        args.from.zip(args.to).is_none_or(|(from, to)| from <= to),
        Exit::Usage("--from is after --to; swap them".into())
    );
    let (client, days) = (session::running(global)?, [("from", args.from), ("to", args.to)]);
    let days = days.map(|(name, day)| (name, day.map(|it| it.to_string())));
    let mut sums = BTreeMap::<_, Use>::new();
    for row in
        client.call::<Vec<Use>>(client.request(Method::GET, &["report"]).query(&days)).await?
    {
        let (day, subject) = match (args.by, &*row.kind) {
            (None, _) => (&*row.day, Some(&row)),
            (Some(Grouping::Day), _) => (&*row.day, None),
            (Some(Grouping::Item), "item") | (Some(Grouping::Channel), "channel") => {
                ("", Some(&row))
            }
            _ => continue,
        };
        let sum = sums.entry((day.to_string(), subject.map(|it| it.id.clone()))).or_default();
        sum.day = day.into();
        if let Some(it) = subject.cloned() {
            (sum.kind, sum.id, sum.title) = (it.kind, it.id, it.title);
        }
        sum.add(&row);
    }
    let mut rows: Vec<Use> = sums.into_values().collect();
    rows.sort_by(|a, b| a.day.cmp(&b.day).then(b.bytes.cmp(&a.bytes)));
    output::result(global, &rows, if args.csv { csv(&rows) } else { table(&rows) });
    Ok(())
}

fn table(rows: &[Use]) -> String {
    if rows.is_empty() {
        return "This node has given nothing out in that time.".into();
    }
    let line = |it: &Use| {
        let (units, sum) =
            (1..).zip(&it.layers).fold((0.0, 0.0), |(units, sum), (layers, count)| {
                (units + *count as f64, sum + f64::from(layers) * *count as f64)
            });
        let layers = if units > 0.0 { format!("{:.1}", sum / units) } else { String::new() };
        let [bytes, peer_bytes] = [it.bytes, it.peer_bytes].map(|it| Size(it).to_string());
        format!(
            "{:10}  {:>6}  {bytes:>10}  {peer_bytes:>10}  {layers:>6}  {:7}  {}\n",
            it.day, it.plays, it.kind, it.title
        )
    };
    format!(
        "Day          Plays  To players    To peers  Layers  Kind     Title\n{}",
        rows.iter().map(line).collect::<String>()
    )
}

fn csv(rows: &[Use]) -> String {
    let line = |it: &Use| {
        let layers: String =
            (0..limits::LAYERS).map(|at| format!(",{}", it.layers.get(at).unwrap_or(&0))).collect();
        format!(
            "{},{},{},{},{},{},{}{layers}\n",
            it.day,
            it.kind,
            it.id,
            cell(&it.title),
            it.plays,
            it.bytes,
            it.peer_bytes
        )
    };
    let layers: String = (1..=limits::LAYERS).map(|count| format!(",units_in_{count}")).collect();
    format!(
        "day,kind,id,title,plays,bytes,peer_bytes{layers}\n{}",
        rows.iter().map(line).collect::<String>()
    )
}

/// A spreadsheet would take some titles for a formula, a number, a date or a truth value, quoted or not.
fn cell(title: &str) -> String {
    let is_date =
        title.split([' ', '-', '/']).skip(1).all(|it| it.starts_with(|c: char| c.is_ascii_digit()))
            && title.contains(|c: char| c.is_ascii_digit())
            && ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
                .iter()
                .any(|it| title.to_lowercase().starts_with(it));
    let is_text = title.chars().next().is_none_or(char::is_alphabetic)
        && !is_date
        && !["true", "false"].contains(&&*title.to_lowercase());
    format!("\"{}{}\"", if is_text { "" } else { "'" }, title.replace('"', "\"\""))
}
