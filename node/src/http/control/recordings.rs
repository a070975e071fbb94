//! The routes that book, list, cancel and restore recordings.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    dvr::{Desk, Takes},
    http::{JsonBody, Parameters, Routes},
    membership::Channels,
    operate::Joiner,
};

#[derive(new)]
pub(crate) struct RecordingRoutes {
    tasks: Tasks,
    channels: Arc<Channels>,
    joiner: Arc<Joiner>,
    desk: Arc<Desk>,
    takes: Arc<Takes>,
}

type Handles = State<Arc<RecordingRoutes>>;

impl RecordingRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(recordings, record))
            .routes(routes!(cancel_recording))
            .routes(routes!(restore_recording))
            .routes(routes!(purge_recording))
            .with_state(self)
    }
}

/// The recordings of the joined channels
#[utoipa::path(get, path = "/recordings", responses((status = OK, body = Vec<api::Recording>)))]
async fn recordings(State(handles): Handles) -> Json<Vec<api::Recording>> {
    let mut all = handles.takes.list(&handles.channels.joined()).await;
    handles.desk.note_clashes(&mut all);
    Json(all)
}

/// Book a time, a programme or a series
#[utoipa::path(post, path = "/recordings", request_body = api::NewRecording, responses((status = OK, body = api::Recording)))]
async fn record(
    State(handles): Handles,
    request: JsonBody<api::NewRecording>,
) -> Result<Json<api::Recording>> {
    let Json(request) = request?;
    let tasks = handles.tasks.clone();
    let book = async move {
        let channel = handles.joiner.member_of(&request.channel).await?;
        handles.desk.book(&channel, &request, true).await.map(Json)
    };
    tasks.whole(book).await
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Cancellation {
    /// Also delete what was recorded, on every member. That can be undone for 7 days.
    #[serde(default)]
    delete: bool,
}

/// Cancel a booking, or one episode of a series
#[utoipa::path(
    delete,
    path = "/recordings/{id}",
    params(("id" = String, Path, description = "That of a recording or of its booking"), Cancellation),
    responses((status = OK, body = api::Recording)),
)]
async fn cancel_recording(
    State(handles): Handles,
    Path(id): Path<String>,
    how: Parameters<Cancellation>,
) -> Result<Json<api::Recording>> {
    let deletes = how?.delete;
    handles
        .tasks
        .clone()
        .whole(async move { handles.desk.cancel(&id, deletes).await.map(Json) })
        .await
}

/// Undo the cancellation or deletion of a recording, within 7 days
#[utoipa::path(
    post,
    path = "/recordings/{id}/restore",
    params(("id" = String, Path, description = "That of a recording or of its booking")),
    responses((status = OK, body = api::Recording)),
)]
async fn restore_recording(
    State(handles): Handles,
    Path(id): Path<String>,
) -> Result<Json<api::Recording>> {
    handles.tasks.clone().whole(async move { handles.desk.restore(&id).await.map(Json) }).await
}

/// Delete a cancelled or deleted recording for good, on every member
///
/// It takes the channel's key.
#[utoipa::path(
    post,
    path = "/recordings/{id}/purge",
    params(("id" = String, Path, description = "That of a recording or of its booking")),
    responses((status = OK, body = api::Recording)),
)]
async fn purge_recording(
    State(handles): Handles,
    Path(id): Path<String>,
) -> Result<Json<api::Recording>> {
    handles.tasks.clone().whole(async move { handles.desk.purge(&id).await.map(Json) }).await
}
