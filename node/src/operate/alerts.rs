//! Posts what is said on air, and what happens to the signal, once for the network. Of the nodes with the same alert and
//! the same receivers, the one with the lowest id that answers does.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::{StreamExt, future::join_all, stream};
use hindcast_proto::{
    basics::{codec, id::ChannelId, spans::Span},
    exchange::wire::ask,
    logbook::{Kind, Query},
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::events::Events;
use crate::{
    base::{
        config,
        tasks::{Tasks, every},
    },
    catalogue::Site,
    channel::Channel,
    logbook::Inquirer,
    membership::Channels,
    net::{self, Net, Prospect},
};

const TICK: Duration = Duration::from_millis(500);
/// The signal is looked at in one tick of so many.
const SIGNAL_TICKS: u64 = 4;
/// So much of the newest video is looked at, which makes up for a holder that answers late.
const RECENT_MS: u64 = 60_000;
/// A fault is over once this node has analysed so much after it, or else once so much video has come.
const OVER_MS: [u64; 2] = [4000, 25_000];
/// Two nodes put the same line, and the same fault, no further apart than this.
const SAME_MS: [u64; 2] = [500, 3000];
/// Each node that comes before this one gets so many pauses to post it.
const TURNS: (usize, Duration) = (6, Duration::from_millis(500));
const DEADLINE: Duration = Duration::from_secs(3);
const REMEMBERED: usize = 4096;
const CHANNELS_AT_ONCE: usize = 16;
const SIGNAL: [&str; 2] = ["signal.began", "signal.ended"];
const KINDS: [Kind; 4] = [Kind::Black, Kind::Frozen, Kind::Silent, Kind::Splice];

#[derive(new)]
pub(crate) struct Alerts {
    net: Net,
    tasks: Tasks,
    config: config::Webhooks,
    site: Arc<Site>,
    channels: Arc<Channels>,
    inquirer: Arc<Inquirer>,
    events: Arc<Events>,
    /// Each alert that has been seen, with its time and with whether it is posted.
    #[new(default)]
    seen: Mutex<VecDeque<(u64, u64, bool)>>,
}

impl Alerts {
    /// It gives away neither the phrase nor the receivers.
    fn id(&self, channel: &ChannelId, what: (&str, &str)) -> u64 {
        codec::digest(&(channel, what, std::collections::BTreeSet::from_iter(&self.config.urls)))
    }

    /// `None` if this node has no such alert.
    pub(crate) fn has_posted(
        &self,
        ask::Posted { channel, alert, span }: &ask::Posted,
    ) -> Option<bool> {
        let phrases = self.config.alerts.iter().map(|it| ("text.matched", &**it));
        let mut all =
            phrases.chain(SIGNAL.into_iter().flat_map(|event| KINDS.map(|it| (event, it.name()))));
        all.find(|it| self.id(channel, *it) == *alert)?;
        Some(
            self.seen.lock().iter().any(|(id, time_ms, is_posted)| {
                id == alert && span.contains(time_ms) && *is_posted
            }),
        )
    }

    fn raise(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        what: (&'static str, &str),
        (time_ms, same_ms): (u64, u64),
        body: Value,
    ) {
        let (alert, span) =
            (self.id(&channel.id, what), time_ms.saturating_sub(same_ms)..time_ms + same_ms);
        let mut seen = self.seen.lock();
        if !seen.iter().any(|it| it.0 == alert && span.contains(&it.1)) {
            seen.truncate(REMEMBERED - 1);
            seen.push_front((alert, time_ms, false));
            self.tasks.spawn(self.clone().post(
                channel.clone(),
                (alert, time_ms, span),
                what.0,
                body,
            ));
        }
    }

    async fn post(
        self: Arc<Self>,
        channel: Arc<Channel>,
        (alert, time_ms, span): (u64, u64, Span),
        event: &str,
        body: Value,
    ) {
        let ask = async |node| {
            let (peer, request) = (
                net::peer_id(&node),
                ask::Posted { channel: channel.id, alert, span: span.clone() },
            );
            (self.net.peers().prospect(&peer) == Prospect::Connected).then_some(())?;
            Some((node, self.net.request(peer, request, DEADLINE).await.ok()?))
        };
        let mut is_posted = false;
        for turn in 1.. {
            let members = channel.listeners().into_iter().filter(|it| it.1).map(|it| it.0);
            let others = Vec::from_iter(join_all(members.map(&ask)).await.into_iter().flatten());
            is_posted = others.iter().any(|it| it.1);
            if is_posted || turn > TURNS.0 * others.iter().filter(|it| it.0 < self.net.node).count()
            {
                break;
            }
            tokio::time::sleep(TURNS.1).await;
        }
        self.seen
            .lock()
            .iter_mut()
            .filter(|it| (it.0, it.1) == (alert, time_ms))
            .for_each(|it| it.2 = true);
        if !is_posted {
            self.events.send(event, Some(&channel), body);
        }
    }

    /// `since_ms` is when this node began to look. What was on air before that is old news.
    async fn look(self: &Arc<Self>, channel: Arc<Channel>, since_ms: u64, is_signal_due: bool) {
        let (end_ms, has_signal) = {
            let state = channel.state();
            let newest = state
                .timeline()
                .newest()
                .filter(|it| !it.is_imported() && it.end_ms() + RECENT_MS > state.now_ms());
            let Some(newest) = newest else { return };
            (newest.end_ms(), state.has_splices() || state.settings().is_monitored)
        };
        let (span, page) = (
            end_ms.saturating_sub(RECENT_MS)..u64::MAX,
            format!("{}/", self.site.own_urls().swap_remove(0)),
        );
        for phrase in &self.config.alerts {
            let Ok(query) = Query::phrase(phrase) else { continue };
            for hit in self
                .inquirer
                .said(&channel, (query, span.start.max(since_ms)..span.end), &page)
                .await
            {
                let body = json!({ "phrase": phrase, "text": hit.text, "at_ms": hit.time_ms, "link": hit.link });
                self.raise(&channel, ("text.matched", phrase), (hit.time_ms, SAME_MS[0]), body);
            }
        }
        if !is_signal_due || !has_signal {
            return;
        }
        // The start of one that began before the span is not its own.
        let wide = span.start.saturating_sub(RECENT_MS)..span.end;
        let analysed_ms = self.inquirer.analysed_until_ms(&channel);
        for it in self.inquirer.events(&channel, wide, Duration::ZERO).await.events {
            let Some(kind) = KINDS.into_iter().find(|kind| kind.name() == it.kind) else {
                continue;
            };
            let is_over = it.end_ms > it.start_ms
                && if kind == Kind::Splice {
                    it.end_ms < end_ms
                } else {
                    it.end_ms + OVER_MS[0] < analysed_ms || it.end_ms + OVER_MS[1] < end_ms
                };
            let times = [Some(it.start_ms), is_over.then_some(it.end_ms)];
            for (event, at_ms) in SIGNAL.into_iter().zip(times) {
                if let Some(at_ms) = at_ms.filter(|it| *it > span.start.max(since_ms)) {
                    let link = format!("{page}#channel={}&at={}", channel.id, at_ms / 1000);
                    self.raise(
                        &channel,
                        (event, kind.name()),
                        (at_ms, SAME_MS[1]),
                        json!({ "kind": it.kind, "at_ms": at_ms, "link": link }),
                    );
                }
            }
        }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (mut tick, mut since) = (every(TICK), HashMap::<ChannelId, u64>::new());
        for count in (0..u64::MAX).take_while(|_| !self.config.urls.is_empty()) {
            tick.tick().await;
            since.retain(|id, _| self.channels.get(id).is_some());
            let look = |channel: Arc<Channel>| {
                let since_ms = *since
                    .entry(channel.id)
                    .or_insert_with(|| channel.state().now_ms().saturating_sub(SAME_MS[1]));
                self.look(channel, since_ms, count % SIGNAL_TICKS == 0)
            };
            let looks = Vec::from_iter(self.channels.joined().into_iter().map(look));
            stream::iter(looks).buffer_unordered(CHANNELS_AT_ONCE).count().await;
        }
    }
}
