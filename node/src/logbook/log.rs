//! A stretch's events, its loudness and its subtitles.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::{
        spans::{self, Span},
        units::Moment,
    },
    formats::{origin::language, subtitles},
    logbook::{self, Break, Event, Kind, Topic},
};
use tokio::time::{Instant, timeout};

use super::Inquirer;
use crate::{
    api,
    base::error::{Error, Result},
    channel::{Channel, State},
    replay,
};

/// How long a command waits for this node to log what it asks about.
const PATIENCE: Duration = Duration::from_secs(20);
/// The cue that begins or ends a break, and the rest of a fault, are looked for this far outside a span.
const MARGIN_MS: u64 = 900_000;
/// A playlist waits no longer for its breaks than the first, and has those of the last answer for the second.
const BREAKS: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(1)];
const SUBTITLES_MS: u64 = 24 * 3_600_000;

fn widened(span: &Span) -> Span {
    span.start.saturating_sub(MARGIN_MS)..span.end.saturating_add(MARGIN_MS)
}

fn touches(one: &Span, span: &Span) -> bool {
    one.start < span.end && span.start < one.end.max(one.start + 1)
}

/// Between two stretches of video, and since the last if that was live.
fn off_air(state: &State, span: Span) -> Vec<Event> {
    let Some(recorded) = state.recorded() else { return Vec::new() };
    let is_down =
        !state.is_on_air() && state.timeline().newest().is_some_and(|it| !it.is_imported());
    let all = recorded.start..if is_down { state.now_ms().max(recorded.end) } else { recorded.end };
    let around = state.ledger().around(span.start, [1, 0]).start
        ..state.ledger().around(span.end, [0, 1]).end.max(span.end);
    let video = state.ledger().sketch(around.clone()).map(|it| it.span());
    let known = spans::join(
        video.chain(state.rulings().erased()).chain(state.unheld_before(state.window_start_ms())),
        0,
    );
    let gaps = spans::around(&known, spans::common(&all, &around).unwrap_or_default());
    gaps.into_iter().map(|span| Event { kind: Kind::OffAir, span }).collect()
}

fn orders(state: &State) -> impl Iterator<Item = api::Event> {
    let erasures = state.rulings().erasures().map(|it| (it, it.span.clone()));
    state.rulings().holds().chain(erasures).map(|(order, span)| api::Event {
        id: Some(order.name()),
        reason: Some(order.reason.clone()),
        ordered_ms: Some(order.at_ms),
        ..describe(Event { kind: if order.is_hold() { Kind::Held } else { Kind::Erased }, span })
    })
}

fn describe(Event { kind, span }: Event) -> api::Event {
    api::Event {
        kind: kind.name().into(),
        start_ms: span.start,
        end_ms: span.end,
        ..Default::default()
    }
}

impl Inquirer {
    pub(crate) async fn log(
        &self,
        channel: &Arc<Channel>,
        stretch: &api::Replay,
    ) -> Result<api::Log> {
        let span = replay::period(channel, stretch).await?;
        let mut log = self.events(channel, widened(&span), PATIENCE).await;
        log.events.retain(|it| touches(&(it.start_ms..it.end_ms), &span));
        log.uncovered.retain(|it| touches(&(it.start_ms..it.end_ms), &span));
        Ok(log)
    }

    /// With some that are just outside the span.
    pub(crate) async fn events(
        &self,
        channel: &Arc<Channel>,
        span: Span,
        patience: Duration,
    ) -> api::Log {
        let is_monitored = channel.state().settings().is_monitored;
        let (mut all, mut uncovered) =
            self.inquire(channel, Topic::Marks, span.clone(), patience).await;
        // What was logged stays when the monitor is turned off.
        if channel.state().descriptor().has_been_monitored() {
            let (faults, unseen) =
                self.inquire(channel, Topic::Faults, span.clone(), patience).await;
            all.events.extend(faults.events);
            uncovered.extend(unseen.into_iter().filter(|_| is_monitored));
        }
        let state = channel.state();
        all.events.extend(off_air(&state, span));
        let splice = |it: Break| api::Event {
            id: Some(it.id.to_string()),
            ..describe(Event { kind: Kind::Splice, span: it.span() })
        };
        let mut events = Vec::from_iter(Event::judge(all.events).into_iter().map(describe));
        events.extend(logbook::breaks(all.splices).into_iter().map(splice).chain(orders(&state)));
        events.sort_by_key(|it| (it.start_ms, it.end_ms));
        let uncovered =
            spans::join(uncovered.iter().map(|it| it.start_ms..it.end_ms), 0).into_iter();
        let describe = |it: Span| api::Uncovered {
            channel: channel.name.clone(),
            start_ms: it.start,
            end_ms: it.end,
            recording: None,
        };
        api::Log { events, uncovered: uncovered.map(describe).collect() }
    }

