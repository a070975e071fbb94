//! Times and stretches in a channel.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use clap::Args;
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, Moment, ParseError};
use jiff::tz::TimeZone;

pub(crate) fn system_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}

pub(crate) fn moment(text: &str) -> Result<Moment, ParseError> {
    Moment::parse(text, system_ms(), &TimeZone::system())
}

/// A stretch of a channel.
#[derive(Args)]
#[command(group(clap::ArgGroup::new("when").args(["ago", "at", "programme"]).required(true)))]
pub(crate) struct Stretch {
    #[command(flatten)]
    pub start: Viewing,
    /// Stop after this long
    #[arg(long = "for", value_name = "LENGTH", conflicts_with = "to")]
    length: Option<Length>,
    /// Stop at this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    pub to: Option<Moment>,
}

impl Stretch {
    pub(crate) fn request(&self) -> Result<api::Replay> {
        let mut request = self.start.request();
        request.for_ms = self.length.map(|length| length.0);
        request.to_ms = match self.to {
            Some(Moment::At(to_ms)) => Some(to_ms),
            Some(Moment::Start) => {
                anyhow::bail!(crate::Exit::Usage("a stretch cannot end at `start`".into()))
            }
            _ => None,
        };
        Ok(request)
    }

    /// The same, for what needs an end. `--to now` is one.
    pub(crate) fn bounded_request(&self) -> Result<api::Replay> {
        let request = self.request()?;
        Ok(api::Replay { to_ms: request.to_ms.or(self.to.map(|_| system_ms())), ..request })
    }
}

/// Where to start viewing.
#[derive(Args)]
pub(crate) struct Viewing {
    #[command(flatten)]
    start: Start,
    /// Start with the latest broadcast of this title in the guide, and stop at its end
    #[arg(long, value_name = "TITLE", conflicts_with_all = ["ago", "at"])]
    programme: Option<String>,
}

impl Viewing {
    pub(crate) fn request(&self) -> api::Replay {
        let mut request = api::Replay::default();
        (request.at_ms, request.ago_ms) = self.start.fields();
        request.from_start = self.start.at == Some(Moment::Start);
        request.programme = self.programme.clone();
        request
    }
}

#[derive(Args)]
#[group(multiple = false)]
pub(crate) struct Start {
    /// Start this long ago: 90, 90s, 15m, 1h30m or 01:30:00
    #[arg(long, value_name = "LENGTH")]
    ago: Option<Length>,
    /// Start at this time: 20:15, "last tuesday 20:00", "2026-12-21 20:15", RFC 3339, Unix seconds, start or now
    #[arg(long, value_name = "TIME", value_parser = moment)]
    at: Option<Moment>,
}

impl Start {
    /// `at_ms` and `ago_ms`; neither for the channel's start.
    pub(crate) fn fields(&self) -> (Option<u64>, Option<u64>) {
        match self.at.or(self.ago.map(|length| Moment::Ago(length.0))) {
            Some(Moment::At(at_ms)) => (Some(at_ms), None),
            Some(Moment::Ago(ago_ms)) => (None, Some(ago_ms)),
            _ => (None, None),
        }
    }
}
