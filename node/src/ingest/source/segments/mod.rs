//! Follows HLS or DASH: one request at a time, for the rendition that is furthest behind.
//!
//! Whatever fails, the next try starts from the first URL, which is where tokens and cookies are
//! renewed. What has been recorded is remembered across that.

mod lane;
mod manifest;

use std::time::Duration;

use hindcast_proto::{
    formats::origin::{Content, Rendition},
    media::{
        TICKS_PER_MS,
        remux::{Merged, Merger, Role, SECOND, Unfit},
    },
};
use lane::{Got, Lane};
pub(super) use manifest::Fetched;
use manifest::Manifest;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Ending, Input, Outcome, Read};
use crate::base::downloader::{Downloader, STALL};

/// So many failures in a row are tried again at once. The first is not told of.
const QUICK_TRIES: u32 = 10;
/// A variant is given up for the next after so many failures of its playlist, or missed segments.
const VARIANT_TRIES: u32 = 4;
/// How long a lesser variant is recorded before the best is tried again, after each of those.
const STAND_IN: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(600)];
/// A rendition other than the main one holds that up for no longer than this, or its segment's length.
const SIDE_PATIENCE: Duration = Duration::from_secs(4);
/// It is no longer waited for after so many failures in a row.
const SIDE_TRIES: u32 = 5;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// MP4's times begin at 0 or just before it, which leaves no room for the PCR.
const MP4_SHIFT: i64 = 10 * SECOND as i64;

#[derive(Default)]
pub(super) struct Follower {
    /// The main one first.
    lanes: Vec<Lane>,
    /// There is none for one lane, whose packets pass as they are.
    merger: Option<Merger>,
    /// The variant that is being recorded, counted from the best, and how many have no segments.
    variant: usize,
    broken: usize,
    failures: u32,
}

impl Follower {
    pub(super) async fn follow(
        &mut self,
        downloader: &Downloader,
        first: Fetched,
        content: Content,
        input: &Input,
    ) -> Outcome {
        let (mut manifest, variants) = Manifest::new(first, content)?;
        let followed = async {
            self.choose(downloader, &mut manifest, variants, input).await?;
            self.run(downloader, &mut manifest, input).await
        };
        let followed = followed.await;
        *downloader.stall.lock() = STALL;
        let Err(why) = followed else {
            return Ok(if self.has_finished() { Ending::Finished } else { Ending::Renewed });
        };
        self.failures += 1;
        if self.failures > QUICK_TRIES {
            return Err(why);
        }
        input.gauges().fault = (self.failures > 1).then_some(why);
        Ok(Ending::Renewed)
    }

    fn has_finished(&self) -> bool {
        self.lanes.first().is_some_and(Lane::has_finished)
            && self.lanes.iter().all(|it| it.has_finished() || it.failures() > SIDE_TRIES)
    }

    /// The lane to fetch a segment of. Where nothing is live, all wait for one that is being tried again.
    fn furthest_behind(&mut self) -> Option<usize> {
        let is_awaited = |it: &Lane| it.listing.is_none() && it.failures() <= SIDE_TRIES;
        if self.lanes[0].cursor.is_finite() && self.lanes.iter().any(is_awaited) {
            return None;
        }
        let busy = self
            .lanes
            .iter_mut()
            .enumerate()
            .rev()
            .filter_map(|(at, it)| it.has_work().then_some((at, it.fetched_ms)));
        busy.min_by_key(|(_, fetched_ms)| *fetched_ms).map(|(at, _)| at)
    }

    /// Takes the best variant whose playlist can be had.
    async fn choose(
        &mut self,
        downloader: &Downloader,
        manifest: &mut Manifest,
        variants: Vec<Vec<Rendition>>,
        input: &Input,
    ) -> Result<(), String> {
        if let Some(main) = self.lanes.first_mut().filter(|it| it.misses >= VARIANT_TRIES) {
            (self.broken, main.misses) = (self.variant + 1, 0);
        }
        let tries = if self.failures < VARIANT_TRIES { 1 } else { 8 };
        let (first, mut why) = (self.broken % variants.len(), None);
        for (variant, renditions) in variants.into_iter().enumerate().skip(first).take(tries) {
            match manifest.load(downloader, &renditions[0]).await {
                Err(error) => drop(why.get_or_insert(error)),
                Ok(loaded) => {
                    self.take_up(variant, renditions, input).await;
                    self.lanes[0].set_listing(loaded);
                    return Ok(());
                }
            }
        }
        self.broken = 0;
        Err(why.unwrap_or_default())
    }

