//! Replaces each take that has erased video with one that has the rest. The old one is hidden at once, and is dropped
//! when the new one has its copies.

use std::{collections::HashMap, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    basics::{
        clock::Uptime,
        signed::{SecretKey, Signed},
        spans,
    },
    media::Segment,
    recording::{
        bookings::{Line, Recording, Stage, Take},
        rulings::Rulings,
    },
};

use super::{
    make::{Maker, TURN_MS, turn},
    scribe::Scribe,
    takes::Takes,
};
use crate::{
    api,
    base::{
        clock::{since, uptime},
        error::Result,
    },
    channel::Channel,
    vod::{self, Draft, Opener, Publisher},
};

const PAUSE: Duration = Duration::from_millis(500);
const RETRY_MS: u64 = 10_000;

#[derive(new)]
pub(crate) struct Expunger {
    maker: Arc<Maker>,
    takes: Arc<Takes>,
    scribe: Arc<Scribe>,
    opener: Arc<Opener>,
    publisher: Arc<Publisher>,
}

impl Expunger {
    pub(crate) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut changes, mut alarm) = (channel.watch_recordings(), channel.alarm());
        let _ = changes.wait_for(|all| !all.is_empty()).await;
        let mut due = HashMap::<u64, Uptime>::new();
        loop {
            let (recordings, rulings) =
                (changes.borrow_and_update().clone(), channel.state().rulings().clone());
            let tainted = Vec::from_iter(
                recordings
                    .iter()
                    .filter(|it| it.takes().any(|(take, _)| take.is_tainted(&rulings))),
            );
            due.retain(|slot, _| tainted.iter().any(|it| it.slot.number() == *slot));
            for recording in &tainted {
                let since_at = due.entry(recording.slot.number()).or_insert(uptime());
                if turn(&channel, recording.slot)
                    .is_some_and(|it| *since_at <= uptime() && since(*since_at) >= it * TURN_MS)
                    && let Err(error) = Box::pin(self.advance(&channel, recording, &rulings)).await
                {
                    tracing::warn!(
                        channel = channel.name,
                        recording = recording.title,
                        "cannot be cut yet: {error}"
                    );
                    *since_at = Uptime(uptime().0 + RETRY_MS);
                }
            }
            tokio::select! {
                _ = changes.changed() => {}
                () = alarm.wait(4 * PAUSE, (!tainted.is_empty()).then_some(PAUSE)) => {}
            }
        }
    }

    async fn advance(
        &self,
        channel: &Arc<Channel>,
        recording: &Recording,
        rulings: &Rulings,
    ) -> Result<()> {
        let (old, clean): (Vec<_>, Vec<_>) =
            recording.takes().partition(|(it, _)| it.is_tainted(rulings));
        let Some((best, _)) = old.first() else { return Ok(()) };
        let heirs = Vec::from_iter(
            clean.iter().filter(|(it, _)| it.attempt > best.attempt && !self.takes.is_lost(it)),
        );
        if heirs.iter().any(|(_, stage)| *stage >= Stage::Copied) {
            for (take, _) in old {
                self.scribe.write(channel, Line::Take(take.clone().into(), Stage::Dropped)).await?;
            }
        } else if heirs.is_empty() && !channel.confer().await.contains(&recording.slot) {
            let is_same =
                |it: &Recording| it.slot == recording.slot && it.attempt() == recording.attempt();
            if channel.recordings().iter().any(is_same) {
                let _making = channel.begin_making(recording.slot);
                self.cut(channel, recording, best, rulings).await?;
            }
        }
        Ok(())
    }

    async fn cut(
        &self,
        channel: &Arc<Channel>,
        recording: &Recording,
        old: &Signed<Take>,
        rulings: &Rulings,
    ) -> Result<()> {
        let (erased, made_ms) = (rulings.erased(), channel.state().now_ms());
        let mut take = Take { attempt: recording.attempt(), made_ms, ..(**old).clone() };
        if !spans::around(&erased, old.span.clone()).is_empty() {
            let item = self.opener.reach(&old.item().to_string()).await?;
            let description =
                Some(api::Description { metadata: item.entry().metadata, ..Default::default() });
            let (title, replicas) =
                (Some(item.card.title.clone()), Some(channel.state().settings().replicas));
            let mut draft = Draft::new(
                &self.publisher,
                &api::NewItem { title, replicas, description, ..Default::default() },
            )
            .await?;
            let (layout, mut lacking, mut is_break) = (&item.layout, Vec::new(), false);
            let aired_at = |offset_ms| old.aired_at(offset_ms, layout.start_ms(layout.units()));
            for (number, unit) in item.manifest.units().iter().enumerate() {
                let [start, end] =
                    [layout.start_ms(number), layout.start_ms(number + 1) - 1].map(aired_at);
                // A unit that reaches over a gap may have been on at either end of that, and never within it.
                let aired = spans::around(&old.gaps, start[0]..end[1] + 1);
                if aired.iter().any(|it| spans::within(&erased, it.clone()).next().is_some()) {
                    lacking.push((start[0] + start[1]) / 2..(end[0] + end[1]) / 2 + 1);
                    is_break = true;
                    continue;
                }
                let mut segment = Segment::new(
                    vod::uncounted_unit(&item, number, layout.layers()).await?,
                    unit.ticks.into(),
                );
                segment.discontinuity = std::mem::take(&mut is_break) || unit.discontinuity;
                draft.gather(segment).await?;
            }
            if draft.has_segments() {
                take.key = draft.key().public();
                take.heed(rulings, lacking);
                return self.maker.publish(channel, draft, take).await;
            }
        }
        let key = SecretKey::from_seed(rand::random());
        take.key = key.public();
        take.fail("all of it was erased");
        self.scribe
            .write(channel, Line::Take(key.sign(&channel.id, take).into(), Stage::Safe))
            .await
            .map(drop)
    }
}
