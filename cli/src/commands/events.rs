use anyhow::{Result, bail};
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, timestamp};
use reqwest::Method;

use crate::{
    Exit,
    options::{Global, Stretch},
    output,
    session::Session,
};

#[derive(clap::Args)]
#[command(mut_group("when", |it| it.required(false)))]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    #[command(flatten)]
    stretch: Stretch,
    /// Print CSV, with times in UTC
    #[arg(long)]
    csv: bool,
}

fn csv(events: &[api::Event]) -> Result<String> {
    let mut table = csv::Writer::from_writer(Vec::new());
    table
        .write_record(["kind", "start", "end", "start_ms", "end_ms", "id", "reason", "ordered"])?;
    let time = |time_ms: u64| format!("{:.3}", timestamp(time_ms));
    for api::Event { kind, start_ms, end_ms, id, reason, ordered_ms } in events.iter().cloned() {
        // A spreadsheet would take that for a formula.
        let reason = reason
            .map(|it| if it.starts_with(['=', '+', '-', '@']) { format!("'{it}") } else { it });
        let times = [kind, time(start_ms), time(end_ms), start_ms.to_string(), end_ms.to_string()];
        table.write_record(
            times
                .into_iter()
                .chain([id, reason, ordered_ms.map(time)].map(Option::unwrap_or_default)),
        )?;
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    if args.csv && global.json {
        bail!(Exit::Usage("give --csv or --json, not both".into()));
    }
    let (path, stretch) = (["channels", &args.channel, "events"], args.stretch.bounded_request()?);
    let ask = async |client: &crate::client::Client| {
        client.call(client.stream(Method::GET, &path).query(&stretch)).await
    };
    let log: api::Log = Session::ask(global, &args.channel, ask).await?;
    let row = |it: &api::Event| {
        let length = match it.end_ms.saturating_sub(it.start_ms) {
            0 => String::new(),
            length_ms => Length(length_ms / 100 * 100).to_string(),
        };
        let why = it
            .reason
            .as_ref()
            .zip(it.ordered_ms)
            .map(|(why, at_ms)| format!("{why} (ordered {})", output::time(at_ms)));
        [output::time(it.start_ms), length, it.kind.replace('_', " "), why.unwrap_or_default()]
    };
    let text = match &log.events[..] {
        events if args.csv => csv(events)?,
        [] => "Nothing was logged in that stretch.".into(),
        events => output::table(["START", "LENGTH", "KIND", "REASON"], events.iter().map(row)),
    };
    output::result(global, &log.events, text.trim_end());
    output::warn(output::uncovered(&log.uncovered));
    Ok(())
}