    /// Gives each rendition the lane that had its like before.
    async fn take_up(&mut self, variant: usize, renditions: Vec<Rendition>, input: &Input) {
        let kind = |it: &Rendition| (it.role, it.language);
        if !self.lanes.iter().map(|it| kind(&it.rendition)).eq(renditions.iter().map(kind)) {
            self.flush(input).await;
            self.merger = (renditions.len() > 1).then(|| Merger::new(renditions.iter().map(kind)));
        }
        let mut old = std::mem::take(&mut self.lanes);
        for rendition in renditions {
            let is_like = |it: &mut Lane| {
                kind(&it.rendition) == kind(&rendition)
                    || rendition.role == Role::Main && it.rendition.role == Role::Main
            };
            let mut lane =
                old.extract_if(.., is_like).next().unwrap_or_else(|| Lane::new(rendition.clone()));
            if variant != self.variant {
                lane.cursor.forget_bytes();
            }
            if lane.rendition.name != rendition.name {
                lane.cursor.note_new_session();
            }
            lane.forget_files();
            // One that keeps failing goes on resting.
            lane.load_at = if lane.failures() > 1 { lane.load_at } else { Instant::now() };
            (lane.rendition, lane.listing) = (rendition, None);
            self.lanes.push(lane);
        }
        self.variant = variant;
    }

    /// Returns when all is recorded, or the first URL is to be loaded again.
    async fn run(
        &mut self,
        downloader: &Downloader,
        manifest: &mut Manifest,
        input: &Input,
    ) -> Result<(), String> {
        let began_at = Instant::now();
        let mut moved_at = began_at;
        loop {
            let target = self.lanes[0].target();
            input.gauges().pause_ms = 2 * target.as_millis() as u64;
            input.warn(self.warnings());
            // While one request hangs, live segments slide out of their listing.
            if !self.lanes[0].is_over() {
                *downloader.stall.lock() = (2 * target).clamp(SIDE_PATIENCE, STALL);
            }
            let due =
                self.lanes.iter().position(|it| it.due_at().is_some_and(|at| at <= Instant::now()));
            let Some(number) = due.or_else(|| self.furthest_behind()) else {
                // A session that has run out often just stops growing.
                let is_stale = moved_at.elapsed() > 3 * target && !self.lanes[0].cursor.is_finite();
                if is_stale || self.has_finished() || self.lanes.iter().all(Lane::is_over) {
                    self.flush(input).await;
                }
                if is_stale && moved_at == began_at {
                    let why = match self.lanes[0].is_over() {
                        true => {
                            "the server has ended its stream, which is recorded if it starts again"
                        }
                        false => "its playlist gets no new segments; the fault is at the server",
                    };
                    input.gauges().fault = Some(why.into());
                }
                let has_stood_in =
                    self.variant > 0 && began_at.elapsed() > STAND_IN[usize::from(self.broken > 0)];
                self.broken *= usize::from(!has_stood_in);
                if self.has_finished() || is_stale || has_stood_in {
                    return Ok(());
                }
                self.lanes.iter_mut().for_each(|it| it.fetched_ms = 0);
                let waking = self
                    .lanes
                    .iter()
                    .filter_map(Lane::due_at)
                    .chain([Instant::now() + target])
                    .min();
                sleep_until(waking.unwrap_or_else(Instant::now)).await;
                continue;
            };
            let (shift, lane) = (self.shift(), &mut self.lanes[number]);
            let patience =
                if number == 0 { Duration::MAX } else { SIDE_PATIENCE.max(lane.target()) };
            let step = async {
                if due.is_none() {
                    return lane.advance(downloader, shift).await;
                }
                let loaded = manifest.load(downloader, &lane.rendition).await?;
                lane.set_listing(loaded);
                Ok(None)
            };
            match timeout(patience, step).await.unwrap_or(Err("the server is too slow".into())) {
                Ok(None) => {}
                Ok(Some(got)) => {
                    self.lanes[number].trouble = None;
                    self.deliver(number, got, input).await;
                    if number == 0 {
                        (moved_at, self.failures) = (Instant::now(), 0);
                    }
                }
                Err(why) if number == 0 => return Err(why),
                Err(why) => {
                    if self.rest(number, why) {
                        return Ok(());
                    }
                }
            }
        }
    }

