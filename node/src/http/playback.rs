//! The URLs that players open.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{Path, Query, State, rejection::QueryRejection},
    http::header,
    response::{IntoResponse, Response},
    routing::get,
};
use futures::StreamExt;
use hindcast_proto::{
    header::Header,
    link::Link,
    playlist::{self, Kind},
};
use serde::Deserialize;

use crate::{
    api::Happening,
    channel::{self, Channel},
    clock::spell,
    directory,
    error::{Error, Result},
    hub::Hub,
    replay::{self, End},
};

const PLAYLIST: &str = "application/vnd.apple.mpegurl";
const STREAM: &str = "video/mp2t";
/// A player that opens a channel as it starts waits this long for the first segment.
const FIRST_SEGMENT: Duration = Duration::from_secs(15);
/// A playlist may name a segment by a start that a rival timeline has since shifted this far.
const SHIFT_MS: u64 = 30_000;

#[derive(Deserialize)]
struct Shift {
    utc: Option<u64>,
}

pub(super) fn routes() -> Router<Arc<Hub>> {
    Router::new()
        .route("/channels/{channel}/{file}", get(file))
        .route("/channels/{channel}/segments/{file}", get(segment))
}

/// These routes need no token, so they take no link: that would let anyone make the node dial.
async fn open(hub: &Arc<Hub>, text: &str) -> Result<Arc<Channel>> {
    if Link::is_meant(text) {
        return Err(Error::Invalid("name the channel by its name or id, not by a link".into()));
    }
    directory::open(hub, text).await
}

async fn file(
    State(hub): State<Arc<Hub>>,
    Path((channel, file)): Path<(String, String)>,
    shift: std::result::Result<Query<Shift>, QueryRejection>,
) -> Result<Response> {
    let from_ms = shift?.utc.map(|start_s| start_s.saturating_mul(1000));
    let archive = file.strip_prefix("archive-").and_then(|rest| {
        let (span, extension) = rest.rsplit_once('.')?;
        let (start_s, length_s) = span.split_once('-')?;
        let [start_ms, length_ms] =
            [start_s.parse::<u64>().ok()?, length_s.parse().ok()?].map(|s| s.saturating_mul(1000));
        Some((start_ms, start_ms.saturating_add(length_ms), extension))
    });
    let (from_ms, end_ms, is_playlist) = match (file.as_str(), archive) {
        ("index.m3u8", _) => (from_ms, None, true),
        ("mpegts", _) => (from_ms, None, false),
        (_, Some((start_ms, end_ms, kind @ ("m3u8" | "ts")))) => {
            (Some(start_ms), Some(end_ms), kind == "m3u8")
        }
        _ => {
            return Err(Error::NotFound(
                "a channel has index.m3u8, mpegts, and archive-START-SECONDS as .m3u8 or .ts"
                    .into(),
            ));
        }
    };
    let channel = open(&hub, &channel).await?;
    let start_ms = start(&hub, &channel, from_ms, end_ms).await?;
    Ok(match from_ms {
        _ if !is_playlist => transport_stream(&hub, &channel, start_ms, end_ms),
        Some(_) => playlist(&channel, start_ms, end_ms, Kind::FromStart),
        None => playlist(&channel, 0, None, Kind::Live),
    })
}

