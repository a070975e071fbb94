//! The routes for the node as a whole.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, Query, State},
};
use derive_new::new;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::error::{Error, Result},
    http::{JsonBody, Parameters, Routes},
    operate::{Checkup, Cluster, Maintenance, NodeReport},
    transfer::{Traffic, Usage},
    upkeep::DiskWatch,
};

const LEAST_RATE: u64 = 8000;

#[derive(new)]
pub(crate) struct NodeRoutes {
    traffic: Arc<Traffic>,
    usage: Arc<Usage>,
    node_report: Arc<NodeReport>,
    checkup: Arc<Checkup>,
    maintenance: Arc<Maintenance>,
    disks: Arc<DiskWatch>,
    cluster: Arc<Cluster>,
}

type Handles = State<Arc<NodeRoutes>>;

impl NodeRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(status))
            .routes(routes!(checkup))
            .routes(routes!(cluster))
            .routes(routes!(retire))
            .routes(routes!(set_rates))
            .routes(routes!(maintenance))
            .routes(routes!(disks, change_disk))
            .routes(routes!(report))
            .with_state(self)
    }
}

/// The node, and the channels that it has joined
#[utoipa::path(get, path = "/status", responses((status = OK, body = api::Status)))]
async fn status(State(handles): Handles) -> Json<api::Status> {
    Json(handles.node_report.status())
}

/// What `hindcast doctor` asks of the node
#[utoipa::path(get, path = "/checkup", responses((status = OK, body = Vec<api::Check>)))]
async fn checkup(State(handles): Handles) -> Json<Vec<api::Check>> {
    Json(handles.checkup.run().await)
}

/// The recorders, present or away
#[utoipa::path(get, path = "/cluster", responses((status = OK, body = Vec<api::Member>)))]
async fn cluster(State(handles): Handles) -> Json<Vec<api::Member>> {
    Json(handles.cluster.list().await)
}

/// Say that a recorder is gone for good, so that repair starts now
#[utoipa::path(
    post,
    path = "/cluster/{node}/retire",
    params(("node" = String, Path, description = "A name or a peer id")),
    responses((status = OK, body = api::Member)),
)]
async fn retire(State(handles): Handles, Path(node): Path<String>) -> Result<Json<api::Member>> {
    handles.cluster.retire(&node).await.map(Json)
}

/// Limit video traffic with peers
///
/// They last until the node stops.
#[utoipa::path(
    post,
    path = "/rates",
    request_body = api::Rates,
    responses((status = OK, body = api::Rates)),
)]
async fn set_rates(
    State(handles): Handles,
    request: JsonBody<api::Rates>,
) -> Result<Json<api::Rates>> {
    let Json(rates) = request?;
    if [rates.max_upload, rates.max_download].iter().flatten().any(|rate| *rate < LEAST_RATE) {
        return Err(Error::Invalid(format!(
            "a rate is in bits a second, and at least {LEAST_RATE}"
        )));
    }
    handles.traffic.upload.set_rate(rates.max_upload);
    handles.traffic.download.set_rate(rates.max_download);
    Ok(Json(rates))
}

/// Tell the other recorders that the node will be away, or no longer
#[utoipa::path(
    post,
    path = "/maintenance",
    request_body = api::Absence,
    responses((status = OK, body = api::Maintenance)),
)]
async fn maintenance(
    State(handles): Handles,
    request: JsonBody<api::Absence>,
) -> Result<Json<api::Maintenance>> {
    let Json(request) = request?;
    handles.maintenance.set(&request).await.map(Json)
}

/// The disks that video is kept on
#[utoipa::path(get, path = "/disks", responses((status = OK, body = Vec<api::Disk>)))]
async fn disks(State(handles): Handles) -> Json<Vec<api::Disk>> {
    Json(handles.disks.report())
}

/// Take a disk into use, or begin to empty one
#[utoipa::path(post, path = "/disks", request_body = api::DiskChange, responses((status = OK, body = Vec<api::Disk>)))]
async fn change_disk(
    State(handles): Handles,
    request: JsonBody<api::DiskChange>,
) -> Result<Json<Vec<api::Disk>>> {
    handles.disks.change(request?.0).await?;
    Ok(Json(handles.disks.report()))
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
async fn report(State(handles): Handles, days: Parameters<Days>) -> Result<Json<Vec<api::Use>>> {
    let Query(Days { from, to }) = days?;
    let day = |text: Option<String>, otherwise: &str| {
        let day = text.as_deref().unwrap_or(otherwise).parse::<jiff::civil::Date>();
        day.map(|it| it.to_string())
            .map_err(|_| Error::Invalid("write a day like 2026-12-21".into()))
    };
    handles.usage.report(day(from, "1970-01-01")?, day(to, "9999-01-01")?).await.map(Json)
}