    /// Has the others go on for a while without a lane that failed. Returns whether its URL may have run out.
    fn rest(&mut self, number: usize, why: String) -> bool {
        let lane = &mut self.lanes[number];
        let count = lane.failures() + 1;
        let rest = Duration::from_millis(250) * 2_u32.pow(count.saturating_sub(2).min(10));
        (lane.trouble, lane.listing, lane.load_at) =
            (Some((why, count)), None, Instant::now() + rest.min(LONGEST_REST));
        lane.forget_files();
        if let Some(merger) = self.merger.as_mut().filter(|_| count > SIDE_TRIES) {
            merger.give_up(number);
        }
        count == 1 || count > SIDE_TRIES
    }

    /// The times of MPEG-TS stay as they are, so the others' move only where no lane has that.
    fn shift(&self) -> i64 {
        let media = self.lanes.iter().filter(|it| it.rendition.role != Role::Subtitles);
        let mut headers =
            media.filter_map(|it| Some(&it.listing.as_ref()?.0.pieces.last()?.header));
        if headers.all(|it| it.as_ref().is_some_and(|it| !it.url.contains(".ts"))) {
            MP4_SHIFT
        } else {
            0
        }
    }

    async fn deliver(
        &mut self,
        number: usize,
        Got { unpacked, missing_ms, is_break }: Got,
        input: &Input,
    ) {
        let mark = if missing_ms > 0 {
            Some(Merged::Gap(missing_ms * TICKS_PER_MS))
        } else {
            is_break.then_some(Merged::Break)
        };
        let all = mark.into_iter().chain([Merged::Bytes(unpacked.packets)]);

        let longest = self
            .lanes
            .iter()
            .filter(|it| it.rendition.role != Role::Subtitles)
            .map(Lane::target)
            .max();
        let ready = match &mut self.merger {
            None => all.collect(),
            Some(merger) => {
                all.for_each(|it| merger.push(number, it));
                merger.push_cues(number, unpacked.cues);
                let ticks = longest.unwrap_or_default().as_millis() as u64 * TICKS_PER_MS;
                // Subtitles do not say how far they have come, and are often listed a segment late.
                let has_subtitles =
                    self.lanes.iter().any(|it| it.rendition.role == Role::Subtitles);
                merger.take(ticks * u64::from(has_subtitles), 3 * ticks + 2 * SECOND)
            }
        };
        pass_on(ready, input).await;
    }

    /// Passes on what waits for other lanes.
    async fn flush(&mut self, input: &Input) {
        if let Some(merger) = &mut self.merger {
            (0..self.lanes.len()).for_each(|number| merger.give_up(number));
            pass_on(merger.take(0, 0), input).await;
        }
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        warnings.extend(
            (self.variant > 0)
                .then(|| "its best variant cannot be had, so a lesser one is recorded".into()),
        );
        for lane in &self.lanes {
            warnings.extend(
                lane.unpacker.left_out().iter().map(|codec| {
                    format!("a track is left out, as {}", Unfit::Codec(codec.clone()))
                }),
            );
            if let (count @ 1.., _) = lane.cut_short {
                warnings.push(format!(
                    "its server has cut {count} of its segments short, so frames are lost"
                ));
            }
            if let Some((why, 3..)) = &lane.trouble {
                let language = lane
                    .rendition
                    .language
                    .map(|it| format!(" in `{}`", it.escape_ascii()))
                    .unwrap_or_default();
                let what =
                    if lane.rendition.role == Role::Subtitles { "subtitles" } else { "sound" };
                warnings.push(format!("its {what}{language} cannot be recorded: {why}"));
            }
        }
        warnings
    }
}

async fn pass_on(ready: Vec<Merged>, input: &Input) {
    for next in ready {
        match next {
            Merged::Bytes(bytes) => input.send_all(bytes).await,
            Merged::Gap(ticks) => input.mark(Read::Gap(ticks)).await,
            Merged::Break => input.mark(Read::Break).await,
        }
    }
}
