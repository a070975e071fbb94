//! The routes of the control API that give video: replays, and watches with their controls.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
};
use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use hindcast_proto::basics::units::Moment;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api::{self, Happening},
    base::error::Result,
    http::{JsonBody, Parameters, Routes, STREAM},
    membership::Directory,
    replay::{self, End, Grain, Passage, Reader, Watches},
};

#[derive(new)]
pub(crate) struct ViewingRoutes {
    directory: Arc<Directory>,
    reader: Arc<Reader>,
    watches: Arc<Watches>,
}

type Handles = State<Arc<ViewingRoutes>>;

impl ViewingRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(replay))
            .routes(routes!(watch))
            .routes(routes!(watches))
            .routes(routes!(describe_watch, control))
            .with_state(self)
    }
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
    State(handles): Handles,
    Path(channel): Path<String>,
    request: Parameters<api::Replay>,
) -> Result<impl IntoResponse> {
    let (Query(request), channel) = (request?, handles.directory.open(&channel).await?);
    let (from_ms, end_ms) = replay::stretch(&channel, &request, Moment::Start).await?;
    let (now_ms, newest_ms) = {
        let state = channel.state();
        (state.now_ms(), state.recorded().map_or(from_ms, |span| span.end))
    };
    let end = end_ms.map_or(if request.follow { End::Never } else { End::Edge(now_ms) }, End::At);
    let grain = if request.early { Grain::Packets } else { Grain::Segments };
    let note = |event| stream::iter([Passage::note(event, from_ms, end_ms.unwrap_or(newest_ms))]);
    let played = channel.clone();
    let last = note(Happening::End).filter(move |_| std::future::ready(played.is_playable()));
    let video = match request.set_aside {
        true => replay::displaced(
            &channel,
            if request.from_start { 0 } else { from_ms }..end_ms.unwrap_or(u64::MAX),
        )
        .boxed(),
        false if request.proof => replay::proven(&handles.reader, &channel, from_ms, end).boxed(),
        false => handles.reader.play(&channel, from_ms, end, grain).boxed(),
    };
    let passages = note(Happening::Start).chain(video).chain(last);
    let frames = passages.flat_map(|passage| {
        let line = Bytes::from(format!("{}\n", serde_json::json!(passage.event)));
        stream::iter([line, passage.video].map(Ok::<_, Infallible>))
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
    State(handles): Handles,
    Path(channel): Path<String>,
    request: Parameters<api::Replay>,
) -> Result<impl IntoResponse> {
    let (Query(request), channel) = (request?, handles.directory.open(&channel).await?);
    let (watch, mut handles) = handles.watches.start(channel, &request).await?;
    let body = stream::poll_fn(move |context| handles.poll_recv(context)).map(Ok::<_, Infallible>);
    let id = [("hindcast-watch", watch.id.to_string())];
    Ok((STREAM, id, Body::from_stream(body)))
}

/// The streams that are being watched
#[utoipa::path(get, path = "/watches", responses((status = OK, body = Vec<api::Watch>)))]
async fn watches(State(handles): Handles) -> Json<Vec<api::Watch>> {
    Json(handles.watches.list().iter().map(|watch| watch.report()).collect())
}

/// One of those
#[utoipa::path(
    get,
    path = "/watches/{id}",
    params(("id" = String, Path, description = "From the `Hindcast-Watch` header")),
    responses((status = OK, body = api::Watch)),
)]
async fn describe_watch(
    State(handles): Handles,
    Path(id): Path<String>,
) -> Result<Json<api::Watch>> {
    Ok(Json(handles.watches.get(&id)?.report()))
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
    State(handles): Handles,
    Path(id): Path<String>,
    control: JsonBody<api::Control>,
) -> Result<Json<api::Watch>> {
    let watch = handles.watches.get(&id)?;
    watch.control(control?.0).await.map(|()| Json(watch.report()))
}
