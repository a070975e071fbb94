//! The routes of the control API for the feeds that a node follows.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    catalogue::Subscriptions,
    http::{JsonBody, Parameters, Routes},
};

#[derive(new)]
pub(crate) struct SubscriptionRoutes {
    tasks: Tasks,
    subscriptions: Arc<Subscriptions>,
}

type Handles = State<Arc<SubscriptionRoutes>>;

impl SubscriptionRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(list_feeds, add_feed))
            .routes(routes!(update_feed))
            .routes(routes!(remove_feed))
            .with_state(self)
    }
}

/// The feeds that the node follows
#[utoipa::path(get, path = "/feeds", responses((status = OK, body = Vec<api::Collection>)))]
async fn list_feeds(State(handles): Handles) -> Json<Vec<api::Collection>> {
    Json(handles.subscriptions.list())
}

/// Follow a feed
///
/// The answer comes once its entries are published. That goes on if the client goes away.
#[utoipa::path(post, path = "/feeds", request_body = api::NewFeed, responses((status = OK, body = api::Collection)))]
async fn add_feed(
    State(handles): Handles,
    request: JsonBody<api::NewFeed>,
) -> Result<Json<api::Collection>> {
    let Json(request) = request?;
    handles
        .tasks
        .clone()
        .whole(async move { handles.subscriptions.add(request).await.map(Json) })
        .await
}

/// Read a feed now
#[utoipa::path(post, path = "/feeds/{name}/update", params(("name" = String, Path)), responses((status = OK, body = api::Collection)))]
async fn update_feed(
    State(handles): Handles,
    Path(name): Path<String>,
) -> Result<Json<api::Collection>> {
    handles
        .tasks
        .clone()
        .whole(async move { handles.subscriptions.update(&name).await.map(Json) })
        .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Parting {
    /// Leave its items published.
    #[serde(default)]
    keep_items: bool,
}

/// Stop following a feed, and remove its items from every node
#[utoipa::path(delete, path = "/feeds/{name}", params(("name" = String, Path), Parting), responses((status = OK, body = api::Collection)))]
async fn remove_feed(
    State(handles): Handles,
    Path(name): Path<String>,
    parting: Parameters<Parting>,
) -> Result<Json<api::Collection>> {
    let keep_items = parting?.keep_items;
    handles
        .tasks
        .clone()
        .whole(async move { handles.subscriptions.remove(&name, keep_items).await.map(Json) })
        .await
}