/// Where playback starts. A time before the window means its oldest point; none means live.
async fn start(
    hub: &Hub,
    channel: &Arc<Channel>,
    from_ms: Option<u64>,
    end_ms: Option<u64>,
) -> Result<u64> {
    let find = || {
        let state = channel.state();
        let newest = state.timeline().newest()?;
        let Some(from_ms) = from_ms else {
            // One segment in hand covers the wait for the next.
            let before = state.timeline().before(newest.start_ms).filter(|_| !newest.discontinuity);
            return Some(before.unwrap_or(newest).start_ms);
        };
        let is_being_cut =
            state.listing().live && (newest.end_ms()..=state.now_ms() + 1000).contains(&from_ms);
        let first = state.timeline().seek(from_ms).or(is_being_cut.then_some(newest))?;
        end_ms.is_none_or(|end_ms| end_ms > first.start_ms.max(from_ms)).then_some(first.start_ms)
    };
    // An archive that ends past the newest header may only look short because this node is behind.
    let is_behind = end_ms
        .is_some_and(|end_ms| channel.state().recorded().is_none_or(|span| span.end < end_ms));
    if find().is_none() || is_behind {
        channel::refresh(hub, channel, Duration::from_secs(2)).await;
    }
    let is_starting =
        channel.feed().is_some_and(|feed| !feed.has_ended()) || channel.state().listing().live;
    if is_starting && from_ms.is_none() {
        let mut changes = channel.watch();
        let _ = tokio::time::timeout(FIRST_SEGMENT, changes.wait_for(|()| find().is_some())).await;
    }
    find().ok_or_else(|| {
        let window = replay::window(&channel.state());
        Error::NotFound(from_ms.map_or(window.clone(), |from_ms| {
            format!("nothing is recorded at {}: {window}", spell(from_ms))
        }))
    })
}

fn playlist(channel: &Channel, start_ms: u64, end_ms: Option<u64>, growing: Kind) -> Response {
    let state = channel.state();
    let headers: Vec<&Header> =
        state.timeline().starting(start_ms..end_ms.unwrap_or(u64::MAX)).map(|it| &**it).collect();
    let is_complete =
        |end_ms| !state.listing().live || state.recorded().is_some_and(|span| span.end >= end_ms);
    let text = playlist::render(
        &headers,
        if end_ms.is_some_and(is_complete) { Kind::Finite } else { growing },
    );
    ([(header::CONTENT_TYPE, PLAYLIST), (header::CACHE_CONTROL, "no-cache")], text).into_response()
}

/// Video that no peer can supply is left out. A finite stream then ends in an error, after all
/// that could be had, so that a download does not pass for whole.
fn transport_stream(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    start_ms: u64,
    end_ms: Option<u64>,
) -> Response {
    let pieces = replay::read(hub, channel, start_ms, end_ms.map_or(End::Never, End::At));
    let body = futures::stream::unfold(
        (Box::pin(pieces.fuse()), false),
        |(mut pieces, mut is_short)| async move {
            while let Some(piece) = pieces.next().await {
                is_short |= piece.event.event == Happening::Missing;
                if piece.event.event == Happening::Video {
                    return Some((Ok(piece.video), (pieces, is_short)));
                }
            }
            // The pause lets what is buffered go out before the connection is cut.
            tokio::time::sleep(Duration::from_millis(200) * u32::from(is_short)).await;
            is_short.then(|| {
                (Err(std::io::Error::other("some video is out of reach")), (pieces, false))
            })
        },
    );
    ([(header::CONTENT_TYPE, STREAM)], Body::from_stream(body)).into_response()
}

async fn segment(
    State(hub): State<Arc<Hub>>,
    Path((channel, file)): Path<(String, String)>,
) -> Result<Response> {
    let channel = open(&hub, &channel).await?;
    let find = || {
        let (start_ms, name) = file
            .split_once('-')
            .and_then(|(start, name)| Some((start.parse::<u64>().ok()?, name)))?;
        let state = channel.state();
        let near = state
            .timeline()
            .starting(start_ms.saturating_sub(SHIFT_MS)..start_ms.saturating_add(SHIFT_MS));
        let mut candidates = state.timeline().get(start_ms).into_iter().chain(near);
        candidates
            .find(|it| playlist::segment_path(it).ends_with(&format!("-{name}")))
            .map(|it| (**it).clone())
    };
    let header = find().ok_or_else(|| {
        Error::NotFound(format!("no such segment: {}", replay::window(&channel.state())))
    })?;
    let video = replay::segment(&hub, &channel, &header).await.ok_or_else(|| {
        Error::Unavailable(format!(
            "no peer can supply the video at {}; `hindcast slices` shows who should",
            spell(header.start_ms)
        ))
    })?;
    Ok((
        [(header::CONTENT_TYPE, STREAM), (header::CACHE_CONTROL, "max-age=86400, immutable")],
        video,
    )
        .into_response())
}
