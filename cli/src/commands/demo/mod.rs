//! Five nodes in this process, on loopback, recording a test card.

mod card;

use std::{net::Ipv4Addr, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use hindcast_node::{Config, api};
use hindcast_proto::{
    basics::{id::ChannelId, units::Length},
    formats::xmltv::write_xmltv,
    records::guide::Programme,
};
use reqwest::{Body, Method};
use tokio::{sync::mpsc, time::sleep};

use self::card::{Card, FRAME_MS, GOP_MS};
use crate::{
    Exit,
    client::Client,
    log,
    options::{Global, system_ms},
    output,
    session::{Session, Signals},
};

const NODES: usize = 5;
const NAME: &str = "demo";
const WINDOW_MS: u64 = 3_600_000;
const SLICE_MS: u64 = 10_000;
const PROGRAMME_MS: u64 = 120_000;
const POLL: Duration = Duration::from_millis(100);
const SETTLE_DEADLINE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How much of the past to record before it starts
    #[arg(long, value_name = "LENGTH", default_value = "5m")]
    past: Length,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    if !(10_000..=WINDOW_MS / 2).contains(&args.past.0) {
        bail!(Exit::Usage("--past must be from 10s to 30m".into()));
    }
    log::start(&log::Choice::default().under(global), "warn")?;
    let mut signals = Signals::catch()?;
    let folder = tempfile::Builder::new().prefix("hindcast-demo-").tempdir()?;
    let mut sessions = Vec::new();
    for number in 1..=NODES {
        let mut config = Config::new(folder.path().join(number.to_string()));
        (config.listen, config.http) =
            (Config::addresses(Ipv4Addr::LOCALHOST.into(), 0), "127.0.0.1:0".into());
        sessions.push(Session::start(config, None).await?);
    }
    let clients: Vec<Client> = sessions.iter().map(|session| session.client.clone()).collect();
    let outcome = tokio::select! {
        outcome = broadcast(global, &clients, folder.path(), args.past.0 / GOP_MS * GOP_MS) => outcome,
        () = signals.next() => Ok(()),
    };
    futures::future::join_all(sessions.into_iter().map(Session::close)).await;
    folder.close().context("the demo's folder could not be removed")?;
    output::note("The demo has stopped, and its data is removed.");
    outcome
}

async fn broadcast(global: &Global, clients: &[Client], folder: &Path, past_ms: u64) -> Result<()> {
    let source = &clients[0];
    let request = api::Publish {
        name: NAME.into(),
        source: Some("-".into()),
        window_ms: Some(WINDOW_MS),
        slice_ms: Some(SLICE_MS),
        ..Default::default()
    };
    let channel: api::Channel = source.call(source.post(&["publish"]).json(&request)).await?;
    for client in &clients[1..] {
        let join = api::Join { channel: channel.link.clone(), no_record: false };
        client.call::<api::Channel>(client.post(&["join"]).json(&join)).await?;
    }

    let origin_ms = system_ms().next_multiple_of(FRAME_MS) - past_ms;
    let feed = source.stream(Method::POST, &["channels", NAME, "feed"]).body(film(
        origin_ms,
        past_ms..u64::MAX,
        |_| {},
    ));
    let prepare = async {
        record_past(source, origin_ms, past_ms).await?;
        attach_guide(source, folder, origin_ms).await?;
        let is_spread = async || {
            let slices: Vec<api::Slice> = source.get(&["channels", NAME, "slices"]).await?;
            Ok(slices.iter().rev().skip(2).all(|slice| slice.holders == slice.owners).then_some(()))
        };
        // It plays all the same if this takes too long.
        let _ = poll(is_spread).await;
        let channel: api::Channel = source.get(&["channels", NAME]).await?;
        announce(global, &channel, clients, folder, past_ms);
        std::future::pending().await
    };
    tokio::select! {
        ended = source.call::<api::Channel>(feed) => ended.context("the test card stopped")?,
        failed = prepare => return failed,
    };
    output::note("The test card was unpublished. The nodes run on.");
    std::future::pending().await
}

async fn poll<T>(check: impl AsyncFn() -> Result<Option<T>>) -> Result<T> {
    let wait = async {
        loop {
            if let Some(value) = check().await? {
                return Ok(value);
            }
            sleep(POLL).await;
        }
    };
    tokio::time::timeout(SETTLE_DEADLINE, wait)
        .await
        .context("the demo's nodes are not keeping up")?
}

