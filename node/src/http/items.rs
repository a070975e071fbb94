//! The routes of the control API for video on demand.

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
};
use hindcast_proto::item::Limits;
use hindcast_storage::Interest;
use serde::Deserialize;
use utoipa_axum::routes;

use super::{
    JsonBody, LimitsForm, Node, Parameters, Routes,
    control::{linger, whole},
};
use crate::{api, directory, error::Result, vod};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(items, add))
        .routes(routes!(describe_item, remove))
        .routes(routes!(want))
        .routes(routes!(file))
        .routes(routes!(keep))
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Search {
    /// Words that an item's metadata must all have.
    #[serde(default)]
    pub search: String,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Reach {
    /// On its publisher: sign the removal, so that every node deletes it.
    #[serde(default)]
    everywhere: bool,
}

/// The items of the node and of its connected peers
#[utoipa::path(get, path = "/items", params(Search), responses((status = OK, body = Vec<api::Item>)))]
async fn items(State(hub): Node, search: Parameters<Search>) -> Result<Json<Vec<api::Item>>> {
    Ok(Json(vod::list(&hub, &search?.search).await))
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
    State(hub): Node,
    request: Parameters<api::NewItem>,
    body: Body,
) -> Result<Json<api::Item>> {
    let Query(request) = request?;
    whole(&hub, |hub| async move {
        let mut body = body.into_data_stream();
        let item = vod::receive(&hub, &request, &mut body).await;
        linger(&hub, body);
        Ok(Json(vod::describe(&hub, &*item?, true)))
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
    State(hub): Node,
    Path(channel): Path<String>,
    stretch: Parameters<api::Replay>,
    request: JsonBody<api::NewItem>,
) -> Result<Json<api::Item>> {
    let (Query(stretch), Json(request), channel) =
        (stretch?, request?, directory::open(&hub, &channel).await?);
    Ok(Json(vod::describe(&hub, &*vod::keep(&hub, &channel, &stretch, &request).await?, true)))
}

/// One item
#[utoipa::path(
    get,
    path = "/items/{item}",
    params(("item" = String, Path, description = "A title or an id")),
    responses((status = OK, body = api::Item)),
)]
async fn describe_item(State(hub): Node, Path(item): Path<String>) -> Result<Json<api::Item>> {
    Ok(Json(vod::describe(&hub, &*vod::open(&hub, &item).await?, true)))
}

/// Delete an item from the node
#[utoipa::path(
    delete,
    path = "/items/{item}",
    params(("item" = String, Path, description = "A title or an id"), Reach),
    responses((status = OK, body = api::Item)),
)]
async fn remove(
    State(hub): Node,
    Path(item): Path<String>,
    reach: Parameters<Reach>,
) -> Result<Json<api::Item>> {
    let (is_signed, item) = (reach?.everywhere, vod::kept(&hub, &item)?);
    let last = Json(vod::describe(&hub, &item, false));
    whole(&hub, |hub| async move {
        if is_signed { vod::withdraw(&hub, &item).await } else { vod::remove(&hub, &item).await }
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
    State(hub): Node,
    Path(item): Path<String>,
    request: JsonBody<api::Want>,
) -> Result<Json<api::Item>> {
    let (Json(request), item) = (request?, vod::open(&hub, &item).await?);
    item.check_available_here()?;
    if request.share {
        item.gate.check_own_recording(&hub, &item.card.title)?;
    }
    let layers = Interest::Layers(request.limits.allow(&item.card) as u8);
    item.want(if request.share { Interest::Share } else { layers }).await?;
    hub.library.news.stir();
    Ok(Json(vod::describe(&hub, &item, true)))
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
    State(hub): Node,
    Path(item): Path<String>,
    limits: Parameters<Limits>,
    form: Parameters<Form>,
) -> Result<impl IntoResponse> {
    let (limits, is_raw, item) = (limits?, form?.raw, vod::open(&hub, &item).await?);
    let layers = limits.allow(&item.card);
    item.check_available_here()?;
    vod::begin(&item, layers).await?;
    let body = Body::from_stream(vod::file(&item, layers, is_raw));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body))
}
