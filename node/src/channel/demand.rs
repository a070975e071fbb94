//! Has a channel that is on demand tuned while it is watched here.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId, text::one_line},
    exchange::wire::ask,
    recording::budget::{Need, Tuning},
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
/// A source that is not the first in line is asked directly for this long.
const TUNER_MS: u64 = 5000;
const HOLDERS_NAMED: usize = 8;

#[derive(Default)]
pub(super) struct Demand {
    /// Each stream holds a clone.
    streams: Arc<()>,
    polled_until: Uptime,
    is_renewing: bool,
    /// The node that last tuned it, and when all before that in line were asked.
    tuner: Option<(NodeId, Uptime)>,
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
                (demand.is_renewing, asked_at) = (demand.is_watched(), None);
                if !demand.is_renewing {
                    return;
                }
            }
            if asked_at.is_none_or(|at| u128::from(since(at)) >= RENEWAL.as_millis()) {
                asked_at = Some(uptime());
                ask_to_tune(&self, Need::Viewer, HOLD_MS).await;
            }
            sleep(TICK).await;
        }
    }
}

/// Asks the source whose id is lowest, so that all the channels of an account are tuned by the same one, and
/// its standbys open no connection. `None` if no source answers.
pub(crate) async fn ask_to_tune(channel: &Channel, need: Need, hold_ms: u16) -> Option<Tuning> {
    let mut nodes = BTreeSet::from([channel.net.node]);
    {
        let state = channel.state();
        nodes.extend(state.roster().members().map(|(node, ..)| node).chain(state.source));
    }
    let last = channel.demand.lock().tuner.filter(|(_, at)| since(*at) < TUNER_MS);
    let direct = last.map(|(node, _)| node);
    for node in direct.into_iter().chain(nodes.into_iter().filter(|it| Some(*it) != direct)) {
        let answer = if node == channel.net.node {
            channel.intake().and_then(|it| it.tune(node, need, hold_ms))
        } else {
            let question = ask::Tune { channel: channel.id, need, hold_ms };
            channel.net.request(net::peer_id(&node), question, RENEWAL).await.ok()
        };
        if answer.is_some() {
            channel.demand.lock().tuner =
                last.filter(|(it, _)| *it == node).or(Some((node, uptime())));
            return answer;
        }
    }
    None
}

fn busy(name: &str, holders: &[(Option<String>, Need)]) -> String {
    let holder = |(name, need): &(Option<String>, Need)| {
        let name =
            name.as_ref().map_or("another channel".into(), |it| format!("`{}`", one_line(it, 80)));
        format!("{name} is being {}", if *need == Need::Viewer { "watched" } else { "recorded" })
    };
    let all = Vec::from_iter(holders.iter().take(HOLDERS_NAMED).map(holder));
    format!("`{name}` cannot be tuned, as its account has no connection free: {}", all.join(", "))
}

/// Tunes a channel for a player that is about to play it live, and returns once it has new video. With
/// `is_polling`, it stays tuned until the player's next request is overdue.
pub(crate) async fn tune(channel: &Arc<Channel>, is_polling: bool) -> Result<()> {
    let Some(_waiting) = channel.hold_tuned(0) else { return Ok(()) };
    let (asked_at, asked_ms, name) = (uptime(), channel.state().time_ms(), &channel.name);
    let span_ms =
        || channel.state().timeline().newest().map_or(0, |it| 3000 * u64::from(it.target_s));
    let (mut changes, since_ms) = (channel.watch(), asked_ms.saturating_sub(span_ms()));
    let has_video = |since_ms| {
        let listing = channel.state().listing();
        listing.live && listing.recorded.is_some_and(|it| it.end > since_ms)
    };
    let is_ready = has_video(since_ms) || !channel.is_on_demand();
    while !is_ready && !has_video(asked_ms) {
        let (answer, waited_ms) =
            (ask_to_tune(channel, Need::Viewer, HOLD_MS).await, since(asked_at));
        let why = match answer {
            Some(Tuning::Busy(holders)) if waited_ms > BUSY_MS => busy(name, &holders),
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
    channel.hold_tuned(if is_polling { span_ms().max(HOLD_MS.into()) } else { BEGINNING_MS });
    Ok(())
}