/// Imports the card as it would have been, right up to the start of the live feed.
async fn record_past(source: &Client, origin_ms: u64, past_ms: u64) -> Result<()> {
    let bar =
        output::bar(&format!("Recording the last {}", Length(past_ms)), past_ms, "{percent}%");
    bar.tick();
    let live_ms =
        poll(async || Ok(source.get::<api::Channel>(&["channels", NAME]).await?.oldest_ms)).await?;
    let mut request = api::Publish::default();
    (request.name, request.at_ms) = (NAME.into(), Some(live_ms - past_ms));
    let progress = bar.clone();
    let body = film(origin_ms, 0..past_ms, move |done_ms| progress.set_position(done_ms));
    source
        .call::<api::Channel>(source.stream(Method::POST, &["import"]).query(&request).body(body))
        .await?;
    bar.finish_and_clear();
    Ok(())
}

/// Gives the card programmes of two minutes for the next day, so that there is a guide to try.
async fn attach_guide(source: &Client, folder: &Path, origin_ms: u64) -> Result<()> {
    const TITLES: [&str; 3] = ["Colour Bars", "The Clock Show", "Test Card Tonight"];
    let programme = |number: u64| Programme {
        start_ms: number * PROGRAMME_MS,
        end_ms: (number + 1) * PROGRAMME_MS,
        title: TITLES[number as usize % TITLES.len()].into(),
        description: "The time at which it was recorded, in large digits.".into(),
    };
    let programmes: Vec<_> = (origin_ms / PROGRAMME_MS..).take(720).map(programme).collect();
    let (path, mut listings) = (folder.join("guide.xml"), api::Listings::default());
    std::fs::write(&path, write_xmltv(&[(ChannelId([0; 32]), NAME, &programmes)]))?;
    listings.source = path.display().to_string();
    source
        .call::<api::Guide>(source.post(&["channels", NAME, "guide"]).json(&listings))
        .await
        .map(drop)
}

/// The card over a span that counts from `origin_ms`. No frame comes before its time.
fn film(
    origin_ms: u64,
    span: std::ops::Range<u64>,
    progress: impl Fn(u64) + Send + 'static,
) -> Body {
    let (sender, mut frames) = mpsc::channel::<Result<Bytes>>(64);
    let (started, started_ms) = (std::time::Instant::now(), system_ms());
    std::thread::spawn(move || {
        let mut card = match Card::new() {
            Ok(card) => card,
            Err(error) => return drop(sender.blocking_send(Err(error))),
        };
        for at_ms in span.step_by(FRAME_MS as usize) {
            let due = Duration::from_millis((origin_ms + at_ms).saturating_sub(started_ms));
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            progress(at_ms);
            if sender.blocking_send(card.frame(origin_ms + at_ms, at_ms).map(Bytes::from)).is_err()
            {
                return;
            }
        }
    });
    Body::wrap_stream(futures::stream::poll_fn(move |context| frames.poll_recv(context)))
}

fn announce(
    global: &Global,
    channel: &api::Channel,
    clients: &[Client],
    folder: &Path,
    past_ms: u64,
) {
    let data = |number: usize| folder.join(number.to_string()).display().to_string();
    let nodes = (1..).zip(clients).map(
        |(number, client)| serde_json::json!({ "data": data(number), "http": client.endpoint.url }),
    );
    let http = &clients[NODES - 1].endpoint.url;
    let value = serde_json::json!({
        "id": channel.id, "name": NAME, "link": channel.link, "http": http, "nodes": nodes.collect::<Vec<_>>(),
    });
    let quote = |word: String| {
        let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
        if is_plain { word } else { format!("'{}'", word.replace('\'', "'\\''")) }
    };
    let program =
        std::env::current_exe().map_or("hindcast".into(), |path| quote(path.display().to_string()));
    let (hindcast, ago) =
        (format!("{program} --data {}", quote(data(NODES))), Length(past_ms * 3 / 5));
    let (live, start_s) = (output::play_url(channel, http), (system_ms() - past_ms * 3 / 5) / 1000);
    let text = format!(
        "Five nodes on this machine are recording the channel `{NAME}`, a test card with a clock.\n\
         Its last {past} are recorded already. Try these.\n\n\
         Watch and rewind in a browser:\n  {http}/\n\n\
         Or in mpv, VLC or ffplay, with keys to pause and rewind, or as plain HLS:\n  {hindcast} watch {NAME}\n  mpv {live}\n\n\
         Replay from {ago} ago, and see the earlier time on the card:\n  {hindcast} replay {NAME} --ago {ago}\n  \
         mpv {http}/channels/{NAME}/archive-{start_s}-60.m3u8\n\n\
         See which node holds which part:\n  {hindcast} slices {NAME}\n\n\
         Save a clip from the channel's link alone:\n  {program} replay {link} --ago {ago} --for 20s -o clip.ts\n\n\
         Ctrl-C stops the demo and removes its data.",
        past = Length(past_ms),
        link = channel.link,
    );
    output::result(global, &value, text);
}
