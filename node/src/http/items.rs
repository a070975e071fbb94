//! The routes of the control API for video on demand.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::IntoResponse,
    routing::{get, post},
};
use hindcast_proto::item::Limits;
use hindcast_storage::Interest;
use serde::Deserialize;

use super::{
    JsonBody, Node, Parameters,
    control::{linger, whole},
};
use crate::{api, directory, error::Result, hub::Hub, vod};

pub(super) fn routes() -> Router<Arc<Hub>> {
    Router::new()
        .route("/items", get(async |State(hub): Node| Json(vod::list(&hub).await)).post(add))
        .route("/items/{item}", get(describe).delete(remove))
        .route("/items/{item}/want", post(want))
        .route("/items/{item}/file", get(file))
        .route("/channels/{channel}/keep", post(keep))
}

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

/// Nothing is published if the client goes away first.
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

async fn describe(State(hub): Node, Path(item): Path<String>) -> Result<Json<api::Item>> {
    Ok(Json(vod::describe(&hub, &*vod::open(&hub, &item).await?, true)))
}

async fn remove(State(hub): Node, Path(item): Path<String>) -> Result<Json<api::Item>> {
    let item = vod::kept(&hub, &item)?;
    let last = Json(vod::describe(&hub, &item, false));
    whole(&hub, |hub| async move { vod::remove(&hub, &item).await.map(|()| last) }).await
}

async fn want(
    State(hub): Node,
    Path(item): Path<String>,
    request: JsonBody<api::Want>,
) -> Result<Json<api::Item>> {
    let (Json(request), item) = (request?, vod::open(&hub, &item).await?);
    let layers = Interest::Layers(request.limits.allow(&item.card) as u8);
    item.want(if request.share { Interest::Share } else { layers }).await?;
    Ok(Json(vod::describe(&hub, &item, true)))
}

#[derive(Deserialize)]
struct Form {
    /// H.264/SVC as a byte stream, and not in MPEG-TS.
    #[serde(default)]
    raw: bool,
}

async fn file(
    State(hub): Node,
    Path(item): Path<String>,
    limits: Parameters<Limits>,
    form: Parameters<Form>,
) -> Result<impl IntoResponse> {
    let (limits, is_raw, item) = (limits?, form?.raw, vod::open(&hub, &item).await?);
    let layers = limits.allow(&item.card);
    vod::begin(&item, layers).await?;
    let body = Body::from_stream(vod::file(&item, layers, is_raw));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body))
}
