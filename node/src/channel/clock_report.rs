//! What `hindcast clock` shows, and what `--reset` does.

use std::sync::Arc;

use futures::future::join_all;
use hindcast_proto::{basics::units::Length, exchange::wire::ask, recording::trust::AGREEMENT_MS};
use libp2p::PeerId;

use super::{
    Channel,
    clocks::{DEADLINE, VOTERS, consult, lead_ms, members},
    sync,
};
use crate::{
    api,
    base::{
        clock::uptime,
        error::{Error, Result},
    },
    net,
};

const LISTED: usize = 64;

/// Sets the channel's time to this machine's, on every member.
pub(crate) async fn reset_clock(channel: &Arc<Channel>) -> Result<api::Clock> {
    if channel.state().key.is_none() {
        return Err(Error::Conflict(format!(
            "this node is no source of `{}`; run `hindcast clock NAME --reset` on one that is",
            channel.name
        )));
    }
    // The correction has to be the latest, and to know all the video.
    let peers = members(channel, false).await;
    join_all(peers.into_iter().take(VOTERS).map(|peer| consult(channel, peer))).await;
    sync::refresh(channel, DEADLINE).await;
    let was_aside = channel.set_aside_bytes();
    let lead_ms = channel.state().clock_lead_ms();
    channel.state().reset_time();
    let moving_ms = channel.state().misdated_ms();
    let hides = lead_ms < 0 && moving_ms == 0 && channel.set_aside_bytes() > was_aside;
    channel.notify();
    channel.save_window().await?;
    channel.save().await?;
    channel.tell_of_change();
    let way = if lead_ms > 0 { "back" } else { "forward" };
    let notices = [
        Some(match lead_ms.unsigned_abs() {
            ..1000 => "The channel has this machine's time already.".into(),
            by_ms => format!("The channel's time is set {way} by {}.", Length(by_ms)),
        }),
        (moving_ms > 0).then(|| format!("{} of video moves to its right time.", Length(moving_ms))),
        hides.then(|| "Video that is now older than the window is set aside; a longer --window brings it back.".into()),
    ];
    Ok(api::Clock {
        notices: notices.into_iter().flatten().collect(),
        ..report_clock(channel).await
    })
}

/// The channel's time beside its members' clocks.
pub(crate) async fn report_clock(channel: &Channel) -> api::Clock {
    let ask = async |peer| {
        if let Some(sample) = consult(channel, peer).await {
            return (peer, Some(sample.system_lead_ms), Some(sample.channel_lead_ms));
        }
        let asked_at = uptime();
        match channel.net.request(peer, ask::Time, DEADLINE).await {
            Ok(time_ms) => (peer, Some(lead_ms(&channel.state(), time_ms, asked_at)), None),
            _ => (peer, None, None),
        }
    };
    let peers = members(channel, true).await;
    let others = join_all(peers.into_iter().take(LISTED).map(ask)).await;
    let state = channel.state();
    let (now_ms, own) =
        (state.time_ms(), (channel.net.local, Some(-state.clock_lead_ms()), Some(0)));
    let member =
        |(peer, lead_ms, channel_lead_ms): (PeerId, Option<i64>, Option<i64>)| api::MemberClock {
            peer_id: peer.to_string(),
            here: peer == channel.net.local,
            source: state.source.is_some_and(|node| net::peer_id(&node) == peer),
            system_ms: lead_ms.map(|it| now_ms.saturating_add_signed(it)),
            lead_ms,
            channel_lead_ms,
            agrees: lead_ms.map(|it| it.unsigned_abs() <= AGREEMENT_MS),
        };
    api::Clock {
        id: channel.id.to_string(),
        name: channel.name.clone(),
        now_ms,
        confirmed: state.trust.epoch().is_some(),
        misdated_ms: state.misdated_ms(),
        members: [own].into_iter().chain(others).map(member).collect(),
        notices: Vec::new(),
    }
}
