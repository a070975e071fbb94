//! The routes of holds and erasures. All but the lists take the channel's key.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    http::{JsonBody, Routes},
    membership::Directory,
    operate::Orders,
};

#[derive(new)]
pub(crate) struct OrderRoutes {
    tasks: Tasks,
    directory: Arc<Directory>,
    orders: Arc<Orders>,
}

type Handles = State<Arc<OrderRoutes>>;

impl OrderRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(hold))
            .routes(routes!(holds))
            .routes(routes!(release))
            .routes(routes!(erase))
            .routes(routes!(erasures))
            .routes(routes!(delete_channel))
            .with_state(self)
    }
}

/// Keep a stretch, whatever the window
#[utoipa::path(
    post,
    path = "/channels/{channel}/hold",
    params(("channel" = String, Path, description = "A name or an id")),
    request_body = api::NewOrder,
    responses((status = OK, body = api::Order)),
)]
async fn hold(
    State(handles): Handles,
    Path(channel): Path<String>,
    request: JsonBody<api::NewOrder>,
) -> Result<Json<api::Order>> {
    let (Json(request), channel, orders) =
        (request?, handles.directory.joined(&channel)?, handles.orders.clone());
    handles.tasks.whole(async move { orders.hold(&channel, &request).await.map(Json) }).await
}

/// Remove a stretch from every node, for good
#[utoipa::path(
    post,
    path = "/channels/{channel}/erase",
    params(("channel" = String, Path, description = "A name or an id")),
    request_body = api::NewOrder,
    responses((status = OK, body = api::Order)),
)]
async fn erase(
    State(handles): Handles,
    Path(channel): Path<String>,
    request: JsonBody<api::NewOrder>,
) -> Result<Json<api::Order>> {
    let (Json(request), channel, orders) =
        (request?, handles.directory.joined(&channel)?, handles.orders.clone());
    handles.tasks.whole(async move { orders.erase(&channel, &request).await.map(Json) }).await
}

/// Remove a channel from every node, for good
#[utoipa::path(
    post,
    path = "/channels/{channel}/delete",
    params(("channel" = String, Path, description = "A name or an id")),
    request_body = api::NewOrder,
    responses((status = OK, body = api::Order)),
)]
async fn delete_channel(
    State(handles): Handles,
    Path(channel): Path<String>,
    request: JsonBody<api::NewOrder>,
) -> Result<Json<api::Order>> {
    let (Json(request), channel, orders) =
        (request?, handles.directory.joined(&channel)?, handles.orders.clone());
    handles.tasks.whole(async move { orders.delete(&channel, &request).await.map(Json) }).await
}

/// The holds of the joined channels, with those that were released
#[utoipa::path(get, path = "/holds", responses((status = OK, body = Vec<api::Order>)))]
async fn holds(State(handles): Handles) -> Json<Vec<api::Order>> {
    Json(handles.orders.list(true).await)
}

/// Their erasures, and the channels that were deleted
#[utoipa::path(get, path = "/erasures", responses((status = OK, body = Vec<api::Order>)))]
async fn erasures(State(handles): Handles) -> Json<Vec<api::Order>> {
    Json(handles.orders.list(false).await)
}

/// End a hold
///
/// What the window has passed is then deleted.
#[utoipa::path(
    post,
    path = "/holds/{id}/release",
    params(("id" = String, Path, description = "That of the hold")),
    responses((status = OK, body = api::Order)),
)]
async fn release(State(handles): Handles, Path(id): Path<String>) -> Result<Json<api::Order>> {
    let orders = handles.orders.clone();
    handles.tasks.whole(async move { orders.release(&id).await.map(Json) }).await
}
