//! Finds words in the subtitles, the recordings and the guides of some channels.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use hindcast_proto::{
    basics::{limits::HITS, spans::Span, text::one_line},
    formats::origin::language,
    logbook::{Hit, Query, Topic},
};

use super::Inquirer;
use crate::{
    api,
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    channel::Channel,
    replay,
};

const DEFAULT_HITS: usize = 200;
const CHANNELS_AT_ONCE: usize = 16;
/// For video that has just come. A long backlog is named, and not waited for.
const PATIENCE: Duration = Duration::from_millis(1500);
/// A recording's hit is left out where the channel itself still has that line.
const SAME_MS: u64 = 15_000;
/// A link begins this long before its line.
const RUN_UP_MS: u64 = 1000;

fn describe(
    channel: &Channel,
    page: &str,
    Hit { time_ms, text, language, recording, .. }: Hit,
) -> api::Hit {
    let (name, id, at_ms) = recording
        .map_or(("channel", channel.id, time_ms), |(id, offset_ms)| ("item", id, offset_ms));
    api::Hit {
        channel: channel.name.clone(),
        channel_id: channel.id.to_string(),
        time_ms,
        text,
        source: if recording.is_some() { "recording" } else { "subtitles" }.into(),
        language: language.filter(|it| it.iter().all(u8::is_ascii_lowercase)).map(language::tag),
        item: recording.map(|it| it.0.to_string()),
        offset_ms: recording.map(|it| it.1),
        link: format!("{page}#{name}={id}&at={}", at_ms.saturating_sub(RUN_UP_MS) / 1000),
    }
}

fn in_guide(channel: &Channel, (query, span): (&Query, &Span), page: &str) -> Vec<api::Hit> {
    let ((guide, episodes), from_ms) =
        (channel.programmes(), channel.state().floor_ms().max(span.start));
    let programmes = guide
        .iter()
        .flat_map(|it| it.programmes())
        .filter(|it| it.end_ms > from_ms && it.start_ms < span.end);
    let hits = programmes.filter_map(|it| {
        let episode = episodes.as_ref().and_then(|all| all.of(it)).map_or("", |it| &it.title);
        let texts = Vec::from_iter(
            [&it.title, episode, &it.description].into_iter().filter(|it| !it.is_empty()),
        );
        let hit = || Hit {
            time_ms: it.start_ms,
            text: one_line(&texts.join(": "), 400),
            track: 0,
            language: None,
            recording: None,
        };
        query
            .is_in(&texts)
            .then(|| api::Hit { source: "guide".into(), ..describe(channel, page, hit()) })
    });
    hits.collect()
}

impl Inquirer {
    /// The newest hits in a channel's subtitles, as they are now. `page` is the URL of the node's page.
    pub(crate) async fn said(
        &self,
        channel: &Arc<Channel>,
        (query, span): (Query, Span),
        page: &str,
    ) -> Vec<api::Hit> {
        let (findings, _) = self
            .inquire(channel, Topic::Hits(query, DEFAULT_HITS as u16), span, Duration::ZERO)
            .await;
        findings.hits.into_iter().rev().map(|it| describe(channel, page, it)).collect()
    }

    pub(crate) async fn search(
        &self,
        channels: Vec<Arc<Channel>>,
        request: &api::Search,
        page: &str,
    ) -> Result<api::Found> {
        let (query, most) =
            (request.query.parse::<Query>()?, request.limit.unwrap_or(DEFAULT_HITS));
        if !(1..=HITS).contains(&most) {
            return Err(Error::Invalid(format!(
                "--limit must be from 1 to {HITS}; for more, search a stretch at a time"
            )));
        }
        let search = async |channel: Arc<Channel>| -> Result<_> {
            let span = replay::period(&channel, &request.stretch).await?;
            let topic = Topic::Hits(query.clone(), most as u16 + 1);
            let (findings, uncovered) = self.inquire(&channel, topic, span.clone(), PATIENCE).await;
            let is_double = |hit: &Hit| {
                let is_same = |it: &Hit| {
                    it.recording.is_none()
                        && it.text == hit.text
                        && it.time_ms.abs_diff(hit.time_ms) < SAME_MS
                };
                hit.recording.is_some() && findings.hits.iter().any(is_same)
            };
            let (is_cut, own) =
                (findings.hits.len() > most, findings.hits.iter().filter(|it| !is_double(it)));
            let mut hits = Vec::from_iter(own.map(|it| describe(&channel, page, it.clone())));
            let (query, page) = (query.clone(), page.to_owned());
            hits.extend(blocking(move || in_guide(&channel, (&query, &span), &page)).await);
            Ok((hits, uncovered, is_cut))
        };
        let searches = Vec::from_iter(channels.into_iter().map(&search));
        let mut outcomes = stream::iter(searches).buffered(CHANNELS_AT_ONCE);
        let (mut found, mut failure, mut has_any) = (api::Found::default(), None, false);
        while let Some(outcome) = outcomes.next().await {
            // A programme is in the guide of only some.
            let Ok((hits, uncovered, is_cut)) = outcome.map_err(|error| failure = Some(error))
            else {
                continue;
            };
            found.hits.extend(hits);
            found.hits.sort_by_key(|it| it.time_ms);
            found.more |=
                is_cut | (found.hits.drain(..found.hits.len().saturating_sub(most)).count() > 0);
            found.uncovered.extend(uncovered);
            has_any = true;
        }
        failure.filter(|_| !has_any).map_or(Ok(found), Err)
    }
}
