use std::time::Duration;

use anyhow::Result;
use hindcast_node::{Node, api};
#[cfg(unix)]
use {
    sd_notify::NotifyState,
    tokio::signal::unix::{SignalKind, signal},
};

use crate::{
    client::Client,
    log,
    options::{Global, NodeOptions},
    output,
    session::Signals,
    settings::{self, Settings},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    node: NodeOptions,
    /// A channel to record, as a link, an id or a name; may be repeated
    #[arg(long, value_name = "CHANNEL", value_parser = settings::channel)]
    join: Vec<String>,
    /// Check the configuration, and start nothing
    #[arg(long)]
    check: bool,
}

impl Args {
    fn settings(&self, global: &Global) -> Result<Settings> {
        let mut settings = settings::load(global, &self.node)?;
        settings.config.join = self.join.clone();
        Ok(settings)
    }
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let Settings { config, log } = args.settings(global)?;
    if args.check {
        output::result(
            global,
            &serde_json::json!({ "valid": true }),
            "The configuration is valid.",
        );
        return Ok(());
    }
    log::start(&log, "info")?;
    let mut signals = Signals::catch()?;
    #[cfg(unix)]
    let hangups = signal(SignalKind::hangup())?;
    let node = Node::start(config).await?;
    let serve = async {
        let status: api::Status = Client::new(node.endpoint())?.get(&["status"]).await?;
        match log::is_json() && !global.json {
            true => tracing::info!(
                peer_id = status.peer_id,
                http = status.http,
                addresses = status.addresses.join(" "),
                "started"
            ),
            false => output::result(global, &status, super::status::identity(&status)),
        }
        if std::io::IsTerminal::is_terminal(&std::io::stderr()) {
            output::note("The node runs until you press Ctrl-C.");
        }
        #[cfg(unix)]
        attend(global, &args, &node, hangups).await;
        std::future::pending().await
    };
    let outcome = tokio::select! {
        failure = serve => failure,
        () = signals.next() => Ok(()),
    };
    #[cfg(unix)]
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    node.shutdown().await;
    outcome
}

/// Reloads on SIGHUP, and tells systemd that the node is ready and stays well.
#[cfg(unix)]
async fn attend(
    global: &Global,
    args: &Args,
    node: &Node,
    mut hangups: tokio::signal::unix::Signal,
) {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    let watchdog = sd_notify::watchdog_enabled();
    let mut tick = tokio::time::interval(
        watchdog
            .map_or(Duration::MAX, |it| it / 3)
            .clamp(Duration::from_millis(100), Duration::from_secs(60)),
    );
    loop {
        tokio::select! {
            Some(()) = hangups.recv() => match reload(global, args, node).await {
                Ok(true) => tracing::info!("reloaded the configuration"),
                Ok(false) => tracing::warn!("reloaded the configuration, but some of its changes take a restart"),
                Err(error) => tracing::error!("{error:#}; the node runs on as it was"),
            },
            _ = tick.tick() => {
                if watchdog.is_some() && node.is_healthy().await {
                    let _ = sd_notify::notify(&[NotifyState::Watchdog]);
                }
            }
        }
    }
}

/// Returns whether all of the changes took effect.
#[cfg(unix)]
async fn reload(global: &Global, args: &Args, node: &Node) -> Result<bool> {
    let Settings { config, log } = args.settings(global)?;
    Ok(log::reload(&log, "info")? & node.reload(&config).await)
}
