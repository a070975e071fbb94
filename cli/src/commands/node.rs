use std::time::Duration;

use anyhow::Result;
use hindcast_node::{Node, api};
#[cfg(unix)]
use {
    sd_notify::NotifyState,
    tokio::signal::unix::{SignalKind, signal},
};

use crate::{
    Exit,
    client::Client,
    log,
    options::Global,
    output,
    session::{Signals, start_node},
    settings::NodeOptions,
    settings::{self, Settings},
    turns,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    node: NodeOptions,
    /// A channel to record, as a link, an id or a name, or a line-up's link; may be repeated
    #[arg(long, value_name = "CHANNEL", value_parser = settings::channel)]
    join: Vec<String>,
    /// What the other recorders call this node [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    /// Check the configuration, and start nothing
    #[arg(long)]
    check: bool,
}

impl Args {
    fn settings(&self, global: &Global) -> Result<Settings> {
        let load = || {
            let mut settings = settings::load(global, &self.node)?;
            settings.config.join = self.join.clone();
            settings.config.name = self.name.clone().or(settings.config.name);
            settings.config.check()?;
            Ok(settings)
        };
        // systemd does not restart a node that exits with 2, and no restart would mend its settings.
        let is_configured = self.check || global.config.is_some();
        load().map_err(
            |error: anyhow::Error| {
                if is_configured { Exit::Usage(format!("{error:#}")).into() } else { error }
            },
        )
    }
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let Settings { config, log, warnings } = args
        .settings(global)
        .inspect_err(|_| drop(log::start(&log::Choice::default().under(global), "info")))?;
    log::start(&log, "info")?;
    settings::stray_variables()
        .iter()
        .chain(&warnings)
        .for_each(|warning| tracing::warn!("{warning}"));
    if args.check {
        output::result(
            global,
            &serde_json::json!({ "valid": true }),
            "The configuration is valid.",
        );
        return Ok(());
    }
    let mut signals = Signals::catch()?;
    #[cfg(unix)]
    let hangups = signal(SignalKind::hangup())?;
    let claim = tokio::select! {
        claim = turns::claim(&config.data) => claim,
        () = signals.next() => return Ok(()),
    };
    let node = start_node(config).await?;
    drop(claim);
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
    node.shutdown().await?;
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
                Ok(keys) if keys.is_empty() => tracing::info!("reloaded the configuration"),
                Ok(keys) => tracing::warn!("reloaded the configuration, but these changes take a restart: {}", keys.join(", ")),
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

/// Returns the keys whose changes did not take effect.
#[cfg(unix)]
async fn reload(global: &Global, args: &Args, node: &Node) -> Result<Vec<&'static str>> {
    let Settings { config, log, warnings } = args.settings(global)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let format = (!log::reload(&log, "info")?).then_some("log_format");
    Ok(node.reload(&config).await.into_iter().chain(format).collect())
}
