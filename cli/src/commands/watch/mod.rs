//! Plays a channel, and steers it from the terminal.

mod keys;
mod screen;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use hindcast_node::{
    Multiaddr,
    api::{self, Control},
};
use hindcast_proto::basics::units::Length;
use reqwest::{Method, Response};

use self::{
    keys::{Keyboard, Wish},
    screen::Screen,
};
use crate::{
    Exit,
    client::Client,
    options::{Global, Viewing},
    output,
    session::{Session, Signals},
    sink::{Player, Sink, Udp},
};

const REDRAW: Duration = Duration::from_millis(250);
/// The node sends something several times a second, also in a pause.
const STALL: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(
    after_help = "Keys: space pauses, left and right jump 10 s, down and up 1 min, g goes to a time, l to live, q quits.\n\
    Where standard input is no terminal, it takes lines: pause, resume, back 10s, forward 1m, go 20:15, live, quit."
)]
pub(crate) struct Args {
    /// A name, an id or a link
    pub channel: String,
    #[command(flatten)]
    pub start: Viewing,
    /// Send the stream here, for a player that is listening: vlc udp://@:1234
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "player")]
    pub udp: Option<String>,
    /// The player, with any arguments; it gets MPEG-TS on standard input [default: mpv, VLC or ffplay]
    #[arg(long, value_name = "CMD")]
    pub player: Option<String>,
    /// With no node running: a member to find the channel through; may be repeated
    #[arg(long, value_name = "MULTIADDR", value_parser = crate::settings::peer)]
    pub peer: Vec<Multiaddr>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    play(global, &args, &args.start.request()).await
}

pub(super) async fn play(global: &Global, args: &Args, request: &api::Replay) -> Result<()> {
    let (mut signals, mut state) = (Signals::catch()?, api::Watch::default());
    let udp = match &args.udp {
        Some(place) => Some(Udp::open(place).await?),
        None => None,
    };
    let watch = async |client: &Client| {
        let stream = client
            .send(client.stream(Method::GET, &["channels", &args.channel, "watch"]).query(request))
            .await?;
        let id = stream.headers().get("hindcast-watch").and_then(|id| id.to_str().ok());
        let id = id.context("the node did not start a watch")?.to_string();
        let (place, sink) = match udp {
            Some(udp) => (format!("to udp://{}", udp.target), Sink::Udp(udp)),
            None => Player::start(args.player.as_deref(), None)
                .map(|it| (format!("in {}", it.name), Sink::Player(Box::new(it))))?,
        };
        state = client.get(&["watches", &id]).await?;
        output::note(format_args!("Playing `{}` {place}, as watch {id}.", state.name));
        let mut screen = Screen::new();
        tokio::select! {
            played = relay(stream, sink) => played?,
            quit = steer(client, &id, &mut screen, &mut state) => return quit,
        }
        if let Ok(last) = client.get(&["watches", &id]).await {
            state = last;
            screen.tell(&state);
        }
        Ok(())
    };
    Session::viewer(global, &args.channel, &args.peer).await?.run(&mut signals, watch).await?;
    if global.json {
        output::result(global, &state, "");
    }
    if state.missing_ms > 0 {
        bail!(Exit::InPart(format!(
            "no peer could supply {} of the recorded video; `hindcast slices` shows who holds what",
            Length(state.missing_ms)
        )));
    }
    Ok(())
}

/// Returns when the stream has been played to its end, or the player is closed.
async fn relay(mut stream: Response, mut sink: Sink) -> Result<()> {
    loop {
        match tokio::time::timeout(STALL, stream.chunk()).await {
            Ok(Ok(Some(video))) if sink.write(std::slice::from_ref(&video)).await? => {}
            Ok(Ok(_)) => return sink.finish().await,
            _ => bail!("the node stopped in the middle of the stream"),
        }
    }
}

/// Returns when the user quits.
async fn steer(
    client: &Client,
    id: &str,
    screen: &mut Screen,
    state: &mut api::Watch,
) -> Result<()> {
    let mut keyboard = Keyboard::open();
    screen.greet(keyboard.is_terminal());
    loop {
        screen.tell(state);
        screen.draw(state, keyboard.typed());
        let control = match tokio::time::timeout(REDRAW, keyboard.next()).await {
            Ok(Wish::Quit) => return Ok(()),
            Ok(Wish::Control(control)) => Some(control),
            Ok(Wish::Toggle) if state.state == "paused" => Some(Control::Resume),
            Ok(Wish::Toggle) => Some(Control::Pause),
            Ok(Wish::Ago(ago_ms)) => {
                Some(Control::Seek { at_ms: state.now_ms.saturating_sub(ago_ms) })
            }
            Ok(Wish::Unclear(why)) => {
                screen.say(&why);
                None
            }
            Ok(Wish::Nothing) | Err(_) => None,
        };
        let answer = match control {
            Some(control) => client.call(client.post(&["watches", id]).json(&control)).await,
            None => client.get(&["watches", id]).await,
        };
        // A node that has stopped shows in the stream.
        *state = answer.unwrap_or_else(|_| state.clone());
    }
}
