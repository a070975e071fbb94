//! The routes that list, join and leave channels.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use hindcast_storage::Role;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{
        error::{Error, Result},
        tasks::Tasks,
    },
    http::{JsonBody, Parameters, Routes},
    membership::{Directory, Enrolment, Parting, Shelf},
    operate::{self, ChannelReport, Joiner},
};

#[derive(new)]
pub(crate) struct ChannelRoutes {
    tasks: Tasks,
    shelf: Arc<Shelf>,
    enrolment: Arc<Enrolment>,
    directory: Arc<Directory>,
    joiner: Arc<Joiner>,
    channel_report: Arc<ChannelReport>,
}

type Handles = State<Arc<ChannelRoutes>>;

impl ChannelRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(channels))
            .routes(routes!(join))
            .routes(routes!(describe))
            .routes(routes!(slices))
            .routes(routes!(leave))
            .with_state(self)
    }
}

/// The channels of the node and of its connected peers
#[utoipa::path(get, path = "/channels", responses((status = OK, body = Vec<api::Channel>)))]
async fn channels(State(handles): Handles) -> Json<Vec<api::Channel>> {
    Json(handles.channel_report.channels().await)
}

/// Record or view a channel
#[utoipa::path(
    post,
    path = "/join",
    request_body = api::Join,
    responses((status = OK, body = api::Channel)),
)]
async fn join(State(handles): Handles, request: JsonBody<api::Join>) -> Result<Json<api::Channel>> {
    let request = request?;
    let role = if request.no_record { Role::Viewer } else { Role::Recorder };
    let joiner = handles.joiner.clone();
    let channel =
        handles.tasks.whole(async move { joiner.join(&request.channel, role).await }).await?;
    Ok(Json(handles.channel_report.channel(&channel)))
}

/// One channel
#[utoipa::path(
    get,
    path = "/channels/{channel}",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Channel)),
)]
async fn describe(
    State(handles): Handles,
    Path(channel): Path<String>,
) -> Result<Json<api::Channel>> {
    Ok(Json(handles.channel_report.channel(&*handles.directory.open(&channel).await?)))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Rows {
    /// Only slices that start at this time or later.
    from_ms: Option<u64>,
    /// Only those that start before this one.
    to_ms: Option<u64>,
    /// A row for each slice, however many there are.
    #[serde(default)]
    all: bool,
}

/// Who holds which slice
///
/// In a window of over 14 days, neighbours share a row if there would be more than 600.
#[utoipa::path(
    get,
    path = "/channels/{channel}/slices",
    params(("channel" = String, Path, description = "A name or an id"), Rows),
    responses((status = OK, body = Vec<api::Slice>)),
)]
async fn slices(
    State(handles): Handles,
    Path(channel): Path<String>,
    rows: Parameters<Rows>,
) -> Result<Json<Vec<api::Slice>>> {
    let (rows, channel) = (rows?, handles.directory.open(&channel).await?);
    let is_short = !rows.all && channel.state().settings().is_long();
    Ok(Json(
        operate::slices(
            &channel,
            rows.from_ms.unwrap_or(0)..rows.to_ms.unwrap_or(u64::MAX),
            is_short,
        )
        .await,
    ))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Leave {
    #[serde(default)]
    force: bool,
}

/// Hand the node's slices over, and forget a channel
#[utoipa::path(
    post,
    path = "/channels/{channel}/leave",
    params(("channel" = String, Path, description = "A name or an id"), ("force" = Option<bool>, Query)),
    responses((status = OK, body = api::Channel)),
)]
async fn leave(
    State(handles): Handles,
    Path(channel): Path<String>,
    options: Parameters<Leave>,
) -> Result<Json<api::Channel>> {
    let how = if options?.force { Parting::Forced } else { Parting::Orderly };
    if let (Err(_), Some(shelved)) =
        (handles.directory.joined(&channel), handles.shelf.find(&channel))
    {
        let (id, name) = (shelved.id, shelved.name());
        if how != Parting::Forced && shelved.stored_bytes() > 0 {
            return Err(Error::Conflict(format!(
                "`{name}` is not in use here, so its video cannot be handed over; join it first, or \
                 delete the video with `hindcast leave --force`"
            )));
        }
        handles.shelf.delete(&id).await?;
        return Ok(Json(api::Channel { id: id.to_string(), name, ..Default::default() }));
    }
    let channel = handles.directory.joined(&channel)?;
    handles
        .tasks
        .clone()
        .whole(async move {
            handles
                .enrolment
                .leave(&channel, how)
                .await
                .map(|()| Json(handles.channel_report.channel(&channel)))
        })
        .await
}
