//! The routes for line-ups.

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
    http::{JsonBody, Parameters, Routes},
    operate::{Lineups, ListImporter},
};

#[derive(new)]
pub(crate) struct ListRoutes {
    tasks: Tasks,
    lineups: Arc<Lineups>,
    importer: Arc<ListImporter>,
}

type Handles = State<Arc<ListRoutes>>;

impl ListRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        let routes =
            OpenApiRouter::new().routes(routes!(lineups, import_list)).routes(routes!(join_lineup));
        routes.routes(routes!(remove_lineup)).routes(routes!(lineup_key)).with_state(self)
    }
}

/// The line-ups that the node has imported or joined
#[utoipa::path(get, path = "/lineups", responses((status = OK, body = Vec<api::Lineup>)))]
async fn lineups(State(handles): Handles) -> Result<Json<Vec<api::Lineup>>> {
    handles.lineups.list().await.map(Json)
}

/// Publish the channels of an M3U list
#[utoipa::path(post, path = "/lineups", request_body = api::NewLineup, responses((status = OK, body = api::Lineup)))]
async fn import_list(
    State(handles): Handles,
    request: JsonBody<api::NewLineup>,
) -> Result<Json<api::Lineup>> {
    let (Json(request), importer) = (request?, handles.importer.clone());
    handles.tasks.whole(async move { importer.import(&request, false).await.map(Json) }).await
}

/// Record or view all channels of a line-up, by its link
#[utoipa::path(post, path = "/join/lineup", request_body = api::Join, responses((status = OK, body = api::Lineup)))]
async fn join_lineup(
    State(handles): Handles,
    request: JsonBody<api::Join>,
) -> Result<Json<api::Lineup>> {
    let (Json(request), lineups) = (request?, handles.lineups.clone());
    handles
        .tasks
        .whole(
            async move { lineups.join(&request.channel, request.no_record, true).await.map(Json) },
        )
        .await
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Removal {
    /// Also take its channels off the lists for TVs. No video is deleted.
    #[serde(default)]
    off_tv: bool,
}

/// Stop a line-up's feeds on the node, and forget the line-up
#[utoipa::path(delete, path = "/lineups/{lineup}", params(("lineup" = String, Path, description = "A name or an id"), Removal), responses((status = OK, body = api::Lineup)))]
async fn remove_lineup(
    State(handles): Handles,
    Path(name): Path<String>,
    how: Parameters<Removal>,
) -> Result<Json<api::Lineup>> {
    let (importer, off_tv) = (handles.importer.clone(), how?.off_tv);
    handles.tasks.whole(async move { importer.remove(&name, off_tv).await.map(Json) }).await
}

/// A line-up's secret key
#[utoipa::path(get, path = "/lineups/{lineup}/key", params(("lineup" = String, Path, description = "A name or an id")), responses((status = OK, body = api::Key)))]
async fn lineup_key(State(handles): Handles, Path(name): Path<String>) -> Result<Json<api::Key>> {
    handles.lineups.export_key(&name).await.map(Json)
}
