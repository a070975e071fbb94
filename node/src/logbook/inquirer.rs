//! Asks one holder of each slice, this node first, until all that was recorded of a span is spoken for.

use std::{collections::HashSet, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    basics::{
        id::ChannelId,
        spans::{self, Span},
    },
    exchange::wire::ask,
    logbook::{Break, Findings, Inquiry, Topic},
};
use quick_cache::sync::Cache;
use tokio::time::{Instant, sleep, timeout};

use super::{Answerer, answer::part};
use crate::{api, channel::Channel, net::Net};

/// For one holder, and for all of them.
const DEADLINES: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];
/// A request has room for so many spans, and so many items.
const ASKED: [usize; 2] = [1500, 500];

/// With when they were asked for.
type Breaks = (Instant, Arc<[Break]>);

#[derive(new)]
pub(crate) struct Inquirer {
    net: Net,
    answerer: Arc<Answerer>,
    /// The breaks of the spans that playlists have of late been asked for.
    #[new(value = "Cache::new(256)")]
    pub(super) breaks: Cache<(ChannelId, Span), Breaks>,
}

impl Inquirer {
    /// How far this node itself has analysed the signal.
    pub(crate) fn analysed_until_ms(&self, channel: &Channel) -> u64 {
        self.answerer.logger.reached(channel, part(&Topic::Faults)).1
    }

    /// Waits for so long at most while this node is logging some of the span itself.
    pub(super) async fn inquire(
        &self,
        channel: &Arc<Channel>,
        topic: Topic,
        span: Span,
        patience: Duration,
    ) -> (Findings, Vec<api::Uncovered>) {
        channel.learn(span.clone()).await;
        let cover = channel.state().ledger().grid().cover(span.clone());
        let at_work = async {
            while self.answerer.logger.is_at_work(channel, part(&topic), &cover) {
                sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = timeout(patience, at_work).await;
        let slices = {
            let state = channel.state();
            spans::join(state.ledger().slices(cover).map(|(at, _)| state.span_of(at)), 0)
        };
        let recordings = channel.recordings();
        let has_recordings = matches!(topic, Topic::Hits(..)) && !patience.is_zero();
        let takes = recordings.iter().filter(|it| has_recordings && it.removed.is_none());
        let takes = Vec::from_iter(
            takes
                .filter_map(|it| it.result())
                .filter(|it| it.failure.is_none() && spans::common(&it.span, &span).is_some()),
        );
        let mut open =
            Inquiry { topic, span, slices, recordings: takes.iter().map(|it| it.item()).collect() };
        let (mut all, mut asked, end) =
            (Findings::default(), HashSet::new(), Instant::now() + DEADLINES[1]);
        let mut holder = None;
        while !(open.slices.is_empty() && open.recordings.is_empty()) && Instant::now() < end {
            let mut some = open.clone();
            let findings = match holder {
                None => self.answerer.answer(channel, some).await,
                Some(peer) => {
                    some.slices.drain(..some.slices.len().saturating_sub(ASKED[0]));
                    some.recordings.truncate(ASKED[1]);
                    *self
                        .net
                        .request(peer, ask::Inquire(channel.id, some.into()), DEADLINES[0])
                        .await
                        .unwrap_or_default()
                }
            };
            let may_have_more = open.strike(&findings)
                && (holder.is_some() || !matches!(open.topic, Topic::Hits(..)));
            all.merge(findings);
            if !may_have_more {
                let likeliest = channel.holders(
                    open.slices.last().map_or(0, |it| channel.state().slice_of(it.end - 1)),
                );
                holder = likeliest.into_iter().find(|it| asked.insert(*it));
                if holder.is_none() {
                    break;
                }
            }
        }
        all.tidy(&open.topic);
        let uncovered = |span: Span, recording| api::Uncovered {
            channel: channel.name.clone(),
            start_ms: span.start,
            end_ms: span.end,
            recording,
        };
        let state = channel.state();
        let recorded =
            state.recorded().and_then(|it| spans::common(&it, &open.span)).unwrap_or_default();
        let slices = spans::within(&open.slices, recorded).map(|it| uncovered(it, None));
        let takes = takes.into_iter().filter(|it| open.recordings.contains(&it.item()));
        (
            all,
            slices
                .chain(takes.map(|it| uncovered(it.span.clone(), Some(it.title.clone()))))
                .collect(),
        )
    }
}
