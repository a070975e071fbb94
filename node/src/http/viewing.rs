//! The routes of the control API that give video: replays, and watches with their controls.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
    routing::get,
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use hindcast_proto::units::Moment;

use super::{JsonBody, Node, Parameters, STREAM};
use crate::{
    api::{self, Happening},
    directory,
    error::Result,
    hub::Hub,
    replay::{self, End, Grain, Piece},
    watch,
};

pub(super) fn routes() -> Router<Arc<Hub>> {
    Router::new()
        .route("/channels/{channel}/replay", get(replay))
        .route("/channels/{channel}/watch", get(watch))
        .route("/watches", get(watches))
        .route("/watches/{id}", get(describe).post(control))
}

/// Answers with lines of JSON, each followed by as many bytes of MPEG-TS as it says.
async fn replay(
    State(hub): Node,
    Path(channel): Path<String>,
    request: Parameters<api::Replay>,
) -> Result<impl IntoResponse> {
    let (Query(request), channel) = (request?, directory::open(&hub, &channel).await?);
    let (from_ms, end_ms) = replay::stretch(&hub, &channel, &request, Moment::Start).await?;
    let (now_ms, newest_ms) = {
        let state = channel.state();
        (state.now_ms(), state.recorded().map_or(from_ms, |span| span.end))
    };
    let end = end_ms.map_or(if request.follow { End::Never } else { End::Edge(now_ms) }, End::At);
    let grain = if request.early { Grain::Packets } else { Grain::Segments };
    let note = |event| stream::iter([Piece::note(event, from_ms, end_ms.unwrap_or(newest_ms))]);
    let stop = channel.stop.clone();
    let last = note(Happening::End).filter(move |_| std::future::ready(!stop.is_cancelled()));
    let pieces =
        note(Happening::Start).chain(replay::read(&hub, &channel, from_ms, end, grain)).chain(last);
    let frames = pieces.flat_map(|piece| {
        let line = Bytes::from(format!("{}\n", serde_json::json!(piece.event)));
        stream::iter([line, piece.video].map(Ok::<_, Infallible>))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-hindcast-replay")], Body::from_stream(frames)))
}

/// Answers with paced MPEG-TS, and the id by which to control it.
async fn watch(
    State(hub): Node,
    Path(channel): Path<String>,
    request: Parameters<api::Replay>,
) -> Result<impl IntoResponse> {
    let (Query(request), channel) = (request?, directory::open(&hub, &channel).await?);
    let (watch, mut parts) = watch::start(&hub, channel, &request).await?;
    let body = stream::poll_fn(move |context| parts.poll_recv(context)).map(Ok::<_, Infallible>);
    let id = [("hindcast-watch", watch.id.to_string())];
    Ok((STREAM, id, Body::from_stream(body)))
}

async fn watches(State(hub): Node) -> Json<Vec<api::Watch>> {
    Json(hub.watches.list().iter().map(|watch| watch.report()).collect())
}

async fn describe(State(hub): Node, Path(id): Path<String>) -> Result<Json<api::Watch>> {
    Ok(Json(hub.watches.get(&id)?.report()))
}

async fn control(
    State(hub): Node,
    Path(id): Path<String>,
    control: JsonBody<api::Control>,
) -> Result<Json<api::Watch>> {
    let watch = hub.watches.get(&id)?;
    watch.control(control?.0).await.map(|()| Json(watch.report()))
}
