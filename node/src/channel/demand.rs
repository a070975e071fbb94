//! Has a channel that is on demand tuned while it is watched here.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId, text::one_line},
    exchange::wire::ask,
    recording::budget::{Need, Tuning, Wish},
};
use tokio::time::{sleep, timeout};

use super::Channel;
use crate::{
    base::{
        clock::{since, uptime},
        error::{Error, Result},
    },
    net,
};

/// A wish holds for this long, and is renewed that often.
pub(crate) const HOLD_MS: u16 = 4000;
pub(crate) const RENEWAL: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
/// A player that polls is gone after three target durations, and one that streams has this long to begin.
const BEGINNING_MS: u64 = 1000;
/// A viewer who changes channels may ask for the next before the last is given up.
const BUSY_MS: u64 = 1500;
/// A feed gets this long to bring its first video.
const TUNING_MS: u64 = 20_000;
/// A source takes the place of an earlier one only once that has not said for this long that it has the feed.
const TAKEOVER_MS: u64 = 1500;
/// A source that has just started waits this long to meet the others, one of which may have the connections.
const MEETING_MS: u64 = 3000;
/// A node that is connected to no source asks so many recorders.
const RELAYS: usize = 3;
/// A player that polls is answered once there is this much new video.
const PLAYLIST_MS: u64 = 1000;
const HOLDERS_NAMED: usize = 8;

#[derive(Default)]
pub(super) struct Demand {
    /// Each stream holds a clone.
    streams: Arc<()>,
    polled_until: Uptime,
    is_renewing: bool,
    /// Since when its viewers have been told that others have all the connections.
    busy_at: Option<Uptime>,
    /// Until when a stream waits for its first picture.
    eager_until: Uptime,
}

/// Who asks for a channel to be tuned.
#[derive(Clone, Copy)]
pub(crate) struct Player {
    /// The channel stays tuned until its next request is overdue.
    pub is_polling: bool,
    /// It may be told which other channels are on.
    pub may_know: bool,
}

impl Demand {
    fn is_watched(&self) -> bool {
        Arc::strong_count(&self.streams) > 1 || uptime() < self.polled_until
    }
}

impl Channel {
    pub(crate) fn is_on_demand(&self) -> bool {
        self.state().terms.is_some_and(|it| it.is_on_demand)
    }

    /// Whether it is watched here, and has lost its connection to a booking.
    pub(crate) fn is_ousted(&self) -> bool {
        self.demand.lock().busy_at.is_some_and(|at| since(at) > BUSY_MS)
    }

    /// Keeps the channel tuned for a while, and for as long as the result is held.
    pub(crate) fn hold_tuned(self: &Arc<Self>, length_ms: u64) -> Option<Arc<()>> {
        self.state().terms?;
        let mut demand = self.demand.lock();
        demand.polled_until = demand.polled_until.max(Uptime(uptime().0 + length_ms));
        if !std::mem::replace(&mut demand.is_renewing, true) {
            self.tasks.spawn(self.clone().renew());
        }
        Some(demand.streams.clone())
    }

    async fn renew(self: Arc<Self>) {
        let mut asked_at = None;
        loop {
            if !self.demand.lock().is_watched() {
                ask_to_tune(&self, Need::Viewer, 0).await;
                let mut demand = self.demand.lock();
                (demand.is_renewing, demand.busy_at, asked_at) = (demand.is_watched(), None, None);
                if !demand.is_renewing {
                    return;
                }
            }
            if asked_at.is_none_or(|at| u128::from(since(at)) >= RENEWAL.as_millis()) {
                asked_at = Some(uptime());
                let is_busy = matches!(
                    ask_to_tune(&self, Need::Viewer, HOLD_MS).await,
                    Some(Tuning::Busy(_))
                );
                let mut demand = self.demand.lock();
                demand.busy_at = demand.busy_at.or(asked_at).filter(|_| is_busy);
            }
            sleep(TICK).await;
        }
    }
}

pub(crate) async fn ask_to_tune(channel: &Channel, need: Need, hold_ms: u16) -> Option<Tuning> {
    let (node, is_eager) = (channel.net.node, uptime() < channel.demand.lock().eager_until);
    pass_wish(channel, Wish { node, need, hold_ms, is_eager }, node).await
}

