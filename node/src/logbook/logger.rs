//! Logs each slice that this node holds: the live ones first, and then the past, the newest first. It only looks, so
//! recording never waits for it.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use hindcast_proto::{
    basics::{clock::Uptime, id::ChannelId, units::Length},
    logbook::{Event, Kind, Page},
    records::{header::Header, ledger::Tally},
};
use hindcast_storage::{Mark, Part};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::{
    Bookkeeper, LAG_MS,
    drafts::{self, Reel, Text},
    erasures_digest,
};
use crate::{
    api,
    base::clock::{since, spell, uptime},
    channel::{Channel, State},
    transfer::Fetcher,
};

const GATHERING: Duration = Duration::from_millis(200);
/// A segment that has not come is passed over after this long, and what has failed is tried again after that.
const PATIENCE_MS: [u64; 2] = [15_000, 30_000];
/// One step takes no more video than this.
const STEP: (u64, u64) = (30_000, 32 << 20);
/// Live video is decoded once there is this much, as ffmpeg is slow to start.
const BATCH_MS: u64 = 8000;
/// A source changes to its backup once its picture has been black or frozen for this long.
const BLANK_MS: u64 = 6000;
const DRAFTS: usize = 4;
const WARNING_MS: u64 = 120_000;

/// How far one part of one channel's log has got.
#[derive(Clone, Default)]
struct Progress {
    /// The slices that are left, each with when it is next looked at, and with since when it has waited for video.
    left: BTreeMap<u64, (Uptime, Option<Uptime>)>,
    /// The newest slice that has been begun, and how far.
    reached: (u64, u64),
    faults: Vec<Event>,
    lufs: Option<f64>,
    problem: Option<String>,
    /// When nothing was last left.
    done_at: Uptime,
}

#[derive(Default)]
struct Draft {
    slice_ms: u64,
    /// Segments that start before this are done with, and the mark has those that were taken.
    next_ms: u64,
    mark: Mark,
    text: Text,
    signal: Page,
}

/// What a step has left to do of a slice.
enum Left {
    Nothing,
    More,
    /// For video, or for this long.
    Waiting(Option<u64>),
}

#[derive(new)]
pub(crate) struct Logger {
    bookkeeper: Arc<Bookkeeper>,
    fetcher: Arc<Fetcher>,
    /// One channel at a time reads its past.
    #[new(value = "Semaphore::new(1)")]
    turn: Semaphore,
    #[new(default)]
    progress: Mutex<HashMap<(ChannelId, Part), Progress>>,
}

/// Whether this node is to log a slice that it has only a shard of. As many do as would have had a copy.
fn reads_shards(state: &mut State, slice_ms: u64) -> bool {
    !state.keeper().shards(slice_ms).is_empty() && state.owns(slice_ms)
}

impl Logger {
    pub(crate) fn start(self: &Arc<Self>, channel: &Arc<Channel>) {
        for part in [Part::Text, Part::Signal] {
            channel.tasks.spawn(self.clone().run(channel.clone(), part));
        }
    }

    fn with<T>(&self, channel: &Channel, part: Part, work: impl FnOnce(&mut Progress) -> T) -> T {
        work(
            self.progress
                .lock()
                .entry((channel.id, part))
                .or_insert_with(|| Progress { done_at: uptime(), ..Default::default() }),
        )
    }

    /// The newest slice that has been begun, and how far that has got.
    pub(super) fn reached(&self, channel: &Channel, part: Part) -> (u64, u64) {
        self.with(channel, part, |it| it.reached)
    }

    /// Whether it is about to log a slice within a span.
    pub(super) fn is_at_work(
        &self,
        channel: &Channel,
        part: Part,
        span: &std::ops::Range<u64>,
    ) -> bool {
        self.with(channel, part, |it| {
            it.problem.is_none() && it.left.range(span.clone()).any(|(_, it)| it.0 <= uptime())
        })
    }

    /// With a warning, if it has been behind for long.
    pub(crate) fn report(&self, channel: &Channel) -> (Option<api::LogProgress>, Option<String>) {
        let [text, signal] =
            [Part::Text, Part::Signal].map(|part| self.with(channel, part, |it| it.clone()));
        let state = channel.state();
        let (live_from, is_fresh) = (
            state.slice_of(state.now_ms().saturating_sub(LAG_MS)),
            signal.reached.1 + 2 * LAG_MS > state.now_ms(),
        );
        let left = std::collections::BTreeSet::from_iter(
            text.left.keys().chain(signal.left.keys()).filter(|it| **it < live_from),
        );
        let behind_ms = left.iter().map(|it| state.span_of(**it).end - **it).sum();
        let is_late = [&text, &signal].iter().any(|it| since(it.done_at) > WARNING_MS)
            && behind_ms > WARNING_MS;
        let behind_from_ms = left.first().map(|it| **it);
        let warning = match (
            signal.problem.filter(|_| state.settings().is_monitored),
            behind_from_ms.filter(|_| is_late),
        ) {
            (Some(why), _) => Some(format!("its signal is not monitored on this node: {why}")),
            (_, Some(from_ms)) => Some(format!(
                "this node has yet to log {} of its video, from {} on",
                Length(behind_ms),
                spell(from_ms)
            )),
            _ => None,
        };
        let faults =
            signal.faults.iter().filter(|_| is_fresh).map(|it| it.kind.name().into()).collect();
        let log = api::LogProgress {
            behind_ms,
            behind_from_ms,
            faults,
            lufs: signal.lufs.filter(|_| is_fresh),
        };
        (state.role().map(|_| log), warning)
    }

