//! Makes the takes that are due. The recorders take turns: each waits for those before it, and for
//! any that says it is at work. Two that cannot reach each other both make one, and the diary then decides.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::{
        clock::Uptime,
        signed::{SecretKey, Signed},
        spans,
    },
    media::{Lineup, Segment, TICKS_PER_MS},
    recording::bookings::{Airing, Line, Recording, Slot, Stage, Take},
    vod::catalogue::Metadata,
};
use hindcast_storage::Role;
use tokio::sync::Semaphore;

use super::{scribe::Scribe, takes::Takes};
use crate::{
    access::Gates,
    api::{self, Happening},
    base::{
        clock::{since, spell, uptime},
        error::{Error, Result},
    },
    channel::{self, Channel},
    ingest::CatchUp,
    replay::{End, Grain, Reader, SEAM_MS},
    vod::{Draft, Publisher},
};

/// The pause between looks while something is due soon, and otherwise.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(10)];
/// So many recorders take turns before all the others may.
const TURNS: u8 = 8;
pub(super) const TURN_MS: u64 = 3000;
/// With no video up to its end, a recording is due this long after that.
const LATE_MS: u64 = 10_000;
/// A node that has just started has this long to meet the others, which may have made it long ago.
const MEETING_MS: u64 = 20_000;
/// Video whose holders do not answer is waited for this long, and so is a time that is not settled.
/// The video is added later if they come back.
const PATIENCE_MS: u64 = 20_000;
/// A recording that cannot be stored is tried for this long before it counts as failed.
const TRYING_MS: u64 = 3_600_000;
const RETRY_MS: Range<u64> = 3000..300_000;
const MADE_AT_ONCE: usize = 2;

#[derive(new)]
pub(crate) struct Maker {
    gates: Arc<Gates>,
    reader: Arc<Reader>,
    publisher: Arc<Publisher>,
    scribe: Arc<Scribe>,
    takes: Arc<Takes>,
    catch_up: Arc<CatchUp>,
    #[new(value = "Semaphore::new(MADE_AT_ONCE)")]
    room: Semaphore,
}

/// A take that is wanted.
struct Job {
    airing: Airing,
    /// The take that it is to be better than.
    rival: Option<Take>,
    /// The best that there is of the same time, be it lost or failed.
    earlier: Option<Take>,
}

/// Since when a job is due, and how long after that it is tried next.
#[derive(Clone, Copy)]
struct Wait {
    since: Uptime,
    next_ms: u64,
}

/// How many recorders come before this node in making a recording, if it is one.
pub(super) fn turn(channel: &Channel, slot: Slot) -> Option<u64> {
    let state = channel.state();
    let order = state.roster().placement().owners(slot.number() >> 20, TURNS);
    let place = order.iter().position(|it| *it == state.node()).unwrap_or(order.len());
    (state.role() == Some(Role::Recorder) && channel.policy.disk.fault().is_none())
        .then_some(place as u64)
}

/// Whether a take may have the segment at a time, if it is to replace an earlier one.
fn may_have(channel: &Channel, earlier: Option<&Take>, start_ms: u64) -> bool {
    earlier.is_none_or(|take| {
        channel.state().timeline().get(start_ms).is_some_and(|it| take.may_have(it))
    })
}

fn metadata(channel: &Channel, airing: &Airing, recording: &Recording) -> Metadata {
    let (guide, episodes) = channel.programmes();
    let is_it = |it: &&hindcast_proto::records::guide::Programme| {
        it.start_ms == airing.aired.start && it.end_ms == airing.aired.end
    };
    let programme = guide.as_ref().and_then(|it| it.starting(airing.aired.start).find(is_it));
    let episode = programme.zip(episodes.as_ref()).and_then(|(it, all)| all.of(it));
    let mut metadata = Metadata::default();
    (metadata.episode, metadata.originator) = (airing.episode.clone(), channel.name.clone());
    metadata.synopsis = programme.map(|it| it.description.clone()).unwrap_or_default();
    metadata.genre = episode.and_then(|it| it.categories.first()).cloned().unwrap_or_default();
    if recording.slot.episode != 0 || !airing.episode.is_empty() {
        metadata.series = programme.map_or(&recording.title, |it| &it.title).clone();
    }
    metadata
}

