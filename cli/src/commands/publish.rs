use std::{path::Path, time::Duration};

use anyhow::{Result, bail};
use hindcast_node::api;
use reqwest::{Body, Method};
use tokio::time::{Instant, sleep};
use tokio_util::io::ReaderStream;

use crate::{
    client::Client,
    options::{self, ChannelOptions, FeedOptions, Global},
    output,
    session::{Session, Signals},
    settings::NodeOptions,
};

const POLL: Duration = Duration::from_millis(100);
/// How long the command waits to see data come, and then to see what it is.
const FIRST_DATA: Duration = Duration::from_millis(700);
const VERDICT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    feed: FeedOptions,
    /// With --from push: make a new stream key, and refuse the old one from now on
    #[arg(long)]
    new_key: bool,
    #[command(flatten)]
    channel: ChannelOptions,
    #[command(flatten, next_help_heading = "Options of the node that starts if none is running")]
    node: NodeOptions,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (mut request, is_stdin) = (args.channel.request(Path::new(""))?, args.feed.from == ["-"]);
    args.feed.add_to(&mut request, options::source)?;
    request.new_key = args.new_key;
    let mut signals = Signals::catch()?;
    let session = Session::foreground(global, &args.node).await?;
    // A node in this process logs the feed's problems itself.
    let is_quiet = session.is_own();
    let publish = async |client: &Client| {
        let channel: api::Channel = client.call(client.post(&["publish"]).json(&request)).await?;
        output::warn(channel.notices.iter().filter(|_| !is_quiet));
        let source = channel.feed.as_ref().map(|feed| feed.source.clone()).unwrap_or_default();
        let encoder = channel.push_url.as_deref().map(encoder_settings).unwrap_or_default();
        let directions = output::directions(&channel, client).await;
        output::result(
            global,
            &channel,
            format_args!("Publishing `{}` from {source}.\n{encoder}{directions}", channel.name),
        );
        match (is_stdin, is_quiet) {
            (true, _) => push_stdin(client, &channel.id, is_quiet).await,
            (false, false) if channel.push_url.is_none() && !request.on_demand => {
                first_look(client, &channel.id).await
            }
            (false, _) => Ok(()),
        }
    };
    session.run_and_stay(&mut signals, publish).await
}

fn encoder_settings(url: &str) -> String {
    let (server, key) = url.rsplit_once('/').unwrap_or_default();
    format!(
        "  Push:  {url}\n         In OBS, the server is {server} and the stream key {key}. Keep the key secret.\n"
    )
}

async fn feed(client: &Client, id: &str) -> Result<api::Feed> {
    Ok(client.joined(id).await?.and_then(|channel| channel.feed).unwrap_or_default())
}

/// Says at once what is wrong with a feed that is already being sent.
async fn first_look(client: &Client, id: &str) -> Result<()> {
    let started = Instant::now();
    loop {
        let feed = feed(client, id).await?;
        if let Some(problem) = feed.problem {
            output::note(format_args!("warning: {problem}"));
        } else if feed.received_bytes == 0 && started.elapsed() > FIRST_DATA {
            let source = feed.source;
            output::note(format_args!(
                "No data has arrived from {source} yet. Recording starts when it does; see `hindcast status`."
            ));
        } else if feed.state == "waiting" && started.elapsed() < VERDICT {
            sleep(POLL).await;
            continue;
        }
        return Ok(());
    }
}

async fn push_stdin(client: &Client, id: &str, is_quiet: bool) -> Result<()> {
    let body = Body::wrap_stream(ReaderStream::with_capacity(tokio::io::stdin(), 64 << 10));
    let push = client
        .call::<api::Channel>(client.stream(Method::POST, &["channels", id, "feed"]).body(body));
    let warn = async {
        let mut said = None;
        loop {
            sleep(10 * POLL).await;
            let problem =
                feed(client, id).await.ok().and_then(|feed| feed.problem).filter(|_| !is_quiet);
            problem
                .iter()
                .filter(|_| problem != said)
                .for_each(|it| output::note(format_args!("warning: {it}")));
            said = problem;
        }
    };
    let channel = tokio::select! {
        channel = push => channel?,
        () = warn => return Ok(()),
    };
    match channel.feed.and_then(|feed| feed.problem) {
        Some(problem) => bail!(problem),
        None => Ok(()),
    }
}
