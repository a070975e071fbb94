//! The routes of the control API for the feeds that a node follows, and for the report.

use axum::{
    Json,
    extract::{Path, Query, State},
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{JsonBody, Node, Parameters, Routes, control::whole};
use crate::{
    api,
    error::{Error, Result},
    feeds,
};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_feeds, add_feed))
        .routes(routes!(update_feed))
        .routes(routes!(remove_feed))
        .routes(routes!(report))
}

/// The feeds that the node follows
#[utoipa::path(get, path = "/feeds", responses((status = OK, body = Vec<api::Collection>)))]
async fn list_feeds(State(hub): Node) -> Json<Vec<api::Collection>> {
    Json(feeds::list(&hub))
}

/// Follow a feed
///
/// The answer comes once its entries are published. That goes on if the client goes away.
#[utoipa::path(post, path = "/feeds", request_body = api::NewFeed, responses((status = OK, body = api::Collection)))]
async fn add_feed(
    State(hub): Node,
    request: JsonBody<api::NewFeed>,
) -> Result<Json<api::Collection>> {
    let Json(request) = request?;
    whole(&hub, |hub| async move { feeds::add(&hub, request).await.map(Json) }).await
}

/// Read a feed now
#[utoipa::path(post, path = "/feeds/{name}/update", params(("name" = String, Path)), responses((status = OK, body = api::Collection)))]
async fn update_feed(State(hub): Node, Path(name): Path<String>) -> Result<Json<api::Collection>> {
    whole(&hub, |hub| async move { feeds::update(&hub, &name).await.map(Json) }).await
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
    State(hub): Node,
    Path(name): Path<String>,
    parting: Parameters<Parting>,
) -> Result<Json<api::Collection>> {
    let keep_items = parting?.keep_items;
    whole(&hub, |hub| async move { feeds::remove(&hub, &name, keep_items).await.map(Json) }).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Days {
    /// The first day, as `2026-12-21`.
    from: Option<String>,
    /// The last.
    to: Option<String>,
}

/// What the node gave out, by day and by item or channel
#[utoipa::path(get, path = "/report", params(Days), responses((status = OK, body = Vec<api::Use>)))]
async fn report(State(hub): Node, days: Parameters<Days>) -> Result<Json<Vec<api::Use>>> {
    let Query(Days { from, to }) = days?;
    let day = |text: Option<String>, otherwise: &str| {
        let day = text.as_deref().unwrap_or(otherwise).parse::<jiff::civil::Date>();
        day.map(|it| it.to_string())
            .map_err(|_| Error::Invalid("write a day like 2026-12-21".into()))
    };
    hub.usage.report(day(from, "1970-01-01")?, day(to, "9999-01-01")?).await.map(Json)
}
