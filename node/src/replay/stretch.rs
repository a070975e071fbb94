//! Turns the times and titles that users give into a stretch of a channel.

use std::{ops::Range, sync::Arc};

use hindcast_proto::basics::{
    limits::TIME_MS,
    units::{Length, Moment},
};

use super::{REFRESH_PATIENCE, ROUNDING_MS};
use crate::{
    api,
    base::{
        clock::spell,
        error::{Error, Result},
    },
    channel::{self, Channel, State},
};

/// Titles that are offered in place of one that is not in the guide.
const TITLES: usize = 12;

/// The start of what a request asks for, and its end if it has one.
pub(crate) async fn stretch(
    channel: &Arc<Channel>,
    request: &api::Replay,
    default: Moment,
) -> Result<(u64, Option<u64>)> {
    let moment = request.at_ms.map(Moment::At).or(request.ago_ms.map(Moment::Ago));
    let moment = moment.or(request.from_start.then_some(Moment::Start));
    let (moment, programme_end_ms) = match (&request.programme, moment) {
        (None, moment) => (moment.unwrap_or(default), None),
        (Some(_), Some(_)) => {
            return Err(Error::Invalid("give a programme or a start, not both".into()));
        }
        (Some(title), None) => {
            channel::refresh(channel, REFRESH_PATIENCE).await;
            programme(channel, title).map(|span| (Moment::At(span.start), Some(span.end)))?
        }
    };
    let from_ms = locate(channel, moment).await?;
    let end_ms =
        request.to_ms.or(request.for_ms.map(|length_ms| from_ms.saturating_add(length_ms)));
    match end_ms.or(programme_end_ms) {
        Some(end_ms) if end_ms <= from_ms => Err(Error::Invalid(format!(
            "the stretch would end at {}, which is not after its start at {}",
            spell(end_ms),
            spell(from_ms)
        ))),
        end_ms => Ok((from_ms, end_ms)),
    }
}

/// The times that a request names, whether or not they have video. With no start or no end, it is open there.
pub(crate) async fn period(channel: &Arc<Channel>, request: &api::Replay) -> Result<Range<u64>> {
    if request.programme.is_some() {
        let (from_ms, end_ms) = stretch(channel, request, Moment::Start).await?;
        return Ok(from_ms..end_ms.unwrap_or(TIME_MS));
    }
    let state = channel.state();
    let given_ms = request.at_ms.or(request.ago_ms.map(|it| state.now_ms().saturating_sub(it)));
    let first_ms = given_ms.or(state.recorded().map(|it| it.start)).unwrap_or(0);
    let end_ms = request.to_ms.or(request.for_ms.map(|it| first_ms.saturating_add(it)));
    Some(given_ms.unwrap_or(0)..end_ms.unwrap_or(TIME_MS).min(TIME_MS))
        .filter(|it| !it.is_empty())
        .ok_or_else(|| {
            Error::Invalid(format!(
                "the stretch would not end after its start at {}",
                spell(first_ms)
            ))
        })
}

/// A programme's times. If it began before the oldest video, it starts there.
fn programme(channel: &Channel, title: &str) -> Result<Range<u64>> {
    let state = &*channel.state();
    let (name, now_ms) = (state.descriptor().name(), state.now_ms());
    let guide = channel.guide().filter(|guide| !guide.programmes().is_empty()).ok_or_else(|| {
        Error::NotFound(format!("`{name}` has no programme guide; give a time, or attach one with `hindcast guide` on its source"))
    })?;
    let recorded = state.recorded().unwrap_or(now_ms..now_ms);
    let Some(found) = guide.find(title, now_ms) else {
        let past = guide
            .programmes()
            .iter()
            .filter(|it| it.start_ms <= now_ms && it.end_ms > recorded.start);
        let mut titles: Vec<String> = past.rev().map(|it| format!("\"{}\"", it.title)).collect();
        let fits = |other: &String| other.to_lowercase().contains(&title.to_lowercase());
        let fault =
            if titles.iter().any(fits) { "several programmes of" } else { "no programme of" };
        if titles.iter().any(fits) {
            titles.retain(fits);
        }
        titles.truncate(TITLES);
        return Err(Error::NotFound(format!(
            "\"{}\" fits {fault} `{name}`; `hindcast guide` lists all, and the latest recorded are: {}",
            title.escape_debug(),
            if titles.is_empty() { "none".into() } else { titles.join(", ") }
        )));
    };
    let (title, start) = (&found.title, spell(found.start_ms));
    if found.start_ms > now_ms {
        Err(Error::NotFound(format!("\"{title}\" has not been on yet; it starts at {start}")))
    } else if found.end_ms <= recorded.start {
        Err(Error::NotFound(format!("\"{title}\" was on at {start}, and {}", window(state))))
    } else {
        Ok(found.start_ms.max(recorded.start)..found.end_ms)
    }
}

/// Where live playback starts. One segment in hand covers the wait for the next.
pub(crate) fn live_start(state: &State) -> Option<u64> {
    let newest = state.timeline().newest()?;
    let before = state.timeline().before(newest.start_ms).filter(|_| !newest.discontinuity);
    Some(before.unwrap_or(newest).start_ms)
}

/// Says what a channel has, for a message about a time that it has not.
pub(crate) fn window(state: &State) -> String {
    let (name, length) = (state.descriptor().name(), Length(state.settings().window_ms));
    match state.recorded() {
        None if state.aside().has_hidden() => format!(
            "`{name}` has no video in its window of {length}, but a wider --window brings back older video"
        ),
        None => format!("`{name}` has no video in its window of {length}"),
        Some(span) => format!(
            "the window of `{name}` is {length}, and holds video from {} to {} ({} to {} ago)",
            spell(span.start),
            spell(span.end),
            Length(state.now_ms().saturating_sub(span.start)),
            Length(state.now_ms().saturating_sub(span.end)),
        ),
    }
}

/// The time that a moment means, if the channel has video then or a gap that video follows.
async fn locate(channel: &Arc<Channel>, moment: Moment) -> Result<u64> {
    let attempt = || {
        let state = channel.state();
        let Some(span) = state.recorded() else {
            return Err(Error::NotFound(format!(
                "{}; `hindcast status` on its source shows the feed",
                window(&state)
            )));
        };
        let time_ms = match moment {
            Moment::At(time_ms) => time_ms,
            Moment::Ago(length_ms) => state.now_ms().saturating_sub(length_ms),
            _ => span.start,
        };
        let is_being_cut = state.is_on_air() && time_ms <= state.now_ms() + ROUNDING_MS;
        if time_ms + ROUNDING_MS >= span.start
            && (time_ms < span.end || is_being_cut || moment == Moment::Ago(0))
        {
            return Ok(time_ms.clamp(span.start, span.end - 1));
        }
        Err(Error::NotFound(format!(
            "{} is outside the window as it is recorded: {}; choose a time within that",
            spell(time_ms),
            window(&state)
        )))
    };
    if moment != Moment::Start
        && let Ok(time_ms) = attempt()
    {
        return Ok(time_ms);
    }
    channel::refresh(channel, REFRESH_PATIENCE).await;
    attempt()
}
