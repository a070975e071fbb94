use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, Rate};

use reqwest::Method;

use super::{Choice, Viewer, outcome, rtp::Broadcast};
use crate::{
    client::Client,
    options::Global,
    output,
    session::{Session, Signals},
    sink::Player,
};

const REDRAW: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    choice: Choice,
    /// The player, with any arguments; it gets a URL after them [default: mpv, VLC or ffplay]
    #[arg(long, value_name = "CMD")]
    player: Option<String>,
    /// Send it as RTP, to this even port and the next few, and start no player
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "player")]
    rtp: Option<String>,
    /// With --rtp: the SDP file to write for the receiver
    #[arg(long, value_name = "FILE", default_value = "hindcast.sdp", requires = "rtp")]
    sdp: PathBuf,
    /// With --rtp: how long to give the receiver to start
    #[arg(long, value_name = "LENGTH", default_value = "2s", requires = "rtp")]
    wait: Length,
    #[command(flatten)]
    viewer: Viewer,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (mut signals, session) =
        (Signals::catch()?, Session::viewer(global, &args.choice.item, &args.choice.peer).await?);
    let watch = async |client: &Client| {
        let (item, layers) = args.viewer.open(client, &args.choice.item).await?;
        if let Some(why) = &item.unavailable {
            bail!("{why}");
        }
        if let Some(place) = &args.rtp {
            let broadcast = Broadcast::open(client, &item, layers, place).await?;
            broadcast
                .run(client, &item, (&args.sdp, args.wait), args.viewer.layers.is_some())
                .await?;
            if global.json {
                output::result(global, &item, "");
            }
            return Ok(());
        }
        // This fails with the reason if nobody has the start, where a player would only fail.
        let check = client
            .send(client.stream(Method::HEAD, &["items", &item.id, "file"]).query(&[("layers", 1)]))
            .await;
        outcome(client, &item).await.and(check)?;
        let token = client
            .viewing_token(item.closed)
            .await
            .map(|it| format!("&token={it}"))
            .unwrap_or_default();
        let url = format!(
            "{}/vod/{}/index.m3u8?layers={layers}&seed=false{token}",
            client.endpoint.url, item.id
        );
        let top = item.layers.get(layers - 1).filter(|_| item.format.as_deref() == Some("vp9"));
        let player = Player::start(
            args.player.as_deref(),
            Some((&url, top.map(|it| (it.width, it.height)))),
        )?;
        output::note(format_args!("Playing \"{}\" in {}.", item.title, player.name));
        let played = tokio::select! {
            played = player.finish() => played,
            () = show_quality(client, &item) => Ok(()),
        };
        // A player passes over units that it cannot have, and ends as if all were well.
        let item = outcome(client, &item).await?;
        played?;
        if global.json {
            output::result(global, &item, "");
        }
        Ok(())
    };
    session.run(&mut signals, watch).await.map(drop)
}

async fn show_quality(client: &Client, item: &api::Item) {
    let bar = output::bar("Fetched to", item.duration_ms, "{msg}");
    loop {
        tokio::time::sleep(REDRAW).await;
        let Ok(now) = client.get::<api::Item>(&["items", &item.id]).await else { continue };
        let Some(player) = now.players.iter().max_by_key(|player| player.position_ms) else {
            continue;
        };
        let rate =
            Rate(now.layers.iter().take(player.layers).next_back().map_or(0, |it| it.bit_rate));
        bar.set_position(player.position_ms);
        bar.set_message(format!(
            "{}, {} of {} layers, {rate}",
            Length(player.position_ms),
            player.layers,
            now.layers.len()
        ));
    }
}