    /// Those of a playlist, if the channel has any.
    pub(crate) async fn breaks(&self, channel: &Arc<Channel>, span: Span) -> Arc<[Break]> {
        if !channel.state().has_splices() {
            return Arc::default();
        }
        let key = (channel.id, span.clone());
        let last =
            self.breaks.remove_if(&key, |(at, _)| at.elapsed() > BREAKS[1]).map(|(_, it)| it.1);
        let ask = async {
            let asked = timeout(
                BREAKS[0],
                self.inquire(channel, Topic::Marks, widened(&span), Duration::ZERO),
            )
            .await;
            let found = asked.map(|(it, _)| {
                logbook::breaks(it.splices)
                    .into_iter()
                    .filter(|it| touches(&it.span(), &span))
                    .collect()
            });
            Ok::<_, std::convert::Infallible>((
                Instant::now(),
                found.ok().or(last).unwrap_or_default(),
            ))
        };
        let Ok((_, breaks)) = self.breaks.get_or_insert_async(&key, Box::pin(ask)).await;
        breaks
    }

    pub(crate) async fn loudness(
        &self,
        channel: &Arc<Channel>,
        stretch: &api::Replay,
    ) -> Result<api::Loudness> {
        let (span, name) = (replay::period(channel, stretch).await?, &channel.name);
        let (findings, uncovered) = self.inquire(channel, Topic::Levels, span, PATIENCE).await;
        let logbook::Loudness { integrated_lufs, range_lu, true_peak_dbtp } = findings.levels.loudness().ok_or_else(|| {
            Error::NotFound(match (uncovered.is_empty(), channel.state().settings().is_monitored) {
                (true, _) => format!("`{name}` has no sound in that stretch"),
                (_, true) => "that stretch has not been measured yet; `hindcast status` on its holders shows how far they are".into(),
                _ => format!("`{name}` is not monitored; `hindcast channel {name} --monitor` on its source measures it, and its past too"),
            })
        })?;
        let round = |it: f64| (it * 100.0).round() / 100.0;
        Ok(api::Loudness {
            integrated_lufs: integrated_lufs.map(round),
            range_lu: round(range_lu),
            true_peak_dbtp,
            uncovered,
        })
    }

    /// What is known just now of one language, or else of the first.
    pub(crate) async fn lines(
        &self,
        channel: &Arc<Channel>,
        span: Span,
        wanted: Option<&str>,
    ) -> Vec<logbook::Line> {
        let (findings, _) = self.inquire(channel, Topic::Lines, span.clone(), Duration::ZERO).await;
        let (tracks, wanted) =
            (findings.languages(), wanted.and_then(language::code).map(language::tag));
        let track = tracks.iter().find(|it| it.1.map(language::tag) == wanted).or(tracks.first());
        let mut lines = track.map(|it| findings.lines(*it)).unwrap_or_default();
        lines.retain(|it| span.start < it.end_ms && it.start_ms < span.end);
        lines
    }

    pub(crate) async fn subtitles(
        &self,
        channel: &Arc<Channel>,
        request: &api::Transcript,
    ) -> Result<api::Subtitles> {
        let (from_ms, end_ms) = replay::stretch(channel, &request.stretch, Moment::Start).await?;
        channel.reveal_around(from_ms, [replay::LONGEST_GOP_MS, 1]).await;
        let (span, gaps) = {
            let state = channel.state();
            let first_ms = state.timeline().seek(from_ms).map_or(from_ms, |it| it.start_ms);
            let span = first_ms..end_ms.unwrap_or(u64::MAX).min(state.now_ms()).max(first_ms);
            (
                span.clone(),
                spans::around(
                    &spans::join(state.ledger().sketch(span.clone()).map(|it| it.span()), 0),
                    span,
                ),
            )
        };
        if span.end - span.start - gaps.iter().map(|it| it.end - it.start).sum::<u64>()
            > SUBTITLES_MS
        {
            return Err(Error::Invalid(
                "one file has the subtitles of 24h at most; give it an end with --for or --to"
                    .into(),
            ));
        }
        let (findings, uncovered) =
            self.inquire(channel, Topic::Lines, span.clone(), PATIENCE).await;
        let tracks = findings.languages();
        let tag = |it: Option<[u8; 3]>| {
            it.filter(|it| it.iter().all(u8::is_ascii_lowercase))
                .map_or("und".into(), language::tag)
        };
        let languages = Vec::from_iter(tracks.iter().map(|it| tag(it.1)));
        let wanted = request.language.as_deref().map(|it| language::code(it).map(language::tag));
        let at = wanted
            .map_or(Some(0), |wanted| languages.iter().position(|it| Some(it) == wanted.as_ref()));
        let track = at.and_then(|it| tracks.get(it)).ok_or_else(|| {
            Error::NotFound(match (&languages[..], uncovered.is_empty()) {
                ([], true) => "that stretch has no subtitles that are text".into(),
                ([], false) => "no node within reach has logged that stretch yet".into(),
                _ => format!("the subtitles of that stretch are in: {}", languages.join(", ")),
            })
        })?;
        // A clip leaves its gaps out, so the lines after one come that much sooner.
        let place = |time_ms: u64| {
            time_ms - spans::within(&gaps, 0..time_ms).map(|it| it.end - it.start).sum::<u64>()
        };
        let mut lines = findings.lines(*track);
        lines
            .iter_mut()
            .for_each(|it| (it.start_ms, it.end_ms) = (place(it.start_ms), place(it.end_ms)));
        let text = subtitles::write(&lines, &(span.start..place(span.end)), request.srt);
        Ok(api::Subtitles { text, languages, uncovered })
    }
}
