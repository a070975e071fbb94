//! The log, on standard error.

use std::{io::IsTerminal, sync::OnceLock};

use anyhow::Result;
use tracing_subscriber::{EnvFilter, Registry, fmt, prelude::*, reload};

use crate::Exit;

static STARTED: OnceLock<(reload::Handle<EnvFilter, Registry>, Format)> = OnceLock::new();

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    /// For people
    #[default]
    Text,
    /// An object on each line
    Json,
}

#[derive(Default)]
pub(crate) struct Choice {
    pub level: Option<String>,
    pub format: Format,
}

impl Choice {
    fn filter(&self, default: &str) -> Result<EnvFilter> {
        Ok(filter(self.level.as_deref().unwrap_or(default))
            .map_err(|why| Exit::Usage(format!("--log: {why}")))?)
    }
}

fn filter(text: &str) -> Result<EnvFilter, &'static str> {
    let level = text.trim().to_lowercase();
    match &*level {
        "warning" => filter("warn"),
        // libp2p warns of much that is ordinary here, such as gossip with nobody listening.
        "off" | "error" | "warn" | "info" | "debug" | "trace" => {
            Ok(EnvFilter::new(format!("off,hindcast={level}")))
        }
        _ => (EnvFilter::try_new(text).ok())
            .filter(|_| {
                text.contains(['=', ','])
                    || text.starts_with("hindcast")
                    || text.starts_with("libp2p")
            })
            .ok_or("write error, warn, info or debug, or filters like info,libp2p_kad=debug"),
    }
}

pub(crate) fn level(text: &str) -> Result<String, &'static str> {
    filter(text).map(|_| text.into())
}

/// `default` is the level of Hindcast's own messages when the user names none.
pub(crate) fn start(choice: &Choice, default: &str) -> Result<()> {
    let (filter, handle) = reload::Layer::new(choice.filter(default)?);
    let lines =
        fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = match choice.format {
        Format::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(filter).with(lines).init();
    let _ = STARTED.set((handle, choice.format));
    Ok(())
}

/// Changes the level. Returns whether the format is as chosen, as that stays.
pub(crate) fn reload(choice: &Choice, default: &str) -> Result<bool> {
    let Some((handle, format)) = STARTED.get() else { return Ok(false) };
    handle.reload(choice.filter(default)?)?;
    Ok(*format == choice.format)
}

/// Whether a program reads standard error, so that nothing else may go there.
pub(crate) fn is_json() -> bool {
    STARTED.get().is_some_and(|(_, format)| *format == Format::Json)
}
