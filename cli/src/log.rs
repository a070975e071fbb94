//! The log, on standard error.

use std::io::IsTerminal;

use anyhow::Result;
use tracing_subscriber::EnvFilter;

use crate::{Exit, options::Global};

/// `default` is the level of Hindcast's own messages when the user names none.
pub(crate) fn start(global: &Global, default: &str) -> Result<()> {
    let chosen = global.log.clone().or(global.verbose.then(|| "debug".into()));
    let chosen = chosen.or(std::env::var("RUST_LOG").ok()).filter(|text| !text.is_empty());
    let filter = match chosen.as_deref().unwrap_or(default) {
        // libp2p warns of much that is ordinary here, such as gossip with nobody listening.
        level @ ("off" | "error" | "warn" | "info" | "debug" | "trace") => {
            EnvFilter::new(format!("off,hindcast={level}"))
        }
        directives => (EnvFilter::try_new(directives)
            .ok()
            .filter(|_| directives.contains(['=', ',']) || global.log.is_none()))
        .ok_or_else(|| {
            Exit::Usage(
                "--log takes error, warn, info or debug, or filters like info,libp2p_kad=debug"
                    .into(),
            )
        })?,
    };
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
    Ok(())
}