    /// Notes the slices from one on whose pages are not those of their video.
    fn gather(&self, channel: &Channel, part: Part, from_ms: u64) {
        let mut state = channel.state();
        let slices = Vec::from_iter(state.ledger().slices(from_ms..u64::MAX));
        let due = self.bookkeeper.book.with_marks(&channel.id, part, |marks| {
            let is_due = |(at, tally): &(u64, Tally)| {
                let is_own = tally.held_segments > 0 || reads_shards(&mut state, *at);
                is_own
                    && marks.get(at).is_none_or(|it| {
                        ![tally.digest, tally.held_digest].contains(&it.digest)
                            || it.erasures != erasures_digest(&state, state.span_of(*at))
                    })
            };
            Vec::from_iter(slices.into_iter().filter(is_due).map(|it| it.0))
        });
        drop(state);
        self.with(channel, part, |it| {
            for slice_ms in due {
                let wait = it.left.entry(slice_ms).or_default();
                wait.0 = if wait.1.is_some() { Uptime(0) } else { wait.0 };
            }
        });
    }

    async fn run(self: Arc<Self>, channel: Arc<Channel>, part: Part) {
        let (mut alarm, mut place, mut known, mut drafts) =
            (channel.alarm(), 0, None, VecDeque::new());
        self.bookkeeper.loaded().await;
        self.progress.lock().remove(&(channel.id, part));
        loop {
            let (is_on, from_ms, live_from) = {
                let state = channel.state();
                let is_on =
                    state.role().is_some() && (part == Part::Text || state.settings().is_monitored);
                let key = Some((is_on, state.rulings().digest(), state.roster().shape()));
                let changed_ms = state.ledger().changes.since(&mut place);
                let from_ms =
                    if std::mem::replace(&mut known, key) != key { Some(0) } else { changed_ms };
                (is_on, from_ms, state.slice_of(state.now_ms().saturating_sub(LAG_MS)))
            };
            from_ms.filter(|_| is_on).into_iter().for_each(|it| self.gather(&channel, part, it));
            let (next, wake_at) = self.with(&channel, part, |it| {
                it.left.retain(|_, _| is_on);
                it.done_at =
                    if it.left.range(..live_from).next().is_none() { uptime() } else { it.done_at };
                let order = it.left.range(live_from..).chain(it.left.range(..live_from).rev());
                let next = order
                    .clone()
                    .find(|(_, wait)| wait.0 <= uptime())
                    .map(|(at, wait)| (*at, wait.1));
                (next, order.take_while(|_| next.is_none()).map(|(_, wait)| wait.0).min())
            });
            let Some((slice_ms, waiting_since)) = next else {
                alarm
                    .wait(
                        GATHERING,
                        wake_at.map(|it| Duration::from_millis(it.since(uptime())) + GATHERING),
                    )
                    .await;
                continue;
            };
            let mut reel = Reel { fetcher: &self.fetcher, channel: &channel, has_read: false };
            // While it waits for its turn, its own live video may need it.
            let turn = match slice_ms < live_from {
                true => match tokio::time::timeout(GATHERING, self.turn.acquire()).await {
                    Ok(turn) => Some(turn),
                    Err(_) => continue,
                },
                false => None,
            };
            let (began, may_pass) =
                (Instant::now(), waiting_since.is_some_and(|it| since(it) >= PATIENCE_MS[0]));
            let left =
                Box::pin(self.step(&mut reel, (part, slice_ms), &mut drafts, may_pass)).await;
            self.with(&channel, part, |it| match left {
                Left::Nothing => {
                    it.left.remove(&slice_ms);
                }
                Left::More => {
                    it.left.insert(slice_ms, (Uptime(0), waiting_since.filter(|_| may_pass)));
                }
                Left::Waiting(pause_ms) => {
                    let since = pause_ms.is_none().then(|| waiting_since.unwrap_or(uptime()));
                    it.left
                        .insert(slice_ms, (Uptime(uptime().0 + pause_ms.unwrap_or(2000)), since));
                }
            });
            if turn.is_some() && reel.has_read {
                // The past takes no more than three quarters of one core, and of the disk's time.
                tokio::time::sleep((began.elapsed() / 3).min(5 * GATHERING)).await;
            }
        }
    }