impl Maker {
    fn job(&self, channel: &Channel, recording: &Recording) -> Option<Job> {
        let has_gaps = |it: &&Signed<Take>| it.missing_ms > 0 && !recording.is_gone();
        let best = recording.takes().next().map(|(it, _)| it).filter(has_gaps);
        let can_catch_up = best.is_some_and(|it| self.catch_up.is_due(channel, &it.span));
        let state = channel.state();
        let is_over = |it: &Airing| {
            state.recorded().is_some_and(|span| span.end >= it.span.end)
                || state.time_ms() >= it.span.end + LATE_MS
        };
        let (best, stage) = recording.takes().next().filter(|_| !recording.is_gone()).unzip();
        let job = |airing: Airing, rival: Option<&Signed<Take>>| {
            let earlier = best.filter(|it| spans::common(&it.span, &airing.span).is_some());
            let [rival, earlier] = [rival, earlier].map(|it| it.map(|it| (**it).clone()));
            Job { airing, rival, earlier }
        };
        let job = match (recording.next().filter(|it| is_over(it)), best) {
            // What is left of that comes first.
            _ if recording.takes().any(|(it, _)| it.is_tainted(state.rulings())) => return None,
            (Some(airing), _) => job(airing.clone(), best.filter(|it| it.failure.is_none())),
            // Its maker has gone before anybody had a copy.
            (_, Some(best)) if stage < Some(Stage::Safe) && self.takes.is_lost(best) => {
                let mut others = recording.takes().filter(|(it, _)| !self.takes.is_lost(it));
                others.next().is_none().then(|| job(best.airing(), None))?
            }
            (_, Some(best)) if can_catch_up || state.has_more_than(best) => {
                job(best.airing(), Some(best))
            }
            _ => return None,
        };
        Some(job).filter(|it| is_over(&it.airing))
    }

