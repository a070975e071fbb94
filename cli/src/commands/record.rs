use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, Moment};
use jiff::tz::TimeZone;

use crate::{
    options::{Global, system_ms},
    output, session,
};

/// A time of day means the one within this long from now, or else the one that has passed.
const AHEAD_MS: u64 = 18 * 3_600_000;
/// A smaller number was not meant as Unix seconds.
const EARLIEST_MS: u64 = 100_000_000_000;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").args(["length", "programme"]).required(true)))]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    /// Start at this time: 20:15 (up to 6 h ago, or else the next), "tomorrow 20:15", "2026-12-21 20:15", RFC 3339, Unix seconds or now. With --programme, it picks the broadcast [default: now]
    #[arg(long, value_name = "TIME", value_parser = start)]
    at: Option<Moment>,
    /// Start this long ago
    #[arg(long, value_name = "LENGTH", conflicts_with = "at")]
    ago: Option<Length>,
    /// Record for this long
    #[arg(long = "for", value_name = "LENGTH")]
    length: Option<Length>,
    /// Record this title in the guide: the broadcast that is on, or else the next, or else the last
    #[arg(long, value_name = "TITLE")]
    programme: Option<String>,
    /// Record every episode of it, once each
    #[arg(long, conflicts_with = "length")]
    series: bool,
    /// Keep only this many of the latest episodes; an old one goes once the new one has its copies
    #[arg(long, value_name = "N", requires = "series", value_parser = clap::value_parser!(u16).range(1..))]
    keep: Option<u16>,
    /// Also keep this much before the start
    #[arg(long, value_name = "LENGTH")]
    before: Option<Length>,
    /// Also keep this much after the end
    #[arg(long, value_name = "LENGTH")]
    after: Option<Length>,
    /// The item's title [default: the programme's, or the channel and the time]
    #[arg(long, value_name = "T")]
    title: Option<String>,
}

fn start(text: &str) -> Result<Moment, String> {
    let is_time_of_day =
        text.contains(':') && text.trim().chars().all(|c| c.is_ascii_digit() || c == ':');
    match Moment::parse(
        text,
        system_ms() + if is_time_of_day { AHEAD_MS } else { 0 },
        &TimeZone::system(),
    ) {
        Ok(Moment::Start) => {
            Err("give the time itself; `hindcast channels` shows where a channel starts".into())
        }
        Ok(Moment::At(at_ms)) if at_ms < EARLIEST_MS => {
            Err("write a time of day with a colon, as in 20:15".into())
        }
        other => other.map_err(|error| error.to_string()),
    }
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let mut request = api::NewRecording::default();
    match args.at.or(args.ago.map(|it| Moment::Ago(it.0))) {
        Some(Moment::At(at_ms)) => request.at_ms = Some(at_ms),
        Some(Moment::Ago(ago_ms)) => request.ago_ms = Some(ago_ms),
        _ => {}
    }
    (request.channel, request.for_ms, request.title) =
        (args.channel, args.length.map(|it| it.0), args.title);
    (request.programme, request.series, request.keep) = (args.programme, args.series, args.keep);
    [request.before_ms, request.after_ms] =
        [args.before, args.after].map(|it| it.map_or(0, |it| it.0));
    let client = session::running(global)?;
    let booked: api::Recording = client.call(client.post(&["recordings"]).json(&request)).await?;
    output::warn(&booked.notices);
    let (title, channel, when) =
        (&booked.title, &booked.channel, output::stretch(booked.start_ms, booked.end_ms));
    let what = match (booked.series, booked.start_ms) {
        (true, 0) => format!("every episode of \"{title}\" on `{channel}`. The guide has none yet"),
        (true, _) => {
            format!("every episode of \"{title}\" on `{channel}`. The nearest is from {when}")
        }
        _ => format!("\"{title}\" on `{channel}`, from {when}"),
    };
    output::result(
        global,
        &booked,
        format_args!(
            "Booked {what}.\nIts id is {}. `hindcast recordings` shows how it goes.",
            booked.id
        ),
    );
    Ok(())
}
