//! The routes of the control API that give video: replays, and watches with their controls.

use std::convert::Infallible;

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use hindcast_proto::units::Moment;
use utoipa_axum::routes;

use super::{JsonBody, Node, Parameters, Routes, STREAM};
use crate::{
    api::{self, Happening},
    directory,
    error::Result,
    replay::{self, End, Grain, Piece},
    watch,
};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(replay))
        .routes(routes!(watch))
        .routes(routes!(watches))
        .routes(routes!(describe_watch, control))
}

/// A stretch of a channel, as fast as it comes
///
/// Answers with lines of JSON, each followed by as many bytes of MPEG-TS as it says.
#[utoipa::path(
    get,
    path = "/channels/{channel}/replay",
    params(("channel" = String, Path, description = "A name or an id"), api::Replay),
    responses((status = OK, content_type = "application/x-hindcast-replay")),
)]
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
    let (task_hub, played) = (hub.clone(), channel.clone());
    let last =
        note(Happening::End).filter(move |_| std::future::ready(played.is_playable(&task_hub)));
    let pieces = note(Happening::Start)
        .chain(hub.usage.meter(&channel, replay::read(&hub, &channel, from_ms, end, grain)))
        .chain(last);
    let frames = pieces.flat_map(|piece| {
        let line = Bytes::from(format!("{}\n", serde_json::json!(piece.event)));
        stream::iter([line, piece.video].map(Ok::<_, Infallible>))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-hindcast-replay")], Body::from_stream(frames)))
}

/// A channel in real time, with controls
///
/// Answers with paced MPEG-TS, and the id by which to control it.
#[utoipa::path(
    get,
    path = "/channels/{channel}/watch",
    params(("channel" = String, Path, description = "A name or an id"), api::Replay),
    responses((status = OK, content_type = "video/mp2t")),
)]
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

/// The streams that are being watched
#[utoipa::path(get, path = "/watches", responses((status = OK, body = Vec<api::Watch>)))]
async fn watches(State(hub): Node) -> Json<Vec<api::Watch>> {
    Json(hub.watches.list().iter().map(|watch| watch.report()).collect())
}

/// One of those
#[utoipa::path(
    get,
    path = "/watches/{id}",
    params(("id" = String, Path, description = "From the `Hindcast-Watch` header")),
    responses((status = OK, body = api::Watch)),
)]
async fn describe_watch(State(hub): Node, Path(id): Path<String>) -> Result<Json<api::Watch>> {
    Ok(Json(hub.watches.get(&id)?.report()))
}

/// Pause, resume or jump
#[utoipa::path(
    post,
    path = "/watches/{id}",
    params(("id" = String, Path, description = "From the `Hindcast-Watch` header")),
    request_body = api::Control,
    responses((status = OK, body = api::Watch)),
)]
async fn control(
    State(hub): Node,
    Path(id): Path<String>,
    control: JsonBody<api::Control>,
) -> Result<Json<api::Watch>> {
    let watch = hub.watches.get(&id)?;
    watch.control(control?.0).await.map(|()| Json(watch.report()))
}