/// Takes a wish to the source that has run longest. So all the channels of an account are tuned by the same one,
/// and one that starts or comes back opens no connection. `None` if no source answers.
pub(crate) async fn pass_wish(channel: &Channel, wish: Wish, via: NodeId) -> Option<Tuning> {
    let (own, mut nodes) = (channel.net.node, channel.sources());
    let place = nodes.iter().position(|it| *it == own);
    if let Some(place) = place {
        nodes.truncate(place);
    } else if via == own && nodes.is_empty() {
        let state = channel.state();
        nodes.extend(
            state.source.into_iter().chain(state.recorders()).filter(|it| *it != own).take(RELAYS),
        );
    }
    for (turn, node) in nodes.iter().enumerate() {
        // Any but the first may itself wait for those before it.
        let patience = RENEWAL * if turn == 0 { 1 } else { 3 };
        let question = ask::Tune { channel: channel.id, wish };
        match channel.net.request(net::peer_id(node), question, patience).await {
            // Its place was that of its last run.
            Ok(Tuning::Starting) if channel.is_leading() => {}
            Ok(answer) => {
                channel.intake().inspect(|it| it.forget_wishes());
                return Some(answer);
            }
            Err(_) => {}
        }
    }
    let intake = place.and(channel.intake())?;
    let author = channel.supply().and_then(|it| it.author);
    let is_unmet = author.is_some_and(|it| it != own && !nodes.contains(&it));
    let is_unheard = since(channel.policy.started_at) < 2 * MEETING_MS
        && !channel.gate.is_unshared()
        && channel.fellows().len() < channel.gate.fellows().len().max(1);
    let (heard, is_meeting) = {
        let state = channel.state();
        let is_anybody_missing = is_unmet || is_unheard || state.roster().absent().next().is_some();
        (state.rival, since(state.opened_at) < MEETING_MS && is_anybody_missing)
    };
    if let Some((_, at)) = heard.filter(|_| !nodes.is_empty()) {
        sleep(Duration::from_millis(TAKEOVER_MS.saturating_sub(since(at)))).await;
    }
    let is_brought = !nodes.is_empty() && channel.state().rival != heard;
    match (is_meeting, is_brought) {
        (true, _) => Some(Tuning::Starting),
        (_, true) => Some(Tuning::On),
        _ => intake.tune(wish, via),
    }
}

fn busy(name: &str, holders: &[(Option<String>, Need)], player: Player) -> String {
    let holder = |(name, need): &(Option<String>, Need)| {
        let name = name
            .as_ref()
            .filter(|_| player.may_know)
            .map_or("another channel".into(), |it| format!("`{}`", one_line(it, 80)));
        format!("{name} is being {}", if *need == Need::Viewer { "watched" } else { "recorded" })
    };
    let all = Vec::from_iter(holders.iter().take(HOLDERS_NAMED).map(holder));
    format!("`{name}` cannot be tuned, as its account has no connection free: {}", all.join(", "))
}

/// Tunes a channel for a player that is about to play it live, and returns once it has new video. If that
/// has only now begun, it returns its start.
pub(crate) async fn tune(channel: &Arc<Channel>, player: Player) -> Result<Option<u64>> {
    if channel.state().terms.is_none() {
        return Ok(None);
    }
    let (asked_at, asked_ms, name) = (uptime(), channel.state().time_ms(), &channel.name);
    let span_ms =
        || channel.state().timeline().newest().map_or(0, |it| 3000 * u64::from(it.target_s));
    let end_ms = || channel.state().recorded().map_or(0, |it| it.end);
    let (mut changes, is_live) = (channel.watch(), channel.state().listing().live);
    let is_ready = is_live && end_ms() + span_ms() > asked_ms || !channel.is_on_demand();
    let is_eager = !is_ready && !player.is_polling;
    let _parts = is_eager.then(|| channel.live.want_for_stream());
    if is_eager {
        channel.demand.lock().eager_until = Uptime(asked_at.0 + u64::from(HOLD_MS));
    }
    let (_waiting, old_ms) = (channel.hold_tuned(0), end_ms());
    let first_ms = || channel.state().timeline().next(old_ms).map(|it| it.start_ms);
    let least_ms = if player.is_polling { PLAYLIST_MS } else { 0 };
    while !is_ready && first_ms().is_none_or(|it| end_ms() < it + least_ms) {
        let (answer, waited_ms) =
            (ask_to_tune(channel, Need::Viewer, HOLD_MS).await, since(asked_at));
        let why = match answer {
            Some(Tuning::Busy(holders)) if waited_ms > BUSY_MS => busy(name, &holders, player),
            None if waited_ms > BUSY_MS => {
                format!("`{name}` is on demand, and none of its sources answers")
            }
            Some(Tuning::Failing) if waited_ms > 2 * BUSY_MS => {
                format!("the feed of `{name}` fails; `hindcast status` on its source says why")
            }
            _ if waited_ms > TUNING_MS => format!(
                "`{name}` is tuned, but no video comes; see `hindcast status` on its source"
            ),
            _ => {
                let _ = timeout(5 * TICK, changes.changed()).await;
                continue;
            }
        };
        return Err(Error::Unavailable(why));
    }
    channel.hold_tuned(if player.is_polling {
        span_ms().max(HOLD_MS.into())
    } else {
        BEGINNING_MS
    });
    Ok(first_ms().filter(|_| !is_ready))
}