    /// Takes the next segments of a slice into its page. With `may_pass`, it does not wait for one that is not here.
    async fn step(
        &self,
        reel: &mut Reel<'_>,
        (part, slice_ms): (Part, u64),
        drafts: &mut VecDeque<Draft>,
        may_pass: bool,
    ) -> Left {
        let channel = reel.channel;
        channel.show_slice(slice_ms, false).await;
        let (all, erasures, is_growing) = {
            let mut state = channel.state();
            let (is_coded, span) = (reads_shards(&mut state, slice_ms), state.span_of(slice_ms));
            let own =
                |it: &Header| (it.clone(), is_coded || state.ledger().holds(it.start_ms, &it.hash));
            let is_growing =
                state.listing().live && state.recorded().is_some_and(|it| it.end < span.end);
            if state.ledger().veiled(span.clone()).any(|it| it == slice_ms) {
                return Left::Waiting(Some(PATIENCE_MS[1]));
            }
            (
                Vec::from_iter(state.ledger().headers(slice_ms).map(|it| own(it))),
                erasures_digest(&state, span),
                is_growing,
            )
        };
        let digest = |before_ms: u64| {
            Tally::digest_of(
                all.iter().filter(|it| it.1 && it.0.start_ms < before_ms).map(|it| &it.0),
            )
        };
        let old =
            drafts.iter().position(|it| it.slice_ms == slice_ms).and_then(|it| drafts.remove(it));
        let mut draft = old
            .filter(|it| it.mark == Mark { digest: digest(it.next_ms), erasures })
            .unwrap_or_else(|| {
                let is_before = |it: &&Draft| {
                    all.first()
                        .is_some_and(|first| it.text.transcriber.end_ms() == first.0.start_ms)
                };
                let text = drafts
                    .iter()
                    .find(is_before)
                    .filter(|_| erasures == 0)
                    .map(|it| it.text.turned())
                    .unwrap_or_default();
                Draft { slice_ms, text, mark: Mark { digest: 0, erasures }, ..Draft::default() }
            });
        let rest = all.iter().filter(|it| it.0.start_ms >= draft.next_ms && (it.1 || !may_pass));
        let (mut batch, mut bytes, mut is_cut) = (Vec::<Header>::new(), 0, false);
        for (header, is_here) in rest.clone() {
            let is_full = batch.first().is_some_and(|it| header.start_ms - it.start_ms >= STEP.0)
                || bytes > STEP.1;
            let is_break = batch
                .last()
                .is_some_and(|it| header.discontinuity || it.end_ms() != header.start_ms);
            is_cut = *is_here && (is_full || is_break && part == Part::Signal);
            if is_cut || !is_here {
                break;
            }
            bytes += u64::from(header.size);
            batch.push(header.clone());
        }
        let is_short = batch.iter().map(|it| u64::from(it.duration_ms)).sum::<u64>() < BATCH_MS;
        let left = if !rest.clone().any(|it| it.1) {
            Left::Nothing
        } else if batch.is_empty() {
            Left::Waiting(None)
        } else if part == Part::Signal && is_short && is_growing && !is_cut {
            Left::Waiting(Some(1000))
        } else {
            match self.write(reel, part, &mut draft, &batch).await {
                Some(0) => Left::Waiting(Some(PATIENCE_MS[1])),
                None => {
                    (draft.next_ms, draft.mark.digest) = (0, 0);
                    Left::More
                }
                Some(count) => {
                    draft.next_ms = batch[count - 1].start_ms + 1;
                    draft.mark.digest = digest(draft.next_ms);
                    self.file(channel, part, &draft, batch[count - 1].end_ms())
                }
            }
        };
        drafts.truncate(DRAFTS - 1);
        drafts.push_front(draft);
        left
    }

    /// As [`Text::take`].
    async fn write(
        &self,
        reel: &mut Reel<'_>,
        part: Part,
        draft: &mut Draft,
        batch: &[Header],
    ) -> Option<usize> {
        if part == Part::Text {
            return draft.text.take(reel, batch).await;
        }
        let outcome = drafts::take_signal(&mut draft.signal, reel, batch).await;
        self.with(reel.channel, part, |it| {
            it.problem = outcome.as_ref().err().map(ToString::to_string)
        });
        Some(if outcome.is_ok_and(|it| it) { batch.len() } else { 0 })
    }

    fn file(&self, channel: &Channel, part: Part, draft: &Draft, end_ms: u64) -> Left {
        let page =
            if part == Part::Text { draft.text.transcriber.page() } else { draft.signal.clone() };
        let has_turned_blank = self.with(channel, part, |it| {
            let is_blank = |all: &[Event]| {
                all.iter()
                    .any(|it| it.kind != Kind::Silent && it.span.end - it.span.start >= BLANK_MS)
            };
            let was_blank = is_blank(&it.faults);
            if end_ms > it.reached.1 {
                (it.reached, it.lufs) = ((draft.slice_ms, end_ms), drafts::newest_lufs(&page));
                it.faults = drafts::lasting(std::mem::take(&mut it.faults), &page, end_ms);
            }
            is_blank(&it.faults) && !was_blank
        });
        if has_turned_blank && end_ms + LAG_MS > channel.state().now_ms() {
            channel.intake().iter().for_each(|it| it.note_blank());
        }
        match self.bookkeeper.book.put((&channel.id, part, draft.slice_ms), draft.mark, page) {
            true => Left::More,
            false => Left::Waiting(Some(PATIENCE_MS[1])),
        }
    }
}