    pub(crate) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut changes, mut waits) =
            (channel.watch_recordings(), HashMap::<(u64, u32), Wait>::new());
        loop {
            let recordings = changes.borrow_and_update().clone();
            let jobs: Vec<_> = recordings
                .iter()
                .filter_map(|it| Some((it, turn(&channel, it.slot)?, self.job(&channel, it)?)))
                .collect();
            let key = |it: &Recording| (it.slot.number(), it.attempt());
            waits.retain(|own, _| jobs.iter().any(|(it, ..)| key(it) == *own));
            let has_met = {
                let state = channel.state();
                since(state.opened_at()) > MEETING_MS
                    || state.is_greeted() && state.roster().absent().next().is_none()
            };
            let mut is_due = |(recording, turn, _): &&(&Recording, u64, Job)| {
                let wait =
                    waits.entry(key(recording)).or_insert(Wait { since: uptime(), next_ms: 0 });
                has_met && since(wait.since) >= wait.next_ms + turn * TURN_MS
            };
            let due: Vec<_> = jobs.iter().filter(&mut is_due).collect();
            if let Some((recording, _, job)) = due.first()
                && let Some(wait) = waits.get_mut(&key(recording))
            {
                self.attempt(&channel, recording, job, wait).await;
                continue;
            }
            let now_ms = channel.state().now_ms();
            let is_open = |it: &Recording| {
                it.next().is_some_and(|it| it.span.end < now_ms + 2 * LATE_MS)
                    || it.takes().next().is_some_and(|(_, stage)| stage < Stage::Safe)
            };
            let pause = PAUSES[usize::from(jobs.is_empty() && !recordings.iter().any(is_open))];
            let _ = tokio::time::timeout(
                if recordings.is_empty() { Duration::MAX } else { pause },
                changes.changed(),
            )
            .await;
        }
    }

    /// Whether the diary still wants what it did.
    fn is_wanted(&self, channel: &Channel, old: &Recording, job: &Job) -> bool {
        let is_same = |it: &Recording| {
            it.slot == old.slot
                && it.attempt() == old.attempt()
                && self.job(channel, it).is_some_and(|it| it.airing == job.airing)
        };
        channel.recordings().iter().any(is_same)
    }

    async fn attempt(
        &self,
        channel: &Arc<Channel>,
        recording: &Recording,
        job: &Job,
        wait: &mut Wait,
    ) {
        let is_taken = |making: Vec<Slot>| making.contains(&recording.slot);
        if is_taken(channel.confer().await) || !self.is_wanted(channel, recording, job) {
            return *wait = Wait { since: uptime(), next_ms: RETRY_MS.start };
        }
        let _making = channel.begin_making(recording.slot);
        let _room = self.room.acquire().await;
        let waited_ms = since(wait.since);
        let outcome = match self.make(channel, recording, job, waited_ms < PATIENCE_MS).await {
            Err(error) if waited_ms > TRYING_MS && job.rival.is_none() => {
                self.give_up(channel, recording, job, &error.to_string()).await
            }
            outcome => outcome,
        };
        if let Err(error) = outcome {
            tracing::warn!(
                channel = channel.name,
                recording = recording.title,
                "{error}; will try again"
            );
        }
        let waited_ms = since(wait.since);
        wait.next_ms = waited_ms + (waited_ms / 2).clamp(RETRY_MS.start, RETRY_MS.end);
    }

    async fn give_up(
        &self,
        channel: &Arc<Channel>,
        recording: &Recording,
        job: &Job,
        why: &str,
    ) -> Result<()> {
        let (key, now_ms) = (SecretKey::from_seed(rand::random()), channel.state().now_ms());
        let mut take = recording.begin(&job.airing, key.public(), now_ms);
        take.fail(why);
        tracing::warn!(channel = channel.name, recording = recording.title, "has failed: {why}");
        self.scribe
            .write(channel, Line::Take(key.sign(&channel.id, take).into(), Stage::Safe))
            .await
            .map(drop)
    }

    /// Whether any video can be had of what a take lacks. That spares reading all of it in vain.
    async fn can_fill(&self, channel: &Arc<Channel>, take: &Take) -> bool {
        for gap in &take.gaps {
            let within = |it: &api::ReplayEvent| {
                it.end_ms.min(gap.end).saturating_sub(it.start_ms.max(gap.start))
            };
            let events = self
                .reader
                .read(channel, gap.start, End::Edge(gap.end), Grain::Segments)
                .map(|it| it.event);
            let mut events = Box::pin(events.filter(|it| {
                std::future::ready(
                    it.event == Happening::Video
                        && may_have(channel, Some(take), it.start_ms)
                        && take.is_improved_by(take.missing_ms.saturating_sub(within(it))),
                )
            }));
            if events.next().await.is_some() {
                return true;
            }
        }
        false
    }

    async fn make(
        &self,
        channel: &Arc<Channel>,
        recording: &Recording,
        job: &Job,
        is_patient: bool,
    ) -> Result<()> {
        let Job { airing, rival, .. } = job;
        channel::refresh(channel, Duration::from_secs(3)).await;
        let (may_move, rulings) = {
            let state = channel.state();
            (state.may_move(), state.rulings().clone())
        };
        if is_patient && may_move {
            return Err(Error::Unavailable("the channel's time is not settled".into()));
        }
        self.catch_up.fill(channel, &airing.span).await;
        if let Some(rival) = rival.as_ref().filter(|it| it.aired == airing.aired)
            && !self.can_fill(channel, rival).await
        {
            return Ok(());
        }
        let title = match (recording.slot.episode, &airing.episode) {
            (0, _) => recording.title.clone(),
            (_, episode) if episode.is_empty() => {
                format!("{} {}", recording.title, spell(airing.aired.start))
            }
            (_, episode) => format!("{} {episode}", recording.title),
        };
        let description = Some(api::Description {
            metadata: metadata(channel, airing, recording),
            ..Default::default()
        });
        let replicas = Some(channel.state().settings().replicas);
        let mut draft = Draft::new(
            &self.publisher,
            &api::NewItem { title: Some(title), replicas, description, ..Default::default() },
        )
        .await?;
        let covered = self.copy(channel, job, &mut draft, is_patient).await?;
        let mut take = recording.begin(airing, draft.key().public(), channel.state().now_ms());
        take.cover(&covered);
        take.heed(&rulings, Vec::new());
        channel.confer().await;
        let is_no_better = rival
            .as_ref()
            .is_some_and(|it| it.aired == take.aired && !it.is_improved_by(take.missing_ms));
        let has_moved = channel.state().rulings().digest() != rulings.digest();
        if is_no_better || has_moved || !self.is_wanted(channel, recording, job) {
            return Ok(());
        } else if take.missing_ms >= airing.aired.end - airing.aired.start {
            return self
                .give_up(
                    channel,
                    recording,
                    job,
                    "the channel has no video of that time within reach",
                )
                .await;
        }
        self.publish(channel, draft, take).await
    }

    pub(super) async fn publish(
        &self,
        channel: &Arc<Channel>,
        draft: Draft,
        take: Take,
    ) -> Result<()> {
        // The diary comes first, so that no crash leaves an item which it does not know.
        self.gates.adopt(take.key, &channel.gate);
        let note = self
            .scribe
            .sign(channel, Line::Take(draft.key().sign(&channel.id, take).into(), Stage::Made));
        channel.add_notes(vec![note.clone()]).await?;
        draft.sign_segments().await?;
        channel.tell(note).await;
        Ok(())
    }

    /// Copies the video of a span, and returns the stretches that it has.
    async fn copy(
        &self,
        channel: &Arc<Channel>,
        Job { airing: Airing { span, .. }, earlier, .. }: &Job,
        draft: &mut Draft,
        is_patient: bool,
    ) -> Result<Vec<Range<u64>>> {
        let mut passages =
            Box::pin(self.reader.read(channel, span.start, End::Edge(span.end), Grain::Segments));
        let (mut covered, mut tracks) = (Vec::<Range<u64>>::new(), Lineup::default());
        while let Some(passage) = passages.next().await {
            let api::ReplayEvent { event, start_ms, end_ms, .. } = passage.event;
            if event == Happening::Missing
                && is_patient
                && channel.state().recorded().is_some_and(|it| it.start < end_ms)
            {
                return Err(Error::Unavailable(format!(
                    "no peer can supply the video at {}",
                    spell(start_ms)
                )));
            } else if event != Happening::Video || !may_have(channel, earlier.as_ref(), start_ms) {
                continue;
            }
            let has_changed = tracks.push(&passage.video);
            let mut segment = Segment::new(passage.video, (end_ms - start_ms) * TICKS_PER_MS);
            segment.independent =
                channel.state().timeline().get(start_ms).is_none_or(|it| it.independent);
            segment.discontinuity = passage.after_break
                || has_changed
                || covered.last().is_some_and(|it| it.end + SEAM_MS < start_ms);
            draft.gather(segment).await?;
            match covered.last_mut().filter(|it| it.end >= start_ms) {
                Some(last) => last.end = end_ms,
                None => covered.push(start_ms..end_ms),
            }
        }
        channel.gate.check_own(&channel.name).map(|()| covered)
    }
}
