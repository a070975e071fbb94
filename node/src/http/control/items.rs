//! The routes of the control API for video on demand.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
};
use derive_new::new;
use hindcast_proto::vod::item::Limits;
use hindcast_storage::Interest;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api::{self, LimitsForm},
    base::{error::Result, tasks::Tasks},
    catalogue::Clips,
    http::{JsonBody, Parameters, Routes, Words, body::linger},
    membership::Directory,
    vod::{self, ItemReport, Library, Opener, Publisher},
};

#[derive(new)]
pub(crate) struct ItemRoutes {
    tasks: Tasks,
    directory: Arc<Directory>,
    library: Arc<Library>,
    opener: Arc<Opener>,
    publisher: Arc<Publisher>,
    item_report: Arc<ItemReport>,
    clips: Arc<Clips>,
}

type Handles = State<Arc<ItemRoutes>>;

impl ItemRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(items, add))
            .routes(routes!(describe_item, remove))
            .routes(routes!(want))
            .routes(routes!(file))
            .routes(routes!(keep))
            .with_state(self)
    }
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Reach {
    /// On its publisher: sign the removal, so that every node deletes it.
    #[serde(default)]
    everywhere: bool,
}

/// The items of the node and of its connected peers
#[utoipa::path(get, path = "/items", params(Words), responses((status = OK, body = Vec<api::Item>)))]
async fn items(State(handles): Handles, search: Parameters<Words>) -> Result<Json<Vec<api::Item>>> {
    Ok(Json(handles.item_report.list(&search?.search).await))
}

/// Publish an item from lines of `Upload`, each unit's followed by its layers
#[utoipa::path(
    post,
    path = "/items",
    params(api::NewItem),
    request_body(content_type = "application/octet-stream"),
    responses((status = OK, body = api::Item)),
)]
async fn add(
    State(handles): Handles,
    request: Parameters<api::NewItem>,
    body: Body,
) -> Result<Json<api::Item>> {
    let Query(request) = request?;
    handles
        .tasks
        .clone()
        .whole(async move {
            let mut body = body.into_data_stream();
            let item = handles.publisher.receive(&request, &mut body).await;
            linger(&handles.tasks, body);
            Ok(Json(handles.item_report.describe(&*item?, true)))
        })
        .await
}

/// Publish a stretch of a channel as an item
///
/// Nothing is published if the client goes away first.
#[utoipa::path(
    post,
    path = "/channels/{channel}/keep",
    params(("channel" = String, Path, description = "A name or an id"), api::Replay),
    request_body = api::NewItem,
    responses((status = OK, body = api::Item)),
)]
async fn keep(
    State(handles): Handles,
    Path(channel): Path<String>,
    stretch: Parameters<api::Replay>,
    request: JsonBody<api::NewItem>,
) -> Result<Json<api::Item>> {
    let (Query(stretch), Json(request), channel) =
        (stretch?, request?, handles.directory.open(&channel).await?);
    Ok(Json(
        handles
            .item_report
            .describe(&*handles.clips.keep(&channel, &stretch, &request).await?, true),
    ))
}

/// One item
#[utoipa::path(
    get,
    path = "/items/{item}",
    params(("item" = String, Path, description = "A title or an id")),
    responses((status = OK, body = api::Item)),
)]
async fn describe_item(
    State(handles): Handles,
    Path(item): Path<String>,
) -> Result<Json<api::Item>> {
    Ok(Json(handles.item_report.describe(&*handles.opener.open(&item).await?, true)))
}

/// Delete an item from the node
#[utoipa::path(
    delete,
    path = "/items/{item}",
    params(("item" = String, Path, description = "A title or an id"), Reach),
    responses((status = OK, body = api::Item)),
)]
async fn remove(
    State(handles): Handles,
    Path(item): Path<String>,
    reach: Parameters<Reach>,
) -> Result<Json<api::Item>> {
    let (is_signed, item) = (reach?.everywhere, handles.library.kept(&item)?);
    handles.library.check_removable(&item)?;
    let last = Json(handles.item_report.describe(&item, false));
    handles
        .tasks
        .clone()
        .whole(async move {
            if is_signed {
                handles.library.withdraw(&item).await
            } else {
                handles.library.remove(&item).await
            }
            .map(|()| last)
        })
        .await
}

/// Fetch an item and keep it
#[utoipa::path(
    post,
    path = "/items/{item}/want",
    params(("item" = String, Path, description = "A title or an id")),
    request_body = api::Want,
    responses((status = OK, body = api::Item)),
)]
async fn want(
    State(handles): Handles,
    Path(item): Path<String>,
    request: JsonBody<api::Want>,
) -> Result<Json<api::Item>> {
    let (Json(request), item) = (request?, handles.opener.open(&item).await?);
    item.check_available_here()?;
    if request.share {
        item.gate.check_own_recording(&item.card.title)?;
    }
    let layers = Interest::Layers(request.limits.allow(&item.card) as u8);
    item.want(if request.share { Interest::Share } else { layers }).await?;
    handles.library.hints.stir();
    Ok(Json(handles.item_report.describe(&item, true)))
}

#[derive(Deserialize)]
struct Form {
    /// H.264/SVC as a byte stream, and not in MPEG-TS.
    #[serde(default)]
    raw: bool,
}

/// An item as one MP4 or MPEG-TS
#[utoipa::path(
    get,
    path = "/items/{item}/file",
    params(("item" = String, Path, description = "A title or an id"), LimitsForm, ("raw" = Option<bool>, Query)),
    responses((status = OK, content_type = "application/octet-stream")),
)]
async fn file(
    State(handles): Handles,
    Path(item): Path<String>,
    limits: Parameters<Limits>,
    form: Parameters<Form>,
) -> Result<impl IntoResponse> {
    let (limits, is_raw, item) = (limits?, form?.raw, handles.opener.open(&item).await?);
    let layers = limits.allow(&item.card);
    item.check_available_here()?;
    vod::begin(&item, layers).await?;
    let body = Body::from_stream(vod::file(&item, layers, is_raw));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body))
}
