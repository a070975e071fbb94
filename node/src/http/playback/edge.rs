//! Low-latency HLS, from the live parts that the source signs.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{Path, State},
    http::header,
    response::{IntoResponse, Response},
};
use derive_new::new;
use hindcast_proto::{
    exchange::live::{Label, Mark},
    formats::low_latency::Edge,
    records::header::Header,
};
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{playlists::PLAYLIST, timeshift};
use crate::{
    base::error::{Error, Result},
    channel::{self, Channel},
    http::{Parameters, Routes, pass::Pass},
    membership::Directory,
    transfer::Usage,
};

/// The playlist is this many target durations long, and a request waits for one less.
const TARGETS: u64 = 4;
const PART_PATIENCE: Duration = Duration::from_secs(6);

#[derive(new)]
pub(crate) struct EdgeRoutes {
    directory: Arc<Directory>,
    usage: Arc<Usage>,
}

type Handles = State<Arc<EdgeRoutes>>;

impl EdgeRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(playlist)).routes(routes!(part)).with_state(self)
    }
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Awaited {
    /// Answer once the playlist has this segment.
    #[serde(rename = "_HLS_msn")]
    segment: Option<u64>,
    /// Or once it has this part of it.
    #[serde(rename = "_HLS_part")]
    part: Option<u64>,
}

/// The newest headers, and the labels of the parts that are at hand.
fn snapshot(channel: &Channel) -> (Vec<Header>, Vec<Label>) {
    let labels = channel.live.labels();
    let state = channel.state();
    let from_ms = state
        .timeline()
        .newest()
        .map_or(0, |it| it.end_ms().saturating_sub(1000 * TARGETS * u64::from(it.target_s)));
    (state.timeline().overlapping(from_ms..u64::MAX).map(|it| (**it).clone()).collect(), labels)
}

/// A channel as low-latency HLS
#[utoipa::path(
    get,
    path = "/channels/{channel}/ll.m3u8",
    params(("channel" = String, Path, description = "A name or an id"), Awaited),
    responses((status = OK, content_type = "application/vnd.apple.mpegurl")),
    operation_id = "playback_low_latency",
)]
async fn playlist(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
    awaited: Parameters<Awaited>,
) -> Result<Response> {
    let (awaited, channel) = (awaited?, pass.open_channel(&handles.directory, &channel).await?);
    timeshift::tune(&channel, (None, None), &pass).await?;
    if awaited.segment.is_none() {
        awaited
            .part
            .map_or(Ok(()), |_| Err(Error::Invalid("_HLS_part goes with _HLS_msn".into())))?;
        timeshift::start(&channel, None, None).await?;
    }
    if !pass.is_head {
        channel.live.want();
        if awaited.segment.is_none() && !channel.live.is_crowded() {
            channel::reach(&channel).await;
        }
    }
    let (mut parts, mut changes, asked_at) =
        (channel.live.watch(), channel.watch(), Instant::now());
    loop {
        let (headers, labels) = snapshot(&channel);
        let edge = Edge::new(headers.iter().collect(), &labels);
        let (next, listed) = edge.place();
        match awaited.segment {
            Some(segment) if segment > next + 1 => {
                return Err(Error::Invalid("that segment is too far ahead to wait for".into()));
            }
            Some(segment) if (segment, awaited.part.unwrap_or(u64::MAX)) >= (next, listed) => {}
            _ => {
                return Ok(([(header::CONTENT_TYPE, PLAYLIST)], edge.render(&pass.suffix('?')))
                    .into_response());
            }
        }
        let deadline = asked_at
            + Duration::from_secs(
                (TARGETS - 1) * headers.last().map_or(1, |it| it.target_s.into()),
            );
        let either =
            futures::future::select(Box::pin(parts.changed()), Box::pin(changes.changed()));
        timeout_at(deadline, either)
            .await
            .map_err(|_| Error::Unavailable("no new video has come".into()))?;
    }
}

/// A live part
///
/// The low-latency playlist names the file. A request for the next one waits for it.
#[utoipa::path(
    get,
    path = "/channels/{channel}/parts/{file}",
    params(("channel" = String, Path, description = "A name or an id"), ("file" = String, Path, description = "See the description")),
    responses((status = OK, content_type = "video/mp2t")),
    operation_id = "playback_part",
)]
async fn part(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((channel, file)): Path<(String, String)>,
) -> Result<Response> {
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    let absent = || {
        Error::NotFound(
            "no such part; parts are kept for a few seconds, and then their segment has them"
                .into(),
        )
    };
    let mark = file.strip_suffix(".ts").and_then(|it| it.split_once('-'));
    let mark = mark
        .and_then(|(term, number)| {
            Some(Mark { term: term.parse().ok()?, number: number.parse().ok()? })
        })
        .ok_or_else(absent)?;
    let (mut changes, deadline) = (channel.live.watch(), Instant::now() + PART_PATIENCE);
    loop {
        let (bytes, newest) = {
            let log = &channel.live.relay().log;
            (log.parts().find(|it| it.label.mark == mark).map(|it| it.bytes.clone()), log.mark())
        };
        if let Some(bytes) = bytes {
            pass.count(&handles.usage, &channel, bytes.len());
            return Ok((
                [
                    (header::CONTENT_TYPE, "video/mp2t"),
                    (header::CACHE_CONTROL, "public, max-age=60"),
                ],
                bytes,
            )
                .into_response());
        }
        newest
            .filter(|it| {
                it.term == mark.term && (1..=2).contains(&mark.number.saturating_sub(it.number))
            })
            .ok_or_else(absent)?;
        let _ = timeout_at(deadline, changes.changed()).await.map_err(|_| absent())?;
    }
}
