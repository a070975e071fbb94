//! Sends an item as RTP, in real time.

use std::{net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hindcast_node::api;
use hindcast_proto::{
    basics::{codec, signed::Signed, units::Length},
    formats::rtp::{Datagram, Sender},
    media::TICKS_PER_MS,
    vod::item::{Card, Manifest},
};
use reqwest::Method;
use tokio::{
    net::UdpSocket,
    time::{Instant, sleep, sleep_until},
};

use crate::{Exit, client::Client, options, output, sink};

/// A unit that comes this late moves the clock, so that it does not go out in one burst.
const SLACK: Duration = Duration::from_millis(200);
/// The wait before the last report. A receiver reads RTCP first, and would end with packets unread.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Broadcast {
    pub sdp: String,
    sender: Sender,
    socket: UdpSocket,
    target: SocketAddr,
    layers: usize,
    units: usize,
}

async fn get<T: serde::de::DeserializeOwned>(
    client: &Client,
    path: &[&str],
    layers: usize,
    player: Option<u32>,
) -> Result<T> {
    let request =
        client.stream(Method::GET, path).query(&[("layers", layers)]).query(&[("player", player)]);
    Ok(codec::decode(&client.send(request).await?.bytes().await?)?)
}

impl Broadcast {
    pub(super) async fn open(
        client: &Client,
        item: &api::Item,
        layers: usize,
        place: &str,
    ) -> Result<Self> {
        let (socket, target) =
            sink::socket_for(place.trim_start_matches("rtp://"), "--rtp").await?;
        let (card, manifest): (Signed<Card>, Vec<u8>) =
            get(client, &["items", &item.id, "manifest"], 1, None).await?;
        let manifest = Manifest::read(&card, &manifest)
            .context("the item's manifest cannot be read; it may need a later Hindcast")?;
        let (units, layers) = (manifest.units().len(), layers.min(card.layers.len()));
        let mut first = Vec::<Bytes>::new();
        if item.format.as_deref() == Some("svc") {
            first = get(client, &["items", &item.id, "units", "0"], 1, None).await?;
        }
        let sender = Sender::new(manifest, layers, rand::random());
        let is_usable =
            target.port() % 2 == 0 && target.port().checked_add(sender.ports() - 1).is_some();
        ensure!(
            is_usable,
            Exit::Usage(format!(
                "--rtp takes an even port, as the first of the {} that this item needs",
                sender.ports()
            ))
        );
        let sdp = sender.sdp(&card, &item.title, target, &first.pop().unwrap_or_default());
        Ok(Self { sdp, sender, socket, target, layers, units })
    }

    /// Writes the SDP file, waits, and sends. Unless `is_exact`, each unit has the layers that came in time.
    pub(super) async fn run(
        mut self,
        client: &Client,
        item: &api::Item,
        (path, wait): (&Path, Length),
        is_exact: bool,
    ) -> Result<()> {
        let is_other = path.is_file()
            && std::fs::read(path).is_ok_and(|old| !old.is_empty() && !old.starts_with(b"v=0"));
        ensure!(
            !is_other,
            "{} is no SDP file; choose another with --sdp, or delete it",
            path.display()
        );
        output::write(path, self.sdp.as_bytes())?;
        output::note(format_args!(
            "Sending \"{}\" to {} in {wait}. Play it with: ffplay -protocol_whitelist file,udp,rtp {}",
            item.title,
            self.target,
            shlex::try_quote(&path.to_string_lossy())?
        ));
        let (player, layers) = ((!is_exact).then(rand::random), self.layers);
        let fetch = async |unit: usize| {
            get::<Vec<Bytes>>(
                client,
                &["items", &item.id, "units", &unit.to_string()],
                layers,
                player,
            )
            .await
        };
        let mut parts = tokio::join!(fetch(0), sleep(Duration::from_millis(wait.0))).0?;
        let (mut start, start_ms, mut ticks) = (Instant::now(), options::system_ms(), 0);
        let bar = output::bar("Sending", item.duration_ms, "{percent}%");
        for unit in 0..self.units {
            let reports = self.sender.reports(start_ms, ticks, false);
            let packets = self.sender.unit(unit, &parts)?;
            start += Instant::now().saturating_duration_since(start + length(ticks) + SLACK);
            ticks = packets.last().map_or(ticks, |it| it.ticks);
            let next = async {
                if unit + 1 < self.units { fetch(unit + 1).await } else { Ok(Vec::new()) }
            };
            let (sent, next) =
                tokio::join!(self.send(start, reports.into_iter().chain(packets)), next);
            parts = sent.and(next)?;
            bar.set_position(ticks / TICKS_PER_MS);
        }
        sleep(LINGER).await;
        self.send(start, self.sender.reports(start_ms, ticks, true).into_iter()).await
    }

    async fn send(&self, start: Instant, datagrams: impl Iterator<Item = Datagram>) -> Result<()> {
        for it in datagrams {
            if start + length(it.ticks) > Instant::now() {
                sleep_until(start + length(it.ticks)).await;
            }
            let mut target = self.target;
            target.set_port(target.port() + it.port);
            self.socket
                .send_to(&it.bytes, target)
                .await
                .with_context(|| format!("cannot send to {target}"))?;
        }
        Ok(())
    }
}

fn length(ticks: u64) -> Duration {
    Duration::from_micros(ticks * 100 / 9)
}
