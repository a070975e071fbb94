//! The `hindcast` command. Every subcommand is a client of a node's HTTP API.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod allocator;
mod client;
mod commands;
mod log;
mod options;
mod output;
mod process;
mod session;
mod settings;
mod sink;
mod turns;

use std::process::ExitCode;

use clap::Parser;

use crate::{commands::Command, options::Global};

/// Live TV that a group of machines records together. To see it work, run `hindcast demo`.
#[derive(Parser)]
#[command(name = "hindcast", version, after_long_help = NOTES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

const NOTES: &str = "A node's settings can also stand in a TOML file (--config; the package's is \
    /etc/hindcast/hindcast.toml) or in the environment: --max-upload is max_upload there, and \
    HINDCAST_MAX_UPLOAD.\n\nExit status: 0 done; 1 failed; 2 wrong usage or settings; 3 done in part.";

/// An error with an exit status other than 1.
#[derive(Debug)]
enum Exit {
    /// The arguments make no sense together.
    Usage(String),
    /// Some recorded video could not be reached, or some channels of a list have failed.
    InPart(String),
}

impl std::fmt::Display for Exit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Usage(message) | Self::InPart(message)) = self;
        f.write_str(message)
    }
}

impl std::error::Error for Exit {}

fn run(cli: Cli) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(32)
        .build()?;
    let outcome = runtime.block_on(cli.command.run(&cli.global));
    // A read of standard input or of a named pipe cannot be interrupted, so none is waited for.
    runtime.shutdown_timeout(std::time::Duration::from_millis(300));
    outcome
}

fn main() -> ExitCode {
    process::prepare();
    let cli = Cli::parse();
    process::hide_secrets();
    let Err(error) = run(cli) else { return ExitCode::SUCCESS };
    match log::is_json() {
        true => tracing::error!("{error:#}"),
        false => output::note(format_args!("error: {error:#}")),
    }
    ExitCode::from(match error.downcast_ref() {
        Some(Exit::Usage(_)) => 2,
        Some(Exit::InPart(_)) => 3,
        None => 1,
    })
}
