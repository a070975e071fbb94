//! Options that several commands share.

mod channel;
mod files;
mod times;

use std::path::PathBuf;

pub(crate) use channel::{Audience, ChannelOptions, FeedOptions, Lasting, ListOptions};
use clap::Args;
use files::path;
pub(crate) use files::{
    TEXT_FILE_BYTES, locate, read_bytes, read_grant, read_text, source, source_in,
};
pub(crate) use times::{Start, Stretch, Viewing, moment, system_ms};

use crate::log;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub(crate) struct Global {
    /// The node's data folder [default: the platform's usual one]
    #[arg(long, global = true, env = "HINDCAST_DATA", value_name = "DIR", value_parser = path())]
    pub data: Option<PathBuf>,
    /// The node's settings, in TOML
    #[arg(long, global = true, env = "HINDCAST_CONFIG", value_name = "FILE", value_parser = path())]
    pub config: Option<PathBuf>,
    /// Give the node this grant from `hindcast grant`, which it keeps; may be repeated
    #[arg(long, global = true, value_name = "FILE")]
    pub grant: Vec<PathBuf>,
    /// Use the node at this URL, with --token
    #[arg(long, global = true, env = "HINDCAST_NODE", value_name = "URL")]
    pub node: Option<String>,
    /// That node's API token, from the file `token` in its data folder
    #[arg(long, global = true, env = "HINDCAST_TOKEN", hide_env_values = true, value_name = "T")]
    pub token: Option<String>,
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// error, warn, info or debug; debug shows each slice's way
    #[arg(long, global = true, env = "HINDCAST_LOG", value_name = "LEVEL")]
    pub log: Option<String>,
    /// How the log is written [default: text]
    #[arg(
        long,
        global = true,
        env = "HINDCAST_LOG_FORMAT",
        value_name = "FORMAT",
        ignore_case = true
    )]
    pub log_format: Option<log::Format>,
    /// The same as --log debug
    #[arg(short, long, global = true)]
    pub verbose: bool,
}

impl log::Choice {
    /// With what the flags and the environment say on top.
    pub(crate) fn under(self, global: &Global) -> Self {
        let given = global.log.clone().or(global.verbose.then(|| "debug".into()));
        // `RUST_LOG` may be meant for another program.
        let shared = std::env::var("RUST_LOG").ok().filter(|it| log::level(it).is_ok());
        let level = given.filter(|it| !it.is_empty()).or(shared).or(self.level);
        Self { level, format: global.log_format.unwrap_or(self.format) }
    }
}
