//! Watches the channels for the changes that webhooks tell of. It only looks, so recording never waits for it.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use hindcast_proto::{
    basics::id::ChannelId,
    recording::{bookings::State, damper::Damper},
};
use serde_json::{Value, json};

use super::webhooks::Webhooks;
use crate::{
    base::{
        clock::{since, system_ms, uptime},
        tasks::every,
    },
    channel::Channel,
    dvr,
    ingest::Ingest,
    membership::Channels,
    net::Net,
};

const TICK: Duration = Duration::from_millis(500);
/// What is wrong from the start is told only after this long, as peers and feeds take time to come.
const STARTING_MS: u64 = 30_000;

/// A condition, which may have been right at some time since the start.
#[derive(Default)]
struct Watched {
    damper: Damper,
    was_right: bool,
}

impl Watched {
    fn observe(&mut self, is_wrong: bool, is_overdue: bool) -> Option<bool> {
        self.was_right |= !is_wrong;
        self.damper.observe(is_wrong && (self.was_right || is_overdue), uptime())
    }
}

#[derive(Default)]
struct Seen {
    feed: Watched,
    copies: Watched,
    was_source: bool,
    /// The takes that were told of, or were made before the channel was first seen at this time.
    takes: BTreeSet<ChannelId>,
    since_ms: Option<u64>,
}

#[derive(new)]
pub(crate) struct Events {
    net: Net,
    channels: Arc<Channels>,
    ingest: Arc<Ingest>,
    webhooks: Arc<Webhooks>,
}

impl Events {
    pub(super) fn send(&self, event: &str, channel: Option<&Channel>, mut more: Value) {
        let id = format!("{:032x}", rand::random::<u128>());
        let fields = [
            ("event", json!(event)),
            ("id", json!(id)),
            ("time_ms", json!(system_ms())),
            ("node", json!(self.net.local.to_string())),
            ("channel", json!(channel.map(|it| &it.name))),
            ("channel_id", json!(channel.map(|it| it.id.to_string()))),
        ];
        fields.into_iter().for_each(|(name, value)| more[name] = value);
        self.webhooks.send(&more);
    }

    fn look(&self, channel: &Channel, seen: &mut Seen) {
        let is_idle = self.ingest.feed(channel).is_some_and(|it| it.is_idle());
        let has_feed = channel.has_feed() && !is_idle;
        let (is_live, is_settled, recorders, replicas, lacks_copies, now_ms) = {
            let state = channel.state();
            let recorders = state
                .roster()
                .members()
                .filter(|(_, offer, _)| offer.weight > 0 && !offer.is_full())
                .count();
            let replicas = usize::from(state.settings().replicas);
            // The shortage is over only when repair has caught up.
            let is_repairing = seen.copies.damper.is_raised()
                && recorders >= replicas
                && state
                    .ledger()
                    .slices(0..state.slice_of(state.now_ms().saturating_sub(STARTING_MS)))
                    .any(|(at, _)| state.copies_of(at).is_some_and(|it| it < replicas));
            (
                state.listing().live,
                since(state.opened_at()) > STARTING_MS,
                recorders,
                replicas,
                recorders < replicas || is_repairing,
                state.now_ms(),
            )
        };
        // A feed that was stopped here is not lost.
        if std::mem::replace(&mut seen.was_source, channel.intake().is_some()) && !seen.was_source {
            seen.feed = Watched::default();
        }
        match seen.feed.observe(!is_live && !is_idle, is_settled && has_feed) {
            Some(true) => self.send(
                "feed.lost",
                Some(channel),
                json!({ "problem": self.ingest.feed(channel).and_then(|it| it.report().problem) }),
            ),
            Some(false) => self.send("feed.back", Some(channel), json!({})),
            None => {}
        }
        if let Some(is_short) = seen.copies.observe(lacks_copies, is_settled) {
            self.send(
                if is_short { "copies.short" } else { "copies.restored" },
                Some(channel),
                json!({ "recorders": recorders, "replicas": replicas }),
            );
        }
        let since_ms = *seen.since_ms.get_or_insert(now_ms);
        for recording in channel.recordings().iter() {
            let Some(take) = recording
                .result()
                .filter(|it| it.made_ms >= since_ms && !seen.takes.contains(&it.item()))
            else {
                continue;
            };
            let event = match recording.state(now_ms) {
                State::Done | State::Partial => "recording.done",
                State::Failed => "recording.failed",
                _ => continue,
            };
            seen.takes.insert(take.item());
            self.send(
                event,
                Some(channel),
                json!({ "recording": dvr::describe(channel, recording) }),
            );
        }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (mut tick, mut all, mut disk) =
            (every(TICK), HashMap::<ChannelId, Seen>::new(), Damper::default());
        while self.webhooks.is_wanted() {
            tick.tick().await;
            let channels = self.channels.joined();
            all.retain(|id, _| self.channels.get(id).is_some());
            channels.iter().for_each(|it| self.look(it, all.entry(it.id).or_default()));
            let full = channels.iter().find_map(|it| {
                let state = it.state();
                state
                    .health()
                    .full
                    .clone()
                    .filter(|_| state.keeper().offer().is_full())
                    .map(|(why, _)| (&**it, why))
            });
            if let Some(is_full) = disk.observe(full.is_some(), uptime()) {
                let (channel, problem) = full.unzip();
                self.send(
                    if is_full { "disk.full" } else { "disk.free" },
                    channel,
                    json!({ "problem": problem }),
                );
            }
        }
    }
}
