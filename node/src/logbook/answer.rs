//! Answers an inquiry from this node's own pages.

use std::{collections::HashMap, sync::Arc};

use derive_new::new;
use hindcast_proto::{
    basics::spans,
    logbook::{Findings, Inquiry, Page, Topic},
};
use hindcast_storage::{Error as StoreError, Part, Sieve};

use super::{Bookkeeper, LAG_MS, Logger, erasures_digest, unit_of};
use crate::{base::tasks::blocking, channel::Channel};

#[derive(new)]
pub(crate) struct Answerer {
    bookkeeper: Arc<Bookkeeper>,
    pub(super) logger: Arc<Logger>,
}

pub(super) fn part(topic: &Topic) -> Part {
    if topic.is_of_signal() { Part::Signal } else { Part::Text }
}

impl Answerer {
    /// What it cannot read, it does not speak for.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        inquiry: Inquiry,
    ) -> Findings {
        self.bookkeeper.loaded().await;
        let (this, channel) = (self.clone(), channel.clone());
        let read = move || {
            let mut findings = this.slices(&channel, &inquiry)?;
            this.recordings(&channel, &inquiry, &mut findings)?;
            findings.tidy(&inquiry.topic);
            Ok(findings)
        };
        blocking(read)
            .await
            .inspect_err(|error: &StoreError| tracing::warn!("{error}"))
            .unwrap_or_default()
    }

    fn slices(&self, channel: &Channel, inquiry: &Inquiry) -> Result<Findings, StoreError> {
        let (book, part) = (&self.bookkeeper.book, part(&inquiry.topic));
        let (newest_ms, reached_ms) = self.logger.reached(channel, part);
        let (mut whole, mut partial) = (Vec::new(), Vec::new());
        {
            let state = channel.state();
            let keeps_up = state.listing().live
                && state.recorded().is_some_and(|it| it.end < reached_ms + LAG_MS);
            let (ledger, has_erasures) =
                (state.ledger(), state.rulings().erasures().next().is_some());
            book.with_marks(&channel.id, part, |marks| {
                for (at, tally) in inquiry.slices.iter().flat_map(|it| ledger.slices(it.clone())) {
                    let span = state.span_of(at);
                    let mark = marks.get(&at);
                    // One that is from before an erasure is not read at all.
                    if has_erasures
                        && mark
                            .is_some_and(|it| it.erasures != erasures_digest(&state, span.clone()))
                    {
                        continue;
                    }
                    let is_under_way = keeps_up && at >= newest_ms && tally.held_segments > 0;
                    match mark.is_some_and(|it| it.digest == tally.digest) {
                        false if !is_under_way => partial.extend(mark.map(|_| span)),
                        _ => whole.push(span),
                    }
                }
            });
        }
        let mut findings =
            Findings { slices: spans::join(whole.iter().cloned(), 0), ..Findings::default() };
        // Hits and events are told from their doubles, so those of a page that is not whole are welcome too.
        let is_additive = matches!(inquiry.topic, Topic::Levels | Topic::Lines);
        let read =
            spans::join(whole.into_iter().chain(partial.into_iter().filter(|_| !is_additive)), 0);
        let sieve = match &inquiry.topic {
            Topic::Hits(query, _) => Sieve::Words(query),
            Topic::Marks | Topic::Faults => Sieve::Events,
            Topic::Lines | Topic::Levels => Sieve::All,
        };
        let (is_wanted, mut full_at) =
            (|unit: u64| spans::within(&read, unit..unit + 1).next().is_some(), None);
        let take = |unit, page: &Page| {
            full_at = (!findings.add(inquiry, page)).then_some(unit);
            full_at.is_none()
        };
        book.read((&channel.id, part), (sieve, is_wanted), take)?;
        // Older hits than a full answer's are not wanted.
        if let Some(from_ms) = full_at.filter(|_| !matches!(sieve, Sieve::Words(_))) {
            findings.slices = spans::within(&findings.slices, from_ms..u64::MAX).collect();
        }
        Ok(findings)
    }

    fn recordings(
        &self,
        channel: &Channel,
        inquiry: &Inquiry,
        findings: &mut Findings,
    ) -> Result<(), StoreError> {
        let (Topic::Hits(query, _), false) = (&inquiry.topic, inquiry.recordings.is_empty()) else {
            return Ok(());
        };
        let (book, recordings) = (&self.bookkeeper.book, channel.recordings());
        let takes =
            recordings.iter().flat_map(|it| it.takes()).map(|(take, _)| (take.item(), take));
        let wanted = takes.filter(|(id, _)| {
            inquiry.recordings.contains(id)
                && channel.purpose_of(id).is_some_and(|it| !it.is_tainted)
        });
        let wanted = Vec::from_iter(wanted);
        let logged = book.with_marks(&channel.id, Part::Recording, |marks| {
            HashMap::<u64, _>::from_iter(wanted.iter().filter_map(|(id, take)| {
                Some((unit_of(id), (*id, *take, marks.get(&unit_of(id))?.digest)))
            }))
        });
        findings.recordings.extend(logged.values().map(|it| it.0));
        let take = |unit, page: &Page| {
            if let Some(&(id, take, length_ms)) = logged.get(&unit) {
                let place = |offset_ms| {
                    (
                        take.aired_at(offset_ms, length_ms).iter().sum::<u64>() / 2,
                        Some((id, offset_ms)),
                    )
                };
                findings.add_hits((query, &inquiry.span), page, place);
                findings.tidy(&inquiry.topic);
            }
            true
        };
        book.read(
            (&channel.id, Part::Recording),
            (Sieve::Words(query), |it| logged.contains_key(&it)),
            take,
        )
    }
}
